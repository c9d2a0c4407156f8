"""In few dimensions, one sample gives all that a step needs to know of the target."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...linalg import small
from ...linalg.rows import identity, share, whole
from ..ensemble import batches
from ..target import Gradients, Target
from ..whitened import Whitened
from .chords import Chords

# Up to so many dimensions, or so many for each axis, chords in all directions take fewer gradients
# than the three updates' own samples.
_FEW, _PER_AXIS = 64, 6
LEAST_CHORDS = 6  # in each half, or else the two agree by luck too often


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The V whose gradient and Hessian at `mean` are the sampled expectations of the target's."""

    mean: Array
    whitener: Array  # L⁻ᵀ for P = L Lᵀ. The other two are in the coordinates that it gives
    gradient: Array
    hessian: Array

    def gradients(self, points: Array, out: Array | None = None) -> Array:
        white = (points - self.mean) @ self.whitener
        return np.matmul(self.gradient + white @ self.hessian, self.whitener.T, out=out)


def is_affordable(target: Target, cov: Whitened) -> bool:
    """Whether to model the target. A caller's Hessian products are used instead.

    In one dimension, chords have no end near the centre, and would miss a kink there.
    """
    return not target.has_hvp and 1 < cov.dim <= max(_FEW, _PER_AXIS * cov.rank)


def sampled_quadratics(
    target: Gradients, mean: Array, cov: Whitened, pairs: int, rng: np.random.Generator
) -> tuple[Quadratic, Quadratic]:
    """One for each half of a sample of `pairs` sets of chords, which takes 2 d gradients a set."""
    dim, sets = cov.dim, pairs // 2
    steps, whitener = cov.color(identity(dim).T), share(whole(cov.whiten(identity(dim).T)), dim)
    central = target.gradients(mean[None].copy())[0]

    def half() -> Quadratic:
        chords = Chords(target, steps, rng, central)
        for part in batches(sets, dim * dim):
            chords.add(np.ones((part.stop - part.start, 1)) * mean)
        hessian = small.symmetrize(chords.products @ steps.T / sets)
        return Quadratic(mean, whitener, steps @ (central + chords.excess / sets), hessian)

    return half(), half()
