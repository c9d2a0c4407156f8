"""What fraction of a full update is taken: a fixed one, an adaptive one, or a falling one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..linalg import small
from ..linalg.precision import LOOSE_ROUNDING

# The noise is estimated from one difference of two halves, so it may be this many times too low.
NOISE_MARGIN = 10.0
# The most that one step multiplies and divides a variance by. Growth is the risky direction, as it
# sends the next sample where V has not been seen.
MAX_GROWTH, MAX_SHRINKAGE = 10.0, 1e4

_NOISY_SHARE = 0.2  # of a predicted reduction, from which on noise can pass for an overshoot
_RECOVERY = 1.3  # the factor by which a noisy step's fraction returns towards ½
_MIN_FRACTION = 0.02  # a part that moved less would seem to have converged
_AVERAGE_DECAY = 4.0  # the weights of an average grow as n³, so that its early steps fade
_MAX_AVERAGED_FRACTION = 0.4  # so that even the first steps average a few samples
_MAX_AVERAGED_MOVE = 0.3  # nats, which bound what one outlying point can do to the mean


class Reduction(NamedTuple):
    """The fall of the KL divergence, in nats, that a sample predicts for a full update."""

    predicted: float
    noise: float  # how much of that the sampling error alone would predict


NO_REDUCTION = Reduction(0.0, 0.0)


def total(*reductions: Reduction) -> Reduction:
    return Reduction(*map(sum, zip(*reductions, strict=True)))


class StepFraction:
    """A constant fraction, as the caller's `dt` asks for. The subclasses vary it."""

    # The error in log psi that a basis vector may make up for. Full steps keep that up.
    scale_tolerance = 0.5

    def __init__(self, fraction: float = 1.0) -> None:
        self._fraction = fraction

    def choose(self, previous: Array | None, update: Array, reduction: Reduction) -> float:
        """The fraction of the full `update` to take, given the full update of the step before."""
        return self._fraction

    def log_factors(self, logs: Array, fraction: float) -> Array:
        """That `fraction` of an update which adds `logs` to the logarithms of some variances."""
        return fraction * logs

    def for_mean(self, fraction: float, reduction: Reduction) -> float:
        """The `fraction`, as far as it is safe for a move of the mean."""
        return fraction


class BarzilaiBorwein(StepFraction):
    """A secant rule: two successive updates show whether the last step overshot or fell short."""

    def choose(self, previous: Array | None, update: Array, reduction: Reduction) -> float:
        ideal = min(2.0 * self._fraction, 1.0)
        if previous is not None and (size := finite_dot(previous, previous)) > LOOSE_ROUNDING**2:
            removed = 1.0 - finite_dot(previous, update) / size
            ideal = self._fraction / min(max(removed, 0.5), 2.0)
            if reduction.noise > _NOISY_SHARE * reduction.predicted:
                # Noise looks like an overshoot, but ½ is short enough to average it.
                ideal = max(ideal, min(_RECOVERY * self._fraction, 0.5))
        self._fraction = min(max(ideal, _MIN_FRACTION), 1.0)
        return self._fraction


class RobbinsMonro(StepFraction):
    """Fractions that fall from nearly ½ as 1/n, which make the iterate an average of updates."""

    # A noisy basis loses a part of it at each step, and short steps regain little.
    scale_tolerance = 0.1

    def __init__(self) -> None:
        self._steps = 0

    def choose(self, previous: Array | None, update: Array, reduction: Reduction) -> float:
        self._steps += 1
        return min(_AVERAGE_DECAY / self._steps, _MAX_AVERAGED_FRACTION)

    def log_factors(self, logs: Array, fraction: float) -> Array:
        # Most samples miss the rare points that have most of the curvature. So it is the
        # precisions that are averaged: their logarithms would let the variances grow for ever.
        return -np.log(np.minimum(1.0 + fraction * np.expm1(-logs), MAX_GROWTH))

    def for_mean(self, fraction: float, reduction: Reduction) -> float:
        size = max(reduction.predicted, _MAX_AVERAGED_MOVE)
        return min(fraction, math.sqrt(_MAX_AVERAGED_MOVE / size))


@dataclass
class UpdateSettings:
    """What the controller sets for one update: that of the basis, the diagonal or the mean."""

    # The size of its sample, an even number of antithetic pairs of points. For the diagonal these
    # are the probes in each half, and in a shared sample each is a set of d pairs.
    pairs: int
    fraction: StepFraction


def finite_dot(a: Array, b: Array) -> float:
    """aᵀb. Raises `FloatingPointError` if it overflows."""
    value = small.dot(a, b)
    if not math.isfinite(value):
        raise FloatingPointError
    return value
