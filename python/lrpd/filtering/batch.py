"""`kalman_filter` and `kalman_smoother`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._errors import IntegrationError
from .._progress import progress_bar
from ..covariance.gaussian import Gaussian
from ..models.base import Model
from ..riccati.stepping import Breakdown
from .backward import Backward
from .belief import Belief
from .estimates import Estimates, Recorder
from .online import KalmanFilter
from .series import Series, Step
from .square_root_backward import SquareRootBackward
from .system import watching_overflow

Callback = Callable[[int, Gaussian], object]


def kalman_filter(
    model: Model,
    prior: Gaussian,
    ys: Any,
    *,
    times: ArrayLike | None = None,
    us: Any = None,
    every: int | None = 1,
    components: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Estimates:
    """Estimates each state from the observations up to it, in the form and rank of `prior`.

    `prior` holds at the first observation. `ys` is (T, k), or any iterable of vectors whose lengths
    follow C; NaN, None or a mask marks what is missing. A continuous model needs `times`. `us[n]`
    acts from observation n to the next. A step costs O(d p²).

    The result keeps the given `components` of every `every`-th step, or no step if that is None.
    `callback(n, state)` sees each step, and stops the run by returning True. A run that cannot go
    on raises `IntegrationError`.
    """
    kf = KalmanFilter(model, prior)
    checks.optional_function(callback, "callback")
    series = Series(kf._system, ys, times, us)
    recorder = Recorder(prior.cov.dim, series.count, every, components)

    def result(final: Belief) -> Estimates:
        return recorder.result(kf.loglik, final.gaussian)

    with progress_bar(progress, "Kalman filter", series.count) as report:
        for step in _filter(kf, series, result):
            if recorder.wants(step.n):
                recorder.record(step.n, kf._belief.mean, kf._belief.variances())
            report(step.n + 1)
            if callback is not None and callback(step.n, kf.state):
                break
    return result(kf._belief)


def kalman_smoother(
    model: Model,
    prior: Gaussian,
    ys: Any,
    *,
    times: ArrayLike | None = None,
    us: Any = None,
    every: int | None = 1,
    components: Any = None,
    progress: bool = False,
) -> Estimates:
    """Estimates each state from all the observations. The arguments are those of `kalman_filter`.

    It keeps O(T d p) numbers, and calls the model's functions again on its way back.
    """
    kf = KalmanFilter(model, prior)
    series = Series(kf._system, ys, times, us)
    recorder = Recorder(prior.cov.dim, series.count, every, components)
    history: list[tuple[Step, Belief]] = []

    def result(final: Belief) -> Estimates:
        """After a failure, the steps that the way back has not reached hold the filter's."""
        for step, belief in history:
            if recorder.wants(step.n):
                recorder.record(step.n, belief.mean, belief.variances())
        return recorder.result(kf.loglik, final.gaussian)

    with progress_bar(progress, "Kalman smoother", series.count and 2 * series.count) as report:
        for step in _filter(kf, series, result):
            history.append((step, kf._belief))
            report(step.n + 1)
        total = len(history)
        backward = (SquareRootBackward if kf._belief.is_full else Backward)(kf._system, kf._belief)
        while history:
            step = history[-1][0]
            with failing_at(step, partial(result, kf._belief)), watching_overflow():
                if recorder.wants(step.n):
                    recorder.record(step.n, backward.mean, backward.variances())
                history.pop()
                if history:
                    backward.step_back(step, history[-1][1])
            report(2 * total - len(history))
    return result(kf._belief)


@contextmanager
def failing_at(step: Step, result: Callable[[], Estimates]) -> Iterator[None]:
    try:
        yield
    except Breakdown as cause:
        raise IntegrationError(f"the run stopped at step {step.n}: {cause}", result()) from None


def _filter(
    kf: KalmanFilter, series: Series, result: Callable[[Belief], Estimates]
) -> Iterator[Step]:
    """A failure carries the `result` at the last good belief."""
    kf._time = series.start
    for step in series:
        with failing_at(step, partial(result, kf._belief)):
            kf._predict(step.time - step.before, step.time, step.u)
            if step.y is not None:
                sensors = kf._system.sensors(step.time)
                try:
                    kf._update(step.y, step.name, sensors)
                except np.linalg.LinAlgError as error:
                    raise Breakdown(str(error)) from None
            with watching_overflow():
                kf._belief = kf._belief.cut()
        yield step
