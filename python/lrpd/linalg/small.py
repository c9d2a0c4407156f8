"""Functions of small symmetric matrices, and sizes of arrays."""

from __future__ import annotations

import numpy as np

from .._kernels import kernels
from .._types import Array
from .precision import LEAST_SQUARE

_UNTHREADED = 10_000  # entries, up to which OpenBLAS keeps a dot product on one thread

# Unlike NumPy's, these leave the BLAS threads asleep, which would spin on the cores that the sweeps
# need. They raise `Overflow` if a result is not finite. `_kernels/_baseline.pyi` describes them.
product, congruence, plus_identity = kernels.product, kernels.congruence, kernels.plus_identity
in_basis, solve, inverse = kernels.in_basis, kernels.solve, kernels.inverse
cholesky, invert_lower = kernels.cholesky, kernels.invert_lower
eigh, from_spectrum, negative_part = kernels.eigh, kernels.from_spectrum, kernels.negative_part
definite_inverse, is_clearly_definite = kernels.definite_inverse, kernels.is_clearly_definite
eigenvalues, without_rounding = kernels.eigenvalues, kernels.without_rounding


def lowest_eigenvalue(matrix: Array) -> float:
    return float(eigenvalues(matrix)[0])


def symmetrize(matrix: Array, *, in_place: bool = False) -> Array:
    result = matrix if in_place else np.empty(matrix.shape)
    if matrix.size:
        kernels.symmetrize(matrix, result)
    return result


def reciprocal(values: Array) -> Array:
    """1 / values, and zero where they are not positive."""
    return 1.0 / np.where(values > 0.0, values, np.inf)


def largest(array: Array) -> float:
    """The largest absolute entry of a vector or matrix, or NaN if any is not finite."""
    return kernels.max_abs(array) if array.size else 0.0


def norm(array: Array) -> float:
    """The Frobenius norm, without overflow or underflow in the squares."""
    flat = array.reshape(-1)
    squared = dot(flat, flat)
    if LEAST_SQUARE < squared < np.inf:
        return squared**0.5
    scale = float(np.abs(flat).max(initial=0.0))
    return scale * norm(flat / scale) if 0.0 < scale < np.inf else scale


def dot(x: Array, y: Array) -> float:
    """xᵀy, without waking the BLAS threads."""
    return float(np.vdot(x, y) if len(x) <= _UNTHREADED else np.einsum("i,i->", x, y))


def block_diagonal(first: Array, second: Array) -> Array:
    size = len(first)
    result = np.zeros((size + len(second),) * 2)
    result[:size, :size], result[size:, size:] = first, second
    return result
