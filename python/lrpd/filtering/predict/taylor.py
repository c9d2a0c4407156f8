"""The transition of a constant sparse model that is not stiff, by Taylor's series for exp(h A).

Columns go through the polynomial itself, so no power of A is stored to full accuracy. A sparse
approximation of a few terms serves for F D Fᵀ, of which a filter keeps only a part anyway.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import cast

import numpy as np

from ..._caching import cached_property
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT
from ...factors.compression import positive, replace_by_diagonal
from ...factors.factors import Factors
from ...factors.forms import BlockForm, form_for
from ...factors.sampling import Sampler
from ...linalg.bases import new_directions
from ...linalg.draws import STOCHASTIC_RTOL
from ...linalg.rows import full
from ...linalg.small import largest
from ...linalg.tall import Tall, hstack, tall, total
from ...operators.base import Operator
from ...operators.composite import Product, blocks_of_congruence
from ...operators.explicit import Scaling, Sparse
from .exponential import KRYLOV_RTOL
from .noise import Noise
from .transition import DiscreteTransition, LinearMap, is_negligible

_MOST_DEGREE = 30  # at which the terms cancel to three digits, and Krylov spaces cost less
_MOST_ENTRIES = 64  # in a row of a sparse term, whose products then cost as much as the polynomial
# Of what the exponential changes, the share that the sparse one may miss, and that of one entry.
_SPARSE_RTOL, _LEAST_ENTRY = 1e-3, 1e-4
_KRYLOV_BLOCKS = 2  # with one, the filter of a wave has up to a fifth more error


def taylor_transition(
    A: Sparse, Q: Noise, B: Operator | None, h: float
) -> DiscreteTransition | None:
    """None if A is too stiff, or if its powers fill in."""
    series = _Series(A, h)
    if not series.converges:
        return None
    F = _Flow(series.exponential(1.0, KRYLOV_RTOL), series.sparse(1.0))
    noise = _IntervalNoise(Q, series) if Q.factors.K.any() or Q.factors.D.any() else Q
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
    """The exponentials of A over shares of a time h."""

    def __init__(self, A: Sparse, h: float) -> None:
        self._hA, self._h = cast(Sparse, A.scaled(h)), h
        self._bounds = [1.0]  # on the ∞-norm of each term (h A)ᵏ / k!
        sizes, term = self._hA.absolute(), full(A.size, 1.0)
        while len(self._bounds) < 3 or self._degree(1.0, KRYLOV_RTOL) >= len(self._bounds) - 2:
            if len(self._bounds) > _MOST_DEGREE or self._bounds[-1] > 1.0 / KRYLOV_RTOL:
                self.converges = False
                return
            term = sizes.apply(tall(term)).scaled(1.0 / len(self._bounds)).array()[:, 0]
            self._bounds.append(largest(term))
        self._terms = [self._hA]
        self.converges = all(map(self._add_term, range(2, self._degree(1.0, _SPARSE_RTOL) + 1)))

    @property
    def _change(self) -> float:
        return min(self._bounds[1], 1.0)

    def _degree(self, share: float, rtol: float) -> int:
        """The last term that counts. Errors add up over many short intervals, as changes do."""
        least = rtol * share * self._change
        return max(k for k, bound in enumerate(self._bounds) if share**k * bound > least or k < 2)

    def _add_term(self, k: int) -> bool:
        """Returns whether (h A)ᵏ / k! is sparse."""
        term, dim = self._terms[-1].product(self._hA), self._hA.size
        values = term.matrix.data / k
        values[np.abs(values) < _LEAST_ENTRY * self._change] = 0.0
        term = cast(Sparse, term.with_values(values).plus(Scaling(0.0), dim))  # without the zeros
        self._terms.append(term)
        return bool(term.row_lengths().sum() <= _MOST_ENTRIES * dim)

    def exponential(self, share: float, rtol: float) -> Operator:
        """exp(share · h A)"""
        powers = range(self._degree(share, rtol) + 1)
        return _Polynomial(self._hA, [share**k / math.factorial(k) for k in powers])

    def sparse(self, share: float) -> Operator:
        """The same, roughly, as a sparse matrix."""
        terms = (term.scaled(share**k) for k, term in enumerate(self._terms, 1))
        dim = self._hA.size
        return reduce(lambda result, term: result.plus(term, dim), [*terms, Scaling(1.0)])

    def integral(self) -> Operator:
        """∫ exp(t A) dt, from 0 to h."""
        powers = range(self._degree(1.0, KRYLOV_RTOL) + 1)
        return _Polynomial(self._hA, [self._h / math.factorial(k + 1) for k in powers])

    def quadrature(self) -> list[tuple[float, float]]:
        """Gauss's shares of h and their weights, for ∫ exp(t A) Q exp(t Aᵀ) dt from 0 to h."""

        def error(n: int) -> float:
            """That of n nodes, from the term of degree 2 n in the product of the two series."""
            return 4.0**n * self._bounds[2 * n] / math.comb(2 * n, n) ** 2 / (2 * n + 1)

        count = 2
        while 2 * count < len(self._bounds) and error(count) > STOCHASTIC_RTOL:
            count += 1
        nodes, weights = np.polynomial.legendre.leggauss(count)
        return [*zip((0.5 + 0.5 * nodes).tolist(), (0.5 * self._h * weights).tolist(), strict=True)]


