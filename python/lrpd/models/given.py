"""A model's matrix as it was given: its numbers, its labels and its gaps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .._types import Array, MatrixLike
from ..arguments.arrays import is_sequence, is_sparse
from ..arguments.checks import flat, frozen
from ..arguments.labels import Labels, labels_of
from ..arguments.matching import Order
from ..arguments.matrices import Layout, Sides, reordered
from ..arguments.times import check_steps, time_axis
from ..operators.binding import bound
from ..operators.convert import snapshot
from ..operators.expressions import Structured, order_of_rows, with_rows_in_order
from ..processes.boundary import require_same
from ..processes.part import unsupported
from ..processes.team import Team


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
        if isinstance(rows, Team):
            if (labels := labels_of(given)) is not None and labels.has_keys:
                raise unsupported(f"matching the labels of {name}")
            value = bound(snapshot(given, name, rows), name, layout, rows)
            if np.isscalar(value) or getattr(value, "ndim", 1) == 0:
                require_same(np.float64(value), rows, f"{name}, as a number,")
            return cls(value)
        if is_sequence(given) and len(given) and labels_of(given[0]) and given[0].ndim == 2:
            return cls._stacked(given, name, layout)
        value, labels, times = snapshot(given, name), labels_of(given), None
        if isinstance(value, Structured):
            order = order_of_rows(value)
            side = order and order.labels
            return cls(value, Sides(side, side))
        if labels is not None and len(labels.shape) == 3:
            axis = time_axis(labels, name) or 0
            check_steps(times := labels.along([axis]), name, even=False)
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
        """For the `orders` of the rows and of the columns. It may have `more` than they ask for."""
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
