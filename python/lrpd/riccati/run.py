"""One integration of a Riccati equation, from its options to its `Solution`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._caching import cached_property
from .._errors import IntegrationError
from .._progress import progress_bar
from .._types import Array
from ..arguments import checks
from ..covariance.base import Covariance
from ..covariance.conversion import factors_of, form_of
from ..linalg.rows import reusing_memory
from ..models.equation import Equations
from ..operators.base import Operator
from ..processes.boundary import asks_to_stop
from .accuracy import TOO_WRONG, Accuracy
from .adapt import Adapt, RankControl
from .checkpoints import Checkpoints
from .euler import Euler
from .exact.continuous import Extrapolation, Record
from .exact.error import Estimate, error_of
from .exact.sweeps import ExactSolution
from .galerkin.resolvent import FactorCache
from .galerkin.stepper import Galerkin
from .solution import RiccatiStats, Solution
from .stepping import AdaptiveSteps, Breakdown, Controller, FixedSteps, Proposal, march

Callback = Callable[[float, Covariance], object]

# ‖A‖ times the horizon, up to which steps that resolve A cost less than factoring it.
_STIFF_HORIZON = 100.0
_FIRST_SAMPLED = 100  # steps in the span, at the length of the first, if the model varies
_FEWEST_SAMPLED = 10  # and at the least, so as not to step over what happens in between
_FIRST_STEPS = 8  # the same for a constant model: a bold first step is cheap to reject
_FIRST_REVIEW, _MOST_STEPS = 2**9, 2**22  # of a run that chooses its steps: seconds, and hours
_CRAWL = 4.0  # times what the later half of the steps covered, if so much is still to go
_HOPELESS = 2**15  # steps still to go at that pace, which take minutes at the least
_STEP_SHARE = 0.5  # of the error that truncation leaves, beyond which a step need not be accurate
_LEAST_REVIEWED = 0.05  # smaller errors seldom slow the steps down
_SAMPLES = 5  # times at which a varying model's growth is taken
_DIVERGED = 2.0  # a relative error, twice that of returning zero


def automatic(
    equations: Equations,
    span: float,
    rtol: float,
    ranks: RankControl | None = None,
    cache: FactorCache | None = None,
    *,
    brief: bool = False,
) -> tuple[Galerkin, AdaptiveSteps]:
    """The default stepper and its controller, for a run of length `span`.

    A `brief` run, such as one between two observations, is first tried with the longest steps.
    """
    stiff_above = 0.0 if brief else _STIFF_HORIZON / (span or 1.0)
    stepper = Galerkin(
        equations,
        rtol,
        span=0.0 if brief else span,
        stiff_above=stiff_above,
        ranks=ranks,
        cache=cache,
    )
    if brief:
        return stepper, AdaptiveSteps(span, sampled=equations.vary)
    if equations.vary:
        return stepper, AdaptiveSteps(
            span / _FIRST_SAMPLED, longest=span / _FEWEST_SAMPLED, sampled=True
        )
    return stepper, AdaptiveSteps(span / _FIRST_STEPS)


class Run:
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
        """`exact_start` is the matrix that P0 stands for, if that is not P0 itself."""
        if method not in ("auto", "euler"):
            raise ValueError(f'method must be "auto" or "euler", not {method!r}')
        if method == "euler" and dt is None:
            raise ValueError('method="euler" needs dt, the size of its steps')
        ranks = None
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
        self._step_error = rtol  # of which nothing is known in fixed steps
        if dt is not None:
            self._step_error = float(method == "auto" and (equations.vary or adapt is not None))
        self._start, self._end, self._P0 = start, end, P0
        self._exact_start = exact_start
        self._checkpoints = Checkpoints(start, factors_of(P0))
        self._history: list[tuple[float, int, str, float]] = []
        self._time, self._size = start, 0.0
        self._discarded = np.zeros(2)  # in all, with and without each step's norm as the unit
        self._exact: dict[float, ExactSolution] = {}

    @cached_property
    def is_checked(self) -> bool:
        """Of a run that has finished."""
        return self._is_checked(self._growth)

    def _is_checked(self, growth: Callable[[], float]) -> bool:
        relative, absolute = self._discarded.tolist()
        discarded = max(relative, absolute / (self._size or 1.0))
        return self._accuracy.checks(discarded, growth, self._step_error)

    def _growth(self) -> float:
        times = np.linspace(self._start, self._time, _SAMPLES if self._equations.vary else 1)
        return (self._time - self._start) * max(self._equations(t).growth for t in times.tolist())

    def finish(
        self, outputs: Array | None, callback: Callback | None = None, progress: bool = False
    ) -> Solution:
        """The result as the steps leave it."""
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
                    self._require_progress(P, len(self._history) - len(kept))
            except Breakdown as cause:
                message = f"the run stopped at t = {t:g}: {cause}"
                raise IntegrationError(message, solution()) from None
        if self._ranks is not None and not (self.is_checked and self._accuracy.adapt):
            stats = self._stats()
            self._ranks.warn_if_limited(stats.discarded[stats.rank == self._ranks.limit].sum())
        self._stepper.release()
        self._checkpoints.keep(t, factors_of(P))
        return solution()

    def _record(self, t: float, step: Proposal[Covariance]) -> None:
        P, discarded = step.state, step.discarded
        self._time, self._size = t, step.size
        self._history.append((t, P.rank, type(P).__name__, discarded))
        self._discarded += discarded, discarded * step.size
        if self._accuracy.refine or self._is_checked(lambda: 0.0):
            self._checkpoints.offer(t, factors_of(P))

    def _require_progress(self, P: Covariance, steps: int) -> None:
        """Each time that its steps have doubled, a run that is far from its end is checked.

        It ends if it is wrong, and takes longer steps if they only follow what truncation stirs up.
        """
        if not self._is_adaptive or steps < _FIRST_REVIEW or steps & (steps - 1):
            return
        t, half_way = self._time, self._history[-steps // 2][0]
        if steps >= _MOST_STEPS:
            raise Breakdown(f"it has taken {steps} steps; raise rtol, fix dt, or split t_span")
        if self._end - t <= _CRAWL * (t - half_way) or not self._discarded[0]:
            return
        estimate = error_of(factors_of(P), self.exact(t), _LEAST_REVIEWED)
        self._exact.clear()
        is_hopeless = (self._end - t) * steps / 2 > _HOPELESS * (t - half_way)
        error = estimate.measured if estimate.is_resolved else 0.0
        if error > (TOO_WRONG if is_hopeless else _DIVERGED):
            raise Breakdown(
                f"truncation to rank {P.rank} has led it to a relative error of "
                f"{estimate.error:.2g}, and its steps have become very short; give the states "
                "comparable units, use FA or BlockFA at a higher rank, or pass adapt=Adapt(tol)"
            )
        if is_hopeless and isinstance(self._stepper, Galerkin):
            self._stepper.rtol = max(self._step_error, _STEP_SHARE * error)

    def exact(self, t: float) -> ExactSolution:
        """The solution at a time that the run has reached. The last one keeps its factors."""
        if t in self._exact:
            return self._exact[t]
        times = [step[0] for step in self._history if step[0] <= t]
        resolvents = self._stepper.resolvents
        is_stiff = bool(resolvents.factorizations)
        P0 = self._exact_start or self._checkpoints.guess(self._start)
        record = Record(self._equations, P0, self._checkpoints, times, resolvents.exact, is_stiff)
        self._exact.clear()
        return self._exact.setdefault(t, Extrapolation(record, self._start, t))

    def improved(self, solution: Solution, progress: bool) -> tuple[Solution, Estimate]:
        """With its covariances refitted as the options ask, and the error of the final one."""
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
        counts = (
            len(self._history),
            self._controller.rejected,
            self._stepper.resolvents.factorizations,
        )
        return RiccatiStats(*counts, self._estimated, *arrays)
