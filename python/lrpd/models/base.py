"""What continuous and discrete models share."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from .._types import Array, MatrixLike
from ..arguments.matching import Order
from ..arguments.matrices import Layout, Sides
from ..covariance.base import Covariance
from ..covariance.gaussian import require_covariance
from ..operators.base import Operator
from ..operators.convert import require_shape
from ..operators.explicit import Dense, Scaling
from ..operators.norms import require_semidefinite
from .algebraic import Algebraic
from .equation import IDENTITY
from .schedule import Check, Entry, Schedule

# How each matrix is read, and what its rows and its columns count.
_ROLES: dict[str, tuple[Layout, str, str]] = {
    "A": ("square", "states", "states"),
    "F": ("square", "states", "states"),
    "E": ("square", "states", "states"),
    "Q": ("symmetric", "states", "states"),
    "C": ("rows", "sensors", "states"),
    "N": ("symmetric", "sensors", "sensors"),
    "R": ("symmetric", "inputs", "inputs"),
    "B": ("columns", "states", "inputs"),
    "S": ("columns", "states", "inputs"),
}
_OPTIONAL = ("C", "B", "E", "S")


Self = TypeVar("Self", bound="Model")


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

    discrete: ClassVar[bool] = False

    def __init__(self, **matrices: MatrixLike) -> None:
        self._matrices = {
            name: self._schedule(value, name)
            for name, value in matrices.items()
            if value is not None or name not in _OPTIONAL
        }
        # The first matrix that labels the states, the sensors or the inputs sets their order.
        self._orders: dict[str, Order] = {}
        self._dim: int | None = None
        for name, matrix in self._matrices.items():
            if matrix.given.is_stack and not self.discrete:
                raise ValueError(
                    f"{name} is a stack of shape {matrix.value.shape}, but continuous time has no "
                    "steps; pass a function of t"
                )
            if name != "N":
                self._note_orders(name, matrix.given.sides, *_ROLES[name][1:])
                self._matrices[name] = matrix.in_order(*map(self._orders.get, _ROLES[name][1:]))
        for name, matrix in self._matrices.items():
            if not matrix.is_function:
                self._note_dim(matrix.at(0).operator, name)
        if "C" in self._matrices and not self._varies("CN"):
            C, N = self._sensor_entries(0)
            assert C is not None
            sensors = C.operator.size or self._dim
            require_shape(N.operator, "N", sensors, sensors)

    def _note_orders(self, name: str, sides: Sides, *roles: str) -> None:
        for role, labels in zip(roles, sides, strict=False):
            if (order := Order.of(labels, name)) is not None:
                self._orders[role] = self._orders.get(role, order).enriched(order)

    def _note_dim(self, operator: Operator, name: str) -> None:
        roles = _ROLES[name][1:]
        if self._dim is None and operator.shape and "states" in roles:
            self._dim = operator.shape[roles.index("states")]
        require_fit(operator, name, self._dim)

    def _for_a_run(self: Self) -> Self:
        """A twin whose orders a run may add to."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _orders=dict(self._orders))
        return twin

    @staticmethod
    def _schedule(value: MatrixLike, name: str) -> Schedule:
        return schedule(value, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **{name: m.given for name, m in self._matrices.items()}), ()

    def __repr__(self) -> str:
        def describe(matrix: Schedule) -> str:
            if matrix.constant is None:
                return "function" if matrix.is_function else "×".join(map(str, matrix.value.shape))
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

    def _entry(self, name: str, time: float, matrix: Schedule | None = None) -> Entry:
        """The model's matrix or one in its place, with the states in the model's order."""
        matrix = matrix or self._matrices[name]
        if not (self._orders or matrix.varies or any(matrix.given.sides)):
            return matrix.at(time)
        roles = _ROLES[name][1:]
        orders = [None if role == "sensors" else self._orders.get(role) for role in roles]
        entry = matrix.at(time, *orders)
        if matrix.is_function and "states" in roles and "states" not in self._orders:
            side = entry.sides[roles.index("states")]
            self._note_orders(name, Sides(side), "states")
        return entry

    def _at(self, name: str, time: float, dim: int) -> Operator:
        operator = self._entry(name, time).operator
        require_fit(operator, name, dim)
        return operator

    def _optional_at(self, name: str, time: float, dim: int) -> Operator | None:
        return self._at(name, time, dim) if name in self._matrices else None

    def _sensor_entries(
        self,
        time: float,
        C: Entry | None = None,
        N: Schedule | None = None,
        order: Order | None = None,
    ) -> tuple[Entry | None, Entry]:
        """C and N, or what replaces them. N follows the rows of C, or else the `order`."""
        if C is None and "C" in self._matrices:
            C, order = self._entry("C", time), self._orders.get("sensors")
        if C is not None:
            own = Order.of(C.sides.rows, "C")
            if own is not None and (order is None or order.labels is not own.labels):
                order = own
            elif order is None and isinstance(C.operator, Scaling):
                order = self._orders.get("states")
        return C, (N or self._matrices["N"]).at(time, order, order)

    def _sensors_at(
        self, time: float, dim: int, present: Array | None = None
    ) -> tuple[Operator | None, Operator]:
        """C and N, for the sensors that are `present` or else for all."""
        C, N = self._sensor_entries(time)
        if C is not None:
            N.require_known(present)
            count_sensors(C.operator, N.operator, dim)
        return C and C.operator, N.operator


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
        discrete, (C, N) = self.discrete, self._sensors_at(0, dim)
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
    require_shape(operator, name, *(dim if role == "states" else None for role in _ROLES[name][1:]))


def count_sensors(C: Operator, N: Operator, dim: int) -> int:
    require_fit(C, "C", dim)
    sensors = C.size or dim
    require_shape(N, "N", sensors, sensors)
    return sensors
