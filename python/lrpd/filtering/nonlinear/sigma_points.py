"""The mean and the covariance of f(x) for a Gaussian x, from the values of f at sigma points.

Along each column of L they are the central differences of Nørgaard, Poulsen and Ravn (2000). D has
too many directions for that, and gets a few probes that displace all states at once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, DiagonalMatrix
from ...factors.compression import made_definite
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.draws import signs, simplex_probes, uniform
from ...linalg.precision import CHAIN_ROUNDING
from ...linalg.small import reciprocal
from ...linalg.sweep import Sweep, inner, row_dots
from ...linalg.tall import Tall, hstack, tall
from ...riccati.stepping import Breakdown
from ..base import PlainFilter
from .constants import PinnedForm
from .functions import ModelFunction

_KURTOSIS = 3.0  # of a normal distribution: the squared step that matches its fourth moment
_SPARE_PROBES = 8  # beyond the two for each state of a block
# Shares of a state's deviation. Less curvature than this changes no result by as much. Less change
# than that is what single precision leaves of a parameter that is known to three digits.
_STRAIGHT, _UNCHANGED = 1e-6, 1e-4
# The probes' shared part, per unit of relative variance among their eigenvalues, and at most.
# Less starves the columns of new directions, and more fills them with correlations by chance.
_SHARED_SLOPE, _MOST_SHARED = 2.5, 0.7
# The second differences miss the p (p − 1) / 2 mixed derivatives. Each counts as this part of a
# pure one, up to that part of a variance: beyond it the expansion fails, and would feed on itself.
_MIXED, _MOST_MIXED = 0.3, 0.06


class Character(NamedTuple):
    """What f was seen to do to the errors."""

    is_linear: bool
    constant: Array  # marks the states whose errors it leaves as they are, such as parameters

    @classmethod
    def of(cls, offsets: Tall, first: Tall, second: Tall, value: Array) -> Character:
        """From the `first` and `second` differences of f about its `value`, at these `offsets`."""
        change = first - offsets
        with Sweep(offsets.rows) as sweep:
            spread, curved = sweep.row_dots(first, first), sweep.row_dots(second, second)
            changed = sweep.row_dots(change, change)
        is_linear = np.all(curved <= _STRAIGHT**2 * spread + (CHAIN_ROUNDING * value) ** 2)
        return cls(bool(is_linear), changed <= _UNCHANGED**2 * spread)

    @classmethod
    def probed(cls, mean: Array, P: Factors, f: ModelFunction, value: Array) -> Character:
        """From two more calls of an f that has this `value` at the mean."""
        offset = uniform(P.dim, 1, None).scaled(np.sqrt(P.variances())).stored()
        try:
            plus, minus = (
                f.at(tall(mean) + offset.scaled(sign)) - tall(value) for sign in (1.0, -1.0)
            )
        except Breakdown:  # which no linear function has
            return cls(False, np.zeros_like(mean) > 0.0)
        return cls.of(offset, (plus - minus).scaled(0.5), plus + minus, value)

    def __and__(self, other: Character) -> Character:
        return Character(self.is_linear and other.is_linear, self.constant & other.constant)


class Differences(NamedTuple):
    """Of a function's values at the sigma points. Each is scaled as a column of a square root."""

    centre: Array  # the value at the mean
    first: Tall  # along the columns
    second: Tall  # along the same; the expected value lies `shift` from the centre
    probed: Tall  # along the probes
    shift: Tall
    mixed: Array | None  # between two random halves of a probe, if it was asked for


