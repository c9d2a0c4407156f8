"""`KalmanFilter`, and the linearisation of its nonlinear functions at the mean."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._errors import IntegrationError
from .._types import Array, MatrixLike, Seed
from ..arguments import checks
from ..arguments.matching import Layout, Order, rearranged
from ..arguments.observations import Row, unless_all_missing
from ..covariance.gaussian import Gaussian
from ..linalg.rows import anywhere, held, local
from ..models.matrices import schedule
from ..models.model import Model
from ..models.schedule import Entry, Memo, ordered_operator
from ..operators.base import Operator
from ..operators.convert import Opaque
from ..processes.boundary import call_out, collective, outward, serial
from ..riccati.stepping import Breakdown
from .nonlinear.functions import ModelFunction
from .nonlinear.iterated import Measurement, Residual
from .run import FilterRun
from .series import checked_control
from .update.sensors import Sensors

Function = Callable[[Array], Any]
JacobianProduct = Callable[[Array, Array], Any]
Method = TypeVar("Method", bound=Callable[..., Any])


def _in_turn(method: Method) -> Method:
    """Python threads wait for one another, since a step replaces several parts of the run."""

    @wraps(method)
    def call(self: KalmanFilter, *args: Any, **options: Any) -> Any:
        with self._lock:
            return method(self, *args, **options)

    return cast(Method, call)


class KalmanFilter:
    """A filter that takes its observations one at a time.

    Alternate `update` and `predict`; either may be repeated. A call that fails leaves the filter
    as it was, and threads take turns.

    Parameters
    ----------
    model : DiscreteModel, ContinuousModel or NonlinearModel
        The dynamics and the sensors.
    prior : Gaussian
        The distribution of the state at `time`. It sets the form and rank.
    time : float, default 0
        The time or step number of the first observation.
    inflation
        As in `kalman_filter`.
    gate
        As in `kalman_filter`.
    rng
        As in `kalman_filter`.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> model = lrpd.DiscreteModel(F=0.9, Q=0.1, C=1.0, N=0.5)
    >>> prior = lrpd.Gaussian(0.0, lrpd.FA.identity(20, 2, rng=0))
    >>> kf = lrpd.KalmanFilter(model, prior)
    >>> kf.update(np.ones(20))
    >>> kf.predict()
    >>> round(float(kf.mean[0]), 2), round(float(kf.variances[0]), 2)
    (0.6, 0.37)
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
        self._run = FilterRun.begun(model, prior, time, inflation, gate, rng)
        self._lock = threading.RLock()

    @_in_turn
    def __getstate__(self) -> dict[str, FilterRun]:
        return {"_run": copy.copy(self._run)}

    def __setstate__(self, state: dict[str, FilterRun]) -> None:
        self._run, self._lock = state["_run"], threading.RLock()

    @property
    def __rows__(self) -> int | None:
        return self._run.model.dim if vars(self) else None

    def __repr__(self) -> str:
        shape = (
            f"{self._run.filter.form.name}(dim={self._run.model.dim}, rank={self._run.model.rank})"
        )
        return f"KalmanFilter({shape}, time={self._run.time:g})"

    @property
    def model(self) -> Model:
        """The model that the filter was given."""
        return self._run.model.given

    @property
    @collective
    @_in_turn
    def state(self) -> Gaussian:
        """The present estimate. Reading it does not change the course of the filter.

        Its covariance has the diagonal `variances` in `FA`. Once the form has lost something,
        `PPCA` has their sum alone, and `LowRank` only the part in its leading directions.
        """
        return self._run.gaussian

    @property
    def mean(self) -> Array:
        """The present mean, (d,): `state.mean`, without the work of building `state`."""
        return outward(checks.frozen(self._run.filter.mean.view()))

    @property
    @collective
    @_in_turn
    def variances(self) -> Array:
        """The marginal variances of the error of `mean`, whatever the form."""
        return self._run.filter.variances()

    @property
    def loglik(self) -> float:
        """The log-density of all observations so far."""
        return self._run.loglik

    @property
    def nis(self) -> float:
        """The normalised innovation squared of the last update, over its number of observed values.

        It is about 1 if the model fits, and NaN if there were none.
        """
        return self._run.nis

    @property
    def time(self) -> float:
        """The time of the estimate, or its step number in a discrete model."""
        return self._run.time

    @collective
    @_in_turn
    def update(
        self,
        y: ArrayLike | None,
        *,
        C: MatrixLike = None,
        N: MatrixLike = None,
        h: Function | None = None,
        vjp: JacobianProduct | None = None,
        jacobian: Callable[[Array], MatrixLike] | None = None,
        residual: Residual | None = None,
    ) -> None:
        """Condition on an observation y = C x + v, or y = h(x) + v.

        Parameters
        ----------
        y : (k,) array_like or None
            The observation. NaN, None or a mask marks a sensor that did not report.
        C, N : matrix, optional
            They replace the model's for this update.
        h : callable, optional
            A function of the state, in place of C. The update is iterated until h is as good as
            linear over its last step. It is differenced, unless `vjp` or `jacobian` is given.
        vjp : callable, optional
            `vjp(x, w)` is the product Jᵀw with the Jacobian of h at x.
        jacobian : callable, optional
            `jacobian(x)` is J, as any matrix.
        residual : callable, optional
            `residual(y, predicted)` takes the place of y − predicted, as angles need. Where a
            value is missing, it gets the predicted one.

        Raises
        ------
        numpy.linalg.LinAlgError
            If C P Cᵀ + N is singular, unless that is because values of h determine each other.
        """
        has_derivative = checked_derivative(h, "h", vjp, "vjp", jacobian)
        if h is not None and C is not None:
            raise ValueError("h takes the place of C; give one of them")
        checks.optional_function(residual, "residual")
        row = None if y is None else Row.of(y, "y")
        run, prepared = self._run, self._run.model
        if not anywhere(
            row is not None and unless_all_missing(row.values, "y") is not None, prepared.dim
        ):
            run.nis = math.nan
            return
        row, functions = row or Row(np.empty(0)), prepared.matrices.functions
        if residual is None and functions and h is None and C is None:
            residual = functions.residual
        order, mean = Order.of(row.labels, "y"), run.filter.mean
        with run.labels.rolled_back_on_error(), self._failing("update"):
            matrix, linearized, expected = None, None, None
            if C is not None:
                given = schedule(C, "C", prepared.matrices.rows)
                matrix = prepared.matrices.entry("C", run.time, given)
            if h is not None and has_derivative:
                count, states = len(row.values), run.labels.orders.get("states")
                linearized = Memo(
                    lambda x: Entry(derivative_at(x, count, "rows", jacobian, vjp, order, states))
                )
                with naming_step(run.time):
                    matrix = linearized(mean)
                    expected = value_at(h, "h", mean, matrix.operator.size or prepared.dim, order)
            values = row.values
            if h is None or has_derivative:
                values = run.labels.matched(row, "y", run.time, matrix)
                values = cast(Array, prepared.observation(values, "y", run.time, matrix))
            sensors: Sensors | Measurement
            if h is not None:
                function = ModelFunction(h, "h", int(run.time), values.shape[0], order)
                sensors = run.measurement(function, N, residual, linearized, expected)
            elif C is None and prepared.matrices.has_h:
                sensors = run.measurement(prepared.h(run.time, len(values)), N, residual)
            else:
                sensors = prepared.sensors(run.time, matrix, N, order)
            run.observe(values, "y", sensors, residual)

    @collective
    @_in_turn
    def predict(
        self,
        dt: float | None = None,
        *,
        u: ArrayLike | None = None,
        f: Function | None = None,
        jvp: JacobianProduct | None = None,
        jacobian: Callable[[Array], MatrixLike] | None = None,
    ) -> None:
        """Move on by one step, or by the time `dt` in a continuous model.

        Parameters
        ----------
        dt : float, optional
            The time to advance by. A continuous model needs it, and a discrete one refuses it.
        u : (m,) array_like, optional
            The control. By default there is none.
        f : callable, optional
            The map in x⁺ = f(x) + B u + w, for a discrete model. It is evaluated as that of a
            `NonlinearModel`. With `jvp` or `jacobian`, this is the extended Kalman filter.
        jvp : callable, optional
            `jvp(x, v)` is the product J v with the Jacobian of f at x.
        jacobian : callable, optional
            `jacobian(x)` is J, as any matrix.
        """
        has_derivative = checked_derivative(f, "f", jvp, "jvp", jacobian)
        if self._run.model.continuous:
            if dt is None:
                raise ValueError("dt is needed: a continuous model has no step of its own")
            if f is not None:
                raise ValueError("f is a map from step to step; use it with a DiscreteModel")
            dt = checks.non_negative(dt, "dt")
        elif dt is not None:
            raise ValueError("dt has no meaning in a discrete model; call predict() for each step")
        run, row = self._run, None if u is None else Row.of(u, "u")
        with run.labels.rolled_back_on_error():
            control = checked_control(run.model, run.labels, row, run.time, "u")
        step, mean = 1 if dt is None else dt, run.filter.mean
        order = run.labels.orders.get("states")
        function = f and ModelFunction(f, "f", int(run.time), run.model.dim, order)
        with self._failing("prediction"):
            if f is None or function is None or not has_derivative:
                run.predict(step, run.time + step, control, function)
                return
            with naming_step(run.time):
                value = value_at(f, "f", mean, mean.shape[0], order)
                F = derivative_at(mean, mean.shape[0], "square", jacobian, jvp, order, order)
            run.predict_linearized(control, function, value, F)

    @contextmanager
    def _failing(self, operation: str) -> Iterator[None]:
        try:
            yield
        except Breakdown as cause:
            when = f"{'time' if self._run.model.continuous else 'step'} {self.time:g}"
            message = f"the {operation} failed at {when}: {cause}"
            raise IntegrationError(message, self.state) from cause.__cause__


