"""Between a caller, who holds ordinary arrays of own rows, and the package, which holds parts."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from .._types import Array
from .array import DistributedArray, unsupported
from .channel import ACTIVE, Channel
from .layout import RowLayout

Function = TypeVar("Function", bound=Callable[..., Any])


def collective(function: Function) -> Function:
    """Marks a public call that all processes make together, if an argument has split `__rows__`."""

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if not Channel.any_is_open:
            return function(*args, **options)
        found = (getattr(value, "__rows__", None) for value in (*args, *options.values()))
        row_layout = next((rows for rows in found if isinstance(rows, RowLayout)), None)
        if row_layout is None or row_layout.channel.is_inside:
            return function(*args, **options)
        with row_layout.channel.together(inside=True):
            result = function(*args, **options)
            if isinstance(result, float):  # on which a caller may decide
                result = row_layout.channel.agreed(result)
        return tuple(map(outward, result)) if type(result) is tuple else outward(result)

    return cast(Function, call)


def serial(dim: int, what: str) -> None:
    """Refuses what one process must do."""
    if isinstance(dim, RowLayout):
        raise unsupported(what)


def outward(array: Any) -> Any:
    """A part as the package or as a caller holds it, whichever is asking."""
    is_leaving = type(array) is DistributedArray and not array.row_layout.channel.is_inside
    return np.asarray(array) if is_leaving else array


def inward(array: Array, rows: int | None, name: str, axis: int = 0) -> Array:
    """A caller's own rows, as their part of all `rows`."""
    if not isinstance(rows, RowLayout) or not array.ndim or type(array) is DistributedArray:
        return array
    if array.shape[axis] != rows.held:
        raise ValueError(
            f"{name} must have this process's {rows.held} of the {rows} entries along axis "
            f"{axis % array.ndim}, but has shape {array.shape}"
        )
    return DistributedArray.of(array, rows, axis)


def row_layout_of(rows: Any) -> RowLayout | None:
    """The layout that a caller's option `rows` stands for, if any."""
    if rows is not None and not isinstance(getattr(rows, "__rows__", None), RowLayout):
        raise TypeError(f"rows must be an lrpd.mpi.Rows or None, not {type(rows).__name__}")
    return None if rows is None else rows.__rows__


def require_same_split(dim: int, other: int | None, name: str, source: str) -> None:
    if (isinstance(dim, RowLayout) or isinstance(other, RowLayout)) and not (
        isinstance(other, RowLayout) and other.matches(dim)
    ):
        raise ValueError(
            f"{name} is not split over the processes as {source} is; give both one rows"
        )


def calling_out(rows: int | None) -> AbstractContextManager[None]:
    """Guards the call of a caller's function: if it raises on one process, it does on all."""
    channel = rows.channel if isinstance(rows, RowLayout) else ACTIVE.get()
    return nullcontext() if channel is None else channel.together(inside=False)


def call_out(rows: int | None, function: Callable[..., Any], *args: Any) -> Any:
    """Calls it with NumPy's usual handling of errors, not a stepper's."""
    with calling_out(rows), np.errstate(over="warn", invalid="warn", divide="warn"):
        return function(*map(outward, args))


def asks_to_stop(rows: int, callback: Callable[..., object] | None, *args: Any) -> bool:
    """Calls the callback, and returns whether it asks to stop on any process."""
    if callback is None:
        return False
    with calling_out(rows):
        answer = bool(callback(*args))
    return bool(rows.total(answer)) if isinstance(rows, RowLayout) else answer
