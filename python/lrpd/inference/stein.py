"""The sampled flow of the paper, by Euler's scheme."""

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
from ..riccati.stepping import Breakdown, FixedSteps, Proposal, march
from .ensemble import batches
from .natural.method import Iterate, Natural
from .natural.sample_size import Report
from .natural.stopping import Verdict
from .target import Target
from .whitened import Whitened

_SAMPLES = 64  # the paper's order of magnitude
_TOLERANCE = 0.05  # nats for each axis
_FIRST_AUDIT = 50  # steps, which cost about as much as an audit
_PILOT_STEPS = 4  # after which the default method has nearly all of the gain
_SAFE_STEP = 0.25  # of the shortest time constant: P moves twice as fast, and is noisy
_AUDIT_GROWTH = 1.3  # of the steps between audits, so that they cost a logarithm
_STALLED = 0.9  # of the last gap
_MOST_EXCUSED = 0.9  # of a gain, as the estimate of its noise is noisy too
_PILOT_SAMPLES = 32  # enough for a noise below the tolerance


class Sample(NamedTuple):
    offsets: Array  # x − μ, (K, d)
    gradients: Array  # ∇V(x)/ε, (K, d)


@dataclass(eq=False)
class Sampled:
    """A Gaussian with its sample, so that a step to where the gradient fails is itself refused."""

    gaussian: Gaussian
    sample: Sample | None = None

    @property
    def cov(self) -> Whitened:
        return Whitened.of(self.gaussian.cov)


class Stein:
    """μ̇ = −E[∇V] and Ṗ = 2εI − D Bᵀ − B Dᵀ, projected; D Bᵀ is the mean of ∇V(x) (x − μ)ᵀ.

    A step takes K gradients and O(d p (K + p)) further work.
    """

    default_steps = 10_000
    shortened = 0

    def __init__(
        self, target: Target, samples: int | None, dt: float | None, rng: np.random.Generator
    ) -> None:
        self.dt = dt or 0.0
        self._target = target
        self._samples = samples or _SAMPLES
        self._rng = rng
        self._steps = 0
        self._next_audit = _FIRST_AUDIT
        self._gap = np.inf

    def start(self, initial: Gaussian) -> Sampled:
        if not self.dt:
            # The default method's narrowest variance is ε over the largest curvature.
            covs = [state.cov for state, _ in self._pilot(initial)]
            narrowest = [f.scale.extent()[0] ** 2 * min(f.variances.min(), 1.0) for f in covs]
            self.dt = _SAFE_STEP * float(min(narrowest, default=1.0)) / self._target.epsilon
        return Sampled(initial)

    def step(self, t: float, state: Sampled, h: float) -> Proposal[Sampled]:
        moved = self.advance(state.gaussian, state.sample or self.draw(state.gaussian), h)
        return Proposal(Sampled(moved, self.draw(moved)))

    def draw(self, gaussian: Gaussian) -> Sample:
        P = gaussian.cov
        offsets = as_rows(colored(P, normal(P.dim, self._samples, self._rng), self._rng))
        gradients = empty(*offsets.shape)
        for part in batches(self._samples, P.dim):
            self._target.gradients(gaussian.mean + offsets[part], gradients[part])
        return Sample(offsets, gradients)

    def advance(self, gaussian: Gaussian, sample: Sample, h: float) -> Gaussian:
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

    def judge(self, state: Sampled, last: bool) -> Verdict:
        """Measures the gap now and then. The run ends once it is small and has stopped falling."""
        self._steps += 1
        if self._steps < self._next_audit and not last:
            return Verdict(None)
        self._next_audit = int(_AUDIT_GROWTH * self._steps)
        previous, self._gap = self._gap, self._audit(state.gaussian)
        near = self._gap <= _TOLERANCE * (state.gaussian.cov.rank + 1)
        return Verdict(self._gap, converged=near and (last or self._gap > _STALLED * previous))

    def _audit(self, gaussian: Gaussian) -> float:
        """What a few steps of the default method would gain, beyond their noise.

        The flow's own samples cannot tell: in high dimension it stands still far from the optimum.
        """
        steps = [reports for _, reports in self._pilot(gaussian)]
        if len(steps) < _PILOT_STEPS:
            return np.inf
        return sum(
            gain - min(2.0 * noise, _MOST_EXCUSED * gain) for step in steps for gain, noise in step
        )

    def _pilot(self, gaussian: Gaussian) -> Iterator[tuple[Iterate, list[Report]]]:
        """A few steps of the default method, or those before it fails."""
        method = Natural(self._target, _PILOT_SAMPLES, None, self._rng)
        steps = march(method, FixedSteps(0.0, 1.0), 0.0, method.start(gaussian), [_PILOT_STEPS])
        with suppress(Breakdown):
            for _, step in steps:
                yield step.state, method.reports


def _retracted(P: Covariance, velocity: Velocity, h: float) -> Covariance:
    """The QR retraction for U and the additive one for R. Raises `LinAlgError` if it is singular.

    Both are chosen for a noisy tangent. The exponential retraction would turn the square of the
    noise into a steady growth of the widest variances. And noise turns a direction of almost no
    weight through a large angle, so it comes last in the factorisation, where it drags no other.
    """
    values, vectors = spectrum_of(P)
    turn = vectors[
        :, np.argsort(-np.abs(values - form_of(P).shift(factors_of(P).D)), kind="stable")
    ]
    R = small.symmetrize(turn.T @ (P.R + h * velocity.dR) @ turn)
    moved = retract(P, velocity, h, R, turn)
    moved.logdet()
    return moved
