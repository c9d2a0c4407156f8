"""Sparse matrices whose rows are split over processes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, cast

import numpy as np
import scipy

from .._caching import cached_property
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.blocks import pattern
from ..diagonals.diagonal import DiagonalMatrix
from ..linalg.rows import empty, first_row, full, held, local, numbers, own
from ..linalg.sweep import Sweep
from ..linalg.tall import Csr, Tall, Term, from_terms
from ..processes.agreement import alone
from ..processes.array import DistributedArray, unsupported
from ..processes.layout import Delivery, Halo, RowLayout
from .base import Operator
from .explicit import MAX_SPARSE_SIZE, Dense, Explicit, Scaling, Sparse, thinned


@dataclass(frozen=True, eq=False)
class OwnRows:
    """A caller's CSR array of this process's rows, with global column numbers."""

    matrix: Any
    shape: tuple[RowLayout, RowLayout]
    ndim = 2


@dataclass(frozen=True, eq=False)
class OwnOperator:
    """A caller's LinearOperator on this process's rows, which sends its own messages."""

    matrix: Any
    shape: tuple[RowLayout, RowLayout]


class SplitSparse(Sparse):
    """`matrix` has this process's columns first, and then those of the halo."""

    shape: tuple[RowLayout, RowLayout]
    can_be_factored = False  # no process could hold the factors

    def __init__(
        self, matrix: Any, shape: tuple[RowLayout, RowLayout], halo: Halo, symmetric: bool
    ) -> None:
        self.matrix, self.shape, self._halo, self._symmetric = matrix, shape, halo, symmetric

    @classmethod
    def of_rows(cls, given: OwnRows, *, symmetric: bool = False) -> SplitSparse:
        matrix, cols = given.matrix, given.shape[1]
        given_cols, first = matrix.indices, np.int64(cols.first)
        foreign = np.flatnonzero((given_cols < first) | (given_cols >= first + cols.held))
        wanted, places = np.unique(given_cols[foreign].astype(np.int64), return_inverse=True)
        indices = np.empty(len(given_cols), np.int32)
        np.subtract(given_cols, first, out=indices, casting="unsafe")
        indices[foreign] = cols.held + places
        if cols.held + len(wanted) > MAX_SPARSE_SIZE:
            raise ValueError(f"a process may read at most {MAX_SPARSE_SIZE} columns; use more")
        shape = matrix.shape[0], max(cols.held + len(wanted), 1)
        starts = matrix.indptr if matrix.nnz > MAX_SPARSE_SIZE else matrix.indptr.astype(np.int32)
        compact = scipy.sparse.csr_array((matrix.data, indices, starts), shape)
        return cls(compact, given.shape, Halo(cols, wanted), symmetric)

    @classmethod
    def assembled(
        cls,
        shape: tuple[RowLayout, RowLayout],
        rows: Array,
        cols: Array,
        values: Array,
        symmetric: bool = False,
    ) -> SplitSparse:
        """The sum of the entries that the processes pass, by global numbers."""
        own_rows = OwnRows(_delivered(shape, rows, cols, values), shape)
        return cls.of_rows(own_rows, symmetric=symmetric)

    def rows(self) -> Any:
        matrix = self.matrix
        return _rows(matrix, self._numbers(matrix.indices), self.shape[1])

    def _numbers(self, indices: Array) -> Array:
        cols, result = self.shape[1], indices.astype(np.int64)
        foreign = result >= cols.held
        result[foreign] = self._halo.wanted[result[foreign] - cols.held] - cols.first
        return result + cols.first

    def _at_columns(self, vector: Array) -> Array:
        values, halo = local(vector), self._halo
        return np.concatenate([values, halo.fill(values[halo.sent], np.empty(len(halo.wanted)))])

    @cached_property
    def _kernel_parts(self) -> tuple[Csr, Csr, Csr]:
        """The entries in this process's columns, those in the halo, and the rows to send."""
        matrix, held, sent = self.matrix, self.shape[1].held, self._halo.sent
        foreign = matrix.indices >= held
        before = np.searchsorted(np.flatnonzero(foreign), matrix.indptr)
        indices = matrix.indices.astype(np.int32, copy=False)
        own = matrix.indptr - before, indices[~foreign], matrix.data[~foreign], held
        in_halo = indices[foreign] - np.int32(held)
        halo = before, in_halo, matrix.data[foreign], len(self._halo.wanted)
        picking = np.arange(len(sent) + 1), sent.astype(np.int32), np.ones(len(sent)), held
        return own, halo, picking

    def apply(self, X: Tall) -> Tall:
        if X.mix is not None:
            return self.apply(X.raw).mixed(X.mix)
        (own, halo, picking), X = self._kernel_parts, X.gatherable()
        product = X.premultiplied(own, self.shape[0])
        if self._halo.is_empty:
            return product
        sent = alone(_stored, X.premultiplied(picking), len(picking[1]))
        received = self._halo.fill(sent, empty(halo[3], X.cols))
        # Beside each run of columns, so that nothing has to be multiplied to add them up.
        starts, terms = sorted({term[-1] for term in product.terms}), list[Term]()
        for first, end in pairwise([*starts, X.cols]):
            terms += [term for term in product.terms if term[-1] == first]
            terms.append(((halo, None, received[:, first:end]), None, None, 1.0, first))
        return from_terms(product.rows, terms)

    def with_values(self, values: Array) -> Sparse:
        matrix = self.matrix
        twin = scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
        return SplitSparse(twin, self.shape, self._halo, self._symmetric)

    @cached_property
    def _transpose(self) -> Operator | None:
        if self._symmetric:
            return None
        (rows, cols), flipped = self.shape, self.matrix.T.tocsr()
        here, away = flipped[: cols.held], flipped[cols.held :].tocoo()
        del flipped
        first, shape = np.int64(rows.first), (cols, rows)
        arrived = _delivered(shape, self._halo.wanted[away.row], away.col + first, away.data)
        return self.of_rows(OwnRows(_rows(here, here.indices + first, rows) + arrived, shape))

    @cached_property
    def diagonal(self) -> Diag:
        held = self.shape[0].held
        return DiagonalMatrix(own(np.resize(self.matrix.diagonal(), held), self.shape[0]))

    def entries(self, size: int) -> Any:
        raise unsupported("factoring a sparse matrix")

    def plus(self, other: Explicit, size: int) -> Explicit:
        if isinstance(other, SplitSparse):
            more = other.rows()
        else:
            diagonal = local(other.diagonal.entries(size))
            more = _one_each(diagonal, local(numbers(size)), size)
        return self.of_rows(OwnRows(self.rows() + more, self.shape))

    def taken(self, rows: Array, size: int, *, square: bool = False) -> Explicit:
        mask, row_layout = local(rows), cast(DistributedArray, rows).subset
        if not square:
            matrix = self.matrix[np.flatnonzero(mask)]
            return SplitSparse(matrix, (row_layout, self.shape[1]), self._halo, False)
        new = full(size, -1.0)
        new[rows] = numbers(row_layout)
        entries = self.matrix[np.flatnonzero(mask)].tocoo()
        cols = self._at_columns(new)[entries.col].astype(np.int64)
        kept = cols >= 0
        numbered = row_layout.first + entries.row[kept].astype(np.int64)
        shape = row_layout, row_layout
        return self.assembled(shape, numbered, cols[kept], entries.data[kept], self._symmetric)

    def _rows_at_columns(self, other: SplitSparse) -> Any:
        """The rows of `other` that the columns of `matrix` stand for, with global columns."""
        rows = other.rows()
        return scipy.sparse.vstack([rows, *self._halo.fetched(rows)], format="csr")

    def product(self, other: Sparse) -> Sparse:
        other = cast(SplitSparse, other)
        rows = self._rows_at_columns(other)
        used, places = np.unique(rows.indices, return_inverse=True)
        result = self.matrix[:, : rows.shape[0]] @ _rows(rows, places, max(len(used), 1))
        shape = self.shape[0], other.shape[1]
        result.sort_indices()
        return self.of_rows(OwnRows(_rows(result, used[result.indices], shape[1]), shape))

    def among_columns(self, other: Sparse) -> Any:
        entries = self._rows_at_columns(cast(SplitSparse, other)).tocoo()
        known, size = self._numbers(np.arange(entries.shape[0])), self.matrix.shape[1]
        order, kept = np.argsort(known), np.isin(entries.col, known)
        cols = order[np.searchsorted(known, entries.col[kept], sorter=order)]
        return scipy.sparse.csr_array((entries.data[kept], (entries.row[kept], cols)), (size, size))

    def gram(self, weights: Array) -> Sparse:
        product = (self.matrix.T @ self.rescaled(weights).matrix).tocoo()
        rows, cols = self._numbers(product.row), self._numbers(product.col)
        return self.assembled((self.shape[1],) * 2, rows, cols, product.data, symmetric=True)


