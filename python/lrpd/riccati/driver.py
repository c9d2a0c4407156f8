"""`solve_riccati`: its arguments, the run that takes its steps, and its result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._caching import cached_property
from .._errors import IntegrationError
from .._progress import progress_bar
from .._types import Array
from ..arguments import checks
from ..arguments.checks import real_array
from ..covariance.base import Covariance
from ..covariance.conversion import factors_of, form_of
from ..covariance.gaussian import require_covariance
from ..linalg.memory import require_memory
from ..linalg.precision import LOOSE_ROUNDING, SUM_ROUNDING
from ..linalg.rows import held, reusing_memory
from ..models.equation import Equations
from ..models.model import ContinuousModel, continuous_matrices_of, matrices_of
from ..models.state_maps import refuse_system
from ..operators.base import Operator
from ..processes.agreement import same_everywhere
from ..processes.boundary import asks_to_stop, collective
from .accuracy import TOO_WRONG, Accuracy, Check, Estimate, error_of
from .adapt import Adapt, RankControl, checked_adapt
from .dual import ExactSolution
from .euler import Euler
from .extrapolation import ExtrapolatedSolution, RunRecord, Snapshots
from .galerkin import Galerkin
from .resolvent import FactorCache
from .stepping import AdaptiveSteps, Breakdown, Controller, FixedSteps, Proposal, march

Callback = Callable[[float, Covariance], object]

# ‖A‖ times the span, up to which steps that resolve A cost less than factoring it.
_STIFF_SPAN = 100.0
_FIRST_STEPS = 8  # the span over the first step size. A step that is too long is cheap to reject
_FIRST_VARYING = 100  # the same ratio if the model varies,
_FEWEST_VARYING = 10  # and its least value then, so that no step passes over an event
_FIRST_REVIEW, _MOST_STEPS = 2**9, 2**22  # steps of an adaptive run: seconds, and hours
_SLOW = 4.0  # a run is slow if it has this many times as far to go as the later half of it covered
_STALLED = 2**15  # steps still to go at that pace, which take minutes at the least
_STEP_SHARE = 0.5  # of the truncation error, beyond which a stalled run's steps need no accuracy
_LEAST_REVIEWED = 0.05  # smaller errors seldom slow the steps down
_GROWTH_SAMPLES = 5  # times at which a varying model's growth rate is estimated
_DIVERGED = 2.0  # a relative error, twice that of returning zero


@dataclass(frozen=True, eq=False)
class RiccatiStats:
    """The statistics of a run. The arrays have one entry for each accepted step."""

    steps: int
    """Steps accepted."""
    rejections: int
    """Steps rejected and tried again."""
    factorizations: int
    """Shifted matrices that were factored because A is stiff."""
    estimated_diagonal: bool
    """Whether the diagonal of A, Q or CᵀN⁻¹C had to be estimated by probing."""
    t: Array = field(repr=False)
    """The time at the end of each step."""
    rank: Array = field(repr=False)
    """The rank after each step."""
    form: Array = field(repr=False)
    """The name of the form after each step."""
    discarded: Array = field(repr=False)
    """The norm of what each step lost to truncation, over ‖P‖. NaN for Euler's scheme."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve_riccati`."""

    t: Array
    """The times of `covariances`: `t_eval`, or else the last time alone."""
    covariances: list[Covariance]
    """The solution at those times."""
    final: Covariance
    """The solution where the run ended."""
    stats: RiccatiStats
    """The statistics of the run."""
    error: float | None = None
    """The estimated ‖final − truth‖ / ‖truth‖ in the Frobenius norm, or None if not checked."""

    @property
    def __rows__(self) -> int:
        return self.final.dim

    def __repr__(self) -> str:
        return f"Solution({len(self.t)} times, final={self.final!r}, steps={self.stats.steps})"


