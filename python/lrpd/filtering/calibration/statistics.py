"""Tests and estimates from a few simulated errors, which allow for chance."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ..._errors import Overflow
from ..._kernels import kernels
from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT
from ...factors.factors import Factors
from ...linalg import cores
from ...linalg.rows import anywhere, empty, first_row, held, joined, own, selection, summed
from ...processes.agreement import agreed, shared

# The chance, in one test, of taking a filter that is right for one that is wrong.
FALSE_ALARM = 1e-5
# A departure below this share is not worth a correction, and a quadrature can cause it.
_NEGLIGIBLE = 0.05
_GARROTE = 2.0  # standard errors, within which an estimate is put down to chance

_EDGES = kernels.ratio_edges()
_CANDIDATES = 2.0 ** (np.arange(-48, 49) / 4)  # true ratios, about as close as 64 errors can tell
_CAP = 16.0  # a ratio beyond chance, at which a coordinate stops counting for more in a mean
_SEGMENT, _FEWEST_SEGMENTS = 32, 16  # coordinates in one, and how many show what is usual
_OUTLYING = 5.0  # median deviations, or 3.4 standard deviations
_TAIL_ALARM = 0.1 * FALSE_ALARM  # some ten of the edges make a test of their own
_LEAST_LOG = -100.0  # smaller products would be slow subnormal numbers


class Deviation(NamedTuple):
    """An estimate of a relative error of the filter. It is zero for a filter that is right."""

    estimate: float
    standard_error: float
    samples: int
    candidates: int = 1  # of which this one may be the largest by chance (Bonferroni)

    @property
    def is_significant(self) -> bool:
        critical = _critical(self.samples, self.candidates)
        return agreed(abs(self.estimate) > max(critical * self.standard_error, _NEGLIGIBLE))

    @property
    def shrunk(self) -> float:
        """The estimate after Breiman's garrote: zero if doubtful, and nearly whole if clear."""
        doubt = _GARROTE * self.standard_error
        if abs(self.estimate) <= doubt:
            return 0.0
        return self.estimate - doubt * (doubt / self.estimate)

    @property
    def damping(self) -> float:
        """The best factor on an increment: 1 + the slope on it of the error that it leaves."""
        return min(max(1.0 + self.shrunk, 0.0), 1.0)


@shared
def log_mean(ratios: Array) -> Deviation:
    """The logarithm of the mean of non-negative ratios, which should be 1 on average."""
    mean, error = cores.ratio_of_means(ratios, None)
    if not mean > 0.0:
        return Deviation(0.0, math.inf, len(ratios))
    return Deviation(math.log(mean), error / mean, len(ratios))


def slope(products: Array, squares: Array) -> Deviation:
    """The regression slope of y on x, given each sample's xᵀy and xᵀx."""
    estimate, error = cores.ratio_of_means(products, squares)
    if math.isnan(estimate):
        raise Overflow
    return Deviation(estimate, error, len(squares))


@cache
def _critical(count: int, candidates: int) -> float:
    return -float(scipy.special.stdtrit(count - 1, 0.5 * FALSE_ALARM / candidates))


class Corrected(NamedTuple):
    factors: Factors
    variances: Array
    variance_ratio: float = 1.0  # the factor by which their sum has changed


