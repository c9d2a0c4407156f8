"""The way from one observation to the next, where it is given as x⁺ = F x + B u + w."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, cast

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
from ...linalg.rows import identity, whole
from ...linalg.sweep import inner
from ...linalg.tall import Tall, hstack, tall
from ...operators.base import Operator
from ...operators.composite import add, parts_of
from ...operators.correlated import Correlated
from ...operators.explicit import Explicit, Scaling, Sparse
from ...operators.probing import EXACT_PROBING_LIMIT, as_diagonal, row_products
from ...operators.split import as_sparse, of_square
from .noise import Noise, is_small

Cutter = Callable[[Factors], Factors]

_TINY = 1e-200  # variances that have decayed so far count as zero, before their inverses overflow
_EXACT_SPREAD = 256  # states, up to which all columns cost under three times the probes


class Transition(Protocol):
    def mean(self, x: Array, u: Array | None) -> Array:
        """F x + B u"""

    def covariance(self, P: Factors, form: Form) -> Factors:
        """F P Fᵀ + Q, as nearly as a filter of this form can carry it."""

    def exact_covariance(self, P: Factors, form: Form) -> Factors | None:
        """The same, or None if that may lose something."""

    def move(self, X: Tall) -> Tall:
        """F X"""

    def noise(self, dim: int, count: int, rng: np.random.Generator) -> Tall:
        """A draw of w in each column."""

    def roots(self, root: Array) -> tuple[Array, Array]:
        """F root, and a root of Q. Only for a filter at full rank."""

    def pull_back(self, X: Tall) -> Tall:
        """Fᵀ X"""

    def information(self, later: Factors, cut: Cutter | None) -> tuple[Factors, bool]:
        """Fᵀ (later⁻¹ + Q)⁻¹ F, and whether that is exact. `cut` narrows it on the way."""


class Map:
    """A matrix F that acts on covariances."""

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

    @cached_property
    def T(self) -> Map:
        return Map(self.F.T, self._dim, self._rank, reused=self._reused)

    def push(self, P: Factors, extra: Diag = ABSENT) -> Factors:
        """F P Fᵀ + diag(extra). The marginal variances are exact where F has known entries."""
        L, K, D = P
        X = self._main
        if _vanishes(D):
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
            spread = Factors.of_dense(root @ whole(root).T, D.block)
            return Factors(moved.stored(), K, extra).plus(spread)
        # Along F L, the precision of F D Fᵀ is that of D along L.
        return replace_by_diagonal(moved, K, self._spread(D), extra, P)

    def keeps(self, P: Factors) -> bool:
        """Whether `push` is exact."""
        fits = self._main.as_blocks(P.D.block) is not None
        return fits or _vanishes(P.D) or (self._keeps_any if P.D.block == 1 else self._is_small)

    @property
    def _is_small(self) -> bool:
        return isinstance(self._main, Scaling) or is_small(self._dim, self._rank)

    @cached_property
    def _keeps_any(self) -> bool:
        X = self._main
        if self._is_small:
            return True
        # Where each state feeds only one, as in a shift, F D Fᵀ is diagonal.
        if self._factored or not isinstance(X, Sparse) or X.row_lengths().sum() > self._dim:
            return False
        return bool(cast(Sparse, X.T).row_lengths().max() <= 1)

    def _push_by_parts(self, P: Factors, extra: Diag) -> Factors:
        """With F = X + Y Zᵀ: X P Xᵀ, and an exact term on the columns of Y and X P Z."""
        Y = hstack(term.weighted_left for term in self._factored)
        Z = hstack(term.right for term in self._factored)
        PZ = P.apply(Z).stored()
        eye = np.eye(Z.cols)
        core = np.block([[small.symmetrize(inner(Z, PZ)), eye], [eye, 0.0 * eye]])
        exact = Factors(hstack([Y, self._main.apply(PZ)]).stored(), core, ABSENT)
        if self._is_small or self._main.as_blocks(P.D.block) is not None:
            return Map(self._main, self._dim, self._rank, reused=False).push(P, extra).plus(exact)
        return replace_by_diagonal(self.F.apply(P.L), P.K, self._probe(self.F, P.D), extra, P)

    @cached_property
    def _squares(self) -> Operator | None:
        return self._main.squared() if isinstance(self._main, Explicit) else None

    def _spread(self, D: Diag) -> Diag:
        """The part of F D Fᵀ in the blocks of D."""
        if D.block > 1 and isinstance(self._main, Sparse):
            return self._main.product(as_sparse(D**0.5, self._dim)).row_products(D.block)
        if self._squares is None or D.block > 1:
            return self._probe(self._main, D)
        return DiagonalMatrix(self._squares.apply(tall(D.entries(self._dim))).new_array()[:, 0])

    def _probe(self, F: Operator, D: Diag) -> Diag:
        return row_products(F.apply, self._dim, D, limit=_EXACT_SPREAD)


class Jump:
    """x⁺ = F x + B u + w, where w has the covariance Q."""

    def __init__(self, F: Map, Q: Noise, B: Operator | None, *, keeps_noise: bool = False) -> None:
        """If it `keeps_noise`, a sparse Q stays whole for the update."""
        self._F, self._Q, self._B, self._keeps_noise = F, Q, B, keeps_noise

    def mean(self, x: Array, u: Array | None) -> Array:
        moved = self._F.F.apply(tall(x))
        if u is not None and self._B is not None:
            moved += self._B.apply(tall(u))
        return moved.new_array()[:, 0]

    def covariance(self, P: Factors, form: Form) -> Factors:
        if (
            self._keeps_noise
            and not form.is_isotropic
            and form.block == 1
            and (found := self._Q.local)
        ):
            moved = self._F.push(P).plus(found[0])
            return moved._replace(D=Correlated(moved.D, found[1]))
        L, K, D = self._Q.in_blocks(form.block).factors
        return self._F.push(P, D).plus(Factors(L, K, ABSENT))

    def exact_covariance(self, P: Factors, form: Form) -> Factors | None:
        return (
            self.covariance(P, form)
            if self._F.keeps(P) and self._Q.in_blocks(form.block).is_exact
            else None
        )

    def move(self, X: Tall) -> Tall:
        return self._F.F.apply(X)

    def noise(self, dim: int, count: int, rng: np.random.Generator) -> Tall:
        return self._Q.sampler(count, rng)

    @cached_property
    def _noise_root(self) -> Array:
        return root_of(self._Q.factors)

    def roots(self, root: Array) -> tuple[Array, Array]:
        return self._F.F.apply(tall(root)).array(), self._noise_root

    def pull_back(self, X: Tall) -> Tall:
        return self._F.T.F.apply(X)

    def information(self, later: Factors, cut: Cutter | None) -> tuple[Factors, bool]:
        noise = self._Q.in_blocks(later.D.block)
        weakened = combine(later, noise.factors)
        weakened = weakened if cut is None else cut(weakened)
        return self._F.T.push(weakened), self._F.T.keeps(weakened) and noise.is_exact


def _vanishes(D: Diag) -> bool:
    return D.magnitude() < _TINY
