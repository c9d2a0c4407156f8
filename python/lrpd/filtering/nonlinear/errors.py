"""A few simulated errors that go through f itself, and through the filter's gains.

The probes take what lies outside the columns to be uncorrelated, anew in every step. Where it is
not, as in a wave or in diffusion, the variances drift away from the errors, and these show it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...diagonals.diagonal import DiagonalMatrix
from ...factors.factors import Factors
from ...factors.sampling import sampler
from ...linalg.roots import correlations
from ...linalg.small import reciprocal
from ...linalg.sweep import inner
from ...linalg.tall import Tall, tall
from ..calibration.ensemble import new_seed
from ..calibration.statistics import VarianceTest
from ..predict.transition import Transition
from ..update.conditioning import Update
from ..update.sensors import Sensors
from .propagation import ERROR_COUNT, Propagation

# The logarithm of the errors over the variances is averaged over so many steps. Corrections begin
# above the first of the other two, which chance seldom reaches in a chaotic model, and end below
# the second, where they would only add noise.
_WINDOW, _BEGIN, _END = 20.0, 0.4, 0.1
_SURE = 10.0  # variances are lowered by chance with a probability of about e to minus this
# Where the second order has this share of a variance, errors that follow the first order would grow
# past the climate. They are then held to so many deviations, and tell nothing.
_CURVED, _HELD = 0.005, 2.0


@dataclass(frozen=True)
class SimulatedErrors:
    errors: Array  # (d, ERROR_COUNT)
    curved: Array  # marks the states at which they tell nothing
    seed: int  # of the next draws
    drift: float = 0.0  # the average of that logarithm
    is_correcting: bool = False

    @classmethod
    def drawn(cls, P: Factors, seed: int) -> SimulatedErrors:
        rng = np.random.default_rng([seed, 2])
        errors = sampler(P)(ERROR_COUNT, rng).new_array()
        return cls(errors, np.zeros_like(errors[:, 0]) > 0.0, new_seed(rng))

    def _next(self, errors: Tall, rng: np.random.Generator) -> SimulatedErrors:
        return replace(self, errors=errors.new_array(), seed=new_seed(rng))

    def predicted(self, transition: Transition, through: Propagation | None) -> SimulatedErrors:
        """After the `transition`, before which they may have gone `through` an f."""
        rng, errors, curved = np.random.default_rng(self.seed), tall(self.errors), self.curved
        if through is not None and through.errors is not None:
            curved = through.nonlinearity > _CURVED
            most = np.where(curved, _HELD * np.sqrt(through.covariance.variances()), np.inf)
            errors = tall(np.clip(through.errors.new_array(), -most[:, None], most[:, None]))
        errors = transition.move(errors) + transition.noise(errors.rows, ERROR_COUNT, rng)
        return replace(self._next(errors, rng), curved=curved)

    def updated(self, update: Update, sensors: Sensors) -> SimulatedErrors:
        rng = np.random.default_rng(self.seed)
        seen = tall(sensors.measure(self.errors)) + sensors.noise_sampler(ERROR_COUNT, rng)
        return self._next(tall(self.errors) - update.increment(update.solve(seen.new_array())), rng)

    def inflated(self, P: Factors, ratios: Array) -> SimulatedErrors:
        """With the noise for which an inflation of P's variances by these `ratios` stands."""
        rng = np.random.default_rng(self.seed)
        noise = sampler(P)(ERROR_COUNT, rng).scaled(np.sqrt(np.maximum(ratios - 1.0, 0.0)))
        return self._next(tall(self.errors) + noise, rng)

    def corrected(self, P: Factors, exempt: Array) -> tuple[SimulatedErrors, Factors]:
        """P, with all but the `exempt` variances brought to the errors', if they have drifted."""
        stated, tested = P.variances(), np.where(exempt | self.curved, 0.0, 1.0)
        test = VarianceTest(tall(self.errors).scaled(tested).new_array(), tested * stated)
        drift = self.drift + (test.log_ratio - self.drift) / _WINDOW
        is_correcting = abs(drift) > (_END if self.is_correcting else _BEGIN)
        if is_correcting and drift < 0.0 and not self.is_correcting:
            is_correcting = -drift > _BEGIN + _SURE * self._scatter(tested * reciprocal(stated))
        if is_correcting:
            change = tested * (test.variances() - stated)
            if drift > 0.0:  # a variance that fell by chance might lose the track
                P = Factors(P.L, P.K, P.D + DiagonalMatrix(np.maximum(change, 0.0)))
            else:
                scale = np.sqrt(np.clip(1.0 + change * reciprocal(stated), 0.0, 1.0))
                rise = DiagonalMatrix(np.maximum(change, 0.0))
                P = Factors(P.L.scaled(scale), P.K, DiagonalMatrix(scale).sandwich(P.D) + rise)
        return replace(self, drift=drift, is_correcting=is_correcting), P

    def _scatter(self, weights: Array) -> float:
        """The relative variance of their mean square. It is large if they lie in few directions."""
        cosines = correlations(inner(tall(self.errors), tall(self.errors), weights))[0]
        return float(2.0 * np.mean(cosines[np.triu_indices(ERROR_COUNT, 1)] ** 2) / ERROR_COUNT)
