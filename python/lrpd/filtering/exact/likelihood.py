"""The exact log-likelihood, as a smooth function of the model.

With the filter's block-diagonal Σ for S, log det S = log det Σ + tr log(Σ⁻¹S). The trace is
estimated by stochastic Lanczos quadrature (Ubaru, Chen and Saad 2017), in the same iteration that
finds rᵀS⁻¹r. A truncation is not smooth in the model, so the gains and the probes are held fixed
while the model varies. That changes the cost and the noise of the estimate, but not its mean.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...covariance.gaussian import LOG_2PI
from ...factors.sampling import sampler
from ...linalg.draws import MANY_PROBES
from ...linalg.precision import SMALLEST
from ...linalg.tall import Tall, tall
from ...operators.composite import add, parts_of
from ...operators.explicit import Scaling, Sparse
from ...operators.krylov import column_coefficients, log_quadrature
from ...processes.agreement import agreed
from ...riccati.stepping import Breakdown
from ..base import ForwardPass, PlainFilter, Step
from ..calibration.ensemble import affordable_errors
from ..model import PreparedModel
from ..update.conditioning import Prior
from ..update.sensors import sensors_of
from .innovations import Gain, InnovationCovariance, side_by_side

# Nats. Differences of the likelihood over a small share of a standard error must stand out from it.
_TOLERANCE = 1e-5


class LogLikelihood(NamedTuple):
    value: float
    error: float = 0.0  # the standard error that the probes leave
    iterations: int = 0


class FixedGainLikelihood:
    """The log-likelihood of any model near the one that made a `forward` pass."""

    def __init__(self, forward: ForwardPass, rng: np.random.Generator) -> None:
        self._gains = [_gain(forward, n) for n in range(len(forward.steps))]
        observed = [gain for gain in self._gains if gain is not None]
        self.probes = max(affordable_errors(forward.model.dim), MANY_PROBES)
        self._probes = [_draw(gain, self.probes, rng) for gain in observed]
        self._count = sum(int(gain.sensors.count) for gain in observed)
        self._logdet = sum(gain.update.logdet for gain in observed)
        # Every update uses the same probes of its own, so their errors may all add up.
        self._logdet_error = sum(math.sqrt(gain.update.logdet_variance) for gain in observed)

    def __call__(
        self, model: PreparedModel, prior: PlainFilter, steps: Iterable[Step], most_iterations: int
    ) -> LogLikelihood:
        """Raises `Breakdown` if it would take more iterations."""
        S = InnovationCovariance(model, prior, steps, self._gains, keeps_states=False)
        iterates = column_coefficients(S, side_by_side(S.of_data().innovations, self._probes))
        lengths, squares = [], [next(iterates)[1]]
        for length, left in islice(iterates, most_iterations):
            # What the next iteration would add to bᵀS⁻¹b, for the data and for a probe.
            remaining = np.maximum(length, 1.0) * left
            lengths.append(length)
            squares.append(left)
            if remaining[0] + remaining[1:].mean() <= _TOLERANCE:
                return self._estimate(np.array(lengths), np.array(squares))
        raise Breakdown(
            f"the likelihood has not converged in {most_iterations} iterations; raise the rank of "
            "the prior, or give N positive variances if the observations may be degenerate"
        )

    def _estimate(self, lengths: Array, squares: Array) -> LogLikelihood:
        """From the step lengths and the squared residuals of CG, with the data in column 0."""
        quadratic, squares = float(lengths[:, 0] @ squares[:-1, 0]), squares[:, 1:]
        logs = log_quadrature(lengths[:, 1:], squares[1:] / np.maximum(squares[:-1], SMALLEST))
        # A probe's squared length should be `count`. Dividing by it removes the noise of the scale.
        mean = float(np.average(logs, weights=squares[0]))
        scatter = float(np.std(squares[0] * (logs - mean), ddof=1)) / math.sqrt(self.probes)
        logdet = self._logdet + self._count * mean
        value = agreed(-0.5 * (quadratic + logdet + self._count * LOG_2PI))
        return LogLikelihood(value, 0.5 * math.hypot(scatter, self._logdet_error), len(lengths))


def _gain(forward: ForwardPass, n: int) -> Gain | None:
    """That of step n, without correlations in a sparse Q or N, which have no exact sampler."""
    transition, sensors, _ = forward.inputs(n)
    if sensors is None:
        return None
    start = forward.before(n)
    predicted = start if transition is None else start.predict(transition, start.mean, 1.0).plain
    C, N = sensors.operators()
    explicit, factored, _ = parts_of(N)
    if isinstance(explicit, Sparse):
        sensors = sensors_of(C, add(Scaling(explicit.diagonal), *factored), forward.model.dim)
    update = sensors.condition(Prior(predicted.prior.flattened()), start.rank)
    return Gain(update, sensors, forward.steps[n].damping)


def _draw(gain: Gain, count: int, rng: np.random.Generator) -> Tall:
    """Columns with the covariance Σ."""
    states = sampler(gain.update.prior.factors)(count, rng).array()
    return (tall(gain.sensors.measure(states)) + gain.sensors.noise_sampler(count, rng)).stored()
