"""Slow, steady motion of the iterates, which the gain of any one step understates."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._types import Array
from ...diagonals.isotropic import as_diag
from ...linalg.small import dot
from ..whitened import Whitened, bounded

_WINDOW = 4  # steps
_STRAIGHT = 1.6  # ‖Σ steps‖² / Σ ‖step‖², which is 1 for a random walk and 4 for a line
_LONGEST = 40.0  # windows
_STILL = 1e-6  # nats: a smaller move is below the tolerance of a run
_LEAST_SLOWING = 0.3  # so that a jump is at most about three times the last
_LEAST_CHANGE = 1e-3  # of a logarithm, below which the other bounds rule


class Extrapolation:
    """Detects and extrapolates a slow mode.

    The parts are updated in turn, each for fixed others. Where they are tightly coupled, as a
    hierarchical scale is with the variances below it, they creep along a valley together.
    """

    def __init__(self) -> None:
        self._trail: list[Array] = []
        self._last: tuple[Array, float] | None = None  # the last displacement and its multiple
        self._jump: Array | None = None
        self._settling = 0

    def observe(self, mean: Array, cov: Whitened, near: bool) -> bool:
        """Takes note of a step. Returns whether the last few are known to hold no drift."""
        if not near:
            self._trail, self._last = [], None
            return False
        if self._settling:
            self._settling -= 1
            return False
        logs = np.log(np.r_[cov.scale.weights, np.sqrt(np.sort(cov.variances))])
        self._trail = [*self._trail[-_WINDOW:], np.r_[mean, logs]]
        if len(self._trail) <= _WINDOW:
            return False
        steps = [_whitened(b - a, cov) for a, b in pairwise(self._trail)]
        total = np.sum(steps, axis=0)
        size = dot(total, total)
        if size <= max(_STRAIGHT * sum(dot(step, step) for step in steps), _STILL):
            self._last = None
            return True

        multiple = 2.0
        if self._last is not None:  # the secant rule, from how much the last jump slowed it
            before = _whitened(self._last[0], cov)
            slowed = 1.0 - dot(before, total) / dot(before, before)
            if slowed > 1.0:  # it went too far, and the steps are undoing that
                self._last, self._trail = None, self._trail[-1:]
                return False
            multiple = (1.0 + self._last[1]) / max(slowed, _LEAST_SLOWING)
        displacement = self._trail[-1] - self._trail[0]
        widest = float(np.abs(displacement[cov.dim :]).max())
        multiple = min(
            multiple, _LONGEST, 0.5 / max(widest, _LEAST_CHANGE), np.sqrt(cov.dim / size)
        )
        self._jump, self._last, self._trail = multiple * displacement, (displacement, multiple), []
        self._settling = 1
        return False

    def extrapolate(self, mean: Array, cov: Whitened) -> tuple[Array, Whitened]:
        """The state moved on along the drift, if the last observation found one."""
        jump, self._jump = self._jump, None
        if jump is None:
            return mean, cov
        shift, scale, deviations = np.split(jump, [cov.dim, len(jump) - cov.rank])
        moved = cov.rescaled(as_diag(np.exp(scale).reshape(np.shape(cov.scale.values))))
        variances = np.sort(cov.variances) * np.exp(2.0 * deviations)
        places = np.argsort(np.argsort(moved.variances))
        return mean + shift, replace(moved, variances=bounded(variances[places]))


def _whitened(change: Array, cov: Whitened) -> Array:
    """A change of state, in units in which its squared length is about its KL divergence."""
    shift, scale, deviations = np.split(change, [cov.dim, len(change) - cov.rank])
    weight = np.sqrt((cov.dim - cov.rank) / len(scale))
    shift = cov.whiten(shift[None])[0]
    return np.r_[np.sqrt(0.5) * shift, weight * scale, deviations + scale.mean()]
