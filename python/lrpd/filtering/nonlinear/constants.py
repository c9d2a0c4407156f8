"""States that f leaves as they are, such as parameters that are estimated beside the state.

All that is known of them comes from their covariance with the other states. A truncation that
weakens it, or an inflation that stretches it, would bias their estimate for good.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...diagonals.diagonal import DiagonalMatrix
from ...factors.compression import Compression, keeping_variances
from ...factors.factors import Factors
from ...factors.forms import BlockForm
from ...linalg import small
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.roots import correlations
from ...linalg.rows import axes, places_where
from ...linalg.sweep import Sweep, column_dots, inner
from ...linalg.tall import Tall, hstack, tall

# The correlation that is taken to be missing between states that f multiplies together. With it,
# the forcing of Lorenz-96 is off by about one stated deviation at low ranks, and less at high ones.
_MISSED_CORRELATION = 0.3
# A column that takes from D loses its meaning in the next prediction. With more weight than this,
# such columns crowd out the growing directions if each sensor reads several states.
_NEGATIVE = 0.1


def places_of(constant: Array, rank: int) -> tuple[int, ...]:
    """Of the constant states, or none if there are more than columns."""
    return tuple(places_where(constant).tolist()) if 0 < constant.sum() <= rank else ()


def unexplained(P: Factors, places: tuple[int, ...]) -> Tall:
    """L, less its regression on the states at these places."""
    L, K, D = P
    if not places:
        return L
    E = tall(axes(L.rows, np.array(places)))
    rows = inner(E, L)
    white = small.product(_whitening(small.congruence(rows, K) + D.gram(E)), rows)
    return L @ (np.eye(L.cols) - small.product(small.product(K, white.T), white))


def added_bias(P: Factors, places: tuple[int, ...], curvature: Array) -> Array:
    """By how much a prediction may throw the states at these places off, as a vector of all states.

    The mean of f(x) depends on correlations that the form leaves out, through the `curvature` of f.
    That error repeats in every step, so a parameter takes it up instead of averaging it out.
    """
    E = tall(axes(P.dim, np.array(places)))
    cross = P.apply(E).new_array()
    precision = small.reciprocal(inner(E, tall(cross)).diagonal())
    left = P.variances()[:, None] - cross**2 * precision
    weights = tall(cross * small.reciprocal(np.maximum(left, 0.0))).scaled(_others(E))
    # Their regression on the other states, if those are independent but for them.
    explained = 1.0 + column_dots(weights, tall(cross)) * precision
    pull = inner(tall(np.abs(weights.new_array())), tall(curvature))[:, 0] / explained
    return (E @ (_MISSED_CORRELATION * pull[:, None])).new_array()[:, 0]


def _others(E: Tall) -> Array:
    return 1.0 - (E @ np.ones((E.cols, 1))).new_array()[:, 0]


@dataclass(frozen=True)
class PinnedForm(BlockForm):
    """That of a filter on sigma points. Its truncation spends a column on each state at `places`,
    to keep that row of P exact."""

    places: tuple[int, ...]

    def compress(self, P: Factors, rank: int, sweep: Sweep | None = None) -> Compression:
        (L, K, D), count = self.own(P), len(self.places)
        if not count:
            return keeping_variances(Factors(L, K, D), rank, sweep, negative=_NEGATIVE)
        E = tall(axes(L.rows, np.array(self.places)))
        others = _others(E)
        moved = (E.scaled(D) @ _whitening(D.gram(E)).T).stored()
        with Sweep(L.rows) as own:
            D = D.plus_part(moved, -np.eye(count), own, definite=True)
        L, K = hstack([L, moved]), small.block_diagonal(K, np.eye(count))
        rows = inner(E, L)
        pinned = small.product(K, small.product(_whitening(small.congruence(rows, K)), rows).T)
        K = K - small.product(pinned, pinned.T)
        rest = Factors(L.scaled(others), K, DiagonalMatrix(others).sandwich(D))
        L, K = L @ pinned, np.eye(count)
        if count == rank:
            return Compression(P, Factors(L.stored(), K, rest.part()), None)
        U, R, D = keeping_variances(rest, rank - count, sweep, negative=_NEGATIVE).kept
        return Compression(P, Factors(hstack([L, U]).stored(), small.block_diagonal(K, R), D), None)


def _whitening(covariance: Array) -> Array:
    """W, for which WᵀW is the inverse of a covariance wherever that has any variance."""
    scaled, units = correlations(covariance)
    values, vectors = small.eigh(scaled)
    weights = np.sqrt(small.reciprocal(np.where(values > LOOSE_ROUNDING, values, 0.0)))
    return weights[:, None] * vectors.T * small.reciprocal(units)
