"""Models in discrete time."""

from __future__ import annotations

from typing import Any

from .._types import MatrixLike
from ..processes.boundary import collective, team_of
from .base import Matrix, Model
from .matrices import DiscreteMatrices


class DiscreteModel(Model):
    """x⁺ = F x + B u + w and y = C x + v, where the noises w and v have covariances Q and N.

    The matrices are of the kinds that `ContinuousModel` takes. A function gets the step number n:
    C(n) and N(n) belong to observation n, and F(n), Q(n) and B(n) lead from it to the next. A
    3-D array is a stack with one matrix for each n. N may be NaN where a reading is missing.
    """

    F = Matrix()

    @collective
    def __init__(
        self,
        F: MatrixLike = 1.0,
        Q: MatrixLike = 0.0,
        C: MatrixLike = None,
        N: MatrixLike = 1.0,
        *,
        B: MatrixLike = None,
        rows: Any = None,
    ) -> None:
        self._matrices = DiscreteMatrices(team_of(rows), F=F, Q=Q, C=C, N=N, B=B)
