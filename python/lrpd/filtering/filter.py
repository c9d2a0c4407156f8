"""A filter at work, whose arguments have been understood."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import warn
from .._types import Array, Seed
from ..arguments import checks
from ..arguments.matching import Order
from ..covariance.gaussian import Gaussian, with_labels
from ..linalg.tall import tall
from ..models.model import Model
from ..operators.base import Operator
from .belief import Belief, Outcome
from .options import checked_options
from .prepared import PreparedModel, require_problem, watching_overflow
from .update.sensors import Sensors, innovation_of


class Filter:
    """An operation that fails leaves it as it was."""

    def __init__(
        self,
        model: Model,
        belief: Belief,
        time: float,
        loglik: float = 0.0,
        nis: float = math.nan,
        inflation: float = 1.0,
        gate: float | None = None,
        roster: tuple[dict[str, Order], bool] | None = None,
    ) -> None:
        self.prepared = PreparedModel(model, belief.factors.dim, belief.rank, inflation)
        if roster is not None:
            self.prepared.roster.restore(*roster)
        self.belief, self.gate, self.time = belief, gate, time
        self.loglik, self.nis = loglik, nis

    @classmethod
    def begun(
        cls, model: Model, prior: Gaussian, time: Any, inflation: Any, gate: Any, rng: Seed
    ) -> Filter:
        """From what a caller passed."""
        require_problem(model, prior)
        time = (
            checks.count(time, "time", least=0) if model.discrete else checks.number(time, "time")
        )
        factor, gate, seed = checked_options(inflation, gate, rng, prior.cov.dim)
        self = cls(model, Belief.of(prior, seed), time, inflation=factor, gate=gate)
        if (ordered := self.prepared.roster.admit(prior)) is not prior:
            self.belief = Belief.of(ordered, seed)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        prepared, record = self.prepared, (self.time, self.loglik, self.nis)
        options = prepared.inflation, self.gate, prepared.roster.snapshot()
        return Filter, (prepared.given, self.belief, *record, *options)

    @property
    def state(self) -> Gaussian:
        return with_labels(self.belief.gaussian, self.prepared.roster.state_labels)

    def take_inflation(self) -> float:
        """What it has come to since the last prediction, or since it was last taken."""
        inflation = self.belief.inflation
        self.belief = replace(self.belief, inflation=1.0)
        return inflation

    def cut(self) -> None:
        with watching_overflow():
            self.belief = self.belief.cut()

    def update(
        self,
        y: Array,
        name: str,
        sensors: Sensors,
        expected: Array | None = None,
        share: float = 1.0,
    ) -> tuple[Array | None, Outcome]:
        """Returns y with NaN for what the gate left out, or None if that is all of it."""
        belief, outcome = self.belief, Outcome()
        with watching_overflow():
            used = y if self.gate is None else self._gated(y, name, sensors, expected)
            if used is not None:
                belief, outcome = belief.updated(
                    *innovation_of(belief.mean, used, name, sensors, expected), share
                )
        if belief.progress.verdict != self.belief.progress.verdict:
            warn(belief.progress.advice(belief.rank))
        self.belief, self.loglik, self.nis = belief, self.loglik + outcome.loglik, outcome.nis
        return used, outcome

    def _gated(self, y: Array, name: str, sensors: Sensors, expected: Array | None) -> Array | None:
        assert self.gate is not None
        sensors, innovation = innovation_of(self.belief.mean, y, name, sensors, expected)
        deviations = np.sqrt(self.belief.innovation_variances(sensors))
        outside = np.abs(innovation) / self.gate > deviations
        if outside.all():
            return None
        y, reported = y.copy(), ~np.isnan(y)
        y[reported] = np.where(outside, np.nan, y[reported])
        return y

    def predict(
        self,
        h: float,
        until: float,
        u: Array | None,
        F: Operator | None = None,
        moved: Array | None = None,
    ) -> None:
        if not h:
            return
        with watching_overflow():
            transition = self.prepared.transition(self.time, h, F)
            if moved is None:
                mean = transition.mean(self.belief.mean, u)
            elif u is None:
                mean = moved
            else:
                B = self.prepared.model.at("B", self.time, self.prepared.dim)
                mean = (tall(moved) + B.apply(tall(u))).new_array()[:, 0]
            belief = self.belief.predicted(transition, mean, self.prepared.inflation)
        self.belief, self.time = belief, until
