"""Functions of small matrices, which all processes hold whole, and sizes of arrays."""

from __future__ import annotations

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..processes.agreement import agreed, shared
from .precision import LEAST_SQUARE

_UNTHREADED = 10_000  # entries, up to which OpenBLAS keeps a dot product on one thread

# Unlike NumPy's, these leave the BLAS threads idle, which would spin on the cores that the sweeps
# need. They raise `Overflow` if a result is not finite. `_kernels/_baseline.pyi` describes them.
plus_identity = kernels.plus_identity
product = shared(kernels.product)
congruence = shared(kernels.congruence)
in_basis = shared(kernels.in_basis)
solve = shared(kernels.solve)
inverse = shared(kernels.inverse)
cholesky = shared(kernels.cholesky)
invert_lower = shared(kernels.invert_lower)
eigh = shared(kernels.eigh)
eigenvalues = shared(kernels.eigenvalues)
from_spectrum = shared(kernels.from_spectrum)
negative_part = shared(kernels.negative_part)
definite_inverse = shared(kernels.definite_inverse)
is_clearly_definite = shared(kernels.is_clearly_definite)
without_rounding = shared(kernels.without_rounding)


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
    return agreed(float(np.vdot(x, y) if len(x) <= _UNTHREADED else np.einsum("i,i->", x, y)))


def block_diagonal(first: Array, second: Array) -> Array:
    size = len(first)
    result = np.zeros((size + len(second),) * 2)
    result[:size, :size], result[size:, size:] = first, second
    return result
