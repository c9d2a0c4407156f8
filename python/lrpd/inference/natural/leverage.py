"""Coordinates that an axis has all but taken over, which is where FA has its poor local minima."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..._types import Array
from ...linalg.rows import local
from ...linalg.sweep import Sweep
from ...linalg.tall import tall
from ..whitened import Whitened

_CROWDED = 0.2  # the share of a coordinate that lies outside the axes
_STRAYED = 10.0  # a factor between psi and the variances of its coordinate
_LIMIT = 1e4  # the most that this factor may reach
_RESETS = 3  # for each coordinate
_STEPS = 100  # after these nothing is reset, so that the run can settle
_UNCORRELATED = 0.25  # the log-ratio of a marginal variance to the conditional one
_MOVING = 0.02  # a change of log psi that is more than jitter


class Leverage:
    """Keeps psi near the range from its coordinate's conditional variance to the marginal one.

    Outside that range an axis is needed to make up the difference, and psi tends to run off to zero
    or infinity (a Heywood case). That may be the optimum, but more often it wastes the axis.
    """

    def __init__(self) -> None:
        self._resets: Counter[int] = Counter()
        self._steps = 0

    def correct(self, cov: Whitened, room: Array, logs: Array) -> tuple[Array, Array]:
        """For wanted changes of log psi: those that are allowed, and resets to make besides."""
        self._steps += 1
        resets = np.zeros_like(logs)
        if room.min() > _CROWDED:
            return logs, resets
        Q = tall(cov.basis)
        with Sweep(cov.dim) as sweep:
            along = [sweep.row_dots(Q @ np.diag(cov.variances**power), Q) for power in (1, -1)]
        marginal, precision = (np.log(room + part) for part in along)
        if self._steps <= _STEPS:
            # The probes cannot see an uncorrelated coordinate, which loses nothing by a reset.
            alone = (marginal + precision < _UNCORRELATED) & (np.abs(precision) > 0.5)
            rising = (marginal < -np.log(_STRAYED)) & (logs > _MOVING)
            falling = (precision < -np.log(_STRAYED)) & (logs < -_MOVING)
            marked = (room <= _CROWDED) & (alone | rising | falling)
            own_resets, own_precision, alone, rising = map(
                local, (resets, precision, alone, rising)
            )
            for row in np.flatnonzero(local(marked)).tolist():
                if alone[row]:
                    own_resets[row] = -own_precision[row]
                elif self._resets[row] < _RESETS:
                    # Each try starts a rising psi lower, which favours wide axes over narrow ones.
                    own_resets[row] = -own_precision[row] - rising[row] * self._resets[row]
                    self._resets[row] += 1
        lowest, highest = -precision - np.log(_LIMIT), marginal + np.log(_LIMIT)
        allowed = np.clip(logs, np.minimum(lowest, 0.0), np.maximum(highest, 0.0))
        return np.where(resets == 0.0, allowed, 0.0), resets
