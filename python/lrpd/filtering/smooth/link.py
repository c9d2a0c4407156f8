"""One step of the filter, gone once more, and λ's way back through it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.diagonal import DiagonalMatrix
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.precision import LEAST_SQUARE
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, hstack, tall
from ..belief import Belief
from ..predict.transition import Transition
from ..prepared import PreparedModel
from ..series import Step
from ..settling import Lap
from ..update.conditioning import Update
from ..update.sensors import Sensors, innovation_of

_SHIFT = 1e-6  # of each variance: it keeps the solve regular, and shows in no result
_MEAN_SHARE = 1e-3  # of the mean variance, for the states that have none


class Observation(NamedTuple):
    sensors: Sensors
    update: Update
    innovation: Array  # (k, 1)


class Link:
    """The filter's way from the belief `earlier` to that of `step`, gone once more."""

    def __init__(self, prepared: PreparedModel, step: Step, earlier: Belief) -> None:
        self.transition: Transition | None = None
        self.observation: Observation | None = None
        self.lap: Lap | None = None  # if the step left the covariance as it was
        prior = earlier
        if h := step.time - step.before:
            self.transition = prepared.transition(step.before, h)
            mean = self.transition.mean(earlier.mean, step.u)
            prior = earlier.predicted(self.transition, mean, prepared.inflation)
        self.prior, self.posterior = prior.factors, prior.factors.plain()  # both before any cut
        if step.y is not None:
            sensors, innovation = innovation_of(
                prior.mean, step.y, step.name, prepared.sensors(step.time)
            )
            update, self.lap = prior.conditioned(sensors)
            self.observation = Observation(sensors, update, innovation[:, None])
            self.posterior = update.posterior

    @property
    def innovation(self) -> Array | None:
        return self.observation and self.observation.innovation

    def before_cut(self, pull: Tall, cut: Factors, variances: Array) -> Tall:
        """λ for the covariance before its rank was `cut`, as a formula."""
        notes = self.lap.notes if self.lap and self.lap.start is cut else {}
        if "uncutting" not in notes:
            notes["uncutting"] = _Uncutting(self.posterior, cut, variances)
        return notes["uncutting"](pull)

    def before_update(self, pull: Tall, innovations: Array | None) -> tuple[Tall, Array]:
        """λ, and its products with the columns of the prior."""
        L, K, D = self.prior
        with Sweep(L.rows) as sweep:
            along, pull = sweep.inner(L, pull), tall(sweep.store(pull))
        if self.observation is None or innovations is None:
            return pull, along
        sensors, update, _ = self.observation
        shift = L @ (K @ along) + pull.scaled(D)
        weighed = update.weigh(innovations - sensors.measure(shift.array()))
        return (pull + weighed.pull).stored(), along + weighed.along

    def before_prediction(self, pull: Tall) -> Tall:
        return pull if self.transition is None else self.transition.pull_back(pull).stored()


class _Uncutting:
    """Takes λ from the `cut` covariance to the `whole` one: 2 (whole + cut)⁻¹ cut λ.

    Keeping λ would magnify the shift where the cut lowered a variance, and keeping the shift would
    magnify λ where it raised one. This mean of the two magnifies neither.
    """

    def __init__(self, whole: Factors, cut: Factors, variances: Array) -> None:
        """The `variances` that they share need be known only roughly."""
        L = self._L = hstack([whole.L, cut.L])
        self._core, D = small.block_diagonal(whole.K, cut.K), whole.D + cut.D
        self._apart = Factors(L, small.block_diagonal(-whole.K, cut.K), cut.D - whole.D)
        variances = np.maximum(2.0 * variances, D.weights)
        variances += _MEAN_SHARE * variances.mean() + LEAST_SQUARE / _SHIFT
        variances *= _SHIFT
        self._weights = 1.0 / (D + DiagonalMatrix(variances))
        self._core_of_inverse: Array | None = None

    def __call__(self, pull: Tall) -> Tall:
        L, K, weights, apart = self._L, self._core, self._weights, self._apart.apply(pull)
        with Sweep(L.rows) as sweep:
            gram = weights.between(L, L, sweep) if self._core_of_inverse is None else None
            along, apart = weights.between(L, apart, sweep), tall(sweep.store(apart))
        if gram is not None:
            self._core_of_inverse = np.linalg.solve(small.plus_identity(K @ gram, 1.0), K)
        return pull + (apart - L @ (self._core_of_inverse @ along)).scaled(weights)
