"""A D that has a sparse noise whole in it, between a prediction and its update."""

from __future__ import annotations

from typing import Any, NoReturn

from .._caching import cached_property
from .._types import Array, Weights
from ..diagonals.base import Diag
from ..diagonals.diagonal import DiagonalMatrix
from ..linalg.tall import Tall
from .explicit import Sparse


class Correlated(Diag):
    """values + noise. It can be multiplied with; for anything else it must be made `plain`."""

    generality = 3
    values: Diag

    def __init__(self, values: Diag, noise: Sparse) -> None:
        self.values, self.noise = values, noise

    @cached_property
    def plain(self) -> Diag:
        return self.values + self.noise.diagonal

    @property
    def weights(self) -> Weights:
        return self.plain.weights

    @property
    def size(self) -> int:
        return self.noise.size

    def times(self, X: Tall) -> Tall:
        X = X.gatherable()
        return X.scaled(self.values) + self.noise.apply(X)

    def __mul__(self, other: Diag | float) -> Diag:
        assert isinstance(other, float)
        return Correlated(
            other * self.values, self.noise.with_values(other * self.noise.matrix.data)
        )

    __rmul__ = __mul__

    def extent(self) -> tuple[float, float]:
        """That of its variances."""
        return self.plain.extent()

    def like(self, values: Array) -> Diag:
        return DiagonalMatrix(values)

    def _refused(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a correlated D must be made plain for this")

    combined = mapped = mean = norm = between = advanced = add_to = _refused
