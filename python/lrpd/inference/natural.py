"""The default method: the flow's stationary point, by preconditioned steps on each part in turn."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._caching import cached_property
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.gaussian import Gaussian
from ..riccati.stepping import Breakdown, Proposal
from .averaging import Averaging
from .axes import AxesUpdate
from .drift import Drift
from .frame import Frame
from .level import LevelUpdate
from .mean import MeanUpdate
from .monitor import Monitor, Verdict
from .pace import Pace, Report
from .quadratic import LEAST_CHORDS, is_affordable, sampled_quadratics
from .retries import Unbounded
from .tails import TAIL_PAIRS, has_surprises
from .target import Sample, Target

_SCALING_STEPS = 40  # the most that may go to the diagonal alone
# Hessians at single points that differ by so many nats for each dimension are ruled by rare ones.
# Chords average over their length, and serve from then on.
_WILD = 1e3
_RETREAT = 0.7  # of the deviations, when a run goes back to its best state


@dataclass(eq=False)
class Iterate:
    mean: Array
    frame: Frame
    form: type[Covariance]

    @classmethod
    def of(cls, gaussian: Gaussian) -> Iterate:
        return cls(gaussian.mean, Frame.of(gaussian.cov), type(gaussian.cov))

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.frame.covariance(self.form))


class Natural:
    """Solves E[∇V] = 0 and P = the best inverse of E[∇²V/ε] that the form holds.

    With m directions searched (at most 3p + 8) and n points, a step takes O(n m) gradients or
    Hessian products and O(d m (m + n)) further work. Where d is small, the parts share one sample
    through a quadratic model of V.
    """

    dt = 1.0  # a full step; the driver asks for a shorter one after a failure
    default_steps = 500

    def __init__(
        self, target: Target, samples: int | None, dt: float | None, rng: np.random.Generator
    ) -> None:
        pairs = 2 * math.ceil((samples or 1) / 4)
        fixed = None if dt is None else -math.expm1(-dt)
        self._target = target
        self._rng = rng
        self._paces = [Pace(pairs, fixed) for _ in range(3)]
        self._axes = AxesUpdate(target, self._paces[0], rng)
        self._level = LevelUpdate(target, self._paces[1], rng)
        self._mean = MeanUpdate(target, self._paces[2], rng)
        self._averaging = Averaging(self._paces, allowed=fixed is None)
        self._best: Iterate | None = None
        self._drift = Drift()
        self._steady = False
        self._steps = 0
        self.reports: list[Report] = []

    @property
    def shortened(self) -> int:
        return self._mean.shortened

    def start(self, initial: Gaussian) -> Iterate:
        state = Iterate.of(initial)
        self._plan(state.frame)
        return state

    def _plan(self, frame: Frame) -> None:
        self._shared = is_affordable(self._target, frame)
        if self._shared:  # the sample of the axes serves all three parts
            self._axes.pace.raise_floor(2 * math.ceil(LEAST_CHORDS / frame.dim))
        self._watch(frame)

    def _watch(self, frame: Frame) -> None:
        self._sampled = self._paces[:1] if self._shared else self._paces
        self._monitor = Monitor(self._sampled, frame.dim, frame.rank, shared=self._shared)

    def step(self, t: float, state: Iterate, h: float) -> Proposal[Iterate]:
        try:
            return Proposal(self._advance(state, min(h, 1.0)))
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
            raise Breakdown(
                "the curvature overflows float64; rescale V, or start nearer to its minimum"
            ) from None

    def _advance(self, state: Iterate, caution: float) -> Iterate:
        # A failure may come from the samples of the last state, which only a narrower one avoids.
        mean, frame = self._drift.extrapolate(state.mean, state.frame)
        frame = frame.narrowed(caution)
        models = None
        if self._shared:
            models = sampled_quadratics(self._target, mean, frame, self._axes.pace.pairs, self._rng)

        def sample(pace: Pace) -> Sample:
            return Sample(models, 2) if models else Sample((self._target,) * 2, pace.pairs)

        frame, level, hints, far = self._level(sample(self._level.pace), mean, frame, caution)
        # Axes that are chosen before the coordinates are roughly scaled are spent on that.
        axes = Report(0.0, 0.0)
        if not far or self._steps >= _SCALING_STEPS:
            frame, axes = self._axes(sample(self._axes.pace), mean, frame, hints, caution)
        mean, shift = self._mean(mean, frame, caution, models)
        if not 1e-140 < np.min(frame.scale) <= np.max(frame.scale) < 1e140:
            raise Unbounded
        self._steps += 1
        self.reports = [axes, level, shift]
        if self._target.has_hvp and axes.noise > _WILD * frame.dim:
            self._target.has_hvp = False
            self._plan(frame)
        if self._averaging.is_on:
            return Iterate(mean, frame, state.form)
        if self._averaging.is_best(self.reports):
            self._best = state
        if self._best is not None and self._averaging.has_relapsed(self.reports):
            self._averaging.begin(frame.dim)
            return replace(self._best, frame=self._best.frame.narrowed(_RETREAT))
        near = sum(gain - 10.0 * noise for gain, noise in self.reports) < 1.0 + 0.01 * frame.dim
        self._steady = self._drift.observe(mean, frame, near)
        return Iterate(mean, frame, state.form)

    def judge(self, state: Iterate, last: bool) -> Verdict:
        frame = state.frame
        if self._averaging.is_on:
            return self._averaging.judge(self.reports, state.gaussian)
        verdict = self._monitor.judge(self.reports, self._steady, self._target.spent)
        if self._monitor.is_futile and self._averaging.may_begin and not verdict.converged:
            self._averaging.begin(frame.dim)
        enough = 2 * math.ceil(TAIL_PAIRS / 2 / frame.dim) if self._shared else TAIL_PAIRS
        few = min(pace.pairs for pace in self._sampled) < enough
        if verdict.converged and few and has_surprises(self._target, state.mean, frame, self._rng):
            for pace in self._sampled:
                pace.raise_floor(enough)
            self._watch(frame)  # the quiet steps so far prove nothing
            return Verdict(verdict.gap)
        return verdict
