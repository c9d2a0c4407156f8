"""Continuous observations as many short ones, which a filter with simulated errors can take.

Over a time w, a sensor of intensity N tells as much as one reading with the noise N / w. Such
readings at the ends of each step make Strang's splitting of the Riccati equation.
"""

from __future__ import annotations

import math
from itertools import accumulate, pairwise

import numpy as np

from ..._types import Array
from ...covariance.gaussian import Gaussian
from ...linalg.tall import tall
from ...models.schedule import Memo
from ...operators.composite import Product
from ...operators.norms import largest_gain
from ..belief import Belief, Outcome
from ..filter import Filter
from ..predict.integration import outer_rates
from ..prepared import watching_overflow
from ..series import Step
from .flow import Flow

# Equal steps resolve this many time constants in an interval. Faster ones forget its beginning, so
# only its end is resolved, by steps that halve up to so many times.
_RESOLVED, _MOST_HALVINGS = 6.0, 12
_VARYING = 1.0  # the time constants that an interval counts for at least, if the model varies
_COARSER = 3.0  # once the rank is known to err by 5% or more, steps may err by as much
_STRANG = 12.0  # a step of x time constants errs by x² over this


class Splitting:
    def __init__(self, flow: Flow, belief: Belief, time: float, rtol: float) -> None:
        self._held, self.loglik = flow.held, flow.loglik
        self._kf = Filter(flow.prepared.given, belief, time)
        self._kf.prepared.roster.restore(*flow.prepared.roster.snapshot())
        self._reach = math.sqrt(_STRANG * math.sqrt(rtol))
        self._rates = Memo(outer_rates)

    def estimate(self) -> tuple[Array, Array]:
        return self._kf.belief.mean, self._kf.belief.variances()

    def gaussian(self) -> Gaussian:
        return self._kf.state

    def advance(self, step: Step, following: Step) -> tuple[Outcome, float]:
        """What the readings of the interval came to, and the inflation over it."""
        kf, held = self._kf, self._held
        held.begin(step, following)
        span = following.time - step.time
        with watching_overflow():
            steps = [span] if step.y is None else self._steps(step.time, span)
        times = [*accumulate(steps[:-1], initial=step.time), following.time]
        before, growth, integral = self.loglik, 1.0, np.zeros(1)
        for time, (last, next_) in zip(times, pairwise([0.0, *steps, 0.0]), strict=True):
            kf.predict(last, time, following.u)
            if step.y is not None:
                integral = integral + self._observe(step, min(time, held.last), (last + next_) / 2)
            kf.cut()
            growth *= kf.take_inflation()
        return held.outcome(self.loglik - before, integral), growth

    def _observe(self, step: Step, time: float, weight: float) -> Array:
        """For as long as `weight`, with the state at rest. Returns the innovation's integral."""
        kf, held = self._kf, self._held
        assert step.y is not None
        earlier = held.innovation(time, tall(kf.belief.mean))
        kf.update(
            step.y,
            step.name,
            kf.prepared.sensors(time).noisier(1.0 / weight),
            share=weight / held.span,
        )
        later = held.innovation(time, tall(kf.belief.mean))
        self.loglik += weight * held.loglik_rate(time, earlier, later)
        return 0.5 * weight * (earlier + later)

    def _steps(self, start: float, span: float) -> list[float]:
        equations, P = self._held.equations, self._kf.belief.factors
        equation = equations(start + 0.5 * span)
        gain = Product([P.operator(), equation.S])
        learning, rates = span * largest_gain(gain, P.L.rows), span * self._rates(equation.A)
        constants = max(learning + float(np.abs(rates.imag).max()), _VARYING * equations.vary)
        audit = self._kf.belief.audit
        reach = self._reach * (_COARSER if audit is not None and audit.refuted else 1.0)
        count = max(math.ceil(min(constants, _RESOLVED) / reach), 1)
        fastest = math.sqrt(learning * (learning + float(np.abs(rates).max())))
        steps = [span / count] * count
        while steps[-1] * fastest > reach * span and len(steps) < count + _MOST_HALVINGS:
            steps[-1:] = [0.5 * steps[-1]] * 2
        return steps
