"""Conditioning L K Lᵀ + D on measurements.

With H = C L and W = C D Cᵀ + N, the posterior is

    L⁺ K⁺ L⁺ᵀ + (D − D Cᵀ W⁻¹ C D),   L⁺ = L − D Cᵀ W⁻¹ H,   K⁺ = (K⁻¹ + Hᵀ W⁻¹ H)⁻¹.

The updates differ in how they hold the term in parentheses.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._types import Array
from ...diagonals.diagonal import ABSENT, DiagonalMatrix
from ...factors.factors import Factors
from ...factors.triangular import Rotation, root_of
from ...linalg import small
from ...linalg.precision import FEW_ROUNDINGS, LOOSE_ROUNDING
from ...linalg.roots import nonzero_columns, square_root
from ...linalg.rows import share, whole
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, hstack, tall
from ...operators.explicit import Explicit, Scaling, Sparse
from ...processes.agreement import agreed

# The smoother works with N⁻¹, and takes a sensor without noise to have this share of the variance
# that it measures.
LEAST_NOISE = 1e-9
_MANY = 128  # dense sensors, whose columns no rank can hope to keep

# From innovations to those of fewer sensors, and the squared lengths of what is left out.
Restate = Callable[[Array], tuple[Array, Array | float]]
# Σ⁻¹ r, from the same for those fewer sensors and from r.
Expand = Callable[[Array, Array], Array]


class Prior(NamedTuple):
    """The covariance before an update: L K Lᵀ + D, plus a sparse Q if the prediction kept one."""

    factors: Factors
    noise: Sparse | None = None

    def times(self, number: float) -> Prior:
        factors, Q = self
        return Prior(factors.times(number), Q and Q.with_values(number * Q.matrix.data))

    def flattened(self) -> Factors:
        """The covariance with only the diagonal of Q, as a form can hold it."""
        factors, Q = self
        return factors if Q is None else factors._replace(D=factors.D + Q.diagonal)

    def sparse_times(self, X: Tall) -> Tall:
        """(D + Q) X"""
        if self.noise is None:
            return X.scaled(self.factors.D)
        X = X.gatherable()
        return X.scaled(self.factors.D) + self.noise.apply(X)

    def apply(self, X: Tall, projected: Array) -> Tall:
        """P X, given the `projected` LᵀX."""
        return self.factors.L @ self.factors.K.dot(projected) + self.sparse_times(X)


class Solved(NamedTuple):
    """Columns r of innovations, after a solve with their covariance Σ = C P Cᵀ + N."""

    adjoint: Tall  # Cᵀ Σ⁻¹ r
    projected: Array  # Lᵀ Cᵀ Σ⁻¹ r, found without cancellation
    squared: Array  # rᵀ Σ⁻¹ r
    weights: Callable[[], Tall]  # Σ⁻¹ r, which a filter itself never needs


class Update(ABC):
    """The part of a Kalman update that does not depend on the observed values."""

    prior: Prior
    posterior: Factors  # before its rank is truncated
    logdet: float  # of the innovation's covariance
    logdet_variance = 0.0  # where `logdet` is estimated from random probes
    may_be_lossless = True  # false if the posterior is approximate, or too wide for any rank
    has_exact_information = True

    @abstractmethod
    def solve(self, innovations: Array) -> Solved:
        """Solves with the innovation's covariance, for a (k, m) array of innovations."""

    def increment(self, solved: Solved) -> Tall:
        """P Cᵀ Σ⁻¹ r: the Kalman gain times the innovations."""
        return self.prior.apply(solved.adjoint, solved.projected)

    @abstractmethod
    def information(self) -> Factors:
        """CᵀN⁻¹C, or else a diagonal information that lowers D as much."""


def singular_innovation() -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        "C P Cᵀ + N is singular: a sensor without noise measures what is already certain; "
        "give N positive variances"
    )


def nonsingular(logdet: float) -> float:
    if math.isnan(logdet):
        raise singular_innovation()
    return logdet


