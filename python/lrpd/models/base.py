"""What continuous and discrete models share."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._types import MatrixLike
from ..covariance.base import Covariance
from ..covariance.gaussian import require_covariance
from ..operators.base import Operator
from ..operators.convert import Layout, require_shape
from ..operators.explicit import Dense
from ..operators.norms import require_semidefinite
from .algebraic import Algebraic
from .equation import IDENTITY
from .schedule import Check, Schedule

# How each matrix is read, and whether its rows and its columns count states.
_ROLES: dict[str, tuple[Layout, bool, bool]] = {
    "A": ("square", True, True),
    "F": ("square", True, True),
    "E": ("square", True, True),
    "Q": ("symmetric", True, True),
    "C": ("rows", False, True),
    "N": ("symmetric", False, False),
    "R": ("symmetric", False, False),
    "B": ("columns", True, False),
    "S": ("columns", True, False),
}
_OPTIONAL = ("C", "B", "E", "S")


class Matrix:
    """Gives read-only access to the model's matrix of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, model: Model | None, owner: type) -> MatrixLike:
        if model is None:
            return self
        schedule = model._matrices.get(self._name)
        return schedule and schedule.value

    def __set__(self, model: Model, value: object) -> None:
        raise AttributeError("a model is immutable; build a new one")


class Model:
    Q = Matrix()
    C = Matrix()
    N = Matrix()
    B = Matrix()

    def __init__(self, **matrices: MatrixLike) -> None:
        self._matrices = {
            name: self._schedule(value, name)
            for name, value in matrices.items()
            if value is not None or name not in _OPTIONAL
        }
        constants = {name: m.constant for name, m in self._matrices.items() if m.constant}
        self._dim = None
        for name, operator in constants.items():
            _, by_rows, by_cols = _ROLES[name]
            if self._dim is None and operator.shape and (by_rows or by_cols):
                self._dim = operator.shape[0 if by_rows else 1]
            require_fit(operator, name, self._dim)
        if "C" in constants and "N" in constants:
            sensors = constants["C"].size or self._dim
            require_shape(constants["N"], "N", sensors, sensors)

    @staticmethod
    def _schedule(value: MatrixLike, name: str) -> Schedule:
        return schedule(value, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **{name: m.value for name, m in self._matrices.items()}), ()

    def __repr__(self) -> str:
        def describe(matrix: Schedule) -> str:
            if matrix.constant is None:
                return "function"
            shape = matrix.constant.shape
            return f"{shape[0]}×{shape[1]}" if shape else f"{matrix.constant.diagonal:g}"

        parts = ", ".join(f"{name}={describe(m)}" for name, m in self._matrices.items())
        return f"{type(self).__name__}({parts})"

    @property
    def _is_data(self) -> bool:
        """Whether it holds no function or LinearOperator."""
        return not any(callable(matrix.value) for matrix in self._matrices.values())

    def _varies(self, names: str) -> bool:
        """Whether any of the matrices with these one-letter names is a function."""
        return any(self._matrices[name].varies for name in names if name in self._matrices)

    def _require_dim(self, dim: int, name: str) -> None:
        if self._dim not in (None, dim):
            raise ValueError(f"{name} has dimension {dim}, but {self!r} has {self._dim} states")

    def _at(self, name: str, time: float, dim: int) -> Operator:
        operator = self._matrices[name].at(time)
        require_fit(operator, name, dim)
        return operator

    def _optional_at(self, name: str, time: float, dim: int) -> Operator | None:
        return self._at(name, time, dim) if name in self._matrices else None

    def _sensors_at(self, time: float, dim: int) -> tuple[Operator | None, Operator]:
        """C and N"""
        C, N = self._optional_at("C", time, dim), self._at("N", time, dim)
        if C is not None:
            count_sensors(C, N, dim)
        return C, N


class StateSpace(Model):
    """A model whose covariance follows a Riccati equation."""

    def residual(self, P: Covariance) -> float:
        """How far P is from steady: the Frobenius norm of what it leaves of the algebraic Riccati
        equation, over that of Q, or over that of the first term if Q is zero.

        It is exact up to 2,048 states, and beyond that estimates the part that is not of low rank.
        In discrete time, P is the covariance before an update.
        """
        require_covariance(P, "P")
        self._require_dim(P.dim, "P")
        return self._algebraic(P.dim).residual(P._factors)

    def _algebraic(self, dim: int) -> Algebraic:
        if self._varies("AFQCNE"):
            raise ValueError("model has matrices that are functions of time; give it constant ones")
        discrete, (C, N) = "F" in self._matrices, self._sensors_at(0, dim)
        if C is None:
            C, N = Dense(np.zeros((1, dim))), IDENTITY
        A, Q = self._at("F" if discrete else "A", 0, dim), self._at("Q", 0, dim)
        return Algebraic(
            dim, A, Q, C, N, self._optional_at("E", 0, dim) or IDENTITY, None, discrete
        )


def schedule(value: MatrixLike, name: str, check: Check | None = require_semidefinite) -> Schedule:
    """A symmetric matrix must pass the `check`."""
    layout = _ROLES[name][0]
    return Schedule(value, name, layout, check if layout == "symmetric" else None)


def require_fit(operator: Operator, name: str, dim: int | None) -> None:
    _, by_rows, by_cols = _ROLES[name]
    require_shape(operator, name, dim if by_rows else None, dim if by_cols else None)


def count_sensors(C: Operator, N: Operator, dim: int) -> int:
    sensors = C.size or dim
    require_shape(N, "N", sensors, sensors)
    return sensors