def run_of(kf: KalmanFilter) -> FilterRun:
    """A copy, which no other thread changes."""
    return kf.__getstate__()["_run"]


def resumed(run: FilterRun) -> KalmanFilter:
    kf = object.__new__(KalmanFilter)
    kf.__setstate__({"_run": run})
    return kf


def checked_derivative(
    function: Function | None,
    name: str,
    product: JacobianProduct | None,
    kind: str,
    jacobian: object,
) -> bool:
    """Whether the function comes with a derivative."""
    for value, label in ((function, name), (product, kind), (jacobian, "jacobian")):
        checks.optional_function(value, label)
    given = (product is not None) + (jacobian is not None)
    if given > (function is not None):
        raise ValueError(f"{name} goes with at most one of {kind} and jacobian, and they with it")
    return bool(given)


@contextmanager
def naming_step(step: float) -> Iterator[None]:
    """Adds the step to the message of an exception, which keeps its type."""
    try:
        yield
    except Exception as error:
        if (
            len(error.args) == 1
            and isinstance(error.args[0], str)
            and not isinstance(error, KeyError)
        ):
            error.args = (f"{error.args[0]} (at step {step:g})",)
        raise


def value_at(function: Function, name: str, x: Array, size: int, order: Order | None) -> Array:
    """function(x), checked, and in this `order` if it has labels."""
    row = Row.of(call_out(x.shape[0], function, x.copy()), name := f"{name}(x)")
    values = rearranged(row.values, order and order.places(row.labels, name))
    return checks.exact_vector(values, name, size)


def derivative_at(
    x: Array,
    rows: int,
    layout: Layout,
    jacobian: Callable[[Array], MatrixLike] | None,
    product: JacobianProduct | None,
    *orders: Order | None,
) -> Operator:
    """The Jacobian. `product` is with it if it is square, and else with its transpose.

    A labelled matrix is brought into the `orders` of its rows and of its columns.
    """
    dim = x.shape[0]
    if jacobian is not None:
        value = call_out(dim, jacobian, x.copy())
        return ordered_operator(value, "jacobian(x)", layout, (rows, dim), *orders)
    assert product is not None
    if layout != "square":
        serial(dim, "vjp, in place of jacobian,")
    name = "jvp(x, v)" if layout == "square" else "vjp(x, w)"

    def columns(X: Array) -> Array:
        results = [
            checks.exact_vector(product(local(x).copy(), v.copy()), name, held(dim)) for v in X.T
        ]
        return np.column_stack(results)

    # A filter multiplies by F and reads C through its transpose, so one of the two is enough.
    return Opaque(name, (rows, dim), columns, columns)
