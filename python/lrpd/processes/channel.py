"""The messages between processes, arranged so that an error on one reaches all.

Every exchange begins with the same short reduction, the header. A process that fails leaves its
block of `together` and sends headers that say so, until all others have seen one and have left too.
So no process waits for a message that will never come.
"""

from __future__ import annotations

import os
import pickle
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from .._errors import IS_MUTED, IntegrationError, Overflow
from .._types import Array

# Places in the header, whose maximum is taken. That of a negated number gives its minimum.
_FAILED, _OVERFLOWED, _LEVEL, _MINUS_LEVEL, _TAG, _MINUS_TAG, _CARRIED = range(7)
_CARRIES = 3  # numbers, whose maxima then need no message of their own
_AT_WORK = 1e9  # the level of a process that is not leaving a block
_yield = getattr(os, "sched_yield", lambda: time.sleep(0))
_SPINS = 20  # tests of a request, after which the core is offered to other processes


class Stopped(BaseException):
    """Another process has failed. No handler of ordinary errors may hold this one up."""


@dataclass
class Traffic:
    """What one process has sent."""

    reductions: int = 0
    reduced_bytes: int = 0
    exchanges: int = 0
    exchanged_bytes: int = 0


class Channel:
    any_is_open: ClassVar[bool] = False

    def __init__(self, comm: Any) -> None:
        self._mpi, self._comm = import_module("mpi4py.MPI"), comm.Dup()
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self.traffic = Traffic()
        self.is_inside = False  # the package, and not in a caller's code
        self.has_overflowed = False  # here, which the next header turns into an error everywhere
        self._depth = 0
        Channel.any_is_open = True

    def reduced(self, values: Array, operation: str) -> Array:
        """The "SUM" or the "MAX" of float64 arrays."""
        if operation == "MAX" and values.size <= _CARRIES:
            return self._meet(-values.size, values.ravel()).reshape(values.shape)
        self._meet(2 * values.size + (operation == "MAX"))
        return self._all_reduce(values, operation)

    def everyones(self, value: Any) -> list[Any]:
        """What each process passed."""
        return self.exchanged([value] * self.size)

    def exchanged(self, values: Sequence[Any]) -> list[Any]:
        """Sends each process its value, and returns what they sent."""
        pickles = {id(value): pickle.dumps(value) for value in values}
        self._meet(_Tag.OBJECTS)
        return self._exchange([pickles[id(value)] for value in values])

    def swap(self, sent: Sequence[tuple[int, Array]], wanted: Sequence[tuple[int, Array]]) -> None:
        """Sends arrays to some processes, and fills others from some."""
        self._meet(_Tag.NEIGHBOURS)
        requests = [self._comm.Irecv(array, source) for source, array in wanted]
        self._wait(*requests, *(self._comm.Isend(array, target) for target, array in sent))
        self.traffic.exchanges += 1
        self.traffic.exchanged_bytes += sum(array.nbytes for _, array in sent)

    @contextmanager
    def together(self, *, inside: bool) -> Iterator[None]:
        """An exception that leaves the block on one process leaves it on all."""
        before, error = self.is_inside, None
        self._depth, self.is_inside, voice = self._depth + 1, inside, IS_MUTED.set(self.rank > 0)
        try:
            yield
        except BaseException as raised:
            error = raised
        level, self._depth = self._depth, self._depth - 1
        self.is_inside = before
        IS_MUTED.reset(voice)
        while True:
            header = self._header(error is not None, level)
            deepest, shallowest = header[_LEVEL], -header[_MINUS_LEVEL]
            if deepest == shallowest:
                break
            if level > shallowest:
                raise error or Stopped
        if header[_FAILED] or header[_OVERFLOWED]:
            raise self._shared(error, bool(header[_OVERFLOWED]))

    def _shared(self, error: BaseException | None, overflowed: bool) -> BaseException:
        """A process's own error, or else a copy of the first."""
        own = None if isinstance(error, Stopped) else error
        errors = self._exchange([_portable(own)] * self.size)
        if own is not None:
            return own
        for rank, first in enumerate(errors):
            if first is not None:
                first.__cause__ = RuntimeError(f"this was raised on process {rank}")
                return first
        if overflowed:
            return Overflow()
        return RuntimeError(
            "the processes are out of step; all must make the same calls, with the same options "
            "and the same number of steps"
        )

    def _meet(self, tag: float, carried: Array | None = None) -> Array:
        header = self._header(False, _AT_WORK, tag, carried)
        if (
            header[_FAILED]
            or -header[_MINUS_LEVEL] < _AT_WORK
            or header[_TAG] != -header[_MINUS_TAG]
        ):
            raise Stopped
        if header[_OVERFLOWED]:
            raise Overflow
        return header[_CARRIED : _CARRIED + (0 if carried is None else len(carried))]

    def _header(
        self, failed: bool, level: float, tag: float = 0, carried: Array | None = None
    ) -> Array:
        header = np.zeros(_CARRIED + _CARRIES)
        header[:_CARRIED] = failed, self.has_overflowed, level, -level, tag, -tag
        if carried is not None:
            header[_CARRIED : _CARRIED + len(carried)] = carried
        self.has_overflowed = False
        return self._all_reduce(header, "MAX")

    def _all_reduce(self, values: Array, operation: str) -> Array:
        result = np.empty(values.shape)
        self._wait(self._comm.Iallreduce(values, result, getattr(self._mpi, operation)))
        self.traffic.reductions += 1
        self.traffic.reduced_bytes += values.nbytes
        return result

    def _exchange(self, pickles: list[bytes]) -> list[Any]:
        sizes = np.array([len(each) for each in pickles], np.int64)
        coming, sent = np.empty_like(sizes), np.frombuffer(b"".join(pickles), np.uint8)
        self._wait(self._comm.Ialltoall(sizes, coming))
        received = np.empty(coming.sum(), np.uint8)
        self._wait(self._comm.Ialltoallv([sent, sizes], [received, coming]))
        self.traffic.exchanges += 1
        self.traffic.exchanged_bytes += sent.nbytes
        return [pickle.loads(part.data) for part in np.split(received, np.cumsum(coming)[:-1])]

    def _wait(self, *requests: Any) -> None:
        """MPI's own waiting spins, which starves the others where processes outnumber the cores."""
        tests = 0
        while not self._mpi.Request.Testall(requests):
            if (tests := tests + 1) > _SPINS:
                _yield()


class _Tag:
    """Those of reductions are whole numbers."""

    OBJECTS, NEIGHBOURS = 0.25, 0.5


def _portable(error: BaseException | None) -> bytes:
    """A partial result cannot travel, and some exceptions cannot at all."""
    if isinstance(error, IntegrationError):
        error = IntegrationError(str(error))
    try:
        pickle.loads(data := pickle.dumps(error))
    except Exception:
        return pickle.dumps(RuntimeError(repr(error)))
    return data
