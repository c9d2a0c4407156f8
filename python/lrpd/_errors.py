"""The exceptions and warnings of the package."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

from numpy.linalg import LinAlgError

# In NumPy 1.24 the last is no ValueError.
NUMERICAL_ERRORS = ArithmeticError, ValueError, LinAlgError

# Whether a call is under way for which another process speaks.
IS_MUTED = ContextVar("IS_MUTED", default=False)
_IS_PROVISIONAL = ContextVar("_IS_PROVISIONAL", default=False)


class IntegrationError(RuntimeError):
    """A run cannot go on.

    Attributes
    ----------
    partial : object
        The result of the run up to the last good state, or None if there is none.
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class Overflow(FloatingPointError, ValueError):
    """A step may recover from this by being shorter. To a caller it is a fault of the input."""

    def __str__(self) -> str:
        return "a result overflows float64; rescale the problem"


class AccuracyWarning(RuntimeWarning):
    """A result is valid, but less accurate than was asked for."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if IS_MUTED.get() or (category is AccuracyWarning and _IS_PROVISIONAL.get()):
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("lrpd."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_of_input(message: str) -> None:
    """Warns of an argument that is taken as it stands, though it may mean something else."""
    warn(message, UserWarning)


def muted() -> AbstractContextManager[None]:
    """Silences warnings and progress bars, for a run whose result the caller never sees."""
    return _raised(IS_MUTED)


def provisional() -> AbstractContextManager[None]:
    """Silences `AccuracyWarning`, for a run whose result is only the start of an iteration."""
    return _raised(_IS_PROVISIONAL)


@contextmanager
def _raised(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)
