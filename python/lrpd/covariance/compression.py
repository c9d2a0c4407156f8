"""Brings the wide factors that a filter builds back to a form's rank and kind of diagonal."""

from __future__ import annotations

import math

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array, Diag
from ..linalg import small
from ..linalg.bases import qr, widened
from ..linalg.memory import empty
from ..linalg.roots import correlations
from ..linalg.small import largest
from ..linalg.tall import Sweep, Tall, inner, row_dots, tall
from ..linalg.wide import Wide
from .factors import SAME_CORRELATION, Factors, compressed

_GRAM_ROUNDING = 1e-11  # of the largest eigenvalue; it allows for the shift in `_triangle`
_CANCELLING = 0.9  # where the core takes more of D away, what is small beside D may not be beside P


def at_full_rank(P: Factors) -> Factors:
    """P as its own core, with what rounding left below zero removed."""
    dense = P.to_dense()
    scaled, units = correlations(dense)
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        dense = (scaled + small.negative_part(scaled)) * units * units[:, None]
    return Factors(tall(np.eye(len(dense))), small.symmetrize(dense), 0.0)


def with_even_diagonal(P: Factors, rank: int) -> Factors:
    """Nearly P, on an orthonormal basis and with a multiple of I as its diagonal.

    The trace is kept, and the basis gains the directions in which an uneven diagonal acts most.
    """
    V, K, D = P = P.orthonormalized()
    if isinstance(D, float):
        return P
    if V.cols < V.rows:
        deviation = np.abs(D - np.median(D[:: 1 + len(D) // 4096]))
        if (peak := deviation.max()) == 0.0:
            return Factors(V, K, float(D[0]))
        for share in (1e-9, 0.5):
            spikes = np.flatnonzero(deviation > share * peak)
            if len(spikes) <= 2 * rank:
                axes = np.zeros((V.rows, len(spikes)))
                axes[spikes, np.arange(len(spikes))] = 1.0
                V = widened(V, tall(axes))
                break
        values, vectors = small.eigh(K)
        V = widened(V, (P.L @ vectors[:, np.argsort(-np.abs(values))[:rank]]).scaled(D))
    along = compressed(D, V)
    spare = V.rows - V.cols
    level = max(float(D.sum() - along.trace()) / spare, 0.0) if spare else 0.0
    return Factors(V, small.plus_identity(P.on(V).K + along, -level), level)


def keeping_variances(P: Factors, rank: int) -> tuple[Factors, bool | None]:
    """P with `rank` columns and its variances unchanged, and whether that is all of P, if known.

    The directions are ranked by how much they change a Gaussian with the diagonal alone, so that
    the choice does not depend on the units of the coordinates.
    """
    L, K, D = P = P.narrowed()
    if L.cols == rank:
        return _well_conditioned(P), True
    units = D = small.entries_of(D, L.rows)
    if not is_well_scaled(D):
        units = _positive(D + 0.01 * P.variances())[0]
    white = L.scaled(1.0 / np.sqrt(units))
    values, to_basis = _by_worth(inner(white, white), K)
    kept, dropped, to_basis = values[:rank], values[rank:], to_basis[:, :rank]
    exact = None
    if largest(dropped) > SAME_CORRELATION + _GRAM_ROUNDING * largest(values):
        exact = False
    elif kept.min() > -_CANCELLING:
        exact = True
    with Sweep(L.rows) as sweep:
        U = sweep.store(L @ to_basis)
        psi = sweep.row_dots(L @ (K - (to_basis * kept) @ to_basis.T), L, D)
    cut = Factors(tall(U), np.diag(kept), psi)
    if np.all(psi >= max(-kept.min(), 0.0) * units):
        return cut, exact
    return made_definite(cut, cut.variances()), exact and None


def _by_worth(gram: Array, K: Array) -> tuple[Array, Array]:
    """λ and T with K = T diag(λ) Tᵀ and Tᵀ gram T = I. What changes a Gaussian most comes first."""
    T = _triangle(gram)
    values, vectors = small.eigh(T @ K @ T.T)
    # Twice the Kullback–Leibler divergence that each causes, by its series where that is tiny.
    tiny = np.abs(values) < 1e-4
    scores = np.where(tiny, 0.5 * values**2, values - np.log1p(np.maximum(values, -1.0 + 1e-15)))
    order = np.argsort(-scores, kind="stable")
    return values[order], np.linalg.solve(T, vectors[:, order])


def with_known_gram(P: Factors, gram: Array, rank: int, wide: Wide) -> Factors:
    """`keeping_variances` for P.L = `wide`, given Lᵀ D⁻¹ L for a D that `is_well_scaled`."""
    values, to_basis = _by_worth(gram, P.K)
    psi = P.D + wide.row_squares(to_basis[:, rank:], values[rank:])
    cut = Factors((P.L @ to_basis[:, :rank]).stored(), np.diag(values[:rank]), psi)
    is_safe = np.all(psi >= max(-values[:rank].min(), 0.0) * P.D)
    return cut if is_safe else made_definite(cut, cut.variances())


def is_well_scaled(D: Diag) -> bool:
    """If not, some of it may be no more than rounding error."""
    least, most = small.extent(D)
    return least > 1e-4 * most


def _well_conditioned(P: Factors) -> Factors:
    """P with stored columns. Step after step, they would otherwise turn alike, or underflow."""
    L, K, D = P
    with Sweep(L.rows) as sweep:
        stored, gram = sweep.store(L), sweep.inner(L, L)
    values = small.eigh(gram)[0]
    if not 1e-20 < 1e-3 * values[-1] < values[0] < 1e20:
        stored, T = qr(tall(stored))
        K = small.symmetrize(T @ K @ T.T)
    return Factors(tall(stored), K, D)


def made_definite(P: Factors, variances: Array) -> Factors:
    """P, with its correlations scaled down just enough to leave it valid."""
    L, K, psi = P.L, P.K, small.entries_of(P.D, len(variances))
    lacking = psi < -1e-14 * variances
    # On the way from P to diag(variances), every marginal variance stays what it is.
    step = float(np.max(psi[lacking] / (psi - variances)[lacking], initial=0.0))
    while True:
        core, diagonal = (1.0 - step) * K, np.maximum(psi + step * (variances - psi), 0.0)
        if step == 1.0 or small.lowest_eigenvalue(core) >= 0.0:
            return Factors(L, core, diagonal)
        weights = _inverted(diagonal + 1e-14 * variances)
        T = _triangle(inner(L, L.scaled(weights), symmetric=True))
        lowest = small.lowest_eigenvalue(T @ core @ T.T)
        if lowest >= -1.0 - 1e-10:
            return Factors(L, core, diagonal)
        step = min(max(step + (1.0 - step) * min(1.0 + 1.0 / lowest, 0.02), 1.5 * step), 1.0)


def replace_by_diagonal(
    L: Tall, K: Array, D: Array, extra: Diag, before: Factors, gained: Array | None = None
) -> Factors:
    """Nearly L K Lᵀ + M + diag(extra), for a matrix M that has the diagonal D.

    The diagonal alone would forget the correlations of M, and with them most of its variance in
    smooth directions. So the core is corrected to keep the precision LᵀM⁻¹L, and the diagonal to
    keep the marginal variances. That precision is the one of `before`, less `gained`.
    """
    D, weights = _positive(D)
    with Sweep(L.rows) as sweep:
        precision = sweep.inner(before.L, before.L.scaled(_inverted(before.D)), symmetric=True)
        stored, diagonal = sweep.store(L), sweep.inner(L, L.scaled(weights), symmetric=True)
    if gained is not None:
        precision -= gained
        precision += small.negative_part(precision)
    L, change = tall(stored), _inverse(precision, 1e-12) - _inverse(diagonal, 1e-8)
    surplus = row_dots(L @ change, L)
    share = 0.9 / max(small.extent(np.multiply(surplus, weights, out=weights))[1], 0.9)
    if share < 1.0:
        surplus *= share
        change *= share
    safe = share == 1.0 and small.extent(surplus)[1] <= small.extent(extra)[0]
    rest = np.subtract(D, surplus, out=surplus)
    rest += extra
    result = Factors(L, K + change, rest)
    if safe or small.lowest_eigenvalue(result.K) >= 0.0:
        return result
    return made_definite(result, result.variances())


def _inverted(D: Diag) -> Diag:
    """With zeros taken as very small."""
    return 1.0 / D if isinstance(D, float) else _positive(D)[1]


def _positive(variances: Array) -> tuple[Array, Array]:
    """The variances, with zeros raised to very small numbers, and their reciprocals."""
    weights = empty(len(variances))
    least, most = kernels.invert_diagonal(variances, weights)
    if math.isnan(most):
        raise Overflow
    floor = max(1e-24 * max(-least, most), 1e-300) if least or most else 1e-290
    if least < floor:
        variances = np.maximum(variances, floor)
        kernels.invert_diagonal(variances, weights)
    return variances, weights


def _triangle(gram: Array) -> Array:
    """T, where TᵀT is a Gram matrix that is shifted so as never to be singular."""
    squares = gram.diagonal()
    shifts = 1e-14 * len(gram) * np.where(squares > 0.0, squares, 1.0)
    return np.linalg.cholesky(gram + np.diag(shifts)).T


def _inverse(gram: Array, shift: float) -> Array:
    inverse = small.definite_inverse(gram, shift * len(gram))
    if inverse is not None:
        return inverse
    if not kernels.max_abs(gram) > 1e-280:
        raise Overflow
    raise np.linalg.LinAlgError("rounding left a precision matrix indefinite")
