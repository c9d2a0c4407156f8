"""A caller's data with the gaps filled, in the container that they came in."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from ..._types import Array
from ...arguments.checks import labelled_array
from ...arguments.labels import Labels
from ...arguments.netcdf import CODING
from ...arguments.tables import columns_of, is_table
from ...arguments.times import time_axis
from ...filtering.estimates import Estimates
from ..data import ObservationTable


def filled_like(ys: Any, estimates: Estimates) -> Any:
    means = estimates.means
    if isinstance(ys, list | tuple):
        is_empty = all(row is None for row in ys)
        values = np.nan * means if is_empty else ObservationTable.of(ys).values.reshape(means.shape)
        return np.where(np.isnan(values), means, values)
    values, labels = labelled_array(ys, "ys")
    if labels is not None and values.ndim == means.ndim:
        axis = time_axis(labels, "ys") or int(values.ndim == 2 and values.shape != means.shape)
        means = np.moveaxis(means, 0, axis)
    filled = np.where(np.isnan(values), means.reshape(values.shape), values)
    if hasattr(ys, "dims") and hasattr(ys, "coords"):
        return _as_field(filled, ys)
    if labels is not None and is_table(ys):
        return as_table(filled, np.isnan(values), labels, ys)
    if type(ys).__module__.startswith("polars"):
        return _as_polars(filled, ys)
    if isinstance(ys, np.ndarray) and (ys.dtype.kind == "f" or not np.isnan(values).any()):
        filled = np.where(np.isnan(values), filled.astype(ys.dtype), np.asarray(ys))
    return np.ma.masked_invalid(filled) if np.ma.isMaskedArray(ys) else filled


def _as_field(filled: Array, given: Any) -> Any:
    """The values are decoded, so the attributes that would decode them again are dropped."""
    field = given.copy(data=filled)
    field.attrs = {key: x for key, x in given.attrs.items() if key not in CODING}
    return field


def as_table(filled: Array, gaps: Array, labels: Labels, given: Any) -> Any:
    """Only the columns with `gaps` change. They keep their types, unless those are no floats."""
    if filled.ndim == 1:
        return _as_pandas(filled, given) if gaps.any() else given.copy()
    is_pandas = hasattr(given, "isna")
    if is_pandas and given.shape == filled.shape and set(given.dtypes) == {np.dtype(float)}:
        return type(given)(filled, *given.axes)
    columns = list(given.items()) if is_pandas else columns_of(given)
    has_index = len(columns) > filled.shape[1]
    places = [n for n, x in enumerate(columns) if not (has_index and x[0] == labels.names[0])]
    table = given.copy() if is_pandas else given
    for n in np.flatnonzero(gaps.any(axis=0)):
        title, column = columns[places[n]]
        if is_pandas:
            table.isetitem(places[n], _as_pandas(filled[:, n], column).array)
        elif hasattr(table, "with_columns"):
            table = table.with_columns(_as_polars(filled[:, n], column))
        else:
            arrow = import_module("pyarrow")
            kind = column.type if arrow.types.is_floating(column.type) else None
            table = table.set_column(places[n], title, arrow.array(filled[:, n], kind))
    return table


def _as_pandas(filled: Array, given: Any) -> Any:
    series = type(given)(filled, given.index, name=given.name)
    return series.astype(given.dtype) if given.dtype.kind == "f" else series


def _as_polars(filled: Array, given: Any) -> Any:
    return type(given)(given.name, filled, given.dtype if given.dtype.is_float() else None)
