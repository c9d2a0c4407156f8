"""A filter on a model: its options, its time and its likelihood so far."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, MatrixLike, Seed
from ..arguments import checks
from ..arguments.observations import present
from ..covariance.conversion import factors_of, form_of
from ..covariance.gaussian import Gaussian, with_labels
from ..factors.factors import Factors
from ..linalg.rows import zeros
from ..linalg.tall import tall
from ..models.equation import IDENTITY
from ..models.model import Model
from ..models.schedule import Entry, Memo
from ..operators.base import Operator
from ..processes.agreement import agreed, same_everywhere
from ..processes.boundary import serial
from .base import Filter, UpdateStats
from .calibration.ensemble import new_seed
from .calibration.filter import LosslessFilter
from .calibration.innovations import InnovationMonitor
from .low_rank import LowRankFilter
from .model import PreparedModel, require_problem, watching_overflow
from .nonlinear.filter import NonlinearFilter
from .nonlinear.functions import ModelFunction
from .nonlinear.iterated import IteratedUpdate, Measurement, Residual, residual_of
from .nonlinear.jacobian import differenced, short_steps
from .predict.transition import Transition
from .series import LabelAlignment, Orders
from .square_root import SquareRootFilter
from .update.sensors import Sensors, innovation_of


class Options(NamedTuple):
    inflation: float
    gate: float | None
    seed: int | None  # of the simulated errors; None for the plain filter

    @classmethod
    def checked(cls, inflation: Any, gate: Any, rng: Seed, rows: int | None) -> Options:
        if isinstance(gate, bool):
            raise TypeError(f"gate must be None or a number of standard deviations, not {gate}")
        gate = None if gate is None else checks.positive(gate, "gate")
        generator, factor = checks.generator(rng, rows), None
        if not (inflation is None or isinstance(inflation, str | bool)):
            factor = checks.positive(inflation, "inflation")
        elif inflation != "auto":
            raise ValueError(
                f'inflation must be "auto" or a positive number (1.0 for none), not {inflation!r}'
            )
        same_everywhere(np.array([factor or 0.0, gate or 0.0]), rows, "inflation, and gate,")
        return cls(1.0, gate, new_seed(generator)) if factor is None else cls(factor, gate, None)


def filter_for(prior: Gaussian, seed: int | None) -> Filter:
    """Chooses the filter. Without a `seed` for simulated errors, it is the plain one."""
    P, form = prior.cov, form_of(prior.cov)
    U, _, D = factors = factors_of(P)
    if P.rank == P.dim:  # from R, since a large shift rounds the core's small variances away
        return SquareRootFilter.of_factors(prior.mean, Factors(U, P.R, D - form.shift(D)), form)
    plain = LowRankFilter(prior.mean, factors, form, P.rank)
    return plain if seed is None else LosslessFilter(plain, form, seed)


class FilterRun:
    """Turns times and observations with gaps into a filter's arguments.

    An operation that fails leaves it as it was.
    """

    def __init__(
        self,
        model: Model,
        state: Filter,
        options: Options,
        time: float,
        loglik: float = 0.0,
        nis: float = math.nan,
        orders: Orders | None = None,
        monitor: InnovationMonitor = InnovationMonitor(),  # noqa: B008
    ) -> None:
        P, rank = state.plain.factors, state.plain.rank
        self.model = PreparedModel(model, P.dim, rank, options.inflation, P.D.block)
        self.labels = LabelAlignment(self.model.matrices, orders)
        self.filter, self.options, self.time = self._fitted(state, options), options, time
        self.loglik, self.nis, self.monitor = loglik, nis, monitor
        self.inflation = 1.0  # of the total variance, since the last prediction began

    @classmethod
    def begun(
        cls, model: Model, prior: Gaussian, time: Any, inflation: Any, gate: Any, rng: Seed
    ) -> FilterRun:
        """A new run, from a caller's unchecked arguments."""
        require_problem(model, prior)
        time = (
            checks.count(time, "time", least=0) if model.discrete else checks.number(time, "time")
        )
        options = Options.checked(inflation, gate, rng, prior.cov.dim)
        self = cls(model, filter_for(prior, options.seed), options, time)
        if (ordered := self.labels.ordered(prior)) is not prior:
            self.filter = self._fitted(filter_for(ordered, options.seed), options)
        return self

    def _fitted(self, state: Filter, options: Options) -> Filter:
        if self.model.matrices.functions is None or isinstance(state, NonlinearFilter):
            return state
        return NonlinearFilter.of(state, options.seed).for_sigma_points()

    def __reduce__(self) -> tuple[Any, ...]:
        progress = self.time, self.loglik, self.nis, self.labels.snapshot(), self.monitor
        return FilterRun, (self.model.given, self.filter, self.options, *progress)

    @property
    def gaussian(self) -> Gaussian:
        return with_labels(self.filter.gaussian, self.labels.of_states)

    def predict(
        self, h: float, until: float, u: Array | None, f: ModelFunction | None = None
    ) -> Transition | None:
        """Over the time h, by `f` if that is given. Returns the transition of a linear model."""
        if not h:
            self.inflation = 1.0
            return None
        state, inflation, transition = self.filter, self.options.inflation, None
        if f is None and self.model.matrices.functions is not None:
            f = self.model.f(self.time)
        with watching_overflow():
            if f is None:
                transition = self.model.transition(self.time, h)
                state = state.predict(transition, transition.mean(state.mean, u), inflation)
            else:
                rest = self.model.transition(self.time, h, IDENTITY)
                state = NonlinearFilter.of(state, self.options.seed).propagate(
                    f, rest, u, inflation
                )
        self.filter, self.time, self.inflation = state, until, inflation
        return transition

    def predict_linearized(
        self, u: Array | None, f: ModelFunction, value: Array, jacobian: Operator
    ) -> None:
        """A step of the extended filter, for the `value` and the `jacobian` of f at the mean."""
        state, monitor, (inflation, _, seed) = self.filter, self.monitor, self.options
        with watching_overflow():
            if seed is not None:
                state = NonlinearFilter.of(state, seed).having_probed(f, value)
                if state.is_strained:
                    monitor = monitor.strained(self.time)
            if u is not None:
                B = self.model.matrices.at("B", self.time, self.model.dim)
                value = (tall(value) + B.apply(tall(u))).new_array()[:, 0]
            state = state.predict(self.model.transition(self.time, 1, jacobian), value, inflation)
        self.filter, self.time, self.inflation = state, self.time + 1, inflation
        self.monitor = monitor

    def observe(
        self, y: Array, name: str, sensors: Sensors | Measurement, residual: Residual | None = None
    ) -> tuple[Array | None, UpdateStats]:
        """An `update` by any sensors, with a watch on whether the filter keeps track."""
        before = self.filter, self.loglik, self.nis, self.inflation
        if isinstance(sensors, Measurement):
            used, stats = self._update_through(y, name, sensors)
        elif residual is None:
            used, stats = self.update(y, name, sensors)
        else:
            present(y, name, sensors.count)
            misfit = residual_of(residual, y, sensors.measure(self.filter.mean), self.model.dim)
            used, stats = self.update(misfit, name, sensors, zeros(sensors.count))
        try:
            self.monitor = self.monitor.after(
                UpdateStats(nis=math.inf) if used is None else stats, self.time
            )
        except Warning:  # which the caller has made an error
            self.filter, self.loglik, self.nis, self.inflation = before
            raise
        return used, stats

    def measurement(
        self,
        h: ModelFunction,
        N: MatrixLike = None,
        residual: Residual | None = None,
        jacobian: Callable[[Array], Entry] | None = None,
        expected: Array | None = None,
    ) -> Measurement:
        """y = h(x) + v. Without a `jacobian`, h is differenced. `expected` is h(mean)."""
        mean, P = self.filter.mean, self.filter.plain.prior.flattened()
        if jacobian is None:
            serial(self.model.dim, "h without a derivative")

        def sensors(C: Entry) -> Sensors:
            return self.model.sensors(self.time, C, N, h.order)

        def secant(x: Array, steps: Array) -> Sensors:
            steps = np.maximum(steps, short_steps(x, np.sqrt(P.variances())))
            return sensors(Entry(differenced(h, x, steps)))

        def tangent(x: Array) -> Sensors:
            return secant(x, 0.0 * x) if jacobian is None else sensors(jacobian(x))

        expected = h(mean) if expected is None else expected
        return Measurement(h, expected, Memo(tangent), residual, None if jacobian else secant)

    def _counted(self, stats: UpdateStats) -> UpdateStats:
        stats = agreed(stats)
        self.loglik, self.nis = self.loglik + stats.loglik, stats.nis
        return stats

    def _update_through(
        self, y: Array, name: str, given: Measurement
    ) -> tuple[Array | None, UpdateStats]:
        stats, used = UpdateStats(), None
        with watching_overflow():
            sensors = given.sensors(self.filter.mean)
            misfit = residual_of(given.residual, y, given.expected, self.model.dim)
            if (inside := self._gated(misfit, name, sensors, zeros(sensors.count))) is not None:
                used = np.where(np.isnan(inside), np.nan, y)
                self.filter, stats = IteratedUpdate(self.filter, given, used, name).run()
                self.inflation *= self.filter.correction
        return used, self._counted(stats)

    def update(
        self,
        y: Array,
        name: str,
        sensors: Sensors,
        expected: Array | None = None,
        weight: float = 1.0,
    ) -> tuple[Array | None, UpdateStats]:
        """Returns y with NaN for what the gate left out, or None if that is all of it.

        `expected` takes the place of C · mean.
        """
        stats = UpdateStats()
        with watching_overflow():
            if (used := self._gated(y, name, sensors, expected)) is not None:
                sensors, innovation = innovation_of(self.filter.mean, used, name, sensors, expected)
                self.filter, stats = self.filter.update(sensors, innovation, weight)
                self.inflation *= self.filter.correction
        return used, self._counted(stats)

    def truncate(self) -> None:
        with watching_overflow():
            if (truncated := self.filter.truncate()) is not self.filter:
                self.filter, self.inflation = truncated, self.inflation * truncated.correction

    def _gated(self, y: Array, name: str, sensors: Sensors, expected: Array | None) -> Array | None:
        if self.options.gate is None:
            return y
        sensors, innovation = innovation_of(self.filter.mean, y, name, sensors, expected)
        noise = sensors.operators()[1].diagonal.weights
        variances = self.filter.measured_variances(sensors) + noise
        outside = np.abs(innovation) / self.options.gate > np.sqrt(variances)
        if outside.all():
            return None
        y, reported = y.copy(), ~np.isnan(y)
        y[reported] = np.where(outside, np.nan, y[reported])
        return y
