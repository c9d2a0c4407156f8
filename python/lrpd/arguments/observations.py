"""Observations, controls and points of the state space as people have them, turned into vectors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sized
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn_of_input
from .._types import Array
from ..linalg.rows import selection
from ..linalg.small import largest
from ..processes.boundary import inward
from ..processes.layout import RowLayout
from .checks import flat, is_gap, is_sequence, labelled_array, labels_of, real_array
from .labels import Coordinate, Labels
from .matching import Order, rearranged
from .tables import is_table
from .times import check_steps, stamp_of, time_axis

_SAMPLE_NAMES = ("sample", "samples", "draw", "member", "ensemble", "realization", "realisation")


class Row(NamedTuple):
    """The entries of one step."""

    values: Array
    labels: Labels | None = None

    @classmethod
    def of(cls, value: Any, name: str, labels: Labels | None = None) -> Row:
        """A field is read row by row."""
        array, own = labelled_vector(value, name)
        return cls(np.array(array, np.float64, order="C").reshape(-1), labels or own)


def labelled_vector(value: Any, name: str) -> tuple[Array, Labels | None]:
    """One state or observation. A field keeps its axes of length one, but for that of time."""
    array, labels = labelled_array(value, name)
    if labels is None or not labels.shape:
        return flat(array), Labels.of_shape(array.shape) if flat(array).ndim > 1 else None
    singles = [n for n, size in enumerate(labels.shape) if size == 1]
    if singles and len(labels.shape) > 1:
        axis = time_axis(labels.along(singles), name)
        labels = labels if axis is None else labels.without(singles[axis])
    return flat(array), labels.squeezed() if is_table(value) else labels


def unless_all_missing(y: Array, name: str) -> Array | None:
    """y, or None if all of it is missing."""
    if y.size and not math.isnan(largest(y)):
        return y
    if np.isinf(y).any():
        raise ValueError(f"{name} contains infinity; mark a missing value with NaN")
    return None if np.isnan(y).all() else y


def present(y: Array, name: str, count: int) -> Array | None:
    """What picks the sensors that reported, or None if all did."""
    if len(y) != count:
        raise ValueError(f"{name} must have {count} entries, one for each row of C, not {len(y)}")
    return selection(~np.isnan(y)) if math.isnan(largest(y)) else None


class Table(NamedTuple):
    """An array with time first."""

    values: Array
    times: Labels | None
    labels: Labels | None  # of each step

    @classmethod
    def of(cls, series: Any, name: str, order: Order | None = None) -> Table:
        """Where no axis is marked as time, it is the first that `order` does not count."""
        values, labels = labelled_array(series, name)
        if labels is None or not values.ndim:
            return cls(values, None, None)
        axis = time_axis(labels, name)
        if axis is None and values.ndim == 2 and order is not None:
            axis = int(order.shares_keys(labels, 0) and not order.shares_keys(labels, 1))
        rest = labels.without(axis := axis or 0)
        return cls(np.moveaxis(values, axis, 0), labels.along([axis]), rest if rest.shape else None)


class Steps:
    """The rows of `series`. Anything but an array is left to be streamed.

    `width` is the length of the first row, and of all others if it is `fixed`. They may be labelled
    as in `order`. Where the steps are `regular`, times that are not give a warning.
    """

    def __init__(
        self,
        series: Any,
        name: str,
        width: int | None,
        order: Order | None,
        *,
        fixed: bool,
        regular: bool,
    ) -> None:
        self._name, self._regular = name, regular
        self.rows: Iterable[Any]
        self.times: Labels | None = None
        self._labels: Labels | None = None
        self._stamps: list[Any] = []
        if isinstance(series, np.ndarray) and series.dtype.kind == "O" and series.ndim == 1:
            series = list(series)
        if series is None or isinstance(series, str | dict | set):
            given = "None" if series is None else type(series).__name__
            raise TypeError(f"{name} must be an array or a sequence, not {given}")
        if _is_stream(series):
            self.rows = series
        else:
            table = Table.of(series, name, order)
            self.rows, self.times, self._labels = _shaped(table, name, width, order, fixed)
        if self.times is not None:
            check_steps(self.times, name, regular=regular)
        self.count = len(self.rows) if isinstance(self.rows, Sized) else None

    def __iter__(self) -> Iterator[Row | None]:
        is_dated = self.times is None
        for n, row in enumerate(self.rows):
            if is_dated := is_dated and (stamp := stamp_of(row)) is not None:
                self._stamps.append(stamp)
            yield None if row is None else Row.of(row, f"{self._name}[{n}]", self._labels)
        if is_dated and self._stamps:
            name, values = self._stamps[0][0], np.array([time for _, time in self._stamps])
            self.times = Labels((name,), values.shape, (Coordinate.of(name, (0,), values),))
            check_steps(self.times, self._name, regular=self._regular)


def _is_stream(series: Any) -> bool:
    if is_sequence(series):
        numbers = all(is_gap(entry) or np.isscalar(entry) for entry in series)
        return not numbers or all(entry is None for entry in series)
    has_axes = any(hasattr(series, mark) for mark in ("shape", "data_vars", "__array__"))
    return isinstance(series, Iterable) and not has_axes


def _shaped(table: Table, name: str, width: int | None, order: Order | None, fixed: bool) -> Table:
    """The table, reshaped to have a vector or a field in each row."""
    values, times, labels = table
    if width == 0 and values.ndim == 2:  # on a process without sensors
        return table
    if values.ndim == 3 and 1 in values.shape[1:]:
        values = values.reshape(len(values), math.prod(values.shape[1:]))
    width = 1 if width is None and values.ndim == 1 else width
    if flat(values).ndim < 2 and width == 1 and (fixed or values.ndim < 2):
        is_across = values.ndim == 2 and values.shape[1] > 1
        return Table(values.reshape(-1, 1), *((labels, times) if is_across else (times, labels)))
    if values.ndim < 2 and not values.size:
        return Table(values.reshape(-1, 1), None, None)
    if values.shape in ((width,), (width, 1)) and width != 1 and not _is_series(table, order):
        return Table(values.reshape(1, -1), labels, times)
    by_label = order is not None and labels is not None and labels.has_keys
    if values.ndim > 1 and (
        by_label or not fixed or width in (None, math.prod(values.shape[1:])) or not len(values)
    ):
        return Table(values, times, labels)
    if times is not None:  # a long table has a better message
        check_steps(times, name, regular=False)
    is_transposed = values.ndim > 1 and math.prod(values.shape[:-1]) == width
    advice = "; transpose it, time goes first" if is_transposed else ""
    raise ValueError(
        f"{name} must have shape (T, {width or 'k'}), but has shape {values.shape}{advice}"
    )


def _is_series(table: Table, order: Order | None) -> bool:
    """Whether a single column is labelled as one of the sensors."""
    return order is not None and table.labels is not None and order.shares_keys(table.labels, 0)


def as_samples(value: Any, name: str) -> Array:
    """(n, d), where each sample may be a field."""
    array, labels = _labelled_rows(value, name, None)
    axis = (labels and _sample_axis(labels, name)) or 0
    if axis and array.ndim == 2:
        _warn_of_layout(name)
        return array
    return _as_rows(array, axis) if array.ndim > 2 else array


def points(value: Any, name: str, dim: int, order: Order | None) -> Array:
    """(d,) or (n, d), in the `order` of a mean."""
    if isinstance(dim, RowLayout):
        part = inward(real_array(value, name), dim, name, -1)
        if part.ndim not in (1, 2):
            raise ValueError(f"{name} must be a vector or a matrix, but has {part.ndim} axes")
        return part
    array, labels = _labelled_rows(value, name, order)
    is_field = order is not None and len(order.labels.shape) == array.ndim > 1
    if array.ndim == 1 or (array.size == dim > 1 and (is_field or array.shape == (dim, 1))):
        rows, labels = array.reshape(-1), labels and labelled_vector(value, name)[1]
    elif array.ndim:
        axis = (labels and _axis_of_points(labels, name, dim, order)) or 0
        rows, labels = _as_rows(array, axis), labels and labels.without(axis)
    if array.ndim and order is not None:
        rows = rearranged(rows, order.places(labels, name))
    if not array.ndim or rows.shape[-1] != dim:
        raise ValueError(
            f"{name} must have shape ({dim},) or (n, {dim}), but has shape {array.shape}"
        )
    return rows


def _axis_of_points(labels: Labels, name: str, dim: int, order: Order | None) -> int | None:
    if order is not None:
        others = [n for n, title in enumerate(labels.names) if title not in order.labels.names]
        if len(others) == 1 and None not in order.labels.names:
            return others[0]
        if len(labels.shape) == 2 and order.shares_keys(labels, 0) != order.shares_keys(labels, 1):
            return int(order.shares_keys(labels, 0))
    axis = _sample_axis(labels, name)
    if not axis or math.prod(labels.shape[1:]) != dim:
        return axis
    if labels.without(axis).size == dim:
        _warn_of_layout(name)
    return 0


def _sample_axis(labels: Labels, name: str) -> int | None:
    named = [n for n, title in enumerate(labels.names) if str(title).lower() in _SAMPLE_NAMES]
    return named[0] if named else time_axis(labels, name)


def _warn_of_layout(name: str) -> None:
    warn_of_input(
        f"the rows of {name} are taken as the samples, though its time or its samples are labelled "
        "along another axis; transpose it, or pass a plain array if that is meant"
    )


def _as_rows(array: Array, axis: int) -> Array:
    array = np.moveaxis(array, axis, 0)
    return array.reshape(len(array), math.prod(array.shape[1:]))


def _labelled_rows(value: Any, name: str, order: Order | None) -> tuple[Array, Labels | None]:
    """A sequence of labelled samples is brought into the `order`, or else that of the first."""
    if not (is_sequence(value) and len(value) and labels_of(value[0])):
        return labelled_array(value, name)
    rows = [Row.of(row, f"{name}[{n}]") for n, row in enumerate(value)]
    if rows[0].labels is None:
        return real_array(value, name), None
    order = order or Order(rows[0].labels, f"{name}[0]")
    places = (order.places(row.labels, f"{name}[{n}]") for n, row in enumerate(rows))
    return real_array([*map(rearranged, (row.values for row in rows), places)], name), None
