"""Square roots G, with G Gᵀ = M, of small positive semi-definite matrices.

Eigenvalues are accurate only relative to the largest one. So that coordinates may differ widely in
their units, a root is taken of the correlation matrix and scaled back.
"""

from __future__ import annotations

import numpy as np
import scipy

from .._kernels import kernels
from .._types import Array
from ..processes.agreement import shared
from .precision import HALF_DIGITS
from .small import reciprocal

square_root, is_root_of = shared(kernels.square_root), shared(kernels.is_root_of)


def nonzero_columns(root: Array) -> Array:
    return root[:, root.any(axis=0)]


@shared
def pivoted_cholesky(matrix: Array, tolerance: float) -> Array:
    """A square G whose long columns come first. Pivots below the `tolerance` give zeros."""
    triangle, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tolerance, lower=True)
    root = np.zeros(matrix.shape)
    root[order - 1, :rank] = np.tril(triangle)[:, :rank]
    return root


def are_resolved(values: Array) -> bool:
    """Whether the least of some ascending eigenvalues has half of its digits right."""
    return bool(values[0] > HALF_DIGITS * values[-1])


def correlations(matrix: Array) -> tuple[Array, Array]:
    """The correlation matrix and the standard deviations. A row without variance becomes zero."""
    units = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    inverse = reciprocal(units)
    return matrix * inverse * inverse[:, None], units
