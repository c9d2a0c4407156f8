"""`kalman_bucy`: the filter for a continuous signal.

It integrates the mean beside the Riccati equation for as long as the form loses next to nothing.
Then it splits the signal into short observations, which the calibrated filter can take.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._errors import warn
from .._progress import progress_bar
from .._types import Array, Seed
from ..arguments import checks
from ..arguments.observations import present
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of
from ..covariance.gaussian import Gaussian
from ..linalg import small
from ..linalg.rows import reusing_memory
from ..linalg.sweep import inner
from ..linalg.tall import Tall, tall
from ..models.equation import Equation, Equations
from ..models.matrices import ContinuousMatrices
from ..models.model import ContinuousModel
from ..models.schedule import Memo
from ..operators.base import Operator
from ..operators.composite import Product, add
from ..operators.explicit import Scaling
from ..operators.norms import largest_gain
from ..processes.boundary import collective, serial
from ..riccati.driver import automatic, checked_rtol
from ..riccati.resolvent import Resolvents, factor_cache
from ..riccati.stepping import ErrorScale, Proposal, just_before, march
from .base import Step, UpdateStats
from .batch import Callback, failing_at
from .calibration.innovations import InnovationMonitor
from .estimates import Estimates, Recorder
from .model import PreparedModel, require_problem, watching_overflow
from .predict.continuous import outer_rates
from .predict.exponential import KrylovPath, LinearField, exponential_step
from .run import FilterRun, Options, filter_for
from .series import LabelAlignment, Series
from .update.sensors import Unreadable

_KRYLOV_SHARE = 1e-3  # of rtol, so that it does not show in the error estimate
_GAIN_NOISE = 0.1  # the share of what the rank discards that shows in the gain

# Equal steps resolve this many time constants in an interval. Faster ones forget its beginning, so
# only its end is resolved, by steps that halve up to so many times.
_RESOLVED, _MOST_HALVINGS = 6.0, 12
_VARYING = 1.0  # the time constants that an interval counts for at least, if the model varies
_COARSER = 3.0  # once the rank is known to err by 5% or more, steps may err by as much
_DIGITS = 10  # of a step, so that those which differ by rounding share their sensors
_STRANG = 12.0  # a step of x time constants errs by x² over this


@collective
def kalman_bucy(
    model: ContinuousModel,
    prior: Gaussian,
    ys: Any,
    times: ArrayLike,
    *,
    us: Any = None,
    rtol: float = 1e-4,
    inflation: float | str = "auto",
    rng: Seed = 0,
    every: int | None = 1,
    components: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Estimates:
    """Run the Kalman–Bucy filter on observations in continuous time.

    It integrates ṁ = A m + B u + P CᵀN⁻¹(y − C m) beside the Riccati equation.

    Parameters
    ----------
    model : ContinuousModel
        The dynamics and the sensors. N is a noise intensity.
    prior : Gaussian
        The state at `times[0]`. It sets the form and rank.
    ys : array_like or iterable
        `ys[n]` holds from `times[n]` to `times[n + 1]`, so the last row may be left out.
    times : (T,) array_like
        The ends of the intervals.
    us : array_like or iterable, optional
        The controls, which hold over the intervals as `ys` does.
    rtol : float, default 1e-4
        The bound on the error of each time step.
    inflation : float or "auto", default "auto"
        With "auto", once the form has lost more than `rtol`, the run goes on as `kalman_filter`
        would, in steps that are short enough for an error of about √rtol. A number multiplies P at
        the start of each interval.
    rng
        As in `kalman_filter`.
    every
        As in `kalman_filter`.
    components
        As in `kalman_filter`.
    callback
        As in `kalman_filter`.
    progress
        As in `kalman_filter`.

    Returns
    -------
    Estimates
        Row n is the estimate at `times[n]`, and row 0 is the prior. `loglik` is relative to
        observations of pure noise: ∫ (y − ½ C m)ᵀ N⁻¹ C m dt. `nis` is that of the innovation's
        integral over the interval before each row.

    Raises
    ------
    IntegrationError
        If the run cannot go on.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> model = lrpd.ContinuousModel(Q=1.0, C=1.0, N=1.0)
    >>> prior = lrpd.Gaussian(0.0, lrpd.PPCA.identity(10, 2, rng=0))
    >>> estimates = lrpd.kalman_bucy(model, prior, np.ones((4, 10)), np.linspace(0, 1, 5))
    >>> round(float(estimates.means[-1, 0]), 2)  # 1 − exp(−1)
    0.63
    """
    checks.instance(model, "model", ContinuousModel, "a ContinuousModel")
    require_problem(model, prior)
    serial(prior.cov.dim, "kalman_bucy")
    checks.optional_function(callback, "callback")
    options, rtol = Options.checked(inflation, None, rng, None), checked_rtol(rtol)
    prepared = PreparedModel(model, prior.cov.dim, prior.cov.rank, options.inflation)
    labels = LabelAlignment(prepared.matrices)
    prior, series = labels.ordered(prior), Series(prepared, labels, ys, times, us, lasting=True)
    recorder = Recorder(prepared.dim, series.count, every, components)
    method: _Integration | _Splitting
    method = _Integration(prepared, labels, prior, series.end - series.start, rtol, options)

    def result() -> Estimates:
        return recorder.result(method.loglik, method.gaussian(), series.labels, labels.of_states)

    previous, monitor = None, InnovationMonitor()
    with reusing_memory(), progress_bar(progress, "Kalman–Bucy filter", series.count) as report:
        for step in series:
            stats, growth = UpdateStats(), 1.0
            if previous is not None and step.time > previous.time:
                with failing_at(step, result):
                    method, stats, growth = method.advance(previous, step)
            previous, monitor = step, monitor.after(stats, step.time)
            recorder.note(step.n, stats, growth)
            if recorder.wants(step.n):
                recorder.record(step.n, *method.estimate())
            report(step.n + 1)
            if callback is not None and callback(step.n, method.gaussian()):
                break
    return result()


class _HeldObservation:
    """An observation and a control that hold over an interval, with the sensors that reported."""

    def __init__(self, prepared: PreparedModel) -> None:
        model = cast(ContinuousMatrices, prepared.matrices)
        self._model, self._prepared = model, prepared
        self.equations = Equations(self._equation, model.varies("AQCNEB"))
        self._selected = Memo(lambda sensors, rows: sensors.select(rows).operators())
        self._rows: Array | None = None

    def begin(self, step: Step, following: Step) -> None:
        """Sets the observation and the control of the interval between two steps."""
        self.y, self._u = step.y, following.u
        if step.y is not None:
            self._count = self._prepared.observer(step.time).size or self._prepared.dim
            rows = present(step.y, step.name, self._count)
            if rows is None or self._rows is None or not np.array_equal(rows, self._rows):
                self._rows = rows
            self.y = step.y if rows is None else step.y[rows]
        self.last = just_before(following.time, step.time)
        self._start, self.span = step.time, following.time - step.time
        self.equations.begin(self.last)

    def data(self, t: float) -> Tall | None:
        """CᵀN⁻¹y"""
        C, N = self._matrices(t)
        if C is None or self.y is None:
            return None
        return C.T.apply(self._weighed(N, self.y)).stored()

    def push(self, t: float) -> Tall | None:
        """E⁻¹B u"""
        B = None if self._u is None else self._model.input(t, self._prepared.dim)
        return None if B is None or self._u is None else B.apply(tall(self._u))

    def innovation(self, t: float, mean: Tall) -> Array:
        """y − C m"""
        C = self._matrices(t)[0]
        assert C is not None
        return self.y - C.apply(mean).array()[:, 0]

    def loglik_rate(self, t: float, earlier: Array, later: Array) -> float:
        """The mean of (y − ½ C m)ᵀ N⁻¹ C m, while an update changes the innovation so."""
        assert self.y is not None
        N = self._matrices(t)[1]
        noise = inner(tall(self.y), self._weighed(N, self.y))
        return 0.5 * float((noise - inner(tall(earlier), self._weighed(N, later)))[0, 0])

    def stats(self, loglik: float, integral: Array | float) -> UpdateStats:
        """An interval's statistics. The innovation's `integral` has the covariance N · span."""
        if self.y is None:
            return UpdateStats()
        N, integral = self._matrices(self._start + 0.5 * self.span)[1], np.asarray(integral)
        squared = float(inner(tall(integral), self._weighed(N, integral))[0, 0])
        return UpdateStats(loglik, squared / (self.span * len(self.y)), len(self.y))

    def _weighed(self, N: Operator, y: Array) -> Tall:
        return self._model.assembly.precision(N).apply(tall(y))

    def _matrices(self, t: float) -> tuple[Operator | None, Operator]:
        if self.y is None:
            return None, Scaling(1.0)
        C, N = self._model.sensors_at(t, self._prepared.dim, self._rows)
        if C is not None and (C.size or self._prepared.dim) != self._count:
            raise ValueError(
                f"C changes its number of rows at t = {t:g}, while an observation holds; keep "
                "the rows, and mark the sensors that are off with NaN"
            )
        if self._rows is None:
            return C, N
        return self._selected(self._prepared.sensors(t), self._rows)

    def _equation(self, t: float) -> Equation:
        return self._model.equation_with(*self._matrices(t), t, self._prepared.dim)


class _BucyState(NamedTuple):
    mean: Array
    P: Covariance
    loglik: float = 0.0
    lost: float = 0.0  # the sum of what the steps have discarded
    innovation: Array | float = 0.0  # its integral since the interval began


class _Integration:
    """A Riccati step, and then an exponential step of the mean under the average gain."""

    def __init__(
        self,
        prepared: PreparedModel,
        labels: LabelAlignment,
        prior: Gaussian,
        span: float,
        rtol: float,
        options: Options,
    ) -> None:
        self._prepared, self._labels, self._options = prepared, labels, options
        self.held, self._rtol = _HeldObservation(prepared), rtol
        is_calibrated = options.seed is not None and prepared.rank < prepared.dim
        self._allowed_loss = rtol if is_calibrated else math.inf
        cache = factor_cache()
        self._riccati, self._controller = automatic(self.held.equations, span, rtol, cache=cache)
        self._resolvents = Resolvents(cache)
        self._error_scale = ErrorScale()
        self._state = _BucyState(prior.mean, prior.cov)

    @property
    def loglik(self) -> float:
        return self._state.loglik

    def estimate(self) -> tuple[Array, Array]:
        return self._state.mean, self._state.P.diagonal()

    def gaussian(self) -> Gaussian:
        return Gaussian(self._state.mean, self._state.P)

    def advance(
        self, step: Step, following: Step
    ) -> tuple[_Integration | _Splitting, UpdateStats, float]:
        """The method to go on with, the interval's statistics, and the inflation over it."""
        self.held.begin(step, following)
        before, P = self._state, self._state.P
        if (inflation := self._options.inflation) != 1.0:
            with watching_overflow():
                P = covariance_of(form_of(P), factors_of(P).times(inflation))
        start = before._replace(P=P, innovation=0.0)
        for _, done in march(self, self._controller, step.time, start, [following.time]):
            if done.state.lost > self._allowed_loss:
                self._state = before
                return self._successor(step).advance(step, following)
            self._state = done.state
        return self, self.held.stats(self.loglik - before.loglik, self._state.innovation), inflation

    def _successor(self, step: Step) -> _Integration | _Splitting:
        """What takes over at this step, now that the form loses too much."""
        try:
            if step.y is not None:
                self._prepared.sensors(step.time)
        except Unreadable as cause:
            warn(f"the rank loses more than rtol, and the filter cannot correct for it: {cause}")
            self._allowed_loss = math.inf
            return self
        state, orders = filter_for(self.gaussian(), self._options.seed), self._labels.snapshot()
        run = FilterRun(self._prepared.given, state, self._options, step.time, orders=orders)
        return _Splitting(run, self.held, self.loglik, self._rtol)

    def _field(self, t: float, P: Operator, data: Tall | None) -> LinearField:
        equation, push = self.held.equations(t), self.held.push(t)
        if data is None:
            return LinearField(equation, equation.A, push)
        M = add(equation.A, Product([Scaling(-1.0), P, equation.S]))
        return LinearField(equation, M, P.apply(data) if push is None else push + P.apply(data))

    def step(self, t: float, state: _BucyState, h: float) -> Proposal[_BucyState]:
        riccati, held = self._riccati.step(t, state.P, h), self.held
        if riccati.error > 1.0:
            return Proposal(state, riccati.error)
        middle, late = min(t + 0.5 * h, held.last), min(t + h, held.last)
        first, last = factors_of(state.P).operator(), factors_of(riccati.state).operator()
        data, vary = held.data(middle), held.equations.vary

        def path_under(time: float, P: Operator) -> KrylovPath:
            field = self._field(time, P, data if time == middle else held.data(time))
            rtol = _KRYLOV_SHARE * self._rtol
            return exponential_step(field, state.mean, h, self._resolvents, rtol)

        path = path_under(middle, add(first, last).scaled(0.5))
        mean = path.end()
        # A model that varies can jump on either side of the middle.
        ends = [(late, last), (t, first)] if vary else [(late, last)]
        gap = max(small.norm(mean - path_under(*end).end()) for end in ends)
        noise = max(riccati.state.trace() - state.P.trace(), 0.0) ** 0.5  # what the step adds
        before = small.norm(state.mean)
        size = self._error_scale(max(before, small.norm(mean), gap), vary and not before)
        allowed = self._rtol * max(size, noise)
        error = gap / allowed if allowed else 0.0
        # Truncation perturbs the gain by as much as it discards, at any step size.
        error /= 1.0 + _GAIN_NOISE * riccati.discarded / self._rtol

        loglik, innovation = state.loglik, state.innovation
        if data is not None:
            moments, X = path.moments(), path.basis
            energy = np.sum(inner(X, held.equations(middle).S.apply(X)) * moments)
            loglik += float(inner(data, X)[0] @ moments[:, -1] - 0.5 * energy)
            innovation = innovation + h * held.innovation(middle, X @ (moments[:, -1:] / h))
        after = _BucyState(mean, riccati.state, loglik, state.lost + riccati.discarded, innovation)
        return Proposal(after, max(error, riccati.error))


