"""The transition of a constant sparse model that is not stiff, by Taylor's series for exp(h A).

Columns go through the polynomial itself, so no power of A is stored to full accuracy. A sparse
approximation of a few terms serves for F D Fᵀ, of which a filter keeps only a part anyway.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from itertools import count
from typing import cast

import numpy as np

from ..._caching import cached_property
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, DiagonalMatrix
from ...factors.compression import positive, replace_by_diagonal
from ...factors.factors import Factors
from ...factors.forms import BlockForm, form_for
from ...factors.sampling import Sampler, sampler
from ...linalg.bases import new_directions
from ...linalg.draws import STOCHASTIC_RTOL
from ...linalg.rows import full
from ...linalg.small import largest
from ...linalg.sweep import squared_norm
from ...linalg.tall import Tall, hstack, tall, total
from ...operators.base import Operator
from ...operators.composite import Product, blocks_of_congruence
from ...operators.explicit import Scaling, Sparse
from .exponential import KRYLOV_RTOL
from .noise import Noise, nystrom
from .transition import DiscreteTransition, LinearMap, is_negligible

_MOST_DEGREE = 30  # at which the terms cancel to three digits, and Krylov spaces cost less
_MOST_NORM = 1e100  # of a term. Units may explain any, but its square must not overflow
# Entries in a row of the sparse exponential: those that cost little, and those that cost as much as
# the polynomial. Between them, it takes the terms that are above this share of the identity.
_FEW_ENTRIES, _MOST_ENTRIES, _SPARSE_RTOL = 8, 64, 1e-3
_CONCENTRATED = 0.1  # the share of a diagonal Q's noise for which a few columns are worth keeping
_KRYLOV_BLOCKS = 2  # with one, the filter of a wave has up to a fifth more error


def taylor_series(A: Sparse, h: float) -> _Series | None:
    """None if A is too stiff, or if its powers fill in."""
    series = _Series(A, h)
    return series if series.converges else None


def taylor_transition(
    series: _Series, Q: Noise, B: Operator | None, rank: int, rtol: float
) -> DiscreteTransition:
    """`rtol` is that of the `rough` products."""
    F = _Flow(series.exponential(1.0), series.exponential(1.0, rtol), series.sparse(1.0))
    noise = _IntervalNoise(Q, series, rank) if Q.factors.K.any() or Q.factors.D.any() else Q
    return DiscreteTransition(F, noise, B and Product([series.integral(), B]))


class _Polynomial(Operator):
    """Σ coefficients[k] Aᵏ, by Horner's scheme."""

    def __init__(self, A: Operator, coefficients: list[float]) -> None:
        self._A, self._coefficients, self.shape = A, coefficients, A.shape

    def apply(self, X: Tall) -> Tall:
        X = X.stored()
        image = X.scaled(self._coefficients[-1])
        for coefficient in reversed(self._coefficients[:-1]):
            image = self._A.apply(image) + X.scaled(coefficient)
        return image

    @property
    def T(self) -> Operator:
        return _Polynomial(self._A.T, self._coefficients)

    def scaled(self, by: float) -> Operator:
        return _Polynomial(self._A, [by * coefficient for coefficient in self._coefficients])


class _Series:
    """The exponentials of A over shares of a time h.

    A small entry of A may only reflect the units of two states. So the series goes as far as if
    the norm of h A were at least 1, unless its terms end before that.
    """

    def __init__(self, A: Sparse, h: float) -> None:
        self._hA, self._h = cast(Sparse, A.scaled(h)), h
        self._norms = [1.0]  # bounds on the ∞-norm of each term (h A)ᵏ / k!
        sizes, term, self.converges = self._hA.absolute(), full(A.size, 1.0), False
        while self._bound(k := len(self._norms) - 1) > KRYLOV_RTOL:
            if k == _MOST_DEGREE or self._norms[k] > _MOST_NORM:
                return
            term = sizes.apply(tall(term)).scaled(1.0 / (k + 1)).array()[:, 0]
            self._norms.append(largest(term))
        self._terms = [self._hA]
        for k in range(2, self.degree(STOCHASTIC_RTOL) + 1):
            is_needed = self._norms[k] > _SPARSE_RTOL * min(self._norms[1], 1.0)
            power = cast(Sparse, self._terms[-1].product(self._hA).scaled(1.0 / k))
            if power.row_lengths().sum() > (_MOST_ENTRIES if is_needed else _FEW_ENTRIES) * A.size:
                self.converges = not is_needed
                return
            self._terms.append(power)
        self.converges = True

    def _bound(self, k: int) -> float:
        return max(self._norms[k] if k < len(self._norms) else 0.0, 1.0 / math.factorial(k))

    def degree(self, rtol: float) -> int:
        """The last term that counts."""
        counts = (k for k, norm in enumerate(self._norms) if norm and self._bound(k) > rtol)
        return max(*counts, 1)

    def exponential(self, share: float, rtol: float = KRYLOV_RTOL) -> Operator:
        """exp(share · h A)"""
        powers = range(self.degree(rtol) + 1)
        return _Polynomial(self._hA, [share**k / math.factorial(k) for k in powers])

    def summed(self, impulses: list[tuple[float, Tall]]) -> Tall:
        """Σ exp(share · h A) X over some pairs (share, X), roughly, by one Horner's scheme."""
        terms = [
            total(X.scaled(share**k / math.factorial(k)) for share, X in impulses)
            for k in range(self.degree(STOCHASTIC_RTOL), -1, -1)
        ]
        return reduce(lambda image, term: self._hA.apply(image) + term, terms)

    def sparse(self, share: float) -> Operator:
        """The exponential, roughly, as a sparse matrix."""
        terms = (term.scaled(share**k) for k, term in enumerate(self._terms, 1))
        dim = self._hA.size
        return reduce(lambda result, term: result.plus(term, dim), [*terms, Scaling(1.0)])

    def integral(self) -> Operator:
        """∫ exp(t A) dt, from 0 to h."""
        powers = range(self.degree(KRYLOV_RTOL) + 1)
        return _Polynomial(self._hA, [self._h / math.factorial(k + 1) for k in powers])

    def quadrature(self, rtol: float) -> list[tuple[float, float]]:
        """Gauss's shares of h and their weights, for ∫ exp(t A) Q exp(t Aᵀ) dt from 0 to h."""

        def error(n: int) -> float:
            """That of n nodes, from the term of degree 2 n in the product of the two series."""
            term = sum(self._bound(k) * self._bound(2 * n - k) for k in range(2 * n + 1))
            return term / math.comb(2 * n, n) ** 2 / (2 * n + 1)

        size = next(n for n in count(1) if error(n) <= rtol)
        nodes, weights = np.polynomial.legendre.leggauss(size)
        return [*zip((0.5 + 0.5 * nodes).tolist(), (0.5 * self._h * weights).tolist(), strict=True)]


