"""What a filter knows of its own error, from the first time that its form loses something."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._types import Array
from ...factors.factors import Factors
from ...linalg.memory import zeros
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from ..predict.transition import Transition
from ..update.conditioning import Update
from ..update.sensors import Sensors
from .errors import Errors
from .evidence import log_mean
from .progress import Progress
from .trust import Attempt, Trust
from .variances import Comparison, Corrected


class Ruling(NamedTuple):
    """An update, as the simulated errors would have it."""

    shift: Tall  # of the mean
    trust: Trust
    spread: float  # the innovations' actual covariance, over the stated one
    stated: Array  # the variances after it, which are yet to be corrected


@dataclass(frozen=True)
class Audit:
    """Until the errors have `refuted` the plain filter beyond doubt, they change nothing."""

    errors: Errors
    gained: Array  # (d, 1): what the readings have added to the mean
    refuted: bool = False
    progress: Progress = Progress()  # noqa: RUF009
    variances: Array | None = None  # the filter's, once they are corrected

    @classmethod
    def begun(cls, P: Factors, seed: int) -> Audit:
        return cls(Errors.drawn(P, seed), zeros(P.dim, 1))

    def skipped(self, share: float) -> Audit:
        return replace(self, progress=self.progress._replace(updates=self.progress.updates + share))

    def resumed(self) -> Audit:
        """After steps that it skipped. It keeps its errors, and forgets the readings so far."""
        errors = replace(self.errors, blind=self.errors.samples)
        return replace(self, errors=errors, gained=zeros(errors.samples.shape[0], 1))

    def predicted(self, transition: Transition) -> Audit:
        with Sweep(self.gained.shape[0]) as sweep:
            errors = self.errors.predicted(transition, sweep)
            gained = sweep.store(transition.move(tall(self.gained)))
        return Audit(errors, gained, self.refuted, self.progress)

    def updated(
        self,
        P: Factors,
        sensors: Sensors,
        update: Update,
        posterior: Factors,
        proposed: Tall,
        share: float,
    ) -> tuple[Audit, Ruling]:
        """For the `update` of P, which has `proposed` a `posterior` and a shift of the mean."""
        before, innovations = self.errors.observed(sensors)
        weighed, (L, K, D) = update.weigh(innovations), posterior
        shifts, spread = weighed.shift(P), log_mean(weighed.squared / sensors.count)
        with Sweep(L.rows) as sweep:
            attempt = Attempt(before.samples, before.blind, shifts, sweep)
            proposed, stated = (
                tall(sweep.store(proposed)),
                sweep.quadratic(L, K, D.weights, floor=0.0),
            )
        trial = attempt.judged(self.refuted or spread.is_certain)
        trust, errors = trial.trust, replace(before, samples=attempt.errors)
        with Sweep(L.rows) as sweep:
            gained = sweep.store(trust.gained(proposed, tall(self.gained)))
            if trust != Trust():
                errors = before.updated(shifts, trust, sweep)
        audit = Audit(errors, gained, trial.refuted, self.progress.after(trial, share))
        factor = math.exp(spread.believed) if trial.refuted else 1.0
        return audit, Ruling(trust.shift(proposed, tall(self.gained)), trust, factor, stated)

    def corrected(self, P: Factors, stated: Array) -> tuple[Audit, Corrected]:
        """P, which has the `stated` variances, with those that the errors show."""
        comparison = Comparison(self.errors.samples, stated)
        refuted = self.refuted or comparison.refutes
        corrected = comparison.corrected(P) if refuted else Corrected(P, stated)
        return replace(self, refuted=refuted, variances=corrected.variances), corrected

    def measured_variances(self, sensors: Sensors, stated: Array) -> Array:
        """diag(C P Cᵀ), corrected likewise."""
        comparison = Comparison(sensors.measure(self.errors.samples), stated)
        return comparison.variances() if self.refuted or comparison.refutes else stated
