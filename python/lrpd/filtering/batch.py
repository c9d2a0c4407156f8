"""`kalman_filter` and `kalman_smoother`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import IntegrationError
from .._progress import progress_bar
from .._types import Seed
from ..arguments import checks
from ..covariance.gaussian import Gaussian
from ..linalg.memory import reusing_memory
from ..models.model import Model
from ..processes.boundary import asks_to_stop, collective
from ..riccati.stepping import Breakdown
from .belief import Belief, Outcome
from .estimates import Estimates, Recorder
from .filter import Filter
from .prepared import watching_overflow
from .series import Series, Step
from .settling import Settling
from .smooth.audited import Passed
from .smooth.smoother import Smoother

Callback = Callable[[int, Gaussian], object]


@collective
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
    kf = Filter.begun(model, prior, 0, inflation, gate, rng)
    checks.optional_function(callback, "callback")
    series = Series(kf.prepared, ys, times, us)
    recorder = Recorder(prior.cov.dim, series.count, every, components)

    def result(final: Belief) -> Estimates:
        return recorder.result(
            kf.loglik, final.gaussian, series.labels, kf.prepared.roster.state_labels
        )

    with reusing_memory(), progress_bar(progress, "Kalman filter", series.count) as report:
        for step, _ in filtered_steps(kf, series, recorder, result):
            if recorder.wants(step.n):
                recorder.record(step.n, kf.belief.mean, kf.belief.variances())
            report(step.n + 1)
            if callback is not None and asks_to_stop(prior.cov.dim, callback, step.n, kf.state):
                break
    return result(kf.belief)


@collective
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
    kf = Filter.begun(model, prior, 0, inflation, gate, rng)
    if kf.prepared.inflation < 1.0:
        raise ValueError(f'inflation must be "auto" or at least 1 in a smoother, not {inflation}')
    series = Series(kf.prepared, ys, times, us)
    recorder = Recorder(prior.cov.dim, series.count, every, components)
    first, history = kf.belief, list[Passed]()
    unsmoothed = None  # the number of steps that the way back has not reached

    def result(final: Belief) -> Estimates:
        """After a failure, those steps hold the filter's estimates."""
        for step, belief, _ in history[:unsmoothed]:
            if recorder.wants(step.n):
                recorder.record(step.n, belief.mean, belief.variances())
        return recorder.result(
            kf.loglik, final.gaussian, series.labels, kf.prepared.roster.state_labels
        )

    with (
        reusing_memory(),
        progress_bar(progress, "Kalman smoother", series.count and 2 * series.count) as report,
    ):
        for step, outcome in filtered_steps(kf, series, recorder, result):
            history.append(Passed(step, kf.belief.unaudited(), outcome.trust))
            report(step.n + 1)
        smoother = Smoother(kf.prepared, first, history, kf.belief)
        while smoother.remaining:
            step, unsmoothed = history[smoother.remaining - 1].step, smoother.remaining
            with failing_at(step, partial(result, kf.belief)), watching_overflow():
                if recorder.wants(step.n):
                    recorder.record(step.n, *smoother.estimate())
                unsmoothed -= 1
                smoother.step_back()
            report(2 * len(history) - smoother.remaining)
    return result(kf.belief)


@contextmanager
def failing_at(step: Step, result: Callable[[], Estimates]) -> Iterator[None]:
    try:
        yield
    except Breakdown as cause:
        raise IntegrationError(f"the run stopped at step {step.n}: {cause}", result()) from None


def filtered_steps(
    kf: Filter, series: Series, recorder: Recorder, result: Callable[[Belief], Estimates]
) -> Iterator[tuple[Step, Outcome]]:
    """The steps, without what the gate left out. A failure carries the last good `result`."""
    kf.time, kf.belief = series.start, replace(kf.belief, settling=Settling(may_rest=True))
    for step in series:
        y, outcome = step.y, Outcome()
        with failing_at(step, partial(result, kf.belief)):
            kf.predict(step.time - step.before, step.time, step.u)
            if y is not None:
                sensors = kf.prepared.sensors(step.time)
                try:
                    y, outcome = kf.update(y, step.name, sensors)
                except np.linalg.LinAlgError as error:
                    raise Breakdown(str(error)) from None
            kf.cut()
        recorder.note(step.n, outcome, kf.take_inflation())
        yield step._replace(y=y), outcome
