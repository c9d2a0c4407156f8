"""What continuous and discrete models share."""

from __future__ import annotations

from functools import partial
from typing import Any

from .._types import MatrixLike
from ..covariance.base import Covariance
from ..covariance.conversion import factors_of
from ..covariance.gaussian import require_covariance
from ..operators.binding import unbound
from ..processes.boundary import collective
from .matrices import Matrices


class Matrix:
    """Gives read-only access to the model's matrix of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, model: Model | None, owner: type) -> MatrixLike:
        if model is None:
            return self
        schedule = model._matrices.schedules.get(self._name)
        return schedule and unbound(schedule.value)

    def __set__(self, model: Model, value: object) -> None:
        raise AttributeError("a model is immutable; build a new one")


class Model:
    """A model whose covariance follows a Riccati equation."""

    Q = Matrix()
    C = Matrix()
    N = Matrix()
    B = Matrix()

    _matrices: Matrices

    @property
    def discrete(self) -> bool:
        return self._matrices.discrete

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._matrices.given()), ()

    def __repr__(self) -> str:
        return repr(self._matrices)

    @property
    def __rows__(self) -> int | None:
        return self._matrices.rows if vars(self) else None

    @collective
    def residual(self, P: Covariance) -> float:
        """How far P is from steady: the Frobenius norm of what it leaves of the algebraic Riccati
        equation, over that of Q, or over that of the first term if Q is zero.

        It is exact up to 2,048 states, and beyond that estimates the part that is not of low rank.
        In discrete time, P is the covariance before an update.
        """
        require_covariance(P, "P")
        self._matrices.require_dim(P.dim, "P")
        return self._matrices.algebraic(0, P.dim).residual(factors_of(P))


def matrices_of(model: Model) -> Matrices:
    return model._matrices
