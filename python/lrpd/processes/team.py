"""A number of rows that knows which of them each process holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._caching import cached_property
from .._types import Array
from .channel import Channel


class Team(int):
    """It stands wherever a dimension does, so no algorithm knows how many processes there are.

    Every sum or maximum over its rows meets here, whether a kernel took it or NumPy did.
    """

    channel: Channel
    counts: tuple[int, ...]
    first: int  # the number of this process's first row
    held: int  # and how many it has

    def __new__(cls, channel: Channel, counts: Sequence[int]) -> Team:
        self = super().__new__(cls, sum(counts))
        self.channel, self.counts = channel, tuple(map(int, counts))
        self.first, self.held = sum(self.counts[: channel.rank]), self.counts[channel.rank]
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)

    def __deepcopy__(self, memo: Any) -> Team:
        return self

    @property
    def team(self) -> Team:
        """As the kernels ask for it."""
        return self

    @property
    def __rows__(self) -> Team:
        return self

    @property
    def own(self) -> slice:
        return slice(self.first, self.first + self.held)

    @cached_property
    def ends(self) -> Array:
        return np.cumsum(self.counts)

    @cached_property
    def silent(self) -> Team:
        """The same rows, for a pass that sums nothing and so needs no meeting."""
        return _Silent(self.channel, self.counts)

    def matches(self, other: int) -> bool:
        return isinstance(other, Team) and (other.channel, other.counts) == (
            self.channel,
            self.counts,
        )

    def holding(self, count: int) -> Team:
        """Other rows of the same processes, of which this one has `count`."""
        counts = np.zeros(len(self.counts))
        counts[self.channel.rank] = count
        return Team(self.channel, self.total(counts).astype(np.int64).tolist())

    def owners(self, numbers: Array) -> Array:
        return np.searchsorted(self.ends, numbers, side="right")

    def total(self, values: Any) -> Array:
        return self.channel.reduced(np.array(values, np.float64, order="C"), "SUM")

    def greatest(self, values: Any) -> Array:
        """NaN wherever a process has it."""
        values = np.asarray(values, np.float64)
        flaws = np.isnan(values)
        both = self.channel.reduced(np.append(np.where(flaws, 0.0, values), flaws.any()), "MAX")
        return (both[:-1] + (np.nan if both[-1] else 0.0)).reshape(values.shape)

    def highest(self, values: Array) -> Array:
        """`greatest`, of float64 numbers without NaN."""
        return self.channel.reduced(values, "MAX")


class _Silent(Team):
    def total(self, values: Any) -> Array:
        return np.zeros(np.shape(values))
