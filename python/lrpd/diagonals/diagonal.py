"""The kinds of D that are diagonal matrices, and the Riccati equation of a D alone."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array, Weights
from ..linalg import small
from ..linalg.rows import empty, full
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall
from .base import Diag, Operation, values_of

_UFUNCS: dict[Operation, Any] = {
    operator.add: np.add,
    operator.sub: np.subtract,
    operator.mul: np.multiply,
    operator.truediv: np.divide,
}


class DiagonalMatrix(Diag):
    """diag(values)"""

    __slots__ = ()
    generality = 1
    values: Array

    def combined(self, operation: Operation, left: Diag | float, right: Diag | float) -> Diag:
        ufunc = _UFUNCS[operation]
        return DiagonalMatrix(ufunc(values_of(left), values_of(right), out=empty(self.size)))

    def at_least(self, floor: float) -> Diag:
        if self.extent()[0] >= floor:
            return self
        return DiagonalMatrix(np.maximum(self.values, floor, out=empty(self.size)))

    def between(self, X: Tall, Y: Tall, sweep: Sweep, *, symmetric: bool = True) -> Array:
        return sweep.inner(X, Y, self.values)

    def like(self, values: Array) -> Diag:
        return DiagonalMatrix(values)

    def mapped(self, function: Callable[[Any], Any]) -> Diag:
        return DiagonalMatrix(function(self.values))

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
        return DiagonalMatrix(self.values[places])

    def freeze(self) -> None:
        self.values.setflags(write=False)

    def advanced(self, x: Diag, a: Diag, q: Diag, s: Diag, h: float) -> Diag:
        return DiagonalMatrix(advanced_entries(self.size, (x, a, q, s), h))


def advanced_entries(size: int, parts: tuple[Diag, Diag, Diag, Diag], h: float) -> Array:
    x, a, q, s = (np.atleast_1d(part.values) for part in parts)
    out = empty(size)
    if not kernels.scalar_riccati(x, a, q, s, h, out):
        raise Overflow
    return out


class Isotropic(Diag):
    """values · I, in any dimension."""

    __slots__ = ()
    generality = 0
    values: float

    def combined(self, operation: Operation, left: Diag | float, right: Diag | float) -> Diag:
        return Isotropic(float(operation(values_of(left), values_of(right))))

    def like(self, values: Array) -> Diag:
        return DiagonalMatrix(values)

    def mapped(self, function: Callable[[Any], Any]) -> Diag:
        return Isotropic(float(function(self.values)))

    def at_least(self, floor: float) -> Diag:
        return self if self.values >= floor else Isotropic(max(self.values, floor))

    @property
    def is_absent(self) -> bool:
        return self.values == 0.0

    def entries(self, dim: int) -> Array:
        return full(dim, self.values)

    def extent(self) -> tuple[float, float]:
        return self.values, self.values

    def mean(self) -> float:
        return self.values

    def norm(self, dim: int) -> float:
        return math.sqrt(dim) * abs(self.values)

    def between(self, X: Tall, Y: Tall, sweep: Sweep, *, symmetric: bool = True) -> Array:
        return sweep.inner(X, Y.scaled(self.values), symmetric=X is Y)

    def along(self, V: Tall) -> Array:
        return self.values * np.eye(V.cols)

    def advanced(self, x: Diag, a: Diag, q: Diag, s: Diag, h: float) -> Diag:
        return Isotropic(float(advanced_entries(1, (x, a, q, s), h)[0]))


ABSENT: Diag = Isotropic(0.0)


def as_diag(values: Diag | Weights) -> Diag:
    if isinstance(values, Diag):
        return values
    is_vector = isinstance(values, np.ndarray) and values.ndim
    return DiagonalMatrix(values) if is_vector else Isotropic(float(values))


class Rates(NamedTuple):
    """ẋ = a x + x aᵀ + q − x s x, with q ≥ 0 and s ≥ 0."""

    a: Diag = ABSENT
    q: Diag = ABSENT
    s: Diag = ABSENT

    def slope(self, x: Diag) -> Diag:
        return self.q + ((2.0 * self.a - x * self.s) * x).symmetric

    def advance(self, x: Diag, h: float) -> Diag:
        """x after the time h."""
        return max(x, *self, key=lambda part: part.generality).advanced(x, *self, h)
