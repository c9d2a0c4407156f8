"""The Galerkin projection of a Riccati equation onto P = V K Vᵀ + D, for a fixed orthonormal V.

Where D is a multiple of I, X = VᵀP V obeys a small Riccati equation with the coefficients VᵀA V,
VᵀQ V and VᵀS V, and D obeys a scalar one with the mean eigenvalues of A, Q and S outside V. Both
are solved exactly, so P stays semi-definite at any step size. `whitened.py` handles any other D.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from operator import is_
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT, Isotropic, Rates
from ..factors.factors import Factors
from ..factors.forms import Form, Truncation
from ..linalg import small
from ..linalg.bases import widened
from ..linalg.precision import CHAIN_ROUNDING
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall, hstack, tall
from ..models.equation import ZERO, Equation, vanishes
from ..operators.base import Operator
from .dense import advance_matrix

# Of the truncation error: how much the random column of the basis changes from stage to stage.
PROBE_NOISE = 0.1


class ProjectionCache:
    """Keeps VᵀH V for a basis that grows, so that a wider basis pays only for its new columns."""

    def __init__(self) -> None:
        self._known: dict[Operator | Diag, tuple[list[Array], Array]] = {}

    def project(self, H: Operator | Diag, V: Tall, sweep: Sweep, *, symmetric: bool) -> Array:
        """VᵀH V, which is filled in when the sweep ends."""
        apply = H.times if isinstance(H, Diag) else H.apply
        if (arrays := V.raw.arrays) is None:
            return sweep.inner(V, apply(V), symmetric=symmetric)
        known, corner = self._known.get(H, ([], np.zeros((0, 0))))
        if len(known) > len(arrays) or not all(map(is_, known, arrays)):
            known, corner = [], corner[:0, :0]
        size, raw, out = len(corner), np.empty((V.raw.cols,) * 2), np.empty((V.cols, V.cols))
        raw[:size, :size] = corner
        old, new = np.s_[:size], np.s_[size:]
        parts = []
        if len(known) < len(arrays):
            X = hstack(map(tall, arrays[len(known) :]))
            HX = apply(X)
            parts.append((raw[new, new], sweep.inner(X, HX, symmetric=symmetric)))
            if known:
                Y = hstack(map(tall, known))
                above = sweep.inner(Y, HX)
                below = above.T if symmetric else sweep.inner(X, apply(Y))
                parts += [(raw[old, new], above), (raw[new, old], below)]

        def finish() -> None:
            for place, part in parts:
                place[:] = part
            self._known[H] = arrays, raw
            mixed = raw if V.mix is None else small.in_basis(raw, V.mix)
            out[:] = small.symmetrize(mixed) if symmetric else mixed

        sweep.then(finish)
        return out


class DiagonalStep(NamedTuple):
    """The equation that D follows during a step, and the D at which it ends."""

    rates: Rates
    end: Diag


class Projection(ABC):
    """The parts of a Galerkin step that depend on whether D is isotropic. P.L is orthonormal."""

    def __init__(self, form: Form) -> None:
        self.form = form

    @abstractmethod
    def solve(
        self, P: Factors, equation: Equation, h: float, typical: Diag, cache: ProjectionCache
    ) -> tuple[Factors, Rates]:
        """P after the time h on the same basis, and the equation that its D followed.

        `typical` is a guess at D during the step.
        """

    def first_stage(
        self, P: Factors, equation: Equation, h: float, rates: Rates, cache: ProjectionCache
    ) -> tuple[Factors, Rates]:
        """`solve` to first order in h. `rates` is the latest equation for D."""
        return self.solve(P, equation, h, P.D, cache)

    def second_stage(
        self,
        P: Factors,
        equation: Equation,
        h: float,
        rates: Rates,
        cache: ProjectionCache,
        end: Diag | None,
    ) -> tuple[Factors, Rates]:
        """`solve` to second order. `end` is the first stage's D, if its equation was this one."""
        return self.solve(P, equation, h, P.D, cache)

    @abstractmethod
    def residual(
        self, P: Factors, equation: Equation, h: float, rates: Rates, along: Array | None
    ) -> Tall:
        """(Ṗ − Ḋ) X, up to terms in span(P.L), for the test vectors X of P.L or P.L `along`.

        Ḋ follows the `rates`. The columns of `along` are eigenvectors of P.K.
        """

    @abstractmethod
    def with_test_vectors(self, V: Tall, Z: Tall, D: Diag) -> Tall:
        """The basis V, augmented so that both its span and its test space contain Z."""

    @abstractmethod
    def retained_norm(
        self, difference: Factors, truncation: Truncation, small_enough: float
    ) -> float:
        """The norm of the part of a `difference` on V that the truncation on V retains.

        A cheaper upper bound may take its place if that is `small_enough`.
        """

    @abstractmethod
    def stage_noise(self, loss: float, cap: float) -> float:
        """How far the two stages differ at any step size, given the truncation error `loss`."""