class DenseUpdate(Update):
    """Dense or few sensors. The term in parentheses is D less k columns, so this is exact."""

    def __init__(self, P: Factors, rows: Array, N: Array) -> None:
        """`rows` is Cᵀ, (d, k)."""
        L, K, D = P
        N = whole(N)
        self._rows, self._N = tall(rows), N
        spread = self._rows.scaled(D)
        with Sweep(L.rows) as sweep:
            H = sweep.inner(self._rows, L)
            seen = sweep.inner(self._rows, spread, symmetric=True)
        self.prior, self.may_be_lossless = Prior(P), D.is_absent or len(N) < _MANY
        W = seen + N
        total = small.congruence(H, K) + W
        self._variances = total.diagonal()
        try:
            root = small.cholesky(total)
        except np.linalg.LinAlgError:
            raise singular_innovation() from None
        size = agreed(np.sum(np.abs(H) @ np.abs(K) * np.abs(H), axis=1)) + W.diagonal()
        if np.any((root.diagonal() ** 2 <= 0.5 * FEW_ROUNDINGS * size) & (N.diagonal() == 0.0)):
            raise singular_innovation()
        self._H, self._whiten = H, small.invert_lower(root)
        self.logdet = 2.0 * float(np.log(root.diagonal()).sum())

        # Joseph's form, on the columns of L and of D Cᵀ.
        width, count = L.cols, 0 if D.is_absent else len(N)
        gain = np.vstack([K @ H.T, np.eye(count, len(N))]) @ self._whiten.T @ self._whiten
        left = np.eye(width + count, width) - gain @ H
        core = small.congruence(left, K) + small.congruence(gain, W)
        if count:
            core[:, width:] -= 2.0 * gain
        self.posterior = Factors(hstack([L, spread]) if count else L, small.symmetrize(core), D)

    def solve(self, innovations: Array) -> Solved:
        white = agreed(self._whiten @ whole(innovations))
        weights = agreed(self._whiten.T @ white)
        squared, count = np.sum(white * white, axis=0), innovations.shape[0]
        return Solved(
            self._rows @ weights, self._H.T @ weights, squared, lambda: tall(share(weights, count))
        )

    def information(self) -> Factors:
        try:
            root = small.cholesky(self._N)
        except np.linalg.LinAlgError:
            root = small.cholesky(self._N + np.diag(LEAST_NOISE * self._variances))
        return Factors(self._rows @ small.invert_lower(root).T, np.eye(len(root)), ABSENT)


class ReducedUpdate(Update):
    """An update by many sensors, carried out on the few that they were `Reduced` to."""

    def __init__(self, update: Update, reduced: Reduced) -> None:
        self._update, self._reduced = update, reduced
        self.prior, self.posterior = update.prior, update.posterior
        self.logdet, self.may_be_lossless = update.logdet + reduced.logdet, update.may_be_lossless

    def solve(self, innovations: Array) -> Solved:
        fewer, scatter = self._reduced.restate(innovations)
        solved = self._update.solve(fewer)
        return solved._replace(
            squared=solved.squared + scatter,
            weights=lambda: tall(self._reduced.expand(solved.weights().array(), innovations)),
        )

    def information(self) -> Factors:
        return self._update.information()


class Reduced(NamedTuple):
    """A sufficient statistic y = C x + noise · v of any number of sensors, for a white v."""

    C: Array
    noise: Array
    restate: Restate = lambda innovation: (innovation, 0.0)
    logdet: float = 0.0  # what the restating took out of log det(C P Cᵀ + N)
    expand: Expand = lambda weights, innovation: weights


def unreduced(C: Explicit, N: Explicit, shared: Factors | None) -> Reduced:
    """The sensors as they are, with dense matrices. The noise is N plus a `shared` low rank."""
    count = C.size
    rows = whole(_dense(C.entries(count)))
    if isinstance(N, Scaling):
        own = Factors.of_diagonal(N.diagonal, count)
        return Reduced(rows, root_of(own.plus(shared) if shared else own))
    noise = _dense(N.entries(count))
    noise = noise + shared.to_dense() if shared else noise
    return Reduced(rows, nonzero_columns(square_root(noise)))


