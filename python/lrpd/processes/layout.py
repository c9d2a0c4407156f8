"""Which rows each process holds, and how the rows that it needs of the others reach it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._caching import cached_property
from .._types import Array
from .channel import Channel


class RowLayout(int):
    """A number of rows that knows which of them each process holds.

    It stands wherever a dimension does, so no algorithm knows how many processes there are. Every
    sum or maximum over its rows is reduced here, whether a kernel took it or NumPy did.
    """

    channel: Channel
    counts: tuple[int, ...]
    first: int  # the number of this process's first row
    held: int  # and how many it has

    def __new__(cls, channel: Channel, counts: Sequence[int]) -> RowLayout:
        self = super().__new__(cls, sum(counts))
        self.channel, self.counts = channel, tuple(map(int, counts))
        self.first, self.held = sum(self.counts[: channel.rank]), self.counts[channel.rank]
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)

    def __deepcopy__(self, memo: Any) -> RowLayout:
        return self

    @property
    def row_layout(self) -> RowLayout:
        """The layout itself, as the kernels ask for it of arrays too."""
        return self

    @property
    def __rows__(self) -> RowLayout:
        return self

    @property
    def own(self) -> slice:
        return slice(self.first, self.first + self.held)

    @cached_property
    def ends(self) -> Array:
        return np.cumsum(self.counts)

    @cached_property
    def silent(self) -> RowLayout:
        """An equal layout, for a pass that sums nothing and so needs no communication."""
        return _LocalLayout(self.channel, self.counts)

    def matches(self, other: int) -> bool:
        if not isinstance(other, RowLayout):
            return False
        return (other.channel, other.counts) == (self.channel, self.counts)

    def holding(self, count: int) -> RowLayout:
        """Other rows of the same processes, of which this one has `count`."""
        counts = np.zeros(len(self.counts))
        counts[self.channel.rank] = count
        return RowLayout(self.channel, self.total(counts).astype(np.int64).tolist())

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

    def first_of(self, values: Array) -> Array:
        """Those of process 0, for a kernel whose small algebra may round differently on each."""
        return self.channel.agreed(values)


class _LocalLayout(RowLayout):
    def total(self, values: Any) -> Array:
        return np.zeros(np.shape(values))


class Halo:
    """Brings each process the rows of a split matrix whose ascending numbers it `wanted`."""

    def __init__(self, row_layout: RowLayout, wanted: Array) -> None:
        self._channel, self.wanted = row_layout.channel, wanted
        requests = np.split(wanted, np.searchsorted(wanted, row_layout.ends[:-1]))
        asked = row_layout.channel.exchanged(requests)
        self.sent: Array = np.concatenate(asked) - row_layout.first  # its own rows that others want
        self._incoming, self._outgoing = _runs(requests), _runs(asked)
        self.is_empty = not row_layout.total(len(wanted))

    def fill(self, sent: Array, received: Array) -> Array:
        """Gives the values of the rows `sent`, and gets those that are wanted."""
        self._channel.swap(
            [(rank, sent[run]) for rank, run in self._outgoing],
            [(rank, received[run]) for rank, run in self._incoming],
        )
        return received

    def fetched(self, rows: Any) -> list[Any]:
        """The wanted rows of a matrix that cannot travel as an array, from each process in turn."""
        parts = [rows[:0]] * self._channel.size
        for rank, run in self._outgoing:
            parts[rank] = rows[self.sent[run]]
        return self._channel.exchanged(parts)


def _runs(parts: list[Array]) -> list[tuple[int, slice]]:
    ends = accumulate(map(len, parts), initial=0)
    return [(rank, slice(*run)) for rank, run in enumerate(pairwise(ends)) if run[0] < run[1]]


class Delivery:
    """Takes entries to the processes that own the rows of `row_layout` for which they are meant."""

    def __init__(self, row_layout: RowLayout, numbers: Array) -> None:
        owners = row_layout.owners(numbers)
        self._channel, self._order = row_layout.channel, np.argsort(owners, kind="stable")
        self._cuts = np.cumsum(np.bincount(owners, minlength=len(row_layout.counts)))[:-1]

    def __call__(self, values: Array) -> Array:
        parts = np.split(np.asarray(values)[self._order], self._cuts)
        received = self._channel.exchanged(parts)
        self._received_cuts = np.cumsum([len(part) for part in received])[:-1]
        return np.concatenate(received)

    def back(self, values: Array) -> Array:
        """Returns an entry for each one that has been delivered to the place that it came from."""
        returned = self._channel.exchanged(np.split(values, self._received_cuts))
        return np.concatenate(returned)[np.argsort(self._order)]


def delivery(rows: int, numbers: Array) -> Delivery | None:
    """The `Delivery` to the rows with these `numbers`, or None if all are the senders' own."""
    if isinstance(rows, RowLayout) and rows.total(
        np.any(rows.owners(numbers) != rows.channel.rank)
    ):
        return Delivery(rows, numbers)
    return None