class IsotropicProjection(Projection):
    """For D = s I, where the test space is span(V)."""

    def solve(
        self, P: Factors, equation: Equation, h: float, typical: Diag, cache: ProjectionCache
    ) -> tuple[Factors, Rates]:
        (V, _, D), terms = P, equation.coefficients
        with Sweep(V.rows) as sweep:
            a, q, s = (
                cache.project(H, V, sweep, symmetric=n > 0) if H.shape else H.diagonal.along(V)
                for n, H in enumerate(terms)
            )
        # Over a long step, rounding would act as noise in, or as a sensor of, every direction.
        projected, rates = (a, small.without_rounding(q), small.without_rounding(s)), Rates()
        if self.form.has_diagonal and V.cols < V.rows:
            rates = Rates(*(_mean_outside(*pair, V) for pair in zip(terms, projected, strict=True)))
            rates = Rates(rates.a, rates.q.at_least(0.0), rates.s.at_least(0.0))
        end = rates.advance(D, h)
        X = advance_matrix(P.projected(), *projected, h, rotated=True)
        return Factors(V, X - end.along(V), end), rates

    def residual(
        self, P: Factors, equation: Equation, h: float, rates: Rates, along: Array | None
    ) -> Tall:
        (V, K, D), (A, Q, S) = P, equation.coefficients
        if along is None:  # the raw columns span V too, and are already in memory
            X, unmix = V.raw, np.eye(V.cols) if V.mix is None else small.inverse(V.mix)
            PX = V @ small.product(small.plus_identity(K, D.mean()), unmix)
        else:
            X = (V @ along).stored()
            PX = X @ small.plus_identity(small.congruence(along.T, K), D.mean())
        A = A if A.shape else ZERO  # a multiple of I leaves span(V) invariant
        return plus_drift_and_gain(Q.apply(X) - X.scaled(rates.slope(D)), A, S, D, X, PX)

    def with_test_vectors(self, V: Tall, Z: Tall, D: Diag) -> Tall:
        return widened(V, Z)

    def retained_norm(
        self, difference: Factors, truncation: Truncation, small_enough: float
    ) -> float:
        (V, K, D), kept = difference, truncation.vectors[:, : truncation.kept.rank]
        along = math.sqrt(2.0) * small.norm(small.product(difference.projected(), kept))
        isotropic = (float(np.trace(K)) / V.rows + D.mean()) * math.sqrt(V.rows)
        return math.hypot(along, isotropic * self.form.has_diagonal)

    def stage_noise(self, loss: float, cap: float) -> float:
        return min(PROBE_NOISE * loss, cap)


def plus_drift_and_gain(start: Tall, A: Operator, S: Operator, D: Diag, X: Tall, PX: Tall) -> Tall:
    """`start` + A P X + D Aᵀ X − D S P X: what A and S add to Ṗ X outside the basis of P."""
    if not (vanishes(A) or vanishes(S)):
        PX = PX.stored()
    if not vanishes(A):
        start += A.apply(PX)
        start = start if D.is_absent else start + A.T.apply(X).scaled(D)
    if not (vanishes(S) or D.is_absent):
        start -= S.apply(PX).scaled(D)
    return start


def _mean_outside(H: Operator, projected: Array, V: Tall) -> Diag:
    """The mean eigenvalue of H on the orthogonal complement of V, given VᵀH V."""
    trace = H.diagonal.trace(V.rows)
    outside = trace - float(projected.trace())
    is_rounding = abs(outside) <= CHAIN_ROUNDING * abs(trace)
    return ABSENT if is_rounding else Isotropic(outside / (V.rows - V.cols))
