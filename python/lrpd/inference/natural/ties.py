"""The curvature between the states of one block, from the probes of the diagonal's update."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, DiagonalMatrix
from ...linalg.rows import local, own, summed
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from ..whitened import Whitened
from .sample_size import Report

_CONFINED = 0.9  # the share of an axis in one block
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
        rest = DiagonalMatrix(np.sqrt(trust / ratio)).sandwich(
            (half.sums[0] - DiagonalMatrix(ratio) * half.sums[1]).symmetric
        )
        estimates.append((rest - DiagonalMatrix(rest.entries(rest.size))) * (1.0 / count))
    coupling, apart = estimates[0] + estimates[1], estimates[0] - estimates[1]
    coupling = coupling.mapped(lambda values: np.clip(values, -_LONGEST, _LONGEST))
    return coupling, Report(*(0.25 * each.norm(each.size) ** 2 for each in (coupling, apart)))


def with_blocks_absorbed(cov: Whitened) -> Whitened:
    """An axis that lies within one block hides that block from the probes, and is wasted."""
    block = cov.scale.block
    if block == 1:
        return cov
    stack = local(cov.basis).reshape(-1, block, cov.rank)
    shares = np.einsum("nik,nik->nk", stack, stack)
    confined = (shares > _CONFINED) & (cov.variances != 1.0)
    if not (freed := summed(confined.sum(axis=0), cov.dim) > 0).any():
        return cov
    inside = tall(own((stack * confined[:, None]).reshape(-1, cov.rank), cov.dim))
    with Sweep(cov.dim) as sweep:
        logs = cov.scale.holding(ABSENT).plus_part(inside, np.diag(np.log(cov.variances)), sweep)
    scale, turn = (cov.scale * (0.5 * logs).mapped(np.exp)).polar()
    basis = tall(cov.basis).scaled(turn).new_array()
    return Whitened(cov.form, scale, basis, np.where(freed, 1.0, cov.variances))
