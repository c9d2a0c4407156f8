"""Square roots of covariances, and the orthogonal transformations that make them triangular."""

from __future__ import annotations

import numpy as np
import scipy

from .._errors import Overflow
from .._types import Array
from ..diagonals.diagonal import ABSENT
from ..linalg.roots import is_root_of, nonzero_columns, square_root
from ..linalg.tall import tall
from ..processes.agreement import shared
from .factors import Factors

_BLOCK = 64  # LAPACK's widest block of reflections, which sets the size of its work space


class Rotation:
    """columns = [triangle, 0] Θᵀ, for an orthogonal Θ and no fewer columns than rows."""

    def __init__(self, columns: Array) -> None:
        rows, self.size = columns.shape
        # With the long columns first, their rounding error mostly stays out of the short ones.
        self._order = np.argsort(-np.abs(columns).max(axis=0), kind="stable")
        self._packed, self._scales, _, _ = shared(scipy.linalg.lapack.dgeqrf)(
            columns.take(self._order, axis=1).T, lwork=_BLOCK * rows, overwrite_a=True
        )
        self.triangle: Array = np.tril(self._packed[:rows].T)

    def apply(self, X: Array) -> Array:
        """Θ X"""
        result = np.empty(X.shape)
        result[self._order] = self._reflect(X, "N")
        return result

    def undo(self, X: Array) -> Array:
        """Θᵀ X"""
        return self._reflect(X[self._order], "T")

    def _reflect(self, X: Array, transpose: str) -> Array:
        work = _BLOCK * (X.shape[1] + _BLOCK + 1)
        return scipy.linalg.lapack.dormqr("L", transpose, self._packed, self._scales, X, work)[0]


def root_of(P: Factors) -> Array:
    """A dense G with G Gᵀ = P, and no more columns than rows."""
    L, K, D = P
    if not D.any() and np.count_nonzero(K) == len(K) and (K.diagonal() == 1.0).all():
        columns = L.array()
    elif is_root_of(K, core := square_root(K)):
        # Summed as squares, the larger part would round the smaller one away.
        columns = np.hstack([L.array() @ nonzero_columns(core), D.dense_root(L.rows)])
    else:
        return nonzero_columns(square_root(P.to_dense()))
    return Rotation(columns).triangle if columns.shape[1] > L.rows else columns


def squared(root: Array) -> Array:
    """The root, with columns of zeros that make it square."""
    if root.shape[1] == len(root):
        return np.ascontiguousarray(root)
    result = np.zeros((len(root), len(root)))
    result[:, : root.shape[1]] = root
    return result


def as_factors(root: Array) -> Factors:
    """Raises `Overflow` unless the variances are finite."""
    if not np.isfinite(np.einsum("ij,ij->i", root, root)).all():
        raise Overflow
    return Factors(tall(squared(root)), np.eye(len(root)), ABSENT)
