"""What every process computes for itself, made the same on all.

Processors and libraries differ in their rounding. An eigenvector may then differ in its sign, and
a test in its outcome, so each small result that later steps rest on is that of process 0.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from .._errors import NUMERICAL_ERRORS
from .array import DistributedArray
from .channel import ACTIVE, Channel
from .layout import RowLayout

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_ROUNDING = 1e-12  # of its largest entry, by which a caller's array may differ between processes


def agreed(value: Value) -> Value:
    """Process 0's, within a call on split states."""
    channel = ACTIVE.get()
    return value if channel is None else channel.agreed(value)


def shared(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """A function of what all processes hold whole, with process 0's result or error on each."""

    @wraps(function)
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Value:
        if not Channel.any_is_open or (channel := ACTIVE.get()) is None:
            return function(*args, **options)
        outcome: Any
        try:
            outcome = alone(function, *args, **options)
        except NUMERICAL_ERRORS as error:
            outcome = error
        if isinstance(outcome := channel.agreed(outcome), Exception):
            raise outcome
        return outcome

    return call


def share_in_place(*arrays: Any) -> None:
    """For the results of a sweep that each process has computed whole."""
    if (firsts := agreed(arrays)) is not arrays:
        for array, first in zip(arrays, firsts, strict=True):
            array[...] = first


def alone(
    function: Callable[Arguments, Value], *args: Arguments.args, **options: Arguments.kwargs
) -> Value:
    """Calls it on what is this process's own, so that nothing within it is shared."""
    token = ACTIVE.set(None)
    try:
        return function(*args, **options)
    finally:
        ACTIVE.reset(token)


def led(
    rows: int | None, search: Callable[..., Value], f: Callable[[Any], Any], *args: Any
) -> Value:
    """`search(f, *args)` on process 0 alone. The others join it in each of its calls of f."""
    if not isinstance(rows, RowLayout):
        return search(f, *args)
    channel = rows.channel

    def joint(x: Any) -> Any:
        channel.agreed((False, x))
        return f(x)

    with channel.together(inside=False):
        if channel.rank == 0:
            return channel.agreed((True, search(joint, *args)))[1]
        while not (message := channel.agreed((False, None)))[0]:
            f(message[1])
    return cast(Value, message[1])


def same_everywhere(value: Any, rows: int | None, name: str) -> Any:
    """A caller's array that is not split. It must be process 0's, but for rounding.

    The processes are those of `rows`, or else those of the call that is under way.
    """
    channel = rows.channel if isinstance(rows, RowLayout) else ACTIVE.get()
    if channel is None or type(value) is DistributedArray:
        return value
    if (first := channel.agreed(value)) is not value and not all(
        channel.everyones(_is_close(np.asarray(value), np.asarray(first)))
    ):
        raise ValueError(f"{name} must be the same on all processes, but differs")
    return first


def _is_close(own: Any, first: Any) -> bool:
    if own.shape != first.shape or first.dtype.kind != "f":
        return np.array_equal(own, first)
    size = np.abs(first).max(where=np.isfinite(first), initial=0.0)
    return np.allclose(own, first, 0.0, _ROUNDING * size, equal_nan=True)
