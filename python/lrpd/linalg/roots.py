"""Square roots L, with L Lᵀ = matrix, of small semi-definite matrices.

Eigenvalues are only right beside the largest one. Where coordinates differ much in their units, a
root is therefore taken of the correlations.
"""

from __future__ import annotations

import numpy as np
import scipy

from .._types import Array
from .precision import FEW_ROUNDINGS, HALF_DIGITS
from .small import eigh, symmetrize

_FAITHFUL = 1e-10  # how closely a root must give each variance back
_CORRELATION_ROUNDING = 1e-9  # a correlation this far above 1 is no rounding of its own


def are_resolved(values: Array) -> bool:
    """Whether the least of some ascending eigenvalues has half of its digits right."""
    return bool(values[0] > HALF_DIGITS * values[-1])


def correlations(matrix: Array) -> tuple[Array, Array]:
    """The matrix in units of its deviations, and those. A row without variance becomes zero."""
    units = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    inverse = 1.0 / np.where(units > 0.0, units, np.inf)
    return matrix * inverse * inverse[:, None], units


def square_root(matrix: Array) -> Array:
    """Eigenvalues that rounding left below zero count as zero."""
    values, vectors = eigh(matrix)
    root, variances = vectors * np.sqrt(np.maximum(values, 0.0)), matrix.diagonal()
    if are_resolved(values) or np.allclose((root * root).sum(axis=1), variances, _FAITHFUL, 0.0):
        return root
    graded = graded_root(matrix)
    return root if graded is None else graded


def graded_root(matrix: Array) -> Array | None:
    """None unless the matrix is semi-definite in each row's own units."""
    scaled, units = correlations(matrix)
    if matrix[units == 0.0].any() or np.abs(scaled).max() > 2.0:
        return None
    values, vectors = eigh(scaled)
    if values[0] < -_FAITHFUL:
        return None
    return units[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def pivoted_root(matrix: Array) -> Array | None:
    """Cholesky's, whose long columns come first. None unless the matrix is semi-definite."""
    triangle, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=0.0, lower=True)
    root = np.zeros(matrix.shape)
    root[order - 1, :rank] = np.tril(triangle)[:, :rank]
    units = np.sqrt(np.abs(matrix.diagonal()))
    is_faithful = np.all(np.abs(root @ root.T - matrix) <= _FAITHFUL * units * units[:, None])
    return root if is_faithful else None


def quick_root(matrix: Array) -> Array:
    """Cholesky's where there is one, which is as accurate in uneven units."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return square_root(matrix)


def thin_root(matrix: Array) -> Array:
    """Without the columns that are only rounding error."""
    matrix = symmetrize(matrix)
    scaled, units = correlations(matrix)
    if (
        np.abs(scaled).max() > 1.0 + _CORRELATION_ROUNDING
    ):  # some of the diagonal is rounding error itself
        scaled, units = matrix, np.ones(len(matrix))
    values, vectors = eigh(scaled)
    real = values > FEW_ROUNDINGS * len(values) ** 0.5 * values[-1]
    return units[:, None] * vectors[:, real] * np.sqrt(values[real])
