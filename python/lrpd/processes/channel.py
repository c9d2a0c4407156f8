"""The messages between processes, arranged so that an error on one reaches all.

Every exchange begins with the same short reduction, the header. A process that fails leaves its
block of `together` and sends headers that say so, until all others have seen one and have left too.
One that closes the channel says so in a last header. So no process waits for a message that will
never come.
"""

from __future__ import annotations

import hashlib
import pickle
import re
import threading
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar, NoReturn, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from .._errors import IS_MUTED, IntegrationError, Overflow
from .._types import Array
from .transport import Messages, Transport

Value = TypeVar("Value")

# Places in the header, whose maximum is taken. That of a negated number gives its minimum.
_FAILED, _OVERFLOWED, _CLOSED, _LEVEL, _TAG, _THREAD, _CARRIED = 0, 1, 2, 3, 5, 7, 9
_CARRIES = 3  # numbers, whose maxima then need no message of their own
_AT_WORK = 1e9  # the level of a process that is not leaving a block
_DIGEST_BYTES = 6  # which a float64 holds exactly
_OBJECTS, _NEIGHBOURS, _AGREEMENT = 0.25, 0.5, 0.75  # the tags of reductions are whole numbers

_TWO_THREADS = (
    "two threads have used one communicator at once; give each thread a Rows on a comm.Dup() of "
    "its own"
)

# The channel of the call that the package is working on, and None in a caller's code.
ACTIVE: ContextVar[Channel | None] = ContextVar("ACTIVE", default=None)

_NUMBERING = threading.Lock()
_thread_numbers = WeakKeyDictionary[threading.Thread, int]()
_threads_seen = Counter[str]()  # of each kind


class Stopped(BaseException):
    """Another process has failed. No handler of ordinary errors may hold this one up."""


