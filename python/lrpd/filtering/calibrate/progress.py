"""Whether a filter's rank is of any use, judged by its simulated errors over many updates."""

from __future__ import annotations

import math
from typing import NamedTuple

from .trust import Trial

_WINDOW = 20.0  # updates, over which the averages run. The first window is left to the start-up.
# The readings are wasted if this share of the variance without them is left, although each update
# falls short of its promise by that share. Where the sensors just tell little, it does not.
_LEFT, _SHORTFALL = 0.8, 0.02
# The error runs away once its variance has grown by this factor more than a fourth power of time
# would, which a chain of integrators can reach. One update counts for no more than a sixth of that.
_RUNAWAY, _POWER = math.log(1e3), 4.0

WASTED, DIVERGING = "wasted", "diverging"
_ADVICE = {
    WASTED: "is too low to be of use: the filter's error is nearly that of ignoring the readings",
    DIVERGING: "does not keep the filter's error from growing without bound, unless the sensors "
    "miss an unstable direction",
}
_MOST_RISE = _RUNAWAY / 6  # in one update, so that a single outage is no runaway


class Progress(NamedTuple):
    updates: float = 0.0
    left: float = 0.0  # the error, over that without readings
    shortfall: float = 0.0  # likewise
    error: float = 0.0  # after the last update
    growth: float = 0.0  # its logarithm, over the least that it has been
    verdict: str = ""  # the first stands

    def after(self, trial: Trial, share: float) -> Progress:
        """The `trial` may be of only a share of an update."""
        if not (trial.error > 0.0 and trial.blind > 0.0):
            return self
        updates = self.updates + share
        weight = share / min(updates, _WINDOW)
        left = self.left + weight * (trial.error / trial.blind - self.left)
        shortfall = self.shortfall + weight * (
            trial.shortfall / trial.blind / share - self.shortfall
        )
        rise = math.log(trial.error) - math.log(self.error or trial.error)
        growth = max(self.growth + min(rise - _POWER * share / updates, _MOST_RISE), 0.0)
        verdict = self.verdict
        if trial.refuted and not verdict:
            if growth > _RUNAWAY:
                verdict = DIVERGING
            elif updates >= 2.0 * _WINDOW and left > _LEFT and shortfall > _SHORTFALL:
                verdict = WASTED
        return Progress(updates, left, shortfall, trial.error, growth, verdict)

    def advice(self, rank: int) -> str:
        return (
            f"the rank {rank} {_ADVICE[self.verdict]}. The variances allow for that. Try a prior "
            f"of rank {4 * rank}, or of full rank if there are only a few thousand states"
        )
