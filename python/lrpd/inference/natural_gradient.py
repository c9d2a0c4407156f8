"""One step of the default method: a natural-gradient step on each part of the Gaussian in turn.

The best Gaussian has E[∇V] = 0, and its P is as near to the inverse of E[∇²V/ε] as its form allows.
A step samples these expectations under the current Gaussian, and updates

1. the diagonal of P, by regression on random probes,
2. the low-rank part of P, by one iteration of an eigensolver, and
3. the mean, by L-BFGS preconditioned with P, or by Newton's step.

Each update also reports the reduction of the KL divergence that it predicts, and how much of that
is sampling noise. From these the controller sets the sample sizes and decides when to stop.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._caching import cached_property
from .._types import Array
from ..covariance.gaussian import Gaussian
from ..linalg import small
from ..linalg.precision import LEAST_SQUARE, LOOSE_ROUNDING
from ..linalg.rows import share, whole
from ..linalg.tall import combined_rows, tall
from ..processes.agreement import shared
from ..riccati.stepping import Breakdown
from .covariance_update import DIAGONAL_UPDATES, LowRankUpdate
from .expectations import (
    FixedDraws,
    QuadraticModel,
    SplitSample,
    antithetic_gradients,
    is_low_dimensional,
    quadratic_models,
)
from .step_size import MAX_GROWTH, NO_REDUCTION, NOISE_MARGIN, Reduction, UpdateSettings, total
from .step_size import finite_dot as dot
from .target import NotFinite, Target, Unbounded
from .whitened import Whitened

_MIN_DIFFERENCES = 6  # in each half of a shared sample, or the two agree by chance too often
_ITERATIONS = 10  # of L-BFGS on one sample, after which a new P helps more
# Beside a quadratic model, L-BFGS need only bring the mean to where Newton's step can take over.
_ROUGH_ITERATIONS, _ROUGH_TOLERANCE = 3, 0.3  # the second in nats
_LINE_SEARCH_TRIALS = 40  # which span more than twenty decades
_FIRST_TRIAL = 10.0  # the longest first trial, in standard deviations
_SHORT_STEP = 3.0  # standard deviations, which cannot leap over a peak
_SAFEGUARD = 0.2  # the least share of a bracket that a trial removes


class StepSettings(NamedTuple):
    """What the controller sets for a step."""

    low_rank: UpdateSettings
    diagonal: UpdateSettings
    mean: UpdateSettings


@dataclass(eq=False)
class GaussianIterate:
    mean: Array
    cov: Whitened

    @classmethod
    def of(cls, gaussian: Gaussian) -> GaussianIterate:
        return cls(gaussian.mean, Whitened.of(gaussian.cov))

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.cov.covariance())


class NaturalGradientStep:
    """A step in which each update draws a sample of its own.

    With m ≤ 3p + 8 directions searched and n points, it takes O(n m) gradients or Hessian
    products, and O(d m (m + n)) further work.
    """

    def __init__(self, target: Target, cov: Whitened, rng: np.random.Generator) -> None:
        self._target, self._rng = target, rng
        self._update_diagonal = DIAGONAL_UPDATES[cov.form.name](target, rng)
        self._update_low_rank = LowRankUpdate(target, rng)
        self._previous_move: Array | None = None
        self.failed_trials = 0  # of line searches, at points where ∇V was not finite
        self.min_pairs = 2
        self.directions_per_pair = 1  # that one unit of a sample's size explores
        self.entries = cov.rank**2  # of the Hessian, that are estimated one by one

    def __call__(
        self, state: GaussianIterate, settings: StepSettings, damping: float = 1.0
    ) -> tuple[GaussianIterate, list[Reduction]]:
        """The next iterate, and the reduction predicted by each sample, in the order of `settings`.

        After a failed step, a `damping` below 1 shortens it, and scales down P's deviations too.
        """
        # The failure may have come from the tails of the sample, which only a narrower one avoids.
        mean, cov = state.mean, state.cov.narrowed(damping)
        try:
            self._prepare(mean, cov, settings)
            cov, diagonal, residuals = self._update_diagonal(
                self._sample(settings.diagonal), settings.diagonal.fraction, mean, cov, damping
            )
            low_rank = NO_REDUCTION
            if not self._update_diagonal.is_equilibrating:
                sample, rule = self._sample(settings.low_rank), settings.low_rank.fraction
                cov, low_rank = self._update_low_rank(sample, rule, mean, cov, residuals, damping)
            mean, shift = self._update_mean(settings.mean, mean, cov, damping)
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
            raise Breakdown(
                "the curvature overflows float64; rescale V, or start nearer to its minimum"
            ) from None
        least, most = cov.scale.extent()
        if not math.sqrt(LEAST_SQUARE) < least <= most < 1.0 / math.sqrt(LEAST_SQUARE):
            raise Unbounded
        return GaussianIterate(mean, cov), self._by_sample([low_rank, diagonal, shift])

    def _by_sample(self, reductions: list[Reduction]) -> list[Reduction]:
        """The reductions, summed over the updates that share a sample."""
        return reductions

    def _prepare(self, mean: Array, cov: Whitened, settings: StepSettings) -> None:
        """Draws what the updates share."""

    def _sample(self, settings: UpdateSettings) -> SplitSample:
        return SplitSample((self._target, self._target), settings.pairs)

    def _update_mean(
        self, settings: UpdateSettings, mean: Array, cov: Whitened, damping: float
    ) -> tuple[Array, Reduction]:
        move, reduction = self._move_of_mean(settings.pairs, mean, cov)
        # Far from the optimum, successive moves say nothing about one another.
        is_near = reduction.predicted < 1.0 + NOISE_MARGIN * reduction.noise
        rule = settings.fraction
        fraction = rule.choose(self._previous_move if is_near else None, move, reduction)
        self._previous_move = move
        fraction = damping * rule.for_mean(fraction, reduction)
        return mean + fraction * cov.color(move[None])[0], reduction

    def _move_of_mean(self, pairs: int, mean: Array, cov: Whitened) -> tuple[Array, Reduction]:
        """The full update of the mean, in whitened coordinates."""
        return self._minimize(pairs, mean, cov, _ITERATIONS, LOOSE_ROUNDING)

    def _minimize(
        self, pairs: int, mean: Array, cov: Whitened, iterations: int, tolerance: float
    ) -> tuple[Array, Reduction]:
        objective = _SampleAverage(self._target, mean, cov, pairs, self._rng)
        try:
            return objective.minimize(iterations, tolerance)
        finally:
            self.failed_trials += objective.failed_trials


class SharedSampleStep(NaturalGradientStep):
    """A step in low dimension, where one sample gives all of E[∇V] and E[∇²V].

    The updates then query a quadratic model of V, which costs no gradients. The sample's size is
    that of the low-rank update, and counts sets of d central differences.
    """

    def __init__(self, target: Target, cov: Whitened, rng: np.random.Generator) -> None:
        super().__init__(target, cov, rng)
        self.min_pairs = 2 * math.ceil(_MIN_DIFFERENCES / cov.dim)
        self.directions_per_pair = cov.dim
        self.entries = cov.rank * cov.dim

    def _by_sample(self, reductions: list[Reduction]) -> list[Reduction]:
        return [total(*reductions)]

    def _prepare(self, mean: Array, cov: Whitened, settings: StepSettings) -> None:
        self._models = quadratic_models(self._target, mean, cov, settings.low_rank.pairs, self._rng)

    def _sample(self, settings: UpdateSettings) -> SplitSample:
        return SplitSample(self._models, 2)  # the least sample is exact for a quadratic

    def _move_of_mean(self, pairs: int, mean: Array, cov: Whitened) -> tuple[Array, Reduction]:
        newton = _newton_step(*self._models, cov)
        return newton or self._minimize(pairs, mean, cov, _ROUGH_ITERATIONS, _ROUGH_TOLERANCE)


def step_for(target: Target, cov: Whitened, rng: np.random.Generator) -> NaturalGradientStep:
    # In one dimension the differences have no point near the mean, and would miss a kink there.
    shared = is_low_dimensional(cov) and cov.dim > 1 and not target.uses_hvp
    return (SharedSampleStep if shared else NaturalGradientStep)(target, cov, rng)


def _newton_step(
    first: QuadraticModel, second: QuadraticModel, cov: Whitened
) -> tuple[Array, Reduction] | None:
    """The whitened move to the minimum of the models' mean, if it lies within their sample."""
    values, vectors = small.eigh(0.5 * (first.hessian + second.hessian))
    if values[0] <= 0.0:
        return None
    gradient = 0.5 * (first.gradient + second.gradient) @ vectors
    error = 0.5 * (first.gradient - second.gradient) @ vectors
    move = -gradient / values
    if dot(move, move) > cov.dim + 2:  # the mean squared radius of the differences
        return None
    shift = share(shared(np.linalg.solve)(whole(first.whitener).T, vectors @ move), cov.dim)
    reduction = Reduction(-0.5 * dot(gradient, move), 0.5 * dot(error, error / values))
    return cov.whiten(shift[None])[0], reduction


