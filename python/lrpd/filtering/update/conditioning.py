"""Conditioning L K Lᵀ + D on measurements.

With H = C L and W = C D Cᵀ + N, the posterior is

    L⁺ K⁺ L⁺ᵀ + (D − D Cᵀ W⁻¹ C D),   L⁺ = L − D Cᵀ W⁻¹ H,   K⁺ = (K⁻¹ + Hᵀ W⁻¹ H)⁻¹.

The updates differ in how they hold the term in parentheses.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.diagonal import ABSENT
from ...factors.compression import Known, is_well_scaled, keeping_variances
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.precision import FEW_ROUNDINGS
from ...linalg.rows import whole
from ...linalg.sweep import Sweep, inner
from ...linalg.tall import Tall, hstack, tall
from ...linalg.wide import Wide
from ...processes.array import DistributedArray

# The smoother works with N⁻¹, and takes a sensor without noise to have this share of the variance
# that it measures.
LEAST_NOISE = 1e-9
MANY = 128  # dense sensors, from which on BLAS is faster than the tiles

# From innovations to those of fewer sensors, and the squared lengths of what is left out.
Restate = Callable[[Array], tuple[Array, Array | float]]


class Weighed(NamedTuple):
    """Columns r of innovations, weighed by their covariance Σ = C P Cᵀ + N."""

    pull: Tall  # Cᵀ Σ⁻¹ r
    along: Array  # Lᵀ pull, found without cancellation
    squared: Array  # rᵀ Σ⁻¹ r

    def shift(self, P: Factors) -> Tall:
        """P pull"""
        return P.L @ P.K.dot(self.along) + self.pull.scaled(P.D)


class Update(ABC):
    posterior: Factors
    logdet: float  # of Σ
    is_exact = True  # the posterior, and whether a cut could hope to keep it so
    tells_all = True  # whether `information` is exact

    def narrowed(self, rank: int) -> Factors:
        """The posterior, or as much of it as a cut to this rank in the FA form would keep."""
        return self.posterior

    @abstractmethod
    def weigh(self, innovations: Array) -> Weighed:
        """For a (k, m) array."""

    @abstractmethod
    def information(self) -> Factors:
        """CᵀN⁻¹C, or a diagonal that lowers D as much."""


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
            seen = (
                None
                if len(N) >= MANY and type(rows) is not DistributedArray and D.block == 1
                else sweep.inner(self._rows, spread, symmetric=True)
            )
        self._wide = None
        if seen is None:
            wide = Wide(L.array(), rows, D.entries(L.rows))
            seen = wide.gram()
            self._wide, self.is_exact = (wide, seen), D.is_absent
        W = seen + N
        total = small.symmetrize(H @ K @ H.T) + W
        self._variances = total.diagonal()
        try:
            root = np.linalg.cholesky(total)
        except np.linalg.LinAlgError:
            raise singular_innovation() from None
        size = np.sum(np.abs(H) @ np.abs(K) * np.abs(H), axis=1) + W.diagonal()
        if np.any((root.diagonal() ** 2 <= 0.5 * FEW_ROUNDINGS * size) & (N.diagonal() == 0.0)):
            raise singular_innovation()
        self._H, self._whiten = H, np.linalg.inv(root)
        self.logdet = 2.0 * float(np.log(root.diagonal()).sum())

        # Joseph's form, on the columns of L and of D Cᵀ.
        width, count = L.cols, 0 if D.is_absent else len(N)
        gain = np.vstack([K @ H.T, np.eye(count, len(N))]) @ self._whiten.T @ self._whiten
        left = np.eye(width + count, width) - gain @ H
        core = left @ K @ left.T + gain @ W @ gain.T
        if count:
            core[:, width:] -= 2.0 * gain
        self.posterior = Factors(hstack([L, spread]) if count else L, small.symmetrize(core), D)

    def narrowed(self, rank: int) -> Factors:
        P = self.posterior
        if self._wide is None or not is_well_scaled(P.D) or not rank < P.L.cols < P.L.rows:
            return P
        (wide, seen), L = self._wide, tall(self._wide[0].narrow)
        own = inner(L, L.scaled(1.0 / P.D), symmetric=True)
        gram = np.block([[own, self._H.T], [self._H, seen]])
        return keeping_variances(P, rank, Known(gram, wide))[0]

    def weigh(self, innovations: Array) -> Weighed:
        white = self._whiten @ whole(innovations)
        weights = self._whiten.T @ white
        return Weighed(self._rows @ weights, self._H.T @ weights, np.sum(white * white, axis=0))

    def information(self) -> Factors:
        try:
            root = np.linalg.cholesky(self._N)
        except np.linalg.LinAlgError:
            root = np.linalg.cholesky(self._N + np.diag(LEAST_NOISE * self._variances))
        return Factors(self._rows @ np.linalg.inv(root).T, np.eye(len(root)), ABSENT)


class Restated(Update):
    """An `update` by sensors that stand for more, as `restate` and `logdet` of `Reduced` say."""

    def __init__(self, update: Update, restate: Restate, logdet: float) -> None:
        self._update, self._restate = update, restate
        self.posterior, self.logdet = update.posterior, update.logdet + logdet
        self.is_exact = update.is_exact

    def weigh(self, innovations: Array) -> Weighed:
        innovations, scatter = self._restate(innovations)
        weighed = self._update.weigh(innovations)
        return weighed._replace(squared=weighed.squared + scatter)

    def information(self) -> Factors:
        return self._update.information()
