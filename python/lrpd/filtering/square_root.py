"""The filter at full rank, which holds x = mean + S z for a white z and a square S.

A covariance that is 1e16 in one direction has no digits left for 1 in another, but its root has
eight. Each step only turns the white variables, so nothing but the innovation needs an inverse.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from .._errors import Overflow
from .._types import Array
from ..factors.triangular import Rotation, squared
from ..linalg import small
from ..linalg.precision import FEW_ROUNDINGS
from .predict.transition import Transition
from .update.conditioning import singular_innovation
from .update.sensors import Sensors

# Where sensors have no noise, a deviation below this share of its terms is taken for rounding
# error. It allows for some hundred roundings, and for variances that are 1e26 apart.
_CERTAIN = 1e-13


class Prediction:
    """F S z + G w = root · z⁺, where (z, w) = Θ (z⁺, what x⁺ does not depend on)."""

    def __init__(self, root: Array, transition: Transition, inflation: float) -> None:
        """An `inflation` above 1 is more noise, so that the smoother knows it for what it is."""
        moved, noise = transition.roots(root)
        parts = [math.sqrt(min(inflation, 1.0)) * moved, math.sqrt(inflation) * noise]
        if inflation > 1.0:
            parts.append(math.sqrt(inflation - 1.0) * moved)
        self.rotation = Rotation(np.hstack(parts))
        self.root = squared(self.rotation.triangle)


class Correction:
    """x = mean + shift + root · z⁺, where (z, v) = Θ (white, z⁺) and v is the sensors' noise."""

    def __init__(self, root: Array, sensors: Sensors, innovation: Array) -> None:
        C, noise, restate, logdet = sensors.reduced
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
            if np.any(pivots <= _CERTAIN * (np.abs(C) @ deviations + np.abs(noise).sum(axis=1))):
                raise singular_innovation()
            # Left as it is, the rounding error would pass for a variance at the next update.
            self.root[np.linalg.norm(self.root, axis=1) <= FEW_ROUNDINGS * deviations] = 0.0
        if not pivots.all():
            raise singular_innovation()

        column, scatter = restate(innovation[:, None])
        self.white: Array = scipy.linalg.blas.dtrsv(triangle, column[:, 0], lower=True)
        self.shift = gain @ self.white
        self.logdet = logdet + 2.0 * float(np.log(pivots).sum())
        self.squared = float(np.sum(scatter)) + small.dot(self.white, self.white)
