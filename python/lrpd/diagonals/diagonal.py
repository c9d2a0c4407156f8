"""A D with a number for each state, as in the FA form."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array
from ..linalg import small
from ..linalg.memory import empty
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall
from .base import Diag, Operation, values_of

_UFUNCS: dict[Operation, Any] = {
    operator.add: np.add,
    operator.sub: np.subtract,
    operator.mul: np.multiply,
    operator.truediv: np.divide,
}


class Diagonal(Diag):
    """diag(values)"""

    __slots__ = ()
    generality = 1
    values: Array

    def combined(self, operation: Operation, left: Diag | float, right: Diag | float) -> Diag:
        return Diagonal(_UFUNCS[operation](values_of(left), values_of(right), out=empty(self.size)))

    def at_least(self, floor: float) -> Diag:
        if self.extent()[0] >= floor:
            return self
        return Diagonal(np.maximum(self.values, floor, out=empty(self.size)))

    def between(self, X: Tall, Y: Tall, sweep: Sweep, *, symmetric: bool = True) -> Array:
        return sweep.inner(X, Y, self.values)

    def like(self, values: Array) -> Diag:
        return Diagonal(values)

    def mapped(self, function: Callable[[Any], Any]) -> Diag:
        return Diagonal(function(self.values))

    @property
    def size(self) -> int:
        return self.values.shape[0]

    def entries(self, dim: int) -> Array:
        return self.values

    def extent(self) -> tuple[float, float]:
        return kernels.extent(self.values)

    def mean(self) -> float:
        return float(self.values.sum()) / self.size

    def trace(self, dim: int) -> float:
        return float(self.values.sum())

    def norm(self, dim: int) -> float:
        return small.norm(self.values)

    def taken(self, places: Array) -> Diag:
        return Diagonal(self.values[places])

    def freeze(self) -> None:
        self.values.setflags(write=False)

    def advanced(self, x: Diag, a: Diag, q: Diag, s: Diag, h: float) -> Diag:
        return Diagonal(advanced_entries(self.size, (x, a, q, s), h))


def advanced_entries(size: int, parts: tuple[Diag, Diag, Diag, Diag], h: float) -> Array:
    x, a, q, s = (np.atleast_1d(part.values) for part in parts)
    out = empty(size)
    if not kernels.scalar_riccati(x, a, q, s, h, out):
        raise Overflow
    return out
