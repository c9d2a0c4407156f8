"""The names of an array's axes and entries, whichever library they came from."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn_of_input
from .._types import Array

_EPOCH = "microseconds since 1970-01-01"

FREQUENCY = "pandas_freq"  # the attribute that keeps that of an index


def library(name: str, purpose: str = "this kind of time") -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(f"{purpose} needs {name}; run pip install {name}") from None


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

    @property
    def is_dated(self) -> bool:
        return bool(self.kind) or self.values.dtype.kind in "Mm"

    @property
    def is_count(self) -> bool:
        """Whether it is the default 0, 1, 2 and so on, which is no label."""
        is_whole = self.values.dtype.kind in "iu"
        return is_whole and np.array_equal(self.values, np.arange(self.values.size))

    def restored(self) -> Any:
        """The values as pandas and xarray have them."""
        kind, _, detail = self.kind.partition(":")
        if kind == "calendar":
            return library("cftime").num2date(self.values, _EPOCH, detail)
        if kind in ("", "date") or self.values.ndim != 1:
            return self.values.astype(object) if kind == "date" else self.values
        pandas = library("pandas")
        if kind == "period":
            dtype = pandas.api.types.pandas_dtype(detail)
            return pandas.PeriodIndex(pandas.arrays.PeriodArray(self.values, dtype=dtype))
        times = pandas.DatetimeIndex(self.values).tz_localize("UTC")
        try:
            return times.tz_convert(detail)
        except (LookupError, ValueError):
            warn_of_input(f"the time zone {detail} has no known name, so times are given in UTC")
            return times

    def shown(self, n: int) -> str:
        """One entry, for a message."""
        if self.values.dtype.kind != "M":
            return str(self.restored()[n])
        text = str(self.values[n].astype("datetime64[s]"))
        text = text if text == "NaT" else text.replace("T", " ")
        return f"{text} UTC" if self.kind.startswith("zone") else text.removesuffix(" 00:00:00")


def _plain(given: Any) -> tuple[Array, str]:
    dtype: Any = getattr(given, "dtype", getattr(given, "type", None))
    if zone := getattr(dtype, "tz", getattr(dtype, "time_zone", None)):
        unit = getattr(dtype, "unit", None) or dtype.time_unit
        return np.asarray(given, f"datetime64[{unit}]"), _zone_kind(zone)
    values = np.asarray(given)
    first: Any = values.flat[0] if values.size and values.dtype == object else None
    if not (hasattr(first, "year") and all(type(x) is type(first) for x in values.flat)):
        return values, ""
    if hasattr(first, "calendar"):
        numbers = library("cftime").date2num(values, _EPOCH, first.calendar)
        return np.asarray(numbers, np.int64), f"calendar:{first.calendar}"
    if hasattr(first, "ordinal"):
        periods = library("pandas").PeriodIndex(values.ravel())
        return periods.asi8.reshape(values.shape), f"period:{periods.dtype}"
    if not isinstance(first, datetime.datetime):
        return values.astype("datetime64[D]"), "date:"
    if first.tzinfo is None:
        return values.astype("datetime64[us]"), ""
    utc = [x.astimezone(datetime.timezone.utc).replace(tzinfo=None) for x in values.flat]
    return np.array(utc, "datetime64[us]").reshape(values.shape), _zone_kind(first.tzinfo)


def _zone_kind(zone: Any) -> str:
    """With the name by which pandas finds the zone again."""
    if file := getattr(zone, "_filename", None):
        return f"zone:dateutil/{file.rpartition('zoneinfo/')[2]}"
    offset = None if isinstance(zone, str) else zone.utcoffset(None)
    return f"zone:{zone if offset is None or hasattr(zone, 'key') else datetime.timezone(offset)}"


@dataclass(frozen=True, eq=False)
class Labels:
    """The entries of a field are counted row by row, so it can stand for a vector."""

    names: tuple[Any, ...]  # None for an axis without one
    shape: tuple[int, ...]
    coordinates: tuple[Coordinate, ...] = ()

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> Labels:
        return cls((None,) * len(shape), shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_keys(self) -> bool:
        return any(coordinate.is_key for coordinate in self.coordinates)

    @property
    def feature_names(self) -> Array | None:
        """As scikit-learn has them: one string for each entry."""
        keys = self.keys() if len(self.shape) == 1 else []
        are_names = len(keys) == 1 and all(isinstance(name, str) for name in keys[0].values)
        return keys[0].values.astype(object) if are_names else None

    def is_labelled(self, axis: int = 0) -> bool:
        return not all(key.is_count for key in self.keys(axis))

    def keys(self, axis: int = 0) -> list[Coordinate]:
        """Several for an index with levels, and none for an axis that is only counted."""
        return [each for each in self.coordinates if each.is_key and each.axes == (axis,)]

    def along(self, axes: Iterable[int]) -> Labels:
        """The labels of some axes, in this order."""
        new = {axis: n for n, axis in enumerate(axes)}
        kept = [each for each in self.coordinates if each.axes and set(each.axes) <= set(new)]
        return Labels(
            tuple(self.names[axis] for axis in new),
            tuple(self.shape[axis] for axis in new),
            tuple(each._replace(axes=tuple(map(new.__getitem__, each.axes))) for each in kept),
        )

    def without(self, axis: int) -> Labels:
        rest = self.along(n for n in range(len(self.shape)) if n != axis)
        scalars = tuple(each for each in self.coordinates if not each.axes)
        return Labels(rest.names, rest.shape, rest.coordinates + scalars)

    def squeezed(self) -> Labels:
        """The labels of a vector, for a table of one row or one column."""
        if len(self.shape) != 2 or 1 not in self.shape:
            return self
        return self.without(int(self.shape[0] != 1 or (self.size == 1 and self.is_labelled())))

    def taken(self, entries: Array) -> Labels:
        """The labels of some entries along one axis."""
        places = np.unravel_index(entries, self.shape)
        coordinates = (
            each._replace(axes=(0,), values=each.values[tuple(places[n] for n in each.axes)])
            for each in self.coordinates
            if each.axes
        )
        name = self.names[0] if len(self.shape) == 1 else None
        return Labels((name,), (len(entries),), tuple(coordinates))
