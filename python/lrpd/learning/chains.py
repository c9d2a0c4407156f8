"""Exact smoothers of stationary chains z⁺ = φ z + w with unit variance.

The precision of a whole path is tridiagonal, so it is eliminated forwards and solved backwards.
"""

from __future__ import annotations

import numpy as np

from .._types import Array


def _prior(steps: int, persistence: float) -> tuple[Array, float]:
    """The diagonal of that precision, and the entries beside it."""
    rest = 1.0 - persistence**2
    diagonal = np.full(steps, (1.0 + persistence**2) / rest)
    diagonal[[0, -1]] = 1.0 / rest
    return diagonal, -persistence / rest


def smooth_jointly(
    information: Array, pulls: Array, persistence: float
) -> tuple[Array, Array, float]:
    """Means (T, p) and covariances (T, p, p), and the log of the evidence that the chain adds."""
    steps, rank = pulls.shape
    diagonal, beside = _prior(steps, persistence)
    spreads, means = information + diagonal[:, None, None] * np.eye(rank), pulls.copy()
    spreads[0] = np.linalg.inv(spreads[0])
    for t in range(1, steps):
        means[t] -= beside * spreads[t - 1].dot(means[t - 1])
        spreads[t] = np.linalg.inv(spreads[t] - beside**2 * spreads[t - 1])
    logdet = np.linalg.slogdet(spreads)[1].sum() - (steps - 1) * rank * np.log1p(-(persistence**2))
    means[-1] = spreads[-1].dot(means[-1])
    for t in reversed(range(steps - 1)):
        means[t] = spreads[t].dot(means[t] - beside * means[t + 1])
        spreads[t] += beside**2 * spreads[t].dot(spreads[t + 1]).dot(spreads[t])
    return means, spreads, 0.5 * float(np.vdot(pulls, means) + logdet)


def smooth_apart(information: Array, pulls: Array, persistence: float) -> tuple[Array, Array]:
    """Means and variances (T, m) of m independent chains."""
    diagonal, beside = _prior(len(pulls), persistence)
    spreads, means = information + diagonal[:, None], pulls.copy()
    spreads[0] = 1.0 / spreads[0]
    for t in range(1, len(pulls)):
        gain = beside * spreads[t - 1]
        means[t] -= gain * means[t - 1]
        spreads[t] = 1.0 / (spreads[t] - beside * gain)
    means[-1] *= spreads[-1]
    for t in reversed(range(len(pulls) - 1)):
        means[t] = spreads[t] * (means[t] - beside * means[t + 1])
        spreads[t] += (beside * spreads[t]) ** 2 * spreads[t + 1]
    return means, spreads
