"""Models in continuous time."""

from __future__ import annotations

import numpy as np

from .._errors import warn
from .._types import MatrixLike
from ..arguments import checks
from ..covariance.base import Covariance
from ..covariance.gaussian import require_covariance
from ..covariance.tangent import Tangent
from ..operators.base import Operator
from ..operators.composite import multiply
from .base import Matrix, StateSpace
from .equation import IDENTITY, Assembly, Equation


class ContinuousModel(StateSpace):
    """E ẋ = A x + B u + w and y = C x + v, where the noises w and v have intensities Q and N.

    Its covariance follows E Ṗ Eᵀ = A P Eᵀ + E P Aᵀ + Q − E P Cᵀ N⁻¹ C P Eᵀ, the Lyapunov equation
    if C is None. Each matrix may be a scalar, a diagonal, a dense or sparse matrix, a factored
    matrix, a covariance, a LinearOperator, or a function of t that returns one of them. A 1-D C is
    one row, and a 1-D B is one column. Arrays are copied; factored matrices stay borrowed.
    """

    A = Matrix()
    E = Matrix()

    def __init__(
        self,
        A: MatrixLike = 0.0,
        Q: MatrixLike = 0.0,
        C: MatrixLike = None,
        N: MatrixLike = 1.0,
        *,
        B: MatrixLike = None,
        E: MatrixLike = None,
    ) -> None:
        super().__init__(A=A, Q=Q, C=C, N=N, B=B, E=E)
        self._assembly = Assembly()

    def derivative(self, P: Covariance, t: float = 0.0) -> Tangent:
        """The right-hand side Ṗ at time t, projected onto the tangent space at P."""
        require_covariance(P, "P")
        self._require_dim(P.dim, "P")
        equation = self._equation(checks.number(t, "t"), P.dim)
        if P._has_diagonal and equation.estimated:
            warn(
                "the diagonal of A, Q or CᵀN⁻¹C is estimated by probing; a LinearOperator can "
                "supply its own through a diagonal() method"
            )
        with np.errstate(over="ignore", invalid="ignore"):
            tangent = equation.derivative(P)
            if not np.isfinite(np.sum(tangent.dR) + np.sum(tangent._rate)):
                raise ValueError("the derivative overflows float64; rescale P or the model")
        return tangent._evaluated()

    def _equation(self, t: float, dim: int, *, observed: bool = True) -> Equation:
        C, N = self._sensors_at(t, dim) if observed else (None, IDENTITY)
        return self._equation_with(C, N, t, dim)

    def _equation_with(self, C: Operator | None, N: Operator, t: float, dim: int) -> Equation:
        A, Q = self._at("A", t, dim), self._at("Q", t, dim)
        return self._assembly(A, Q, C, N, self._optional_at("E", t, dim))

    def _input(self, t: float, dim: int) -> Operator | None:
        """E⁻¹B"""
        B = self._optional_at("B", t, dim)
        return B and multiply(self._inverse_mass(t, dim), B)

    def _inverse_mass(self, t: float, dim: int) -> Operator:
        E = self._optional_at("E", t, dim)
        return IDENTITY if E is None else self._assembly.inverse_mass(E)
