"""The sampled flow of the paper, by Euler's scheme.

    μ̇ = −E[∇V],    Ṗ = 2εI − E[∇V(x) (x − μ)ᵀ] − E[(x − μ) ∇V(x)ᵀ]

By Stein's lemma the expectation is E[∇²V] P. It is replaced by a sample mean, and Ṗ is projected on
the tangent space of the form. In high dimension this flow stands still far from the optimum, so its
own samples cannot show convergence. A short pilot run of the default method is the test instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import colored, factors_of, form_of, project, retract, spectrum_of
from ..covariance.gaussian import Gaussian
from ..covariance.tangent import Velocity
from ..linalg import small
from ..linalg.draws import normal
from ..linalg.rows import empty
from ..linalg.sweep import Sweep
from ..linalg.tall import as_rows, tall
from ..operators.base import Action
from ..riccati.stepping import Breakdown, overflow_as_breakdown
from .controller import AutoController, FitController, FitStatus
from .expectations import batches
from .target import Target
from .whitened import Whitened

_SAMPLES = 64  # the paper's order of magnitude
_SAFE_STEP = 0.25  # of the shortest time constant: P moves twice as fast, and is noisy
_TOLERANCE = 0.05  # nats for each unit of rank
_STALLED = 0.9  # of the reduction at the last test
_FIRST_TEST = 50  # steps, which cost about as much as a pilot run
_TEST_SPACING = 1.3  # the growth of the step count between tests, so that they cost a logarithm
_PILOT_STEPS = 4  # after which the default method has made nearly all of the reduction
_MAX_NOISE_SHARE = 0.9  # of a reduction that is put down to noise, whose estimate is noisy too


class GradientSample(NamedTuple):
    offsets: Array  # x − μ, (K, d)
    gradients: Array  # ∇V(x)/ε, (K, d)


@dataclass(eq=False)
class SteinIterate:
    """A Gaussian with its sample, so that a step to where the gradient fails is itself rejected."""

    gaussian: Gaussian
    sample: GradientSample | None = None  # None at the start

    @property
    def cov(self) -> Whitened:
        return Whitened.of(self.gaussian.cov)


class SteinController(FitController[SteinIterate]):
    """Euler steps of a fixed size. Each takes K gradients and O(d p (K + p)) further work."""

    default_steps = 10_000

    def __init__(
        self,
        target: Target,
        initial: Gaussian,
        samples: int | None,
        dt: float | None,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(SteinIterate(initial))
        self._target, self._samples, self._rng = target, samples or _SAMPLES, rng
        self._next_test = _FIRST_TEST
        self._reduction = np.inf
        self._dt = dt or self._stable_dt()

    def _stable_dt(self) -> float:
        """From the narrowest variance of a pilot run, which is ε over the largest curvature."""
        covs = [pilot.state.cov for pilot in self._pilot()]
        narrowest = [cov.scale.extent()[0] ** 2 * min(cov.variances.min(), 1.0) for cov in covs]
        return _SAFE_STEP * float(min(narrowest, default=1.0)) / self._target.epsilon

    def step(self, damping: float) -> SteinIterate:
        gaussian, sample = self.state.gaussian, self.state.sample
        moved = self.advance(gaussian, sample or self.draw(gaussian), damping * self._dt)
        return SteinIterate(moved, self.draw(moved))

    def draw(self, gaussian: Gaussian) -> GradientSample:
        P = gaussian.cov
        offsets = as_rows(colored(P, normal(P.dim, self._samples, self._rng), self._rng))
        gradients = empty(*offsets.shape)
        for part in batches(self._samples, P.dim):
            self._target.gradients(gaussian.mean + offsets[part], gradients[part])
        return GradientSample(offsets, gradients)

    def advance(self, gaussian: Gaussian, sample: GradientSample, h: float) -> Gaussian:
        """One step of Euler's scheme: project the sampled rate, then retract."""
        P, epsilon = gaussian.cov, self._target.epsilon
        U, weight = factors_of(P).L, epsilon / self._samples
        D, B = tall(sample.gradients.T), tall(sample.offsets.T)
        with Sweep(P.dim) as sweep:
            DU, BU = sweep.inner(D, U), sweep.inner(B, U)
            diagonal = factors_of(P).D.part_of(D, B, sweep)
        rate = Action(
            product=U.scaled(2.0 * epsilon) - (D @ BU + B @ DU).scaled(weight),
            core=small.plus_identity(-2.0 * weight * small.symmetrize(DU.T @ BU), 2.0 * epsilon),
            diagonal=2.0 * (epsilon - weight * diagonal.symmetric),
        )
        try:
            mean = (tall(gaussian.mean) + D @ np.full((D.cols, 1), -h * weight)).new_array()
            return Gaussian(mean, _retracted(P, project(P, rate, h), h))
        except (np.linalg.LinAlgError, FloatingPointError):
            raise Breakdown(
                'the sampled flow is unstable; lower dt, raise samples, or use method="auto"'
            ) from None

    def review(self, is_last: bool) -> FitStatus:
        """Tests now and then. The run has converged once the reduction is small and has stalled."""
        if self.steps < self._next_test and not is_last:
            return FitStatus.RUNNING
        self._next_test = int(_TEST_SPACING * self.steps)
        previous, self._reduction = self._reduction, self._pilot_reduction()
        self.record(self._reduction)
        is_small = self._reduction <= _TOLERANCE * (self.state.gaussian.cov.rank + 1)
        is_over = is_last or self._reduction > _STALLED * previous
        return FitStatus.CONVERGED if is_small and is_over else FitStatus.RUNNING

    def _pilot_reduction(self) -> float:
        """The reduction of the KL divergence that a pilot run predicts, beyond its noise."""
        steps = [pilot.reductions for pilot in self._pilot()]
        if len(steps) < _PILOT_STEPS:
            return np.inf
        return sum(
            predicted - min(2.0 * noise, _MAX_NOISE_SHARE * predicted)
            for reductions in steps
            for predicted, noise in reductions
        )

    def _pilot(self) -> Iterator[AutoController]:
        """The default method after each of a few steps from here, or those before it fails."""
        pilot = AutoController(self._target, self.state.gaussian, _SAMPLES // 2, None, self._rng)
        with suppress(Breakdown):
            for _ in range(_PILOT_STEPS):
                with overflow_as_breakdown("the pilot run overflows"):
                    pilot.state = pilot.step(1.0)
                yield pilot


def _retracted(P: Covariance, velocity: Velocity, h: float) -> Covariance:
    """The QR retraction for U and the additive one for R. Raises `LinAlgError` if it is singular.

    Both are chosen for a noisy tangent. The exponential retraction would turn the square of the
    noise into a steady growth of the widest variances. And noise turns a direction of almost no
    weight through a large angle, so it comes last in the factorisation, where it drags no other.
    """
    values, vectors = spectrum_of(P)
    rotation = vectors[
        :, np.argsort(-np.abs(values - form_of(P).shift(factors_of(P).D)), kind="stable")
    ]
    R = small.symmetrize(rotation.T @ (P.R + h * velocity.dR) @ rotation)
    moved = retract(P, velocity, h, R, rotation)
    moved.logdet()
    return moved
