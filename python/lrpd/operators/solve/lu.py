"""Sparse LU factors from SuperLU, and solves with them by the kernels."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from ..._caching import cached_property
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


class Triangles:
    """A real matrix as lower · upper, with its rows and columns reordered."""

    def __init__(self, lower: Any, upper: Any, rows: Array, columns: Array) -> None:
        self._lower, self._upper, self._rows, self._columns = lower, upper, rows, columns
        self._parts = [
            (kernel_csr(part), part is lower, part.diagonal()) for part in (lower, upper)
        ]
        self._before, self._after = _selection(np.argsort(rows)), _selection(columns)

    @classmethod
    def of_transpose(cls, lu: Any) -> Triangles:
        """The kernel reads rows, and SuperLU's columns are those of the transpose."""
        return cls(lu.U.T, lu.L.T, lu.perm_c.copy(), lu.perm_r.copy())

    @property
    def pivots(self) -> Array:
        return self._parts[0][2] * self._parts[1][2]

    @property
    def entries(self) -> int:
        return self._lower.nnz + self._upper.nnz

    @cached_property
    def T(self) -> Triangles:
        return Triangles(self._upper.T.tocsr(), self._lower.T.tocsr(), self._columns, self._rows)

    def solve(self, X: Tall) -> Tall:
        work = X.premultiplied(self._before).new_array()
        for part in self._parts:
            kernels.solve_triangle(*part, work)
        return tall(work).premultiplied(self._after).stored()


def _selection(rows: Array) -> Csr:
    """The permutation matrix that picks `rows`."""
    size = len(rows)
    return np.arange(size + 1, dtype=np.int64), rows.astype(np.int32), np.ones(size), size
