"""`solve_riccati`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._errors import IntegrationError
from .._progress import progress_bar
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.gaussian import require_covariance
from ..models.continuous import ContinuousModel
from .euler import Euler
from .solution import RiccatiStats, Solution
from .stepping import Breakdown, FixedSteps, march


def solve_riccati(
    model: ContinuousModel,
    P0: Covariance,
    t_span: ArrayLike,
    *,
    method: str = "euler",
    dt: float | None = None,
    t_eval: ArrayLike | None = None,
    callback: Callable[[float, Covariance], object] | None = None,
    progress: bool = False,
) -> Solution:
    """Integrates the model's Riccati equation over `t_span`, in the form and rank of `P0`."""
    checks.instance(model, "model", ContinuousModel, "a ContinuousModel")
    require_covariance(P0, "P0")
    model._require_dim(P0.dim, "P0")
    start, end = _checked_span(t_span)
    outputs = None if t_eval is None else _checked_outputs(t_eval, start, end)
    checks.optional_function(callback, "callback")
    if method != "euler":
        raise ValueError(f'method must be "euler", not {method!r}')
    if dt is None:
        raise ValueError('method="euler" needs dt, the size of its steps')
    stepper = Euler(lambda t: model._equation(t, P0.dim))
    controller = FixedSteps(start, checks.positive(dt, "dt"))
    estimated = model._equation(start, P0.dim).estimated and P0._has_diagonal

    kept: list[Covariance] = []
    history: list[tuple[float, int, str, float]] = []
    t, P = start, P0

    def keep_outputs() -> None:
        while outputs is not None and len(kept) < len(outputs) and outputs[len(kept)] <= t:
            kept.append(P)

    def solution() -> Solution:
        columns = list(zip(*history, strict=True)) or [()] * 4
        arrays: list[Array] = list(map(np.array, columns, (float, int, str, float)))
        stats = RiccatiStats(len(history), controller.rejected, 0, estimated, *arrays)
        if outputs is None:
            return Solution(np.array([t]), [P], P, stats)
        return Solution(outputs[: len(kept)], kept, P, stats)

    keep_outputs()
    stops = [end] if outputs is None else [*outputs.tolist(), end]
    with progress_bar(progress, "Riccati", end - start) as report:
        try:
            for t, step in march(stepper, controller, start, P0, stops):
                P = step.state
                history.append((t, P.rank, type(P).__name__, step.discarded))
                keep_outputs()
                report(t - start)
                if callback is not None and callback(t, P):
                    break
        except Breakdown as cause:
            raise IntegrationError(f"the run stopped at t = {t:g}: {cause}", solution()) from None
    return solution()


def _checked_span(t_span: ArrayLike) -> tuple[float, float]:
    span = checks.flat(checks.real_array(t_span, "t_span"))
    if span.shape != (2,):
        raise ValueError(f"t_span must be a pair (start, end), but has shape {span.shape}")
    start, end = checks.vector(span, "t_span", 2).tolist()
    if end < start:
        raise ValueError(f"t_span must run forwards, but is ({start:g}, {end:g})")
    return start, end


def _checked_outputs(t_eval: ArrayLike, start: float, end: float) -> Array:
    given = checks.real_array(t_eval, "t_eval")
    times = checks.vector(given, "t_eval", given.size)
    if np.any(np.diff(times) < 0):
        raise ValueError("t_eval must be in ascending order; sort it")
    slack = 1e-12 * max(abs(start), abs(end))  # as arange leaves
    if np.any(times < start - slack) or np.any(times > end + slack):
        raise ValueError(f"t_eval must lie within t_span, ({start:g}, {end:g})")
    return np.clip(times, start, end)
