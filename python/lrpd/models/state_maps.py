"""Tells what is given by mistake for a function of time: one of the state, or a whole system."""

from __future__ import annotations

import inspect
import re
from typing import Any

import numpy as np

from .._errors import warn_of_input
from ..operators.convert import is_linear_operator
from ..processes.boundary import call_out

_STATE_NAMES = re.compile(r"_?([xuvwyzXUZ]|psi|phi|state|field|ensemble|vec(tor)?)s?(\d|_\w+)?")
_ARRAY_TYPES = re.compile("array|tensor", re.IGNORECASE)


def refuse_system(value: Any, name: str) -> None:
    """Those of python-control can be called, as a function of time can."""
    bases = {kind.__name__ for kind in type(value).__mro__}
    if bases & {"InputOutputSystem", "LTI", "LinearTimeInvariant"}:
        raise TypeError(
            f"{name} is a {type(value).__name__} system; make a model of it with "
            "lrpd.interop.from_control, or pass its matrices, such as system.A"
        )


def check_takes_step(matrix: Any, name: str, arguments: str, rows: int | None) -> None:
    """Raises if a function that looks like a map of states fails for steps, and warns if it only
    passes the step through its arithmetic."""
    refuse_system(matrix, name)
    if not callable(matrix) or is_linear_operator(matrix) or not _looks_like_a_state_map(matrix):
        return
    message = (
        f"{name} seems to be a function of the state, but a matrix that is a function gets the "
        f"step number; use NonlinearModel({arguments}), or else name its argument n"
    )
    values, cause = [], None
    for step in (0, 1):
        try:
            values.append(call_out(rows, np.errstate(all="ignore")(lambda n: matrix(n)), step))
        except Exception as error:
            cause = error
    if not values:
        raise TypeError(message) from cause
    are_matrices = any(len(getattr(value, "shape", ())) > 1 for value in values)
    if not are_matrices and not np.array_equal(values[0], values[-1]):
        warn_of_input(message)


def _looks_like_a_state_map(function: Any) -> bool:
    if isinstance(function, np.ufunc):
        return True
    try:
        first = next(iter(inspect.signature(function).parameters.values()))
    except (TypeError, ValueError, StopIteration):
        return False
    return bool(_STATE_NAMES.fullmatch(first.name) or _ARRAY_TYPES.search(str(first.annotation)))
