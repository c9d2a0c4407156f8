"""`KalmanFilter`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import IntegrationError, warn
from .._types import Array, MatrixLike, Seed
from ..arguments import checks
from ..arguments.matching import Order
from ..arguments.readings import Row, present, reading
from ..covariance.gaussian import Gaussian
from ..linalg.tall import tall
from ..models.base import Model, schedule
from ..models.continuous import ContinuousModel
from ..models.schedule import Entry
from ..operators.base import Operator
from ..riccati.stepping import Breakdown
from . import extended
from .belief import Belief, Outcome
from .options import checked_options
from .sensors import Sensors
from .system import System, require_problem, watching_overflow


class KalmanFilter:
    """A filter that takes its observations one at a time, in the form and rank of `prior`.

    `prior` holds at `time`, the time or step number of the first observation. Alternate `update`
    and `predict`; either may be repeated. A call that fails leaves the filter as it was. The other
    options are those of `kalman_filter`.
    """

    def __init__(
        self,
        model: Model,
        prior: Gaussian,
        *,
        time: float = 0,
        inflation: float | str = "auto",
        gate: float | None = None,
        rng: Seed = 0,
    ) -> None:
        require_problem(model, prior)
        if isinstance(model, ContinuousModel):
            time = checks.number(time, "time")
        else:
            time = checks.count(time, "time", least=0)
        factor, gate, seed = checked_options(inflation, gate, rng)
        self._begin(model, Belief.of(prior, seed), time, inflation=factor, gate=gate)
        if (ordered := self._system.roster.admit(prior)) is not prior:
            self._belief = Belief.of(ordered, seed)

    def _begin(
        self,
        model: Model,
        belief: Belief,
        time: float,
        loglik: float = 0.0,
        nis: float = math.nan,
        inflation: float = 1.0,
        gate: float | None = None,
        roster: tuple[dict[str, Order], bool] | None = None,
    ) -> None:
        self._system = System(model, len(belief.mean), belief.rank, inflation)
        if roster is not None:
            self._system.roster.restore(*roster)
        self._belief, self._gate, self._time = belief, gate, time
        self._loglik, self._nis = loglik, nis

    @classmethod
    def _resumed(cls, *parts: Any) -> KalmanFilter:
        self = object.__new__(cls)
        self._begin(*parts)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.model, self._belief, self._time, self._loglik, self._nis
        return self._resumed, (
            *parts,
            self._system.inflation,
            self._gate,
            self._system.roster.snapshot(),
        )

    def __repr__(self) -> str:
        belief = self._belief
        shape = f"{belief.form.__name__}(dim={len(belief.mean)}, rank={belief.rank})"
        return f"KalmanFilter({shape}, time={self._time:g})"

    @property
    def model(self) -> Model:
        """The model."""
        return self._system.given

    @property
    def state(self) -> Gaussian:
        """The present estimate. Reading it does not change the course of the filter.

        Its covariance has the diagonal `variances` in `FA`. Once the form has lost something,
        `PPCA` has their sum alone, and `LowRank` only the part in its leading directions.
        """
        return self._belief.gaussian._labelled(self._system.roster.state_labels)

    @property
    def mean(self) -> Array:
        """`state.mean`, without the work of building `state`."""
        return checks.frozen(self._belief.mean.view())

    @property
    def variances(self) -> Array:
        """The marginal variances of the error of `mean`, whatever the form."""
        return self._belief.variances()

    @property
    def loglik(self) -> float:
        """The log-density of all observations so far."""
        return self._loglik

    @property
    def nis(self) -> float:
        """The normalised innovation squared of the last update, over its number of readings.

        It is about 1 if the model fits, and NaN if there were no readings.
        """
        return self._nis

    @property
    def time(self) -> float:
        """The time of the estimate, or its step number in a discrete model."""
        return self._time

    def update(
        self,
        y: ArrayLike | None,
        *,
        C: MatrixLike = None,
        N: MatrixLike = None,
        h: extended.Function | None = None,
        vjp: extended.Product | None = None,
        jacobian: Callable[[Array], MatrixLike] | None = None,
        residual: extended.Residual | None = None,
    ) -> None:
        """Conditions on y = C x + v. NaN, None or a mask marks a sensor that did not report.

        `C` and `N` replace the model's for this update. For y = h(x) + v, give `h` with either
        `vjp(x, w)`, the product Jᵀw with its Jacobian at x, or `jacobian(x)`, J as any matrix.
        `residual(y, predicted)` takes the place of y − predicted, as angles need. Where a reading
        is missing, it gets the predicted one. Raises `numpy.linalg.LinAlgError` if C P Cᵀ + N is
        singular.
        """
        extended.require_derivative(h, "h", vjp, "vjp", jacobian)
        if h is not None and C is not None:
            raise ValueError("h takes the place of C; give one of them")
        checks.optional_function(residual, "residual")
        row = None if y is None else Row.of(y, "y")
        if row is None or reading(row.values, "y") is None:
            self._nis = math.nan
            return
        system, mean, expected = self._system, self._belief.mean, None
        with system.roster.on_trial():
            matrix = None if C is None else system.model._entry("C", self._time, schedule(C, "C"))
            if h is not None:
                count, order = len(row.values), Order.of(row.labels, "y")
                expected = extended.value_at(h, "h", mean, count, order)
                orders = order, system.roster.orders.get("states")
                matrix = Entry(extended.derivative_at(mean, count, "rows", jacobian, vjp, *orders))
            values = system.roster.matched(row, "y", self._time, matrix)
            sensors = system.sensors(self._time, matrix, N, Order.of(row.labels, "y"))
            if residual is not None:
                present(values, "y", sensors.count)
                predicted = sensors.measure(mean) if expected is None else expected
                values = extended.residual_of(residual, values, predicted)
                expected = np.zeros(len(values))
            try:
                self._update(values, "y", sensors, expected)
            except Breakdown as cause:
                raise IntegrationError(f"the update failed: {cause}", self.state) from None

    def predict(
        self,
        dt: float | None = None,
        *,
        u: ArrayLike | None = None,
        f: extended.Function | None = None,
        jvp: extended.Product | None = None,
        jacobian: Callable[[Array], MatrixLike] | None = None,
    ) -> None:
        """Moves on by one step, or by the time `dt` in a continuous model, under the control u.

        For x⁺ = f(x) + B u + w in a discrete model, give `f` with either `jvp(x, v)`, the product
        J v with its Jacobian at x, or `jacobian(x)`, J as any matrix.
        """
        extended.require_derivative(f, "f", jvp, "jvp", jacobian)
        if self._system.continuous:
            if dt is None:
                raise ValueError("dt is needed: a continuous model has no step of its own")
            if f is not None:
                raise ValueError("f is a map from step to step; use it with a DiscreteModel")
            dt = checks.non_negative(dt, "dt")
        elif dt is not None:
            raise ValueError("dt has no meaning in a discrete model; call predict() for each step")
        with self._system.roster.on_trial():
            control = self._system.control(None if u is None else Row.of(u, "u"), self._time, "u")
        mean, moved, F = self._belief.mean, None, None
        if f is not None:
            order = self._system.roster.orders.get("states")
            moved = extended.value_at(f, "f", mean, len(mean), order)
            F = extended.derivative_at(mean, len(mean), "square", jacobian, jvp, order, order)
        step = 1 if dt is None else dt
        try:
            self._predict(step, self._time + step, control, F, moved)
        except Breakdown as cause:
            raise IntegrationError(f"the prediction failed: {cause}", self.state) from None

    def _take_inflation(self) -> float:
        """What it has come to since the last prediction, or since it was last taken."""
        inflation = self._belief.inflation
        self._belief = replace(self._belief, inflation=1.0)
        return inflation

    def _cut(self) -> None:
        with watching_overflow():
            self._belief = self._belief.cut()

    def _update(
        self,
        y: Array,
        name: str,
        sensors: Sensors,
        expected: Array | None = None,
        share: float = 1.0,
    ) -> tuple[Array | None, Outcome]:
        """Returns y with NaN for what the gate left out, or None if that is all of it."""
        belief, outcome = self._belief, Outcome()
        with watching_overflow():
            used = y if self._gate is None else self._gated(y, name, sensors, expected)
            if used is not None:
                belief, outcome = belief.updated(
                    *innovation_of(belief, used, name, sensors, expected), share
                )
        if belief.progress.verdict != self._belief.progress.verdict:
            warn(belief.progress.advice(belief.rank))
        self._belief, self._loglik, self._nis = belief, self._loglik + outcome.loglik, outcome.nis
        return used, outcome

    def _gated(self, y: Array, name: str, sensors: Sensors, expected: Array | None) -> Array | None:
        assert self._gate is not None
        sensors, innovation = innovation_of(self._belief, y, name, sensors, expected)
        deviations = np.sqrt(self._belief.innovation_variances(sensors))
        outside = np.abs(innovation) / self._gate > deviations
        if outside.all():
            return None
        y = y.copy()
        y[np.flatnonzero(~np.isnan(y))[outside]] = np.nan
        return y

    def _predict(
        self,
        h: float,
        until: float,
        u: Array | None,
        F: Operator | None = None,
        moved: Array | None = None,
    ) -> None:
        if not h:
            return
        with watching_overflow():
            transition = self._system.transition(self._time, h, F)
            if moved is None:
                mean = transition.mean(self._belief.mean, u)
            elif u is None:
                mean = moved
            else:
                B = self._system.model._at("B", self._time, len(moved))
                mean = (tall(moved) + B.apply(tall(u))).new_array()[:, 0]
            belief = self._belief.predicted(transition, mean, self._system.inflation)
        self._belief, self._time = belief, until


def innovation_of(
    belief: Belief, y: Array, name: str, sensors: Sensors, expected: Array | None = None
) -> tuple[Sensors, Array]:
    """The sensors that reported, and how far they are from what was expected."""
    rows = present(y, name, sensors.count)
    sensors.require_known(rows)
    if rows is not None:
        sensors, y = sensors.select(rows), y[rows]
        expected = None if expected is None else expected[rows]
    return sensors, y - (sensors.measure(belief.mean) if expected is None else expected)
