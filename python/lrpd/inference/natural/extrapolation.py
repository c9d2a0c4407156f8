"""Slow, steady motion of the iterates, which the gain of any one step understates."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...linalg import small
from ...linalg.small import dot
from ..whitened import Whitened, bounded

_WINDOW = 4  # steps
_STRAIGHT = 1.6  # ‖Σ steps‖² / Σ ‖step‖², which is 1 for a random walk and 4 for a line
_LONGEST = 40.0  # windows
_STILL = 1e-6  # nats: a smaller move is below the tolerance of a run
_LEAST_SLOWING = 0.3  # so that a jump is at most about three times the last
_LEAST_CHANGE = 1e-3  # of a logarithm, below which the other bounds rule


class _State(NamedTuple):
    """Or a change of one."""

    mean: Array
    scale: Diag  # its logarithm
    deviations: Array  # their logarithms, ascending

    def plus(self, other: _State, times: float) -> _State:
        return _State(
            self.mean + times * other.mean,
            self.scale + times * other.scale,
            self.deviations + times * other.deviations,
        )


class Extrapolation:
    """Detects and extrapolates a slow mode.

    The parts are updated in turn, each for fixed others. Where they are tightly coupled, as a
    hierarchical scale is with the variances below it, they creep along a valley together.
    """

    def __init__(self) -> None:
        self._trail: list[_State] = []
        self._last: tuple[_State, float] | None = None  # the last displacement and its multiple
        self._jump: tuple[_State, float] | None = None
        self._settling = 0

    def observe(self, mean: Array, cov: Whitened, near: bool) -> bool:
        """Takes note of a step. Returns whether the last few are known to hold no drift."""
        if not near:
            self._trail, self._last = [], None
            return False
        if self._settling:
            self._settling -= 1
            return False
        state = _State(mean, cov.scale.mapped(np.log), 0.5 * np.log(np.sort(cov.variances)))
        self._trail = [*self._trail[-_WINDOW:], state]
        if len(self._trail) <= _WINDOW:
            return False
        steps = [_whitened(b.plus(a, -1.0), cov) for a, b in pairwise(self._trail)]
        total = reduce(lambda a, b: a.plus(b, 1.0), steps)
        size = _dot(total, total, cov.dim)
        if size <= max(_STRAIGHT * sum(_dot(step, step, cov.dim) for step in steps), _STILL):
            self._last = None
            return True

        multiple = 2.0
        if self._last is not None:  # the secant rule, from how much the last jump slowed it
            before = _whitened(self._last[0], cov)
            slowed = 1.0 - _dot(before, total, cov.dim) / _dot(before, before, cov.dim)
            if slowed > 1.0:  # it went too far, and the steps are undoing that
                self._last, self._trail = None, self._trail[-1:]
                return False
            multiple = (1.0 + self._last[1]) / max(slowed, _LEAST_SLOWING)
        displacement = self._trail[-1].plus(self._trail[0], -1.0)
        widest = max(*map(abs, displacement.scale.extent()), small.largest(displacement.deviations))
        multiple = min(
            multiple, _LONGEST, 0.5 / max(widest, _LEAST_CHANGE), np.sqrt(cov.dim / size)
        )
        self._jump, self._last, self._trail = (displacement, multiple), (displacement, multiple), []
        self._settling = 1
        return False

    def extrapolate(self, mean: Array, cov: Whitened) -> tuple[Array, Whitened]:
        """The state moved on along the drift, if the last observation found one."""
        jump, self._jump = self._jump, None
        if jump is None:
            return mean, cov
        (shift, scale, deviations), multiple = jump
        moved = cov.rescaled((multiple * scale).mapped(np.exp))
        variances = np.sort(cov.variances) * np.exp(2.0 * multiple * deviations)
        places = np.argsort(np.argsort(moved.variances))
        return mean + multiple * shift, replace(moved, variances=bounded(variances[places]))


def _whitened(change: _State, cov: Whitened) -> _State:
    """A change of state, in units in which its squared length is about its KL divergence."""
    shift, scale, deviations = change
    outside = math.sqrt(1.0 - cov.rank / cov.dim)
    return _State(
        np.sqrt(0.5) * cov.whiten(shift[None])[0], outside * scale, deviations + scale.mean()
    )


def _dot(a: _State, b: _State, dim: int) -> float:
    return dot(a.mean, b.mean) + (a.scale * b.scale).trace(dim) + dot(a.deviations, b.deviations)
