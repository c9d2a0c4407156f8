"""Conditioning on many sparse rows of C, by solves with W = C D Cᵀ + N.

The mean and the likelihood are exact. Of D − D Cᵀ W⁻¹ C D only the diagonal is kept.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, cast

import numpy as np
import scipy

from ..._errors import warn
from ..._kernels import kernels
from ..._types import Array
from ...diagonals.diagonal import ABSENT, DiagonalMatrix
from ...factors.compression import replace_by_diagonal
from ...factors.factors import Factors
from ...linalg import cores, small
from ...linalg.draws import MANY_PROBES, STOCHASTIC_RTOL, signs
from ...linalg.precision import (
    AMPLIFIED_ROUNDING,
    LARGE_DENSE,
    MANY_ROUNDINGS,
    MOST_COLUMNS_AT_ONCE,
    SMALLEST,
)
from ...linalg.rows import empty, full, own, share, summed, whole
from ...linalg.small import reciprocal
from ...linalg.sweep import column_dots, inner
from ...linalg.tall import Tall, hstack, tall
from ...operators.composite import multiply, quadratic_forms
from ...operators.explicit import Dense, Explicit, Scaling, Sparse, kernel_csr
from ...operators.inverse import SparseInverse, fills_in
from ...operators.krylov import ColumnSolution, log_quadrature, solve_by_columns
from ...operators.split import as_sparse, scaled_columns
from ...processes.agreement import agreed, shared
from .conditioning import LEAST_NOISE, Prior, Solved, Update, nonsingular

# Up to this many sensors, or this many coordinates that they read, variances are exact.
EXACT_LIMIT = LARGE_DENSE
_PACKED = 128  # sensors, up to which a dense W takes less time than a sparse one's assembly


class InnovationSolver(ABC):
    """Solves with W = C D Cᵀ + N, which it scales to Z Zᵀ + M with a unit diagonal."""

    logdet: float
    logdet_variance = 0.0

    def __init__(self, Z: Sparse, M: Explicit, scale: Array) -> None:
        self._Z, self._M, self._scale = Z, M, scale
        self.logdet = -2.0 * float(np.log(scale).sum())

    @abstractmethod
    def _solve(self, B: Tall) -> Tall: ...

    def solve(self, B: Tall) -> Tall:
        """W⁻¹ B"""
        return self._solve(B.scaled(self._scale)).scaled(self._scale).stored()

    def remaining_share(self) -> Array:
        """diag(D − D Cᵀ W⁻¹ C D) / D, or an upper bound on it for more than `EXACT_LIMIT`."""
        return np.clip(self._left(), 0.0, 1.0)

    def _left(self) -> Array:
        """An upper bound, from zᵀW⁻¹z ≥ (zᵀz)² / zᵀW z for each state's column z of Z."""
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
        for first in range(0, min(count, read), MOST_COLUMNS_AT_ONCE):
            width = min(MOST_COLUMNS_AT_ONCE, min(count, read) - first)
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
    """Cholesky's factor of a dense W: for a dense N, few sensors, or split ones."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        count, dim = cast(tuple[int, int], self._Z.shape)
        self._columns = cast(Sparse, self._Z.T).rows()
        W = summed((self._columns.T @ self._columns).toarray(), dim)
        W += whole(self._M.to_dense(count))
        self._root, failed = scipy.linalg.lapack.dpotrf(W.T, overwrite_a=True)
        failed, pivots = agreed((failed, self._root.diagonal()))
        if failed or pivots.min() ** 2 < MANY_ROUNDINGS * len(pivots) ** 0.5:
            raise np.linalg.LinAlgError("C D Cᵀ + N is singular; give N positive variances")
        self.logdet += 2.0 * float(np.log(pivots).sum())

    def _solve(self, B: Tall) -> Tall:
        solved = agreed(scipy.linalg.lapack.dpotrs(self._root, whole(B.array()))[0])
        return tall(share(solved, B.rows))

    def _left(self) -> Array:
        upper = scipy.linalg.lapack.dpotri(self._root)[0]  # with zeros below the diagonal
        upper[np.diag_indices(len(upper))] *= 0.5
        return own(1.0 - 2.0 * quadratic_forms(self._columns, upper.T), self._Z.T.size)


class Iterative(InnovationSolver):
    """Conjugate gradients, for sensors so entangled that a factorisation would be dense."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        count = self._Z.size
        probed = self._iterate(tall(signs(count, MANY_PROBES)), STOCHASTIC_RTOL)
        estimates = count * log_quadrature(probed.steps, probed.ratios)
        self.logdet += float(estimates.mean())
        self.logdet_variance = float(estimates.var(ddof=1)) / MANY_PROBES

    def _solve(self, B: Tall) -> Tall:
        return self._iterate(B, AMPLIFIED_ROUNDING).X

    def _iterate(self, B: Tall, rtol: float) -> ColumnSolution:
        Z, M = self._Z, self._M
        solution = solve_by_columns(lambda v: Z.apply(Z.T.apply(v)) + M.apply(v), B, rtol)
        if not solution.converged:
            warn("the solve with C D Cᵀ + N did not converge; N is too small beside P")
        return solution


