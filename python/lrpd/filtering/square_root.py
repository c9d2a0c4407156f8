"""The filter and the smoother at full rank, which hold x = mean + S z for a white z and a square S.

A covariance that is 1e16 in one direction has no digits left for 1 in another, but its root has
eight. Each step only rotates the white variables, so nothing but the innovation needs an inverse.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from .._caching import cached_property
from .._errors import Overflow
from .._types import Array
from ..covariance.conversion import covariance_of
from ..covariance.gaussian import Gaussian
from ..factors.compression import at_full_rank
from ..factors.factors import Factors
from ..factors.forms import Form
from ..factors.triangular import Rotation, as_factors, root_of, squared
from ..linalg import small
from ..linalg.precision import CHAIN_ROUNDING, FEW_ROUNDINGS
from ..linalg.tall import tall
from .base import ForwardPass, PlainFilter, Smoother, UpdateStats
from .predict.transition import Transition
from .update.conditioning import singular_innovation
from .update.sensors import Sensors


@dataclass(frozen=True)
class SquareRootFilter(PlainFilter):
    """The filter with P = S Sᵀ. Nothing is truncated, so nothing needs calibration."""

    is_exact = True

    @classmethod
    def of(cls, mean: Array, root: Array, form: Form) -> SquareRootFilter:
        return cls(mean, as_factors(root), form, len(root))

    @classmethod
    def of_factors(cls, mean: Array, P: Factors, form: Form) -> SquareRootFilter:
        return cls.of(mean, root_of(P), form)

    @property
    def root(self) -> Array:
        return self.factors.L.array()

    def predict(self, transition: Transition, mean: Array, inflation: float) -> SquareRootFilter:
        return self.of(mean, _Prediction(self.root, transition, inflation).root, self.form)

    def update(
        self, sensors: Sensors, innovation: Array, weight: float = 1.0
    ) -> tuple[SquareRootFilter, UpdateStats]:
        correction = _Correction(self.root, sensors, innovation)
        mean = (tall(self.mean) + tall(correction.increment)).new_array()[:, 0]
        stats = UpdateStats.of(sensors.count, correction.squared, correction.logdet)
        return self.of(mean, correction.root, self.form), stats

    def backward(self, forward: ForwardPass) -> Iterator[Smoother]:
        """Smooths the white z of each step, by undoing the filter's rotations one by one.

        Nothing is inverted and no variance is subtracted, so any matrix may be singular or diffuse.
        """
        z = np.eye(self.rank, 1 + self.rank, 1)  # [its mean, a root of its covariance]
        for n in reversed(range(len(forward.steps))):
            filtered = forward.steps[n].filter
            yield _Smoothed(n, filtered.mean + filtered.factors.L.array() @ z[:, 0], filtered, z)
            if n:
                z = _step_back(forward, n, z)

    @cached_property
    def gaussian(self) -> Gaussian:
        P = at_full_rank(self.factors).orthonormalized()
        return Gaussian(self.mean, covariance_of(self.form, P))


class _Prediction:
    """F S z + G w = root · z⁺, where (z, w) = Θ (z⁺, what x⁺ does not depend on)."""

    def __init__(self, root: Array, transition: Transition, inflation: float) -> None:
        """An `inflation` above 1 is more noise, so that the smoother knows it for what it is."""
        moved, noise = transition.roots(root)
        parts = [math.sqrt(min(inflation, 1.0)) * moved, math.sqrt(inflation) * noise]
        if inflation > 1.0:
            parts.append(math.sqrt(inflation - 1.0) * moved)
        self.rotation = Rotation(np.hstack(parts))
        self.root = squared(self.rotation.triangle)


class _Correction:
    """x = mean + increment + root · z⁺, where (z, v) = Θ (white, z⁺) for the sensors' noise v."""

    def __init__(self, root: Array, sensors: Sensors, innovation: Array) -> None:
        C, noise, restate, logdet, _ = sensors.reduced
        count, dim = C.shape
        if dim + noise.shape[1] < count:
            raise singular_innovation()
        self.rotation = Rotation(np.hstack([C @ root, noise]))
        triangle = self.rotation.triangle
        pivots = np.abs(triangle.diagonal())
        if not np.isfinite(pivots).all():
            raise Overflow
        turned = self.rotation.undo(np.vstack([root.T, np.zeros((noise.shape[1], dim))])).T
        gain, self.root = turned[:, :count], squared(turned[:, count:])
        if noise.shape[1] < count:
            deviations = np.linalg.norm(root, axis=1)
            terms = np.abs(C) @ deviations + np.abs(noise).sum(axis=1)
            if np.any(pivots <= CHAIN_ROUNDING * terms):  # which allows variances 1e26 apart
                raise singular_innovation()
            # Left as it is, the rounding error would pass for a variance at the next update.
            self.root[np.linalg.norm(self.root, axis=1) <= FEW_ROUNDINGS * deviations] = 0.0
        if not pivots.all():
            raise singular_innovation()

        column, scatter = restate(innovation[:, None])
        self.white: Array = scipy.linalg.blas.dtrsv(triangle, column[:, 0], lower=True)
        self.increment = gain @ self.white
        self.logdet = logdet + 2.0 * float(np.log(pivots).sum())
        self.squared = float(np.sum(scatter)) + small.dot(self.white, self.white)


@dataclass
class _Smoothed:
    n: int
    mean: Array
    filtered: PlainFilter
    z: Array

    def variances(self) -> Array:
        smoothed = as_factors(self.filtered.factors.L.array() @ self.z[:, 1:]).variances()
        return np.minimum(smoothed, self.filtered.variances())


def _step_back(forward: ForwardPass, n: int, z: Array) -> Array:
    """The smoothed z of the step before n, given that of step n."""
    transition, sensors, innovation = forward.inputs(n)
    root, prediction, correction = forward.before(n).factors.L.array(), None, None
    if transition is not None:
        root = (prediction := _Prediction(root, transition, forward.model.inflation)).root
    if sensors is not None and innovation is not None:
        root = (correction := _Correction(root, sensors, innovation)).root
    z, dim = _restated(z, forward.steps[n].filter.factors.L.array(), root), len(root)
    if correction is not None:
        known = np.outer(correction.white, np.eye(1, 1 + dim))
        # The rows that are left out belong to the zeros that made the root square.
        z = correction.rotation.apply(np.vstack([known, z])[: correction.rotation.size])[:dim]
    if prediction is not None:
        size = prediction.rotation.size
        extended = np.eye(size, 1 + size, 1)
        extended[:dim, : 1 + dim] = z
        z = prediction.rotation.apply(extended)[:dim]
        z = np.hstack([z[:, :1], Rotation(z[:, 1:]).triangle])
    return z


def _restated(z: Array, old: Array, new: Array) -> Array:
    """z, for another root of the same covariance.

    A model's functions may round differently at their second call, and that can reorder a root.
    """
    if np.array_equal(old, new):
        return z
    first, second = Rotation(old), Rotation(new)
    flipped = np.sum(first.triangle * second.triangle, axis=0) < 0.0
    return second.apply(np.where(flipped, -1.0, 1.0)[:, None] * first.undo(z))
