"""Tests that let a calibrated filter and smoother skip the steps of a steady state.

A converged covariance does not show that the actual error has converged. But once the repeated step
has damped out any error that it began with, the error is stationary. If the ensemble then agrees
with every variance, further steps could show nothing new.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from operator import attrgetter

import numpy as np

from ..._types import Array, Weights
from ...linalg.draws import probes
from ...linalg.precision import LEAST_SQUARE
from ...linalg.rows import zeros
from ...linalg.small import reciprocal
from ...linalg.sweep import row_dots, squared_norm
from ...linalg.tall import Tall, tall
from ..backward import SteadyState
from ..base import ForwardPass, PlainFilter
from ..low_rank import LowRankSmoother
from .smoother import calibrated_backward

_PROBES = 2
# The squared length that is left of random entries of size 1. A mode that lasts holds about 1 of
# it, at any d, and less than this in both probes only with about this probability.
_DECAYED = math.log(1e-10)
_STATIONARY_STEPS = 16  # at least, so that a wrong variance does not agree by chance
_AGREEMENT = 1.25  # as a ratio of variances: a 95% interval then still covers 92%
_LEAST_SKIPPED = 0.4  # of the steps: if the smoother's test fails, all must be done again
_UNCHANGED = 0.01  # of a variance, which is far below what the ensemble can tell


class DecayTest:
    """Applies a linear map to random probes again and again, to see whether it is stable."""

    def __init__(self, step: Callable[[Tall], Tall], units: Array) -> None:
        """Each row counts in its `units`."""
        self._step, self._units, self._weights = step, units, reciprocal(units)
        self._probes, self._log_size = probes(units.shape[0], _PROBES), 0.0

    def advance(self) -> bool:
        """Takes one more step, unless the probes have decayed, and returns whether they have."""
        if self._log_size >= _DECAYED:
            moved = self._step(self._probes.scaled(self._units)).scaled(self._weights).stored()
            squared = max(squared_norm(moved), LEAST_SQUARE)
            self._probes = moved.scaled(squared**-0.5)
            self._log_size += math.log(squared)
        return self._log_size < _DECAYED


class VarianceSums:
    """For each state, its mean square errors and its stated variances, summed over some steps."""

    def __init__(self) -> None:
        self._actual: Weights = 0.0
        self._stated: Weights = 0.0
        self.steps = 0

    def add(self, errors: Array, variances: Array) -> None:
        X = tall(errors)
        self._actual, self._stated = row_dots(X, X, self._actual), self._stated + X.cols * variances
        self.steps += 1

    def agree(self) -> bool:
        actual, stated = self._actual, self._stated
        return not np.any((actual > _AGREEMENT * stated) | (stated > _AGREEMENT * actual))


class StationarityTest:
    """Whether a filter's errors are stationary, and have the stated variances."""

    def __init__(self, closed_loop: Callable[[Tall], Tall], variances: Array) -> None:
        """`closed_loop` takes errors through the repeated step without noise."""
        self._decay, self.sums = DecayTest(closed_loop, np.sqrt(variances)), VarianceSums()
        self.steps = 0

    def passes(self, errors: Array, variances: Array) -> bool:
        """Takes in the errors and the variances after one more step."""
        self.steps += 1
        if self._decay.advance():
            self.sums.add(errors, variances)
        return self.sums.steps >= _STATIONARY_STEPS and self.sums.agree()


class SubsampledTest:
    """A test of the plain smoother that has left out the middle of each steady state.

    Far from both ends of one, all steps have errors of one distribution, so a few stand for the
    rest.
    """

    def __init__(self, skipped: set[int]) -> None:
        self._skipped = skipped
        self._tested: Array | None = None  # the variances of the step that stands for the skipped

    @classmethod
    def passed(cls, forward: ForwardPass, seed: int) -> SubsampledTest | None:
        """None unless the test is worth while, and the plain smoother passes it."""
        skipped, stationary = set[int](), list[range]()
        for first, end, steady in _steady_states(forward):
            # As many steps are kept at the end as the filter's test took at the beginning.
            skipped.update(middle := range(first, end - steady.tested))
            stationary.append(range(first + 1 - steady.stationary, end))
            if middle and not _adjoint_decays(steady, forward.steps[first].filter):
                return None
        if len(skipped) < _LEAST_SKIPPED * len(forward.steps):
            return None

        kept = [n for n in range(len(forward.steps)) if n not in skipped]
        subsampled = forward._replace(steps=[forward.steps[n] for n in kept])
        sums = {steps: VarianceSums() for steps in stationary}
        for smoother in calibrated_backward(subsampled, seed, rejected=False):
            if smoother.rejected:
                return None
            for steps in stationary:
                if (n := kept[smoother.n]) in steps:
                    sums[steps].add(smoother.errors(), smoother.variances())
                    if n == steps.start and not sums.pop(steps).agree():
                        return None
        return cls(skipped)

    def covers(self, smoother: LowRankSmoother) -> bool:
        """Whether the plain smoother, at its present step, still does what was tested."""
        if smoother.was_damped:
            return False
        if smoother.n in self._skipped:
            assert self._tested is not None
            return not np.any(abs(smoother.variances() - self._tested) > _UNCHANGED * self._tested)
        if smoother.n - 1 in self._skipped:
            self._tested = smoother.variances()
        return True


def _steady_states(forward: ForwardPass) -> Iterator[tuple[int, int, SteadyState]]:
    """The steady states that paused calibration, with the start and the end of each."""
    for steady, group in groupby(forward.steps, key=attrgetter("steady")):
        if steady is not None and steady.tested:
            numbers = [filtered.step.n for filtered in group]
            yield numbers[0], numbers[-1] + 1, steady


def _adjoint_decays(steady: SteadyState, filtered: PlainFilter) -> bool:
    """Whether the backward pass forgets its start too, within the steps that are kept for that."""
    step, variances = steady.step, filtered.variances()
    assert step.sensors is not None
    innovations = zeros(step.sensors.count, _PROBES)

    def back(adjoints: Tall) -> Tall:
        adjoints = step.transfer_adjoint(adjoints, filtered.factors, variances)
        return step.predict_adjoint(step.update_adjoint(adjoints, innovations)[0])

    test = DecayTest(back, reciprocal(np.sqrt(variances)))
    return any(test.advance() for _ in range(steady.tested))
