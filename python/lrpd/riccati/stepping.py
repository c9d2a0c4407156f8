"""The time loop: a stepper proposes a state, and a controller accepts or rejects it.

The adaptive controller is the standard one of Hairer, Nørsett and Wanner, section II.4.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..linalg.precision import DOUBLE_ROUNDING, LOOSE_ROUNDING

State = TypeVar("State")

# A step freezes varying coefficients at the nodes of a quadrature rule, as (node, weight) pairs.
Pieces = tuple[tuple[float, float], ...]
TRAPEZOID: Pieces = ((0.0, 1 / 2), (1.0, 1 / 2))
SIMPSON: Pieces = ((0.0, 1 / 6), (0.5, 2 / 3), (1.0, 1 / 6))
CONSTANT: Pieces = ((0.0, 1.0),)

DEFAULT_RTOL = 1e-3  # of a step of the Riccati equation

_IRRATIONAL = math.sqrt(2.0) - 1.0

_OVERFLOWED = (
    "the solution overflowed; check the sign of A, and that C observes its unstable directions, "
    "or take shorter steps"
)

_TIME_ROUNDING = 4  # units in the last place of t
_MOST_GROWTH = 5.0  # of the step size, from one step to the next
_SHORTEST = 1e-15  # of the first step
_SHORTEST_PLACES = 16  # units in the last place of t, so that a step has a middle
_STRETCH = 1.05  # of a step to reach a stop, which its safety factor allows
_SAFETY = 0.9  # so that the next step is seldom rejected
_NEARLY_SHORTEST = 1.5  # allows for the rounding of t + h
_MOST_SHRINKAGE = 0.1  # of a step at one rejection


class Breakdown(Exception):
    """A step failed. The message says why, and what to try."""


@dataclass
class Proposal(Generic[State]):
    state: State
    error: float = 0.0  # of the time stepping, as a multiple of what is allowed
    discarded: float = math.nan  # the truncation error, relative to the state
    size: float = math.nan  # the norm of the state


class Stepper(Protocol[State]):
    def step(self, t: float, state: State, h: float) -> Proposal[State]:
        """The state at t + h. Raises `Breakdown` if there is none."""


class Controller(Protocol):
    rejected: int

    def next_time(self, t: float, stop: float) -> float:
        """Where the next step ends, at `stop` or before it."""

    def accept(self, h: float, error: float) -> bool:
        """Whether a step of size h is accepted. Raises `Breakdown` if no other is worth trying."""

    def fail(self, h: float, cause: Breakdown) -> None:
        """Takes note of a step that gave no state, or raises `cause`."""


class FixedSteps:
    """Steps on the grid start + n dt. A stop that falls inside a step splits it."""

    rejected = 0

    def __init__(self, start: float, dt: float) -> None:
        self._start = start
        self._dt = dt

    def next_time(self, t: float, stop: float) -> float:
        sliver = DOUBLE_ROUNDING * self._dt + _TIME_ROUNDING * math.ulp(t)
        done = math.floor((t + sliver - self._start) / self._dt)
        end = self._start + (done + 1) * self._dt
        return stop if end >= stop - sliver else end

    def accept(self, h: float, error: float) -> bool:
        return True

    def fail(self, h: float, cause: Breakdown) -> None:
        raise cause


class AdaptiveSteps:
    """Keeps an error estimate of second order in h near its tolerance."""

    _MAX_FORCED = 50

    def __init__(self, first: float, longest: float = math.inf, *, sampled: bool = False) -> None:
        """`sampled` says that the equation varies, and that a step sees it at a few times only."""
        self.rejected = 0
        self._off_grid = sampled
        # A long step can pass over a whole period, and find its few samples alike by chance.
        self._growth = 2.0 if sampled else _MOST_GROWTH
        self._h, self._first, self._longest = first, first, longest
        self._shortest = 0.0
        self._retries = self._forced = 0  # steps in a row that were rejected, or accepted by force

    def next_time(self, t: float, stop: float) -> float:
        self._shortest = max(_SHORTEST * self._first, _SHORTEST_PLACES * math.ulp(t))
        if self._off_grid:
            # Horizons and stops tend to be whole periods of a forcing, which then looks constant.
            self._h, self._off_grid = _IRRATIONAL * min(self._h, stop - t), False
        h, left = max(self._h, self._shortest), stop - t
        return stop if left <= _STRETCH * h else t + min(h, 0.5 * left)

    def accept(self, h: float, error: float) -> bool:
        factor = _SAFETY / math.sqrt(max(error, LOOSE_ROUNDING))
        if error > 1.0:
            if h > _NEARLY_SHORTEST * self._shortest:
                self._retry(h * max(min(factor, _SAFETY**self._retries), _MOST_SHRINKAGE))
                return False
            # A jump in the model can look the same at any step size. The shortest gets past it.
            self._forced += 1
            if self._forced > self._MAX_FORCED:
                raise Breakdown("no step is short enough to meet rtol; raise rtol, or fix dt")
        else:
            self._forced = 0
        growth = 1.0 if self._retries else self._growth
        # A step that was shortened to meet a stop is no reason to slow down.
        self._h = min(h * factor, max(self._h, h * growth), self._longest)
        self._retries = 0
        return True

    def fail(self, h: float, cause: Breakdown) -> None:
        if h <= _NEARLY_SHORTEST * self._shortest:
            raise cause
        self._retry(_MOST_SHRINKAGE * h)

    def _retry(self, h: float) -> None:
        self._h = h
        self.rejected += 1
        self._retries += 1


class ErrorScale:
    """The norm relative to which the error of a step is measured.

    A state that grows from zero like a power of t has the same relative error after any first step,
    however short. So it is measured against what its first, long trial reached, until it is there.
    """

    def __init__(self) -> None:
        self._least = 0.0

    def __call__(self, size: float, from_zero: bool) -> float:
        if from_zero:
            self._least = self._least or size
        elif size >= self._least:
            self._least = 0.0
        return max(size, self._least)


def just_before(end: float, start: float) -> float:
    """A time just inside an interval, to evaluate the left limit of a function at its `end`."""
    return max(start, end - 2.0 * math.ulp(max(abs(start), abs(end))))


def march(
    stepper: Stepper[State], controller: Controller, t: float, state: State, stops: Iterable[float]
) -> Iterator[tuple[float, Proposal[State]]]:
    """Yields each accepted step, and lands exactly on each of the ascending `stops`."""
    for stop in stops:
        while t < stop:
            end = controller.next_time(t, stop)
            try:
                with overflow_as_breakdown(_OVERFLOWED):
                    proposal = stepper.step(t, state, end - t)
            except Breakdown as cause:
                controller.fail(end - t, cause)
                continue
            if controller.accept(end - t, proposal.error):
                t, state = end, proposal.state
                yield t, proposal
            del proposal


class overflow_as_breakdown:
    def __init__(self, message: str) -> None:
        self._message = message
        self._state = np.errstate(over="raise", invalid="raise", divide="raise", under="ignore")

    def __enter__(self) -> None:
        self._state.__enter__()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._state.__exit__(None, None, None)
        if isinstance(error, FloatingPointError | OverflowError):
            raise Breakdown(self._message) from error
