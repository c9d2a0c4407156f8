"""The labels along an axis, in plain arrays that any file can hold, and the way back."""

from __future__ import annotations

import datetime
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .._types import Array

_EPOCH = "microseconds since 1970-01-01"


class Coordinate(NamedTuple):
    name: Any
    axes: tuple[int, ...]
    values: Array
    # Empty, or what the values count: "zone:NAME" for times in UTC, "period:TYPE" for ordinals,
    # "calendar:NAME" for microseconds since 1970, and "date:" for Python's dates.
    kind: str = ""
    is_key: bool = True  # whether it names the entries, and does not just describe them
    attributes: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(
        cls, name: Any, axes: tuple[int, ...], given: Any, is_key: bool = True, attrs: Any = None
    ) -> Coordinate:
        texts = [pair for pair in (attrs or {}).items() if all(isinstance(x, str) for x in pair)]
        return cls(name, axes, *_plain(given), is_key, tuple(texts))

    def restored(self) -> Any:
        """The values as pandas and xarray have them."""
        kind, _, detail = self.kind.partition(":")
        if kind == "calendar":
            return import_module("cftime").num2date(self.values, _EPOCH, detail)
        if kind in ("", "date") or self.values.ndim != 1:
            return self.values.astype(object) if kind == "date" else self.values
        pandas = import_module("pandas")
        if kind == "period":
            dtype = pandas.api.types.pandas_dtype(detail)
            return pandas.PeriodIndex(pandas.arrays.PeriodArray(self.values, dtype=dtype))
        times = pandas.DatetimeIndex(self.values).tz_localize("UTC")
        with suppress(LookupError, ValueError):  # a zone without a name leaves the same instants
            times = times.tz_convert(detail)
        return times


def _plain(given: Any) -> tuple[Array, str]:
    dtype = getattr(given, "dtype", None)
    if getattr(dtype, "tz", None) is not None and hasattr(given, "tz_convert"):
        return np.asarray(given.tz_convert(None)), f"zone:{given.tz}"
    if str(dtype).startswith("period"):
        return np.array(given.asi8), f"period:{dtype}"
    values = np.asarray(given)
    if values.dtype != object or not values.size:
        return values, ""
    first = values.flat[0]
    if not (hasattr(first, "year") and all(type(x) is type(first) for x in values.flat)):
        return values, ""
    if hasattr(first, "calendar"):
        numbers = import_module("cftime").date2num(values, _EPOCH, first.calendar)
        return np.asarray(numbers, np.int64), f"calendar:{first.calendar}"
    if hasattr(first, "ordinal"):
        return _plain(import_module("pandas").PeriodIndex(values))
    if not isinstance(first, datetime.datetime):
        return values.astype("datetime64[D]"), "date:"
    if first.tzinfo is None:
        return values.astype("datetime64[us]"), ""
    utc = [x.astimezone(datetime.timezone.utc).replace(tzinfo=None) for x in values.flat]
    return np.array(utc, "datetime64[us]").reshape(values.shape), f"zone:{first.tzinfo}"
