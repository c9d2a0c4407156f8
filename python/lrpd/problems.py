"""Ready-made models, for examples, tests and benchmarks."""

from __future__ import annotations

import numpy as np
import scipy

from . import _checks as checks
from ._types import Seed
from .models.continuous import ContinuousModel

__all__ = ["swarm"]


def swarm(dim: int = 200, *, rng: Seed = 0) -> ContinuousModel:
    """The paper's swarm: dim / 2 agents in the plane, driven by their controls and by noise.

    Each agent measures the position of one other relative to its own, and the first also has a
    GPS, so C is sparse with dim + 2 rows. N = 2 I, and Q is diagonal with values around 1.
    """
    dim = checks.count(dim, "dim", least=4)
    if dim % 2:
        raise ValueError(f"dim must be even, two coordinates for each agent, but is {dim}")
    generator = checks.generator(rng)
    agents = dim // 2
    seen = (np.arange(agents) + generator.integers(1, agents, agents)) % agents
    own = np.arange(dim)
    rows = np.r_[own, own, dim, dim + 1]
    columns = np.r_[own, 2 * seen[own // 2] + own % 2, 0, 1]
    values = np.r_[np.full(dim, -1.0), np.ones(dim + 2)]
    C = scipy.sparse.csr_array((values, (rows, columns)), shape=(dim + 2, dim))
    return ContinuousModel(Q=generator.uniform(0.1, 1.9, dim), C=C, N=2.0, B=1.0)