class _SampleAverage:
    """m ↦ the mean of V(μ + L (m + z))/ε over one fixed sample of z, known by its gradient.

    Its Hessian is I once P is right, so the first step of L-BFGS is then Newton's.
    """

    def __init__(
        self, target: Target, mean: Array, cov: Whitened, pairs: int, rng: np.random.Generator
    ) -> None:
        self._target, self._mean, self._cov, self._pairs = target, mean, cov, pairs
        self._halves = [FixedDraws(cov, pairs // 2, rng) for _ in range(2)]
        self.failed_trials = 0

    def minimize(self, iterations: int, tolerance: float) -> tuple[Array, Reduction]:
        """The m that L-BFGS reaches from 0 (Nocedal and Wright, algorithm 7.5)."""
        first, second = (self._gradient(self._mean, [half]) for half in self._halves)
        gradient, noise = 0.5 * (first + second), dot(first - second, first - second) / 8.0
        expected = 0.5 * dot(gradient, gradient)  # the reduction if P were right
        tolerance = max(tolerance, noise / NOISE_MARGIN**2)
        move, achieved = np.zeros_like(gradient), 0.0
        memory: list[tuple[Array, Array, float]] = []
        for iteration in range(iterations):
            # One step is always tried, since a small gradient may lie along a very flat valley.
            if 0.5 * dot(gradient, gradient) <= (tolerance if iteration else LOOSE_ROUNDING**2):
                break
            direction = _two_loop_recursion(gradient, memory)
            found = self._line_search(move, direction, dot(gradient, direction), tolerance)
            if found is None:
                break
            step, change = found[0] * direction, found[1] - gradient
            achieved += max(-dot(step, gradient + 0.5 * change), 0.0)  # the trapezoidal rule
            move, gradient = move + step, found[1]
            if (curvature := dot(step, change)) > 0.0:
                memory.append((step, change, curvature))
        predicted = achieved + 0.5 * dot(gradient, gradient)
        # Where P is narrower than the target, noise moves the mean farther than P predicts.
        noise *= max(predicted / (expected + noise + LOOSE_ROUNDING**2), 1.0)
        return move, Reduction(predicted, noise)

    def _gradient(self, centre: Array, halves: list[FixedDraws]) -> Array:
        """The whitened mean of ∇V/ε over these halves of the sample around `centre`."""
        mean: Array | None = None
        for half in halves:
            for _, offsets in half:
                weights = np.full((1, len(offsets)), 1.0 / (len(halves) * self._pairs))
                for gradients in antithetic_gradients(self._target, centre, offsets):
                    mean = combined_rows(weights, gradients, mean)
        assert mean is not None
        return self._cov.whiten_gradients(mean)[0]

    def _line_search(
        self, origin: Array, direction: Array, start: float, tolerance: float
    ) -> tuple[float, Array] | None:
        """A step length that halves the slope `start`, and the gradient there.

        That is Wolfe's strong curvature condition; there are no values of V for Armijo's. The
        secant method finds it. At a kink there is none, so once less than `tolerance` is at stake,
        the longest step that still descends is returned, if there was one.
        """
        if not start < 0.0:
            return None
        low, low_slope, high, high_slope = 0.0, start, math.inf, math.inf
        norm = math.sqrt(dot(direction, direction))
        length, longest = min(1.0, _FIRST_TRIAL / norm), None
        for _ in range(_LINE_SEARCH_TRIALS):
            slope, gradient = self._slope(origin + length * direction, direction)
            if abs(slope) <= -0.5 * start:
                if length * norm <= _SHORT_STEP:
                    return length, gradient
                # The slope is also small far beyond a peak with heavy tails.
                halfway = self._slope(origin + 0.5 * length * direction, direction)[0]
                if halfway < 0.0:
                    return length, gradient
                length, slope = 0.5 * length, halfway
                if length <= low:
                    low, low_slope, longest = 0.0, start, None
            if slope < 0.0:
                low, low_slope, longest = length, slope, (length, gradient)
            else:
                high, high_slope = length, slope
            if high == math.inf:
                length /= max(1.0 - slope / start, 1.0 / MAX_GROWTH)
            elif (high - low) * -start <= tolerance:
                break
            else:
                secant = low_slope / (low_slope - high_slope)
                length = low + (high - low) * min(max(secant, _SAFEGUARD), 1.0 - _SAFEGUARD)
        if high == math.inf:
            raise Unbounded
        return longest

    def _slope(self, move: Array, direction: Array) -> tuple[float, Array]:
        """The directional derivative, which is infinite where ∇V fails, and the gradient."""
        try:
            centre = (tall(self._mean) + self._cov.colored(tall(move))).new_array()[:, 0]
            gradient = self._gradient(centre, self._halves)
            dot(gradient, gradient)  # later products must not overflow
            return dot(gradient, direction), gradient
        except (NotFinite, FloatingPointError):
            self.failed_trials += 1
            return math.inf, move


def _two_loop_recursion(gradient: Array, memory: list[tuple[Array, Array, float]]) -> Array:
    """The direction of L-BFGS, from past steps s, changes y of the gradient, and their sᵀy."""
    direction, weights = -gradient, []
    for step, change, curvature in reversed(memory):
        weights.append(dot(step, direction) / curvature)
        _axpy(-weights[-1], change, direction)
    if memory:
        _, change, curvature = memory[-1]
        direction *= curvature / dot(change, change)
    for (step, change, curvature), weight in zip(memory, reversed(weights), strict=True):
        _axpy(weight - dot(change, direction) / curvature, step, direction)
    return direction


def _axpy(a: float, x: Array, y: Array) -> None:
    """y += a x, without a temporary array."""
    combined_rows(np.array([[a]]), x[None], y[None])
