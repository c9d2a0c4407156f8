"""The calls of MPI itself. None blocks inside MPI, and none counts past 32 bits."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from .._types import Array

_MESSAGE_BYTES = 2**30  # at most: before version 4, MPI counts with 32-bit integers
_SPINS = 20  # tests of a request, after which the core is offered to other processes
_yield = getattr(os, "sched_yield", lambda: time.sleep(0))

Messages = Sequence[tuple[int, Array]]  # each with the rank of the other process


@dataclass
class Traffic:
    """What one process has sent."""

    reductions: int = 0
    reduced_bytes: int = 0
    exchanges: int = 0
    exchanged_bytes: int = 0


class Transport:
    """A duplicate of `comm`, on which no message can be mistaken for a caller's."""

    def __init__(self, comm: Any) -> None:
        self.mpi, self._comm = import_module("mpi4py.MPI"), comm.Dup()
        self.traffic = Traffic()

    def free(self) -> None:
        if not self.mpi.Is_finalized():
            self._comm.Free()

    def start_maximum(self, values: Array) -> Any:
        """The request that turns a few `values` into their maxima."""
        self._count_reduction(values)
        return self._comm.Iallreduce(self.mpi.IN_PLACE, values, self.mpi.MAX)

    def reduced(self, values: Array, operation: str) -> Array:
        """Process 0 passes the result on, since `Allreduce` may round differently on each."""
        result, combine = np.empty(values.shape), getattr(self.mpi, operation)
        for own, total in zip(_pieces(values), _pieces(result), strict=True):
            self.wait(self._comm.Ireduce(own, total, combine))
        self._count_reduction(values)
        return self.broadcast(result)

    def broadcast(self, array: Array) -> Array:
        """Overwrites it with that of process 0."""
        self.wait(*map(self._comm.Ibcast, _pieces(array)))
        return array

    def swap(self, sent: Messages, wanted: Messages) -> None:
        requests = [self._comm.Irecv(x, source) for source, array in wanted for x in _pieces(array)]
        requests += [self._comm.Isend(x, target) for target, array in sent for x in _pieces(array)]
        self.wait(*requests)
        self.traffic.exchanges += 1
        self.traffic.exchanged_bytes += sum(array.nbytes for _, array in sent)

    def exchanged(self, messages: list[bytes]) -> list[Array]:
        """Sends each process its bytes, and returns theirs."""
        sizes = np.array([len(each) for each in messages], np.int64)
        coming = np.empty_like(sizes)
        self.wait(self._comm.Ialltoall(sizes, coming))
        received = [np.empty(size, np.uint8) for size in coming]
        sent = [np.frombuffer(each, np.uint8) for each in messages]
        self.swap([*enumerate(sent)], [*enumerate(received)])
        return received

    def wait(self, *requests: Any) -> None:
        """MPI's own waiting spins, which starves the others where processes outnumber the cores."""
        tests = 0
        while not self.mpi.Request.Testall(requests):
            if (tests := tests + 1) > _SPINS:
                _yield()

    def _count_reduction(self, values: Array) -> None:
        self.traffic.reductions += 1
        self.traffic.reduced_bytes += values.nbytes


def _pieces(array: Array) -> Iterator[Array]:
    """Views of a contiguous array, which MPI delivers in the order in which they are sent."""
    flat, step = array.reshape(-1), _MESSAGE_BYTES // array.itemsize
    return (flat[start : start + step] for start in range(0, flat.size, step))