def reduced(C: Explicit, N: Explicit, shared: Factors | None) -> Reduced | None:
    """About d sensors in place of k, by a QR factorisation of the whitened C, in O(k d²).

    None if N is singular, other than by variances of zero.
    """
    count = C.size
    rows = whole(_dense(C.entries(count)))
    dim = rows.shape[1]
    if shared:  # columns that the sensors see, but that are no part of the state
        rows = np.hstack([rows, shared.L.array()])
    variances = N.diagonal.entries(count)
    noisy, exact = np.flatnonzero(variances > 0.0), np.flatnonzero(variances <= 0.0)
    width = rows.shape[1]
    if len(exact) > width:
        raise singular_innovation()
    if len(noisy) <= width:
        return unreduced(C, N, shared)
    if isinstance(N, Scaling):
        whitening = _independent(variances[noisy])
    elif (found := _correlated(N.entries(count)[noisy][:, noisy])) is not None:
        whitening = found
    else:
        return None
    rotation = Rotation(whitening.apply(rows[noisy]).T)

    def restate(innovation: Array) -> tuple[Array, Array]:
        white = rotation.undo(whitening.apply(innovation[noisy]))
        return np.vstack([white[:width], innovation[exact]]), np.square(white[width:]).sum(axis=0)

    def expand(weights: Array, innovation: Array) -> Array:
        white = rotation.undo(whitening.apply(innovation[noisy]))
        result = np.empty(innovation.shape)
        white[:width] = weights[:width]
        result[noisy], result[exact] = whitening.transposed(rotation.apply(white)), weights[width:]
        return result

    kept = np.vstack([rotation.triangle.T, rows[exact]])
    variances = np.r_[np.ones(width), np.zeros(len(exact))]
    noise = Factors.of_diagonal(DiagonalMatrix(variances), len(kept))
    if shared:
        noise = noise.plus(shared._replace(L=tall(kept[:, dim:])))
    return Reduced(kept[:, :dim], root_of(noise), restate, whitening.logdet, expand)


class _Whitening(NamedTuple):
    apply: Callable[[Array], Array]  # the product with a W for which W N Wᵀ = I
    transposed: Callable[[Array], Array]
    logdet: float  # of N


def _independent(variances: Array) -> _Whitening:
    scale = partial(np.multiply, variances[:, None] ** -0.5)
    return _Whitening(scale, scale, float(np.log(variances).sum()))


def _correlated(N: Any) -> _Whitening | None:
    """Pivots on the diagonal give N = L Δ Lᵀ in some order, and then W is Δ^½ Lᵀ N⁻¹."""
    if isinstance(N, np.ndarray):
        root = square_root(N)
        if not root.diagonal().all() or np.triu(root, 1).any():
            return None
        solve = partial(scipy.linalg.solve_triangular, root, lower=True, check_finite=False)
        return _Whitening(
            solve, partial(solve, trans="T"), 2.0 * float(np.log(root.diagonal()).sum())
        )
    N = scipy.sparse.csc_array(N)
    N.indices, N.indptr = N.indices.astype(np.intc), N.indptr.astype(np.intc)
    try:
        lu = scipy.sparse.linalg.splu(N, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    order, pivots = np.argsort(lu.perm_c), lu.U.diagonal()
    if np.any(lu.perm_r != lu.perm_c) or np.any(pivots <= LOOSE_ROUNDING * N.diagonal()[order]):
        return None
    upper, weights = lu.L.T, np.sqrt(pivots)[:, None]
    return _Whitening(
        lambda X: weights * (upper @ lu.solve(X)[order]),
        lambda X: lu.solve((upper.T @ (weights * X))[lu.perm_c]),
        float(np.log(pivots).sum()),
    )


def _dense(entries: Any) -> Array:
    return entries if isinstance(entries, np.ndarray) else entries.toarray()
