"""The filter of a run in which a caller's function f moves the state."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..._caching import cached_property
from ..._errors import warn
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
from ..update.sensors import Sensors
from .character import Character
from .constants import PinnedForm, added_bias, places_of
from .errors import SimulatedErrors
from .functions import ModelFunction
from .inflation import Relaxation
from .propagation import Propagation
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
    simulated: SimulatedErrors | None = field(default=None, repr=False)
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

    @property
    def is_strained(self) -> bool:
        """Whether it gives back more than an update takes, as an extended filter does once lost."""
        return self.relaxation is not None and self.relaxation.whole > 1.0

    @cached_property
    def _unknown_constants(self) -> Array:
        constant = self.character.constant
        return constant & (self.plain.factors.variances() > 0.0) if constant.any() else constant

    @cached_property
    def _constants(self) -> tuple[int, ...]:
        return places_of(self._unknown_constants, self.plain.rank)

    def _around(self, inner: Filter) -> NonlinearFilter:
        return replace(self, inner=inner, correction=inner.correction, inflated=None)

    def for_sigma_points(self) -> NonlinearFilter:
        """With a plain filter inside, which has a variance for each state."""
        if isinstance(plain := self.plain, LowRankFilter):
            plain = replace(plain, form=PinnedForm(self.form.block, self._constants))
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
        plain, simulated = (start := self.truncate()).plain, start.simulated
        if simulated is None and self.relaxation is not None and isinstance(plain, LowRankFilter):
            simulated = SimulatedErrors.drawn(plain.factors, self.seed)
        moved = Propagation(plain, f, self.seed, simulated.errors if simulated else None)
        simulated = simulated and simulated.predicted(rest, moved)
        mean, P = rest.mean(moved.mean, u), moved.covariance
        if isinstance(plain, LowRankFilter):
            plain = plain.widened(mean, *rest.covariance(P, plain.form.per_state).times(inflation))
        else:
            plain = SquareRootFilter.of_factors(mean, P, self.form).predict(rest, mean, inflation)
        character = self.character & moved.character
        result = replace(
            self._around(plain), character=character, step=f.step + 1, simulated=simulated
        )
        if moved.curvature is not None and result._constants:
            more = added_bias(P, result._constants, moved.curvature)
            result = replace(result, bias=more if self.bias is None else self.bias + more)
        return result.for_sigma_points()

    def predict(self, transition: Transition, mean: Array, inflation: float) -> NonlinearFilter:
        start = self.truncate()
        simulated = start.simulated and start.simulated.predicted(transition, None)
        inner = start.inner.predict(transition, mean, inflation)
        return replace(start._around(inner), simulated=simulated)

    def update(
        self, sensors: Sensors, innovation: Array, weight: float = 1.0
    ) -> tuple[NonlinearFilter, UpdateStats]:
        plain, relaxation, update = self.plain, self.relaxation, None
        inner: Filter
        if isinstance(self.inner, LowRankFilter):
            update = sensors.condition(plain.prior, plain.rank)
            inner, stats = self.inner.apply(update, innovation)
        else:
            inner, stats = self.inner.update(sensors, innovation, weight)
            if relaxation is not None and not self.character.is_linear:
                with suppress(np.linalg.LinAlgError):  # too ill-conditioned but for a square root
                    update = sensors.condition(plain.prior, plain.rank)
        result = self._around(inner)
        if update is None:
            return result, stats
        left = update.posterior.variances() * reciprocal(update.prior.flattened().variances())
        left = np.clip(left, 0.0, 1.0)
        if self.bias is not None:
            result = replace(result, bias=left * self.bias)
        if self.simulated is not None:
            result = replace(result, simulated=self.simulated.updated(update, sensors))._corrected()
        if relaxation is None:
            return result, stats
        rng = np.random.default_rng([self.seed, self.step, 1])
        is_calibrated = isinstance(inner, CalibratedFilter)
        relaxation = relaxation.after(update, sensors, innovation, rng, is_calibrated=is_calibrated)
        reduction = np.where(self.character.constant, 0.0, 1.0 - left)
        return result._relaxed(relaxation, reduction), stats

    def _corrected(self) -> NonlinearFilter:
        if self.simulated is None:
            return self
        before = self.plain.factors
        exempt = self.character.constant & bool(self._constants)
        simulated, P = self.simulated.corrected(before, exempt)
        begins = simulated.is_correcting and not self.simulated.is_correcting
        if begins and simulated.drift > 0.0 and not self._constants:
            self._check_room_for_constants()
        result = replace(self, inner=replace(self.plain, factors=P), simulated=simulated)
        return result if P is before else replace(result, correction=_growth(before, P))

    def _check_room_for_constants(self) -> None:
        count, rank = int(self._unknown_constants.sum()), self.plain.rank
        if rank < count < self.plain.factors.dim:
            warn(
                f"f leaves {count} states as they are, and the rank {rank} cannot hold what is "
                "learnt of them, so their estimates and variances may be wrong. Try a prior of "
                f"rank {count + rank}"
            )

    def _relaxed(self, relaxation: Relaxation, reduction: Array) -> NonlinearFilter:
        inner, before = self.inner, self.plain.factors
        P = relaxation.applied(before, reduction, self._constants)
        variances = before.variances()
        inflated = np.where(variances > 0.0, P.variances() * reciprocal(variances), 1.0)
        if isinstance(inner, Wrapper):
            inner = inner.with_covariance(P, inflated)
        else:
            inner = replace(inner.plain, factors=P)
        return replace(
            self,
            inner=inner,
            relaxation=relaxation,
            simulated=self.simulated and self.simulated.inflated(before, inflated),
            correction=self.correction * _growth(before, P),
            inflated=inflated,
        )

    def backward(self, forward: ForwardPass) -> Iterator[Smoother]:
        return smooth(forward, self.seed, self.bias)

    def truncate(self) -> NonlinearFilter:
        inner = self.inner.truncate()
        return self if inner is self.inner else self._around(inner)._corrected()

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


def _growth(before: Factors, after: Factors) -> float:
    total = float(before.variances().sum())
    return float(after.variances().sum()) / total if total else 1.0
