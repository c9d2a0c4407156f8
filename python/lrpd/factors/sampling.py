"""Columns of noise with a given covariance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT, DiagonalMatrix
from ..linalg import draws, small
from ..linalg.draws import alignment
from ..linalg.precision import AMPLIFIED_ROUNDING
from ..linalg.roots import (
    are_resolved,
    correlations,
    is_root_of,
    nonzero_columns,
    pivoted_cholesky,
    square_root,
)
from ..linalg.rows import share, whole
from ..linalg.small import reciprocal
from ..linalg.sweep import inner
from ..linalg.tall import Tall, tall, total
from ..operators.base import Operator
from ..operators.composite import Factored, Product, add
from ..operators.explicit import Scaling
from ..operators.krylov import ritz_values
from .factors import Factors
from .forms import form_for
from .inverse import share_along

# From a number of columns and a generator. The entries are normal only for a `NormalSource`.
Sampler = Callable[[int, np.random.Generator], Tall]

# A polynomial of degree 3 √λ adds at most 3% of a variance, where the largest eigenvalue is λ.
_DEGREE, _MOST_DEGREE = 3.0, 64
_MARGIN = 1.25  # by which the largest Ritz value may fall short of that eigenvalue


class Root(NamedTuple):
    """Square roots of the two parts of U K Uᵀ + D, for an orthonormal U and any valid K."""

    basis: Tall
    deviations: Diag
    core: Array
    share: tuple[Array, Diag] | None  # the part of D along U, if K needs it

    @classmethod
    def of(cls, P: Factors, eigenvalues: Array) -> Root:
        """The roots of P, given the ascending `eigenvalues` of its K."""
        U, K, D = P
        stands_alone = are_resolved(eigenvalues) or is_root_of(K, square_root(K))
        share = None if stands_alone else share_along(U, D, K)
        core = square_root(K if share is None else K + share[0])
        return cls(U, D**0.5, core @ alignment(U, core), share)

    def color(self, white: Tall, rng: np.random.Generator) -> Tall:
        """Draws with the covariance P, made of those with the covariance I."""
        latent = self.core.dot(rng.standard_normal((len(self.core), white.cols)))
        own = white.scaled(self.deviations)
        if self.share is not None:  # out of the diagonal's noise, since it is drawn afresh
            latent -= self.share[0] @ inner(self.basis, own.scaled(self.share[1]))
        return own + self.basis @ latent


def diagonal_sampler(D: Diag, dim: int) -> Sampler:
    deviations = D.root
    return lambda count, rng: draws.white(dim, count, rng).scaled(deviations)


def sampler(P: Factors) -> Sampler:
    L, K, D = P
    own = diagonal_sampler(D, L.rows)
    if not K.any():
        return own
    if is_root_of(K, root := square_root(K)):
        shared = _factor_sampler(L @ (root @ alignment(L, root)))
        return shared if D.is_absent else _summed(own, shared)
    units = np.sqrt(P.variances())
    weights = reciprocal(units)
    correlation = Factors(L.scaled(weights), K, DiagonalMatrix(weights).sandwich(D))
    unit = form_for(D).valid(correlation.orthonormalized())
    colors = Root.of(unit, small.eigenvalues(unit.K))
    return lambda n, rng: colors.color(draws.white(L.rows, n, rng).stored(), rng).scaled(units)


def dense_sampler(matrix: Array) -> Sampler:
    """Samples by a pivoted Cholesky factor, which a singular matrix has too."""
    dim, matrix = matrix.shape[0], whole(matrix)
    scaled, units = correlations(matrix)
    root = nonzero_columns(pivoted_cholesky(scaled, AMPLIFIED_ROUNDING))
    root = root if root.size else np.zeros((len(matrix), 1))
    return _factor_sampler(tall(share(root, dim)).scaled(share(units, dim)))


def operator_sampler(Q: Operator, below: Factors) -> Sampler:
    """Samples a Q known by its products, where `below` has its diagonal and L K Lᵀ ≤ Q.

    The root of the remainder Q − L K Lᵀ is a Chebyshev polynomial in its correlations.
    """
    L, K, D = below
    variances = D.entries(L.rows)
    units = np.sqrt(np.where(variances > AMPLIFIED_ROUNDING * Q.diagonal.weights, variances, 0.0))
    scaling = Scaling(reciprocal(units))
    rest = Product([scaling, add(Q, Factored(L, -K)), scaling])
    top = _MARGIN * max(float(ritz_values(rest).real.max()), 1.0)
    degree = min(math.ceil(_DEGREE * math.sqrt(top)), _MOST_DEGREE)
    weights = np.real(np.polynomial.Chebyshev.interpolate(np.sqrt, degree, (0.0, top)).coef)

    def remainder(count: int, rng: np.random.Generator) -> Tall:
        """Clenshaw's recurrence."""
        white = draws.white(L.rows, count, rng).stored()
        newer, older = white.scaled(weights[-1]).stored(), white.scaled(0.0)
        for n in reversed(range(degree)):
            image = (rest.apply(newer).scaled(2.0 / top) - newer).scaled(2.0 if n else 1.0)
            newer, older = (white.scaled(weights[n]) + image - older).stored(), newer
        return newer.scaled(units)

    return _summed(remainder, sampler(below._replace(D=ABSENT)))


def _factor_sampler(G: Tall) -> Sampler:
    return lambda count, rng: G @ rng.standard_normal((G.cols, count))


def _summed(*parts: Sampler) -> Sampler:
    return lambda count, rng: total([part(count, rng) for part in parts])
