"""The transition x⁺ = F x + B u + w from one observation to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..._caching import cached_property
from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, DiagonalMatrix
from ...factors.compression import replace_by_diagonal
from ...factors.factors import Factors, combine
from ...factors.forms import Form
from ...factors.triangular import root_of
from ...linalg import small
from ...linalg.precision import NEAR_UNDERFLOW
from ...linalg.rows import identity, share, whole
from ...linalg.sweep import inner
from ...linalg.tall import Tall, hstack, tall
from ...operators.base import Operator
from ...operators.composite import add, blocks_of_congruence, keeps_blocks, parts_of
from ...operators.explicit import Scaling
from ...operators.probing import EXACT_PROBING_LIMIT, as_diagonal, row_products
from ...operators.split import of_square
from ..update.conditioning import Prior
from .noise import Noise, is_small

Truncate = Callable[[Factors], Factors]

_MOST_CANCELLED = 10.0  # D over the variance. Rounding errors grow as about the cube of it


class Transition(Protocol):
    def mean(self, x: Array, u: Array | None) -> Array:
        """F x + B u"""

    def covariance(self, P: Factors, form: Form) -> Prior:
        """F P Fᵀ + Q, as nearly as a filter of this form can carry it."""

    def exact_covariance(self, P: Factors, form: Form) -> Factors | None:
        """F P Fᵀ + Q, or None unless a filter of this form can carry it exactly."""

    def move(self, X: Tall) -> Tall:
        """F X"""

    def noise(self, dim: int, count: int, rng: np.random.Generator) -> Tall:
        """A draw of w in each column."""

    def apply_noise(self, X: Tall) -> Tall:
        """Q X"""

    def roots(self, root: Array) -> tuple[Array, Array]:
        """F root, and a root of Q. Only for a filter at full rank."""

    def move_back(self, X: Tall) -> Tall:
        """Fᵀ X"""

    def information(self, later: Factors, truncate: Truncate | None) -> tuple[Factors, bool]:
        """Fᵀ (later⁻¹ + Q)⁻¹ F, and whether that is exact. `truncate` narrows it on the way."""


class LinearMap:
    """A matrix F that acts on covariances. It is held as a main part plus terms of low rank."""

    def __init__(self, F: Operator, dim: int, rank: int, *, reused: bool) -> None:
        """The entries of an operator are worth reading off only if it is `reused`."""
        explicit, self._factored, other = parts_of(F)
        self._main: Operator = add(explicit, *other)
        if other and (diagonal := as_diagonal(self._main.apply, dim)) is not None:
            self._main = Scaling(diagonal)
            F = add(self._main, *self._factored)
        elif other and (is_small(dim, rank) or (reused and dim <= EXACT_PROBING_LIMIT)):
            self._main = of_square(self._main.to_dense(dim), thin=True)
            F = add(self._main, *self._factored)
        self.F, self._dim, self._rank, self._reused = F, dim, rank, reused
        self.rough = F  # as accurate as simulated errors need

    @cached_property
    def T(self) -> LinearMap:
        return LinearMap(self.F.T, self._dim, self._rank, reused=self._reused)

    def push(self, P: Factors, extra: Diag = ABSENT) -> Factors:
        """F P Fᵀ + diag(extra). The marginal variances are exact where F has known entries."""
        L, K, D = P
        X = self._main
        if is_negligible(D):
            return Factors(self.F.apply(L).stored(), K, D.holding(extra))
        if self._factored:
            return self._push_by_parts(P, extra)
        if X.shape is None:
            squared = X.diagonal.mean() ** 2
            return Factors(L if L.arrays else L.stored(), squared * K, squared * D + extra)
        moved = X.apply(L)
        if (blocks := X.as_blocks(D.block)) is not None:
            return Factors((moved if K.any() else L).stored(), K, blocks.sandwich_plus(D, extra))
        if is_small(self._dim, self._rank):
            root = X.apply(tall(identity(self._dim)).scaled(D**0.5)).array()
            spread = Factors.of_dense((tall(root) @ whole(root).T).array(), D.block)
            return _without_cancelling(Factors(moved.stored(), K, extra), spread)
        # Along F L, the precision of F D Fᵀ is that of D along L.
        return replace_by_diagonal(moved, K, blocks_of_congruence(X, D, self._dim), extra, P)

    def is_exact_for(self, P: Factors) -> bool:
        """Whether `push` gives all of F P Fᵀ."""
        if self._has_exact_main(P.D.block) or is_negligible(P.D):
            return True
        return not self._factored and keeps_blocks(self._main, P.D.block)

    def _has_exact_main(self, block: int) -> bool:
        return is_small(self._dim, self._rank) or self._main.as_blocks(block) is not None

    def _push_by_parts(self, P: Factors, extra: Diag) -> Factors:
        """`push` for F = X + Y Zᵀ: X P Xᵀ, and an exact term on the columns of Y and X P Z."""
        Y = hstack(term.weighted_left for term in self._factored)
        Z = hstack(term.right for term in self._factored)
        PZ = P.apply(Z).stored()
        eye = np.eye(Z.cols)
        core = np.block([[small.symmetrize(inner(Z, PZ)), eye], [eye, 0.0 * eye]])
        exact = Factors(hstack([Y, self._main.apply(PZ)]).stored(), core, ABSENT)
        if self._has_exact_main(P.D.block):
            main = LinearMap(self._main, self._dim, self._rank, reused=False)
            return main.push(P, extra).plus(exact)
        diagonal = row_products(self.F.apply, self._dim, P.D)
        return replace_by_diagonal(self.F.apply(P.L), P.K, diagonal, extra, P)


class DiscreteTransition:
    """x⁺ = F x + B u + w, where w has the covariance Q."""

    def __init__(
        self, F: LinearMap, Q: Noise, B: Operator | None, *, keeps_noise: bool = False
    ) -> None:
        """If it `keeps_noise`, a sparse Q stays whole for the update."""
        self._F, self._Q, self._B, self._keeps_noise = F, Q, B, keeps_noise

    def mean(self, x: Array, u: Array | None) -> Array:
        moved = self._F.F.apply(tall(x))
        if u is not None and self._B is not None:
            moved += self._B.apply(tall(u))
        return moved.new_array()[:, 0]

    def covariance(self, P: Factors, form: Form) -> Prior:
        if self._keeps_noise and form.carries_sparse_noise and (parts := self._Q.local):
            low_rank, sparse = parts
            return Prior(self._F.push(P).plus(low_rank), sparse)
        L, K, D = self._Q.in_blocks(form.block).factors
        return Prior(self._F.push(P, D).plus(Factors(L, K, ABSENT)).narrowed())

    def exact_covariance(self, P: Factors, form: Form) -> Factors | None:
        is_exact = self._F.is_exact_for(P) and self._Q.in_blocks(form.block).is_exact
        return self.covariance(P, form).factors if is_exact else None

    def move(self, X: Tall) -> Tall:
        return self._F.rough.apply(X)

    def noise(self, dim: int, count: int, rng: np.random.Generator) -> Tall:
        return self._Q.sampler(count, rng)

    def apply_noise(self, X: Tall) -> Tall:
        return self._Q.apply(X)

    @cached_property
    def _noise_root(self) -> Array:
        return root_of(self._Q.factors)

    def roots(self, root: Array) -> tuple[Array, Array]:
        return self._F.F.apply(tall(root)).array(), self._noise_root

    def move_back(self, X: Tall) -> Tall:
        return self._F.T.F.apply(X)

    def information(self, later: Factors, truncate: Truncate | None) -> tuple[Factors, bool]:
        noise = self._Q.in_blocks(later.D.block)
        weakened = combine(later, noise.factors)
        weakened = weakened if truncate is None else truncate(weakened)
        return self._F.T.push(weakened), self._F.T.is_exact_for(weakened) and noise.is_exact


def _without_cancelling(P: Factors, spread: Factors) -> Factors:
    """P plus a dense `spread`, whose D is lowered where a negative core takes most of it away.

    Where a row of F sums many states, D and the core would otherwise grow apart at every step,
    until their sum has no digits left. Such a state has a row in the core, so this costs no rank.
    """
    (L, K, D), variances = spread, (total := P.plus(spread)).variances()
    is_coupled = share(np.abs(K).max(axis=1), P.dim) > 0.0
    cancels = is_coupled & (D.weights > _MOST_CANCELLED * variances)
    if not cancels.any():
        return total
    shares = np.where(cancels, variances, 1.0) / np.where(cancels, D.weights, 1.0)
    lowered = DiagonalMatrix(np.sqrt(shares)).sandwich(D)
    (D - lowered).add_to(K := K.copy())
    return P.plus(Factors(L, K, lowered))


def is_negligible(D: Diag) -> bool:
    return D.magnitude() < NEAR_UNDERFLOW
