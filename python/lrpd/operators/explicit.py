"""Matrices whose entries are stored: diagonal, sparse and dense."""

from __future__ import annotations

from abc import abstractmethod
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy

from .._caching import cached_property
from .._types import Array, Weights
from ..diagonals.base import Diag
from ..diagonals.blocks import Blocks
from ..diagonals.diagonal import DiagonalMatrix, as_diag
from ..linalg.rows import anywhere, local, own, whole
from ..linalg.sweep import inner
from ..linalg.tall import Csr, Tall, tall
from ..processes.boundary import serial
from ..processes.layout import RowLayout
from .base import Operator

# A product with the transpose is formed only if it has at most this many entries for each of the
# matrix. One long row, such as a sensor that averages the state, would make it dense.
_MAX_FILL = 8
MAX_SPARSE_SIZE = 2**31 - 1  # the kernels' column indices have 32 bits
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

    @cached_property
    def squares(self) -> Explicit:
        """`squared`, kept for repeated use."""
        return self.squared()

    def _inside(self, block: int) -> tuple[Diag, bool]:
        """The diagonal blocks, and whether they are the whole matrix."""
        return Sparse.of(self.entries(0))._inside(block)

    def _blocks(self, block: int) -> Diag:
        blocks, vars(self)[f"_fits_{block}"] = self._inside(block)
        return blocks

    def as_blocks(self, block: int) -> Diag | None:
        if block == 1:
            return None
        blocks = self.part(block)
        return blocks if vars(self)[f"_fits_{block}"] else None

    def plus(self, other: Explicit, size: int) -> Explicit:
        return from_entries(self.entries(size) + other.entries(size))

    def taken(self, rows: Array, size: int, *, square: bool = False) -> Explicit:
        """The rows of a `selection`, and if it is `square` the same columns."""
        entries = self.entries(size)[rows]
        return from_entries(entries[:, rows] if square else entries)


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

    def _blocks(self, block: int) -> Diag:
        return self.diagonal

    def as_blocks(self, block: int) -> Diag:
        return self.diagonal

    @property
    def T(self) -> Operator:
        return self

    def scaled(self, by: float) -> Explicit:
        return Scaling(by * self.diagonal)

    def entries(self, size: int) -> Any:
        serial(size, "listing the entries of a matrix")
        values = self.diagonal.entries(size)
        return scipy.sparse.csr_array((values, np.arange(size), np.arange(size + 1)), (size, size))

    def squared(self) -> Explicit:
        return Scaling(self.diagonal * self.diagonal)

    def taken(self, rows: Array, size: int, *, square: bool = False) -> Explicit:
        return Scaling(self.diagonal.entries(size)[rows]) if square else super().taken(rows, size)


