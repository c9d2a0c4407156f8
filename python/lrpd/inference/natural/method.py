"""The default method: the flow's stationary point, by preconditioned steps on each part in turn."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._caching import cached_property
from ..._types import Array
from ...covariance.gaussian import Gaussian
from ...riccati.stepping import Breakdown, Proposal
from ..curvature.quadratic import LEAST_CHORDS, is_affordable, sampled_quadratics
from ..retries import Unbounded
from ..target import Sample, Target
from ..whitened import Whitened
from .averaging import Averaging
from .diagonal import DiagonalUpdate
from .extrapolation import Extrapolation
from .low_rank import LowRankUpdate
from .mean import MeanUpdate
from .sample_size import NOISE_MARGIN, Report, Sampling
from .stopping import Stopping, Verdict
from .tails import TAIL_PAIRS, has_surprises

_SCALING_STEPS = 40  # the most that may go to the diagonal alone
# Hessians at single points that differ by so many nats for each dimension are ruled by rare ones.
# Chords average over their length, and serve from then on.
_WILD = 1e3
_RETREAT = 0.7  # of the deviations, when a run goes back to its best state
_LEAST_SCALE = 1e-140  # a deviation whose square is still far from underflow
_NEAR = 0.01  # nats for each dimension, within which steps follow a linear map


@dataclass(eq=False)
class Iterate:
    mean: Array
    cov: Whitened

    @classmethod
    def of(cls, gaussian: Gaussian) -> Iterate:
        return cls(
            gaussian.mean,
            Whitened.of(gaussian.cov),
        )

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.cov.covariance())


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
        self._samplings = [Sampling(pairs, fixed) for _ in range(3)]
        self._low_rank = LowRankUpdate(target, self._samplings[0], rng)
        self._diagonal = DiagonalUpdate(target, self._samplings[1], rng)
        self._mean = MeanUpdate(target, self._samplings[2], rng)
        self._averaging = Averaging(self._samplings, allowed=fixed is None)
        self._best: Iterate | None = None
        self._extrapolation = Extrapolation()
        self._steady = False
        self._steps = 0
        self.reports: list[Report] = []

    @property
    def shortened(self) -> int:
        return self._mean.shortened

    def start(self, initial: Gaussian) -> Iterate:
        state = Iterate.of(initial)
        self._plan(state.cov)
        return state

    def _plan(self, cov: Whitened) -> None:
        self._shared = is_affordable(self._target, cov)
        if self._shared:  # the sample of the axes serves all three parts
            self._low_rank.sampling.raise_floor(2 * math.ceil(LEAST_CHORDS / cov.dim))
        self._watch(cov)

    def _watch(self, cov: Whitened) -> None:
        self._sampled = self._samplings[:1] if self._shared else self._samplings
        self._stopping = Stopping(self._sampled, cov.dim, cov.rank, shared=self._shared)

    def step(self, t: float, state: Iterate, h: float) -> Proposal[Iterate]:
        try:
            return Proposal(self._advance(state, min(h, 1.0)))
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
            raise Breakdown(
                "the curvature overflows float64; rescale V, or start nearer to its minimum"
            ) from None

    def _advance(self, state: Iterate, caution: float) -> Iterate:
        # A failure may come from the samples of the last state, which only a narrower one avoids.
        mean, cov = self._extrapolation.extrapolate(state.mean, state.cov)
        cov = cov.narrowed(caution)
        models = None
        if self._shared:
            models = sampled_quadratics(
                self._target, mean, cov, self._low_rank.sampling.pairs, self._rng
            )

        def sample(sampling: Sampling) -> Sample:
            return Sample(models, 2) if models else Sample((self._target,) * 2, sampling.pairs)

        cov, diagonal, hints, far = self._diagonal(
            sample(self._diagonal.sampling), mean, cov, caution
        )
        # Axes that are chosen before the coordinates are roughly scaled are spent on that.
        low_rank = Report(0.0, 0.0)
        if not far or self._steps >= _SCALING_STEPS:
            cov, low_rank = self._low_rank(
                sample(self._low_rank.sampling), mean, cov, hints, caution
            )
        mean, shift = self._mean(mean, cov, caution, models)
        least, most = cov.scale.extent()
        if not _LEAST_SCALE < least <= most < 1.0 / _LEAST_SCALE:
            raise Unbounded
        self._steps += 1
        self.reports = [low_rank, diagonal, shift]
        if self._target.has_hvp and low_rank.noise > _WILD * cov.dim:
            self._target.has_hvp = False
            self._plan(cov)
        if self._averaging.is_on:
            return Iterate(mean, cov)
        if self._averaging.is_best(self.reports):
            self._best = state
        if self._best is not None and self._averaging.has_relapsed(self.reports):
            self._averaging.begin(cov.dim)
            return replace(self._best, cov=self._best.cov.narrowed(_RETREAT))
        near = (
            sum(gain - NOISE_MARGIN * noise for gain, noise in self.reports) < 1.0 + _NEAR * cov.dim
        )
        self._steady = self._extrapolation.observe(mean, cov, near)
        return Iterate(mean, cov)

    def judge(self, state: Iterate, last: bool) -> Verdict:
        cov = state.cov
        if self._averaging.is_on:
            return self._averaging.judge(self.reports, state.gaussian)
        verdict = self._stopping.judge(self.reports, self._steady, self._target.spent)
        if self._stopping.is_futile and self._averaging.may_begin and not verdict.converged:
            self._averaging.begin(cov.dim)
        enough = 2 * math.ceil(TAIL_PAIRS / 2 / cov.dim) if self._shared else TAIL_PAIRS
        few = min(sampling.pairs for sampling in self._sampled) < enough
        if verdict.converged and few and has_surprises(self._target, state.mean, cov, self._rng):
            for sampling in self._sampled:
                sampling.raise_floor(enough)
            self._watch(cov)  # the quiet steps so far prove nothing
            return Verdict(verdict.gap)
        return verdict
