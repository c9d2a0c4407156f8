"""A filter on a model: its options, its time and its likelihood so far."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Seed
from ..arguments import checks
from ..covariance.conversion import factors_of, form_of
from ..covariance.gaussian import Gaussian, with_labels
from ..factors.factors import Factors
from ..factors.triangular import root_of
from ..linalg.tall import tall
from ..models.model import Model
from ..operators.base import Operator
from ..processes.boundary import require_same
from .base import Filter, UpdateStats
from .calibration.ensemble import new_seed
from .calibration.filter import LosslessFilter
from .low_rank import LowRankFilter
from .model import PreparedModel, require_problem, watching_overflow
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
        require_same(np.array([factor or 0.0, gate or 0.0]), rows, "inflation, and gate,")
        return cls(1.0, gate, new_seed(generator)) if factor is None else cls(factor, gate, None)


def filter_for(prior: Gaussian, seed: int | None) -> Filter:
    """Chooses the filter. Without a `seed` for simulated errors, it is the plain one."""
    P, form = prior.cov, form_of(prior.cov)
    U, _, D = factors = factors_of(P)
    if P.rank == P.dim:  # from R, since a large shift rounds the core's small variances away
        return SquareRootFilter.of(prior.mean, root_of(Factors(U, P.R, D - form.shift(D))), form)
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
    ) -> None:
        P, rank = state.plain.factors, state.plain.rank
        self.model = PreparedModel(model, P.dim, rank, options.inflation, P.D.block)
        self.labels = LabelAlignment(self.model.matrices, orders)
        self.filter, self.options, self.time = state, options, time
        self.loglik, self.nis = loglik, nis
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
            self.filter = filter_for(ordered, options.seed)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        progress = self.time, self.loglik, self.nis, self.labels.snapshot()
        return FilterRun, (self.model.given, self.filter, self.options, *progress)

    @property
    def gaussian(self) -> Gaussian:
        return with_labels(self.filter.gaussian, self.labels.of_states)

    def predict(
        self,
        h: float,
        until: float,
        u: Array | None,
        F: Operator | None = None,
        moved: Array | None = None,
    ) -> Transition | None:
        """Over the time h. An extended filter gives f(mean) as `moved`, and its Jacobian F."""
        if not h:
            self.inflation = 1.0
            return None
        with watching_overflow():
            transition = self.model.transition(self.time, h, F)
            if moved is None:
                moved = transition.mean(self.filter.mean, u)
            elif u is not None:
                B = self.model.matrices.at("B", self.time, self.model.dim)
                moved = (tall(moved) + B.apply(tall(u))).new_array()[:, 0]
            self.filter = self.filter.predict(transition, moved, self.options.inflation)
        self.time, self.inflation = until, self.options.inflation
        return transition

    def update(
        self,
        y: Array,
        name: str,
        sensors: Sensors,
        expected: Array | None = None,
        weight: float = 1.0,
    ) -> tuple[Array | None, UpdateStats]:
        """Returns y with NaN for what the gate left out, or None if that is all of it.

        An extended filter gives h(mean) as `expected`.
        """
        stats = UpdateStats()
        with watching_overflow():
            if (used := self._gated(y, name, sensors, expected)) is not None:
                sensors, innovation = innovation_of(self.filter.mean, used, name, sensors, expected)
                self.filter, stats = self.filter.update(sensors, innovation, weight)
                self.inflation *= self.filter.correction
        self.loglik, self.nis = self.loglik + stats.loglik, stats.nis
        return used, stats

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
