"""Large arrays whose memory is used again.

The system clears fresh memory page by page as it is first written, which takes as long as many
kernels do. A loop asks for the same few sizes over and over, so freed blocks are kept for it.
"""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from .._types import Array

_SMALLEST = 2**15  # numbers; the C library keeps smaller blocks well enough
_MOST_BLOCKS = 32
_LINE = 8  # numbers in a cache line


def _allowance() -> float:
    """The bytes that may lie idle."""
    setting = os.environ.get("LRPD_SPARE_MB", "").strip() or "512"
    if not setting.isdecimal():
        raise ImportError(f"LRPD_SPARE_MB={setting} must be a whole number of megabytes, or unset")
    return 1e6 * int(setting)


class _Shelf:
    """Idle blocks, oldest first.

    It has no lock, which a fork or a finaliser could find held: a block belongs to whoever pops it.
    """

    def __init__(self, allowance: float) -> None:
        self._allowance = allowance
        self._blocks: dict[int, Array] = {}

    def take(self, size: int) -> Array:
        for key, block in reversed(self._blocks.copy().items()):
            if block.size == size and self._blocks.pop(key, None) is block:
                return block
        try:
            return np.empty(size)
        except MemoryError:
            self.clear()
            return np.empty(size)

    def put(self, block: Array) -> None:
        if block.nbytes > self._allowance:
            return
        self._blocks[id(block)] = block
        held = 0
        for count, (key, idle) in enumerate(reversed(self._blocks.copy().items())):
            held += idle.nbytes
            if held > self._allowance or count >= _MOST_BLOCKS:
                self._blocks.pop(key, None)

    def clear(self) -> None:
        self._blocks.clear()


class _Loan:
    """The owner of an array's memory. NumPy keeps it alive as long as any view of the array."""

    __slots__ = ("__array_interface__", "_block", "_shelf")

    def __init__(self, shelf: _Shelf, block: Array, shape: tuple[int, ...]) -> None:
        self._shelf, self._block = shelf, block
        interface: dict[str, Any] = block.__array_interface__
        address = interface["data"][0]
        aligned = address + -address % (_LINE * block.itemsize)
        self.__array_interface__ = interface | {"shape": shape, "data": (aligned, False)}

    def __del__(self) -> None:
        self._shelf.put(self._block)


_shelf = _Shelf(_allowance())


def empty(*shape: int) -> Array:
    """A row-major float64 vector or matrix, with arbitrary entries."""
    size = shape[0] * shape[1] if len(shape) == 2 else shape[0]
    if size < _SMALLEST:
        return np.empty(shape)
    return np.asarray(_Loan(_shelf, _shelf.take(size + _LINE), shape))


def release_memory() -> None:
    """Gives the freed arrays that were kept for reuse back to the system."""
    _shelf.clear()
