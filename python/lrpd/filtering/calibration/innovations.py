"""Notices that a filter has lost track, by a cumulative sum of its `nis` (Page 1954)."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._errors import warn
from ..base import UpdateStats

# An update adds its `nis`, but no more than the first number, less the second. So outliers and a
# poor start do not reach the third, and a right model does less than once in 10⁹ updates.
_MOST, _TOLERATED, _ALARM = 6.0, 2.0, 50.0
_SLACK = 1.0  # for a single sensor, whose `nis` comes in bursts if the rank loses much


class InnovationMonitor(NamedTuple):
    excess: float = 0.0  # it stays where it is once it has raised the alarm

    def after(self, stats: UpdateStats, time: float) -> InnovationMonitor:
        """`nis` is NaN without observations, and infinite if the gate left out all of them."""
        nis = stats.nis / (1.0 + _SLACK / max(stats.observed, 1))
        if math.isnan(nis) or self.excess >= _ALARM:
            return self
        return self._plus(min(nis, _MOST) - _TOLERATED, time)

    def strained(self, time: float) -> InnovationMonitor:
        """After a step in which only an excessive inflation held `nis` down."""
        return self if self.excess >= _ALARM else self._plus(_TOLERATED, time)

    def _plus(self, more: float, time: float) -> InnovationMonitor:
        if (excess := max(self.excess + more, 0.0)) >= _ALARM:
            warn(
                f"the filter has lost track by step or time {time:g}: its innovations stay far "
                "larger than predicted, and so its errors are larger than the variances say. Check "
                "the model, Q and N, or try a wider prior or one of higher rank"
            )
        return InnovationMonitor(excess)
