"""Tables of times by states, given back with their labels."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .checks import labels_of, real_array
from .labels import FREQUENCY, Coordinate, Labels, library
from .matching import Order, rearranged
from .tables import index_keys


class Labelling(NamedTuple):
    times: Labels | None = None  # of the rows
    states: Labels | None = None  # of all states
    components: Array | None = None  # the states in the columns, unless they are all

    def to_xarray(self, steps: Array, like: Any, **tables: Array) -> Any:
        xarray = library("xarray", "to_xarray")
        width, places = next(iter(tables.values())).shape[1], None
        if like is None:
            states = self._own(width)
        elif (given := labels_of(like)) is None:
            raise TypeError(f"like must be a DataArray, not {type(like).__name__}")
        else:
            states, places = self._following(given.along(range(len(given.shape))), like, width)
        times = self._timed(steps)
        dims = _names(times, "time", ())
        dims += _names(states, "state", dims)
        shape = (len(steps), *states.shape)
        dataset = xarray.Dataset(
            {key: (dims, rearranged(table, places).reshape(shape)) for key, table in tables.items()}
        )
        return _with_coordinates(_with_coordinates(dataset, states, dims[1:]), times, dims[:1])

    def to_pandas(self, steps: Array, columns: Any, **tables: Array) -> Any:
        pandas = library("pandas", "to_pandas")
        width, places = next(iter(tables.values())).shape[1], None
        if columns is None:
            states = self._own(width)
        else:
            index = columns if isinstance(columns, pandas.Index) else pandas.Index(columns)
            given = Labels((index.name,), (len(index),), tuple(index_keys(index, 0)))
            states, places = self._following(given, None, width)
        index, columns = pandas_index(self._timed(steps)), pandas_index(states)
        frames = {
            key: pandas.DataFrame(rearranged(x, places), index, columns)
            for key, x in tables.items()
        }
        return pandas.concat(frames, axis=1)

    def _timed(self, steps: Array) -> Labels:
        if self.times is not None and self.times.has_keys:
            return self.times
        times = self.times or Labels.of_shape(steps.shape)
        numbers = Coordinate(times.names[0], (0,), steps)
        return Labels(times.names, times.shape, (numbers, *times.coordinates))

    def _own(self, width: int) -> Labels:
        if self.components is None:
            return self.states or Labels.of_shape((width,))
        if self.states is not None and self.states.has_keys:
            return self.states.taken(self.components)
        return Labels((None,), (width,), (Coordinate(None, (0,), self.components),))

    def _following(self, given: Labels, like: Any, width: int) -> tuple[Labels, Array | None]:
        """Labels that the caller has `given`, and the column that goes to each of them."""
        name = "columns" if like is None else "like"
        if given.size == width:
            order, own = Order.of(given, name), self._own(width)
            fits = order is not None and own.has_keys and order.is_shuffled(own)
            return given, order.places(own, name) if order and fits else None
        cells = np.arange(given.size)
        if like is not None:
            cells = cells[~np.isnan(real_array(like, name).reshape(-1))]
        if self.components is not None and self.components.max(initial=0) < len(cells):
            if self.states is not None and self.states.size == len(cells) == given.size:
                places = Order(self.states, "the states").places(given, name)
                cells = cells if places is None else places
            return given.taken(cells[self.components]), None
        if len(cells) != width:
            raise ValueError(
                f"{name} must label each of the {width} states, but has shape {given.shape}"
            )
        places = np.full(given.size, -1)
        order = Order.of(given.taken(cells), name)
        columns = order and order.places(self._own(width), "the result")
        places[cells] = np.arange(width) if columns is None else columns
        return given, places


def _names(labels: Labels, default: str, taken: tuple[Any, ...]) -> tuple[Any, ...]:
    defaults = (
        [default] if len(labels.shape) == 1 else [f"dim_{n}" for n in range(len(labels.shape))]
    )
    pairs = zip(labels.names, defaults, strict=True)
    return tuple(own if own is not None and own not in taken else other for own, other in pairs)


def _with_coordinates(dataset: Any, labels: Labels, dims: tuple[Any, ...]) -> Any:
    """Several keys along one axis stay plain coordinates, which a NetCDF file can hold."""
    for n, each in enumerate(labels.coordinates):
        axes = tuple(dims[axis] for axis in each.axes)
        is_alone = each.is_key and len(labels.keys(each.axes[0])) == 1
        name = axes[0] if is_alone and each.name in (None, *labels.names) else each.name
        name = f"{axes[0]}_level_{n}" if name is None else name
        if name not in dataset.data_vars and (axes or name not in dataset.dims):
            attributes = {key: text for key, text in each.attributes if key != FREQUENCY}
            dataset = dataset.assign_coords({name: (axes, each.restored(), attributes)})
    return dataset


def pandas_index(labels: Labels) -> Any:
    pandas, levels = library("pandas"), []
    for axis, places in enumerate(np.indices(labels.shape).reshape(len(labels.shape), -1)):
        keys = labels.keys(axis) or [
            Coordinate(labels.names[axis], (0,), np.arange(labels.shape[axis]))
        ]
        levels += [pandas.Index(key.restored(), name=key.name)[places] for key in keys]
    if len(levels) > 1:
        return pandas.MultiIndex.from_arrays(levels)
    with suppress(AttributeError, KeyError, ValueError):  # the rows may have been thinned
        levels[0].freq = dict(keys[0].attributes)[FREQUENCY]
    return levels[0]
