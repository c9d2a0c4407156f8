"""The smoother's way back at full rank.

It smooths the white z of the filter's x = mean + S z, by undoing the filter's rotations one by one.
Nothing is inverted and no variance is subtracted, so any matrix may be singular or diffuse.
"""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ...factors.triangular import Rotation, as_factors
from ..belief import Belief
from ..prepared import PreparedModel
from ..series import Step
from ..square_root import Correction, Prediction
from ..update.sensors import innovation_of


class SquareRootBackward:
    """What all the observations say about the z of a step."""

    def __init__(self, prepared: PreparedModel, last: Belief) -> None:
        dim = len(last.mean)
        self._prepared, self._belief, self.mean = prepared, last, last.mean
        self._z = np.eye(dim, 1 + dim, 1)  # its mean, and beside that a root of its covariance

    def variances(self) -> Array:
        smoothed = as_factors(self._belief.root @ self._z[:, 1:]).variances()
        return np.minimum(smoothed, self._belief.variances())

    def step_back(self, step: Step, earlier: Belief) -> None:
        """Takes in the observation of `step`, and moves to the step before it."""
        prior, prediction, correction = earlier, None, None
        root = start = earlier.root
        if h := step.time - step.before:
            transition = self._prepared.transition(step.before, h)
            prediction = Prediction(root, transition, self._prepared.inflation)
            mean, root = transition.mean(earlier.mean, step.u), prediction.root
            prior = Belief(mean, as_factors(root), earlier.form, earlier.rank)
        if step.y is not None:
            sensors = self._prepared.sensors(step.time)
            correction = Correction(root, *innovation_of(prior.mean, step.y, step.name, sensors))
            root = correction.root

        z, dim = _restated(self._z, self._belief.root, root), len(root)
        if correction is not None:
            known = np.outer(correction.white, np.eye(1, 1 + dim))
            # The rows that are cut off belong to the zeros that made the root square.
            z = correction.rotation.apply(np.vstack([known, z])[: correction.rotation.size])[:dim]
        if prediction is not None:
            size = prediction.rotation.size
            whole = np.eye(size, 1 + size, 1)
            whole[:dim, : 1 + dim] = z
            z = prediction.rotation.apply(whole)[:dim]
            z = np.hstack([z[:, :1], Rotation(z[:, 1:]).triangle])
        self._belief, self.mean, self._z = earlier, earlier.mean + start @ z[:, 0], z


def _restated(z: Array, old: Array, new: Array) -> Array:
    """z, for another root of the same covariance.

    A model's functions may round differently at their second call, and that can reorder a root.
    """
    if np.array_equal(old, new):
        return z
    first, second = Rotation(old), Rotation(new)
    flipped = np.sum(first.triangle * second.triangle, axis=0) < 0.0
    return second.apply(np.where(flipped, -1.0, 1.0)[:, None] * first.undo(z))
