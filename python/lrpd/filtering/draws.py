"""Columns of noise with a given covariance."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy

from .._types import Array, Diag
from ..covariance.fa import FA
from ..covariance.factors import Factors
from ..linalg import small
from ..linalg.draws import probes, uniform
from ..linalg.roots import correlations, graded_root
from ..linalg.tall import Tall, tall, total
from ..operators.base import Operator
from ..operators.composite import Product, add
from ..operators.explicit import Scaling
from ..operators.factored import Factored
from ..riccati.resolvent import ritz_values

# From a number of columns and a generator. The entries have the right covariance but are not quite
# normal, which would take longer than a filter's step.
Sampler = Callable[[int, np.random.Generator], Tall]

# A polynomial of degree 3 √λ adds at most 3% of a variance, where the largest eigenvalue is λ.
_DEGREE, _MOST_DEGREE = 3.0, 64
_MARGIN = 1.25  # by which the largest Ritz value may fall short of that eigenvalue
_ROUNDING = 1e-10  # the share of a variance that a subtraction may leave in place of zero


def diagonal_sampler(D: Diag, dim: int) -> Sampler:
    deviations = D**0.5
    return lambda count, rng: uniform(dim, count, rng).scaled(deviations)


def sampler(P: Factors) -> Sampler:
    L, K, D = P
    own = diagonal_sampler(D, L.rows)
    if not K.any():
        return own
    if (root := graded_root(K)) is not None:
        shared = _factor_sampler(L @ root)
        return shared if small.is_zero(D) else _summed(own, shared)
    units = np.sqrt(P.variances())
    weights = 1.0 / np.where(units > 0.0, units, np.inf)
    unit = FA._from_factors(Factors(L.scaled(weights), K, D * weights * weights))
    return lambda count, rng: unit._color(probes(L.rows, count, rng).array(), rng).scaled(units)


def dense_sampler(matrix: Array) -> Sampler:
    """By Cholesky's factor with pivoting, which a singular matrix has too."""
    scaled, units = correlations(matrix)
    packed, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, _ROUNDING, lower=True)
    root = np.zeros((len(matrix), max(rank, 1)))
    root[order - 1, :rank] = np.tril(packed)[:, :rank]
    return _factor_sampler(tall(root).scaled(units))


def operator_sampler(Q: Operator, below: Factors) -> Sampler:
    """For a Q that is known by its products, where `below` has its diagonal and L K Lᵀ ≤ Q.

    The root of the remainder Q − L K Lᵀ is a Chebyshev polynomial in its correlations.
    """
    L, K, D = below
    variances = small.entries_of(D, L.rows)
    units = np.sqrt(np.where(variances > _ROUNDING * Q.diagonal, variances, 0.0))
    scaling = Scaling(1.0 / np.where(units > 0.0, units, np.inf))
    rest = Product([scaling, add(Q, Factored(L, -K)), scaling])
    top = _MARGIN * max(float(ritz_values(rest).real.max()), 1.0)
    degree = min(math.ceil(_DEGREE * math.sqrt(top)), _MOST_DEGREE)
    weights = np.real(np.polynomial.Chebyshev.interpolate(np.sqrt, degree, (0.0, top)).coef)

    def remainder(count: int, rng: np.random.Generator) -> Tall:
        """Clenshaw's recurrence."""
        white = probes(L.rows, count, rng)
        newer, older = white.scaled(weights[-1]).stored(), white.scaled(0.0)
        for n in reversed(range(degree)):
            image = (rest.apply(newer).scaled(2.0 / top) - newer).scaled(2.0 if n else 1.0)
            newer, older = (white.scaled(weights[n]) + image - older).stored(), newer
        return newer.scaled(units)

    return _summed(remainder, sampler(below._replace(D=0.0)))


def _factor_sampler(G: Tall) -> Sampler:
    return lambda count, rng: G @ rng.standard_normal((G.cols, count))


def _summed(*parts: Sampler) -> Sampler:
    return lambda count, rng: total([part(count, rng) for part in parts])
