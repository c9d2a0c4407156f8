"""Functions of small symmetric matrices, and sizes of arrays."""

from __future__ import annotations

import math

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array
from .precision import LEAST_SQUARE, LOOSE_ROUNDING

_PADE = np.reshape([math.comb(9, k) / math.perm(18, k) for k in range(10)], (5, 2))
_PADE_REACH = 2.09  # the norm up to which that is right to rounding (Higham, 2005)
_OWN_EIGH = 200  # the size up to which the kernel is about as fast as LAPACK
_UNTHREADED = 10_000  # entries, up to which OpenBLAS keeps a dot product on one thread


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors. Raises `Overflow` if there are none."""
    n = len(matrix)
    # LAPACK wakes the BLAS threads even for tiny matrices, and they then spin on the cores that
    # the kernels need. It is worth that only for larger ones.
    if n <= _OWN_EIGH:
        values, vectors = np.empty(n), np.empty((n, n))
        if kernels.symmetric_eigen(np.ascontiguousarray(matrix), values, vectors):
            return values, vectors
    elif np.isfinite(matrix).all():
        return np.linalg.eigh(matrix)
    raise Overflow


def lowest_eigenvalue(matrix: Array) -> float:
    return float(eigh(matrix)[0][0])


def definite_inverse(matrix: Array, shift: float = 0.0) -> Array | None:
    """The inverse, or None unless the matrix is positive definite. It is cheaper than `eigh`.

    First the diagonal is raised by the share `shift`, or by `shift` where it is not positive.
    """
    inverse = np.empty(matrix.shape)
    is_definite = kernels.invert_definite(np.ascontiguousarray(matrix), shift, inverse)
    return inverse if is_definite else None


def is_clearly_definite(matrix: Array) -> bool:
    """A test that is much cheaper than the eigenvalues."""
    inverse = definite_inverse(matrix)
    if inverse is None:
        return False
    return kernels.max_abs(inverse) * kernels.max_abs(matrix) < 1.0 / LOOSE_ROUNDING


def symmetrize(matrix: Array, *, in_place: bool = False) -> Array:
    result = matrix if in_place else np.empty(matrix.shape)
    if matrix.size:
        kernels.symmetrize(matrix, result)
    return result


def from_spectrum(values: Array, vectors: Array) -> Array:
    """vectors · diag(values) · vectorsᵀ"""
    return symmetrize((vectors * values).dot(vectors.T))


def negative_part(matrix: Array) -> Array:
    """The least positive semi-definite matrix whose sum with `matrix` is semi-definite too."""
    values, vectors = eigh(matrix)
    return from_spectrum(np.maximum(-values, 0.0), vectors)


def plus_identity(matrix: Array, shift: float) -> Array:
    result = matrix.copy()
    diagonal = result.ravel()[:: len(matrix) + 1]
    diagonal += shift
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


def exponential(matrix: Array) -> Array:
    """exp(matrix), by Padé's approximant and squaring. SciPy's would wake the BLAS threads."""
    squarings = max(math.frexp(float(np.abs(matrix).sum(axis=0).max()) / _PADE_REACH)[1], 0)
    A = np.ldexp(matrix, -squarings)
    square = A @ A
    fourth = square @ square
    powers = np.array([np.eye(len(A)), square, fourth, fourth @ square, fourth @ fourth])
    even, odd = _PADE.T.dot(powers.reshape(len(_PADE), -1)).reshape(2, *A.shape)
    odd = A @ odd
    result = np.linalg.solve(even - odd, even + odd)
    for _ in range(squarings):
        result = result @ result
    return result
