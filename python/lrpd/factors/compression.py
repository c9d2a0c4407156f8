"""A filter's truncation of wide factors, which keeps all marginal variances."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT, DiagonalMatrix
from ..linalg import cores, small
from ..linalg.bases import qr
from ..linalg.draws import uniform
from ..linalg.precision import (
    AMPLIFIED_ROUNDING,
    FEW_ROUNDINGS,
    HALF_DIGITS,
    LEAST_SQUARE,
    LEAST_VARIANCE,
    LONG_ROUNDING,
    LOOSE_ROUNDING,
    SMALLEST,
    SUM_ROUNDING,
    WELL_SCALED,
)
from ..linalg.roots import correlations
from ..linalg.rows import identity, whole
from ..linalg.small import largest
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall, tall
from .factors import SAME_CORRELATION, Factors

_VARIANCE_SHARE = 0.01  # stands in for a D that may be rounding error
_TIE_BREAK = 0.01  # enough that rounding does not choose
_CANCELLING = 0.9  # where the core takes more of D away, what is small beside D may not be beside P
_FADED = 1e-20  # squared lengths of columns, which stay this far from 1 at most
_ALIKE = 1e-3  # the ratio of those at which the columns are made orthonormal again
_FIRST_STEP = 0.02  # towards the diagonal: the bound on the way needed is far too long
_STEP_GROWTH = 1.5  # so that the search ends within a dozen rounds
_MOST_TAKEN = 0.9  # of any entry of the diagonal, so that some of it is left
_ZERO_SHARE = 1e-24  # of the largest variance: what a zero counts as, far below any rounding


def at_full_rank(P: Factors) -> Factors:
    """P as its own core, with what rounding left below zero removed."""
    dense = P.to_dense()
    scaled, units = correlations(dense)
    try:
        small.cholesky(scaled)
    except np.linalg.LinAlgError:
        dense = (scaled + small.negative_part(scaled)) * units * units[:, None]
    return Factors(tall(identity(P.dim)), small.symmetrize(dense), ABSENT)


class Compression(NamedTuple):
    """A covariance before and after a filter's truncation."""

    original: Factors
    kept: Factors
    known_exact: bool | None  # None if it takes a product with both to tell

    def is_exact(self) -> bool:
        """Whether nothing but rounding error was lost."""
        if self.known_exact is None:
            return self.kept.matches(self.original.apply, self.original.variances())
        return self.known_exact


def keeping_variances(
    P: Factors, rank: int, sweep: Sweep | None = None, *, negative: float | None = None
) -> Compression:
    """P with `rank` columns, and with its marginal variances unchanged.

    The directions are ranked by how much they change a Gaussian with the diagonal alone, so that
    the choice does not depend on the units of the coordinates. Or else they are ranked by what they
    add to that diagonal, where taking from it has the weight `negative`.
    """
    L, K, D = P = P.narrowed()
    if L.cols == rank:
        return Compression(P, _well_conditioned(P), True)
    units, part = D, None
    if not is_well_scaled(D):
        # In the units of their variances, all sensors that lie apart would tie.
        variances = (part := P.part()).entries(P.dim)
        jittered = tall(variances) + uniform(P.dim, 1, None).scaled(variances).scaled(_TIE_BREAK)
        units = D + DiagonalMatrix(jittered.scaled(_VARIANCE_SHARE).new_array()[:, 0])
    units, precision = positive(units)
    values, whole_basis = cores.ranked_directions(precision.gram(L), K)
    # Where D is zero, a zero that is rounded down would count as indefinite.
    values[(values < 0.0) & (values > -AMPLIFIED_ROUNDING)] = 0.0
    if negative is not None and values.min() < 0.0:
        order = np.argsort(-np.maximum(values, -negative * values), kind="stable")
        values, whole_basis = values[order], whole_basis[:, order]
    kept, dropped, to_basis = values[:rank], values[rank:], whole_basis[:, :rank]
    exact = None
    if largest(dropped) > SAME_CORRELATION + LONG_ROUNDING * largest(values):
        exact = False
    elif kept.min() > -_CANCELLING:
        exact = True
    # What is dropped is summed by its own columns, if that is less work than a triangle of K.
    if 2 * len(dropped) > L.cols:
        rest = L, K - small.from_spectrum(kept, to_basis)
    else:
        rest = L @ whole_basis[:, rank:], np.diag(dropped)
    with sweep or Sweep(L.rows) as sweep:
        U = sweep.store(L @ to_basis)
        psi = D.plus_part(*rest, sweep)
    truncated, taken = Factors(tall(U), np.diag(kept), psi), max(-kept.min(), 0.0)
    if (psi - taken * units if taken else psi).extent()[0] >= 0.0:
        return Compression(P, truncated, exact)
    return Compression(P, made_definite(truncated, part), exact and None)


def is_well_scaled(D: Diag) -> bool:
    """Whether no entry of D is so far below the others that it may be rounding error."""
    least, most = D.extent()
    return least > WELL_SCALED * most


def _well_conditioned(P: Factors) -> Factors:
    """P with stored columns. Step after step, they would otherwise turn alike, or underflow."""
    L, K, D = P
    with Sweep(L.rows) as sweep:
        stored, gram = sweep.store(L), sweep.inner(L, L)
    values = small.eigenvalues(gram)
    if not _FADED < _ALIKE * values[-1] < values[0] < 1.0 / _FADED:
        stored, T = qr(tall(stored))
        K = small.congruence(T, K)
    return Factors(tall(stored), K, D)


