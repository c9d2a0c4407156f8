"""A noise covariance of any kind, as low rank plus diagonal."""

from __future__ import annotations

from functools import reduce

import numpy as np

from ..._caching import cached_property
from ...diagonals.base import Diag
from ...diagonals.blocks import Blocks
from ...diagonals.diagonal import ABSENT, DiagonalMatrix
from ...factors.factors import Factors
from ...factors.sampling import Sampler, dense_sampler, operator_sampler, sampler
from ...factors.triangular import as_factors, root_of
from ...linalg import small
from ...linalg.draws import OVERSAMPLING, leading_subspace, probes
from ...linalg.precision import LOOSE_ROUNDING, TINY_DENSE
from ...linalg.rows import share
from ...linalg.sweep import inner, row_dots
from ...linalg.tall import Tall, hstack, tall
from ...operators.base import Operator
from ...operators.composite import Factored, parts_of
from ...operators.explicit import Dense, Scaling, Sparse
from ...operators.krylov import ritz_values

WORKING_RANKS = 4  # a step holds about so many times the rank in columns anyway
_WIDEST_RANKS = 8  # a Q that is factored more widely would cost more than the step
_WIDEST = 128  # columns, which cost little at any rank
_MOSTLY_LOCAL = 0.5  # of a sparse Q's variance, that its leading directions leave


def is_small(dim: int, rank: int) -> bool:
    """Whether a d × d matrix costs little more than the factors do."""
    return dim <= max(WORKING_RANKS * rank, TINY_DENSE)


class Noise:
    """Q as `factors` that have its variances. If they may differ otherwise, `source` is Q."""

    def __init__(self, factors: Factors, source: Operator | None = None) -> None:
        self.factors, self.source = factors, source
        self._in_blocks = {1: self, factors.D.block: self}
        self.matrix = source  # Q, where that is known

    def in_blocks(self, block: int) -> Noise:
        """The noise, with as much of Q in its D as blocks of this size can take."""
        if block not in self._in_blocks:
            self._in_blocks[block] = self._blocked(block)
        return self._in_blocks[block]

    def _blocked(self, block: int) -> Noise:
        Q, (L, K, _) = self.matrix, self.factors
        if Q is not None:
            explicit, factored, other = parts_of(Q)
            blocks = None if other else explicit.as_blocks(block)
            if blocks is not None and blocks.extent()[0] >= -LOOSE_ROUNDING * blocks.extent()[1]:
                if not isinstance(explicit, Scaling):
                    return Noise(_with_columns(blocks.at_least(0.0), factored, L.rows))
                if self.source is None:
                    return self
        if self.source is None:
            if L.cols != L.rows:
                return self
            return Noise(Factors.of_dense(share(self.factors.to_dense(), L.rows), block))
        rest = Factors(L, -K, Blocks.of(self.source.part(block), L.rows, block)).part()
        return Noise(Factors(L, K, rest), self.source)

    @cached_property
    def local(self) -> tuple[Factors, Sparse] | None:
        """The low-rank terms of Q and its sparse one, if `factors` misses most of the latter."""
        if self.source is None or self.is_exact:
            return None
        (explicit, factored, other), dim = parts_of(self.source), self.factors.dim
        if other or not isinstance(explicit, Sparse):
            return None
        if self.factors.D.trace(dim) < _MOSTLY_LOCAL * explicit.diagonal.trace(dim):
            return None
        if (
            factored
            and ritz_values(explicit).real.min() < -LOOSE_ROUNDING * explicit.diagonal.mean()
        ):
            return None
        return _with_columns(ABSENT, factored, dim), explicit

    def scaled(self, by: Diag) -> Noise:
        """`by` is a number, unless Q is diagonal."""
        if by.size:
            return Noise(Factors.of_diagonal(by * DiagonalMatrix(self.factors.diagonal()), by.size))
        noise = Noise(self.factors.times(by.mean()), self.source and self.source.scaled(by.mean()))
        noise.matrix = self.matrix and self.matrix.scaled(by.mean())
        return noise

    def apply(self, X: Tall) -> Tall:
        """Q X"""
        if self.source is not None:
            return self.source.apply(X)
        return self.factors.apply(X) if self.factors.K.any() else X.scaled(self.factors.D)

    @cached_property
    def is_exact(self) -> bool:
        Q, dim = self.source, self.factors.L.rows
        return Q is None or self.factors.matches(Q.apply, Q.diagonal.entries(dim))

    @cached_property
    def sampler(self) -> Sampler:
        Q = self.source
        if Q is None or self.is_exact:
            return sampler(self.factors)
        explicit, factored, other = parts_of(Q)
        if factored and _is_variances(explicit) and not other:
            return sampler(symmetric_factors(factored)._replace(D=explicit.diagonal))
        if isinstance(Q, Dense):
            return dense_sampler(Q.entries(0))
        return operator_sampler(Q, self.factors)


