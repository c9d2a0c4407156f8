"""Large arrays whose memory is used again, which spares the system clearing fresh pages."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..processes.array import DistributedArray
from ..processes.layout import RowLayout

_SMALLEST = 2**15  # numbers; the C library keeps smaller blocks well enough


def _allowance() -> float:
    """The bytes that may lie idle."""
    setting = os.environ.get("LRPD_SPARE_MB", "").strip() or "512"
    if not setting.isdecimal():
        raise ImportError(f"LRPD_SPARE_MB={setting} must be a whole number of megabytes, or unset")
    return 1e6 * int(setting)


kernels.allow_idle(_allowance())


def empty(*shape: int) -> Array:
    """A row-major float64 vector or matrix, uninitialised. An axis may be a `RowLayout`."""
    if type(shape[0]) is RowLayout:
        return DistributedArray.of(empty(shape[0].held, *shape[1:]), shape[0], 0)
    if type(shape[-1]) is RowLayout:
        return DistributedArray.of(empty(*shape[:-1], shape[-1].held), shape[-1], -1)
    size = shape[0] * shape[1] if len(shape) == 2 else shape[0]
    return np.empty(shape) if size < _SMALLEST else kernels.lend(size).reshape(shape)


def share_allowance(processes: int) -> None:
    """Among those of one machine."""
    kernels.allow_idle(_allowance() / processes)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """For a run of like steps, which keep their work space for each other whatever its size."""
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
