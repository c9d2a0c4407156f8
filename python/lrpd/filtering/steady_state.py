"""The covariance of a constant model converges, and then a step has only the mean to move.

This serves the batch loop alone. Between the calls of an online filter, the caller may write to
arrays that the model has borrowed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .._caching import cached_property
from .._types import Array
from ..covariance.gaussian import Gaussian
from ..factors.forms import Form
from ..linalg.tall import tall
from .backward import CovarianceStep, SteadyState
from .base import Filter, ForwardPass, GainDamping, PlainFilter, Smoother, UpdateStats
from .calibration.filter import CalibratedFilter, Wrapper
from .calibration.steady_state import StationarityTest
from .low_rank import LowRankFilter, apply_gain, covariance_step
from .predict.transition import Transition
from .update.sensors import Sensors


@dataclass(frozen=True)
class SteadyStateFilter(Filter):
    """Reuses a converged gain for as long as it is given the same transition and sensors.

    At anything else, the filter that had `converged` takes over again.
    """

    mean: Array
    form: Form
    converged: LowRankFilter | Wrapper
    steady: SteadyState
    inflation: float
    is_predicted: bool = False
    skipped: float = 0.0  # the updates that `converged` has not seen

    @property
    def plain(self) -> PlainFilter:
        if self.is_predicted:
            P, noise = self.steady.step.prior
            return self.converged.plain.widened(self.mean, P, noise)
        return self.converged.plain.resume(self.mean, self.skipped)

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return self.converged.is_exact

    def predict(self, transition: Transition, mean: Array, inflation: float) -> Filter:
        if self.is_predicted or transition is not self.steady.step.transition:
            return self.resumed().predict(transition, mean, inflation)
        return replace(self, mean=mean, is_predicted=True)

    def update(
        self, sensors: Sensors, innovation: Array, weight: float = 1.0
    ) -> tuple[Filter, UpdateStats]:
        step = self.steady.step
        if not self.is_predicted or sensors is not step.sensors or step.update is None:
            return self.resumed().update(sensors, innovation, weight)
        increment, stats = apply_gain(step.update, innovation)
        mean = (tall(self.mean) + increment).new_array()[:, 0]
        updated = replace(self, mean=mean, is_predicted=False, skipped=self.skipped + weight)
        # A calibrated filter forgets its increments when it resumes, and so must a replay of it.
        return updated, stats._replace(damping=GainDamping(memory=0.0))

    def backward(self, forward: ForwardPass) -> Iterator[Smoother]:
        return self.converged.backward(forward)

    def truncate(self) -> Filter:
        return self.resumed().truncate() if self.is_predicted else self

    @cached_property
    def gaussian(self) -> Gaussian:
        return self.resumed().gaussian

    def variances(self) -> Array:
        return (self.resumed() if self.is_predicted else self.converged).variances()

    def resumed(self) -> Filter:
        """The same estimate, in the filter that had converged."""
        resumed = self.converged.resume(self.mean, self.skipped)
        transition = self.steady.step.transition
        if self.is_predicted and transition is not None:
            return resumed.predict(transition, self.mean, self.inflation)
        return resumed


class GainReuse:
    """Watches the steps of a run, and puts in a `SteadyStateFilter` once they repeat."""

    def __init__(self, inflation: float) -> None:
        self._inflation = inflation
        self._inputs: tuple[Transition | None, Sensors | None] = None, None
        self._step: CovarianceStep | None = None  # once the covariance has converged under them
        self._test: StationarityTest | None = None
        self.steady: SteadyState | None = None  # once its gain is reused

    def after(
        self, before: Filter, after: Filter, transition: Transition | None, sensors: Sensors | None
    ) -> Filter:
        """The filter to go on with, after a step with this transition and all of these sensors."""
        repeats = transition is self._inputs[0] and sensors is self._inputs[1]
        self._inputs = transition, sensors
        # The corrections of a rejected covariance are random, and never converge.
        if not repeats or transition is None or sensors is None or after.is_rejected:
            self._step = self._test = self.steady = None
            return after.resumed() if isinstance(after, SteadyStateFilter) else after
        if not isinstance(after, LowRankFilter | Wrapper):
            return after
        if self._step is None:
            if not after.plain.factors.agrees_with(before.plain.factors):
                return after
            self._step = covariance_step(after.plain, transition, sensors, self._inflation)
        steady = SteadyState(self._step)
        if isinstance(after, CalibratedFilter):
            variances = after.variances()
            test = self._test = self._test or StationarityTest(self._step.closed_loop, variances)
            if not test.passes(after.calibration.ensemble.errors, variances):
                return after
            steady = SteadyState(self._step, test.steps, test.sums.steps)
        self._test, self.steady = None, steady
        return SteadyStateFilter(after.mean, after.form, after, steady, self._inflation)
