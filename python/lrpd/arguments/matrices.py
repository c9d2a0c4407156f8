"""The labels of a matrix, and its rows and columns in the order of other arguments."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from .._types import Array
from .checks import flat
from .labels import Labels, labels_of
from .matching import Order

# "rows" and "columns" are rectangular: a 1-D array is then one row, or one column.
Layout = Literal["square", "symmetric", "rows", "columns"]


class Sides(NamedTuple):
    """The labels of the rows and of the columns."""

    rows: Labels | None = None
    cols: Labels | None = None

    @classmethod
    def of(cls, labels: Labels | None, layout: Layout) -> Sides:
        if labels is None or len(labels.shape) not in (1, 2):
            return cls()
        if layout in ("square", "symmetric"):
            labels = labels.squeezed()
        if len(labels.shape) == 2:
            return cls(labels.along([0]), labels.along([1]))
        return cls(None if layout == "rows" else labels, None if layout == "columns" else labels)

    def places(self, name: str, *orders: Order | None, more: bool = False) -> list[Array | None]:
        """Those of the rows and of the columns in two `orders`."""
        pairs = zip(self, orders, strict=True)
        return [order and order.places(labels, name, more=more) for labels, order in pairs]


def reordered(array: Array, layout: Layout, rows: Array | None, cols: Array | None) -> Array:
    """A matrix, a stack of them or a vector that stands for one, with these rows and columns."""
    if array.ndim == 1 or (layout in ("square", "symmetric") and flat(array).ndim == 1):
        places = cols if layout == "rows" else rows
        return array if places is None else array.reshape(-1)[places]
    array = array if rows is None else array.take(rows, axis=-2)
    return array if cols is None else array.take(cols, axis=-1)


def with_columns_as_rows(value: Any, array: Array, name: str) -> Array:
    """The square `array` of `value`, with its columns in the order of its rows."""
    rows, cols = Sides.of(labels_of(value), "square")
    if array.ndim != 2 or (order := Order.of(rows, f"the index of {name}")) is None:
        return array
    places = order.places(cols, name)
    return array if places is None else np.take(array, places, axis=1)