@collective
def solve_riccati(
    model: ContinuousModel,
    P0: Covariance,
    t_span: ArrayLike,
    *,
    method: str = "auto",
    dt: float | None = None,
    rtol: float = 1e-3,
    t_eval: ArrayLike | None = None,
    adapt: Adapt | None = None,
    check: Check = "auto",
    refine: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Integrate a model's differential Riccati equation.

    The equation is E Ṗ Eᵀ = A P Eᵀ + E P Aᵀ + Q − E P Cᵀ N⁻¹ C P Eᵀ. A step costs O(d p²) besides
    products with the model's matrices. Below full rank the result can be far from the true
    solution: see `check`.

    Parameters
    ----------
    model : ContinuousModel
        The matrices of the equation.
    P0 : Covariance
        The initial value. It sets the form and rank.
    t_span : (2,) array_like
        The first and the last time.
    method : {"auto", "euler"}, default "auto"
        "auto" keeps every state semi-definite at any step, and copes with a stiff A. "euler" is
        the paper's scheme, and needs `dt`.
    dt : float, optional
        The length of a step. By default the steps are chosen to meet `rtol`.
    rtol : float, default 1e-3
        The most relative error that a chosen step adds to that of the rank.
    t_eval : array_like, optional
        The times whose states are kept; by default the last alone. Steps end at these times, so
        list here the ends of any brief event in a varying model.
    adapt : Adapt, optional
        Lets "auto" choose the rank too. By default the rank is fixed.
    check : bool or "auto", default "auto"
        Whether to estimate the distance from the true solution, as `Solution.error`. "auto" does
        so unless the run discarded next to nothing, or is Euler's.
    refine : bool, default False
        Whether to refit each returned covariance to the true solution, in its form and rank.
    callback : callable, optional
        `callback(t, P)` is called after each step, and stops the run by returning True.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Solution
        The covariances, and the statistics of the run.

    Raises
    ------
    IntegrationError
        If the run cannot go on.

    Warns
    -----
    AccuracyWarning
        If the checked error is above 0.5.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.ContinuousModel(Q=4.0, C=1.0, N=1.0)
    >>> solution = lrpd.solve_riccati(model, lrpd.PPCA.identity(50, 3, rng=0), (0.0, 5.0))
    >>> round(float(solution.final.s), 2)  # √(Q N)
    2.0
    """
    require_problem(model, P0)
    start, end = _checked_span(t_span)
    outputs = None if t_eval is None else _checked_outputs(t_eval, start, end)
    checks.optional_function(callback, "callback")
    if outputs is not None:
        size = len(np.unique(outputs)) * held(P0.dim) * (1 if adapt else P0.rank)
        require_memory(size, "the covariances", "pass a shorter t_eval, or read them in a callback")
    matrices = continuous_matrices_of(model)
    equations = Equations(partial(matrices.equation, dim=P0.dim), matrices.varies("AQCNE"))
    rtol = checked_rtol(rtol)
    accuracy = Accuracy(check, refine, checked_adapt(adapt))
    run = RiccatiRun(equations, P0, start, end, accuracy, method=method, dt=dt, rtol=rtol)
    solution = run.finish(outputs, callback, progress)
    if not run.is_checked and not refine:
        return solution
    solution, estimate = run.improved(solution, progress)
    if not run.is_checked:
        return solution
    accuracy.warn_if_wrong(estimate, solution.final, "the covariance")
    return replace(solution, error=estimate.error)


def require_problem(model: ContinuousModel, P0: Covariance) -> None:
    refuse_system(model, "model")
    checks.instance(model, "model", ContinuousModel, "a ContinuousModel")
    require_covariance(P0, "P0")
    matrices_of(model).require_dim(P0.dim, "P0")


def checked_rtol(rtol: float) -> float:
    rtol = checks.positive(rtol, "rtol")
    if not SUM_ROUNDING <= rtol < 1.0:
        raise ValueError(f"rtol must be at least 1e-14 and below 1, but is {rtol:g}")
    return rtol


def _checked_span(t_span: ArrayLike) -> tuple[float, float]:
    span = checks.flat(real_array(t_span, "t_span"))
    if span.shape != (2,):
        raise ValueError(f"t_span must be a pair (start, end), but has shape {span.shape}")
    start, end = same_everywhere(checks.vector(span, "t_span", 2), None, "t_span").tolist()
    if end < start:
        raise ValueError(f"t_span must run forwards, but is ({start:g}, {end:g})")
    return start, end


def _checked_outputs(t_eval: ArrayLike, start: float, end: float) -> Array:
    times = checks.ascending(t_eval, "t_eval")
    slack = LOOSE_ROUNDING * max(abs(start), abs(end))  # as arange leaves
    if np.any(times < start - slack) or np.any(times > end + slack):
        raise ValueError(f"t_eval must lie within t_span, ({start:g}, {end:g})")
    return np.clip(times, start, end)


def automatic(
    equations: Equations,
    span: float,
    rtol: float,
    ranks: RankControl | None = None,
    cache: FactorCache | None = None,
    *,
    brief: bool = False,
) -> tuple[Galerkin, AdaptiveSteps]:
    """The stepper and controller of `method="auto"`, for a run of length `span`.

    A `brief` run, such as one between two observations, is first tried with the longest steps.
    """
    stiff_above = 0.0 if brief else _STIFF_SPAN / (span or 1.0)
    known_span = 0.0 if brief else span
    stepper = Galerkin(
        equations, rtol, span=known_span, stiff_above=stiff_above, ranks=ranks, cache=cache
    )
    if brief:
        return stepper, AdaptiveSteps(span, sampled=equations.vary)
    if equations.vary:
        first, longest = span / _FIRST_VARYING, span / _FEWEST_VARYING
        return stepper, AdaptiveSteps(first, longest=longest, sampled=True)
    return stepper, AdaptiveSteps(span / _FIRST_STEPS)


class RiccatiRun:
    """One integration of a Riccati equation, from its options to its `Solution`."""

    def __init__(
        self,
        equations: Equations,
        P0: Covariance,
        start: float,
        end: float,
        accuracy: Accuracy,
        *,
        method: str = "auto",
        dt: float | None = None,
        rtol: float,
        adapt: Adapt | None = None,
        exact_start: Operator | None = None,
    ) -> None:
        """`adapt` chooses the rank if `accuracy` does not, but sets no goal for the check.

        `exact_start` is the true initial value, if P0 is only its truncation.
        """
        if method not in ("auto", "euler"):
            raise ValueError(f'method must be "auto" or "euler", not {method!r}')
        if method == "euler" and dt is None:
            raise ValueError('method="euler" needs dt, the size of its steps')
        ranks, adapt = None, accuracy.adapt or adapt
        if adapt is not None:
            if method == "euler":
                raise ValueError('adapt needs method="auto"; Euler\'s scheme keeps its rank')
            ranks = RankControl(adapt, P0.dim, P0.rank, end - start)

        self._stepper: Euler | Galerkin
        self._controller: Controller
        if dt is None:
            self._stepper, self._controller = automatic(equations, end - start, rtol, ranks)
        else:
            self._controller = FixedSteps(start, checks.positive(dt, "dt"))
            fixed = Galerkin(equations, rtol, span=end - start, ranks=ranks, controlled=False)
            self._stepper = fixed if method == "auto" else Euler(equations)
        equations.begin(last=end)
        self._estimated = equations(start).estimated and form_of(P0).has_diagonal
        self._equations, self._accuracy, self._ranks = equations, accuracy, ranks
        self._is_adaptive = dt is None
        self._step_error = rtol
        if dt is not None:  # an unknown error counts as 1 where it may matter, and forces a check
            self._step_error = float(method == "auto" and (equations.vary or adapt is not None))
        self._start, self._end, self._P0 = start, end, P0
        self._exact_start = exact_start
        self._snapshots = Snapshots(start, factors_of(P0))
        self._history: list[tuple[float, int, str, float]] = []
        self._time, self._size = start, 0.0
        self._discarded = np.zeros(2)  # the sums of the relative and absolute truncation errors

    @cached_property
    def is_checked(self) -> bool:
        """Whether the finished run is to be checked against the exact solution."""
        return self._is_checked(self._growth)

    def _is_checked(self, growth: Callable[[], float]) -> bool:
        relative, absolute = self._discarded.tolist()
        discarded = max(relative, absolute / (self._size or 1.0))
        return self._accuracy.checks(discarded, growth, self._step_error)

    def _growth(self) -> float:
        times = np.linspace(self._start, self._time, _GROWTH_SAMPLES if self._equations.vary else 1)
        return (self._time - self._start) * max(self._equations(t).growth for t in times.tolist())

    def finish(
        self, outputs: Array | None, callback: Callback | None = None, progress: bool = False
    ) -> Solution:
        """Takes all steps, and returns the states at the `outputs`, before any refit."""
        kept: list[Covariance] = []
        t, P = self._start, self._P0

        def keep_outputs() -> None:
            while outputs is not None and len(kept) < len(outputs) and outputs[len(kept)] <= t:
                kept.append(P)

        def solution() -> Solution:
            if outputs is None:
                return Solution(np.array([t]), [P], P, self._stats())
            return Solution(outputs[: len(kept)], kept, P, self._stats())

        keep_outputs()
        stops = [self._end] if outputs is None else [*outputs.tolist(), self._end]
        steps = march(self._stepper, self._controller, t, P, stops)
        with reusing_memory(), progress_bar(progress, "Riccati", self._end - self._start) as report:
            try:
                for t, step in steps:
                    P = step.state
                    self._record(t, step)
                    keep_outputs()
                    report(t - self._start)
                    if asks_to_stop(P.dim, callback, t, P):
                        break
                    self._review_if_slow(P, len(self._history) - len(kept))
            except Breakdown as cause:
                message = f"the run stopped at t = {t:g}: {cause}"
                raise IntegrationError(message, solution()) from None
        if self._ranks is not None and not (self.is_checked and self._accuracy.adapt):
            stats = self._stats()
            self._ranks.warn_if_limited(stats.discarded[stats.rank == self._ranks.limit].sum())
        self._stepper.release()
        self._snapshots.keep(t, factors_of(P))
        return solution()

    def _record(self, t: float, step: Proposal[Covariance]) -> None:
        P, discarded = step.state, step.discarded
        self._time, self._size = t, step.size
        self._history.append((t, P.rank, type(P).__name__, discarded))
        self._discarded += discarded, discarded * step.size
        if self._accuracy.refine or self._is_checked(lambda: 0.0):
            self._snapshots.offer(t, factors_of(P))

    def _review_if_slow(self, P: Covariance, steps: int) -> None:
        """Checks a run that is still far from its end, each time that its steps have doubled.

        It raises if the state is wrong, and loosens `rtol` if truncation leaves a far larger error.
        """
        if not self._is_adaptive or steps < _FIRST_REVIEW or steps & (steps - 1):
            return
        t, half_way = self._time, self._history[-steps // 2][0]
        if steps >= _MOST_STEPS:
            raise Breakdown(f"it has taken {steps} steps; raise rtol, fix dt, or split t_span")
        if self._end - t <= _SLOW * (t - half_way) or not self._discarded[0]:
            return
        estimate = error_of(factors_of(P), self.exact(t), _LEAST_REVIEWED)
        is_stalled = (self._end - t) * steps / 2 > _STALLED * (t - half_way)
        error = estimate.measured if estimate.is_resolved else 0.0
        if error > (TOO_WRONG if is_stalled else _DIVERGED):
            raise Breakdown(
                f"truncation to rank {P.rank} has led it to a relative error of "
                f"{estimate.error:.2g}, and its steps have become very short; give the states "
                "comparable units, use FA or BlockFA at a higher rank, or pass adapt=Adapt(tol)"
            )
        if is_stalled and isinstance(self._stepper, Galerkin):
            self._stepper.rtol = max(self._step_error, _STEP_SHARE * error)

    def exact(self, t: float) -> ExactSolution:
        """The exact solution at a time that the run has reached."""
        times = [step[0] for step in self._history if step[0] <= t]
        P0 = self._exact_start or self._snapshots.following(self._start)[1]
        record = RunRecord(self._equations, P0, self._snapshots, times, self._stepper.resolvents)
        return ExtrapolatedSolution(record, self._start, t)

    def improved(self, solution: Solution, progress: bool) -> tuple[Solution, Estimate]:
        """The solution, refitted as the options ask, and the error of its final covariance."""
        states = dict(zip(solution.t.tolist(), solution.covariances, strict=True))
        states[self._time] = solution.final
        times = list(states)

        def exact(n: int) -> ExactSolution | None:
            return None if times[n] == self._start else self.exact(times[n])

        with reusing_memory():
            results, estimate = self._accuracy.improved(list(states.values()), exact, progress)
        states = dict(zip(times, results, strict=True))
        covariances = [states[t] for t in solution.t.tolist()]
        return replace(solution, covariances=covariances, final=results[-1]), estimate

    def _stats(self) -> RiccatiStats:
        columns = list(zip(*self._history, strict=True)) or [()] * 4
        arrays: list[Array] = list(map(np.array, columns, (float, int, str, float)))
        factorizations = self._stepper.resolvents.factorizations
        counts = len(self._history), self._controller.rejected, factorizations
        return RiccatiStats(*counts, self._estimated, *arrays)
