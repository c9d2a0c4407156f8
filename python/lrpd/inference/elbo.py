"""The evidence lower bound."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..covariance.gaussian import LOG_2PI
from .ensemble import draws
from .natural.tails import affordable_pairs
from .pareto import pareto_k
from .target import Target
from .whitened import Whitened

_ROUNDS = (16, 48, 192, 768)  # pairs
_ENOUGH = 0.01  # nats


class Evidence(NamedTuple):
    elbo: float
    elbo_error: float
    pareto_k: float


def estimate_elbo(target: Target, mean: Array, cov: Whitened, rng: np.random.Generator) -> Evidence:
    """E[−V/ε − log q] under q = N(mean, P), and what else its samples tell.

    Both terms are taken at the same mirrored samples, so the error vanishes as q nears the target.
    """
    constant = 0.5 * (cov.logdet() + cov.dim * LOG_2PI)
    terms = []
    for pairs in _ROUNDS:
        for white, offsets in draws(cov, pairs, rng):
            both = target.potentials(mean + offsets), target.potentials(mean - offsets)
            terms.append(0.5 * np.einsum("nd,nd->n", white, white) - np.array(both))
        log_ratios = np.hstack(terms)
        values = log_ratios.mean(axis=0)
        error = float(values.std(ddof=1)) / math.sqrt(len(values))
        # A small sample that misses the tails of V agrees with itself all the same.
        if error <= _ENOUGH and len(values) >= affordable_pairs(sum(_ROUNDS), cov.dim):
            break
    return Evidence(constant + float(values.mean()), error, pareto_k(log_ratios.ravel()))