def noise_of(Q: Operator, dim: int, rank: int) -> Noise:
    """Exact for a diagonal plus a moderate rank, or a small d."""
    noise = _noise_of(Q, dim, rank)
    noise.matrix = Q
    return noise


def _with_columns(D: Diag, terms: list[Factored], dim: int) -> Factors:
    return symmetric_factors(terms)._replace(D=D) if terms else Factors.of_diagonal(D, dim)


def _noise_of(Q: Operator, dim: int, rank: int) -> Noise:
    explicit, factored, other = parts_of(Q)
    widest = max(_WIDEST_RANKS * rank, _WIDEST)
    if _is_variances(explicit) and not other:
        diagonal = Factors.of_diagonal(explicit.diagonal, dim)
        if not factored:
            return Noise(diagonal)
        if sum(term.left.cols for term in factored) <= widest:
            return Noise(symmetric_factors(factored)._replace(D=explicit.diagonal))
    if is_small(dim, rank):
        return Noise(Factors.of_dense(Q.to_dense(dim)))
    rich = factored or isinstance(explicit, Dense)
    width = widest if factored else (WORKING_RANKS if rich else 2) * rank + OVERSAMPLING
    L = nystrom(Q, dim, min(width, dim))
    rest = (Q.diagonal - DiagonalMatrix(row_dots(L, L))).at_least(0.0)
    return Noise(Factors(L, np.eye(L.cols), rest), Q)


def _is_variances(matrix: Operator) -> bool:
    return isinstance(matrix, Scaling) and matrix.diagonal.extent()[0] >= 0.0


def rooted_noise(Q: Operator, dim: int, rank: int) -> Noise:
    """Q by its square root, as a filter at full rank needs it."""
    return Noise(as_factors(root_of(noise_of(Q, dim, rank).factors)))


def symmetric_factors(terms: list[Factored]) -> Factors:
    """The symmetric part of a sum of low-rank terms."""

    def one(term: Factored) -> Factors:
        core = term.mix(np.eye(term.right.cols))
        if term.left is term.right:
            return Factors(tall(term.left.array()), small.symmetrize(core), ABSENT)
        half = np.zeros((sum(core.shape),) * 2)
        half[: len(core), len(core) :] = core
        return Factors(hstack([term.left, term.right]).stored(), small.symmetrize(half), ABSENT)

    return reduce(Factors.plus, map(one, terms))


def nystrom(Q: Operator, dim: int, width: int) -> Tall:
    """A root of Q V (VᵀQ V)⁺ VᵀQ, which is below Q, for nearly leading directions V."""
    V, image = leading_subspace(Q.apply, probes(dim, width))
    values, vectors = small.eigh(small.symmetrize(inner(V, image)))
    usable = values > LOOSE_ROUNDING * max(values[-1], 0.0)
    return (image @ (vectors / np.sqrt(np.where(usable, values, np.inf)))).stored()
