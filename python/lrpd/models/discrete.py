"""Models in discrete time."""

from __future__ import annotations

from .._types import MatrixLike
from .base import Matrix, Model
from .matrices import DiscreteMatrices


class DiscreteModel(Model):
    """x⁺ = F x + B u + w and y = C x + v, where the noises w and v have covariances Q and N.

    The matrices are of the kinds that `ContinuousModel` takes. A function gets the step number n:
    C(n) and N(n) belong to observation n, and F(n), Q(n) and B(n) lead from it to the next. A
    3-D array is a stack with one matrix for each n. N may be NaN where a reading is missing.
    """

    F = Matrix()

    def __init__(
        self,
        F: MatrixLike = 1.0,
        Q: MatrixLike = 0.0,
        C: MatrixLike = None,
        N: MatrixLike = 1.0,
        *,
        B: MatrixLike = None,
    ) -> None:
        self._matrices = DiscreteMatrices(F=F, Q=Q, C=C, N=N, B=B)
