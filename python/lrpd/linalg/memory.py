"""Refuses a call whose arrays cannot fit, before it fills the memory and the process is killed."""

from __future__ import annotations

import math

from .._kernels.limits import memory_room
from .rows import release_memory

_ALWAYS_FITS = 2**28  # bytes, for which the system is not asked


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """`what` needs at least so many more float64 `numbers` on this process."""
    if (needed := 8.0 * numbers) > room(needed):
        release_memory()
        if needed > (left := room(needed)):
            raise MemoryError(
                f"{what} would take {_size(needed)} or more, but this process can get only "
                f"{_size(left)}; {remedy}"
            )


def room(needed: float) -> float:
    """The bytes that this process could still get, or infinity if few are `needed`."""
    return memory_room() if needed > _ALWAYS_FITS else math.inf


def _size(size: float) -> str:
    return f"{1e-9 * size:,.0f} GB" if size > 1e11 else f"{1e-9 * size:.3g} GB"
