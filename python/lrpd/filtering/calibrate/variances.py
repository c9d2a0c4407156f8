"""Stated variances, corrected by the mean squares of a few simulated errors.

With m errors, a coordinate's mean square over its stated variance is the true ratio times χ²ₘ / m.
The distribution of the true ratios is fitted to all coordinates at once, by Kiefer and Wolfowitz's
maximum likelihood, and each gets its posterior mean. So a departure that many share is found
precisely, a large one is found alone, and what chance explains is left as it was stated.

States of one kind usually lie together, and a few dozen would be lost among a million others. So
the stretches of coordinates whose ratios stand out are fitted apart.
"""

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
from ...linalg.memory import empty
from ...linalg.rows import anywhere, first_row, held, joined, own, selection, summed
from .evidence import FALSE_ALARM, log_mean

_EDGES = kernels.ratio_edges()
_CANDIDATES = 2.0 ** (np.arange(-48, 49) / 4)  # true ratios, about as close as 64 errors can tell
_RIGHT = len(_CANDIDATES) // 2  # the place of the ratio 1
_ROUNDS = 30  # of expectation and maximisation; more would mostly fit the noise
_CAP = 16.0  # a ratio beyond chance, at which a coordinate stops counting for more in a mean
_STRETCH, _FEWEST_STRETCHES = 32, 16  # coordinates in one, and how many show what is usual
_UNUSUAL = 5.0  # median deviations, or 3.4 standard deviations
_TAIL_ALARM = 0.1 * FALSE_ALARM  # some ten of the edges make a test of their own
_LEAST_LOG = -100.0  # smaller products would be slow subnormal numbers


class Corrected(NamedTuple):
    factors: Factors
    variances: Array
    growth: float = 1.0  # of their sum


