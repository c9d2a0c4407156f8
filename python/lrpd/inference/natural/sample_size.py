"""How many samples a part of the Gaussian gets, and how far it follows them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...linalg import small

NOISE_MARGIN = 10.0  # a gain up to so many times the estimate of its noise may be that noise

# The most that one step may multiply and divide a variance by.
GROWTH, SHRINKAGE = 10.0, 1e4

# While steps are averaged: the most that one counts for, divides a variance by, and moves the mean
# in nats. The first falls as they add up.
_FIRST_SHARE, _LAST_SHARE, _NARROWING, _RISK = 0.4, 0.05, 20.0, 0.3
_MEMORY = 3.0  # the n-th step counts for this over n, so that the early ones fade
_NO_MOVE = 1e-20  # a squared length that is rounding error
_NOISY = 0.2  # the share of a gain from which on noise can pass for overshoot
_RECOVERY = 1.3  # of a noisy step's fraction, back to the half that averages two
_LEAST_FRACTION = 0.02  # a part that moved less would seem to have converged
_CALM = 1e-4  # the share of a gain that half the sample would still leave negligible


class Report(NamedTuple):
    """What an update found, in nats."""

    gain: float  # how much a full step would lower the KL divergence, if the sample is believed
    noise: float  # how much of that is expected from sampling error alone


@dataclass
class Sampling:
    """The sample size and step length of one part: the mean, the axes or the diagonal."""

    pairs: int
    fixed: float | None = None  # the caller's own fraction
    _fraction: float = 1.0

    def __post_init__(self) -> None:
        self._least_pairs = self.pairs
        self._shrunk = False
        self._averaged: int | None = None  # the steps since averaging began

    def fraction(
        self, last: Array | None, wanted: Array, report: Report, longest: float = 1.0
    ) -> float:
        """The share of the update `wanted` to take, given the one that was wanted a step earlier.

        Their ratio tells whether that step overshot or fell short, as in Barzilai and Borwein's
        rule. Noise looks like overshoot too, but shortens the step only enough to average it.
        """
        if self.fixed is not None:
            return self.fixed
        if self._averaged is not None:
            self._averaged += 1
            return self.share
        size = 0.0 if last is None else dot(last, last)
        if last is not None and size > _NO_MOVE:
            removed = 1.0 - dot(last, wanted) / size
            ideal = self._fraction / min(max(removed, 0.5), 2.0)
            if report.noise > _NOISY * report.gain:
                ideal = max(ideal, min(_RECOVERY * self._fraction, 0.5))
        else:
            ideal = min(2.0 * self._fraction, 1.0)
        self._fraction = min(max(ideal, _LEAST_FRACTION), longest)
        return self._fraction

    def average(self, pairs: int) -> None:
        """From now on, takes samples of this size, and counts each as one of many."""
        self._before, self.pairs = self.pairs, pairs
        self._averaged = 0

    @property
    def share(self) -> float:
        """What the last of the averaged steps counted for."""
        return min(max(_MEMORY / (self._averaged or 1), _LAST_SHARE), _FIRST_SHARE)

    def refresh(self) -> None:
        """The steps so far were taken elsewhere, so the next ones count as the first did."""
        self._averaged = 0

    def stop_averaging(self) -> None:
        self.pairs, self._averaged = self._before, None

    def partly(self, logs: Array, fraction: float) -> Array:
        """The share of a step that would add `logs` to the logarithms of some variances.

        Most samples miss the rare points that have most of the curvature. So it is the precisions
        that are averaged: their logarithms would let the variances grow for ever.
        """
        if self._averaged is None:
            return fraction * logs
        return -np.log(np.minimum(1.0 + fraction * np.expm1(-logs), _NARROWING))

    def held(self, fraction: float, gain: float) -> float:
        """The share of a move that one far point may have caused."""
        if self._averaged is None:
            return fraction
        return min(fraction, math.sqrt(_RISK / max(gain, _RISK)))

    def raise_floor(self, pairs: int) -> bool:
        """Never takes fewer pairs from now on. Returns whether that is more than it took."""
        more = pairs > self.pairs
        self._least_pairs, self.pairs = max(self._least_pairs, pairs), max(self.pairs, pairs)
        return more

    def resize(self, noise: float, gain: float, stalled: bool) -> None:
        """More samples if this part's `noise` is what holds up the whole step's `gain`."""
        if stalled:
            self.pairs *= 2
            if self._shrunk:  # the calm was a sample that missed the rare points which matter
                self._least_pairs, self._shrunk = 2 * self._least_pairs, False
        elif noise < _CALM * gain and self.pairs > self._least_pairs:
            self.pairs = max(self.pairs // 4 * 2, self._least_pairs)
            self._shrunk = True


def dot(a: Array, b: Array) -> float:
    """aᵀb. Raises `FloatingPointError` if it overflows."""
    value = small.dot(a, b)
    if not math.isfinite(value):
        raise FloatingPointError
    return value


def worth(precisions: Array) -> Array:
    """The KL divergence that is saved by giving directions of these precisions their variance."""
    return 0.5 * (precisions - 1.0 - np.log(precisions))