def _stored(X: Tall, rows: int) -> Array:
    with Sweep(rows) as sweep:
        return sweep.store(X, empty(rows, X.cols))


def _rows(matrix: Any, columns: Array, dim: int) -> Any:
    """The entries of a CSR array, moved to other `columns` out of `dim`."""
    columns = columns if dim > MAX_SPARSE_SIZE else columns.astype(np.int32)
    shape = matrix.shape[0], int(dim)
    return scipy.sparse.csr_array((matrix.data, columns, matrix.indptr), shape)


def _one_each(values: Array, columns: Array, dim: int) -> Any:
    entries = values, columns, np.arange(len(values) + 1)
    return scipy.sparse.csr_array(entries, (len(values), int(dim)))


def _delivered(shape: tuple[RowLayout, RowLayout], rows: Array, cols: Array, values: Array) -> Any:
    """This process's rows of the sum of all processes' entries."""
    row_layout = shape[0]
    foreign = (rows < row_layout.first) | (rows >= row_layout.first + row_layout.held)
    deliver = Delivery(row_layout, rows[foreign])
    rows, cols, values = (
        np.concatenate([x[~foreign], deliver(x[foreign])]) for x in (rows, cols, values)
    )
    entries = values, (rows - row_layout.first, cols)
    return scipy.sparse.csr_array(entries, (row_layout.held, int(shape[1])))


