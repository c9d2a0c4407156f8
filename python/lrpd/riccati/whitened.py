"""The projection of a Riccati equation onto P = V K Vᵀ + D, for a non-isotropic D.

The states are whitened by a diagonal scale u ≈ D, which is frozen during the step. That makes D
nearly the identity, so that the isotropic method applies on the orthonormal W = u^−½ V T⁻¹. In the
original coordinates this is a Petrov–Galerkin method with the trial space span(V) and the test
space span(u⁻¹V). Each entry of D follows a scalar Riccati equation of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT, DiagonalMatrix, Rates
from ..factors.factors import Factors
from ..factors.forms import Truncation
from ..linalg import cores, small
from ..linalg.bases import qr, widened
from ..linalg.precision import CHAIN_ROUNDING, LOOSE_ROUNDING
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall, tall
from ..models.equation import Equation
from ..operators.base import Operator
from ..operators.explicit import Scaling
from ..processes.agreement import shared
from .dense import advance_matrix
from .projection import (
    PROBE_NOISE,
    DiagonalStep,
    IsotropicProjection,
    Projection,
    ProjectionCache,
    plus_drift_and_gain,
)

_LEAST_SCALE = 1e-3  # of the low-rank part's mean size, whose errors swamp any smaller variance
_SENSOR_MARGIN = 10.0  # how far below the variance that the sensors leave the scale may go
_NO_SCALE = 1e-250  # its reciprocal would overflow in the sums
_FLATTENING = 10.0  # raises the least scale, each time that whitening makes A unstable
_AXIS_LEVERAGE = 0.95  # above which W counts as containing a coordinate axis
_LEAST_MIXING = 0.01  # h ‖A‖, below which A moves little of a state's variance to others
_LEAST_COMPLEMENT = 1e-6  # of 1 − leverage, below which dividing by it gives only rounding error
_CHOLESKY_RANGE = 0.05  # ratio of a Gram matrix's eigenvalues, at which Cholesky QR loses a digit


class WhitenedProjection(Projection):
    """For a diagonal or block-diagonal D."""

    def first_stage(
        self, P: Factors, equation: Equation, h: float, rates: Rates, cache: ProjectionCache
    ) -> tuple[Factors, Rates]:
        """Whitens by the initial D, as the basis did, unless D changes fast."""
        D, middle = P.D, rates.advance(P.D, 0.5 * h)
        typical = D if _within_factor_two(D, middle) else D.clipped(middle, 2.0)
        return self.solve(P, equation, h, typical, cache)

    def second_stage(
        self,
        P: Factors,
        equation: Equation,
        h: float,
        rates: Rates,
        cache: ProjectionCache,
        end: Diag | None,
    ) -> tuple[Factors, Rates]:
        """Whitens by D at the midpoint, so that the error estimate sees the effect of the scale."""
        # The columns that have joined the basis since the first stage hardly change D's equation.
        known = None if end is None else DiagonalStep(rates, end)
        if end is not None and _within_factor_two(P.D, end):
            return self.solve(P, equation, h, 0.5 * (P.D + end), cache, known, is_mean=True)
        return self.solve(P, equation, h, rates.advance(P.D, 0.5 * h), cache, known)

    def solve(
        self,
        P: Factors,
        equation: Equation,
        h: float,
        typical: Diag,
        cache: ProjectionCache,
        known: DiagonalStep | None = None,
        is_mean: bool = False,
    ) -> tuple[Factors, Rates]:
        """The step of D may be `known`, and `is_mean` says that `typical` is its mean."""
        (V, K, D), terms = P, equation.coefficients
        if V.cols == V.rows:  # K then represents all of P
            return IsotropicProjection(self.form).solve(P, equation, h, typical, cache)
        scale = _whitening_scale(K, typical, equation, h)
        equations: list[Sequence[Operator]] = [terms]
        diagonals = [D]
        if known is not None:
            equations.append([*map(Scaling, known.rates)])
            diagonals += [] if is_mean and scale is typical else [known.end]
        while True:
            basis = WhitenedBasis(V, scale, typical, cache, equations, diagonals)
            projected = basis.coefficients(*terms)
            least, most = scale.extent()
            if least == most or not _has_spurious_growth(projected[0], equation.A, V, h):
                break
            scale = scale.at_least(_FLATTENING * least)

        if known is None:
            rates = _diagonal_equation(basis, P, equation, h)
            known = DiagonalStep(rates, rates.advance(D, h))
        # Defect correction: the same step for D alone, whose answer is known, shows the error of
        # freezing the scale. With that subtracted, a diagonal model is solved exactly.
        diagonal_terms = [*map(Scaling, known.rates)]
        if is_mean and scale is typical:  # the whitened D at both ends then add up to 2 I
            (before,) = basis.variances(D)
            after = small.plus_identity(-before, 2.0)
        else:
            with Sweep(V.rows) as sweep:
                basis.prepare([diagonal_terms], [D, known.end], sweep)
            before, after = basis.variances(D, known.end)
        alone = advance_matrix(before, *basis.coefficients(*diagonal_terms), h, rotated=True)
        X = advance_matrix(small.congruence(basis.T, K) + before, *projected, h, rotated=True)
        core = cores.defect_corrected(X, alone, after, _LEAST_SCALE) - after
        core = small.congruence(small.invert_lower(basis.T.T).T, core)
        return Factors(V, core, known.end), known.rates

    def residual(
        self, P: Factors, equation: Equation, h: float, rates: Rates, along: Array | None
    ) -> Tall:
        (V, K, D), (A, Q, S) = P, equation.coefficients
        scale = _whitening_scale(K, D, equation, h)
        inverse, trial = 1.0 / scale, V.raw if along is None else V @ along
        with Sweep(V.rows) as sweep:
            overlap = inverse.between(V, trial, sweep)
            trial = trial if along is None else tall(sweep.store(trial))
        X = trial.scaled(inverse)
        PX = V @ small.product(K, overlap) + (trial if scale is D else X.scaled(D))
        diagonal, rest = Q.parted_by(D.block)
        noise = trial.scaled((diagonal - rates.slope(D)) * inverse)
        noise = noise if rest is None else noise + rest.apply(X)
        return plus_drift_and_gain(noise, A, S, D, X, PX)

    def with_test_vectors(self, V: Tall, Z: Tall, D: Diag) -> Tall:
        return widened(widened(V, Z), Z.scaled(D))

    def retained_norm(
        self, difference: Factors, truncation: Truncation, small_enough: float
    ) -> float:
        (V, K, D), kept = difference, truncation.vectors[:, : truncation.kept.rank]
        if not (has_moved := D.any()) and (bound := math.sqrt(3.0) * small.norm(K)) <= small_enough:
            return bound
        with Sweep(V.rows) as sweep:
            crossed = D.between(V, truncation.kept.L, sweep) if has_moved else 0.0
            diagonal = D.plus_part(V, K, sweep)
        along = small.norm(small.product(K, kept) + crossed)
        return math.hypot(math.sqrt(2.0) * along, diagonal.norm(V.rows))

    def stage_noise(self, loss: float, cap: float) -> float:
        """More than for an isotropic D, because this one is fitted anew to each basis."""
        return PROBE_NOISE * loss + min(loss, cap)


def _within_factor_two(D: Diag, other: Diag) -> bool:
    return (2.0 * other - D).extent()[0] >= 0.0 and (2.0 * D - other).extent()[0] >= 0.0


def _whitening_scale(K: Array, D: Diag, equation: Equation, h: float) -> Diag:
    """The positive definite scale u: D itself, or D with its eigenvalues clipped.

    Accurate sensors need u = D. An A that couples the states needs u ∝ I, or the whitened A would
    be far from normal. So the range of u is limited by the ratio of their rates. Variances far
    below those of the low-rank part are mostly its error, unless the sensors resolve them.
    """
    mean, contrast = D.mean(), math.inf
    if not isinstance(equation.A, Scaling) and equation.spread:
        contrast = 1.0 + mean * equation.information_norm / equation.spread
    floor = _LEAST_SCALE * small.norm(K) / D.size**0.5
    floor /= 1.0 + _SENSOR_MARGIN * floor * h * equation.information_norm
    floor += LOOSE_ROUNDING * mean
    if not floor > _NO_SCALE:
        return 0.0 * D + 1.0
    lowest, highest = max(mean / contrast, floor), max(mean * contrast if mean else 0.0, floor)
    least, most = D.extent()
    if lowest <= least and most <= highest:
        return D
    return D.mapped(lambda x: np.clip(x, lowest, highest))


def _has_spurious_growth(a: Array, A: Operator, V: Tall, h: float) -> bool:
    """Whether the whitened projection `a` of a stiff A has a growing mode that VᵀA V rules out."""
    if isinstance(A, Scaling) or h * small.eigenvalues(small.symmetrize(a))[-1] < 0.5:
        return False
    bound = small.eigenvalues(A.action(V, with_diagonal=False).core)[-1]
    return bool(h * (shared(np.linalg.eigvals)(a).real.max() - bound) > 0.5)


def _diagonal_equation(basis: WhitenedBasis, P: Factors, equation: Equation, h: float) -> Rates:
    """The coefficients of the scalar equations for the entries of D."""
    (V, _, D), A = P, equation.A
    rates, leverages = basis.outside(*equation.coefficients)
    if (
        isinstance(A, Scaling)
        or leverages is None
        or not (axes := leverages > _AXIS_LEVERAGE).any()
    ):
        return rates
    # Where W contains a state's axis, K can take its noise and let A spread it. Left in D, that
    # would have to be cancelled by a negative K, which no truncation keeps precisely enough.
    moves_noise = 2 * V.cols < V.rows and h * equation.spread > _LEAST_MIXING
    q = DiagonalMatrix(1.0 * ~axes).sandwich(rates.q) if moves_noise else rates.q
    return Rates(rates.a + DiagonalMatrix(1.0 * axes) * (A.part(D.block) - rates.a), q, rates.s)


class _Sides(NamedTuple):
    """The sides on which u⁻¹ multiplies a coefficient when it is projected on the trial basis."""

    left: bool
    right: bool

    @property
    def is_symmetric(self) -> bool:
        return self.left == self.right


_A, _Q, _S = _SIDES = _Sides(True, False), _Sides(True, True), _Sides(False, False)


class WhitenedBasis:
    """The orthonormal W = u^−½ V T⁻¹. It is never formed: all sums use the trial basis u^½ W."""

    def __init__(
        self,
        V: Tall,
        scale: Diag,
        typical: Diag,
        cache: ProjectionCache,
        equations: Iterable[Sequence[Operator]],
        diagonals: Iterable[Diag],
    ) -> None:
        """The pass over V that finds T also serves to `prepare` the `equations` and `diagonals`."""
        self._scale, self._inverse, self._cache = scale, 1.0 / scale, cache
        self._known: dict[tuple[Diag | Operator, _Sides], Array] = {}
        self._trial = V
        with Sweep(V.rows) as sweep:
            gram = self._inverse.between(V, V, sweep)
            self.prepare(equations, diagonals, sweep)
        values = small.eigenvalues(gram)
        if values[0] > _CHOLESKY_RANGE * values[-1]:
            self.T: Array = small.cholesky(gram).T
            inverse = small.invert_lower(self.T.T).T
            self._trial = V.mixed(inverse)
            for (H, sides), on_V in self._known.items():
                on_W = small.in_basis(on_V, inverse)
                self._known[H, sides] = small.symmetrize(on_W) if sides.is_symmetric else on_W
        else:
            W, self.T = qr(V.scaled(scale**-0.5))
            self._trial, self._known = tall(W).scaled(scale**0.5), {}
        self._rest = None  # the part of the whitened D W outside W, which is zero if u is D
        if typical is not scale:
            excess = (typical - scale) * self._inverse
            along = (self._inverse * excess).gram(self._trial)
            self._rest = (self._trial.scaled(excess) - self._trial @ along).stored()

    def prepare(
        self, equations: Iterable[Sequence[Operator]], diagonals: Iterable[Diag], sweep: Sweep
    ) -> None:
        """Requests the sums that `coefficients` and `variances` will need of these."""
        for equation in equations:
            self._project_parts(equation, sweep)
        for D in diagonals:
            self._project(D, _Q, sweep)

    def coefficients(self, A: Operator, Q: Operator, S: Operator) -> tuple[Array, Array, Array]:
        """The a, q and s of the small Riccati equation for the whitened P on W."""
        trial, rest = self._trial, self._rest
        with Sweep(trial.rows) as sweep:
            parts = self._project_parts((A, Q, S), sweep)
            if rest is not None:
                S_rest = S.apply(rest)
                drift = self._inverse.between(trial, A.apply(rest), sweep)
                cross, gain = sweep.inner(trial, S_rest), sweep.inner(rest, S_rest, symmetric=True)
        a, q, s = (sum(each[1:], each[0]) for each in parts)
        q, s = small.without_rounding(q), small.without_rounding(s)
        return (a, q, s) if rest is None else (a - cross.T, q + (drift + drift.T - gain), s)

    def variances(self, *diagonals: Diag) -> list[Array]:
        """Wᵀ u^−½ D u^−½ W for each D."""
        with Sweep(self._trial.rows) as sweep:
            return [self._project(D, _Q, sweep) for D in diagonals]

    def _project_parts(self, equation: Sequence[Operator], sweep: Sweep) -> list[list[Array]]:
        """For each of A, Q and S, the projections of its diagonal term and of the rest."""
        parted = (H.parted_by(self._scale.block) for H in equation)
        return [
            [self._project(part, sides, sweep) for part in parts if part is not None]
            for parts, sides in zip(parted, _SIDES, strict=True)
        ]

    def _project(self, H: Diag | Operator, sides: _Sides, sweep: Sweep) -> Array:
        if H is self._scale and sides is _Q:
            return np.eye(self._trial.cols)
        if isinstance(H, Diag) and (H.is_absent or (sides is _A and not H.size)):
            return H.along(self._trial)
        if (H, sides) not in self._known:
            self._known[H, sides] = self._request(H, sides, sweep)
        return self._known[H, sides]

    def _request(self, H: Diag | Operator, sides: _Sides, sweep: Sweep) -> Array:
        trial, inverse = self._trial, self._inverse
        if sides is _S:  # which the scale does not affect
            return self._cache.project(H, trial, sweep, symmetric=True)
        if isinstance(H, Diag):
            H = inverse * H if sides.left else H
            H = H * inverse if sides.right else H
            return H.between(trial, trial, sweep, symmetric=sides.is_symmetric)
        test = trial.scaled(inverse)
        return sweep.inner(test, H.apply(test if sides.right else trial), symmetric=sides.right)

    def outside(self, A: Operator, Q: Operator, S: Operator) -> tuple[Rates, Array | None]:
        """Diagonal approximations of A, Q and S outside W, and diag(W Wᵀ) unless they are exact.

        With Π = I − W Wᵀ, each is diag(Π H Π) / diag(Π) for the whitened H. The least-squares fit
        would be no more accurate, and is unstable where W nearly contains a coordinate axis.
        """
        trial, inverse = self._trial, self._inverse
        parted = [H.parted_by(inverse.block) for H in (A, Q, S)]
        rates = [diagonal for diagonal, _ in parted]
        coupled = {n: H for n, (_, H) in enumerate(parted) if H is not None}
        if not coupled:
            return Rates(*rates), None
        raw, sums = trial.raw, {}
        dual = raw if trial.mix is None else raw @ small.product(trial.mix, trial.mix.T)
        with Sweep(raw.rows) as sweep:
            squares = inverse.part_of(raw, dual, sweep)
            for n, H in coupled.items():
                sides = _SIDES[n]
                test = raw.scaled(inverse) if sides.left else raw
                right = inverse.part_of(H.apply(test if sides.right else raw), dual, sweep)
                left = (
                    right if sides.is_symmetric else inverse.part_of(H.T.apply(test), dual, sweep)
                )
                both = inverse.holding(ABSENT).plus_part(trial, self._known[H, sides], sweep)
                sums[n] = right, left, both
        leverages = cast(Array, (squares * inverse).weights)
        complement = np.maximum(1.0 - leverages, _LEAST_COMPLEMENT)
        for n, H in coupled.items():
            whole = inverse.holding(H.part(inverse.block))
            inside = self._inside(_SIDES[n], *sums[n])
            rates[n] = rates[n] + _weighted_mean(whole, inside, complement)
        return Rates(rates[0], rates[1].at_least(0.0), rates[2].at_least(0.0)), leverages

    def _inside(self, sides: _Sides, right: Diag, left: Diag, both: Diag) -> Diag:
        """diag(H − Π H Π), from the diagonals of H with W Wᵀ on its right, left and both sides."""
        inverse = self._inverse
        right = right if sides.right else right * inverse
        if sides.is_symmetric:
            return right + right.T - (both if sides.right else inverse.sandwich(both))
        return right + left.T - both * inverse


def _weighted_mean(whole: Diag, inside: Diag, complement: Array) -> Diag:
    """(whole − inside) / complement, kept between zero and twice the whole."""
    outside, bound = (whole - inside).values, 2.0 * whole.values
    outside = np.where(np.abs(outside) <= CHAIN_ROUNDING * np.abs(inside.values), 0.0, outside)
    mean = DiagonalMatrix(1.0 / np.sqrt(complement)).sandwich(inside.like(outside)).values
    return inside.like(np.clip(mean, np.minimum(bound, 0.0), np.maximum(bound, 0.0)))
