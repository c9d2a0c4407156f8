"""The names of an array's axes and entries, from pandas, xarray or netCDF4."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from .._types import Array
from .arrays import is_file_variable
from .coordinates import Coordinate

FREQUENCY = "pandas_freq"  # the attribute that keeps that of an index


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
        """Those of some axes, in this order."""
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
        """Those of a vector, for a table of one row or one column."""
        is_flat = len(self.shape) == 2 and 1 in self.shape
        return self.without(int(self.shape[1] == 1)) if is_flat else self

    def taken(self, entries: Array) -> Labels:
        """Those of some entries, along one axis."""
        places = np.unravel_index(entries, self.shape)
        coordinates = (
            each._replace(axes=(0,), values=each.values[tuple(places[n] for n in each.axes)])
            for each in self.coordinates
            if each.axes
        )
        name = self.names[0] if len(self.shape) == 1 else None
        return Labels((name,), (len(entries),), tuple(coordinates))


def labels_of(value: Any) -> Labels | None:
    """None for a container that has none."""
    if isinstance(value, np.ndarray) or not hasattr(value, "shape"):
        return None
    if hasattr(value, "dims") and hasattr(value, "coords"):
        return _of_xarray(value)
    if hasattr(value, "isna") and hasattr(value, "axes"):
        keys = [key for n, index in enumerate(value.axes) for key in index_keys(index, n)]
        return Labels(tuple(index.name for index in value.axes), value.shape, tuple(keys))
    return _of_file(value) if is_file_variable(value) else None


def vector_labels(value: Any) -> Labels | None:
    """Those of one state or one reading, which may be a field."""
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
