"""The options that the filters share."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._types import Seed
from ..arguments import checks
from ..processes.boundary import require_same
from .calibrate.errors import new_seed


class Options(NamedTuple):
    inflation: float
    gate: float | None
    seed: int | None  # of the simulated errors; None for a filter without them


def checked_options(inflation: Any, gate: Any, rng: Seed, rows: int | None) -> Options:
    if isinstance(gate, bool):
        raise TypeError(f"gate must be None or a number of standard deviations, not {gate}")
    gate = None if gate is None else checks.positive(gate, "gate")
    generator = checks.generator(rng, rows)
    if not (inflation is None or isinstance(inflation, str | bool)):
        factor = checks.positive(inflation, "inflation")
        require_same(np.array([factor, gate or 0.0]), rows, "inflation, and gate,")
        return Options(factor, gate, None)
    if inflation != "auto":
        raise ValueError(
            f'inflation must be "auto" or a positive number (1.0 for none), not {inflation!r}'
        )
    require_same(np.array([0.0, gate or 0.0]), rows, "inflation, and gate,")
    return Options(1.0, gate, new_seed(generator))
