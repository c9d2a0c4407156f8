"""`KalmanFilter`."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._errors import IntegrationError
from .._types import Array, MatrixLike, Seed
from ..arguments import checks
from ..arguments.matching import Order
from ..arguments.observations import Row, present, reading
from ..covariance.gaussian import Gaussian
from ..linalg.memory import zeros
from ..linalg.rows import anywhere
from ..models.matrices import schedule
from ..models.model import Model
from ..models.schedule import Entry
from ..processes.boundary import collective, outward
from ..riccati.stepping import Breakdown
from . import extended
from .filter import Filter


class KalmanFilter:
    """A filter that takes its observations one at a time, in the form and rank of `prior`.

    `prior` holds at `time`, the time or step number of the first observation. Alternate `update`
    and `predict`; either may be repeated. A call that fails leaves the filter as it was. The other
    options are those of `kalman_filter`.
    """

    @collective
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
        self._filter = Filter.begun(model, prior, time, inflation, gate, rng)

    @property
    def __rows__(self) -> int | None:
        return self._filter.prepared.dim if vars(self) else None

    def __copy__(self) -> KalmanFilter:
        return resumed(copy.copy(self._filter))

    def __repr__(self) -> str:
        belief = self._filter.belief
        shape = f"{belief.form.name}(dim={belief.factors.dim}, rank={belief.rank})"
        return f"KalmanFilter({shape}, time={self._filter.time:g})"

    @property
    def model(self) -> Model:
        """The model."""
        return self._filter.prepared.given

    @property
    @collective
    def state(self) -> Gaussian:
        """The present estimate. Reading it does not change the course of the filter.

        Its covariance has the diagonal `variances` in `FA`. Once the form has lost something,
        `PPCA` has their sum alone, and `LowRank` only the part in its leading directions.
        """
        return self._filter.state

    @property
    def mean(self) -> Array:
        """`state.mean`, without the work of building `state`."""
        return outward(checks.frozen(self._filter.belief.mean.view()))

    @property
    @collective
    def variances(self) -> Array:
        """The marginal variances of the error of `mean`, whatever the form."""
        return self._filter.belief.variances()

    @property
    def loglik(self) -> float:
        """The log-density of all observations so far."""
        return self._filter.loglik

    @property
    def nis(self) -> float:
        """The normalised innovation squared of the last update, over its number of readings.

        It is about 1 if the model fits, and NaN if there were no readings.
        """
        return self._filter.nis

    @property
    def time(self) -> float:
        """The time of the estimate, or its step number in a discrete model."""
        return self._filter.time

    @collective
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
        run, prepared = self._filter, self._filter.prepared
        if not anywhere(row is not None and reading(row.values, "y") is not None, prepared.dim):
            run.nis = math.nan
            return
        row, mean, expected = row or Row(np.empty(0)), run.belief.mean, None
        with prepared.roster.on_trial():
            matrix = None
            if C is not None:
                matrix = prepared.model.entry("C", run.time, schedule(C, "C", prepared.model.rows))
            if h is not None:
                orders = Order.of(row.labels, "y"), prepared.roster.orders.get("states")
                matrix = Entry(
                    extended.derivative_at(mean, len(row.values), "rows", jacobian, vjp, *orders)
                )
                count = matrix.operator.size or prepared.dim
                expected = extended.value_at(h, "h", mean, count, orders[0])
            values = prepared.roster.matched(row, "y", run.time, matrix)
            values = cast(Array, prepared.as_reading(values, "y", run.time, matrix))
            sensors = prepared.sensors(run.time, matrix, N, Order.of(row.labels, "y"))
            if residual is not None:
                present(values, "y", sensors.count)
                predicted = sensors.measure(mean) if expected is None else expected
                values = extended.residual_of(residual, values, predicted, prepared.dim)
                expected = zeros(sensors.count)
            try:
                self._filter.update(values, "y", sensors, expected)
            except Breakdown as cause:
                raise IntegrationError(f"the update failed: {cause}", self.state) from None

    @collective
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
        if self._filter.prepared.continuous:
            if dt is None:
                raise ValueError("dt is needed: a continuous model has no step of its own")
            if f is not None:
                raise ValueError("f is a map from step to step; use it with a DiscreteModel")
            dt = checks.non_negative(dt, "dt")
        elif dt is not None:
            raise ValueError("dt has no meaning in a discrete model; call predict() for each step")
        with self._filter.prepared.roster.on_trial():
            control = self._filter.prepared.control(
                None if u is None else Row.of(u, "u"), self._filter.time, "u"
            )
        mean, moved, F = self._filter.belief.mean, None, None
        if f is not None:
            order = self._filter.prepared.roster.orders.get("states")
            moved = extended.value_at(f, "f", mean, mean.shape[0], order)
            F = extended.derivative_at(mean, mean.shape[0], "square", jacobian, jvp, order, order)
        step = 1 if dt is None else dt
        try:
            self._filter.predict(step, self._filter.time + step, control, F, moved)
        except Breakdown as cause:
            raise IntegrationError(f"the prediction failed: {cause}", self.state) from None


def filter_of(kf: KalmanFilter) -> Filter:
    return kf._filter


def resumed(filter_: Filter) -> KalmanFilter:
    kf = object.__new__(KalmanFilter)
    kf._filter = filter_
    return kf
