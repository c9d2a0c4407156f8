"""`kalman_filter` and `kalman_smoother`, and the loops behind them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import IntegrationError, provisional
from .._progress import progress_bar
from .._types import Seed
from ..arguments import checks
from ..covariance.gaussian import Gaussian
from ..linalg.memory import require_memory, room
from ..linalg.rows import held, reusing_memory
from ..models.model import Model
from ..processes.boundary import asks_to_stop, collective
from ..riccati.driver import checked_rtol
from ..riccati.stepping import Breakdown
from .base import Filter, FilteredStep, ForwardPass, Smoother, Step, UpdateStats
from .calibration.ensemble import FEWEST_ERRORS, new_seed
from .estimates import Estimates, Recorder
from .exact.smoother import ExactSmoother
from .model import watching_overflow
from .nonlinear.iterated import Measurement
from .run import FilterRun
from .series import Series
from .steady_state import GainReuse
from .update.sensors import Sensors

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
    """Estimate each state from the observations up to it.

    The covariance keeps the form and rank of `prior`. A step costs O(d p²) at the rank p, which k
    dense sensors raise to p + k.

    Parameters
    ----------
    model : DiscreteModel, ContinuousModel or NonlinearModel
        The dynamics and the sensors.
    prior : Gaussian
        The distribution of the state at the first observation.
    ys : array_like or iterable
        The observations: (T, k), a field with a time axis, or any iterable of vectors whose
        lengths follow C. NaN, None or a mask marks what is missing. Labelled sensors are matched
        by label.
    times : (T,) array_like, optional
        The times of the observations, which a continuous model needs.
    us : array_like or iterable, optional
        The controls. `us[n]` acts from observation n to the next.
    inflation : float or "auto", default "auto"
        With "auto", a filter whose form loses something measures its own error on a few simulated
        ones, and corrects its gains, its variances, `nis` and `loglik` by them. In a
        `NonlinearModel`, "auto" is an inflation that follows the innovations. A number multiplies
        each predicted covariance and does nothing else, so 1.0 is the plain filter.
    gate : float, optional
        Leaves out each value that lies more than this many standard deviations from its
        prediction. By default all values are used.
    rng : int or numpy.random.Generator, default 0
        The source of the simulated errors.
    every : int or None, default 1
        The result keeps one step in this many, from the first, or no step if it is None.
    components : slice, mask or indices, optional
        The states that the result keeps. By default all.
    callback : callable, optional
        `callback(n, state)` sees each step's `Gaussian`, and stops the run by returning True.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Estimates
        The means and variances, the log-likelihood, and the final `Gaussian`.

    Raises
    ------
    IntegrationError
        If the run cannot go on.

    Warns
    -----
    AccuracyWarning
        Once if "auto" finds the rank too low to be of use, and once if `nis` stays far above 1.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> model = lrpd.DiscreteModel(F=0.9, Q=0.1, C=1.0, N=0.5)
    >>> prior = lrpd.Gaussian(0.0, lrpd.FA.identity(20, 2, rng=0))
    >>> states, ys = lrpd.simulate(model, prior, 30, rng=0)
    >>> ys[10:15, 0] = np.nan
    >>> estimates = lrpd.kalman_filter(model, prior, ys)
    >>> estimates.means.shape
    (30, 20)
    >>> round(float(estimates.variances[-1, 0]), 2)
    0.16
    """
    run = FilterRun.begun(model, prior, 0, inflation, gate, rng)
    checks.optional_function(callback, "callback")
    batch = Batch(run, ys, times, us, every, components)
    with reusing_memory(), progress_bar(progress, "Kalman filter", batch.count) as report:
        for n in batch.forward():
            if batch.recorder.wants(n):
                batch.recorder.record(n, run.filter.mean, run.filter.variances())
            report(n + 1)
            if callback is not None and asks_to_stop(prior.cov.dim, callback, n, run.gaussian):
                break
    return batch.result()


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
    rtol: float | None = None,
    progress: bool = False,
) -> Estimates:
    """Estimate each state from all the observations.

    It keeps O(T d p) numbers, and calls the model's functions again in its backward pass.

    Parameters
    ----------
    model
        As in `kalman_filter`.
    prior
        As in `kalman_filter`.
    ys
        As in `kalman_filter`.
    times
        As in `kalman_filter`.
    us
        As in `kalman_filter`.
    inflation : float or "auto", default "auto"
        As in `kalman_filter`, but a number must be at least 1.
    gate
        As in `kalman_filter`.
    rng
        As in `kalman_filter`.
    every
        As in `kalman_filter`.
    components
        As in `kalman_filter`.
    rtol : float, optional
        Iterate until the root mean square distance of `means` from the exact smoother's is at most
        this many posterior standard deviations. The rank then sets only the speed, and `variances`
        and `final` describe the error of those means. By default there is one backward pass.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Estimates
        The smoothed means and variances.

    Raises
    ------
    IntegrationError
        If the run cannot go on.

    Warns
    -----
    AccuracyWarning
        As in `kalman_filter`, and if the iteration stops short of `rtol`.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.DiscreteModel(F=0.9, Q=0.1, C=1.0, N=0.5)
    >>> prior = lrpd.Gaussian(0.0, lrpd.FA.identity(20, 2, rng=0))
    >>> states, ys = lrpd.simulate(model, prior, 30, rng=0)
    >>> smoothed = lrpd.kalman_smoother(model, prior, ys)
    >>> round(float(smoothed.variances[15, 0]), 2)
    0.11
    """
    run = FilterRun.begun(model, prior, 0, inflation, gate, rng)
    if run.options.inflation < 1.0:
        raise ValueError(f'inflation must be "auto" or at least 1 in a smoother, not {inflation}')
    iterate_to = rtol_to_iterate(run, rtol)
    batch = Batch(run, ys, times, us, every, components)
    total = batch.count and (1 if iterate_to else 2) * batch.count
    with reusing_memory():
        with progress_bar(progress, "Kalman smoother", total) as report:
            batch.filter_all(report, is_provisional=iterate_to is not None)
            if iterate_to is None:
                batch.smooth(run.filter.backward, report)
                return replace(batch.result(), iterations=None if rtol is None else 0)
        exact = ExactSmoother(run.filter, iterate_to, progress)
        # Not the draws of `rng` itself, with which the caller may have simulated the data.
        seed = new_seed(checks.generator(rng, prior.cov.dim))
        batch.smooth(partial(exact.backward, rng=np.random.default_rng([seed, 1])))
    return replace(batch.result(exact.final), iterations=exact.iterations)


def rtol_to_iterate(run: FilterRun, rtol: float | None) -> float | None:
    """The checked `rtol`, or None if the smoother is exact without iterating."""
    if rtol is None:
        return None
    if run.model.matrices.functions is not None:
        raise ValueError("rtol needs a linear model, whose smoother is exact; leave it out")
    rtol = checked_rtol(rtol)
    return None if run.model.rank == run.model.dim and run.options.inflation == 1.0 else rtol


class Batch:
    """The loops over a whole series of observations. A failure carries the results so far."""

    def __init__(
        self, run: FilterRun, ys: Any, times: Any, us: Any, every: int | None, components: Any
    ) -> None:
        self._run, self._series = run, Series(run.model, run.labels, ys, times, us)
        self.count, run.time = self._series.count, self._series.start
        self.recorder = Recorder(run.model.dim, self.count, every, components)
        self.kept = ForwardPass(run.model, run.filter.plain, [])
        self._smoothed = 0  # steps

    def forward(self, *, keep: bool = False) -> Iterator[int]:
        """Filters each step and yields its number. A smoother needs them kept."""
        run, reuse = self._run, GainReuse(self._run.options.inflation)
        functions = run.model.matrices.functions
        for step in self._series:
            given: Sensors | Measurement
            before, y, stats, sensors = run.filter, step.y, UpdateStats(), None
            with failing_at(step, partial(self._failure, before, step.n)):
                transition = run.predict(step.time - step.before, step.time, step.u)
                if y is not None:
                    residual = functions and functions.residual
                    if run.model.matrices.has_h:
                        given = run.measurement(run.model.h(step.time, len(y)), None, residual)
                    else:
                        given = sensors = run.model.sensors(step.time)
                    try:
                        y, stats = run.observe(y, step.name, given, residual)
                    except np.linalg.LinAlgError as error:
                        raise Breakdown(str(error)) from None
                run.truncate()
                complete = sensors if sensors and stats.observed == sensors.count else None
                run.filter = reuse.after(before, run.filter, transition, complete)
            del before  # its memory serves whatever the caller does next
            self.recorder.note(step.n, stats, run.inflation)
            if keep:
                plain, steady, inflated = run.filter.plain, reuse.steady, run.filter.inflated
                filtered = FilteredStep(step._replace(y=y), plain, stats.damping, steady, inflated)
                self.kept.steps.append(filtered)
            yield step.n

    def filter_all(
        self, report: Callable[[int], None] | None = None, *, is_provisional: bool = False
    ) -> None:
        """Keeps every step. A pass that `is_provisional` only starts an iteration.

        A step keeps its mean and its factors, unless it reuses those of a converged gain.
        """
        model, count = self._run.model, self.count or 0
        states, width = held(model.dim), model.rank + 2
        may_converge = not (model.matrices.varies("FAQCNE") or model.matrices.functions)
        unsteady = self._series.incomplete if may_converge else count
        columns = count * (1 + 2 * FEWEST_ERRORS * is_provisional) + unsteady * (width - 1)
        self._require_room(columns * states + self.recorder.size)
        patience = room(8.0 * (self.count or math.inf) * states * width) / (16.0 * states or 1.0)
        with provisional() if is_provisional else nullcontext():
            for n in self.forward(keep=True):
                kept = 1 if self.kept.steps[n].steady else width
                if (patience := patience - kept) < 0.0:  # half of the memory is used
                    ahead = count - n - 1 if count else n // 8  # a stream is stopped a little early
                    self._require_room(ahead * states * kept)
                if report is not None:
                    report(n + 1)

    @staticmethod
    def _require_room(numbers: int) -> None:
        remedy = (
            "pass overlapping windows of ys or a prior of lower rank, split the states over "
            "machines with rows, or use kalman_filter, which keeps no steps"
        )
        require_memory(numbers, "the steps that a smoother keeps", remedy)

    def smooth(
        self,
        start: Callable[[ForwardPass], Iterator[Smoother]],
        report: Callable[[int], None] | None = None,
    ) -> None:
        """Records the estimates of a backward pass."""
        with self.going_back():
            for smoother in start(self.kept) if self.kept.steps else ():
                if self.recorder.wants(smoother.n):
                    self.recorder.record(smoother.n, smoother.mean, smoother.variances())
                self._smoothed = len(self.kept.steps) - smoother.n
                if report is not None:
                    report(len(self.kept.steps) + self._smoothed)

    @contextmanager
    def going_back(self) -> Iterator[None]:
        """Guards a backward pass over the kept steps: an overflow is an `IntegrationError`."""
        try:
            with watching_overflow():
                yield
        except Breakdown as cause:
            reached = len(self.kept.steps) - self._smoothed
            message = f"the run stopped at step {min(reached, len(self.kept.steps) - 1)}: {cause}"
            raise IntegrationError(
                message, self._failure(self._run.filter, reached)
            ) from cause.__cause__

    def result(self, final: Filter | None = None) -> Estimates:
        run, gaussian = self._run, (final or self._run.filter).gaussian
        return self.recorder.result(run.loglik, gaussian, self._series.labels, run.labels.of_states)

    def _failure(self, final: Filter, unsmoothed: int) -> Estimates:
        """The steps that a smoother has not reached hold the filter's estimates."""
        for step, filtered, *_ in self.kept.steps[:unsmoothed]:
            if self.recorder.wants(step.n):
                self.recorder.record(step.n, filtered.mean, filtered.variances())
        return self.result(final)


@contextmanager
def failing_at(step: Step, result: Callable[[], Estimates]) -> Iterator[None]:
    try:
        yield
    except Breakdown as cause:
        raise IntegrationError(
            f"the run stopped at step {step.n}: {cause}", result()
        ) from cause.__cause__
