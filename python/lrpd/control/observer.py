"""`lqe`, and the steady Kalman gain that it returns."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import factors_of
from ..models.model import ContinuousModel, DiscreteModel, matrices_of
from ..processes.boundary import collective
from ..riccati.adapt import Adapt
from ..steady.driver import problem_of, solve
from .regulator import dense_gain, feedback_from


class Observer:
    """The steady Kalman filter of a model, as `lqe` returns it.

    Attributes
    ----------
    covariance : Covariance
        The covariance of its error: in discrete time, before an update.
    pole : complex
        The least stable pole of A − L C or F − L C.
    method : str
        The solver: "dense", "radi" or "iterative".
    """

    def __init__(
        self,
        model: ContinuousModel | DiscreteModel,
        covariance: Covariance,
        feedback: Array | Covariance,
        pole: complex,
        method: str,
    ) -> None:
        """`feedback` is Lᵀ, or for many sensors the P that it comes from."""
        self._model, self._feedback = model, feedback
        self.covariance, self.pole, self.method = covariance, pole, method

    def __repr__(self) -> str:
        return f"Observer(covariance={self.covariance!r}, pole={self.pole:.3g})"

    @property
    def residual(self) -> float:
        """The residual of `covariance`, as `model.residual` gives it."""
        return self._model.residual(self.covariance)

    def gain(self) -> Array:
        """Form the gain L of E ẋ = A x + L (y − C x), or of x⁺ = F x + L (y − C x).

        Returns
        -------
        (d, k) ndarray
            L, taken from the solution before its rank was truncated.
        """
        if isinstance(self._feedback, np.ndarray):
            return self._feedback.T.copy()
        equation = matrices_of(self._model).algebraic(0, self._feedback.dim)
        return dense_gain(equation.gain(factors_of(self._feedback)).T, "kalman_filter").T


@collective
def lqe(
    model: ContinuousModel | DiscreteModel,
    P0: Covariance | None = None,
    *,
    rtol: float = 1e-8,
    adapt: Adapt | None = None,
) -> Observer:
    """Design the steady Kalman filter, whose gain makes the observer stable.

    Parameters
    ----------
    model : ContinuousModel or DiscreteModel
        A constant model with sensors.
    P0 : Covariance, optional
        Sets the form and rank of the covariance, which by default are chosen to meet `rtol`.
    rtol : float, default 1e-8
        The bound on the residual of the algebraic Riccati equation.
    adapt : Adapt, optional
        Chooses the rank to meet its own tolerance.

    Returns
    -------
    Observer
        The gain, and the covariance of the error.

    Raises
    ------
    ValueError
        If the model has no C.

    Warns
    -----
    AccuracyWarning
        If the residual is above `rtol`, or the loop is not stable.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> A = np.array([[0.0, 1.0], [0.0, 0.0]])
    >>> observer = lrpd.lqe(lrpd.ContinuousModel(A, Q=1.0, C=[1.0, 0.0], N=1.0))
    >>> observer.gain().round(2).tolist()
    [[1.73], [1.0]]
    """
    problem = problem_of(model, P0, rtol, adapt, stabilising=True)
    if not problem.stabilising:
        raise ValueError("model has no sensors, and so no gain; give it a C, or use steady_state")
    covariance, candidate, method = solve(problem)
    assert candidate.poles is not None
    feedback = feedback_from(problem.equation, candidate.P)
    return Observer(model, covariance, feedback, candidate.poles.worst, method)


def model_and_feedback(
    observer: Observer,
) -> tuple[ContinuousModel | DiscreteModel, Array | Covariance]:
    return observer._model, observer._feedback