class _Flow(LinearMap):
    """F, with a `sparse` approximation."""

    def __init__(self, F: Operator, sparse: Operator) -> None:
        self.F, self._sparse = F, sparse

    @cached_property
    def T(self) -> LinearMap:
        return _Flow(self.F.T, self._sparse.T)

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
        precision, images = positive(spread)[1], [self.F.apply(V).stored()]
        for _ in range(_KRYLOV_BLOCKS):
            if (
                new := new_directions(V, F.T.apply(images[-1].scaled(precision)).scaled(D))
            ) is None:
                break
            V = hstack([V, new])
            images.append(F.apply(new).stored())
        P = P.on(V)
        return replace_by_diagonal(hstack(images), P.K, spread, extra, P)


class _IntervalNoise(Noise):
    """∫ exp(t A) Q exp(t Aᵀ) dt, as a sum of impulses of the noise Q at some earlier times."""

    is_exact, local = False, None

    def __init__(self, Q: Noise, series: _Series, block: int = 1) -> None:
        """Of the impulses of Q's diagonal, `factors` keep only the blocks of this size."""
        self._Q, self._series, self._nodes = Q, series, series.quadrature()
        L, K, D = Q.in_blocks(block).factors
        D = BlockForm(block).holding(D, L.rows)
        parts = (w * blocks_of_congruence(series.sparse(t), D, L.rows) for t, w in self._nodes)
        factors = Factors.of_diagonal(sum(parts, ABSENT), L.rows)
        if K.any():  # twice the columns hold those of the middle, and their rates of change
            moved = (Factors(F.apply(L).stored(), w * K, ABSENT) for F, w in self._rough_flows)
            whole = reduce(Factors.plus, moved)._replace(D=factors.D)
            factors = form_for(whole.D).compress(whole, min(2 * L.cols, L.rows)).kept
        super().__init__(factors)

    @cached_property
    def _rough_flows(self) -> list[tuple[Operator, float]]:
        return [(self._series.exponential(t, STOCHASTIC_RTOL), w) for t, w in self._nodes]

    def _blocked(self, block: int) -> Noise:
        return _IntervalNoise(self._Q, self._series, block)

    def apply(self, X: Tall) -> Tall:
        flows = ((self._series.exponential(t, KRYLOV_RTOL), w) for t, w in self._nodes)
        return total(F.apply(self._Q.apply(F.T.apply(X))).scaled(w) for F, w in flows)

    @cached_property
    def sampler(self) -> Sampler:
        draw, flows = self._Q.sampler, self._rough_flows
        return lambda n, rng: total(F.apply(draw(n, rng)).scaled(w**0.5) for F, w in flows)
