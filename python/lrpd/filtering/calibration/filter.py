"""The two wrappers of the plain filter that `inflation="auto"` uses.

A run begins as a `LosslessFilter`, and becomes a `CalibratedFilter` at its first loss.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..._caching import cached_property
from ..._errors import warn
from ..._types import Array
from ...covariance.gaussian import Gaussian
from ...factors.factors import Factors
from ...factors.forms import Form
from ...linalg.rows import zeros
from ...linalg.sweep import Sweep
from ...linalg.tall import tall
from ..base import Filter, ForwardPass, GainDamping, Smoother, UpdateStats
from ..low_rank import LowRankFilter, apply_gain
from ..predict.transition import Transition
from ..update.conditioning import Update
from ..update.sensors import Sensors
from .ensemble import ErrorEnsemble, GainTest, RankMonitor
from .smoother import calibrated_backward
from .statistics import Corrected, VarianceTest, log_mean
from .steady_state import SubsampledTest


@dataclass(frozen=True)
class Wrapper(Filter):
    """A filter that leaves the mean and the covariance to a plain one."""

    inner: LowRankFilter
    form: Form
    seed: int  # of the simulated errors

    @property
    def plain(self) -> LowRankFilter:
        return self.inner

    @property
    def mean(self) -> Array:  # type: ignore[override]
        return self.inner.mean

    def truncate(self) -> Filter:
        return self if self.inner.is_truncated else self._truncated

    @property
    @abstractmethod
    def _truncated(self) -> Filter: ...

    def resume(self, mean: Array, skipped: float) -> Filter:
        """The filter after `skipped` updates that have moved only its mean."""
        return replace(self, inner=self.inner.resume(mean, skipped))

    def moved_to(self, mean: Array) -> Filter:
        return replace(self, inner=replace(self.inner, mean=mean))

    def with_covariance(self, P: Factors, ratios: Array) -> Filter:
        """With a truncated P, whose variances are these `ratios` times the present ones."""
        return replace(self, inner=self.inner.narrowed(P))


@dataclass(frozen=True)
class LosslessFilter(Wrapper):
    """The plain filter, for as long as its form loses nothing and so its covariance is exact."""

    is_exact = True

    def predict(self, transition: Transition, mean: Array, inflation: float) -> Filter:
        if not isinstance(start := self.truncate(), LosslessFilter):
            return start.predict(transition, mean, inflation)
        plain = start.inner
        if (P := transition.exact_covariance(plain.factors, plain.form)) is not None:
            kept = plain.form.absorb_diagonal(P, plain.rank)
            if kept is P or kept.matches(P.apply, P.variances()):
                return replace(self, inner=plain.widened(mean, kept.times(inflation)))
        return start._calibrated().predict(transition, mean, inflation)

    def update(
        self, sensors: Sensors, innovation: Array, weight: float = 1.0
    ) -> tuple[Filter, UpdateStats]:
        update = sensors.condition(self.inner.prior, self.inner.rank)
        if not update.may_be_lossless:
            return self._calibrated().apply(update, sensors, innovation, weight)
        increment, stats = apply_gain(update, innovation)
        mean = (tall(self.mean) + increment).new_array()[:, 0]
        updated = replace(self, inner=self.inner.widened(mean, update.posterior)).truncate()
        # Calibration sums the increments from the first loss on, and so must a replay of it.
        return updated, stats._replace(damping=GainDamping(memory=0.0))

    def backward(self, forward: ForwardPass) -> Iterator[Smoother]:
        """The plain smoother, which restarts with calibration if its own form loses something."""
        for smoother in self.inner.backward(forward):
            if not smoother.information.is_exact:
                yield from calibrated_backward(forward, self.seed, rejected=False)
                return
            yield smoother

    @cached_property
    def _truncated(self) -> Filter:
        plain = self.inner
        compression = plain.form.compress(plain.factors, plain.rank)
        if not compression.is_exact():
            return self._calibrated().truncate()
        return replace(self, inner=plain.narrowed(compression.kept))

    def _calibrated(self) -> CalibratedFilter:
        P = self.inner.factors
        calibration = Calibration(ErrorEnsemble.drawn(P, self.seed), zeros(P.dim, 1))
        return CalibratedFilter.of(self.inner, self.seed, calibration)

    def variances(self) -> Array:
        return (self.inner if self.inner.is_truncated else self._truncated).variances()

    @property
    def gaussian(self) -> Gaussian:
        return (self.inner if self.inner.is_truncated else self._truncated).gaussian


@dataclass(frozen=True)
class Calibration:
    """What a calibrated filter holds beside the plain one."""

    ensemble: ErrorEnsemble
    increments: Array  # (d, 1): the mean less the open-loop forecast
    # Whether a test has ever rejected the hypothesis that the plain filter's covariance is right.
    # No correction is applied before that, and all are from then on.
    rejected: bool = False
    monitor: RankMonitor = RankMonitor()  # noqa: RUF009
    variances: Array | None = None  # the filter's, after a truncation

    def predict(self, transition: Transition) -> Calibration:
        with Sweep(self.increments.shape[0]) as sweep:
            ensemble = self.ensemble.predict(transition, sweep)
            increments = sweep.store(transition.move(tall(self.increments)))
        return Calibration(ensemble, increments, self.rejected, self.monitor)


@dataclass(frozen=True)
class CalibratedFilter(Wrapper):
    """The plain filter, with an ensemble of errors that tests and corrects its gains and variances.

    Each state needs a variance of its own, so the plain filter runs in `FA` or `BlockFA`, whatever
    the `form` in which the estimate is shown.
    """

    calibration: Calibration
    correction: float = 1.0

    @classmethod
    def of(cls, plain: LowRankFilter, seed: int, calibration: Calibration) -> CalibratedFilter:
        return cls(replace(plain, form=plain.form.per_state), plain.form, seed, calibration)

    def predict(self, transition: Transition, mean: Array, inflation: float) -> CalibratedFilter:
        start = self if self.inner.is_truncated else self._truncated
        plain = start.inner.predict(transition, mean, inflation)
        return CalibratedFilter(plain, self.form, self.seed, start.calibration.predict(transition))

    def update(
        self, sensors: Sensors, innovation: Array, weight: float = 1.0
    ) -> tuple[Filter, UpdateStats]:
        update = sensors.condition(self.inner.prior, self.inner.rank)
        return self.apply(update, sensors, innovation, weight)

    def apply(
        self, update: Update, sensors: Sensors, innovation: Array, weight: float
    ) -> tuple[Filter, UpdateStats]:
        """Takes the mean and the ensemble through an update of the covariance."""
        calibration, (L, K, D) = self.calibration, update.posterior
        solved = update.solve(innovation[:, None])
        ensemble, innovations = calibration.ensemble.observe(sensors)
        simulated = update.solve(innovations)
        nis, increments = log_mean(simulated.squared / sensors.count), update.increment(simulated)

        # Test the gain on the ensemble, and damp it if that lowers the error.
        with Sweep(L.rows) as sweep:
            test = GainTest(ensemble, increments, sweep)
            proposed = tall(sweep.store(update.increment(solved)))
            stated = sweep.quadratic(L, K, D.weights, floor=0.0)
        verdict = test.verdict(calibration.rejected or nis.is_significant)
        damping, earlier = verdict.damping, tall(calibration.increments)
        with Sweep(L.rows) as sweep:
            remembered = sweep.store(damping.remembered(proposed, earlier))
            if damping == GainDamping():
                ensemble = replace(ensemble, errors=test.errors)
            else:
                ensemble = ensemble.update(increments, damping, sweep)
        mean = (tall(self.mean) + damping.increment(proposed, earlier)).new_array()[:, 0]

        # The innovation's actual covariance is about the stated one times the ensemble's NIS.
        log_scale = nis.shrunk if verdict.rejected else 0.0
        squared = float(solved.squared[0]) / math.exp(log_scale)
        stats = UpdateStats.of(sensors.count, squared, update.logdet + sensors.count * log_scale)

        monitor = calibration.monitor.after(verdict, weight)
        if monitor.verdict != calibration.monitor.verdict:
            warn(monitor.advice(self.inner.rank))
        calibration = Calibration(ensemble, remembered, verdict.rejected, monitor)
        posterior = replace(self.inner, mean=mean, factors=update.posterior, noise=None)
        return self._corrected(posterior, calibration, stated), stats._replace(damping=damping)

    def backward(self, forward: ForwardPass) -> Iterator[Smoother]:
        """The calibrated smoother, unless a test on part of the steps shows it to be needless."""
        if not self.calibration.rejected and (test := SubsampledTest.passed(forward, self.seed)):
            for smoother in self.inner.backward(forward):
                if not test.covers(smoother):
                    break
                yield smoother
            else:
                return
        yield from calibrated_backward(forward, self.seed, self.calibration.rejected)

    @cached_property
    def _truncated(self) -> CalibratedFilter:
        plain = replace(self.inner, factors=self.inner.prior.flattened(), noise=None)
        return self._corrected(plain, self.calibration, plain.factors.variances())

    def _corrected(
        self, plain: LowRankFilter, calibration: Calibration, stated: Array
    ) -> CalibratedFilter:
        """Tests the `stated` variances of the plain filter, corrects them, and truncates it."""
        test = VarianceTest(calibration.ensemble.errors, stated)
        rejected, P = calibration.rejected or test.rejects, plain.factors
        P, variances, correction = test.corrected(P) if rejected else Corrected(P, stated)
        plain = plain.narrowed(plain.form.compress(P, plain.rank).kept)
        calibration = replace(calibration, rejected=rejected, variances=variances)
        return CalibratedFilter(plain, self.form, self.seed, calibration, correction)

    def resume(self, mean: Array, skipped: float) -> Filter:
        """The errors are stationary, so they still serve. The earlier increments are forgotten."""
        old = self.calibration
        ensemble = replace(old.ensemble, open_loop=old.ensemble.errors)
        monitor = old.monitor._replace(updates=old.monitor.updates + skipped)
        increments = zeros(*old.increments.shape)
        calibration = replace(old, ensemble=ensemble, increments=increments, monitor=monitor)
        return CalibratedFilter(self.inner.resume(mean, skipped), self.form, self.seed, calibration)

    def with_covariance(self, P: Factors, ratios: Array) -> Filter:
        old = self.calibration
        ensemble = old.ensemble.scaled(ratios**0.5)
        variances = None if old.variances is None else ratios * old.variances
        calibration = replace(old, ensemble=ensemble, variances=variances)
        return replace(self, inner=self.inner.narrowed(P), calibration=calibration)

    def variances(self) -> Array:
        truncated = self if self.inner.is_truncated else self._truncated
        if (known := truncated.calibration.variances) is None:
            return truncated.inner.variances()
        return tall(known).new_array()[:, 0]

    def measured_variances(self, sensors: Sensors) -> Array:
        stated = self.inner.measured_variances(sensors)
        test = VarianceTest(sensors.measure(self.calibration.ensemble.errors), stated)
        return test.variances() if self.calibration.rejected or test.rejects else stated

    @property
    def is_rejected(self) -> bool:
        return self.calibration.rejected

    @property
    def is_diverging(self) -> bool:
        return self.calibration.monitor.has_diverged

    @cached_property
    def gaussian(self) -> Gaussian:
        return (self if self.inner.is_truncated else self._truncated).inner.shown_as(self.form)
