"""The audit of a smoother whose filter was mostly at rest, on a history without those steps.

Far from both ends of a rest, all steps have errors of one distribution. A few stand for the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..._types import Array
from ...linalg.memory import zeros
from ...linalg.tall import Tall
from ..belief import Belief
from ..calibrate.watch import Echo, Tally
from ..prepared import PreparedModel
from .audited import AuditedBackward, Passed
from .backward import Backward
from .link import Link

_LEAST_SPARED = 0.4  # of the steps: a history that is refuted must be audited again, whole
_ALIKE = 0.01  # of a variance, which is far below what the errors can tell


class Abridged:
    """An audit that has left the `spared` steps out."""

    def __init__(self, spared: set[int]) -> None:
        self._spared = spared
        self._tested: Array | None = None  # the variances of the step that stands for them

    @classmethod
    def passed(
        cls, prepared: PreparedModel, prior: Belief, history: Sequence[Passed], seed: int
    ) -> Abridged | None:
        """None unless that is worth while, and the plain smoother has passed it."""
        watches = [passed.belief.settling.watch for passed in history]
        # As many steps are kept at the end of a rest as were watched at its beginning.
        ends = ((n, watch, n + watch.steps) for n, watch in enumerate(watches) if watch.is_over)
        spared = {n for n, watch, end in ends if end < len(watches) and watches[end] is watch}
        if len(spared) < _LEAST_SPARED * len(history):
            return None
        if not all(_forgets(prepared, history[n]) for n in spared if n - 1 not in spared):
            return None
        kept = [passed for n, passed in enumerate(history) if n not in spared]
        return cls(spared) if _is_borne_out(prepared, prior, kept, seed) else None

    def covers(self, way: Backward, n: int) -> bool:
        """Whether the plain `way`, which has come back to step n, still does what was tested."""
        if way.was_shortened:
            return False
        if n in self._spared:
            assert self._tested is not None
            return not np.any(abs(way.variances() - self._tested) > _ALIKE * self._tested)
        if n - 1 in self._spared:
            self._tested = way.variances()
        return True


def _is_borne_out(
    prepared: PreparedModel, prior: Belief, history: Sequence[Passed], seed: int
) -> bool:
    """Whether the plain smoother is: at each step, and on average over each rest."""
    way = AuditedBackward(prepared, prior, history, seed, refuted=False)
    tally: Tally | None = None
    for later, earlier in pairwise(reversed(history)):
        way.step_back(later.step, earlier.belief)
        if way.refuted:
            return False
        watch = earlier.belief.settling.watch
        if watch.is_over or (tally and watch.tests):
            tally = (tally or Tally()).plus(way.errors(), way.variances())
        elif tally and not tally.agrees:
            return False
        else:
            tally = None
    return True


def _forgets(prepared: PreparedModel, resting: Passed) -> bool:
    """Whether the way back does so too, within the steps that are kept at the end of the rest."""
    step, belief, _ = resting
    link, variances = Link(prepared, step, belief), belief.variances()
    assert link.innovation is not None
    readings = link.innovation.shape[0]

    def back(pulls: Tall) -> Tall:
        pulls = link.before_cut(pulls, belief.factors, variances)
        return link.before_prediction(link.before_update(pulls, zeros(readings, pulls.cols))[0])

    echo = Echo.of(variances, dual=True)
    for _ in range(belief.settling.watch.steps):
        echo = echo if echo.has_faded else echo.through(back)
    return echo.has_faded
