"""Solves with W = C D Cᵀ + N for many sparse sensors. It is formed only if N is dense."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, cast

import numpy as np
import scipy

from ..._errors import warn
from ..._types import Array
from ...linalg.draws import signs
from ...linalg.memory import zeros
from ...linalg.precision import EPS, MANY_ROUNDINGS, SMALLEST
from ...linalg.rows import full, own, share, summed, whole
from ...linalg.sweep import Sweep, inner
from ...linalg.tall import Tall, tall
from ...operators.composite import multiply, quadratic_forms
from ...operators.explicit import Dense, Explicit, Scaling, Sparse
from ...operators.inverse import SparseInverse, fills_in
from ...operators.split import SplitSparse

# Up to this many sensors, or this many coordinates that they read, variances are exact.
EXACT_LIMIT = 4096
_PACKED = 128  # sensors, up to which a dense W takes less time than a sparse one's assembly
_BLOCK = 64  # right-hand sides at once, which keeps the solves in cache
_TOLERANCE = 1e-10  # of a residual, so that means are right to about 1e-9
_ROUGH_TOLERANCE = 1e-4  # for the log-determinant, whose probes scatter more


class InnovationSolver(ABC):
    """It works with Z Zᵀ + M, which is W scaled to a unit diagonal."""

    logdet: float

    def __init__(self, Z: Sparse, M: Explicit, scale: Array) -> None:
        self._Z, self._M, self._scale = Z, M, scale
        self.logdet = -2.0 * float(np.log(scale).sum())

    @abstractmethod
    def _solve(self, B: Tall) -> Tall: ...

    def solve(self, B: Tall) -> Tall:
        """W⁻¹ B"""
        return self._solve(B.scaled(self._scale)).scaled(self._scale).stored()

    def share_left(self) -> Array:
        """diag(D − D Cᵀ W⁻¹ C D) / D, or an upper bound on it for more than `EXACT_LIMIT`."""
        return np.clip(self._left(), 0.0, 1.0)

    def _left(self) -> Array:
        """For the column z of a coordinate, zᵀW⁻¹z ≥ (zᵀv)² / vᵀW v whatever v is. Take v = z."""
        Z, M, count = self._Z, self._M, self._Z.size
        squares, sizes = cast(Sparse, Z.squared().T), Z.absolute()
        weights = M.absolute().row_sums() if isinstance(M, Sparse) else M.diagonal.entries(count)
        if Z.has_short_rows():
            energy = cast(Sparse, Z.gram(full(count, 1.0)).squared()).row_sums()
        else:  # Z Zᵀ is no larger than the diagonal of its absolute row sums
            energy = 0.0 * (reach := cast(Sparse, sizes.T).row_sums())
            weights = weights + sizes.apply(tall(reach)).new_array()[:, 0]
        energy += squares.apply(tall(weights)).new_array()[:, 0]
        return 1.0 - squares.row_sums() ** 2 / np.maximum(energy, SMALLEST)


class Direct(InnovationSolver):
    """Factors [[M, Z], [Zᵀ, −I]], which is as sparse as C even where W or CᵀC would be dense."""

    def __init__(self, augmented: Any, read: Array, *parts: Any) -> None:
        """`augmented` has the columns of Z that are `read`."""
        super().__init__(*parts)
        self._inverse, self._read = SparseInverse(augmented, "C D Cᵀ + N"), read
        self.logdet += self._inverse.log_abs_determinant

    def _solve(self, B: Tall) -> Tall:
        padded = np.zeros((self._inverse.size, B.cols))
        B.new_array(padded[: B.rows])
        return tall(self._inverse.apply(tall(padded)).array()[: B.rows])

    def _left(self) -> Array:
        Z = self._Z.matrix[:, self._read]
        count, read = Z.shape
        if min(count, read) > EXACT_LIMIT:
            return super()._left()
        left = np.ones(read)
        for first in range(0, min(count, read), _BLOCK):
            width = min(_BLOCK, min(count, read) - first)
            if read <= count:  # the inverse's lower right block is −(I + ZᵀM⁻¹Z)⁻¹
                axes = np.eye(count + read, width, -count - first)
                solved = self._inverse.apply(tall(axes)).array()
                left[first : first + width] = -solved[count + first :].diagonal()
            else:  # its lower left block is Zᵀ W⁻¹
                solved = self._inverse.apply(tall(np.eye(count + read, width, -first))).array()
                left -= _column_sums(Z[first : first + width].multiply(solved[count:].T))
        everywhere = np.ones(self._Z.matrix.shape[1])
        everywhere[self._read] = left
        return everywhere


class Packed(InnovationSolver):
    """For a dense N, which has cost k² numbers already, and for few sensors over many processes."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        count, dim = cast(tuple[int, int], self._Z.shape)
        self._columns = _own_columns(self._Z)
        W = summed((self._columns.T @ self._columns).toarray(), dim)
        W += whole(self._M.to_dense(count))
        self._root, failed = scipy.linalg.lapack.dpotrf(W.T, overwrite_a=True)
        pivots = self._root.diagonal()
        if failed or pivots.min() ** 2 < MANY_ROUNDINGS * len(pivots) ** 0.5:
            raise np.linalg.LinAlgError("C D Cᵀ + N is singular; give N positive variances")
        self.logdet += 2.0 * float(np.log(pivots).sum())

    def _solve(self, B: Tall) -> Tall:
        return tall(share(scipy.linalg.lapack.dpotrs(self._root, whole(B.array()))[0], B.rows))

    def _left(self) -> Array:
        upper = scipy.linalg.lapack.dpotri(self._root)[0]  # with zeros below the diagonal
        upper[np.diag_indices(len(upper))] *= 0.5
        return own(1.0 - 2.0 * quadratic_forms(self._columns, upper.T), self._Z.T.size)


