"""Matrices whose entries are stored: diagonal, sparse and dense."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy

from .._caching import cached_property
from .._types import Array, Weights
from ..diagonals.base import Diag
from ..diagonals.diagonal import Diagonal
from ..diagonals.isotropic import as_diag
from ..linalg.sweep import inner
from ..linalg.tall import Csr, Tall, tall
from .base import Operator

_SPARSE_SHARE = 8  # with fewer entries than one in so many, a gather is faster


class Explicit(Operator):
    estimated = False

    @abstractmethod
    def entries(self, size: int) -> Any:
        """A float64 SciPy sparse array, or a dense one where the matrix is dense."""

    @abstractmethod
    def scaled(self, by: float) -> Explicit: ...

    @abstractmethod
    def squared(self) -> Explicit:
        """The matrix of the squares of the entries."""


class Scaling(Explicit):
    """diag(values)"""

    def __init__(self, values: Diag | Weights) -> None:
        self.diagonal = as_diag(values)
        size = self.diagonal.size
        self.shape = (size, size) if size else None

    def apply(self, X: Tall) -> Tall:
        return self.diagonal.times(X)

    @property
    def parted(self) -> tuple[Diag, Operator | None]:
        return self.diagonal, None

    @property
    def T(self) -> Operator:
        return self

    def scaled(self, by: float) -> Explicit:
        return Scaling(by * self.diagonal)

    def entries(self, size: int) -> Any:
        values = self.diagonal.entries(size)
        return scipy.sparse.csr_array((values, np.arange(size), np.arange(size + 1)), (size, size))

    def squared(self) -> Explicit:
        return Scaling(self.diagonal * self.diagonal)


class Sparse(Explicit):
    """A float64 CSR array with valid indices."""

    def __init__(self, matrix: Any, *, symmetric: bool = False, pattern: Csr | None = None) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        self._symmetric = symmetric
        self.csr = (*pattern[:2], matrix.data, pattern[3]) if pattern else kernel_csr(matrix)

    @classmethod
    def of(cls, matrix: Array) -> Sparse:
        return cls(scipy.sparse.csr_array(matrix, dtype=np.float64))

    def with_values(self, values: Array) -> Sparse:
        """A matrix with the same pattern, and sharing its indices."""
        matrix = self.matrix
        twin = scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
        return Sparse(twin, symmetric=self._symmetric, pattern=self.csr)

    def apply(self, X: Tall) -> Tall:
        return X.premultiplied(self.csr)

    @cached_property
    def _transpose(self) -> Operator | None:
        """None if the matrix is its own transpose: products with both are then shared."""
        if self._symmetric:
            return None
        transpose = self.matrix.T.tocsr()
        same = transpose.shape == self.shape and all(
            np.array_equal(getattr(transpose, part), getattr(self.matrix, part))
            for part in ("indptr", "indices", "data")
        )
        return None if same else Sparse(transpose)

    @property
    def T(self) -> Operator:
        return self._transpose or self

    def scaled(self, by: float) -> Explicit:
        return self.with_values(by * self.matrix.data)

    @cached_property
    def diagonal(self) -> Diag:
        return Diagonal(self.matrix.diagonal())

    def entries(self, size: int) -> Any:
        return self.matrix

    def squared(self) -> Explicit:
        return self.with_values(self.matrix.data**2)


class Dense(Explicit):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.shape = (matrix.shape[0], matrix.shape[1])

    def apply(self, X: Tall) -> Tall:
        if self.matrix.shape[0] < X.rows:
            return tall(inner(tall(self.matrix.T), X))
        return (tall(self.matrix) @ X.array()).stored()

    @property
    def T(self) -> Operator:
        return Dense(self.matrix.T)

    def scaled(self, by: float) -> Explicit:
        return Dense(by * self.entries(0))

    @cached_property
    def diagonal(self) -> Diag:
        return Diagonal(self.matrix.diagonal().astype(np.float64))

    def entries(self, size: int) -> Any:
        return self.matrix.astype(np.float64, copy=False)

    def squared(self) -> Explicit:
        return Dense(self.entries(0) ** 2)

    def to_dense(self, cols: int) -> Array:
        return tall(self.matrix).new_array()


def kernel_csr(matrix: Any) -> Csr:
    """A CSR array in the form that the kernels read."""
    starts = np.ascontiguousarray(matrix.indptr, dtype=np.int64)
    indices = np.ascontiguousarray(matrix.indices[: starts[-1]], dtype=np.int32)
    return starts, indices, np.ascontiguousarray(matrix.data[: starts[-1]]), matrix.shape[1]


def thinned(matrix: Array) -> Explicit:
    return (
        Sparse.of(matrix)
        if np.count_nonzero(matrix) < matrix.size // _SPARSE_SHARE
        else Dense(matrix)
    )
