"""The names of an array's axes and entries, to and from pandas, xarray and netCDF4."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .checks import is_file_variable

_EPOCH = "microseconds since 1970-01-01"

FREQUENCY = "pandas_freq"  # the attribute that keeps that of an index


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
        return self.along(n for n in range(len(self.shape)) if n != axis)

    def squeezed(self) -> Labels:
        """The labels of a vector, for a table of one row or one column."""
        is_flat = len(self.shape) == 2 and 1 in self.shape
        return self.without(int(self.shape[1] == 1)) if is_flat else self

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


def labels_of(value: Any) -> Labels | None:
    """The labels of a container, or None if it has none."""
    if isinstance(value, np.ndarray) or not hasattr(value, "shape"):
        return None
    if hasattr(value, "dims") and hasattr(value, "coords"):
        return _of_xarray(value)
    if hasattr(value, "isna") and hasattr(value, "axes"):
        keys = [key for n, index in enumerate(value.axes) for key in index_keys(index, n)]
        return Labels(tuple(index.name for index in value.axes), value.shape, tuple(keys))
    return _of_file(value) if is_file_variable(value) else None


def vector_labels(value: Any) -> Labels | None:
    """The labels of one state or one observation, which may be a field."""
    labels = labels_of(value)
    return labels.squeezed() if labels and labels.shape else None


def index_keys(index: Any, axis: int) -> list[Coordinate]:
    levels = map(index.get_level_values, range(index.nlevels)) if index.nlevels > 1 else [index]
    return [
        Coordinate.of(
            level.name, (axis,), level, True, {FREQUENCY: getattr(level, "freqstr", None)}
        )
        for level in levels
    ]


def _of_xarray(value: Any) -> Labels:
    dims, coordinates, indexes = tuple(value.dims), [], value.xindexes
    for name, coordinate in value.coords.variables.items():
        axes = tuple(map(dims.index, coordinate.dims))
        is_key = name in indexes and len(axes) == 1
        given = coordinate.to_index() if is_key else coordinate.values
        if getattr(given, "nlevels", 1) == 1:  # the levels of an index come one by one too
            coordinates.append(Coordinate.of(name, axes, given, is_key, coordinate.attrs))
    return Labels(dims, value.shape, tuple(coordinates))


def _of_file(value: Any) -> Labels:
    variables = value.group().variables if hasattr(value, "group") else {}
    coordinates = []
    for axis, name in enumerate(value.dimensions):
        if name in variables and variables[name].dimensions == (name,):
            attrs = {key: variables[name].getncattr(key) for key in variables[name].ncattrs()}
            given = np.asarray(variables[name][...])
            if " since " in str(attrs.get("units")):
                with suppress(ValueError):  # as for months, which the numbers count as well
                    given, attrs = _decoded(given, attrs), {}
            coordinates.append(Coordinate.of(name, (axis,), given, True, attrs))
    return Labels(value.dimensions, tuple(value.shape), tuple(coordinates))


def _decoded(numbers: Array, attrs: dict[str, Any]) -> Array:
    calendar = attrs.get("calendar", "standard")
    decode = import_module("cftime").num2date
    return decode(numbers, attrs["units"], calendar, only_use_cftime_datetimes=False)
