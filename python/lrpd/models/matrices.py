"""A model's matrices, as the algorithms ask for them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from .._types import Array, MatrixLike
from ..arguments.matching import Layout, Order, Sides
from ..operators.base import Operator
from ..operators.composite import multiply
from ..operators.convert import require_shape, unbound
from ..operators.explicit import Dense, Scaling
from ..operators.norms import require_semidefinite
from ..processes.boundary import require_same_split, serial
from ..processes.layout import RowLayout
from .algebraic import Algebraic
from .equation import IDENTITY, Assembly, Equation
from .schedule import Check, Entry, Given, Memo, Schedule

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


Self = TypeVar("Self", bound="Matrices")


class Functions(NamedTuple):
    """The arguments of a `NonlinearModel` that are no matrices."""

    f: Callable[..., Any]
    h: Callable[..., Any] | None
    residual: Callable[[Array, Array], Any] | None
    vectorized: bool
    time_varying: bool


class Matrices:
    """The matrices of a model, each named by its letter in the equations."""

    discrete: ClassVar[bool] = False
    functions: Functions | None = None  # of a nonlinear model, whose F is 1

    def __init__(self, rows: RowLayout | None = None, **matrices: MatrixLike) -> None:
        self.rows = rows
        # How N is split depends on C, so with `rows` it waits for that.
        self._noise = Memo(partial(schedule, matrices.pop("N"), "N")) if rows else None
        self.schedules = {
            name: self._schedule(value, name, rows)
            for name, value in matrices.items()
            if value is not None or name not in _OPTIONAL
        }
        # The first matrix that labels the states, the sensors or the inputs sets their order.
        self.orders: dict[str, Order] = {}
        self.dim: int | None = rows
        if rows is not None:
            self.schedules["N"] = self._noise_for(self.entry("C", 0) if "C" in self else None)
        for name, matrix in self.schedules.items():
            if matrix.given.is_stack and not self.discrete:
                raise ValueError(
                    f"{name} is a stack of shape {matrix.value.shape}, but continuous time has no "
                    "steps; pass a function of t"
                )
            if name != "N":
                self._note_orders(name, matrix.given.sides, *_ROLES[name][1:])
                self.schedules[name] = matrix.in_order(*map(self.orders.get, _ROLES[name][1:]))
        for name, matrix in self.schedules.items():
            if not matrix.is_function:
                self._note_dim(matrix.at(0).operator, name)
        if "C" in self.schedules and not self.varies("CN"):
            C, N = self.sensor_entries(0)
            assert C is not None
            sensors = C.operator.size or self.dim
            require_shape(N.operator, "N", sensors, sensors)

    def _note_orders(self, name: str, sides: Sides, *roles: str) -> None:
        for role, labels in zip(roles, sides, strict=False):
            if (order := Order.of(labels, name)) is not None:
                self.orders[role] = self.orders.get(role, order).enriched(order)

    def _note_dim(self, operator: Operator, name: str) -> None:
        roles = _ROLES[name][1:]
        if self.dim is None and operator.shape and "states" in roles:
            self.dim = operator.shape[roles.index("states")]
        require_fit(operator, name, self.dim)

    def for_a_run(self: Self) -> Self:
        """A copy, to whose orders a run may add."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), orders=dict(self.orders))
        return twin

    @staticmethod
    def _schedule(value: MatrixLike, name: str, rows: int | None) -> Schedule:
        return schedule(value, name, rows)

    def __reduce__(self) -> tuple[Any, ...]:
        given: dict[str, Any] = self.given()
        return partial(type(self), **given), ()

    def __contains__(self, name: str) -> bool:
        return name in self.schedules

    def given(self) -> dict[str, Given]:
        return {name: matrix.given for name, matrix in self.schedules.items()}

    def __repr__(self) -> str:
        def describe(matrix: Schedule) -> str:
            if matrix.constant is None:
                return "function" if matrix.is_function else "×".join(map(str, matrix.value.shape))
            shape = matrix.constant.shape
            return f"{shape[0]}×{shape[1]}" if shape else f"{matrix.constant.diagonal.mean():g}"

        parts = [f"{name}={describe(m)}" for name, m in self.schedules.items()]
        if self.functions is not None:
            parts = ["f=function", *parts[1:], *["h=function"] * self.has_h]
            return f"NonlinearModel({', '.join(parts)})"
        return f"{'Discrete' if self.discrete else 'Continuous'}Model({', '.join(parts)})"

    @property
    def has_h(self) -> bool:
        return self.functions is not None and self.functions.h is not None

    @property
    def is_data(self) -> bool:
        """Whether the model holds no function or LinearOperator."""
        values = [unbound(matrix.value) for matrix in self.schedules.values()]
        return self.functions is None and not any(map(callable, values))

    def varies(self, names: str) -> bool:
        """Whether any of the matrices with these one-letter names is a function."""
        return any(self.schedules[name].varies for name in names if name in self.schedules)

    def require_dim(self, dim: int, name: str) -> None:
        if self.dim in (None, dim):
            require_same_split(dim, self.rows, name, "the model")
        else:
            raise ValueError(f"{name} has dimension {dim}, but {self!r} has {self.dim} states")

    def entry(self, name: str, time: float, matrix: Schedule | None = None) -> Entry:
        """The model's matrix or one in its place, with the states in the model's order."""
        matrix = matrix or self.schedules[name]
        if not (self.orders or matrix.varies or any(matrix.given.sides)):
            return matrix.at(time)
        roles = _ROLES[name][1:]
        orders = [None if role == "sensors" else self.orders.get(role) for role in roles]
        entry = matrix.at(time, *orders)
        if matrix.is_function and "states" in roles and "states" not in self.orders:
            side = entry.sides[roles.index("states")]
            self._note_orders(name, Sides(side), "states")
        return entry

    def at(self, name: str, time: float, dim: int) -> Operator:
        operator = self.entry(name, time).operator
        require_fit(operator, name, dim)
        return operator

    def optional_at(self, name: str, time: float, dim: int) -> Operator | None:
        return self.at(name, time, dim) if name in self.schedules else None

    def sensor_entries(
        self,
        time: float,
        C: Entry | None = None,
        N: MatrixLike = None,
        order: Order | None = None,
    ) -> tuple[Entry | None, Entry]:
        """C and N, or what replaces them. N follows the rows of C, or else the `order`."""
        if C is None and "C" in self.schedules:
            C, order = self.entry("C", time), self.orders.get("sensors")
        if C is not None:
            own = Order.of(C.sides.rows, "C")
            if own is not None and (order is None or order.labels is not own.labels):
                order = own
            elif order is None and isinstance(C.operator, Scaling):
                order = self.orders.get("states")
        noise = self._noise_for(C) if N is None else schedule(N, "N", self._readers(C))
        return C, noise.at(time, order, order)

    def _readers(self, C: Entry | None) -> int | None:
        """The sensors, if they are split."""
        count = C and (C.operator.size or self.rows)
        return count if isinstance(count, RowLayout) else None

    def _noise_for(self, C: Entry | None) -> Schedule:
        return self.schedules["N"] if self._noise is None else self._noise(self._readers(C))

    def sensors_at(
        self, time: float, dim: int, present: Array | None = None
    ) -> tuple[Operator | None, Operator]:
        """C and N, for the sensors that are `present` or else for all."""
        C, N = self.sensor_entries(time)
        if C is not None:
            N.require_known(present)
            count_sensors(C.operator, N.operator, dim)
        return C and C.operator, N.operator

    def algebraic(self, t: float, dim: int) -> Algebraic:
        """The algebraic Riccati equation, with the matrices of this time."""
        serial(dim, "an algebraic Riccati equation")
        if self.functions is not None:
            raise TypeError("a NonlinearModel has no Riccati equation; use a DiscreteModel")
        if self.varies("AFQCNE"):
            raise ValueError("model has matrices that are functions of time; give it constant ones")
        discrete, (C, N) = self.discrete, self.sensors_at(t, dim)
        if C is None:
            C, N = Dense(np.zeros((1, dim))), IDENTITY
        A, Q = self.at("F" if discrete else "A", t, dim), self.at("Q", t, dim)
        return Algebraic(dim, A, Q, C, N, self.optional_at("E", t, dim) or IDENTITY, None, discrete)


