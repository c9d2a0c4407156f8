"""Models in continuous time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import warn
from .._types import MatrixLike
from ..arguments import checks
from ..covariance.base import Covariance
from ..covariance.conversion import form_of
from ..covariance.gaussian import require_covariance
from ..covariance.tangent import Tangent, tangent_at
from ..processes.boundary import collective, team_of
from .base import Matrix, Model
from .matrices import ContinuousMatrices


class ContinuousModel(Model):
    """E ẋ = A x + B u + w and y = C x + v, where the noises w and v have intensities Q and N.

    Its covariance follows E Ṗ Eᵀ = A P Eᵀ + E P Aᵀ + Q − E P Cᵀ N⁻¹ C P Eᵀ, the Lyapunov equation
    if C is None. Each matrix may be a scalar, a diagonal, a dense or sparse matrix, a factored
    matrix, a covariance, a LinearOperator, or a function of t that returns one of them. A 1-D C is
    one row, and a 1-D B is one column. Arrays are copied; factored matrices stay borrowed.
    """

    A = Matrix()
    E = Matrix()
    _matrices: ContinuousMatrices

    @collective
    def __init__(
        self,
        A: MatrixLike = 0.0,
        Q: MatrixLike = 0.0,
        C: MatrixLike = None,
        N: MatrixLike = 1.0,
        *,
        B: MatrixLike = None,
        E: MatrixLike = None,
        rows: Any = None,
    ) -> None:
        self._matrices = ContinuousMatrices(team_of(rows), A=A, Q=Q, C=C, N=N, B=B, E=E)

    @collective
    def derivative(self, P: Covariance, t: float = 0.0) -> Tangent:
        """The right-hand side Ṗ at time t, projected onto the tangent space at P."""
        require_covariance(P, "P")
        self._matrices.require_dim(P.dim, "P")
        equation = self._matrices.equation(checks.number(t, "t"), P.dim)
        if form_of(P).has_diagonal and equation.estimated:
            warn(
                "the diagonal of A, Q or CᵀN⁻¹C is estimated by probing; a LinearOperator can "
                "supply its own through a diagonal() method"
            )
        with np.errstate(over="ignore", invalid="ignore"):
            velocity = equation.derivative(P)
            if not np.isfinite(np.sum(velocity.dR) + velocity.dD.mean()):
                raise ValueError("the derivative overflows float64; rescale P or the model")
        return tangent_at(P, velocity)


def continuous_matrices_of(model: ContinuousModel) -> ContinuousMatrices:
    return model._matrices
