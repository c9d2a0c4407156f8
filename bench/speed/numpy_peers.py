"""The operations of the package, as a careful user of NumPy and SciPy would write them.

Large products all go through SciPy's BLAS, which can add into an array. NumPy's is a second
library, and the threads of the two would spin against each other.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg.blas import ddot, dgemm, dgemv, dsyrk

Array = np.ndarray
STRIP = 2**18  # numbers of a float32 array that are converted at a time


def product(A: Array, B: Array, out: Array | None = None, keep: float = 1.0) -> Array:
    """A B in column-major order, or keep · out + A B in `out`. No operand is copied."""
    if out is not None and not out.flags.f_contiguous:
        return product(B.T, A.T, out.T, keep).T
    turn_a, turn_b = not A.flags.f_contiguous, not B.flags.f_contiguous
    A, B = A.T if turn_a else A, B.T if turn_b else B
    return dgemm(1.0, A, B, 0.0 if out is None else keep, out, turn_a, turn_b, True)


def times_vector(A: Array, x: Array) -> Array:
    return dgemv(1.0, A, x) if A.flags.f_contiguous else dgemv(1.0, A.T, x, trans=1)


def gram(X: Array) -> Array:
    """XᵀX"""
    upper = dsyrk(1.0, X, trans=1) if X.flags.f_contiguous else dsyrk(1.0, X.T)
    full = upper + upper.T
    full.flat[:: len(full) + 1] = upper.diagonal()
    return full


def row_dots(X: Array, Y: Array) -> Array:
    return np.einsum("ij,ij->i", X, Y)


def strips(G: Array) -> Iterator[tuple[slice, Array]]:
    """G as float64: whole if it is that already, and else in parts that stay in cache."""
    height = len(G) if G.dtype == np.float64 else STRIP // G.shape[1]
    for first in range(0, len(G), height):
        rows = slice(first, first + height)
        yield rows, G[rows].astype(np.float64, copy=False)


def project_isotropic(G: Array, U: Array, R: Array, s: float | None) -> tuple[Any, ...]:
    """δU, δR and, given an s, δs for H = G Gᵀ."""
    dim, rank = U.shape
    M, trace = 0.0, 0.0
    for rows, part in strips(G):
        M = M + product(part.T, U[rows])
        if s is not None:
            trace += ddot(part.ravel("K"), part.ravel("K"))
    dR = M.T @ M
    inverse = np.linalg.inv(R if s is None else R - s * np.eye(rank))
    M = M @ inverse
    dU = product(U, -dR @ inverse)
    if G.dtype == np.float64:
        product(G, M, dU)
    else:
        for rows, part in strips(G):
            dU[rows] += product(part, M)
    return (dU, dR) if s is None else (dU, dR, (trace - dR.trace()) / (dim - rank))


def project_fa(G: Array, U: Array, R: Array) -> tuple[Any, ...]:
    """δU, δR and δψ by the paper's Woodbury formula, for leverages below ½.

    φ is then positive, and its root goes into Υ: that saves a copy of Υ and half of ΥᵀφΥ.
    """
    dim, rank = U.shape
    M = product(G.T, U)
    core = M.T @ M
    W = product(G, M, product(U, -0.5 * core))
    columns = np.asfortranarray(U)
    root = 1.0 / np.sqrt(1.0 - 2.0 * row_dots(U, U))
    rhs = root * (row_dots(G, G) - 2.0 * row_dots(W, columns))

    upsilon, first = np.empty((dim, rank * (rank + 1) // 2), order="F"), 0
    for i in range(rank):
        pairs = upsilon[:, first : first + rank - i]
        np.multiply(columns[:, i:], (root * columns[:, i])[:, None], out=pairs)
        first += rank - i
    i, j = np.triu_indices(rank)
    counts = np.where(i == j, 1.0, 2.0)  # the squares of the paper's factors 1 and √2
    weights = np.linalg.solve(np.diag(1.0 / counts) + gram(upsilon), times_vector(upsilon.T, rhs))
    dpsi = root * (rhs - times_vector(upsilon, weights))
    del upsilon, pairs

    along = np.empty((rank, rank))  # Uᵀ diag(δψ) U
    along[i, j] = along[j, i] = weights / counts
    inverse = np.linalg.inv(R)
    spare = np.multiply(columns, dpsi[:, None], out=None if columns is U else columns)
    W -= spare
    product(U, (along - 0.5 * core) @ inverse, product(W, inverse, spare, keep=0.0))
    return spare, core - along, dpsi


class EulerSwarm:
    """Euler steps in PPCA form for A = 0, a diagonal Q and a sparse C, with Cholesky QR."""

    def __init__(self, q: Array, C: Any, N: float, U: Array, R: Array, s: float) -> None:
        self.q, self.S = q, (C.T @ C).tocsr() / N
        self.traces = q.sum(), self.S.trace()
        self.U, self.R, self.s = U.copy(), R, s
        self.work = np.empty_like(U), np.empty_like(U)

    def step(self, h: float) -> tuple[Array, Array, float]:
        U, R, s, (QU, X) = self.U, self.R, self.s, self.work
        dim, rank = U.shape
        SU = self.S @ U
        np.multiply(U, self.q[:, None], out=QU)
        noise, gain = product(U.T, QU), product(U.T, SU)
        values, vectors = np.linalg.eigh(R)
        reach = (vectors * (h / (values - s))) @ vectors.T
        product(U, np.eye(rank) - (noise - s * gain @ R) @ reach, X, keep=0.0)
        product(SU, -s * R @ reach, product(QU, reach, X))
        product(X, np.linalg.inv(np.linalg.cholesky(gram(X))).T, U, keep=0.0)

        root, inverse_root = vectors * np.sqrt(values), vectors / np.sqrt(values)
        rates, axes = np.linalg.eigh(inverse_root.T @ (noise - R @ gain @ R) @ inverse_root)
        half = root @ (axes * np.exp(0.5 * h * rates))
        outside = self.traces[0] - noise.trace() - s * s * (self.traces[1] - gain.trace())
        self.R, self.s = half @ half.T, s + h * outside / (dim - rank)
        return U, self.R, self.s


class Woodbury:
    """U R Uᵀ + diag(psi), for a positive definite R, factored once."""

    def __init__(self, U: Array, R: Array, psi: Array) -> None:
        self.U, self.R, self.psi = U, R, psi
        self.capacitance = np.linalg.inv(R) + gram(U / np.sqrt(psi)[:, None])
        self.core = np.linalg.inv(self.capacitance)

    def solve(self, b: Array) -> Array:
        along = self.core @ times_vector(self.U.T, b / self.psi)
        return (b - times_vector(self.U, along)) / self.psi

    def logpdf(self, mean: Array, x: Array) -> float:
        offset = x - mean
        weighted = offset / self.psi
        along = times_vector(self.U.T, weighted)
        squared = ddot(offset, weighted) - along @ self.core @ along
        logdet = np.log(self.psi).sum() + np.linalg.slogdet(self.R @ self.capacitance)[1]
        return -0.5 * (squared + logdet + len(x) * np.log(2.0 * np.pi))
