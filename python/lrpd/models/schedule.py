"""A model's matrices as they were given: constant or functions of time, with labels and gaps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import is_
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import scipy

from .._types import Array, MatrixLike
from ..arguments import checks
from ..arguments.checks import flat, frozen, is_sequence, is_sparse, labels_of
from ..arguments.labels import Labels
from ..arguments.matching import Layout, Order, Sides, reordered
from ..arguments.tables import collected
from ..arguments.times import check_steps, time_axis
from ..linalg.rows import numbers
from ..operators.base import Operator
from ..operators.convert import as_operator, bound, is_linear_operator, require_shape, snapshot
from ..operators.expressions import (
    Structured,
    order_of_rows,
    require_finite_factors,
    with_rows_in_order,
)
from ..processes.agreement import same_everywhere
from ..processes.array import unsupported
from ..processes.boundary import call_out
from ..processes.layout import RowLayout
from .state_maps import refuse_system

Result = TypeVar("Result")
Check = Callable[[Operator, str, float], None]  # of a matrix, with its name and its rounding


@dataclass(frozen=True, eq=False)
class Given:
    """`value` is the model's own, and may be a stack of matrices with time first."""

    value: MatrixLike
    sides: Sides = Sides()  # noqa: RUF009
    times: Labels | None = None  # of a stack

    @classmethod
    def of(cls, given: MatrixLike, name: str, layout: Layout, rows: int | None = None) -> Given:
        if isinstance(given, Given):
            return given
        if isinstance(rows, RowLayout):
            if (labels := labels_of(given)) is not None and labels.has_keys:
                raise unsupported(f"matching the labels of {name}")
            value = bound(snapshot(given, name, rows), name, layout, rows)
            if np.isscalar(value) or getattr(value, "ndim", 1) == 0:
                value = same_everywhere(float(value), rows, f"{name}, as a number,")
            return cls(value)
        first = labels_of(given[0]) if is_sequence(given) and len(given) else None
        if first is not None and len(first.shape) == 2:
            return cls._stacked(given, name, layout)
        given = collected(given)
        value, labels, times = snapshot(given, name), labels_of(given), None
        if name.startswith("N") and isinstance(value, np.ndarray | float):  # as for a dense C
            value = same_everywhere(value, None, name)
        if isinstance(value, Structured):
            order = order_of_rows(value)
            side = order and order.labels
            return cls(value, Sides(side, side))
        if labels is not None and len(labels.shape) == 3:
            axis = time_axis(labels, name) or 0
            check_steps(times := labels.along([axis]), name, regular=False)
            value, labels = np.moveaxis(value, axis, 0), labels.without(axis)
        matrix = cls(value, Sides.of(labels, layout), times)
        if layout in ("rows", "columns"):
            return matrix
        order = Order.of(matrix.sides.rows, f"the index of {name}")
        return matrix.in_order(name, layout, order, order)

    @classmethod
    def _stacked(cls, matrices: Any, name: str, layout: Layout) -> Given:
        """Labelled matrices, in the order of the first."""
        parts = [cls.of(matrix, name, layout) for matrix in matrices]
        orders = [Order.of(side, f"{name}[0]") for side in parts[0].sides]
        values = [part.in_order(name, layout, *orders).value for part in parts]
        return cls(snapshot(values, name), parts[0].sides)

    @property
    def is_stack(self) -> bool:
        return isinstance(self.value, np.ndarray) and self.value.ndim == 3

    def in_order(
        self, name: str, layout: Layout, *orders: Order | None, more: bool = False
    ) -> Given:
        """The matrix with rows and columns in these `orders`, of which it may have `more`."""
        places = self.sides.places(name, *orders, more=more)
        if all(each is None for each in places):
            return self
        triples = zip(self.sides, orders, places, strict=True)
        sides = Sides(*(old if x is None else new and new.labels for old, new, x in triples))
        if isinstance(self.value, Structured):
            return Given(with_rows_in_order(self.value, orders[0] or orders[1], name), sides)
        return Given(frozen(reordered(self.value, layout, *places)), sides, self.times)


def without_gaps(N: MatrixLike) -> tuple[MatrixLike, Array | None]:
    """N with some independent noise for each sensor whose variance is NaN, and those sensors."""
    if isinstance(N, np.ndarray) and flat(N).ndim == 1:
        variances = flat(N)
    elif (isinstance(N, np.ndarray) or is_sparse(N)) and N.ndim == 2 and len({*N.shape}) == 1:
        variances = N.diagonal()
    else:
        return N, None
    unknown = np.isnan(variances)
    if unknown.all() or not unknown.any():
        return N, None
    stand_in = np.where(unknown, np.where(unknown, -np.inf, variances).max(), 0.0).astype(N.dtype)
    if variances.size == math.prod(N.shape):
        return np.where(unknown, stand_in, variances), unknown
    if not is_sparse(N):
        return np.where(unknown | unknown[:, None], np.diag(stand_in), N), unknown
    entries: Any = N.tocoo(copy=True)
    entries.data[unknown[entries.row] | unknown[entries.col]] = 0.0
    return snapshot(entries + scipy.sparse.diags_array(stand_in), "N"), unknown


class Entry(NamedTuple):
    """A matrix at one time."""

    operator: Operator
    sides: Sides = Sides()
    unknown: Array | None = None  # marks the sensors for which N has no variance

    def require_known(self, present: Array | None = None) -> None:
        """Raises ValueError unless N has variances for the sensors `present`, or for all."""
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
                "where that sensor's observation is missing"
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
        refuse_system(value, name)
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
        if given is self.given:
            return self
        return Schedule(given, self.name, self._layout, self._check, self._rows)

    def at(self, time: float, rows: Order | None = None, cols: Order | None = None) -> Entry:
        """The matrix at a time, with labelled rows and columns in these orders."""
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


def ordered_operator(
    value: MatrixLike, name: str, layout: Layout, shape: tuple[int, int], *orders: Order | None
) -> Operator:
    """A matrix for one use, whose labels are brought into the `orders` of its rows and columns."""
    rows, dim = shape
    is_split = isinstance(dim, RowLayout)
    if is_split or labels_of(value) is not None:
        value = Given.of(value, name, layout, dim).in_order(name, layout, *orders).value
    matrix = as_operator(value, name, layout)
    require_shape(matrix, name, None if is_split else rows, dim)
    return matrix
