"""Pareto's k, the weight of the tail of importance ratios (Vehtari and others, 2024)."""

from __future__ import annotations

import math

import numpy as np
import scipy

from .._types import Array

_CONSTANT = 1e-6  # nats: ratios that differ by less are all alike but for rounding
_PRIOR_K, _PRIOR_WEIGHT = 0.5, 10.0  # their weak prior on k
_TAIL_SHARE = 5  # one ratio in so many belongs to the tail, as in their paper
_LEAST_LOG = -600.0  # whose exponential is still a normal number
_GRID = 30  # Zhang and Stephens's least number of points


def pareto_k(log_ratios: Array) -> float:
    """Zhang and Stephens's estimate, from the largest min(n / 5, 3 √n) of the n ratios."""
    count = math.ceil(min(len(log_ratios) / _TAIL_SHARE, 3.0 * math.sqrt(len(log_ratios))))
    logs = np.sort(log_ratios)[-count - 1 :] - log_ratios.max()
    if logs[0] > -_CONSTANT:
        return 0.0
    ratios = np.exp(np.maximum(logs, _LEAST_LOG))
    excess = (ratios[1:] - ratios[0])[ratios[1:] > ratios[0]]
    count, points = len(excess), _GRID + math.isqrt(len(excess))
    quartile = excess[max(int(count / 4 + 0.5) - 1, 0)]
    rates = 1.0 / excess[-1] + (1.0 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    weights = scipy.special.softmax(count * (np.log(-rates / shapes) - shapes - 1.0))
    shape = float(np.log1p(-(weights @ rates) * excess).mean())
    return (count * shape + _PRIOR_WEIGHT * _PRIOR_K) / (count + _PRIOR_WEIGHT)
