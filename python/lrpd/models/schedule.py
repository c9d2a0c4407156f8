"""A model's matrices, each constant or a function of time."""

from __future__ import annotations

from collections.abc import Callable
from operator import is_
from typing import Any, Generic, NamedTuple, TypeVar

from .._types import Array, MatrixLike
from ..arguments import checks
from ..arguments.matching import Order
from ..arguments.matrices import Layout, Sides
from ..linalg.rows import numbers
from ..operators.base import Operator
from ..operators.convert import as_operator, is_linear_operator
from ..operators.expressions import require_finite_factors
from ..processes.boundary import call_out
from .given import Given, without_gaps

Result = TypeVar("Result")
Check = Callable[[Operator, str, float], None]  # of a matrix, with its name and its rounding


class Entry(NamedTuple):
    """A matrix at one time."""

    operator: Operator
    sides: Sides = Sides()
    unknown: Array | None = None  # marks the sensors for which N has no variance

    def require_known(self, present: Array | None = None) -> None:
        """For the sensors that are `present`, or else for all."""
        if self.unknown is None:
            return
        dim = self.unknown.shape[0]
        rows = (
            numbers(dim)[self.unknown]
            if present is None
            else numbers(dim)[present][self.unknown[present]]
        )
        if len(rows):
            raise ValueError(
                f"N contains NaN for the sensor {rows.min():.0f}; it may do so only in a filter, "
                "where that sensor's reading is missing"
            )


class Schedule:
    """One matrix of a model: a constant, a function of time, or a stack with one for each step."""

    def __init__(
        self,
        value: MatrixLike,
        name: str,
        layout: Layout,
        check: Check | None,
        rows: int | None = None,
    ) -> None:
        self.name, self._rows = name, rows
        self._layout, self._check = layout, check
        self.is_function = callable(value) and not is_linear_operator(value)
        self.given = Given(value) if self.is_function else Given.of(value, name, layout, rows)
        self.varies = self.is_function or self.given.is_stack
        self._own = None if self.varies else self._converted(self.given, name)
        self.constant = self._own and self._own.operator
        self._reordered = Memo(self._reorder)

    @property
    def value(self) -> MatrixLike:
        return self.given.value

    def in_order(self, rows: Order | None, cols: Order | None) -> Schedule:
        given = self.given.in_order(self.name, self._layout, rows, cols)
        return (
            self
            if given is self.given
            else Schedule(given, self.name, self._layout, self._check, self._rows)
        )

    def at(self, time: float, rows: Order | None = None, cols: Order | None = None) -> Entry:
        """With labelled rows and columns in these orders."""
        if self._own is not None:
            return self._reordered(rows, cols) if any(self._own.sides) else self._own
        if self.is_function:
            name = f"{self.name}({time:g})"
            given = Given.of(call_out(self._rows, self.value, time), name, self._layout, self._rows)
        elif time < len(self.value):
            name = f"{self.name}[{time:.0f}]"
            given = Given(self.value[int(time)], self.given.sides)
        else:
            raise ValueError(
                f"{self.name} is a stack of {len(self.value)} matrices, but step {time:.0f} needs "
                "one too; give it one for each step"
            )
        return self._converted(self._in_order(given, name, rows, cols), name)

    def _in_order(self, given: Given, name: str, *orders: Order | None) -> Given:
        return given.in_order(name, self._layout, *orders, more=self.name == "N")

    def _reorder(self, rows: Order | None, cols: Order | None) -> Entry:
        given = self._in_order(self.given, self.name, rows, cols)
        return self._own if self._own and given is self.given else self._converted(given, self.name)

    def _converted(self, given: Given, name: str) -> Entry:
        value, unknown = without_gaps(given.value) if self.name == "N" else (given.value, None)
        require_finite_factors(value, name)
        operator = as_operator(value, name, self._layout, clean=True)
        if self._check is not None:
            self._check(operator, name, checks.rounding(value))
        return Entry(operator, given.sides, unknown)


class Memo(Generic[Result]):
    """Remembers a function's result for as long as it gets the very same objects.

    A constant matrix is always the same operator, so what derives from it is computed once.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self._last: tuple[tuple[Any, ...], Result] | None = None

    def __call__(self, *arguments: Any) -> Result:
        last = self._last  # read once, since another thread may replace it
        if last is None or not all(map(is_, last[0], arguments)):
            last = self._last = arguments, self._function(*arguments)
        return last[1]
