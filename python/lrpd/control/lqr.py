"""`lqr` and `dlqr`. An infinite horizon is a steady state of the dual filter."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._types import MatrixLike
from ..arguments import checks
from ..covariance.base import Covariance
from ..covariance.gaussian import require_covariance
from ..processes.boundary import collective, serial
from ..riccati.accuracy import Accuracy, Check
from ..riccati.adapt import Adapt, checked_adapt
from ..riccati.driver import checked_rtol
from ..riccati.stepping import DEFAULT_RTOL
from ..steady.driver import solve
from ..steady.problem import CONTROL, SteadyProblem
from .horizon import continuous_regulator, discrete_regulator, zero_final_cost
from .regulator import DiscretePlant, Plant, Regulator, feedback_from

_STEADY_RTOL = 1e-8  # that of `steady_state`


@collective
def lqr(
    A: MatrixLike,
    B: MatrixLike,
    Q: MatrixLike,
    R: MatrixLike,
    X: Covariance | None = None,
    *,
    S: MatrixLike = None,
    E: MatrixLike = None,
    times: ArrayLike | None = None,
    rtol: float | None = None,
    adapt: Adapt | None = None,
    check: Check = "auto",
    refine: bool = False,
    progress: bool = False,
) -> Regulator:
    """The feedback that minimises ∫ xᵀQ x + 2 xᵀS u + uᵀR u dt subject to E ẋ = A x + B u.

    `X` sets the form and rank of the cost. Without it they are chosen to meet `rtol`, and `adapt`
    chooses the rank to meet its own tolerance.

    Without `times` the horizon is infinite, and `rtol`, 1e-8 by default, bounds the residual before
    any truncation to `X` or by `adapt`. A larger one, or a loop that is not stable, gives an
    `AccuracyWarning`. The weights may be indefinite, as long as the stabilising cost is not.

    With `times`, an increasing grid that ends at the horizon, the final state costs (E x)ᵀ X (E x),
    or nothing. The matrices may then be functions of time, and `rtol`, `check` and `refine` are
    those of `solve_riccati`. The error that is checked is that of the gain at the first time.
    """
    plant = Plant(A=A, B=B, Q=Q, R=R, S=S, E=E)
    _check_arguments(plant, X, adapt)
    accuracy = Accuracy(check, refine, adapt)
    if times is None:
        return _infinite_horizon(plant, X, rtol, accuracy, "times")
    grid = checks.ascending(times, "times")
    if len(grid) < 2 or not np.diff(grid).all():
        raise ValueError("times must hold two or more distinct times, such as (0, horizon)")
    rtol = checked_rtol(DEFAULT_RTOL if rtol is None else rtol)
    if X is None:
        X, adapt = zero_final_cost(plant.states(float(grid[-1])), rtol, adapt, discrete=False)
    return continuous_regulator(plant, X, grid, rtol, adapt, accuracy, progress)


@collective
def dlqr(
    A: MatrixLike,
    B: MatrixLike,
    Q: MatrixLike,
    R: MatrixLike,
    X: Covariance | None = None,
    *,
    S: MatrixLike = None,
    steps: int | None = None,
    rtol: float | None = None,
    adapt: Adapt | None = None,
    check: Check = "auto",
    refine: bool = False,
    progress: bool = False,
) -> Regulator:
    """The feedback that minimises Σ xᵀQ x + 2 xᵀS u + uᵀR u subject to x⁺ = A x + B u.

    The arguments are those of `lqr`. With `steps`, the sum runs over the steps 0 to `steps` − 1,
    the final state costs xᵀX x, and the matrices may be functions of the step.
    """
    plant = DiscretePlant(A=A, B=B, Q=Q, R=R, S=S)
    _check_arguments(plant, X, adapt)
    accuracy = Accuracy(check, refine, adapt)
    if steps is None:
        return _infinite_horizon(plant, X, rtol, accuracy, "steps")
    steps = checks.count(steps, "steps")
    rtol = checked_rtol(DEFAULT_RTOL if rtol is None else rtol)
    if X is None:
        X, adapt = zero_final_cost(plant.states(steps - 1), rtol, adapt, discrete=True)
    return discrete_regulator(plant, X, steps, rtol, adapt, accuracy, progress)


def _check_arguments(plant: Plant, X: Covariance | None, adapt: Adapt | None) -> None:
    checked_adapt(adapt)
    if X is not None:
        require_covariance(X, "X")
        serial(X.dim, "a regulator")
        plant.require_dim(X.dim, "X")


def _infinite_horizon(
    plant: Plant, X: Covariance | None, rtol: float | None, accuracy: Accuracy, horizon: str
) -> Regulator:
    """`horizon` names the argument that would have made the horizon finite, for messages."""
    if plant.is_varying:
        raise ValueError(f"matrices that are functions need a horizon; give {horizon}")
    if accuracy.refine:
        raise ValueError(
            f"refine is for a finite horizon; give {horizon}, or leave it out, as the cost of an "
            "infinite one is always fitted to the solution"
        )
    rtol = checked_rtol(_STEADY_RTOL if rtol is None else rtol)
    equation = plant.algebraic(0, plant.states(0) if X is None else X.dim)
    problem = SteadyProblem(equation, X, rtol, accuracy.adapt, stabilising=True, terms=CONTROL)
    cost, candidate, method = solve(problem)
    plant.clear_cache()
    assert candidate.poles is not None
    feedback = feedback_from(equation, candidate.P)
    return Regulator(plant, None, [cost], feedback, candidate.poles.worst, method=method)
