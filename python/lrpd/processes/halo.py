"""The rows that a process needs of the others."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._types import Array
from .team import Team


class Halo:
    """Brings each process the rows of a split matrix whose ascending numbers it `wanted`."""

    def __init__(self, team: Team, wanted: Array) -> None:
        self._channel, self.wanted = team.channel, wanted
        requests = np.split(wanted, np.searchsorted(wanted, team.ends[:-1]))
        asked = team.channel.exchanged(requests)
        self.sent: Array = np.concatenate(asked) - team.first  # its own rows that others want
        self._incoming, self._outgoing = _runs(requests), _runs(asked)
        self.is_empty = not team.total(len(wanted))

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
    """Takes entries to the processes that own the rows of `team` for which they are meant."""

    def __init__(self, team: Team, numbers: Array) -> None:
        owners = team.owners(numbers)
        self._channel, self._order = team.channel, np.argsort(owners, kind="stable")
        self._cuts = np.cumsum(np.bincount(owners, minlength=len(team.counts)))[:-1]

    def __call__(self, values: Array) -> Array:
        parts = np.split(np.asarray(values)[self._order], self._cuts)
        return np.concatenate(self._channel.exchanged(parts))
