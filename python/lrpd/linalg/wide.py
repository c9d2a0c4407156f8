"""Matrices that are not narrow: those of hundreds of columns, and those of a few long rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels import kernels
from .._types import Array
from .memory import empty

_NUMBERS = 2**21  # in a block of rows: enough for BLAS's full speed, and little beside the matrix


class Wide(NamedTuple):
    """[narrow, diag(weights) · matrix]"""

    narrow: Array
    matrix: Array
    weights: Array

    def gram(self) -> Array:
        """matrixᵀ · diag(weights) · matrix"""
        roots = np.sqrt(self.weights)[:, None]
        blocks = (roots[rows] * self.matrix[rows] for rows in self._blocks())
        return sum((block.T @ block for block in blocks), np.zeros((self.matrix.shape[1],) * 2))

    def row_squares(self, T: Array, values: Array) -> Array:
        """diag(self T diag(values) Tᵀ selfᵀ)"""
        first, second = np.split(T, [self.narrow.shape[1]])
        squares = np.empty(len(self.matrix))
        for rows in self._blocks():
            block = self.matrix[rows] @ second
            block *= self.weights[rows, None]
            block += self.narrow[rows] @ first
            squares[rows] = np.square(block, out=block) @ values
        return squares

    def _blocks(self) -> Iterator[slice]:
        height = _NUMBERS // self.matrix.shape[1] + 1
        return (slice(first, first + height) for first in range(0, len(self.matrix), height))


def combined_rows(weights: Array, rows: Array, total: Array | None = None) -> Array:
    """weights · rows for a few long rows, added to the `total` if there is one."""
    out = empty(len(weights), rows.shape[1]) if total is None else total
    kernels.combine_rows(np.ascontiguousarray(weights), rows, out, total is not None)
    return out