def made_definite(P: Factors, part: Diag | None = None) -> Factors:
    """P, with its correlations scaled down just enough to leave it valid. `part` is its own."""
    lowest = _lowest(P.L, P.K, P.D) if is_well_scaled(P.D) else None
    if lowest is not None and lowest >= -1.0 - AMPLIFIED_ROUNDING:
        return P
    part = part or P.part()
    variances = part.entries(P.dim)
    negligible = 1.0 * (variances < FEW_ROUNDINGS * largest(variances))
    if not largest(negligible):
        return _first_valid(partial(_towards, P, part), variances, lowest)[1]
    # The correlations of states with next to no variance may be rounding error, for which the other
    # states must not pay. So those come first.
    others = _decorrelated(P, variances, negligible, 1.0)
    P = _towards(P, part, _first_valid(partial(_towards, others, others.part()), variances)[0])
    return _first_valid(partial(_decorrelated, P, variances, negligible), variances)[1]


def _towards(P: Factors, part: Diag, step: float) -> Factors:
    return Factors(P.L, (1.0 - step) * P.K, P.D + step * (part - P.D)) if step else P


def _decorrelated(P: Factors, variances: Array, states: Array, step: float) -> Factors:
    """`_towards` the variances, for only those `states` that have a 1."""
    if not step:
        return P
    own, scales = P.D.entries(P.dim), (1.0 - step * states) ** 0.5
    D = P.D.with_variances(own + step * states * (variances - own), scales)
    return Factors(P.L.scaled(scales).stored(), P.K, D)


def _first_valid(
    path: Callable[[float], Factors], variances: Array, lowest: float | None = None
) -> tuple[float, Factors]:
    """A short step on a path that keeps these variances and is valid at 1, and where it leads."""
    psi, step = path(0.0).D.entries(variances.shape[0]), 0.0
    if psi.min() < 0.0:
        lacking = psi < -SUM_ROUNDING * variances
        step = float(np.max(np.divide(psi, psi - variances, out=0.0 * psi, where=lacking)))
    while True:
        L, K, D = path(step)
        P = Factors(L, K, D.at_least(0.0))
        if step == 1.0 or small.lowest_eigenvalue(K) >= 0.0:
            return step, P
        if step or lowest is None:
            lowest = _lowest(L, K, P.D + SUM_ROUNDING * DiagonalMatrix(variances))
        if lowest >= -1.0 - AMPLIFIED_ROUNDING:
            return step, P
        further = (1.0 - step) * min(1.0 + 1.0 / lowest, _FIRST_STEP)
        step = min(max(step + further, _STEP_GROWTH * step), 1.0)


def with_semidefinite_core(matrix: Array, local: Array, block: int) -> Factors:
    """A dense covariance as factors with L = I, and with a D from its summand `local`.

    D is the largest multiple of that summand's blocks that leaves it semi-definite. A matrix of low
    rank then has no D, which a truncation would keep.
    """
    L, K, D = Factors.of_dense(local, block)
    moved = min(max(-_lowest(L, K, D), 0.0), 1.0)
    D = (1.0 - moved) * D if moved < 1.0 - AMPLIFIED_ROUNDING else 0.0 * D
    (-D).add_to(K := small.symmetrize(whole(matrix)))
    return Factors(L, K, D)


def _lowest(L: Tall, K: Array, D: Diag) -> float:
    """The least eigenvalue of L K Lᵀ, in the units that make D the identity."""
    return float(cores.ranked_directions(positive(D)[1].gram(L), K)[0].min())


def replace_by_diagonal(
    L: Tall, K: Array, D: Diag, extra: Diag, before: Factors, gained: Array | None = None
) -> Factors:
    """Nearly L K Lᵀ + M + extra, for a matrix M that has the diagonal D.

    The diagonal alone would forget the correlations of M, and with them most of its variance in
    smooth directions. So the core is corrected to keep the precision LᵀM⁻¹L, and the diagonal to
    keep the marginal variances. That precision is the one of `before`, less `gained`.
    """
    D, weights = positive(D)
    with Sweep(L.rows) as sweep:
        precision = positive(before.D)[1].between(before.L, before.L, sweep)
        stored, diagonal = sweep.store(L), weights.between(L, L, sweep)
    if gained is not None:
        precision -= gained
        precision += small.negative_part(precision)
    L, change = tall(stored), _inverse(precision, LOOSE_ROUNDING) - _inverse(diagonal, HALF_DIGITS)
    with Sweep(L.rows) as sweep:
        surplus = D.holding(ABSENT).plus_part(L, change, sweep)
    highest, share = surplus.extent()[1], 1.0
    if highest > _MOST_TAKEN * D.extent()[0]:
        share = _MOST_TAKEN / max(weights.congruent(surplus).extent()[1], _MOST_TAKEN)
    if share < 1.0:
        surplus, change = share * surplus, share * change
    result = Factors(L, K + change, D - surplus + extra)
    if share == 1.0 and highest <= extra.extent()[0]:
        return result
    return result if small.lowest_eigenvalue(result.K) >= 0.0 else made_definite(result)


def positive(D: Diag) -> tuple[Diag, Diag]:
    """D, with zeros raised to very small numbers, and its inverse."""
    least, most = D.extent()
    if math.isnan(most):
        raise Overflow
    floor = max(_ZERO_SHARE * max(-least, most), SMALLEST) if least or most else LEAST_VARIANCE
    D = D.at_least(floor)
    return D, 1.0 / D


def _inverse(gram: Array, shift: float) -> Array:
    inverse = small.definite_inverse(gram, shift * len(gram))
    if inverse is not None:
        return inverse
    if not kernels.max_abs(gram) > LEAST_SQUARE:
        raise Overflow
    raise np.linalg.LinAlgError("rounding left a precision matrix indefinite")