class VarianceTest:
    """Compares the (d, m) `errors` with the `stated` variances, and corrects those.

    A state's mean square error over its stated variance is the true ratio times χ²ₘ / m. The
    distribution of the true ratios is fitted to all states by nonparametric maximum likelihood
    (Kiefer and Wolfowitz), and each state gets its posterior mean. So a ratio that many share is
    found precisely, a large one is found alone, and what chance explains is left as it was stated.

    States of one kind usually lie together, and a few dozen would be lost among a million others.
    So the segments of consecutive states whose ratios stand out are fitted apart.
    """

    def __init__(self, errors: Array, stated: Array, picked_from: int = 1) -> None:
        """The rows may have been `picked_from` so many segments, for standing out."""
        dim, count = errors.shape
        self._stated, self._squares, self._chi_square = stated, empty(dim), _chi_square(count)
        self._counts, pooled = np.empty(len(_EDGES) + 1), np.empty(count)
        bins = np.empty(held(dim), np.uint8)
        if not kernels.count_ratios(
            errors, stated, _CAP, self._squares, bins, self._counts, pooled
        ):
            raise Overflow
        self._outlying = [
            (rows, VarianceTest(errors[rows], stated[rows], dim // _SEGMENT))
            for rows in _outlying_segments(bins, dim)
        ]
        self._rows = max(float(self._counts.sum()), 1.0)
        self._pooled = log_mean(pooled / self._rows)._replace(candidates=picked_from)

    @property
    def rejects(self) -> bool:
        """Whether chance cannot explain the ratios: their mean, or the share of them in a tail.

        The second test is Markov's inequality, which holds however the coordinates are correlated.
        """
        shares = self._counts / self._rows
        below, above = np.cumsum(shares)[:-1], np.cumsum(shares[::-1])[-2::-1]
        bound = _TAIL_ALARM
        expected = self._chi_square
        in_tail = (expected.below < bound * below) | (expected.above < bound * above)
        apart = any(part.rejects for _, part in self._outlying)
        return self._pooled.is_significant or agreed(bool(in_tail.any())) or apart

    @property
    def log_ratio(self) -> float:
        """The logarithm of the mean ratio."""
        return self._pooled.estimate

    @property
    def scatter(self) -> float:
        """The mean distance of the log-ratios from their median. Better variances have less."""
        logs = np.log(np.r_[_EDGES[0], _EDGES])
        median = logs[np.searchsorted(np.cumsum(self._counts), 0.5 * self._counts.sum())]
        return agreed(float(self._counts @ np.abs(logs - median))) / self._rows

    def variances(self) -> Array:
        """The corrected variances."""
        return self._correction(ABSENT)[0]

    def corrected(self, P: Factors) -> Corrected:
        """P, which has the stated variances, with the corrected ones.

        A variance falls by a scaling, which keeps the correlations. It rises on the diagonal
        alone: the error that P has missed does not follow the patterns that it knows.
        """
        variances, scale, diagonal, ratio = self._correction(P.D)
        D = P.D.with_variances(diagonal, scale)
        return Corrected(Factors(P.L.scaled(scale), P.K, D), variances, ratio)

    def _correction(self, D: Diag) -> tuple[Array, Array, Array, float]:
        variances, scale, diagonal = (empty(self._stated.shape[0]) for _ in range(3))
        inputs = self._squares, self._stated, self._posterior_ratios(), D.weights
        before, after = kernels.correct_variances(*inputs, variances, scale, diagonal)
        for rows, part in self._outlying:
            after -= float(variances[rows].sum())
            apart = part._correction(D.taken(rows))
            variances[rows], scale[rows], diagonal[rows], _ = apart
            after += float(apart[0].sum())
        return variances, scale, diagonal, after / before if before else 1.0

    def _posterior_ratios(self) -> Array:
        """The posterior mean of the true ratio for each bin, by expectation–maximisation."""
        # Correlated coordinates count as fewer: as many as the scatter of their mean suggests.
        variance = self._pooled.samples * self._pooled.standard_error**2
        independent = min(2.0 / variance if variance else math.inf, self._rows)
        likelihoods = self._chi_square.of_bin
        return cores.posterior_ratios(self._counts, likelihoods, _CANDIDATES, independent)


def _outlying_segments(bins: Array, dim: int) -> list[Array]:
    """The rows of the segments whose mean bin is unusually low, and of those where it is high.

    The last segment takes the rows that are left over too.
    """
    count, first = dim // _SEGMENT, first_row(dim)
    if count < _FEWEST_SEGMENTS:
        return []
    end = -(-(first + len(bins)) // _SEGMENT)
    segments = np.arange(min(first // _SEGMENT, count - 1), min(end, count))
    segments = segments if len(bins) else segments[:0]
    starts = np.maximum(segments * _SEGMENT - first, 0)
    sums = np.add.reduceat(bins, starts, dtype=np.uint16).astype(np.int64)
    # A segment at either end may have rows on other processes.
    ends = np.unique([0, len(starts) - 1]) if len(starts) else starts
    shared, parts = joined(segments[ends], dim), joined(sums[ends], dim)
    sums[ends] = (segments[ends, None] == shared) @ parts
    sums = np.where(segments == count - 1, sums * _SEGMENT // (_SEGMENT + dim % _SEGMENT), sums)
    counted = sums[segments * _SEGMENT >= first]
    tally = summed(np.bincount(counted, minlength=_SEGMENT * (len(_EDGES) + 1)), dim)
    median = _median(np.arange(len(tally)), tally)
    limit = _OUTLYING * max(_median(np.abs(np.arange(len(tally)) - median), tally), _SEGMENT**0.5)
    low, high = sums < median - limit, sums > median + limit
    sides = [side for side in (low, high) if anywhere(side.any(), dim)]
    lengths = np.diff(starts, append=len(bins))
    return [selection(own(np.repeat(side, lengths), dim)) for side in sides]


def _median(values: Array, tally: Array) -> float:
    order = np.argsort(values, kind="stable")
    return float(values[order[np.searchsorted(np.cumsum(tally[order]), 0.5 * tally.sum())]])


class _ChiSquare(NamedTuple):
    below: Array  # of a ratio below each edge, where the stated variance is right
    above: Array
    of_bin: Array  # the likelihood of each candidate, up to a factor for each bin


@cache
def _chi_square(count: int) -> _ChiSquare:
    half = 0.5 * count
    centres = np.r_[_EDGES[0], np.sqrt(_EDGES[:-1] * _EDGES[1:]), _EDGES[-1]]
    relative = centres[:, None] / _CANDIDATES
    logs = half * (np.log(relative) - relative + 1.0)
    return _ChiSquare(
        scipy.special.gammainc(half, half * _EDGES),
        scipy.special.gammaincc(half, half * _EDGES),
        np.exp(np.maximum(logs, _LEAST_LOG)),
    )