class SigmaPoints:
    """For P = columns · diag(signs) · columnsᵀ + D, where probes · probesᵀ has the blocks of D."""

    def __init__(
        self, mean: Array, P: Factors, rng: np.random.Generator, *, mixed: bool = False
    ) -> None:
        """A `mixed` difference takes the place of two probes."""
        L, K, self.D = P
        values, vectors = (K.diagonal(), np.eye(len(K))) if _is_diagonal(K) else small.eigh(K)
        self.mean, self.signs = mean, np.where(values < 0.0, -1.0, 1.0)
        self.columns = (L @ (vectors * np.sqrt(np.abs(values)))).stored()
        self.probes, self._halves = self.columns @ np.zeros((L.cols, 1)), []
        if self.D.is_absent:
            return
        block = self.D.block
        count = 2 * block + _SPARE_PROBES - 2 * mixed
        self.probes = tall(simplex_probes(L.rows, count, block, rng)).scaled(self.D**0.5).stored()
        if mixed:
            half = 0.5 + 0.5 * signs(L.rows, 1, rng)[:, 0]
            first = self.probes @ (math.sqrt(count) * np.eye(count, 1))
            self._halves = [first.scaled(half), first.scaled(1.0 - half)]

    def differences(self, function: ModelFunction) -> Differences:
        """It calls the function once, at no more than 2 p + 2 b + 9 points."""
        p, n, step = self.columns.cols, self.probes.cols, math.sqrt(_KURTOSIS)
        ahead, behind = self.columns.scaled(step), self.columns.scaled(-step)
        offsets = hstack([ahead, behind, self.probes.scaled(math.sqrt(n)), *self._halves])
        mean = tall(self.mean)
        values = function.at(hstack([mean, offsets + mean @ np.ones((1, offsets.cols))])).array()
        centre = values[:, :1]
        apart = values[:, 1:] - centre
        plus, minus, probed = (tall(apart[:, a : a + k]) for a, k in ((0, p), (p, p), (2 * p, n)))
        curvature = (plus + minus).scaled(0.5 / _KURTOSIS)
        return Differences(
            centre[:, 0].copy(),
            (plus - minus).scaled(0.5 / step).stored(),
            curvature.scaled(math.sqrt(_KURTOSIS - 1.0)).stored(),
            (probed @ ((np.eye(n) - 1.0 / n) / math.sqrt(n))).stored(),
            (curvature @ self.signs[:, None] + probed @ np.full((n, 1), 1.0 / n)).stored(),
            apart[:, 2 * p] - apart[:, -2] - apart[:, -1] if self._halves else None,
        )


class Propagation:
    """The distribution of f(x), and its covariance with x."""

    def __init__(self, start: PlainFilter, f: ModelFunction, seed: int) -> None:
        rng = np.random.default_rng([seed, f.step])
        has_parameters = isinstance(start.form, PinnedForm)
        points = SigmaPoints(start.mean, start.factors, rng, mixed=has_parameters)
        centre, first, second, probed, shift, mixed = points.differences(f)
        self.mean = (tall(centre) + shift).new_array()[:, 0]
        offsets, moved = hstack([points.columns, points.probes]), hstack([first, probed])
        self.character = Character.of(offsets, moved, hstack([second, shift]), centre)

        room = _MOST_MIXED * row_dots(moved, moved) * reciprocal(row_dots(second, second))
        second = second.scaled(np.sqrt(1.0 + np.minimum(_MIXED * (first.cols - 1) / 2, room)))

        self.curvature = None  # the scatter of the second order where the columns fall short
        if mixed is not None:
            missed = row_dots(probed, probed) * reciprocal(row_dots(moved, moved))
            self.curvature = np.sqrt(mixed**2 + missed * row_dots(second, second))

        # The probes correlate distant states by chance, which constant ones would never forget.
        shared = np.where(self.character.constant, 0.0, _shared_part(probed))
        self._shared, self._own, D = np.sqrt(shared), np.sqrt(1.0 - shared), ABSENT
        self._points, self._probed = points, probed.scaled(self._own)
        if not points.D.is_absent:
            with Sweep(first.rows) as sweep:
                D = points.D.holding(ABSENT).plus_part(self._probed, np.eye(probed.cols), sweep)
        columns = hstack([first, probed.scaled(self._shared), second])
        weights = np.r_[points.signs, np.ones(probed.cols), points.signs > 0.0]
        P = Factors(columns, np.diag(weights), D)
        self.covariance = P if weights.min() >= 0.0 else made_definite(P)
        self.upper_bound = Factors(columns, np.diag(np.maximum(weights, 0.0)), D)

    def origin(self) -> tuple[Tall, Diag, Diag]:
        """What f took to the first columns of `covariance`; the covariance of the rest of x with
        the rest of f(x), within the blocks; and that of the rest of x itself."""
        points = self._points
        with Sweep(points.columns.rows) as sweep:
            cross = points.D.part_of(points.probes.scaled(self._own), self._probed, sweep)
        columns = hstack([points.columns, points.probes.scaled(self._shared)])
        return columns, cross, DiagonalMatrix(self._own).sandwich(points.D)


def _shared_part(probed: Tall) -> float:
    """The part of the probes' outer product that becomes columns. The rest goes to D.

    Independent states give the same eigenvalue in every direction, and coupled ones do not.
    """
    if probed.cols == 1:
        return 0.0
    values = small.eigenvalues(inner(probed, probed, reciprocal(row_dots(probed, probed))))[1:]
    if not values[-1]:
        return 0.0
    return float(min(_SHARED_SLOPE * values.var() / values.mean() ** 2, _MOST_SHARED))


def _is_diagonal(K: Array) -> bool:
    return np.count_nonzero(K) == np.count_nonzero(K.diagonal())
