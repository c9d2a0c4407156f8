"""The expected Hessian as an operator."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Array
from ...linalg.sweep import inner
from ...linalg.tall import Tall, as_rows, combined_rows, tall
from ..ensemble import Ensemble, batches
from ..target import Gradients, Sample, Target
from ..whitened import Whitened
from .chords import Chords

_LONG_BATCHES = 16  # a caller's vectorised products gain from this many times more rows


class Curvature:
    """H = S E[∇²V/ε] S under N(mean, P), estimated on two independent halves of a sample.

    Every product uses the same points, so that they are products with one matrix. Without `hvp`,
    only their parts outside the span of the vectors count, and chords see to the rest.
    """

    def __init__(
        self, target: Target, sample: Sample, mean: Array, cov: Whitened, rng: np.random.Generator
    ) -> None:
        self._target = target
        self._halves = sample.halves
        self._mean = mean
        self._cov = cov
        self._rng = rng
        # A set of chords costs as much as products at a pair of points.
        points = sample.pairs if target.has_hvp else sample.pairs // 2
        self._sides = (1.0, -1.0)[:points]
        self._pairs = -(-points // 2)
        self._ensembles = [Ensemble(cov, self._pairs, rng) for _ in range(2)]

    def apply(self, V: Tall, variances: Array) -> tuple[Tall, Tall]:
        """H V and a draw of its error, for orthonormal axes V of S⁻¹ P S⁻¹ with these variances.

        Both are times the deviations.
        """
        scale = self._cov.scale
        steps = as_rows(
            (V if np.all(variances == 1.0) else V @ np.diag(np.sqrt(variances))).scaled(scale)
        )
        sums = (
            self._sum(half, ensemble, V, steps)
            for half, ensemble in zip(self._halves, self._ensembles, strict=True)
        )
        first, second = (
            tall(X.T).scaled(scale.T / (2 * len(self._sides) * self._pairs)) for X in sums
        )
        return first + second, first - second

    def _sum(self, half: Gradients, ensemble: Ensemble, V: Tall, steps: Array) -> Array:
        """The sum over the ensemble of ∇²V/ε times each row of `steps`."""
        if self._target.has_hvp:
            return self._products(ensemble, steps)
        chords = Chords(half, steps, self._rng)
        for white, offsets in ensemble:
            inside = inner(tall(white.T), V)
            for side in self._sides:
                for rows in batches(len(white), math.prod(steps.shape)):
                    centres = self._mean + side * offsets[rows]
                    chords.add(combined_rows(-side * inside[rows], steps, centres))
        return chords.products

    def _products(self, ensemble: Ensemble, steps: Array) -> Array:
        total = np.zeros_like(steps)
        for _, offsets in ensemble:
            for offset in offsets:
                for point in (self._mean + offset, self._mean - offset):
                    for part in batches(len(steps), len(point) // _LONG_BATCHES + 1):
                        total[part] += self._target.hessian_products(point, steps[part].copy())
        return total
