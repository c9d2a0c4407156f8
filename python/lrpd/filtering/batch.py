"""`kalman_filter` and `kalman_smoother`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import IntegrationError
from .._progress import progress_bar
from .._types import Seed
from ..arguments import checks
from ..covariance.gaussian import Gaussian
from ..models.base import Model
from ..riccati.stepping import Breakdown
from .audited_backward import Passed
from .belief import Belief, Outcome
from .estimates import Estimates, Recorder
from .online import KalmanFilter
from .series import Series, Step
from .smoother import Smoother
from .system import watching_overflow

Callback = Callable[[int, Gaussian], object]


def kalman_filter(
    model: Model,
    prior: Gaussian,
    ys: Any,
    *,
    times: ArrayLike | None = None,
    us: Any = None,
    inflation: float | str = "auto",
    gate: float | None = None,
    rng: Seed = 0,
    every: int | None = 1,
    components: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Estimates:
    """Estimates each state from the observations up to it, in the form and rank of `prior`.

    `prior` holds at the first observation. `ys` is (T, k), a field with a time axis, or any
    iterable of vectors whose lengths follow C. NaN, None or a mask marks what is missing, and
    labelled sensors are matched by label. A continuous model needs `times`. `us[n]` acts from
    observation n to the next. A step costs O(d p²).

    With `inflation="auto"`, a filter whose form loses something measures its own error on a few
    simulated ones, drawn from `rng`, and corrects its gains and variances by them. If the rank is
    too low to be of use, it gives one `AccuracyWarning`. A number multiplies each predicted
    covariance and does nothing else, so 1.0 is the plain filter. `gate` leaves out each reading
    that lies more than that many standard deviations from its prediction.

    The result keeps the given `components` of every `every`-th step, or no step if that is None.
    `callback(n, state)` sees each step, and stops the run by returning True. A run that cannot go
    on raises `IntegrationError`.
    """
    kf = KalmanFilter(model, prior, inflation=inflation, gate=gate, rng=rng)
    checks.optional_function(callback, "callback")
    series = Series(kf._system, ys, times, us)
    recorder = Recorder(prior.cov.dim, series.count, every, components)

    def result(final: Belief) -> Estimates:
        return recorder.result(
            kf.loglik, final.gaussian, series.labels, kf._system.roster.state_labels
        )

    with progress_bar(progress, "Kalman filter", series.count) as report:
        for step, _ in _filter(kf, series, recorder, result):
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
    inflation: float | str = "auto",
    gate: float | None = None,
    rng: Seed = 0,
    every: int | None = 1,
    components: Any = None,
    progress: bool = False,
) -> Estimates:
    """Estimates each state from all the observations. The arguments are those of `kalman_filter`.

    It keeps O(T d p) numbers, and calls the model's functions again on its way back.
    """
    kf = KalmanFilter(model, prior, inflation=inflation, gate=gate, rng=rng)
    if kf._system.inflation < 1.0:
        raise ValueError(f'inflation must be "auto" or at least 1 in a smoother, not {inflation}')
    series = Series(kf._system, ys, times, us)
    recorder = Recorder(prior.cov.dim, series.count, every, components)
    first, history = kf._belief, list[Passed]()
    unsmoothed = None  # the number of steps that the way back has not reached

    def result(final: Belief) -> Estimates:
        """After a failure, those steps hold the filter's estimates."""
        for step, belief, _ in history[:unsmoothed]:
            if recorder.wants(step.n):
                recorder.record(step.n, belief.mean, belief.variances())
        return recorder.result(
            kf.loglik, final.gaussian, series.labels, kf._system.roster.state_labels
        )

    with progress_bar(progress, "Kalman smoother", series.count and 2 * series.count) as report:
        for step, outcome in _filter(kf, series, recorder, result):
            history.append(Passed(step, kf._belief.unaudited(), outcome.trust))
            report(step.n + 1)
        smoother = Smoother(kf._system, first, history, kf._belief)
        while smoother.remaining:
            step, unsmoothed = history[smoother.remaining - 1].step, smoother.remaining
            with failing_at(step, partial(result, kf._belief)), watching_overflow():
                if recorder.wants(step.n):
                    recorder.record(step.n, *smoother.estimate())
                unsmoothed -= 1
                smoother.step_back()
            report(2 * len(history) - smoother.remaining)
    return result(kf._belief)


@contextmanager
def failing_at(step: Step, result: Callable[[], Estimates]) -> Iterator[None]:
    try:
        yield
    except Breakdown as cause:
        raise IntegrationError(f"the run stopped at step {step.n}: {cause}", result()) from None


def _filter(
    kf: KalmanFilter, series: Series, recorder: Recorder, result: Callable[[Belief], Estimates]
) -> Iterator[tuple[Step, Outcome]]:
    """The steps, without what the gate left out. A failure carries the last good `result`."""
    kf._time = series.start
    for step in series:
        y, outcome = step.y, Outcome()
        with failing_at(step, partial(result, kf._belief)):
            kf._predict(step.time - step.before, step.time, step.u)
            if y is not None:
                sensors = kf._system.sensors(step.time)
                try:
                    y, outcome = kf._update(y, step.name, sensors)
                except np.linalg.LinAlgError as error:
                    raise Breakdown(str(error)) from None
            kf._cut()
        recorder.note(step.n, outcome, kf._take_inflation())
        yield step._replace(y=y), outcome
