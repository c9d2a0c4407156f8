"""A covariance combined with information about the same states."""

from __future__ import annotations

import math

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array
from ..diagonals.isotropic import ABSENT
from ..linalg import small
from ..linalg.roots import graded_root
from ..linalg.small import largest
from ..linalg.sweep import Sweep
from ..linalg.tall import hstack
from .factors import Factors

_NEARLY_INFINITE = 1e300  # a product that a few sums would take past float64


def conditioned_core(K: Array, J: Array) -> tuple[Array, Array, float]:
    """(K⁻¹ + J)⁻¹, (I + K J)⁻¹ and log det(I + K J), which is NaN if there is none."""
    core, shrink = np.empty(K.shape), np.empty(K.shape)
    logdet = kernels.condition_core(np.ascontiguousarray(K), np.ascontiguousarray(J), core, shrink)
    if math.isnan(logdet) and not largest(K) * largest(J) < _NEARLY_INFINITE:
        raise Overflow
    return core, shrink, logdet


def _shrunk(K: Array, J: Array) -> Array:
    """(K⁻¹ + J)⁻¹. A semi-definite K stays so, however accurate the sensors behind it are."""
    if not largest(K) * largest(J) < _NEARLY_INFINITE or (root := graded_root(K)) is None:
        return conditioned_core(K, J)[0]
    values, vectors = small.eigh(root.T @ J @ root)
    return small.from_spectrum(1.0 / (1.0 + np.maximum(values, 0.0)), root @ vectors)


def combine(P: Factors, information: Factors) -> Factors:
    """(P⁻¹ + information)⁻¹, exactly, for two semi-definite matrices that may be singular."""
    L, K, D = P
    left, rows = 1.0 / (1.0 + D * information.D), information.L
    D = (left * D).symmetric
    with Sweep(L.rows) as sweep:
        J = (information.D * left).between(L, L, sweep)
        H, W = left.between(rows, L, sweep), D.between(rows, rows, sweep)
    L, spread = L.scaled(left), rows.scaled(D)
    precision = _shrunk(information.K, W)
    if largest(K) == 0.0 and D.any():
        return Factors(spread, -precision, D)
    core = _shrunk(K, J + H.T @ precision @ H)
    if not D.any():
        return Factors(L, core, D.holding(ABSENT))
    columns = hstack([L - spread @ (precision @ H), spread])
    return Factors(columns, small.block_diagonal(core, -precision), D)
