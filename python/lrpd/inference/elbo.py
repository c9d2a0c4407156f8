"""The evidence lower bound."""

from __future__ import annotations

import math

import numpy as np

from ..covariance.gaussian import LOG_2PI, Gaussian
from .cloud import Cloud
from .frame import Frame
from .target import Target

_ROUNDS = (16, 48, 192, 768)  # pairs
_ENOUGH = 0.01  # nats


def estimate_elbo(target: Target, q: Gaussian, rng: np.random.Generator) -> tuple[float, float]:
    """E[−V/ε − log q] under q, and its standard error.

    Both terms are taken at the same mirrored samples, so the error vanishes as q nears the target.
    """
    frame = Frame.of(q.cov)
    constant = 0.5 * (frame.logdet() + frame.dim * LOG_2PI)
    terms = []
    for pairs in _ROUNDS:
        for white, offsets in Cloud(frame, pairs, rng):
            both = target.potentials(q.mean + offsets) + target.potentials(q.mean - offsets)
            terms.append(0.5 * (np.einsum("nd,nd->n", white, white) - both))
        values = np.concatenate(terms)
        error = float(values.std(ddof=1)) / math.sqrt(len(values))
        if error <= _ENOUGH:
            break
    return constant + float(values.mean()), error
