"""Observations and controls as people have them, turned into one vector for each step."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sized
from typing import Any

import numpy as np

from .. import _checks as checks
from .._types import Array

_TIME_NAMES = ("time", "t", "step", "date", "times", "steps", "datetime", "month", "year")


def with_gaps(value: Any, name: str) -> Array:
    """A real array that holds NaN wherever `value` has None, NA, NaN or a mask."""
    if type(value) is np.ndarray:
        return checks.real_array(value, name)
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):  # pandas
        kinds = np.atleast_1d(value.dtypes)
        if any(kind.kind not in "fiubO" for kind in kinds):
            raise TypeError(
                f"{name} must hold real numbers alone, but has the types "
                f"{', '.join(sorted(set(map(str, kinds))))}; move dates and labels to the index"
            )
        value = np.where(value.isna(), np.nan, value.to_numpy())
    elif isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = [with_gaps(entry, name) for entry in value]
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, checks.real_array(value.data, name))
    return np.array(np.nan) if value is None else checks.real_array(value, name)


def reading(value: Any, name: str) -> Array | None:
    """One observation as a float64 vector, with NaN for its gaps, or None if it is all gaps."""
    y = checks.flat(with_gaps(value, name))
    if y.ndim > 1:
        raise ValueError(f"{name} must be a vector, but has shape {y.shape}")
    y = np.array(y, dtype=np.float64, ndmin=1)
    if y.size and not math.isnan(checks.largest(y)):
        return y
    if np.isinf(y).any():
        raise ValueError(f"{name} contains infinity; mark a missing value with NaN")
    return None if np.isnan(y).all() else y


def present(y: Array, name: str, count: int) -> Array | None:
    """The indices of the sensors that reported, or None if all did."""
    if len(y) != count:
        raise ValueError(f"{name} must have {count} entries, one for each row of C, not {len(y)}")
    return np.flatnonzero(~np.isnan(y)) if math.isnan(checks.largest(y)) else None


def by_step(series: Any, name: str, width: int | None, fixed: bool) -> Iterable[Any]:
    """The entries of `series`, one for each step. Anything but an array is left to be streamed.

    `width` is the length of the first entry, and of all others if it is `fixed`.
    """
    series = _time_first(series, name)
    if isinstance(series, list | tuple):
        if not all(
            entry is None or np.isscalar(entry) or entry is np.ma.masked for entry in series
        ):
            return series
        if all(entry is None for entry in series):
            return series
    elif isinstance(series, Iterable) and not hasattr(series, "shape"):
        if isinstance(series, str | dict | set):
            raise TypeError(f"{name} must be an array or a sequence, not {type(series).__name__}")
        return series
    elif isinstance(series, np.ndarray) and series.dtype.kind == "O" and series.ndim == 1:
        return by_step(list(series), name, width, fixed)
    elif series is None:
        raise TypeError(f"{name} must be an array or a sequence, not None")

    table = with_gaps(series, name)
    if table.ndim == 3 and table.shape[2] == 1:
        table = table[:, :, 0]
    if checks.flat(table).ndim < 2 and width == 1 and (fixed or table.ndim < 2):
        return table.reshape(-1, 1)
    if table.ndim < 2 and not table.size:
        return table.reshape(-1, 1)
    if table.shape in ((width,), (width, 1)) and width != 1:
        return table.reshape(1, -1)
    if table.ndim == 2 and (not fixed or width in (None, table.shape[1]) or not len(table)):
        return table
    advice = "; transpose it, time goes first" if table.ndim == 2 and len(table) == width else ""
    raise ValueError(
        f"{name} must have shape (T, {width or 'k'}), but has shape {table.shape}{advice}"
    )


def _time_first(series: Any, name: str) -> Any:
    """Follows the labels of a pandas or an xarray object, where they say which axis is time."""
    stamps = None
    if hasattr(series, "dims") and hasattr(series, "coords"):
        if hasattr(series, "data_vars"):
            raise TypeError(f"{name} is a Dataset; pass one of its variables")
        for axis in series.dims:
            labels = np.asarray(series.coords[axis]) if axis in series.coords else None
            dated = labels is not None and labels.dtype.kind in "Mm"
            if dated or str(axis).lower() in _TIME_NAMES:
                series, stamps = series.transpose(axis, ...), labels
                break
        series = series.values
    elif hasattr(series, "isna") and hasattr(series, "index"):
        if getattr(series, "columns", np.zeros(0)).dtype.kind in "Mm":
            series = series.T
        stamps = series.index.values if series.index.dtype.kind in "Mm" else None
    if stamps is not None and np.any(stamps[1:] < stamps[:-1]):
        raise ValueError(f"the times that label {name} go backwards; sort it")
    return series


def checked_times(times: Any) -> Array:
    values = np.asarray(times)
    dated = values.dtype == object and values.size and hasattr(values.flat[0], "year")
    if dated or values.dtype.kind in "Mm":
        raise TypeError(
            "times must be numbers in the model's unit of time, not dates or durations; for days, "
            "use (times - times[0]) / numpy.timedelta64(1, 'D')"
        )
    return checks.ascending(times, "times")


def length(series: Iterable[Any]) -> int | None:
    return len(series) if isinstance(series, Sized) else None
