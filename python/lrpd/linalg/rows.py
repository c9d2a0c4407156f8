"""Arrays with a given number of rows, of which this process may hold only some.

A number of rows is an int, or a `RowLayout`. These functions are all that the algorithms need in
order not to know which. The memory of large arrays is reused, which spares the system clearing
fresh pages.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array
from ..processes.array import DistributedArray
from ..processes.layout import RowLayout


def held(rows: int) -> int:
    return rows.held if isinstance(rows, RowLayout) else rows


def first_row(rows: int) -> int:
    return rows.first if isinstance(rows, RowLayout) else 0


def own(array: Array, rows: int, axis: int = 0) -> Array:
    """This process's rows, as their part of all `rows`."""
    return DistributedArray.of(array, rows, axis) if isinstance(rows, RowLayout) else array


def share(array: Array, rows: int, axis: int = 0) -> Array:
    """This process's part of an array that all hold whole."""
    if not isinstance(rows, RowLayout):
        return array
    own_rows = range(rows.first, rows.first + rows.held)
    return DistributedArray.of(array.take(own_rows, axis), rows, axis)


def local(array: Any) -> Any:
    """This process's entries, as an ordinary array. Anything else stays as it is."""
    return np.asarray(array) if type(array) is DistributedArray else array


def whole(array: Any) -> Any:
    """All processes' entries. It is for short axes."""
    if type(array) is not DistributedArray:
        return array
    return np.concatenate(array.row_layout.channel.everyones(np.asarray(array)), array.axis)


def joined(array: Array, rows: int) -> Array:
    """The short vectors that the processes of `rows` pass, end to end."""
    return np.concatenate(rows.channel.everyones(array)) if isinstance(rows, RowLayout) else array


def summed(values: Any, rows: int) -> Any:
    """Over the processes of `rows`."""
    return rows.total(values)[()] if isinstance(rows, RowLayout) else values


def greatest(values: list[float], rows: int) -> list[float]:
    """Over the processes of `rows`."""
    return rows.greatest(values).tolist() if isinstance(rows, RowLayout) else values


def anywhere(condition: Any, rows: int) -> bool:
    return bool(summed(bool(condition), rows))


def holding(count: int, rows: int) -> int:
    """A number of other rows, of which this process of `rows` has `count`."""
    return rows.holding(count) if isinstance(rows, RowLayout) else count


def full(rows: int, value: float) -> Array:
    return own(np.full(held(rows), value), rows)


def numbers(rows: int) -> Array:
    """0, 1, 2, …"""
    return own(np.arange(first_row(rows), first_row(rows) + held(rows)), rows)


def axes(rows: int, places: Array) -> Array:
    """The columns of I at these places."""
    columns, here = np.zeros((held(rows), len(places))), places - first_row(rows)
    inside = np.flatnonzero((here >= 0) & (here < held(rows)))
    columns[here[inside], inside] = 1.0
    return own(columns, rows)


def identity(rows: int) -> Array:
    return own(np.eye(held(rows), rows, first_row(rows)), rows)


def places_where(mask: Array) -> Array:
    """The numbers of a few marked rows, on all processes."""
    rows = mask.shape[0]
    return joined(first_row(rows) + np.flatnonzero(local(mask)), rows)


def selection(mask: Array) -> Array:
    """What picks the marked rows, which stay where they are."""
    return mask if type(mask) is DistributedArray else np.flatnonzero(mask)


def lowest(vector: Array, count: int) -> Array:
    """The `count` least entries of a vector, ascending."""
    values = local(vector)
    values = values if len(values) <= count else np.partition(values, count - 1)[:count]
    return np.sort(joined(values, vector.shape[0]))[:count]


def thinned_out(vector: Array, step: int) -> Array:
    """vector[::step], on all processes."""
    rows = vector.shape[0]
    return joined(local(vector)[-first_row(rows) % step :: step], rows)


def _allowance() -> float:
    """The bytes that may lie idle."""
    setting = os.environ.get("LRPD_SPARE_MB", "").strip() or "512"
    if not setting.isdecimal():
        raise ImportError(f"LRPD_SPARE_MB={setting} must be a whole number of megabytes, or unset")
    return 1e6 * int(setting)


kernels.allow_idle(_allowance())
kernels.set_hooks(Overflow, own)
empty = kernels.empty
# glibc returns the top of its heap to the system as soon as 128 kB of it are free, and a small step
# then spends a tenth of its time on page faults. Freeing one larger block raises that threshold.
np.empty(2**20, np.uint8)


def share_allowance(processes: int) -> None:
    """Among those of one machine."""
    kernels.allow_idle(_allowance() / processes)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keeps freed arrays of any size for reuse, during a run of similar steps."""
    kernels.count_runs(1)
    try:
        yield
    finally:
        kernels.count_runs(-1)


def release_memory() -> None:
    """Gives the freed arrays that were kept for reuse back to the system."""
    kernels.allow_idle(kernels.allow_idle(0.0))


def zeros(*shape: int) -> Array:
    array = empty(*shape)
    array[...] = 0.0
    return array
