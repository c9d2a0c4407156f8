"""The equation that a steady covariance satisfies, and by duality the cost of a regulator."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._caching import cached_property
from .._types import Array
from ..factors.factors import Factors
from ..linalg.tall import hstack, tall
from ..operators.base import Operator
from ..operators.composite import Factored, Product, add, congruence, multiply
from ..operators.explicit import Dense
from ..operators.inverse import invert
from ..operators.norms import frobenius, is_semidefinite, rough_frobenius
from ..operators.pencil import Pencil
from .equation import IDENTITY, Assembly, Equation

_FEW = 256  # up to this many sensors, a gain is held as a d × k array
_ROUNDING = 1e-9  # of Q, which a cross term may cancel


@dataclass(frozen=True, eq=False)
class Algebraic:
    """With the gain L and the covariance M of the two noises, in continuous or in discrete time:

    0 = A P Eᵀ + E P Aᵀ + Q − L N Lᵀ,           L = (E P Cᵀ + M) N⁻¹
    P = A P Aᵀ + Q − L (N + C P Cᵀ) Lᵀ,         L = (A P Cᵀ + M) (N + C P Cᵀ)⁻¹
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
        """k"""
        return self.C.size or self.dim

    @property
    def has_few_sensors(self) -> bool:
        return self.count <= _FEW

    @property
    def mass(self) -> Operator | None:
        return None if self.E is IDENTITY else self.E

    @cached_property
    def rows(self) -> Array:
        """Cᵀ, if there are few sensors."""
        return self.C.T.to_dense(self.count)

    @cached_property
    def precision(self) -> Operator:
        return invert(self.N, self.noise_name)

    @cached_property
    def uncorrelated(self) -> Algebraic:
        """The same equation, with M taken into A and Q."""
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

    @cached_property
    def is_indefinite(self) -> bool:
        """Whether the two noises have no joint covariance."""
        margin = self.Q.scaled(_ROUNDING)
        Q = self.Q if self.M is None else add(self.uncorrelated.Q, margin)
        return not is_semidefinite(Q, _ROUNDING)

    @cached_property
    def flow(self) -> Equation:
        """The differential equation that comes to rest here."""
        plain = self.uncorrelated
        return Assembly(self.noise_name)(plain.A, plain.Q, self.C, self.N, self.mass)

    def weights(self, P: Factors) -> Operator:
        """The inverse in L."""
        if not self.discrete:
            return self.precision
        name = f"{self.noise_name}, with what the state adds to it,"
        if not self.has_few_sensors:
            return invert(add(self.N, congruence(self.C.T, P.operator())), name)
        seen = self.C.apply(P.apply(tall(self.rows))).array()
        return invert(Dense(self.N.to_dense(self.count) + 0.5 * (seen + seen.T)), name)

    def gain(self, P: Factors) -> Operator:
        """L"""
        return Product([self._cross(P), self.weights(P)])

    def _cross(self, P: Factors) -> Operator:
        cross = Product([self.A if self.discrete else self.E, P.operator(), self.C.T])
        return cross if self.M is None else add(cross, self.M)

    def mismatch(self, P: Factors) -> Operator:
        """The right-hand side less the left."""
        A, E, X, cross = self.A, self.E, P.operator(), self._cross(P)
        if self.has_few_sensors:
            cross = Dense(cross.to_dense(self.count))
        learnt = Product([cross, self.weights(P).scaled(-1.0), cross.T])
        if self.discrete:
            return add(Product([A, X, A.T]), X.scaled(-1.0), self.Q, learnt)
        return add(Product([A, X, E.T]), Product([E, X, A.T]), self.Q, learnt)

    def residual(self, P: Factors) -> float:
        """The norm of the `mismatch`, over that of Q."""
        known = hstack([self.A.apply(P.L), self.E.apply(P.L)])
        return frobenius(self.mismatch(P), known) / (frobenius(self.Q, P.L) or self._other_size(P))

    def rough_residual(self, P: Factors) -> float:
        """The same to about a tenth, from a few products."""
        return rough_frobenius(self.mismatch(P), self.dim) / (self.size or self._other_size(P))

    @cached_property
    def size(self) -> float:
        """About the norm of Q."""
        return rough_frobenius(self.Q, self.dim)

    def _other_size(self, P: Factors) -> float:
        """Where Q is zero, that of the first term."""
        first = Product([self.A, P.operator(), (self.A if self.discrete else self.E).T])
        return rough_frobenius(first, self.dim) or 1.0

    @cached_property
    def open_loop(self) -> Pencil | None:
        return Pencil.of(self.A, self.E, self.dim)

    def closed_loop(self, P: Factors) -> Operator:
        """A − L C"""
        if self.has_few_sensors:
            L = self.gain(P).to_dense(self.count)
            return add(self.A, Factored(tall(L), -1.0, tall(self.rows)))
        return add(self.A, Product([self._cross(P), self.weights(P), self.C]).scaled(-1.0))

    def closed_pencil(self, P: Factors) -> Pencil | None:
        if not self.has_few_sensors:
            return Pencil.of(self.closed_loop(P), self.E, self.dim)
        return self.open_loop and self.open_loop.plus(-self.gain(P).to_dense(self.count), self.rows)
