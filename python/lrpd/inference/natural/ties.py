"""The curvature between the states of one block, from the probes of the diagonal's update."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import Diagonal
from ...diagonals.isotropic import ABSENT
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall
from .sample_size import Report

_LONGEST = 0.7  # an eigenvalue of one step, which keeps it from overshooting


class Ties:
    """The blocks of the sums of y uᵀ and u uᵀ, for a scale that has blocks."""

    def __init__(self, scale: Diag) -> None:
        self.sums = None if scale.block == 1 else (scale.holding(ABSENT),) * 2

    def add(self, u: Tall, y: Tall) -> None:
        if self.sums is not None:
            with Sweep(u.rows) as sweep:
                crossed, squared = (
                    each + each.part_of(x, u, sweep)
                    for each, x in zip(self.sums, (y, u), strict=True)
                )
            self.sums = crossed, squared


def within_blocks(
    halves: tuple[Ties, Ties], ratio: Array, trust: Array, count: int
) -> tuple[Diag | None, Report]:
    """The correlations of the whitened curvature, whose diagonal is `ratio`, and what they offer.

    Only what that diagonal leaves of y enters, so they have no noise once the form holds it all.
    """
    estimates = []
    for half in halves:
        if half.sums is None:
            return None, Report(0.0, 0.0)
        rest = Diagonal(np.sqrt(trust / ratio)).sandwich(
            (half.sums[0] - Diagonal(ratio) * half.sums[1]).symmetric
        )
        estimates.append((rest - Diagonal(rest.entries(rest.size))) * (1.0 / count))
    coupling, apart = estimates[0] + estimates[1], estimates[0] - estimates[1]
    coupling = coupling.mapped(lambda values: np.clip(values, -_LONGEST, _LONGEST))
    return coupling, Report(*(0.25 * each.norm(each.size) ** 2 for each in (coupling, apart)))
