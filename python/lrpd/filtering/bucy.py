"""`kalman_bucy`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._progress import progress_bar
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.gaussian import Gaussian
from ..linalg import small
from ..linalg.tall import Tall, inner, tall
from ..models.continuous import ContinuousModel
from ..models.equation import Equation, Equations
from ..models.schedule import Memo
from ..operators.base import Operator
from ..operators.composite import Product, add
from ..operators.explicit import Scaling
from ..riccati.driver import automatic, checked_rtol
from ..riccati.resolvent import Resolvents, factor_cache
from ..riccati.stepping import Proposal, Yardstick, just_before, march
from .batch import Callback, failing_at
from .estimates import Estimates, Recorder
from .exponential import Field, Path, exponential_step
from .readings import present
from .series import Series, Step
from .system import System, require_problem


def kalman_bucy(
    model: ContinuousModel,
    prior: Gaussian,
    ys: Any,
    times: ArrayLike,
    *,
    us: Any = None,
    rtol: float = 1e-4,
    every: int | None = 1,
    components: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Estimates:
    """The continuous filter: ṁ = A m + B u + P CᵀN⁻¹(y − C m), beside the Riccati equation.

    N is a noise intensity. `ys[n]` and `us[n]` hold from `times[n]` to `times[n + 1]`, so their
    last rows may be left out. Row n of the result is the estimate at `times[n]`, and row 0 is the
    prior. `rtol` bounds the error of each time step. `loglik` is relative to observations of pure
    noise: ∫ (y − ½ C m)ᵀ N⁻¹ C m dt. The other arguments are those of `kalman_filter`.
    """
    checks.instance(model, "model", ContinuousModel, "a ContinuousModel")
    require_problem(model, prior)
    checks.optional_function(callback, "callback")
    P = prior.cov
    system = System(model, type(P), P.dim, P.rank)
    series = Series(system, ys, times, us, held=True)
    recorder = Recorder(P.dim, series.count, every, components)
    stepper = _Stepper(model, system, series.end - series.start, checked_rtol(rtol))
    state = _State(prior.mean, P, 0.0)

    def result() -> Estimates:
        return recorder.result(state.loglik, Gaussian(state.mean, state.P))

    previous = None
    with progress_bar(progress, "Kalman–Bucy filter", series.count) as report:
        for step in series:
            if previous is not None:
                stepper.hold(previous, step)
                with failing_at(step, result):
                    for _, done in march(
                        stepper, stepper.controller, step.before, state, [step.time]
                    ):
                        state = done.state
            previous = step
            if recorder.wants(step.n):
                recorder.record(step.n, state.mean, state.P.diagonal())
            report(step.n + 1)
            if callback is not None and callback(step.n, Gaussian(state.mean, state.P)):
                break
    return result()


class _State(NamedTuple):
    mean: Array
    P: Covariance
    loglik: float


class _Stepper:
    """A Riccati step, and then an exponential step of the mean under the average gain."""

    def __init__(self, model: ContinuousModel, system: System, span: float, rtol: float) -> None:
        self._model, self._system, self._rtol = model, system, rtol
        self._equations = Equations(self._equation, model._varies("AQCNEB"))
        cache = factor_cache()
        self._riccati, self.controller = automatic(self._equations, span, rtol, cache=cache)
        self._resolvents = Resolvents(cache)
        self._selected = Memo(lambda sensors, rows: sensors.select(rows).operators())
        self._rows: Array | None = None
        self._yardstick = Yardstick()

    def hold(self, step: Step, following: Step) -> None:
        """Sets the observation and the control of the interval between two steps."""
        self._y, self._u = step.y, following.u
        if step.y is not None:
            self._count = self._system.observer(step.time).size or self._system.dim
            rows = present(step.y, step.name, self._count)
            if rows is None or self._rows is None or not np.array_equal(rows, self._rows):
                self._rows = rows
            self._y = step.y if rows is None else step.y[rows]
        self._last = just_before(following.time, step.time)
        self._equations.begin(self._last)

    def _matrices(self, t: float) -> tuple[Operator | None, Operator]:
        if self._y is None:
            return None, Scaling(1.0)
        C, N = self._model._sensors_at(t, self._system.dim)
        if C is not None and (C.size or self._system.dim) != self._count:
            raise ValueError(
                f"C changes its number of rows at t = {t:g}, while an observation holds; keep "
                "the rows, and mark the sensors that are off with NaN"
            )
        if self._rows is None:
            return C, N
        return self._selected(self._system.sensors(t, C), self._rows)

    def _equation(self, t: float) -> Equation:
        return self._model._equation_with(*self._matrices(t), t, self._system.dim)

    def _data(self, t: float) -> Tall | None:
        """CᵀN⁻¹y"""
        C, N = self._matrices(t)
        if C is None or self._y is None:
            return None
        return C.T.apply(self._model._assembly.precision(N).apply(tall(self._y))).stored()

    def _field(self, t: float, P: Operator, data: Tall | None) -> Field:
        equation = self._equations(t)
        B = None if self._u is None else self._model._input(t, self._system.dim)
        push = None if B is None or self._u is None else B.apply(tall(self._u))
        if data is None:
            return Field(equation, equation.A, push)
        M = add(equation.A, Product([Scaling(-1.0), P, equation.S]))
        return Field(equation, M, P.apply(data) if push is None else push + P.apply(data))

    def step(self, t: float, state: _State, h: float) -> Proposal[_State]:
        riccati = self._riccati.step(t, state.P, h)
        if riccati.error > 1.0:
            return Proposal(state, riccati.error)
        middle, late = min(t + 0.5 * h, self._last), min(t + h, self._last)
        first, last = state.P._operator(), riccati.state._operator()
        data, vary = self._data(middle), self._equations.vary

        def path_under(time: float, P: Operator) -> Path:
            field = self._field(time, P, data if time == middle else self._data(time))
            return exponential_step(field, state.mean, h, self._resolvents, 1e-3 * self._rtol)

        path = path_under(middle, add(first, last).scaled(0.5))
        mean = path.end()
        # A model that varies can jump on either side of the middle.
        ends = [(late, last), (t, first)] if vary else [(late, last)]
        gap = max(small.norm(mean - path_under(*end).end()) for end in ends)
        noise = max(riccati.state.trace() - state.P.trace(), 0.0) ** 0.5  # what the step adds
        before = small.norm(state.mean)
        size = self._yardstick(max(before, small.norm(mean), gap), vary and not before)
        allowed = self._rtol * max(size, noise)
        error = gap / allowed if allowed else 0.0
        # What the rank discards stirs the gain by as much, at any step size.
        error /= 1.0 + 0.1 * riccati.discarded / self._rtol

        loglik = state.loglik
        if data is not None:
            moments, X = path.moments(), path.basis
            energy = np.sum(inner(X, self._equations(middle).S.apply(X)) * moments)
            loglik += float(inner(data, X)[0] @ moments[:, -1] - 0.5 * energy)
        return Proposal(_State(mean, riccati.state, loglik), max(error, riccati.error))