class Channel:
    any_is_open: ClassVar[bool] = False

    def __init__(self, comm: Any) -> None:
        self.transport = Transport(comm)
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self.has_overflowed = False  # here, which the next header turns into an error everywhere
        self.why_closed: str | None = None
        self._depth, self._lock = 0, threading.RLock()
        self._thread, self._has_two_threads = 0, False
        Channel.any_is_open = True

    @property
    def is_inside(self) -> bool:
        return ACTIVE.get() is self

    def reduced(self, values: Array, operation: str) -> Array:
        """The "SUM" or the "MAX" of float64 arrays, with the same bits on all processes."""
        if operation == "MAX" and values.size <= _CARRIES:
            return self._meet(-values.size, values.ravel()).reshape(values.shape)
        self._meet(2 * values.size + (operation == "MAX"))
        return self.transport.reduced(values, operation)

    def agreed(self, value: Value) -> Value:
        """A copy of process 0's value, or this very one if all have the same bits."""
        data = pickle.dumps(value)
        digest = int.from_bytes(hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest(), "big")
        highest, negated, size = self._meet(_AGREEMENT, (digest, -digest, len(data)))
        if highest == -negated:
            return value
        padded = np.frombuffer(bytearray(data.ljust(int(size))), np.uint8)
        return pickle.loads(self.transport.broadcast(padded).data)

    def everyones(self, value: Any) -> list[Any]:
        """What each process passed."""
        return self.exchanged([value] * self.size)

    def exchanged(self, values: Sequence[Any]) -> list[Any]:
        """Sends each process its value, and returns what they sent."""
        distinct = {id(value): value for value in values}
        pickles = {key: pickle.dumps(value) for key, value in distinct.items()}
        self._meet(_OBJECTS)
        return self._unpickled([pickles[id(value)] for value in values])

    def swap(self, sent: Messages, wanted: Messages) -> None:
        """Sends arrays to some processes, and fills others from some."""
        self._meet(_NEIGHBOURS)
        self.transport.swap(sent, wanted)

    def close(self, why: str) -> Any:
        """Returns the request of its last header, or None if the others know already."""
        if self.why_closed is not None or self.transport.mpi.Is_finalized():
            return None
        self.why_closed, header = why, np.zeros(_CARRIED + _CARRIES)
        header[_CLOSED] = self.rank + 1
        return self.transport.start_maximum(header)

    @contextmanager
    def together(self, *, inside: bool) -> Iterator[None]:
        """An exception that leaves the block on one process leaves it on all."""
        with self._one_thread():
            error, level = None, self._depth + 1
            self._depth, voice = level, IS_MUTED.set(self.rank > 0)
            active = ACTIVE.set(self if inside else None)
            try:
                yield
            except BaseException as raised:
                error = raised
            self._depth = level - 1
            ACTIVE.reset(active)
            IS_MUTED.reset(voice)
            self._leave(level, error)

    @contextmanager
    def _one_thread(self) -> Iterator[None]:
        if not self._lock.acquire(blocking=False):
            self._has_two_threads = True  # and the other processes may have let this one in
            raise RuntimeError(_TWO_THREADS)
        try:
            self._require_open()
            self._thread = self._thread if self._depth else _thread_number()
            yield
        finally:
            self._lock.release()

    def _leave(self, level: int, error: BaseException | None) -> None:
        while True:
            header = self._header(error is not None, level)
            deepest, shallowest = header[_LEVEL], -header[_LEVEL + 1]
            if deepest == shallowest:
                break
            if level > shallowest:
                raise error or Stopped
        if header[_FAILED] or header[_OVERFLOWED]:
            raise self._shared(error, bool(header[_OVERFLOWED]))

    def _shared(self, error: BaseException | None, overflowed: bool) -> BaseException:
        """A process's own error, or else a copy of the first."""
        own = None if isinstance(error, Stopped) else error
        errors = self._unpickled([_portable(own)] * self.size)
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

    def _meet(self, tag: float, carried: Sequence[float] | Array = ()) -> Array:
        header = self._header(False, _AT_WORK, tag, carried)
        if header[_FAILED] or -header[_LEVEL + 1] < _AT_WORK or header[_TAG] != -header[_TAG + 1]:
            raise Stopped
        if header[_OVERFLOWED]:
            raise Overflow
        return header[_CARRIED : _CARRIED + len(carried)]

    def _header(
        self, failed: bool, level: float, tag: float = 0, carried: Sequence[float] | Array = ()
    ) -> Array:
        self._require_open()
        threads = (np.inf, np.inf) if self._has_two_threads else (self._thread, -self._thread)
        header = np.zeros(_CARRIED + _CARRIES)
        header[:_CARRIED] = failed, self.has_overflowed, 0, level, -level, tag, -tag, *threads
        header[_CARRIED : _CARRIED + len(carried)] = carried
        self.has_overflowed = False
        self.transport.wait(self.transport.start_maximum(header))
        if header[_CLOSED]:
            self._give_up(
                f"process {header[_CLOSED] - 1:.0f} has ended, or has freed the communicator, "
                "while this one is still making calls; all must make the same ones"
            )
        if header[_THREAD] != -header[_THREAD + 1]:
            self._give_up(_TWO_THREADS)
        return header

    def _give_up(self, why: str) -> NoReturn:
        self.why_closed = why
        raise RuntimeError(why)

    def _require_open(self) -> None:
        require_running(self.transport.mpi)
        if self.why_closed is not None:
            raise RuntimeError(self.why_closed)

    def _unpickled(self, pickles: list[bytes]) -> list[Any]:
        return [pickle.loads(part.data) for part in self.transport.exchanged(pickles)]


def require_running(mpi: Any) -> None:
    if mpi.Is_finalized() or not mpi.Is_initialized():
        raise RuntimeError(
            "MPI is not running; use what is split between MPI.Init and MPI.Finalize, and gather "
            "or save what is needed afterwards"
        )


def _thread_number() -> int:
    """Which of the threads of its kind this is, as all processes would count.

    Those that have ended still count, since they end sooner on some processes than on others.
    """
    own = threading.current_thread()
    if own is threading.main_thread():
        return 0
    with _NUMBERING:
        for thread in (*threading.enumerate(), own):
            if thread not in _thread_numbers:
                kind = type(thread).__name__ + re.sub(r"\d", "", thread.name)
                _threads_seen[kind] += 1
                _thread_numbers[thread] = zlib.crc32(f"{kind} {_threads_seen[kind]}".encode())
        return _thread_numbers[own]


def _portable(error: BaseException | None) -> bytes:
    """A partial result cannot travel, and some exceptions cannot at all."""
    if isinstance(error, IntegrationError):
        error = IntegrationError(str(error))
    try:
        pickle.loads(data := pickle.dumps(error))
    except Exception:
        return pickle.dumps(RuntimeError(repr(error)))
    return data
