"""When a fit stops, and how the default method sets its sample sizes and step sizes.

`FitStatus` lists every way in which a run ends, and `FitController.run` is the loop of both
methods. The default method, `AutoController`, has two phases:

1. `DescentPhase` takes nearly full steps, and doubles a sample whenever its noise stalls progress.
   Most runs end here.
2. `AveragingPhase` takes over if larger samples would cost too much. It fixes their size, and
   averages many short steps. If the average misses its tolerance, a new descent begins from it.

Both judge a step by the reduction of the KL divergence that its fresh sample predicts, in nats.
Along a valley that reduction understates what is left, so neither phase converges while the
iterates drift, unless the fit is exact to rounding.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from itertools import pairwise
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._types import Array
from ..covariance.gaussian import Gaussian
from ..diagonals.base import Diag
from ..linalg import small
from ..linalg.small import dot
from ..riccati.stepping import Breakdown, overflow_as_breakdown
from .expectations import affordable_pairs, draws
from .natural_gradient import GaussianIterate, NaturalGradientStep, StepSettings, step_for
from .step_size import (
    NOISE_MARGIN,
    BarzilaiBorwein,
    Reduction,
    RobbinsMonro,
    StepFraction,
    UpdateSettings,
    total,
)
from .target import NotFinite, OutOfGradients, Target, Unbounded
from .whitened import Whitened, representable

State = TypeVar("State")


class FitStatus(Enum):
    """The stopping criteria. A step that keeps failing raises `Breakdown` instead."""

    RUNNING = auto()
    CONVERGED = auto()  # the predicted reduction is within the tolerance, and there is no drift
    TOO_NOISY = auto()  # no progress, and the sampling noise is above the tolerance
    NO_PROGRESS = auto()  # the predicted reduction has stopped falling for another reason
    MAX_STEPS = auto()
    MAX_GRADIENTS = auto()
    CALLBACK = auto()


_WINDOW = 3  # successive steps that are judged together, since one may be lucky
_PATIENCE = 100  # steps without a new best iterate
_AVERAGED_STEPS = 50
_MAX_AVERAGES = 3  # one fails if it began too far away, or met an outlier in its last steps
_DRIFT_MOVES = 4
_DRIFT_RATIO = 1.6  # ‖Σ moves‖² / Σ ‖move‖², which is 1 for a random walk and 4 for a straight line
_MIN_SLOWING = 0.3  # so that an extrapolation is at most about three times the last

# Failed steps.
_BACKTRACK = 0.3  # the factor on a step at each failure in a row
_MAX_BACKTRACKS = 14  # which shorten it by 10⁷
_MAX_FAILURES = 30  # among the latest `_PATIENCE` attempts

# Tolerances, in nats.
_EXACT = 1e-10  # no sample of a target that differs from the fit predicts so little by chance
_NOISELESS_TOLERANCE = 1e-6  # for each unit of rank
_TOLERANCE = 1e-3  # with sampling noise
_TOLERANCE_PER_ENTRY = 5e-5  # of the Hessian, each of which has noise of its own
_TOLERANCE_PER_DIM = 2e-4  # allowed besides once a sample is large, as its noise grows with d
_AVERAGED_TOLERANCE = 3e-3  # for each dimension

# Sample sizes. A shared sample counts d directions for each pair, and is large at 32 pairs.
_LARGE_SAMPLE, _MAX_SAMPLE, _LARGE_PAIRS = 128, 4096, 32
_LEAST_FOR_MEAN = 8  # pairs, once there is noise: the minimum of a smaller sample is badly biased
_STALLED = 0.3  # of the last reduction; a step that noise does not hold up leaves less
_HEADROOM = 0.7  # of the tolerance, from which on samples grow, as the next may be a little noisier
# A sample grows if its noise has these shares of the predicted reduction and of the largest noise.
_SHARE_OF_REDUCTION, _SHARE_OF_NOISE = 0.05, 0.25

# The change of phase.
_AVERAGING_COST = 50_000  # gradients, about what an average takes
_AVERAGING_SAMPLE = 640  # directions
_MAX_AVERAGING_DIM = 200  # beyond this it is noisier than the descent, and serves only for outliers
_NEAR = 30.0  # nats: averaging is too slow for a run that has never come closer
_OUTLIER = 1e3  # nats of noise, which show that one far point has ruled a sample
_RETREAT = 0.7  # the factor on the deviations after an outlier, which keeps the next sample nearer
_STRIDE = 5  # averaged steps that count as one move in the test for drift

# The test of the tails: a few wide points first, since what one point in a hundred meets, one in
# eight meets at twice the width.
_SCREENING_PAIRS, _SCREENING_WIDTH = 24, 2.0
_TAIL_WIDTH = 1.2
_SKEWED = 30.0  # the mean misfit over the median one, which is at most 2.2 for a quadratic V


class BestIterate(Generic[State]):
    """The iterate for which the largest predicted reduction in a window of steps was least."""

    def __init__(self, start: State, reduction: float = math.inf) -> None:
        self.state, self.reduction = start, reduction
        self.age = 0  # steps since then
        self._window = deque[float](maxlen=_WINDOW)

    def note(self, state: State, reduction: float) -> None:
        self._window.append(reduction)
        self.age += 1
        if len(self._window) == _WINDOW and max(self._window) < self.reduction:
            self.state, self.reduction, self.age = state, max(self._window), 0

    def or_latest(self, latest: State) -> tuple[State, float]:
        """The `latest` has had the most steps, so it is chosen unless it is twice as bad."""
        if max(self._window, default=0.0) > 2.0 * self.reduction:
            return self.state, self.reduction
        return latest, self._window[-1] if self._window else math.inf


class FitController(ABC, Generic[State]):
    """The loop of a fit. A method supplies its step, and its test of convergence."""

    default_steps: int

    def __init__(self, start: State) -> None:
        self.state, self.best = start, BestIterate(start)
        self.steps = self.rejections = 0
        self.history: dict[int, float] = {}  # the predicted reduction, by step
        self._failures = deque[bool](maxlen=_PATIENCE)

    @abstractmethod
    def step(self, damping: float) -> State:
        """The state after a step that is shortened by `damping`. May raise `Breakdown`."""

    @abstractmethod
    def review(self, is_last: bool) -> FitStatus:
        """Judges the step just taken, and prepares the next."""

    def run(self, max_steps: int, callback: Callable[[FitStatus], bool]) -> FitStatus:
        try:
            while True:
                self.state = self._step_with_backtracking()
                self.steps += 1
                status = self.review(self.steps == max_steps)
                if callback(status) and status is not FitStatus.CONVERGED:
                    return FitStatus.CALLBACK
                if status is not FitStatus.RUNNING:
                    return status
                if self.steps == max_steps:
                    return FitStatus.MAX_STEPS
        except OutOfGradients:
            return FitStatus.MAX_GRADIENTS

    def record(self, reduction: float) -> None:
        self.history[self.steps] = reduction
        self.best.note(self.state, reduction)

    def _step_with_backtracking(self) -> State:
        backtracks = 0
        while True:
            try:
                with overflow_as_breakdown("the fit overflows float64; rescale V, or lower dt"):
                    state = self.step(_BACKTRACK**backtracks)
            except Breakdown as cause:
                self.rejections += 1
                self._failures.append(True)
                backtracks += 1
                is_lasting = backtracks > _MAX_BACKTRACKS or sum(self._failures) > _MAX_FAILURES
                if is_lasting or isinstance(cause, Unbounded):
                    raise
            else:
                self._failures.append(False)
                return state


class AutoController(FitController[GaussianIterate]):
    """The default method: natural-gradient steps, in a descent and then perhaps an average."""

    default_steps = 500

    def __init__(
        self,
        target: Target,
        initial: Gaussian,
        samples: int | None,
        dt: float | None,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(GaussianIterate.of(initial))
        self._target, self._rng, self._dt = target, rng, dt
        self._pairs = 2 * math.ceil((samples or 1) / 4)
        self.reductions: list[Reduction] = []  # of the latest step, one for each sample
        self._failed_averages = 0
        self._begin_descent()

    def _begin_descent(self) -> None:
        cov = self.state.cov
        self._closest = math.inf, self.state  # the least predicted reduction, and from where
        self._step = step_for(self._target, cov, self._rng)
        self._descent = DescentPhase(self._step, cov, self._pairs, self._dt)
        self._phase: DescentPhase | AveragingPhase = self._descent

    def step(self, damping: float) -> GaussianIterate:
        try:
            state, self.reductions = self._step(
                self._phase.start_of_step(self.state), self._phase.settings, damping
            )
        except Breakdown:
            self._descent.drift.forget_jump()  # the next attempt starts from before it
            raise
        finally:
            self.rejections += self._step.failed_trials
            self._step.failed_trials = 0
        if (predicted := total(*self.reductions).predicted) < self._closest[0]:
            self._closest = predicted, self.state
        return state

    def review(self, is_last: bool) -> FitStatus:
        dim, (predicted, noise) = self.state.cov.dim, total(*self.reductions)
        if isinstance(self._phase, AveragingPhase):
            status = self._phase.review(self.state, predicted)
            # An average is better than any of its steps.
            self.best = BestIterate(self.state, self._phase.error)
            self.record(predicted if status is FitStatus.RUNNING else self._phase.error)
            self._failed_averages += status is FitStatus.TOO_NOISY
            if status is FitStatus.TOO_NOISY and self._failed_averages < _MAX_AVERAGES:
                self._begin_descent()
                return FitStatus.RUNNING
            return status

        self.record(predicted)
        self._descent.observe(self.state, self.reductions)
        if self._descent.has_converged:
            if self._descent.covers_tails or not _misses_tails(self._target, self.state, self._rng):
                return FitStatus.CONVERGED
            self._descent.cover_tails()
            return FitStatus.RUNNING

        self._descent.grow_samples()
        of_low_rank = self.reductions[0]
        if self._target.uses_hvp and of_low_rank.noise > _OUTLIER * dim:
            # Central differences average the curvature that single points find too erratic.
            self._target.uses_hvp = False
            self._begin_descent()
        elif self._may_average and noise > _OUTLIER:
            closest = self._closest[1]
            self.state = GaussianIterate(closest.mean, closest.cov.narrowed(_RETREAT))
            self._phase = AveragingPhase(dim)
        elif self._may_average and self._is_averaging_cheaper:
            self._phase = AveragingPhase(dim)
        elif self.best.age >= _PATIENCE:
            return FitStatus.TOO_NOISY if self._descent.was_too_noisy else FitStatus.NO_PROGRESS
        return FitStatus.RUNNING

    @property
    def _may_average(self) -> bool:
        return self._dt is None and self._closest[0] <= _NEAR

    @property
    def _is_averaging_cheaper(self) -> bool:
        # Noise falls as 1/n, which projects what the descent would cost to meet the tolerance.
        cost = self._target.cost * self._descent.excess_noise
        return cost > _AVERAGING_COST and self.state.cov.dim <= _MAX_AVERAGING_DIM


class DescentPhase:
    """Nearly full steps, on samples that grow as in Byrd, Chin, Nocedal and Wu (2012)."""

    def __init__(
        self, step: NaturalGradientStep, cov: Whitened, pairs: int, dt: float | None
    ) -> None:
        def rule() -> StepFraction:
            return BarzilaiBorwein() if dt is None else StepFraction(-math.expm1(-dt))

        sizes = max(pairs, step.min_pairs), pairs, pairs
        self.settings = StepSettings(*(UpdateSettings(size, rule()) for size in sizes))
        self._least_for_mean = _LEAST_FOR_MEAN if step.directions_per_pair == 1 else pairs
        self._large = max(_LARGE_SAMPLE // step.directions_per_pair, _LARGE_PAIRS)
        self._largest = max(_MAX_SAMPLE // step.directions_per_pair, _LARGE_PAIRS)
        self._tail_pairs = 2 * math.ceil(_LARGE_SAMPLE / step.directions_per_pair)
        self._least_tolerance = max(_TOLERANCE, _TOLERANCE_PER_ENTRY * step.entries)
        self._noiseless_tolerance = _NOISELESS_TOLERANCE * (cov.rank + 1)
        self.drift = DriftDetector()
        self._recent = deque[Reduction](maxlen=_WINDOW)
        self._small_steps = 0  # in a row
        self._samples: list[tuple[UpdateSettings, float]] = []  # the latest, each with its noise
        self._tolerance = self._least_tolerance  # for the latest step
        self.excess_noise = 0.0  # the noise over the tolerance, once a sample is large
        self.was_too_noisy = False  # at any step on the largest sample

    def observe(self, state: GaussianIterate, reductions: list[Reduction]) -> None:
        """Notes a step, and whether its predicted reduction was small.

        Small means within the tolerance, and explained by the noise. A large sample is spared the
        second test, as the reduction is then of first order in the error of competing directions.
        """
        self._recent.append(latest := total(*reductions))
        self._samples = list(zip(self.settings, (each.noise for each in reductions), strict=False))
        pairs = max(self._samples, key=itemgetter(1))[0].pairs  # of the noisiest sample
        is_large, noise = pairs >= self._large, total(*self._recent).noise / len(self._recent)

        self._tolerance = self._least_tolerance
        if is_large:  # each doubling of the sample then buys less, which bounds the cost
            self._tolerance += _TOLERANCE_PER_DIM * state.cov.dim * math.sqrt(pairs / self._large)
        by_chance = NOISE_MARGIN * noise + self._noiseless_tolerance
        self.drift.observe(state, self._least_tolerance if noise > _EXACT else by_chance)
        is_explained = latest.predicted <= by_chance
        is_small = max(noise, latest.predicted) <= self._tolerance and (is_explained or is_large)
        self._small_steps = self._small_steps + 1 if is_small else 0
        self.excess_noise = noise / self._tolerance if is_large and not is_small else 0.0
        self.was_too_noisy |= pairs >= self._largest and noise > self._tolerance

    @property
    def has_converged(self) -> bool:
        predicted, noise = self._recent[-1]
        is_exact = predicted + noise <= _EXACT and len(self._recent) > 1
        return is_exact or (self._small_steps >= _WINDOW and self.drift.is_stationary)

    @property
    def _is_stalled(self) -> bool:
        recent = [each.predicted for each in self._recent]
        return len(recent) == _WINDOW and recent[-1] > _STALLED * recent[-2]

    def grow_samples(self) -> None:
        """If the predicted reduction has stalled, doubles the samples whose noise holds it up."""
        predicted, noise = self._recent[-1]
        if self._samples[-1][1] > self._tolerance:  # the noise of the mean's sample
            self.settings.mean.pairs = max(self.settings.mean.pairs, self._least_for_mean)
        if self._is_stalled and max(predicted, noise) > _HEADROOM * self._tolerance:
            largest = max(own for _, own in self._samples)
            least = max(_SHARE_OF_REDUCTION * predicted, _SHARE_OF_NOISE * largest)
            for sample, own in self._samples:
                if own > least and sample.pairs < self._largest:
                    sample.pairs *= 2

    def start_of_step(self, state: GaussianIterate) -> GaussianIterate:
        return self.drift.extrapolate(state) if self._is_stalled else state

    @property
    def covers_tails(self) -> bool:
        """Whether the samples are so large that they seldom miss what 1 point in 100 meets."""
        return all(sample.pairs >= self._tail_pairs for sample, _ in self._samples)

    def cover_tails(self) -> None:
        """Enlarges the samples, and forgets the steps that were taken on smaller ones."""
        for sample, _ in self._samples:
            sample.pairs = max(sample.pairs, self._tail_pairs)
        self._small_steps = 0
        self._recent.clear()


class AveragingPhase:
    """Stochastic approximation with falling step sizes, on samples of a fixed size.

    In a hierarchical model a few far points have huge gradients, and E[∇V] may not even exist. A
    larger sample then only meets farther points. The average starts again while the iterates drift.
    """

    def __init__(self, dim: int) -> None:
        self._pairs = max(2 * (_AVERAGING_SAMPLE // (2 * dim)), _LARGE_PAIRS)
        self._tolerance = _AVERAGED_TOLERANCE * max(dim, 2)
        self._recent = deque[float](maxlen=_DRIFT_MOVES * _STRIDE)
        self._drift = DriftDetector()
        self.error = math.inf  # the estimated KL divergence of the average from the optimum
        self._restart()

    def start_of_step(self, state: GaussianIterate) -> GaussianIterate:
        return state

    def _restart(self) -> None:
        self.settings = StepSettings(
            *(UpdateSettings(self._pairs, RobbinsMonro()) for _ in range(3))
        )
        self._steps = 0

    def review(self, state: GaussianIterate, predicted: float) -> FitStatus:
        self._steps += 1
        self._recent.append(predicted)
        if self._steps % _STRIDE == 0:
            least = max(float(np.mean(self._recent)), self._tolerance / _STRIDE)
            self._drift.observe(state, least)
            if self._drift.is_drifting:
                self._restart()
        if self._steps < _AVERAGED_STEPS:
            return FitStatus.RUNNING
        # Without drift, what a step predicts is noise, of which an average of n has 1/n. Its
        # weights favour the later steps, so only the recent ones are counted.
        self.error = float(np.mean(self._recent)) / len(self._recent)
        return FitStatus.CONVERGED if self.error <= self._tolerance else FitStatus.TOO_NOISY


class _Point(NamedTuple):
    """An iterate without its basis, in coordinates in which it can be extrapolated."""

    mean: Array
    log_scale: Diag
    log_deviations: Array  # of Λ, ascending

    def minus(self, other: _Point) -> _Point:
        return _Point(
            self.mean - other.mean,
            self.log_scale - other.log_scale,
            self.log_deviations - other.log_deviations,
        )

    def inner(self, other: _Point, cov: Whitened) -> float:
        """The inner product of two moves near `cov` whose squared norm is their KL divergence."""
        shifts = cov.whiten(np.vstack([self.mean, other.mean]))
        inside = (move.log_deviations + move.log_scale.mean() for move in (self, other))
        outside = (1.0 - cov.rank / cov.dim) * (self.log_scale * other.log_scale).trace(cov.dim)
        return 0.5 * dot(shifts[0], shifts[1]) + dot(*inside) + outside


class DriftDetector:
    """Tells steady motion of the latest iterates from a random walk, and can extrapolate it.

    Each update holds the other parts fixed. Where they are tightly coupled, as a hierarchical
    scale is with the variances below it, they move along a valley together in many small steps.
    """

    def __init__(self) -> None:
        self._points = deque[_Point](maxlen=_DRIFT_MOVES + 1)
        self._states = deque[GaussianIterate](maxlen=_DRIFT_MOVES + 1)
        self._last_jump: tuple[_Point, float] | None = None  # a drift, and the multiple taken
        self._has_jumped = False
        self.is_drifting = self.is_stationary = False  # neither, while the moves are too few

    def observe(self, state: GaussianIterate, least: float) -> None:
        """Adds an iterate. A net move of less than `least` nats is no drift."""
        cov, points = state.cov, self._points
        if self._has_jumped:  # the first step after a jump only returns to the valley's floor
            self._has_jumped = False
            return
        deviations = 0.5 * np.log(np.sort(cov.variances))
        points.append(_Point(state.mean, cov.scale.mapped(np.log), deviations))
        self._states.append(state)
        if len(points) <= _DRIFT_MOVES:
            return
        moves = (after.minus(before) for before, after in pairwise(points))
        path, net = sum(move.inner(move, cov) for move in moves), points[-1].minus(points[0])
        # S and Λ can drift while P stays as it is, so the size of the move is that of the Gaussian.
        is_straight = net.inner(net, cov) > max(_DRIFT_RATIO * path, least)
        self.is_drifting = is_straight and state.gaussian.kl(self._states[0].gaussian) > least
        self.is_stationary = not self.is_drifting
        if self.is_stationary:
            self._last_jump = None

    def forget_jump(self) -> None:
        self._last_jump, self._has_jumped = None, False

    def extrapolate(self, state: GaussianIterate) -> GaussianIterate:
        """`state`, moved along any drift to where the secant method expects it to vanish."""
        if not self.is_drifting:
            return state
        cov, drift = state.cov, self._points[-1].minus(self._points[0])
        self._points.clear()
        self.is_drifting, self._has_jumped, times = False, True, 2.0
        if self._last_jump is not None:
            before, taken = self._last_jump
            slowing = 1.0 - before.inner(drift, cov) / before.inner(before, cov)
            if slowing > 1.0:  # the last jump went too far, and the steps are undoing it
                self.forget_jump()
                return state
            times = (1.0 + taken) / max(slowing, _MIN_SLOWING)
        # No variance changes by more than a factor of e, nor the whole by more than d nats.
        largest = max(*map(abs, drift.log_scale.extent()), small.largest(drift.log_deviations))
        times = min(times, 1.0 / max(2.0 * largest, math.sqrt(drift.inner(drift, cov) / cov.dim)))
        self._last_jump = drift, times

        moved = cov.rescaled((times * drift.log_scale).mapped(np.exp))
        variances = np.sort(cov.variances) * np.exp(2.0 * times * drift.log_deviations)
        places = np.argsort(np.argsort(moved.variances))
        moved = replace(moved, variances=representable(variances[places]))
        return GaussianIterate(state.mean + times * drift.mean, moved)


def _misses_tails(target: Target, state: GaussianIterate, rng: np.random.Generator) -> bool:
    """Whether ∇V/ε departs from the gradient of the fit mostly at a few points, as at a wall.

    Small samples can all miss those points, and then agree on a wrong fit.
    """
    mean, cov = state.mean, state.cov

    def is_skewed(pairs: int, width: float, if_not_finite: bool) -> bool:
        misfits = []
        try:
            for white, offsets in draws(cov, affordable_pairs(pairs, cov.dim), rng):
                for side in (width, -width):
                    misfit = cov.whiten_gradients(target.gradients(mean + side * offsets))
                    misfit -= side * white
                    misfits.append(np.einsum("nd,nd->n", misfit, misfit))
        except (NotFinite, FloatingPointError):
            return if_not_finite
        values = np.concatenate(misfits)
        usual = _SKEWED / width**2 * np.median(values)
        return bool(values.mean() > max(usual, NOISE_MARGIN * _TOLERANCE))

    # If ∇V fails so near the fit as the second sample is, larger samples would only fail too.
    return is_skewed(_SCREENING_PAIRS, _SCREENING_WIDTH, True) and is_skewed(
        2 * _LARGE_SAMPLE, _TAIL_WIDTH, False
    )
