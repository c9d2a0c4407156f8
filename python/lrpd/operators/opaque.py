"""Matrices known only through a caller's functions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._caching import cached_property
from .._types import Array
from ..arguments import checks
from ..arguments.arrays import real_array
from ..diagonals.base import Diag
from ..linalg.tall import Tall, tall
from ..processes.boundary import call_out, inward
from .base import Operator
from .composite import Product
from .explicit import Scaling


class Opaque(Operator):
    """`forward` and `backward` multiply a 2-D array by the matrix and by its transpose."""

    def __init__(
        self,
        name: str,
        shape: tuple[int, int],
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
        diagonal: Diag | None = None,
    ) -> None:
        self.name = name
        self.shape = shape
        self._forward = forward
        self._backward = backward
        self._given_diagonal = diagonal

    def apply(self, X: Tall) -> Tall:
        # Copies both ways: the function may write into its argument, or reuse its result.
        result = call_out(X.rows, self._forward, X.new_array())
        result = inward(real_array(result, name := f"a product with {self.name}"), self.size, name)
        if result.shape != (self.size, X.cols):
            raise ValueError(
                f"a product with {self.name} has shape {result.shape}; "
                f"expected {(self.size, X.cols)}"
            )
        checks.require_finite(result, f"a product with {self.name}")
        return tall(result.astype(np.float64, order="C"))

    @property
    def T(self) -> Operator:
        assert self.shape is not None
        shape = (self.shape[1], self.shape[0])
        return Opaque(self.name, shape, self._backward, self._forward, self._given_diagonal)

    def scaled(self, by: float) -> Operator:
        diagonal = None if self._given_diagonal is None else by * self._given_diagonal
        return Product([Scaling(by), self], diagonal)

    @cached_property
    def diagonal(self) -> Diag:
        return super().diagonal if self._given_diagonal is None else self._given_diagonal

    @property
    def estimated(self) -> bool:
        return self._given_diagonal is None and super().estimated
