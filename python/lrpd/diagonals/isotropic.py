"""A D that is a multiple of the identity, as in the PPCA form."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array, Weights
from ..linalg.rows import full
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall
from .base import Diag, Operation, values_of
from .diagonal import Diagonal, advanced_entries


class Isotropic(Diag):
    """values · I, in any dimension."""

    __slots__ = ()
    generality = 0
    values: float

    def combined(self, operation: Operation, left: Diag | float, right: Diag | float) -> Diag:
        return Isotropic(float(operation(values_of(left), values_of(right))))

    def like(self, values: Array) -> Diag:
        return Diagonal(values)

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
    return (
        Diagonal(values)
        if isinstance(values, np.ndarray) and values.ndim
        else Isotropic(float(values))
    )