class DiscreteMatrices(Matrices):
    discrete = True


class ContinuousMatrices(Matrices):
    def __init__(self, rows: RowLayout | None = None, **matrices: MatrixLike) -> None:
        super().__init__(rows, **matrices)
        self.assembly = Assembly()

    def equation(self, t: float, dim: int, *, observed: bool = True) -> Equation:
        C, N = self.sensors_at(t, dim) if observed else (None, IDENTITY)
        return self.equation_with(C, N, t, dim)

    def equation_with(self, C: Operator | None, N: Operator, t: float, dim: int) -> Equation:
        A, Q = self.at("A", t, dim), self.at("Q", t, dim)
        return self.assembly(A, Q, C, N, self.optional_at("E", t, dim))

    def input(self, t: float, dim: int) -> Operator | None:
        """E⁻¹B"""
        B = self.optional_at("B", t, dim)
        return B and multiply(self.inverse_mass(t, dim), B)

    def inverse_mass(self, t: float, dim: int) -> Operator:
        E = self.optional_at("E", t, dim)
        return IDENTITY if E is None else self.assembly.inverse_mass(E)


def schedule(
    value: MatrixLike,
    name: str,
    rows: int | None = None,
    check: Check | None = require_semidefinite,
) -> Schedule:
    """A symmetric matrix must pass the `check`."""
    layout = _ROLES[name][0]
    return Schedule(value, name, layout, check if layout == "symmetric" else None, rows)


def require_fit(operator: Operator, name: str, dim: int | None) -> None:
    require_shape(operator, name, *(dim if role == "states" else None for role in _ROLES[name][1:]))


def count_sensors(C: Operator, N: Operator, dim: int) -> int:
    require_fit(C, "C", dim)
    sensors = C.size or dim
    require_shape(N, "N", sensors, sensors)
    return sensors