class Comparison:
    """The (d, m) `errors` beside the `stated` variances."""

    def __init__(self, errors: Array, stated: Array, picked_from: int = 1) -> None:
        """The rows may have been `picked_from` so many stretches, for standing out."""
        dim, count = errors.shape
        self._stated, self._squares, self._chances = stated, empty(dim), _chances(count)
        self._counts, pooled = np.empty(len(_EDGES) + 1), np.empty(count)
        bins = np.empty(held(dim), np.uint8)
        if not kernels.count_ratios(
            errors, stated, _CAP, self._squares, bins, self._counts, pooled
        ):
            raise Overflow
        self._apart = [
            (rows, Comparison(errors[rows], stated[rows], dim // _STRETCH))
            for rows in _unusual(bins, dim)
        ]
        self._rows = max(float(self._counts.sum()), 1.0)
        self._pooled = log_mean(pooled / self._rows)._replace(rivals=picked_from)

    @property
    def refutes(self) -> bool:
        """Whether chance cannot explain the ratios: their mean, or the share of them in a tail.

        The second test is Markov's inequality, which holds however the coordinates are correlated.
        """
        shares = self._counts / self._rows
        below, above = np.cumsum(shares)[:-1], np.cumsum(shares[::-1])[-2::-1]
        bound = _TAIL_ALARM
        in_tail = (self._chances.below < bound * below) | (self._chances.above < bound * above)
        apart = any(part.refutes for _, part in self._apart)
        return self._pooled.is_certain or bool(in_tail.any()) or apart

    @property
    def scatter(self) -> float:
        """The mean distance of the log-ratios from their median. Better variances have less."""
        logs = np.log(np.r_[_EDGES[0], _EDGES])
        median = logs[np.searchsorted(np.cumsum(self._counts), 0.5 * self._counts.sum())]
        return float(self._counts @ np.abs(logs - median)) / self._rows

    def variances(self) -> Array:
        return self._correction(ABSENT)[0]

    def corrected(self, P: Factors) -> Corrected:
        """For the P that has the stated variances.

        A variance falls by a scaling, which keeps the correlations. It rises on the diagonal
        alone: the error that P has missed does not follow the patterns that it knows.
        """
        variances, scale, diagonal, growth = self._correction(P.D)
        return Corrected(
            Factors(P.L.scaled(scale), P.K, P.D.with_variances(diagonal, scale)), variances, growth
        )

    def _correction(self, D: Diag) -> tuple[Array, Array, Array, float]:
        variances, scale, diagonal = (empty(self._stated.shape[0]) for _ in range(3))
        before, after = kernels.correct_variances(
            self._squares,
            self._stated,
            self._posterior_ratios(),
            D.weights,
            variances,
            scale,
            diagonal,
        )
        for rows, part in self._apart:
            after -= float(variances[rows].sum())
            apart = part._correction(D.taken(rows))
            variances[rows], scale[rows], diagonal[rows], _ = apart
            after += float(apart[0].sum())
        return variances, scale, diagonal, after / before if before else 1.0

    def _posterior_ratios(self) -> Array:
        """For each bin."""
        ratios = np.ones(len(self._counts))
        bins = 1 + np.flatnonzero(self._counts[1:-1])
        if not bins.size:
            return ratios
        likelihood = self._chances.of_bin[bins]
        # Correlated coordinates count as fewer: as many as the scatter of their mean suggests.
        variance = self._pooled.simulations * self._pooled.error**2
        independent = min(2.0 / variance if variance else math.inf, self._rows)
        counts = self._counts[bins] * (independent / self._counts[bins].sum())
        weights = np.full(len(_CANDIDATES), 1.0 / len(_CANDIDATES))
        weights[_RIGHT] += 1.0
        for _ in range(_ROUNDS):
            weights *= (counts / likelihood.dot(weights)).dot(likelihood)
            weights[_RIGHT] += 1.0  # the stated variances have one vote of their own
        ratios[bins] = likelihood.dot(weights * _CANDIDATES) / likelihood.dot(weights)
        return ratios


def _unusual(bins: Array, dim: int) -> list[Array]:
    """The rows of the stretches whose mean bin is unusually low, and of those where it is high.

    The last stretch takes the rows that are left over too.
    """
    count, first = dim // _STRETCH, first_row(dim)
    if count < _FEWEST_STRETCHES:
        return []
    stretches = np.arange(
        min(first // _STRETCH, count - 1), min(-(-(first + len(bins)) // _STRETCH), count)
    )
    stretches = stretches if len(bins) else stretches[:0]
    starts = np.maximum(stretches * _STRETCH - first, 0)
    sums = np.add.reduceat(bins, starts, dtype=np.int64)
    # A stretch at either end may have rows on other processes.
    ends = np.unique([0, len(starts) - 1]) if len(starts) else starts
    shared, parts = joined(stretches[ends], dim), joined(sums[ends], dim)
    sums[ends] = (stretches[ends, None] == shared) @ parts
    sums = np.where(stretches == count - 1, sums * _STRETCH // (_STRETCH + dim % _STRETCH), sums)
    counted = sums[stretches * _STRETCH >= first]
    tally = summed(np.bincount(counted, minlength=_STRETCH * (len(_EDGES) + 1)), dim)
    median = _median(np.arange(len(tally)), tally)
    limit = _UNUSUAL * max(_median(np.abs(np.arange(len(tally)) - median), tally), _STRETCH**0.5)
    sides = [
        side for side in (sums < median - limit, sums > median + limit) if anywhere(side.any(), dim)
    ]
    lengths = np.diff(starts, append=len(bins))
    return [selection(own(np.repeat(side, lengths), dim)) for side in sides]


def _median(values: Array, tally: Array) -> float:
    order = np.argsort(values, kind="stable")
    return float(values[order[np.searchsorted(np.cumsum(tally[order]), 0.5 * tally.sum())]])


class _Chances(NamedTuple):
    below: Array  # of a ratio below each edge, where the stated variance is right
    above: Array
    of_bin: Array  # the likelihood of each candidate, up to a factor for each bin


@cache
def _chances(count: int) -> _Chances:
    half = 0.5 * count
    centres = np.r_[_EDGES[0], np.sqrt(_EDGES[:-1] * _EDGES[1:]), _EDGES[-1]]
    relative = centres[:, None] / _CANDIDATES
    logs = half * (np.log(relative) - relative + 1.0)
    return _Chances(
        scipy.special.gammainc(half, half * _EDGES),
        scipy.special.gammaincc(half, half * _EDGES),
        np.exp(np.maximum(logs, _LEAST_LOG)),
    )
