"""The sampled flow of the paper, by Euler's scheme."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..covariance.gaussian import Gaussian
from ..linalg.tall import tall
from ..models.equation import Equation
from ..operators.composite import add
from ..operators.explicit import Scaling
from ..operators.factored import Factored
from ..riccati.euler import Euler
from ..riccati.stepping import Breakdown, Proposal
from .monitor import Verdict
from .natural import Natural
from .target import NotFinite, Target

_SAMPLES = 32
_TOLERANCE = 0.05  # nats for each axis
_FIRST_AUDIT = 50
_AUDIT_STEPS = 4


class Sample(NamedTuple):
    offsets: Array  # x − μ, (K, d)
    gradients: Array  # ∇V(x)/ε, (K, d)


@dataclass(eq=False)
class Sampled:
    """A Gaussian with its sample, so that a step to where the gradient fails is itself refused."""

    gaussian: Gaussian
    sample: Sample | None = None


class Stein:
    """μ̇ = −E[∇V] and Ṗ = 2εI − D Bᵀ − B Dᵀ, projected; D Bᵀ is the mean of ∇V(x) (x − μ)ᵀ.

    A step takes K gradients and O(d p (K + p)) further work.
    """

    default_steps = 10_000
    shortened = 0

    def __init__(
        self, target: Target, samples: int | None, dt: float, rng: np.random.Generator
    ) -> None:
        self.dt = dt
        self._target = target
        self._samples = samples or _SAMPLES
        self._rng = rng
        self._steps = 0
        self._next_audit = _FIRST_AUDIT
        self._gap = np.inf

    def start(self, initial: Gaussian) -> Sampled:
        return Sampled(initial)

    def step(self, t: float, state: Sampled, h: float) -> Proposal[Sampled]:
        mean, P = state.gaussian.mean, state.gaussian.cov
        offsets, gradients = state.sample or self._draw(state.gaussian)
        epsilon = self._target.epsilon
        D, B = tall(gradients.T), tall(offsets.T)
        half = Factored(D, -epsilon / len(offsets), B)
        rate = add(Scaling(2.0 * epsilon), half, half.T)
        euler = Euler(lambda _: Equation(Scaling(0.0), rate, Scaling(0.0)))
        try:
            cov = euler.step(t, P, h).state
            moved = Gaussian(mean - (h * epsilon) * gradients.mean(axis=0), cov)
            return Proposal(Sampled(moved, self._draw(moved)))
        except NotFinite:
            raise
        except (Breakdown, FloatingPointError):
            raise Breakdown(
                'the sampled flow is unstable; lower dt, raise samples, or use method="auto"'
            ) from None

    def _draw(self, gaussian: Gaussian) -> Sample:
        P = gaussian.cov
        offsets = self._rng.standard_normal((self._samples, P.dim))
        P._color(offsets.T, self._rng).new_array(offsets.T)
        return Sample(offsets, self._target.gradients(gaussian.mean + offsets))

    def judge(self, state: Sampled, last: bool) -> Verdict:
        """Measures the gap now and then. The run ends once it is small and has stopped falling."""
        self._steps += 1
        if self._steps < self._next_audit and not last:
            return Verdict(None)
        self._next_audit = int(1.3 * self._steps)
        previous, self._gap = self._gap, self._audit(state.gaussian)
        small = self._gap <= _TOLERANCE * (state.gaussian.cov.rank + 1)
        return Verdict(self._gap, converged=small and (last or self._gap > 0.9 * previous))

    def _audit(self, gaussian: Gaussian) -> float:
        """What a few steps of the default method would gain, beyond their noise.

        The flow's own samples cannot tell: in high dimension it stands still far from the optimum.
        """
        method = Natural(self._target, 32, None, self._rng)
        state, gap = method.start(gaussian), 0.0
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
                for _ in range(_AUDIT_STEPS):
                    state = method.step(0.0, state, 1.0).state
                    gap += sum(gain - min(2.0 * noise, 0.9 * gain) for gain, noise in method.reports)
        except Breakdown:
            return np.inf
        return gap
