"""The filter of a run in which a caller's function f moves the state."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..._caching import cached_property
from ..._types import Array
from ...covariance.gaussian import Gaussian
from ...diagonals.diagonal import DiagonalMatrix
from ...factors.factors import Factors
from ...factors.forms import Form
from ...linalg.rows import full
from ...linalg.small import reciprocal
from ..base import Filter, ForwardPass, PlainFilter, Smoother, UpdateStats
from ..calibration.filter import CalibratedFilter, Wrapper
from ..low_rank import LowRankFilter
from ..predict.transition import Transition
from ..square_root import SquareRootFilter
from ..update.conditioning import Update
from ..update.sensors import Sensors
from .constants import PinnedForm, added_bias, places_of
from .functions import ModelFunction
from .inflation import Relaxation
from .sigma_points import Character, Propagation
from .smoother import smooth


@dataclass(frozen=True)
class NonlinearFilter(Filter):
    """Wraps another filter, and inflates its covariance after each update as the innovations ask.

    Sigma points need a plain filter inside. With a Jacobian, it may be a calibrated one.
    """

    inner: Filter
    form: Form
    character: Character  # of f, in all steps so far
    relaxation: Relaxation | None  # None if the caller has set the inflation
    seed: int  # of the probes
    step: int = 0
    bias: Array | None = field(default=None, repr=False)  # that the constant states may have
    correction: float = 1.0
    inflated: Array | None = field(default=None, repr=False)

    @classmethod
    def of(cls, state: Filter, seed: int | None) -> NonlinearFilter:
        """Without a `seed`, it inflates nothing."""
        if isinstance(state, NonlinearFilter):
            return state
        character = Character(True, full(state.plain.factors.dim, 1.0) > 0.0)
        return cls(state, state.form, character, None if seed is None else Relaxation(), seed or 0)

    @property
    def mean(self) -> Array:  # type: ignore[override]
        return self.inner.mean

    @property
    def plain(self) -> PlainFilter:
        return self.inner.plain

    @cached_property
    def _constants(self) -> tuple[int, ...]:
        constant = self.character.constant
        if constant.any():
            constant = constant & (self.plain.factors.variances() > 0.0)
        return places_of(constant, self.plain.rank)

    def _around(self, inner: Filter) -> NonlinearFilter:
        return replace(self, inner=inner, correction=inner.correction, inflated=None)

    def for_sigma_points(self) -> NonlinearFilter:
        """With a plain filter inside, which has a variance for each state."""
        if isinstance(plain := self.plain, LowRankFilter):
            plain = replace(plain, form=PinnedForm.of(self.form, self._constants))
        return replace(self, inner=plain)

    def having_probed(self, f: ModelFunction, value: Array) -> NonlinearFilter:
        """Before a prediction by the Jacobian of an f that has this `value` at the mean."""
        character = self.character
        if character.is_linear or character.constant.any():
            character &= Character.probed(self.mean, self.plain.factors, f, value)
        return replace(self, character=character, step=f.step + 1)

    def propagate(
        self, f: ModelFunction, rest: Transition, u: Array | None, inflation: float
    ) -> NonlinearFilter:
        """Predicts by sigma points. `rest` has F = I, and adds the control and the noise."""
        plain = self.truncate().plain
        moved = Propagation(plain, f, self.seed)
        mean, P = rest.mean(moved.mean, u), moved.covariance
        if isinstance(plain, LowRankFilter):
            plain = plain.widened(mean, *rest.covariance(P, plain.form.per_state).times(inflation))
        else:
            plain = SquareRootFilter.of_factors(mean, P, self.form).predict(rest, mean, inflation)
        character = self.character & moved.character
        result = replace(self._around(plain), character=character, step=f.step + 1)
        if moved.curvature is not None and result._constants:
            more = added_bias(P, result._constants, moved.curvature)
            result = replace(result, bias=more if self.bias is None else self.bias + more)
        return result.for_sigma_points()

    def predict(self, transition: Transition, mean: Array, inflation: float) -> NonlinearFilter:
        return self._around(self.inner.predict(transition, mean, inflation))

    def update(
        self, sensors: Sensors, innovation: Array, weight: float = 1.0
    ) -> tuple[NonlinearFilter, UpdateStats]:
        updated, stats = self._updated(sensors, innovation, weight)
        if self.bias is None:
            return updated, stats
        left = updated.inner.variances() * reciprocal(self.plain.prior.flattened().variances())
        return replace(updated, bias=self.bias * np.minimum(left, 1.0)), stats

    def _updated(
        self, sensors: Sensors, innovation: Array, weight: float
    ) -> tuple[NonlinearFilter, UpdateStats]:
        plain, relaxation = self.plain, self.relaxation
        inner: Filter
        # Only a plain filter below full rank can have a wrong covariance for a linear f.
        if relaxation is None or (self.character.is_linear and not self._is_plain):
            inner, stats = self.inner.update(sensors, innovation, weight)
            return self._around(inner), stats
        if isinstance(self.inner, LowRankFilter):
            update = sensors.condition(plain.prior, plain.rank)
            inner, stats = self.inner.apply(update, innovation)
        else:
            inner, stats = self.inner.update(sensors, innovation, weight)
            try:
                update = sensors.condition(plain.prior, plain.rank)
            except np.linalg.LinAlgError:  # too ill-conditioned for all but a square root
                return self._around(inner), stats
        rng = np.random.default_rng([self.seed, self.step, 1])
        is_calibrated = isinstance(inner, CalibratedFilter)
        relaxation = relaxation.after(update, sensors, innovation, rng, is_calibrated=is_calibrated)
        return self._relaxed(inner, update, relaxation), stats

    @property
    def _is_plain(self) -> bool:
        return isinstance(self.inner, LowRankFilter)

    def _relaxed(self, inner: Filter, update: Update, relaxation: Relaxation) -> NonlinearFilter:
        left = update.posterior.variances() * reciprocal(update.prior.flattened().variances())
        reduction = np.where(self.character.constant, 0.0, np.clip(1.0 - left, 0.0, 1.0))
        P = relaxation.applied(inner.plain.factors, reduction, self._constants)
        before, after = inner.plain.factors.variances(), P.variances()
        inflated = np.where(before > 0.0, after * reciprocal(before), 1.0)
        correction = inner.correction * (float(after.sum() / before.sum()) if before.any() else 1.0)
        if isinstance(inner, Wrapper):
            inner = inner.with_covariance(P, inflated)
        else:
            inner = replace(inner.plain, factors=P)
        return replace(
            self, inner=inner, relaxation=relaxation, correction=correction, inflated=inflated
        )

    def backward(self, forward: ForwardPass) -> Iterator[Smoother]:
        return smooth(forward, self.seed, self.bias)

    def truncate(self) -> NonlinearFilter:
        inner = self.inner.truncate()
        return self if inner is self.inner else self._around(inner)

    def moved_to(self, mean: Array) -> NonlinearFilter:
        return replace(self, inner=self.inner.moved_to(mean))

    def variances(self) -> Array:
        variances = self.inner.variances()
        return variances if self.bias is None else variances + self.bias**2

    def measured_variances(self, sensors: Sensors) -> Array:
        return self.inner.measured_variances(sensors)

    @cached_property
    def gaussian(self) -> Gaussian:
        if not isinstance(inner := self.inner, LowRankFilter):
            return inner.gaussian
        if self.bias is not None:
            L, K, D = inner.truncate().factors
            inner = inner.narrowed(Factors(L, K, D + DiagonalMatrix(self.bias**2)))
        return inner.shown_as(self.form)
