"""Slow, steady motion of the iterates, which the gain of any one step understates."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._types import Array
from .frame import Frame, bounded
from .pace import dot

_WINDOW = 4  # steps
_STRAIGHT = 1.6  # ‖Σ steps‖² / Σ ‖step‖², which is 1 for a random walk and 4 for a line
_LONGEST = 40.0  # windows


class Drift:
    """Detects and extrapolates a slow mode.

    The parts are updated in turn, each for fixed others. Where they are tightly coupled, as a
    hierarchical scale is with the variances below it, they creep along a valley together.
    """

    def __init__(self) -> None:
        self._trail: list[Array] = []
        self._last: tuple[Array, float] | None = None  # the last displacement and its multiple
        self._jump: Array | None = None
        self._settling = 0

    def observe(self, mean: Array, frame: Frame, near: bool) -> bool:
        """Takes note of a step. Returns whether the last few are known to hold no drift."""
        if not near:
            self._trail, self._last = [], None
            return False
        if self._settling:
            self._settling -= 1
            return False
        logs = np.log(np.r_[frame.scale, np.sqrt(np.sort(frame.variances))])
        self._trail = [*self._trail[-_WINDOW:], np.r_[mean, logs]]
        if len(self._trail) <= _WINDOW:
            return False
        steps = [_whitened(b - a, frame) for a, b in pairwise(self._trail)]
        total = np.sum(steps, axis=0)
        size = dot(total, total)
        if size <= max(_STRAIGHT * sum(dot(step, step) for step in steps), 1e-6):
            self._last = None
            return True

        multiple = 2.0
        if self._last is not None:  # the secant rule, from how much the last jump slowed it
            before = _whitened(self._last[0], frame)
            slowed = 1.0 - dot(before, total) / dot(before, before)
            if slowed > 1.0:  # it went too far, and the steps are undoing that
                self._last, self._trail = None, self._trail[-1:]
                return False
            multiple = (1.0 + self._last[1]) / max(slowed, 0.3)
        displacement = self._trail[-1] - self._trail[0]
        widest = float(np.abs(displacement[frame.dim :]).max())
        multiple = min(multiple, _LONGEST, 0.5 / max(widest, 1e-3), np.sqrt(frame.dim / size))
        self._jump, self._last, self._trail = multiple * displacement, (displacement, multiple), []
        self._settling = 1
        return False

    def extrapolate(self, mean: Array, frame: Frame) -> tuple[Array, Frame]:
        """The state moved on along the drift, if the last observation found one."""
        jump, self._jump = self._jump, None
        if jump is None:
            return mean, frame
        shift, scale, deviations = np.split(jump, [frame.dim, len(jump) - frame.rank])
        by = np.exp(scale)
        moved = frame.rescaled(float(by[0]) if isinstance(frame.scale, float) else by)
        variances = np.sort(frame.variances) * np.exp(2.0 * deviations)
        places = np.argsort(np.argsort(moved.variances))
        return mean + shift, replace(moved, variances=bounded(variances[places]))


def _whitened(change: Array, frame: Frame) -> Array:
    """A change of state, in units in which its squared length is about its KL divergence."""
    shift, scale, deviations = np.split(change, [frame.dim, len(change) - frame.rank])
    weight = np.sqrt((frame.dim - frame.rank) / len(scale))
    shift = frame.whiten(shift[None])[0]
    return np.r_[np.sqrt(0.5) * shift, weight * scale, deviations + scale.mean()]
