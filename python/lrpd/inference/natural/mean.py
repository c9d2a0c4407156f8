"""The update of the mean: a search for E[∇V] = 0 on one fixed sample."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple, cast

import numpy as np

from ..._types import Array
from ...linalg import small
from ...linalg.rows import share, whole
from ...linalg.small import dot
from ...linalg.tall import combined_rows, tall
from ..curvature.quadratic import Quadratic
from ..ensemble import Ensemble
from ..retries import Unbounded
from ..target import NotFinite, Target, mirrored
from ..whitened import Whitened
from .sample_size import NOISE_MARGIN, Report, Sampling

_MEMORY = 8  # pairs of steps in L-BFGS; more gain little once P is nearly right
_ITERATIONS = 40  # on one sample, after which a new P helps more
_LATE_ITERATIONS = 10  # on a large one
_SAFE_PAIRS = 8  # on fewer, the average of a V that is not quadratic has spurious minima
_TRIALS = 40  # in a line search, which span twenty decades
_REACH = 10.0  # the longest first trial, in standard deviations, unless V has proved quadratic
# Beside a model, the search only brings the mean within its reach: a few iterations, to within so
# many nats. A new sample then costs less than going on.
_ROUGH_ITERATIONS, _ROUGH_NATS, _ROUGH_PAIRS = 3, 0.3, 4
_SHORT = 3.0  # a step that cannot leap over much
_EXACT_SHARE = 1e-6  # noise that a quadratic V leaves beside its squared gradient
_NO_NOISE = 1e-20  # nats, which are rounding error
_LARGE_SAMPLE = 128  # pairs; it comes late, when little is left to do
_LEAST_GAIN = 1e-12  # nats, far below any tolerance
_NOISE_SHARE = 0.02  # a minimum is not sought more closely than this share of its noise
_AT_REST = 1e-24  # nats: the square of a gradient that is rounding error
_STRAIGHT = 0.1  # of the slope: how far from linear a quadratic V may seem
_MOST_GROWTH = 10.0  # of a trial, where the secant says more
_GROWTH = 4.0  # of a trial, where the slope has steepened
_NARROW = 1e-3  # of its length: a bracket that is not worth another gradient
_LEAST_SPLIT = 0.3  # of the bracket, so that each trial shrinks it
_FIRST_SPLIT = 0.1  # the same from the origin, where an overshoot can be huge


class _Found(NamedTuple):
    length: float
    gradient: Array
    quadratic: bool


class MeanUpdate:
    """L-BFGS in the coordinates that whiten P, which make it Newton's method once P is right.

    Mirrored samples cancel the linear part of the gradient, so a Gaussian target has no noise.
    Within the reach of quadratic models, their own minimum is taken, at no further cost.
    """

    def __init__(self, target: Target, sampling: Sampling, rng: np.random.Generator) -> None:
        self.sampling = sampling
        self.shortened = 0
        self._target = target
        self._rng = rng
        self._last: Array | None = None

    def __call__(
        self, mean: Array, cov: Whitened, caution: float, models: tuple[Quadratic, Quadratic] | None
    ) -> tuple[Array, Report]:
        newton = None if models is None else _newton(models, cov)
        move, report = newton or self._descend(mean, cov, models is not None)
        gain, noise = report
        # Far from the optimum, successive moves say nothing about one another.
        near = gain < 1.0 + NOISE_MARGIN * noise
        fraction = self.sampling.fraction(self._last if near else None, move, report)
        fraction, self._last = self.sampling.held(fraction, gain), move
        shift = cov.color(move[None])[0]
        return mean + (caution * fraction) * shift, report

    def _descend(self, mean: Array, cov: Whitened, rough: bool) -> tuple[Array, Report]:
        """The whitened move to the minimum on a sample of the mean's own."""
        self._mean, self._cov = mean, cov
        self._ensembles = [Ensemble(cov, self.sampling.pairs // 2, self._rng) for _ in range(2)]
        first, second = self._halves(None, apart=True)
        noise = dot(first - second, first - second) / 8.0
        gradient = 0.5 * (first + second)
        safe = _ROUGH_PAIRS if rough else _SAFE_PAIRS
        if noise > _EXACT_SHARE * dot(gradient, gradient) + _NO_NOISE and self.sampling.raise_floor(
            safe
        ):
            return self._descend(mean, cov, rough)
        most = _ITERATIONS if self.sampling.pairs < _LARGE_SAMPLE else _LATE_ITERATIONS
        most, least = (_ROUGH_ITERATIONS, _ROUGH_NATS) if rough else (most, _LEAST_GAIN)
        move, gain = self._minimise(gradient, max(_NOISE_SHARE * noise, least), most)
        self._ensembles = []
        # Where P is narrower than the target, noise moves the mean farther than P predicts.
        noise *= max(gain / (0.5 * dot(gradient, gradient) + noise + _AT_REST), 1.0)
        return move, Report(gain, noise)

    def _halves(self, move: Array | None, *, apart: bool = False) -> Array:
        """The whitened mean gradient over the sample, (1, d), or over each half of it, (2, d)."""
        centre, sums = self._mean, list[Array]()
        if move is not None:
            centre = (tall(centre) + self._cov.colored(tall(move))).new_array()[:, 0]
        for ensemble in self._ensembles:
            total = None if apart or not sums else sums.pop()
            for _, offsets in ensemble:
                share = np.full((1, len(offsets)), (1.0 if apart else 0.5) / self.sampling.pairs)
                for gradients in mirrored(self._target, centre, offsets):
                    total = combined_rows(share, gradients, total)
            sums.append(cast(Array, total))
        return self._cov.whiten_gradients(np.vstack(sums) if apart else sums[0])

    def _minimise(self, gradient: Array, enough: float, most: int) -> tuple[Array, float]:
        """The whitened move, and the fall in E[V/ε] that it brings or leaves to be had."""
        move, fall, reach = np.zeros_like(gradient), 0.0, _REACH
        memory: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        for iteration in range(most):
            # One step is always tried, since a small gradient may lie along a very flat valley.
            if 0.5 * dot(gradient, gradient) <= (enough if iteration else _AT_REST):
                break
            direction = _direction(gradient, memory)
            found = self._search(move, direction, dot(gradient, direction), reach, enough)
            if found is None:
                break
            step, change = found.length * direction, found.gradient - gradient
            fall += max(-dot(step, gradient + 0.5 * change), 0.0)
            move, gradient = move + step, found.gradient
            reach = max(reach, _REACH * math.sqrt(dot(step, step))) if found.quadratic else _REACH
            if (curvature := dot(step, change)) > 0.0:
                memory.append((step, change, curvature))
        return move, fall + 0.5 * dot(gradient, gradient)

    def _search(
        self, origin: Array, direction: Array, start: float, reach: float, enough: float
    ) -> _Found | None:
        """A length at which the slope has fallen well below `start`, or else the best one seen.

        At a kink there is none, so the search ends where less than `enough` nats are at stake.
        """
        if not start < 0.0:
            return None
        unit = 1.0 / math.sqrt(dot(direction, direction))
        low, low_slope, high, high_slope = 0.0, start, math.inf, math.inf
        length, best = min(1.0, reach * unit), None
        for _ in range(_TRIALS):
            slope, gradient = self._slope(origin + length * direction, direction)
            if abs(slope) <= -0.5 * start:
                if length <= _SHORT * unit:
                    return _Found(length, gradient, False)
                # The slope is small on the far side of a heavy-tailed peak too.
                middle = self._slope(origin + 0.5 * length * direction, direction)[0]
                if middle < 0.0:
                    straight = abs(start + slope - 2.0 * middle) <= -_STRAIGHT * start
                    return _Found(length, gradient, straight)
                length, slope = 0.5 * length, middle
                if length <= low:
                    low, low_slope, best = 0.0, start, None
            if slope < 0.0:
                low, low_slope, best = length, slope, _Found(length, gradient, False)
            else:
                high, high_slope = length, slope
            if high == math.inf:
                length *= min(start / (start - slope), _MOST_GROWTH) if slope > start else _GROWTH
            elif high - low <= max(_NARROW * high, enough / -start):
                break
            else:
                share = low_slope / (low_slope - high_slope)
                length = low + (high - low) * min(
                    max(share, _LEAST_SPLIT if low else _FIRST_SPLIT), 1.0 - _LEAST_SPLIT
                )
        if high == math.inf:
            raise Unbounded
        return best

    def _slope(self, move: Array, direction: Array) -> tuple[float, Array]:
        """The slope, which is infinite where the gradient fails, and the gradient."""
        try:
            gradient = self._halves(move)[0]
            dot(gradient, gradient)  # later products must not overflow
            return dot(gradient, direction), gradient
        except (NotFinite, FloatingPointError):
            self.shortened += 1
            return math.inf, move


def _newton(models: tuple[Quadratic, Quadratic], cov: Whitened) -> tuple[Array, Report] | None:
    """The whitened move to the minimum of the models, unless it leaves their sample behind."""
    first, second = models
    values, vectors = small.eigh(0.5 * (first.hessian + second.hessian))
    if values[0] <= 0.0:
        return None
    gradient = 0.5 * (first.gradient + second.gradient) @ vectors
    error = 0.5 * (first.gradient - second.gradient) @ vectors
    move = -gradient / values
    if dot(move, move) > cov.dim + 2:  # the mean square of a chord's half-length
        return None
    shift = share(np.linalg.solve(whole(first.whitener).T, vectors @ move), cov.dim)
    report = Report(-0.5 * dot(gradient, move), 0.5 * dot(error, error / values))
    return cov.whiten(shift[None])[0], report


def _direction(gradient: Array, memory: deque[tuple[Array, Array, float]]) -> Array:
    """The two-loop recursion."""
    direction, weights = -gradient, []
    for step, change, curvature in reversed(memory):
        weights.append(dot(step, direction) / curvature)
        _add(direction, -weights[-1], change)
    if memory:
        _, change, curvature = memory[-1]
        direction *= curvature / dot(change, change)
    for (step, change, curvature), weight in zip(memory, reversed(weights), strict=True):
        _add(direction, weight - dot(change, direction) / curvature, step)
    return direction


def _add(total: Array, times: float, vector: Array) -> None:
    combined_rows(np.array([[times]]), vector[None], total[None])
