"""A covariance combined with information about the same states."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array
from ..diagonals.isotropic import ABSENT
from ..linalg import small
from ..linalg.roots import pivoted_root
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
    if largest(K) * largest(J) < _NEARLY_INFINITE and (root := pivoted_root(K)) is not None:
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(small.plus_identity(root.T @ J @ root, 1.0))
            half = root @ np.linalg.inv(lower.T)  # an upper triangle is not pivoted
            return half @ half.T
    return conditioned_core(K, J)[0]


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
