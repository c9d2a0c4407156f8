"""`solve_riccati`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..arguments import checks
from ..arguments.checks import real_array
from ..covariance.base import Covariance
from ..covariance.gaussian import require_covariance
from ..linalg.precision import LOOSE_ROUNDING, SUM_ROUNDING
from ..models.equation import Equations
from ..models.model import ContinuousModel, continuous_matrices_of, matrices_of
from ..processes.boundary import collective
from .accuracy import Accuracy, Check
from .adapt import Adapt, checked_adapt
from .run import Callback, Run
from .solution import Solution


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
    """Integrates the model's Riccati equation over `t_span`, in the form and rank of `P0`.

    `method="auto"` keeps every state semi-definite at any step, and copes with a stiff A. Its
    steps are `dt` long, or else chosen so that each adds a relative error of at most `rtol` to
    that of the rank. `adapt` lets it choose the rank too. `method="euler"` is the paper's scheme,
    and needs `dt`. A step costs O(d p²) besides products with the model's matrices.

    Below full rank the result can be far from the true solution. `check=True` estimates that error,
    as `Solution.error`, and gives an `AccuracyWarning` if it is above 0.5. "auto" does so unless
    the run discarded next to nothing, or is Euler's. `refine=True` refits each returned covariance
    to the true solution, in its form and rank.

    The states at `t_eval` are kept, or else the last one alone. Steps end at those times, so list
    there the ends of any brief event in a varying model. `callback(t, P)` is called after each
    step, and stops the run by returning True. A run that cannot go on raises `IntegrationError`.
    """
    require_problem(model, P0)
    start, end = _checked_span(t_span)
    outputs = None if t_eval is None else _checked_outputs(t_eval, start, end)
    checks.optional_function(callback, "callback")
    matrices = continuous_matrices_of(model)
    equations = Equations(partial(matrices.equation, dim=P0.dim), matrices.varies("AQCNE"))
    rtol = checked_rtol(rtol)
    accuracy = Accuracy(check, refine, checked_adapt(adapt))
    run = Run(equations, P0, start, end, accuracy, method=method, dt=dt, rtol=rtol, adapt=adapt)
    solution = run.finish(outputs, callback, progress)
    if not run.is_checked and not refine:
        return solution
    solution, estimate = run.improved(solution, progress)
    if not run.is_checked:
        return solution
    accuracy.warn_if_wrong(estimate, solution.final, "the covariance")
    return replace(solution, error=estimate.error)


def require_problem(model: ContinuousModel, P0: Covariance) -> None:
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