def innovation_solver(root: Sparse, N: Explicit) -> InnovationSolver:
    """The cheapest solver for W = root · rootᵀ + N. Raises LinAlgError if W is singular."""
    count = root.size
    diagonal = cast(Sparse, root.squared()).row_sums() + N.diagonal.weights
    if not diagonal.min() > 0.0:
        raise np.linalg.LinAlgError("C D Cᵀ + N is singular; give N positive variances")
    scale = diagonal**-0.5
    Z, rows = root.rescaled(scale), Scaling(scale)
    if isinstance(N, Sparse):
        M: Explicit = N.rescaled(scale, scale)
    else:
        M = cast(Explicit, multiply(rows, multiply(N, rows)))
    if not root.can_be_factored:
        return (Packed if count <= EXACT_LIMIT else Iterative)(Z, M, scale)
    if isinstance(N, Dense) or count <= _PACKED:
        return Packed(Z, M, scale)
    read = np.flatnonzero(np.bincount(Z.matrix.indices[Z.matrix.data != 0.0]))
    augmented = M.entries(count)
    if read.size:
        columns, corner = Z.matrix[:, read], Scaling(-1.0).entries(len(read))
        blocks = [[augmented, columns], [columns.T, corner]]
        augmented = scipy.sparse.csr_array(scipy.sparse.block_array(blocks))
    if min(count, read.size) > EXACT_LIMIT and fills_in(Sparse(augmented)):
        return Iterative(Z, M, scale)
    return Direct(augmented, read, Z, M, scale)


def _column_sums(matrix: Any) -> Array:
    return np.ravel(matrix.sum(axis=0))


def _remaining_near_sensors(C: Sparse, prior: Prior, cross: Sparse, N: Explicit) -> Array:
    """The share of each variance in D + Q that the sensors most correlated with it leave.

    `cross` is Q Cᵀ.
    """
    D, dim, count = prior.factors.D, prior.factors.dim, C.size
    G = cast(Sparse, cross.plus(cast(Sparse, C.T).rescaled(D.entries(dim)), dim))
    W = C.product(G).plus(Sparse.of(N.entries(count)) if isinstance(N, Dense) else N, count)
    near, explained = G.among_columns(cast(Sparse, W)), empty(dim)
    near.sum_duplicates()
    G.matrix.sort_indices()
    kernels.explained_by_neighbours(
        kernel_csr(G.matrix), kernel_csr(near), near.diagonal(), explained
    )
    variances = prior.flattened().D.entries(dim)
    return np.clip(1.0 - explained / np.where(variances > 0.0, variances, np.inf), 0.0, 1.0)


class SparseUpdate(Update):
    """The noise of the sensors is N, plus a `shared` part of low rank."""

    has_exact_information = False

    def __init__(self, prior: Prior, C: Sparse, N: Explicit, shared: Factors | None) -> None:
        (L, K, D), Q = prior
        self.prior, self._C, root = prior, C, scaled_columns(C, D**0.5, L.rows)
        if Q is None:
            self._W = innovation_solver(root, N)
        else:  # to the solver, C Q Cᵀ is more noise of the sensors
            N = as_sparse(N.diagonal, C.size) if isinstance(N, Scaling) else N
            cross = Q.product(cast(Sparse, C.T))
            self._W = innovation_solver(root, C.product(cross).plus(N, C.size))
        H = self._C.apply(L)
        if shared is not None:  # columns that the sensors see, but that are no part of the state
            H, K = hstack([H, shared.L]), small.block_diagonal(K, shared.K)
            L = L @ np.eye(L.cols, len(K))
        self._H, self._K = H.stored(), K
        self._solved = self._W.solve(self._H)
        J = small.symmetrize(inner(self._H, self._solved))
        core, self._shrink, growth = cores.conditioned_core(K, J)
        self.logdet = self._W.logdet + nonsingular(growth)
        self.logdet_variance = self._W.logdet_variance
        D = self._D = prior.flattened().D
        if not D.any():
            self.posterior = Factors(L, core, D)
            return

        share = (
            self._W.remaining_share() if Q is None else _remaining_near_sensors(C, prior, cross, N)
        )
        self._remaining, self.may_be_lossless = DiagonalMatrix(share), False
        lowered = D.congruent(self._remaining)
        moved = L - prior.sparse_times(C.T.apply(self._solved))
        self.posterior = Factors(moved, core, lowered)
        if shared is None and Q is None:
            self.posterior = replace_by_diagonal(moved, core, lowered, ABSENT, prior.factors, J)

    def solve(self, innovations: Array) -> Solved:
        projected = self._shrink.T @ inner(self._solved, tall(innovations))
        latent = self._K @ projected
        rest = (tall(innovations) - self._H @ latent).stored()
        weights = self._W.solve(rest)
        squared = column_dots(rest, weights) + np.sum(projected * latent, axis=0)
        projected = projected[: self.prior.factors.rank]
        return Solved(self._C.T.apply(weights), projected, squared, lambda: weights)

    def information(self) -> Factors:
        L, D = self.prior.factors.L, self._D
        if not D.any():  # the prior is confined to L, and only the information there counts
            dual = L @ shared(np.linalg.pinv)(inner(L, L), hermitian=True)
            J = inner(self._H, self._solved)
            if len(J) > L.cols:
                noise = np.s_[L.cols :]
                hidden = cores.conditioned_core(self._K[noise, noise], J[noise, noise])[0]
                J = J - J[:, noise] @ hidden @ J[noise]
            return Factors(dual, small.symmetrize(J[: L.cols, : L.cols]), ABSENT)
        gained = 1.0 / self._remaining.at_least(LEAST_NOISE) - 1.0
        precision = D.mapped(reciprocal)
        return Factors.of_diagonal(precision.congruent(gained), L.rows)
