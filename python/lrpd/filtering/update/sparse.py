"""Conditioning on many sparse rows, for any kind of D."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ..._kernels import kernels
from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, DiagonalMatrix, Isotropic
from ...factors.compression import replace_by_diagonal
from ...factors.factors import Factors, conditioned_core
from ...linalg import small
from ...linalg.memory import empty
from ...linalg.sweep import column_dots, inner
from ...linalg.tall import hstack, tall
from ...operators.correlated import Correlated
from ...operators.explicit import Dense, Explicit, Scaling, Sparse, kernel_csr
from ...operators.split import as_sparse
from .conditioning import LEAST_NOISE, Update, Weighed, nonsingular
from .innovation import InnovationSolver, innovation_solver


class Lowering(NamedTuple):
    """What the sensors do to D alone."""

    solver: InnovationSolver  # with C D Cᵀ + N
    left: Callable[[], Diag]  # the share that they leave along each column of D^½

    @staticmethod
    def scaled(D: Diag, share: Diag) -> Diag:
        """D^½ share D^½"""
        return D * share if D.block == 1 else (D**0.5).sandwich(share)


def lowering(C: Sparse, D: Diag, N: Explicit, dim: int) -> Lowering:
    if D.plain is not D:
        return _lowering_neighbours(C, cast(Correlated, D), N)
    if D.block > 1:
        C, D = C.product(as_sparse(D**0.5, dim)), Isotropic(1.0)
    solver = innovation_solver(C, D.entries(dim), N)
    return Lowering(solver, lambda: DiagonalMatrix(solver.share_left()))


def _lowering_neighbours(C: Sparse, D: Correlated, N: Explicit) -> Lowering:
    """To the solver, the sparse part of D is more noise of the sensors."""
    dim, count, columns = D.size, C.size, cast(Sparse, C.T)
    shared = D.noise.product(columns)
    N = as_sparse(N.diagonal, count) if isinstance(N, Scaling) else N
    solver = innovation_solver(C, own := D.values.entries(dim), C.product(shared).plus(N, count))

    def left() -> Diag:
        G = cast(Sparse, shared.plus(columns.rescaled(own), dim))
        W = C.product(G).plus(Sparse.of(N.entries(count)) if isinstance(N, Dense) else N, count)
        near, explained = G.among_columns(cast(Sparse, W)), empty(dim)
        near.sum_duplicates()
        G.matrix.sort_indices()
        kernels.explained_by_neighbours(
            kernel_csr(G.matrix), kernel_csr(near), near.diagonal(), explained
        )
        variances = D.entries(dim)
        return DiagonalMatrix(
            np.clip(1.0 - explained / np.where(variances > 0.0, variances, np.inf), 0.0, 1.0)
        )

    return Lowering(solver, left)


def measured_variances(C: Explicit, D: Diag, dim: int) -> Array:
    """diag(C D Cᵀ)"""
    if D.block == 1 and D.plain is D:
        return C.squared().apply(tall(D.entries(dim))).new_array()[:, 0]
    if not isinstance(C, Sparse):
        rows = tall(C.T.to_dense(C.size))
        return column_dots(rows, rows.scaled(D))
    if D.block > 1:
        return cast(Sparse, C.product(as_sparse(D**0.5, dim)).squared()).row_sums()
    noise = C.product(cast(Correlated, D).noise.product(cast(Sparse, C.T)))
    return measured_variances(C, D.values, dim) + noise.diagonal.weights


class SparseUpdate(Update):
    """Many sparse rows. The term in parentheses is replaced by its diagonal."""

    tells_all = False

    def __init__(self, P: Factors, C: Sparse, N: Explicit, shared: Factors | None) -> None:
        L, K, D = self._prior = P
        self._C = C
        self._lowering = lowering(C, D, N, L.rows)
        self._W = self._lowering.solver
        H = self._C.apply(L)
        if shared is not None:  # columns that the sensors see, but that are no part of the state
            H, K = hstack([H, shared.L]), small.block_diagonal(K, shared.K)
            L = L @ np.eye(L.cols, len(K))
        self._H, self._K = H.stored(), K
        self._solved = self._W.solve(self._H)
        J = small.symmetrize(inner(self._H, self._solved))
        core, self._shrink, growth = conditioned_core(K, J)
        self.logdet = self._W.logdet + nonsingular(growth)
        if not D.any():
            self.posterior = Factors(L, core, D.plain)
            return

        self._left, self.is_exact = self._lowering.left(), False
        lowered = self._lowering.scaled(D.plain, self._left)
        moved = L - self._C.T.apply(self._solved).scaled(D)
        self.posterior = Factors(moved, core, lowered)
        if shared is None and D is D.plain:
            self.posterior = replace_by_diagonal(moved, core, lowered, ABSENT, P, J)

    def weigh(self, innovations: Array) -> Weighed:
        along = self._shrink.T @ inner(self._solved, tall(innovations))
        latent = self._K @ along
        rest = (tall(innovations) - self._H @ latent).stored()
        weights = self._W.solve(rest)
        squared = column_dots(rest, weights) + np.sum(along * latent, axis=0)
        return Weighed(self._C.T.apply(weights), along[: self._prior.L.cols], squared)

    def information(self) -> Factors:
        L, _, D = self._prior
        if not D.any():  # the prior is confined to L, and only the information there counts
            dual = L @ np.linalg.pinv(inner(L, L), hermitian=True)
            J = inner(self._H, self._solved)
            if len(J) > L.cols:
                noise = np.s_[L.cols :]
                hidden = conditioned_core(self._K[noise, noise], J[noise, noise])[0]
                J = J - J[:, noise] @ hidden @ J[noise]
            return Factors(dual, small.symmetrize(J[: L.cols, : L.cols]), ABSENT)
        gained = 1.0 / self._left.at_least(LEAST_NOISE) - 1.0
        precision = D.plain.mapped(lambda x: 1.0 / np.where(x > 0.0, x, np.inf))
        return Factors.of_diagonal(self._lowering.scaled(precision, gained), L.rows)