class _Splitting:
    """Strang's splitting of the Riccati equation, with an update at the ends of each step.

    Over a time w, a sensor of intensity N tells as much as one observation with the noise N / w.
    """

    def __init__(self, run: FilterRun, held: _HeldObservation, loglik: float, rtol: float) -> None:
        self._run, self._held, self.loglik = run, held, loglik
        self._reach = math.sqrt(_STRANG * math.sqrt(rtol))
        self._rates = Memo(outer_rates)
        self._noisier = lru_cache(2)(lambda sensors, factor: sensors.noisier(factor))

    def estimate(self) -> tuple[Array, Array]:
        return self._run.filter.mean, self._run.filter.variances()

    def gaussian(self) -> Gaussian:
        return self._run.gaussian

    def advance(self, step: Step, following: Step) -> tuple[_Splitting, UpdateStats, float]:
        """The method to go on with, the interval's statistics, and the inflation over it."""
        run, held = self._run, self._held
        held.begin(step, following)
        span = following.time - step.time
        with watching_overflow():
            steps = [span] if step.y is None else self._steps(step.time, span)
        times = [*accumulate(steps[:-1], initial=step.time), following.time]
        before, growth, integral = self.loglik, 1.0, np.zeros(1)
        for time, (last, next_) in zip(times, pairwise([0.0, *steps, 0.0]), strict=True):
            run.predict(last, time, following.u)
            if step.y is not None:
                integral = integral + self._observe(step, min(time, held.last), (last + next_) / 2)
            run.truncate()
            growth *= run.inflation
        return self, held.stats(self.loglik - before, integral), growth

    def _observe(self, step: Step, time: float, weight: float) -> Array:
        """Takes in the signal over the time `weight`, and returns the innovation's integral."""
        run, held = self._run, self._held
        assert step.y is not None
        earlier = held.innovation(time, tall(run.filter.mean))
        sensors = self._noisier(run.model.sensors(time), float(f"{1.0 / weight:.{_DIGITS}g}"))
        run.update(step.y, step.name, sensors, weight=weight / held.span)
        later = held.innovation(time, tall(run.filter.mean))
        self.loglik += weight * held.loglik_rate(time, earlier, later)
        return 0.5 * weight * (earlier + later)

    def _steps(self, start: float, span: float) -> list[float]:
        equations, P = self._held.equations, self._run.filter.plain.factors
        equation = equations(start + 0.5 * span)
        gain = Product([P.operator(), equation.S])
        learning, rates = span * largest_gain(gain, P.L.rows), span * self._rates(equation.A)
        constants = max(learning + float(np.abs(rates.imag).max()), _VARYING * equations.vary)
        reach = self._reach * (_COARSER if self._run.filter.is_rejected else 1.0)
        count = max(math.ceil(min(constants, _RESOLVED) / reach), 1)
        fastest = math.sqrt(learning * (learning + float(np.abs(rates).max())))
        steps = [span / count] * count
        while steps[-1] * fastest > reach * span and len(steps) < count + _MOST_HALVINGS:
            steps[-1:] = [0.5 * steps[-1]] * 2
        return steps