def sparse_of_points(cells: Array, gains: Array, dim: int) -> Sparse:
    """Row i has gains[i] in the column cells[i]."""
    count, matrix = cells.shape[0], _one_each(local(gains), local(cells), dim)
    if isinstance(dim, RowLayout) and isinstance(count, RowLayout):
        return SplitSparse.of_rows(OwnRows(matrix, (count, dim)))
    return Sparse(matrix)


def as_sparse(D: Diag, dim: int) -> Sparse:
    """D as a sparse matrix."""
    b = D.block
    starts, columns = pattern(held(dim), b)
    values = local(D.values if b > 1 else D.entries(dim)).reshape(-1)
    entries = values, columns + np.int64(first_row(dim)), starts
    matrix = scipy.sparse.csr_array(entries, (held(dim), int(dim)))
    if isinstance(dim, RowLayout):
        return SplitSparse.of_rows(OwnRows(matrix, (dim, dim)))
    return Sparse(matrix)


def diag_operator(D: Diag) -> Explicit:
    return Scaling(D) if D.block == 1 else as_sparse(D, D.size)


def of_square(matrix: Array, *, thin: bool = False) -> Explicit:
    """An operator from this process's rows of a small matrix, sparse if it may be `thin`."""
    if isinstance(dim := matrix.shape[0], RowLayout):
        return SplitSparse.of_rows(OwnRows(scipy.sparse.csr_array(local(matrix)), (dim, dim)))
    return thinned(matrix) if thin else Dense(matrix)


def as_sparse_rows(C: Explicit, length: int) -> Sparse | None:
    """C as a sparse matrix, or None for a dense one that is split, or has longer rows."""
    if isinstance(C, Sparse):
        return C
    entries = C.entries(0)
    is_full = type(entries) is DistributedArray or np.count_nonzero(entries) > length * C.size
    return None if is_full else Sparse.of(entries)


def scaled_columns(C: Sparse, D: Diag, dim: int) -> Sparse:
    """C D, for a C with `dim` columns."""
    if D.block == 1:
        return C.rescaled(full(C.size, 1.0), D.entries(dim))
    return C.product(as_sparse(D, dim))