class Sparse(Explicit):
    """A float64 CSR array with valid indices."""

    can_be_factored = True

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
        return DiagonalMatrix(self.matrix.diagonal())

    def entries(self, size: int) -> Any:
        return self.matrix

    def squared(self) -> Explicit:
        return self.with_values(self.matrix.data**2)

    def _inside(self, block: int) -> tuple[Diag, bool]:
        matrix, blocks = self.matrix, Blocks.of(0.0, self.size, block)
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
        inside = matrix.indices // block == rows // block
        places = rows[inside].astype(np.int64) * block + matrix.indices[inside] % block
        np.add.at(blocks.stack.reshape(-1), places, matrix.data[inside])
        return blocks, not anywhere(matrix.data[~inside].any(), self.size)

    def product(self, other: Sparse) -> Sparse:
        """self · other"""
        return Sparse(self.matrix @ other.matrix)

    def rows(self) -> Any:
        """This process's, with global column numbers."""
        return self.matrix

    def among_columns(self, other: Sparse) -> Any:
        """The rows and columns of a square matrix that the columns of `matrix` stand for."""
        return other.matrix

    def row_products(self, block: int) -> Diag:
        """The blocks of self · selfᵀ."""
        blocks = Blocks.of(0.0, self.size, block)
        rows = [self.matrix[n::block] for n in range(block)]
        for i, j in combinations_with_replacement(range(block), 2):
            products = np.ravel(rows[i].multiply(rows[j]).sum(axis=1))
            blocks.stack[:, i, j] = blocks.stack[:, j, i] = products
        return blocks

    def absolute(self) -> Sparse:
        return self.with_values(np.abs(self.matrix.data))

    @cached_property
    def magnitudes(self) -> Sparse:
        """`absolute`, kept for repeated use."""
        return self.absolute()

    def row_sums(self) -> Array:
        return own(np.ravel(self.matrix.sum(axis=1)), self.size)

    def row_lengths(self) -> Array:
        return own(np.diff(self.matrix.indptr), self.size)

    def has_short_rows(self) -> bool:
        """Whether the product of its transpose with it is about as sparse as it is."""
        lengths = self.row_lengths().astype(np.float64)
        return bool(np.square(lengths).sum() <= _MAX_FILL * lengths.sum())

    def first_entries(self) -> tuple[Array, Array]:
        """The column and the value of each row's first entry, or zeros."""
        starts, occupied = self.matrix.indptr[:-1], np.diff(self.matrix.indptr) > 0
        columns, values = np.zeros(len(starts), np.int64), np.zeros(len(starts))
        columns[occupied] = self._numbers(self.matrix.indices[starts[occupied]])
        values[occupied] = self.matrix.data[starts[occupied]]
        return own(columns, self.size), own(values, self.size)

    def _numbers(self, indices: Array) -> Array:
        """The global numbers of the columns that `matrix` has at these indices."""
        return indices

    def _at_columns(self, vector: Array) -> Array:
        """The entries of a vector that belong to the columns of `matrix`."""
        return vector

    def rescaled(self, rows: Array, cols: Array | None = None) -> Sparse:
        """diag(rows) · self · diag(cols)"""
        values = self.matrix.data * np.repeat(local(rows), np.diff(self.matrix.indptr))
        if cols is not None:
            values *= self._at_columns(cols)[self.matrix.indices]
        twin = self.with_values(values)
        twin._symmetric &= rows is cols
        return twin

    def gram(self, weights: Array) -> Sparse:
        """selfᵀ · diag(weights) · self"""
        product = (self.matrix.T @ self.rescaled(weights).matrix).tocsr()
        product.sort_indices()
        return Sparse(product, symmetric=True)


class Dense(Explicit):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.shape = (matrix.shape[0], matrix.shape[1])

    def apply(self, X: Tall) -> Tall:
        if self.matrix.shape[0] < X.rows or type(X.rows) is RowLayout:
            return tall(inner(tall(self.matrix.T), X))
        return (tall(self.matrix) @ X.array()).stored()

    @property
    def T(self) -> Operator:
        return Dense(self.matrix.T)

    def scaled(self, by: float) -> Explicit:
        return Dense(by * self.entries(0))

    @cached_property
    def diagonal(self) -> Diag:
        return DiagonalMatrix(self.matrix.diagonal().astype(np.float64))

    def entries(self, size: int) -> Any:
        return self.matrix.astype(np.float64, copy=False)

    def squared(self) -> Explicit:
        return Dense(self.entries(0) ** 2)

    def to_dense(self, cols: int) -> Array:
        return tall(whole(self.matrix) if type(cols) is RowLayout else self.matrix).new_array()


def kernel_csr(matrix: Any) -> Csr:
    """A CSR array in the form that the kernels read."""
    starts = np.ascontiguousarray(matrix.indptr, dtype=np.int64)
    indices = np.ascontiguousarray(matrix.indices[: starts[-1]], dtype=np.int32)
    return starts, indices, np.ascontiguousarray(matrix.data[: starts[-1]]), matrix.shape[1]


def from_entries(matrix: Any) -> Explicit:
    return Sparse(matrix.tocsr()) if hasattr(matrix, "tocsr") else Dense(matrix)


def thinned(matrix: Array) -> Explicit:
    is_sparse = np.count_nonzero(matrix) < matrix.size // _SPARSE_SHARE
    return Sparse.of(matrix) if is_sparse else Dense(matrix)
