"""`solve_riccati`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._errors import IntegrationError
from .._progress import progress_bar
from .._types import Array
from ..arguments import checks
from ..arguments.arrays import real_array
from ..covariance.base import Covariance
from ..covariance.conversion import form_of
from ..covariance.gaussian import require_covariance
from ..linalg.memory import reusing_memory
from ..linalg.precision import LOOSE_ROUNDING, SUM_ROUNDING
from ..models.base import matrices_of
from ..models.continuous import ContinuousModel, continuous_matrices_of
from ..models.equation import Equations
from ..processes.boundary import asks_to_stop, collective
from .adapt import Adapt, RankControl, checked_adapt
from .euler import Euler
from .galerkin.resolvent import FactorCache
from .galerkin.stepper import Galerkin
from .solution import RiccatiStats, Solution
from .stepping import AdaptiveSteps, Breakdown, Controller, FixedSteps, march

Callback = Callable[[float, Covariance], object]

# ‖A‖ times the horizon, up to which steps that resolve A cost less than factoring it.
_STIFF_HORIZON = 100.0
_FIRST_SAMPLED = 100  # steps in the span, at the length of the first, if the model varies
_FEWEST_SAMPLED = 10  # and at the least, so as not to step over what happens in between
_FIRST_STEPS = 8  # the same for a constant model: a bold first step is cheap to reject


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
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Integrates the model's Riccati equation over `t_span`, in the form and rank of `P0`.

    `method="auto"` keeps every state semi-definite at any step, and copes with a stiff A. Its
    steps are `dt` long, or else chosen so that each adds a relative error of at most `rtol` to
    that of the rank. `adapt` lets it choose the rank too. `method="euler"` is the paper's scheme,
    and needs `dt`. A step costs O(d p²) besides products with the model's matrices.

    The states at `t_eval` are kept, or else the last one alone. `callback(t, P)` is called after
    each step, and stops the run by returning True. A run that cannot go on raises
    `IntegrationError`.
    """
    require_problem(model, P0)
    start, end = _checked_span(t_span)
    outputs = None if t_eval is None else _checked_outputs(t_eval, start, end)
    checks.optional_function(callback, "callback")
    matrices = continuous_matrices_of(model)
    equations = Equations(partial(matrices.equation, dim=P0.dim), matrices.varies("AQCNE"))
    run = Run(equations, P0, start, end, method=method, dt=dt, rtol=rtol, adapt=adapt)
    return run.finish(outputs, callback, progress)


def require_problem(model: ContinuousModel, P0: Covariance) -> None:
    checks.instance(model, "model", ContinuousModel, "a ContinuousModel")
    require_covariance(P0, "P0")
    matrices_of(model).require_dim(P0.dim, "P0")


def checked_rtol(rtol: float) -> float:
    rtol = checks.positive(rtol, "rtol")
    if not SUM_ROUNDING <= rtol < 1.0:
        raise ValueError(f"rtol must be at least 1e-14 and below 1, but is {rtol:g}")
    return rtol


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
    """One integration, from its options to its `Solution`."""

    def __init__(
        self,
        equations: Equations,
        P0: Covariance,
        start: float,
        end: float,
        *,
        method: str = "auto",
        dt: float | None = None,
        rtol: float,
        adapt: Adapt | None = None,
    ) -> None:
        if method not in ("auto", "euler"):
            raise ValueError(f'method must be "auto" or "euler", not {method!r}')
        if method == "euler" and dt is None:
            raise ValueError('method="euler" needs dt, the size of its steps')
        rtol = checked_rtol(rtol)
        self._ranks = None
        if (adapt := checked_adapt(adapt)) is not None:
            if method == "euler":
                raise ValueError('adapt needs method="auto"; Euler\'s scheme keeps its rank')
            self._ranks = RankControl(adapt, P0.dim, P0.rank, end - start)

        self._stepper: Euler | Galerkin
        self._controller: Controller
        if dt is None:
            self._stepper, self._controller = automatic(equations, end - start, rtol, self._ranks)
        else:
            self._controller = FixedSteps(start, checks.positive(dt, "dt"))
            fixed = Galerkin(equations, rtol, span=end - start, ranks=self._ranks, controlled=False)
            self._stepper = fixed if method == "auto" else Euler(equations)
        equations.begin(last=end)
        self._estimated = equations(start).estimated and form_of(P0).has_diagonal
        self._start, self._end, self._P0 = start, end, P0

    def finish(
        self, outputs: Array | None, callback: Callback | None = None, progress: bool = False
    ) -> Solution:
        kept: list[Covariance] = []
        history: list[tuple[float, int, str, float]] = []
        t, P = self._start, self._P0

        def keep_outputs() -> None:
            while outputs is not None and len(kept) < len(outputs) and outputs[len(kept)] <= t:
                kept.append(P)

        def solution() -> Solution:
            if outputs is None:
                return Solution(np.array([t]), [P], P, self._stats(history))
            return Solution(outputs[: len(kept)], kept, P, self._stats(history))

        keep_outputs()
        stops = [self._end] if outputs is None else [*outputs.tolist(), self._end]
        steps = march(self._stepper, self._controller, t, P, stops)
        overrun = 0.0
        with reusing_memory(), progress_bar(progress, "Riccati", self._end - self._start) as report:
            try:
                for t, step in steps:
                    P, overrun = step.state, overrun + step.overrun
                    history.append((t, P.rank, type(P).__name__, step.discarded))
                    keep_outputs()
                    report(t - self._start)
                    if asks_to_stop(P.dim, callback, t, P):
                        break
            except Breakdown as cause:
                message = f"the run stopped at t = {t:g}: {cause}"
                raise IntegrationError(message, solution()) from None
        if self._ranks is not None:
            self._ranks.warn_if_limited(overrun)
        return solution()

    def _stats(self, history: list[tuple[float, int, str, float]]) -> RiccatiStats:
        columns = list(zip(*history, strict=True)) or [()] * 4
        arrays: list[Array] = list(map(np.array, columns, (float, int, str, float)))
        counts = len(history), self._controller.rejected, self._stepper.factorizations
        return RiccatiStats(*counts, self._estimated, *arrays)


def _checked_span(t_span: ArrayLike) -> tuple[float, float]:
    span = checks.flat(real_array(t_span, "t_span"))
    if span.shape != (2,):
        raise ValueError(f"t_span must be a pair (start, end), but has shape {span.shape}")
    start, end = checks.vector(span, "t_span", 2).tolist()
    if end < start:
        raise ValueError(f"t_span must run forwards, but is ({start:g}, {end:g})")
    return start, end


def _checked_outputs(t_eval: ArrayLike, start: float, end: float) -> Array:
    times = checks.ascending(t_eval, "t_eval")
    slack = LOOSE_ROUNDING * max(abs(start), abs(end))  # as arange leaves
    if np.any(times < start - slack) or np.any(times > end + slack):
        raise ValueError(f"t_eval must lie within t_span, ({start:g}, {end:g})")
    return np.clip(times, start, end)