class _Flow(LinearMap):
    """F, with a `sparse` approximation."""

    def __init__(self, F: Operator, rough: Operator, sparse: Operator) -> None:
        self.F, self.rough, self._sparse = F, rough, sparse

    @cached_property
    def T(self) -> LinearMap:
        return _Flow(self.F.T, self.rough.T, self._sparse.T)

    def is_exact_for(self, P: Factors) -> bool:
        return is_negligible(P.D)

    def push(self, P: Factors, extra: Diag = ABSENT) -> Factors:
        """The correlations of F D Fᵀ are kept on a block Krylov space that begins with F L.

        A short step adds few of them, so without new columns they would never build up.
        """
        if is_negligible(P.D):
            return Factors(self.F.apply(P.L).stored(), P.K, P.D.holding(extra))
        F, (V, _, D) = self._sparse, (P := P.orthonormalized())
        spread = blocks_of_congruence(F, D, P.dim)
        precision, images = positive(spread)[1], [self.rough.apply(V).stored()]
        for _ in range(_KRYLOV_BLOCKS):
            new = new_directions(V, F.T.apply(images[-1].scaled(precision)).scaled(D))
            if new is None:
                break
            V = hstack([V, new])
            images.append(F.apply(new).stored())
        P = P.on(V)
        return replace_by_diagonal(hstack(images), P.K, spread, extra, P)


class _Integral(Operator):
    """∫ exp(t A) Q exp(t Aᵀ) dt, for a Q that is known by its products."""

    def __init__(self, Q: Callable[[Tall], Tall], series: _Series, dim: int) -> None:
        self._Q, self.shape = Q, (dim, dim)
        self._flows = [(series.exponential(t), w) for t, w in series.quadrature(KRYLOV_RTOL)]

    def apply(self, X: Tall) -> Tall:
        return total(F.apply(self._Q(F.T.apply(X))).scaled(w) for F, w in self._flows)

    @property
    def T(self) -> Operator:
        return self

    def scaled(self, by: float) -> Operator:
        return Product([Scaling(by), self])


class _IntervalNoise(Noise):
    """∫ exp(t A) Q exp(t Aᵀ) dt, as a sum of impulses of the noise Q at some earlier times."""

    local = None

    def __init__(self, Q: Noise, series: _Series, rank: int, block: int = 1) -> None:
        """Its `factors` have the variances, or blocks of this size, and the leading directions."""
        self._Q, self._series, self._rank = Q, series, rank
        nodes = series.quadrature(KRYLOV_RTOL)
        L, K, D = Q.in_blocks(block).factors
        D, dim = BlockForm(block).holding(D, L.rows), L.rows
        parts = (w * blocks_of_congruence(series.sparse(t), D, dim) for t, w in nodes)
        factors = Factors.of_diagonal(spread := sum(parts, ABSENT), dim)
        least = _CONCENTRATED * spread.trace(dim)
        if _MOST_ENTRIES * rank * spread.extent()[1] > least:  # or else no columns can hold that
            G = nystrom(_Integral(D.times, series, dim), dim, rank)
            if squared_norm(G) > least:
                rest = Factors(G, -np.eye(G.cols), spread).part()
                factors = Factors(G, np.eye(G.cols), rest)
        if K.any():
            flows = ((series.exponential(t), w) for t, w in nodes)
            moved = (Factors(F.apply(L).stored(), w * K, ABSENT) for F, w in flows)
            whole = reduce(Factors.plus, [*moved, factors])
            width = min(2 * L.cols + rank, whole.rank, dim)  # with their rates of change
            factors = form_for(whole.D).compress(whole, width).kept
        source = _Integral(Q.apply, series, dim)
        source.diagonal = DiagonalMatrix(factors.variances())
        super().__init__(factors, source)

    def _blocked(self, block: int) -> Noise:
        return _IntervalNoise(self._Q, self._series, self._rank, block)

    @cached_property
    def sampler(self) -> Sampler:
        if self.is_exact:
            return sampler(self.factors)
        # Each impulse adds one to the rank of a source's noise, which columns show to matter.
        rtol = KRYLOV_RTOL if self.factors.K.any() else STOCHASTIC_RTOL
        draw, nodes = self._Q.sampler, self._series.quadrature(rtol)
        return lambda n, rng: self._series.summed(
            [(t, draw(n, rng).scaled(w**0.5).stored()) for t, w in nodes]
        )
