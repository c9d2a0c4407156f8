"""Sparse LU factors from SuperLU, and solves with them by the kernels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._kernels import kernels
from ..._types import Array
from ...linalg.tall import Csr, Tall, tall
from ..explicit import kernel_csr

_PIVOT = 0.05  # a diagonal entry is the pivot if it is this share of the largest in its column
_DOMINANT = 0.25  # and is likely to stay so if it starts at this share
_PANEL, _RELAX = 8, 1  # SuperLU's block sizes; its own are a tenth to a quarter slower on grids
_CROWDED = 10  # times √d, as in COLAMD
_NEVER_CROWDED = 1000  # entries, which cost little in any order


def singular(name: str) -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(f"{name} is singular to working precision; it must be invertible")


def crowded(size: int) -> float:
    """The entries beyond which a row counts as dense, as in COLAMD."""
    return max(_CROWDED * size**0.5, _NEVER_CROWDED)


def sparse_lu(matrix: Any, name: str) -> Any:
    matrix = scipy.sparse.csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    lengths = np.diff(matrix.indptr)
    if not lengths.all():
        raise singular(name)
    # Finite-element and finite-difference matrices are symmetric in structure, and minimum degree
    # halves their fill as long as the pivots stay on the diagonal. It takes quadratic time on a
    # dense row or column, which COLAMD sets aside.
    is_crowded = max(lengths.max(), np.bincount(matrix.indices).max()) > crowded(len(lengths))
    largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    is_dominant = bool(np.all(np.abs(matrix.diagonal()) >= _DOMINANT * largest))
    try:
        return scipy.sparse.linalg.splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A" if is_dominant and not is_crowded else "COLAMD",
            diag_pivot_thresh=_PIVOT if is_dominant or is_crowded else 1.0,
            relax=_RELAX,
            panel_size=_PANEL,
            options={"SymmetricMode": bool(is_dominant or is_crowded)},
        )
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(f"the sparse factors of {name} do not fit in memory") from None
        raise singular(name) from None


class _Triangle(NamedTuple):
    """A triangular matrix, or the transpose of one, as the kernel reads it."""

    csr: Csr
    is_lower: bool
    transposed: bool
    diagonal: Array

    @classmethod
    def of(cls, matrix: Any, is_lower: bool) -> _Triangle:
        """From a CSC array, whose columns are the rows of its transpose."""
        return cls(kernel_csr(matrix.T), not is_lower, True, matrix.diagonal())

    @property
    def T(self) -> _Triangle:
        return self._replace(transposed=not self.transposed)


class SparseLU(NamedTuple):
    """The inverse of a real matrix, as after · upper⁻¹ · diag(middle) · lower⁻¹ · before.

    `before` and `after` reorder and scale. A symmetric matrix stores one triangle for both.
    """

    before: Csr
    lower: _Triangle
    middle: Array | None
    upper: _Triangle
    after: Csr

    @classmethod
    def of(cls, lu: Any, row_scale: Array, is_symmetric: bool = False) -> SparseLU:
        """For the matrix M, from SuperLU's factors of diag(row_scale) M."""
        rows, upper = np.argsort(lu.perm_r), _Triangle.of(lu.U, is_lower=False)
        ones, scale = np.ones(len(rows)), row_scale[rows]
        after = _selection(lu.perm_c, ones)
        if is_symmetric and np.array_equal(lu.perm_r, lu.perm_c):
            return cls(_selection(rows, ones), upper.T, scale * upper.diagonal, upper, after)
        return cls(_selection(rows, scale), _Triangle.of(lu.L, is_lower=True), None, upper, after)

    @property
    def entries(self) -> int:
        return len(self.upper.csr[1]) + (len(self.lower.csr[1]) if self.middle is None else 0)

    @property
    def T(self) -> SparseLU:
        before, after = _transposed(self.after), _transposed(self.before)
        return SparseLU(before, self.upper.T, self.middle, self.lower.T, after)

    def solve(self, X: Tall) -> Tall:
        work = X.premultiplied(self.before).new_array()
        kernels.solve_triangle(*self.lower, work)
        if self.middle is not None:
            tall(work).scaled(self.middle).new_array(work)
        kernels.solve_triangle(*self.upper, work)
        return tall(work).premultiplied(self.after).stored()


def _selection(rows: Array, scale: Array) -> Csr:
    """The matrix that picks a permutation of the `rows`, and scales them."""
    size = len(rows)
    return np.arange(size + 1, dtype=np.int64), rows.astype(np.int32), scale, size


def _transposed(selection: Csr) -> Csr:
    rows = np.argsort(selection[1])
    return _selection(rows, selection[2][rows])
