"""One channel for each communicator, which closes when that is freed or the process ends."""

from __future__ import annotations

import atexit
import math
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from .channel import Channel

_GRACE = 3.0  # seconds that a failed process leaves the others, to end by themselves
_NAP = 0.002  # seconds between two looks at whether they have
_FREED = "the communicator of rows has been freed; gather or save what is needed before that"
_ENDED = "this process has left MPI; gather or save what is needed before that"

_channels: list[Channel] = []
_last_headers: list[Any] = []  # requests, which complete when all processes have closed or noticed
# `python -m mpi4py` aborts the job after an exit that only it can see, and must not be held up.
_is_supervised = False


def channel_of(comm: Any, mpi: Any, prepare: Callable[[Any], None]) -> Channel:
    """Always the same, so that equal splits fit together. A new one calls `prepare(comm)`."""
    global _is_supervised
    channel = comm.Get_attr(_key(mpi))
    if channel is None or channel.why_closed is not None:
        comm.Set_attr(_key(mpi), channel := Channel(comm))
        _channels.append(channel)
        _is_supervised |= comm.allreduce("mpi4py.run" in sys.modules, mpi.LOR)
        prepare(comm)
    return channel


@cache
def _key(mpi: Any) -> int:
    """MPI deletes a communicator's attributes with it, and COMM_SELF's as Finalize begins."""
    mpi.COMM_SELF.Set_attr(mpi.Comm.Create_keyval(None, lambda *_: _close_all()), None)
    return mpi.Comm.Create_keyval(None, lambda _comm, _key, channel: _close(channel, _FREED))


def _close(channel: Channel, why: str) -> None:
    if channel not in _channels:
        return
    _channels.remove(channel)
    if _is_supervised:
        channel.why_closed = why
    elif (request := channel.close(why)) is not None:
        _last_headers.append((request, channel.transport))
        _free_finished()
        return
    channel.transport.free()


def _free_finished() -> None:
    for request, transport in _last_headers.copy():
        if request.Test():
            _last_headers.remove((request, transport))
            transport.free()


@atexit.register
def _close_all() -> None:
    """A process that has failed ends the job, unless the others soon come to an end too."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or mpi.Is_finalized():
        return
    for channel in _channels.copy():
        _close(channel, _ENDED)
    deadline = time.monotonic() + (_GRACE if _has_failed() else math.inf)
    while _last_headers:
        if time.monotonic() > deadline:
            with suppress(Exception):
                sys.stdout.flush()
            mpi.COMM_WORLD.Abort(1)
        time.sleep(_NAP)
        _free_finished()


def _has_failed() -> bool:
    """Whether an exception has reached the top of the program."""
    traceback = getattr(sys, "last_traceback", None)
    return traceback is not None and traceback.tb_frame.f_back is None and not hasattr(sys, "ps1")
