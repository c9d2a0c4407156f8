"""Square roots G, with G Gᵀ = M, of small positive semi-definite matrices.

Eigenvalues are accurate only relative to the largest one. So that coordinates may differ widely in
their units, a root is taken of the correlation matrix and scaled back.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy

from .._types import Array
from .precision import AMPLIFIED_ROUNDING, FEW_ROUNDINGS, HALF_DIGITS, LOOSE_ROUNDING
from .small import eigh, reciprocal, symmetrize

# A squared pivot below this share of its variance may be the rounding error of a singular matrix.
LEAST_PIVOT = LOOSE_ROUNDING


def square_root(matrix: Array) -> Array:
    """A square G: Cholesky's factor if the matrix is clearly definite, and else from eigenvectors.

    Eigenvalues that are negative or mere rounding error give columns of zeros.
    """
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(matrix)
        if (root.diagonal() ** 2 > LEAST_PIVOT * matrix.diagonal()).all():
            return root
    scaled, units = correlations(matrix := symmetrize(matrix))
    values, vectors = eigh(scaled)
    if values[0] < -HALF_DIGITS:  # some of the diagonal is itself rounding error, and is no unit
        units, (values, vectors) = np.ones(len(matrix)), eigh(matrix)
    is_real = values > FEW_ROUNDINGS * len(values) ** 0.5 * values[-1]
    return units[:, None] * vectors * np.sqrt(np.where(is_real, values, 0.0))


def nonzero_columns(root: Array) -> Array:
    return root[:, root.any(axis=0)]


def pivoted_cholesky(matrix: Array, tolerance: float) -> Array:
    """A square G whose long columns come first. Pivots below the `tolerance` give zeros."""
    triangle, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tolerance, lower=True)
    root = np.zeros(matrix.shape)
    root[order - 1, :rank] = np.tril(triangle)[:, :rank]
    return root


def is_root_of(matrix: Array, root: Array) -> bool:
    """Whether root · rootᵀ is the matrix, in each row's units. An indefinite one has no root."""
    units = np.sqrt(np.abs(matrix.diagonal()))
    allowed = AMPLIFIED_ROUNDING * units * units[:, None]
    return bool(np.all(np.abs(root @ root.T - matrix) <= allowed))


def are_resolved(values: Array) -> bool:
    """Whether the least of some ascending eigenvalues has half of its digits right."""
    return bool(values[0] > HALF_DIGITS * values[-1])


def correlations(matrix: Array) -> tuple[Array, Array]:
    """The correlation matrix and the standard deviations. A row without variance becomes zero."""
    units = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    inverse = reciprocal(units)
    return matrix * inverse * inverse[:, None], units
