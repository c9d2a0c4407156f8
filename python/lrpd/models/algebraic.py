"""The algebraic Riccati equation: of a steady covariance, and by duality of a regulator's cost."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._caching import cached_property
from .._types import Array
from ..factors.factors import Factors
from ..linalg import small
from ..linalg.draws import probes
from ..linalg.precision import DOUBLE_ROUNDING, EPS, HALF_DIGITS, MOST_MAGNIFICATION
from ..linalg.tall import hstack, tall
from ..operators.base import Operator
from ..operators.composite import Factored, Product, add, congruence, multiply
from ..operators.explicit import Dense, Scaling
from ..operators.inverse import invert
from ..operators.norms import frobenius, is_semidefinite, rough_frobenius, signed_root
from ..operators.pencil import Pencil
from .equation import IDENTITY, Assembly, Equation

_FEW_SENSORS = 256  # up to this many sensors, a gain is held as a d × k array


@dataclass(frozen=True, eq=False)
class Algebraic:
    """An algebraic Riccati equation for a d × d matrix P, in continuous or in discrete time:

    0 = A P Eᵀ + E P Aᵀ + Q − L N Lᵀ,           L = (E P Cᵀ + M) N⁻¹
    P = A P Aᵀ + Q − L (N + C P Cᵀ) Lᵀ,         L = (A P Cᵀ + M) (N + C P Cᵀ)⁻¹

    L is the gain. C is k × d, and M is the d × k covariance between the process noise and the
    observation noise. `noise_name` is what messages call N.
    """

    dim: int
    A: Operator
    Q: Operator
    C: Operator
    N: Operator
    E: Operator = IDENTITY
    M: Operator | None = None
    discrete: bool = False
    noise_name: str = "N"

    @property
    def count(self) -> int:
        """The number k of sensors."""
        return self.C.size or self.dim

    @property
    def has_few_sensors(self) -> bool:
        return self.count <= _FEW_SENSORS

    @property
    def mass(self) -> Operator | None:
        return None if self.E is IDENTITY else self.E

    @cached_property
    def rows(self) -> Array:
        """Cᵀ as a d × k array, which is for few sensors only."""
        return self.C.T.to_dense(self.count)

    @cached_property
    def precision(self) -> Operator:
        return invert(self.N, self.noise_name)

    @cached_property
    def uncorrelated(self) -> Algebraic:
        """An equation without M that has the same solution: of A − M N⁻¹ C and Q − M N⁻¹ Mᵀ."""
        if self.M is None:
            return self
        if self.has_few_sensors:
            M, weights = tall(self.M.to_dense(self.count)), -self.precision.to_dense(self.count)
            drift: Operator = Factored(M, weights, tall(self.rows))
            noise: Operator = Factored(M, weights)
        else:
            drift = multiply(multiply(self.M, self.precision), self.C).scaled(-1.0)
            noise = congruence(self.M.T, self.precision).scaled(-1.0)
        return replace(self, A=add(self.A, drift), Q=add(self.Q, noise), M=None)

    def cayley_transform(self) -> Algebraic:
        """An equation in continuous time that has the same solution, or else this equation.

        With F for the discrete A, it has A = ½ (F − I) and E = F + I, and takes a solve with
        F + I. Since −F gives the same solution, the better conditioned of F and −F is used. There
        is none if both are nearly singular, if F cannot be factored, or if the sensors are many.
        """
        if not (self.discrete and self.has_few_sensors) or self.open_loop is None:
            return self
        choices, probe = [], probes(self.dim, 1).array()
        largest = MOST_MAGNIFICATION * small.norm(probe)
        for sign in (1.0, -1.0):
            with suppress(np.linalg.LinAlgError):
                shift, solve = self.open_loop.T.solver(-sign)
                if shift == -sign and (size := small.norm(solve(probe))) <= largest:
                    choices.append((size, sign, solve(self.rows)))
        if not choices:
            return self
        _, sign, W = min(choices, key=lambda choice: choice[0])
        F, W = self.A.scaled(sign), sign * W
        M = np.zeros(W.shape) if self.M is None else sign * self.M.to_dense(self.count)
        QW = self.Q.apply(tall(W)).array()
        N = Dense(small.symmetrize(self.N.to_dense(self.count) + W.T @ (QW - 2.0 * M)))
        A, E = add(F, Scaling(-1.0)).scaled(0.5), add(F, Scaling(1.0))
        return replace(self, A=A, C=Dense(W.T), N=N, E=E, M=Dense(M - QW), discrete=False)

    @cached_property
    def noise_root(self) -> tuple[Array, Array] | None:
        """G and signs with Q = G diag(signs) Gᵀ, or None unless Q has a low rank."""
        return signed_root(self.Q, self.dim)

    @cached_property
    def is_indefinite(self) -> bool:
        """Whether Q − M N⁻¹ Mᵀ has a negative eigenvalue."""
        margin = self.Q.scaled(DOUBLE_ROUNDING)
        Q = self.Q if self.M is None else add(self.uncorrelated.Q, margin)
        return not is_semidefinite(Q, DOUBLE_ROUNDING)

    @cached_property
    def flow(self) -> Equation:
        """The Riccati differential equation whose steady states solve this equation."""
        plain = self.uncorrelated
        return Assembly(self.noise_name)(plain.A, plain.Q, self.C, self.N, self.mass)

    def weights(self, P: Factors) -> Operator:
        """The inverse of the innovation covariance: N⁻¹, or in discrete time (N + C P Cᵀ)⁻¹."""
        if not self.discrete:
            return self.precision
        name = f"{self.noise_name}, with what the state adds to it,"
        if not self.has_few_sensors:
            return invert(add(self.N, congruence(self.C.T, P.operator())), name)
        CPC = self.C.apply(P.apply(tall(self.rows))).array()
        return invert(Dense(self.N.to_dense(self.count) + 0.5 * (CPC + CPC.T)), name)

    def gain(self, P: Factors) -> Operator:
        """The gain L at P, d × k."""
        return Product([self._cross(P), self.weights(P)])

    def _cross(self, P: Factors) -> Operator:
        cross = Product([self.A if self.discrete else self.E, P.operator(), self.C.T])
        return cross if self.M is None else add(cross, self.M)

    def residual_matrix(self, P: Factors) -> Operator:
        """The right-hand side of the equation minus its left-hand side, at P."""
        A, E, X, cross = self.A, self.E, P.operator(), self._cross(P)
        if self.has_few_sensors:
            cross = Dense(cross.to_dense(self.count))
        quadratic = Product([cross, self.weights(P).scaled(-1.0), cross.T])
        if self.discrete:
            return add(Product([A, X, A.T]), X.scaled(-1.0), self.Q, quadratic)
        return add(Product([A, X, E.T]), Product([E, X, A.T]), self.Q, quadratic)

    def residual(self, P: Factors) -> float:
        """The Frobenius norm of the residual, over that of Q."""
        known = hstack([self.A.apply(P.L), self.E.apply(P.L)])
        scale = frobenius(self.Q, P.L) or self._drift_norm(P)
        return frobenius(self.residual_matrix(P), known) / scale

    def rough_residual(self, P: Factors) -> float:
        """An estimate of `residual` to about a tenth, from a few products with random vectors."""
        scale = self.noise_norm or self._drift_norm(P)
        return rough_frobenius(self.residual_matrix(P), self.dim) / scale

    def rounding_residual(self, P: Factors) -> float:
        """About the `residual` that an exact P would have, once its entries are rounded.

        They are disturbed at random by far more than that, and the change is scaled back.
        """
        rng = np.random.default_rng(0)

        def disturbed(X: Array) -> Array:
            return X * (1.0 + HALF_DIGITS * rng.uniform(-0.5, 0.5, X.shape))

        other = Factors(tall(disturbed(P.L.array())), small.symmetrize(disturbed(P.K)), P.D)
        change = add(self.residual_matrix(other), self.residual_matrix(P).scaled(-1.0))
        scale = self.noise_norm or self._drift_norm(P)
        return rough_frobenius(change, self.dim) / scale * (EPS / HALF_DIGITS)

    @cached_property
    def noise_norm(self) -> float:
        """An estimate of the Frobenius norm of Q."""
        return rough_frobenius(self.Q, self.dim)

    def _drift_norm(self, P: Factors) -> float:
        """The norm of A P Eᵀ or A P Aᵀ, which scales the residual where Q is zero."""
        first = Product([self.A, P.operator(), (self.A if self.discrete else self.E).T])
        return rough_frobenius(first, self.dim) or 1.0

    @cached_property
    def open_loop(self) -> Pencil | None:
        """The pencil A − σ E, or None if it cannot be factored."""
        return Pencil.of(self.A, self.E, self.dim)

    def closed_loop(self, P: Factors) -> Operator:
        """A − L C, for the gain at P."""
        if self.has_few_sensors:
            L = self.gain(P).to_dense(self.count)
            return add(self.A, Factored(tall(L), -1.0, tall(self.rows)))
        return add(self.A, Product([self._cross(P), self.weights(P), self.C]).scaled(-1.0))

    def closed_pencil(self, P: Factors) -> Pencil | None:
        """The pencil A − L C − σ E. With few sensors it shares the factors of `open_loop`."""
        if not self.has_few_sensors:
            return Pencil.of(self.closed_loop(P), self.E, self.dim)
        return self.open_loop and self.open_loop.plus(-self.gain(P).to_dense(self.count), self.rows)
