"""The evidence lower bound."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ..covariance.gaussian import LOG_2PI
from .cloud import Cloud
from .frame import Frame
from .tails import tail_pairs
from .target import Target

_ROUNDS = (16, 48, 192, 768)  # pairs
_ENOUGH = 0.01  # nats


def estimate_elbo(
    target: Target, mean: Array, frame: Frame, rng: np.random.Generator
) -> tuple[float, float]:
    """E[−V/ε − log q] under q = N(mean, P), and its standard error.

    Both terms are taken at the same mirrored samples, so the error vanishes as q nears the target.
    """
    constant = 0.5 * (frame.logdet() + frame.dim * LOG_2PI)
    terms = []
    for pairs in _ROUNDS:
        for white, offsets in Cloud(frame, pairs, rng):
            both = target.potentials(mean + offsets) + target.potentials(mean - offsets)
            terms.append(0.5 * (np.einsum("nd,nd->n", white, white) - both))
        values = np.concatenate(terms)
        error = float(values.std(ddof=1)) / math.sqrt(len(values))
        # A small sample that misses the tails of V agrees with itself all the same.
        if error <= _ENOUGH and len(values) >= tail_pairs(frame.dim):
            break
    return constant + float(values.mean()), error
