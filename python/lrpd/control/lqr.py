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
    """Design the linear-quadratic regulator in continuous time.

    The feedback u = −K x minimises ∫ xᵀQ x + 2 xᵀS u + uᵀR u dt subject to E ẋ = A x + B u. The
    matrices are of the kinds that `ContinuousModel` takes, and may be functions of time only with
    `times`. For an infinite horizon the weights may be indefinite, as long as the stabilising cost
    is not.

    Parameters
    ----------
    A : (d, d) matrix
        The dynamics.
    B : (d, m) matrix
        The input matrix.
    Q : (d, d) matrix
        The weight of the states.
    R : (m, m) matrix
        The weight of the inputs.
    X : Covariance, optional
        Sets the form and rank of the cost, which by default are chosen to meet `rtol`. With
        `times`, the final state costs (E x)ᵀ X (E x), or by default nothing.
    S : (d, m) matrix, optional
        The cross weight, zero by default.
    E : (d, d) matrix, optional
        The mass matrix, the identity by default.
    times : array_like, optional
        An increasing grid that ends at the horizon. By default the horizon is infinite.
    rtol : float, optional
        For an infinite horizon, the bound on the residual before any truncation to `X` or by
        `adapt`, 1e-8 by default. With `times`, as in `solve_riccati`, 1e-3 by default.
    adapt : Adapt, optional
        Chooses the rank to meet its own tolerance.
    check : bool or "auto", default "auto"
        With `times`, as in `solve_riccati`. The error that is checked is that of the gain at the
        first time.
    refine : bool, default False
        With `times`, as in `solve_riccati`.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Regulator
        The gain and the cost.

    Warns
    -----
    AccuracyWarning
        For an infinite horizon, if the residual is above `rtol` or the loop is not stable.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> A, B = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[0.0], [1.0]])
    >>> regulator = lrpd.lqr(A, B, Q=1.0, R=1.0)
    >>> regulator.gain().round(2).tolist()
    [[1.0, 1.73]]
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
    """Design the linear-quadratic regulator in discrete time.

    The feedback u = −K x minimises Σ xᵀQ x + 2 xᵀS u + uᵀR u subject to x⁺ = A x + B u.

    Parameters
    ----------
    A, B, Q, R
        As in `lqr`.
    X
        As in `lqr`.
    S
        As in `lqr`.
    steps : int, optional
        The horizon, infinite by default. With it, the sum runs over the steps 0 to `steps` − 1,
        the final state costs xᵀX x, and the matrices may be functions of the step.
    rtol
        As in `lqr`.
    adapt
        As in `lqr`.
    check
        As in `lqr`.
    refine, progress
        As in `lqr`.

    Returns
    -------
    Regulator
        The gain and the cost.

    Warns
    -----
    AccuracyWarning
        As in `lqr`.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> A, B = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.0], [1.0]])
    >>> lrpd.dlqr(A, B, Q=1.0, R=1.0).gain().round(2).tolist()
    [[0.42, 1.24]]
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
    problem = SteadyProblem(
        equation, X, rtol, accuracy.adapt, stabilising=True, terms=CONTROL, may_be_indefinite=True
    )
    cost, candidate, method = solve(problem)
    plant.clear_cache()
    assert candidate.poles is not None
    feedback = feedback_from(equation, candidate.P)
    return Regulator(plant, None, [cost], feedback, candidate.poles.worst, method=method)
