"""The expected Hessian as an operator."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..linalg.tall import Tall, inner, tall
from .cloud import Cloud, batches
from .frame import Frame, as_rows
from .target import Target


class Curvature:
    """H = S E[∇²V/ε] S under N(mean, P), estimated on two independent halves of a sample.

    Every product uses the same points, so that they are products with one matrix.

    Without `hvp`, the Hessian along an axis of P is the slope of the gradient over a chord through
    the sample. If the half-length of the chord is χ₃-distributed, a uniform point on it is standard
    normal. So the slope has no bias although the chord is long, rounding in the gradient is not
    magnified, and a kink in V counts as the curvature that it is.
    """

    def __init__(
        self, target: Target, mean: Array, frame: Frame, pairs: int, rng: np.random.Generator
    ) -> None:
        self._target = target
        self._mean = mean
        self._frame = frame
        self._rng = rng
        self._clouds = [Cloud(frame, pairs // 2, rng) for _ in range(2)]

    def apply(self, V: Tall, variances: Array) -> tuple[Tall, Tall]:
        """H V and a draw of its error, for orthonormal axes V of S⁻¹ P S⁻¹ with these variances."""
        deviations = np.sqrt(variances)
        steps = as_rows((V @ np.diag(deviations)).scaled(self._frame.scale))
        product = self._products if self._target.has_hvp else self._chords
        first, second = (tall(product(cloud, V, steps).T) for cloud in self._clouds)
        weights = np.diag(0.25 / (self._clouds[0].pairs * deviations))
        return (
            ((first + second) @ weights).scaled(self._frame.scale),
            ((first - second) @ weights).scaled(self._frame.scale),
        )

    def _products(self, cloud: Cloud, V: Tall, steps: Array) -> Array:
        """The sum over the cloud of ∇²V/ε times each row of `steps`."""
        total = np.zeros_like(steps)
        for _, offsets in cloud:
            for offset in offsets:
                for point in (self._mean + offset, self._mean - offset):
                    for part in batches(len(steps), len(point) // 16 + 1):
                        total[part] += self._target.hessian_products(point, steps[part].copy())
        return total

    def _chords(self, cloud: Cloud, V: Tall, steps: Array) -> Array:
        """The same sum, from differences of gradients."""
        total = np.zeros_like(steps)
        count, dim = steps.shape
        for white, offsets in cloud:
            along = inner(tall(white.T), V)
            reach = np.sqrt(self._rng.chisquare(3, along.shape))
            for side in (1.0, -1.0):
                centres = self._mean + side * offsets
                for rows in batches(len(white), count * dim):
                    for cols in batches(count, dim):
                        half, back = reach[rows, cols], side * along[rows, cols]
                        rise = self._gradients(centres[rows], half - back, steps[cols])
                        rise -= self._gradients(centres[rows], -half - back, steps[cols])
                        total[cols] += np.einsum("nk,nkd->kd", 0.5 / half, rise)
        return total

    def _gradients(self, centres: Array, lengths: Array, steps: Array) -> Array:
        points = lengths[:, :, None] * steps
        points += centres[:, None]
        return self._target.gradients(points.reshape(-1, steps.shape[1])).reshape(points.shape)