class Iterative(InnovationSolver):
    """Conjugate gradients, for sensors so entangled that a factorisation would be dense."""

    _PROBES = 16
    _MAX_ITERATIONS = 2000

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.logdet += self._estimate_logdet()

    def _solve(self, B: Tall) -> Tall:
        return self._iterate(B, _TOLERANCE)[0]

    def _iterate(self, B: Tall, tolerance: float) -> tuple[Tall, list[Array], list[Array]]:
        """The solution, and for each iteration its step lengths and its ratios of residuals."""
        Z, M = self._Z, self._M
        residual, direction, X = B.new_array(), B.new_array(), zeros(B.rows, B.cols)
        r, v = tall(residual), tall(direction)
        lengths = inner(r, r).diagonal()
        goal = tolerance**2 * lengths
        steps: list[Array] = []
        ratios: list[Array] = []
        while np.any(lengths > goal):
            if len(steps) == self._MAX_ITERATIONS:
                warn("the solve with C D Cᵀ + N did not converge; N is too small beside P")
                break
            image = (Z.apply(Z.T.apply(v)) + M.apply(v)).stored()
            curvature = inner(v, image, symmetric=True).diagonal()
            steps.append(lengths / np.where(curvature > 0.0, curvature, np.inf))
            moved = r - image @ np.diag(steps[-1])
            with Sweep(B.rows) as sweep:
                sweep.store(tall(X) + v @ np.diag(steps[-1]), X)
                sweep.store(moved, residual)
                gram = sweep.inner(moved, moved)
            ratios.append(gram.diagonal() / np.where(lengths > 0.0, lengths, np.inf))
            lengths = gram.diagonal()
            (r + v @ np.diag(ratios[-1])).new_array(direction)
        return tall(X), steps, ratios

    def _estimate_logdet(self) -> float:
        """Stochastic Lanczos quadrature, from the coefficients of conjugate gradients."""
        count = self._Z.size
        _, steps, ratios = self._iterate(tall(signs(count, self._PROBES)), _ROUGH_TOLERANCE)
        total = 0.0
        for step, ratio in zip(np.transpose(steps), np.transpose(ratios), strict=True):
            step, ratio = step[step > 0.0], ratio[step > 0.0]
            diagonal = 1.0 / step + np.r_[0.0, (ratio / step)[:-1]]
            nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, (np.sqrt(ratio) / step)[:-1])
            total += float(vectors[0] ** 2 @ np.log(np.maximum(nodes, EPS)))
        return count * total / self._PROBES


def innovation_solver(C: Sparse, D: Array, N: Explicit) -> InnovationSolver:
    """Raises LinAlgError if W is singular."""
    count = C.size
    diagonal = C.squared().apply(tall(D)).new_array()[:, 0] + N.diagonal.weights
    if not diagonal.min() > 0.0:
        raise np.linalg.LinAlgError("C D Cᵀ + N is singular; give N positive variances")
    scale = diagonal**-0.5
    Z, rows = C.rescaled(scale, np.sqrt(D)), Scaling(scale)
    M = (
        N.rescaled(scale, scale)
        if isinstance(N, Sparse)
        else cast(Explicit, multiply(rows, multiply(N, rows)))
    )
    if isinstance(C, SplitSparse):
        return (Packed if count <= EXACT_LIMIT else Iterative)(Z, M, scale)
    if isinstance(N, Dense) or count <= _PACKED:
        return Packed(Z, M, scale)
    read = np.flatnonzero((np.bincount(C.matrix.indices, minlength=len(D)) > 0) & (D > 0.0))
    augmented = M.entries(count)
    if read.size:
        columns, corner = Z.matrix[:, read], Scaling(-1.0).entries(len(read))
        augmented = scipy.sparse.csr_array(
            scipy.sparse.block_array([[augmented, columns], [columns.T, corner]])
        )
    if min(count, read.size) > EXACT_LIMIT and fills_in(Sparse(augmented)):
        return Iterative(Z, M, scale)
    return Direct(augmented, read, Z, M, scale)


def _own_columns(Z: Sparse) -> Any:
    """This process's rows of Zᵀ, as a CSR array."""
    columns = cast(Sparse, Z.T)
    if not isinstance(columns, SplitSparse):
        return columns.matrix
    rows, cols, values = columns.listed()
    dim = columns.shape[0]
    return scipy.sparse.csr_array((values, (rows - dim.first, cols)), (dim.held, int(Z.size)))


def _column_sums(matrix: Any) -> Array:
    return np.ravel(matrix.sum(axis=0))
