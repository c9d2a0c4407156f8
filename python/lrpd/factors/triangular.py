"""Square roots of covariances, and the orthogonal transformations that make them triangular."""

from __future__ import annotations

import numpy as np
import scipy

from .._errors import Overflow
from .._types import Array
from ..diagonals.diagonal import ABSENT
from ..linalg.roots import thin_root
from ..linalg.tall import tall
from .factors import Factors

# A squared pivot below this share of its variance may be the rounding error of a singular matrix.
LEAST_PIVOT = 1e-12
_BLOCK = 64  # LAPACK's widest block of reflections, which sets the size of its work space


class Rotation:
    """columns = [triangle, 0] Θᵀ, for an orthogonal Θ and no fewer columns than rows."""

    def __init__(self, columns: Array) -> None:
        rows, self.size = columns.shape
        # With the long columns first, their rounding error mostly stays out of the short ones.
        self._order = np.argsort(-np.abs(columns).max(axis=0), kind="stable")
        self._packed, self._scales, _, _ = scipy.linalg.lapack.dgeqrf(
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
    """S with S Sᵀ = P, and no more columns than rows."""
    L, K, D = P
    if D.block > 1:
        return dense_root(P.to_dense())
    variances = D.entries(L.rows)
    if not variances.any() and np.count_nonzero(K) == len(K) and (K.diagonal() == 1.0).all():
        columns = L.array()
    elif not K.any():
        columns = _diagonal_root(variances)
    else:
        core = dense_root(K)
        sizes = np.sqrt(np.abs(K.diagonal()))
        if not np.all(np.abs(core @ core.T - K) <= LEAST_PIVOT * sizes * sizes[:, None]):
            return dense_root(P.to_dense())  # K is indefinite
        # Summed as squares, the larger part would round the smaller one away.
        columns = np.hstack([L.array() @ core, _diagonal_root(variances)])
    return Rotation(columns).triangle if columns.shape[1] > L.rows else columns


def dense_root(matrix: Array) -> Array:
    """It has fewer columns than rows where the matrix is singular."""
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return thin_root(matrix)
    regular = np.all(root.diagonal() ** 2 > LEAST_PIVOT * matrix.diagonal())
    return root if regular else thin_root(matrix)


def _diagonal_root(variances: Array) -> Array:
    return np.diag(np.sqrt(variances))[:, variances > 0.0]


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
