"""The options that the filters share."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._types import Seed
from ..arguments import checks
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
        return Options(checks.positive(inflation, "inflation"), gate, None)
    if inflation != "auto":
        raise ValueError(
            f'inflation must be "auto" or a positive number (1.0 for none), not {inflation!r}'
        )
    return Options(1.0, gate, new_seed(generator))
