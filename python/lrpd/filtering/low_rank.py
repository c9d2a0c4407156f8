"""The plain Kalman filter and its smoother, for a covariance L K Lᵀ + D."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .._caching import cached_property
from .._errors import Overflow
from .._types import Array
from ..covariance.conversion import covariance_of
from ..covariance.gaussian import Gaussian
from ..factors.factors import Factors
from ..factors.forms import Form
from ..linalg.rows import zeros
from ..linalg.small import largest
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall, tall
from ..operators.explicit import Sparse
from .backward import CovarianceStep, InformationFilter
from .base import ForwardPass, PlainFilter, UpdateStats
from .predict.transition import Transition
from .update.conditioning import Prior, Update
from .update.sensors import Sensors

# It allows for rounding, and for the regularisation in `CovarianceStep.transfer_adjoint`.
_MAX_NORM_GROWTH = 1.01


@dataclass(frozen=True)
class LowRankFilter(PlainFilter):
    """A prediction adds columns to L, and the rank is truncated only after the update.

    Truncating before it would drop the very directions that the observation is about to resolve.
    """

    def predict(self, transition: Transition, mean: Array, inflation: float) -> LowRankFilter:
        P, noise = transition.covariance(self.truncate().factors, self.form)
        P, noise = Prior(self.form.absorb_diagonal(P, self.rank), noise).times(inflation)
        return self.widened(mean, P, noise)

    def update(
        self, sensors: Sensors, innovation: Array, weight: float = 1.0
    ) -> tuple[LowRankFilter, UpdateStats]:
        return self.apply(sensors.condition(self.prior, self.rank), innovation)

    def apply(self, update: Update, innovation: Array) -> tuple[LowRankFilter, UpdateStats]:
        increment, stats = apply_gain(update, innovation)
        with Sweep(increment.rows) as sweep:  # the mean shares the truncation's pass over L
            mean = sweep.store(tall(self.mean) + increment)[:, 0]
            posterior = self.form.compress(update.posterior, self.rank, sweep).kept
        if math.isnan(largest(mean)):
            raise Overflow
        return LowRankFilter(mean, posterior, self.form, self.rank), stats

    def backward(self, forward: ForwardPass) -> Iterator[LowRankSmoother]:
        smoother = LowRankSmoother(forward)
        yield smoother
        while smoother.n:
            smoother.step_back()
            yield smoother

    def truncate(self) -> LowRankFilter:
        return self if self.is_truncated else self._truncated

    @cached_property
    def _truncated(self) -> LowRankFilter:
        return self.narrowed(self.form.compress(self.prior.flattened(), self.rank).kept)

    def widened(self, mean: Array, P: Factors, noise: Sparse | None = None) -> LowRankFilter:
        """The filter with a new mean, and a covariance that is yet to be truncated."""
        P.require_finite()
        return LowRankFilter(mean, P, self.form, self.rank, False, noise)

    def narrowed(self, P: Factors) -> LowRankFilter:
        """The filter with a truncation P of its covariance."""
        return LowRankFilter(self.mean, P, self.form, self.rank)

    def resume(self, mean: Array, skipped: float) -> LowRankFilter:
        """The filter after `skipped` updates that have moved only its mean."""
        return LowRankFilter(mean, self.factors, self.form, self.rank)

    @property
    def plain(self) -> LowRankFilter:
        return self

    @cached_property
    def gaussian(self) -> Gaussian:
        return self.shown_as(self.form)

    def shown_as(self, form: Form) -> Gaussian:
        P = self.truncate().factors
        if form.is_isotropic and form != self.form:
            P = form.compress(P, self.rank).kept
        return Gaussian(self.mean, covariance_of(form, P.orthonormalized()))


def apply_gain(update: Update, innovation: Array) -> tuple[Tall, UpdateStats]:
    """The Kalman gain times the innovation, as a formula, and the innovation's likelihood."""
    solved = update.solve(innovation[:, None])
    stats = UpdateStats.of(innovation.shape[0], float(solved.squared[0]), update.logdet)
    return update.increment(solved), stats


def covariance_step(
    start: PlainFilter, transition: Transition | None, sensors: Sensors | None, inflation: float
) -> CovarianceStep:
    """Repeats what a step from `start` does to the covariance."""
    prior = start if transition is None else start.predict(transition, start.mean, inflation).plain
    update = None if sensors is None else sensors.condition(prior.prior, prior.rank)
    return CovarianceStep(transition, prior.prior, sensors, update)


def replay(forward: ForwardPass, n: int) -> tuple[CovarianceStep, Array | None]:
    """Step n of the filter once more, and its innovation as a column."""
    transition, sensors, innovation = forward.inputs(n)
    if (steady := forward.steps[n].steady) is not None:
        step = steady.step
    else:
        step = covariance_step(forward.before(n), transition, sensors, forward.model.inflation)
    return step, None if innovation is None else innovation[:, None]


class LowRankSmoother:
    """The plain backward pass, which stands at step n."""

    def __init__(self, forward: ForwardPass) -> None:
        last = forward.steps[-1].filter
        self._forward, self.n, self.mean = forward, len(forward.steps) - 1, last.mean
        self._P, self._filtered = last.factors, last.variances()
        self._adjoint = tall(zeros(last.factors.dim))
        self.information = InformationFilter(last.factors, last.rank, forward.model.inflation)
        self.was_damped = False

    def variances(self) -> Array:
        return self.information.smoothed_variances(self._P, self._filtered)

    def step_back(self) -> None:
        """Takes in the observation of step n, and moves to the step before it."""
        (step, innovation), earlier = replay(self._forward, self.n), self._forward.before(self.n)
        adjoint = step.transfer_adjoint(self._adjoint, self._P, self._filtered)
        adjoint, projected = step.update_adjoint(adjoint, innovation)
        moved, (L, K, D) = step.predict_adjoint(adjoint), earlier.factors
        with Sweep(L.rows) as sweep:
            later = sweep.column_dots(adjoint, step.prior.sparse_times(adjoint))
            adjoint, own = tall(sweep.store(moved)), sweep.column_dots(moved, moved.scaled(D))
            before, filtered = sweep.inner(L, moved), sweep.quadratic(L, K, D.weights, floor=0.0)
        allowed, projected = abs(_squared_length(step.prior.factors.K, projected, later)), before
        # In exact arithmetic, λᵀP λ cannot grow through a prediction. Where the prediction has
        # dropped correlations it can, and again at every step. The increment P λ then has that
        # variance, but no more covariance with the error, so their ratio is the best factor on it.
        if (length := _squared_length(K, projected, own)) > _MAX_NORM_GROWTH * allowed:
            adjoint, projected = adjoint.scaled(allowed / length), allowed / length * projected
            self.was_damped = True
        self.information.step_back(step, self._forward.steps[self.n].steady is not None)
        self.n, self._adjoint = self.n - 1, adjoint
        self._P, self._filtered = earlier.factors, filtered
        self.mean = (tall(earlier.mean) + earlier.prior.apply(adjoint, projected)).new_array()[:, 0]


def _squared_length(K: Array, projected: Array, own: Array) -> float:
    """λᵀ (L K Lᵀ + D) λ, from Lᵀλ and λᵀD λ."""
    return float(projected[:, 0] @ K @ projected[:, 0] + own[0])
