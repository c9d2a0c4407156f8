"""A model's matrices, each constant or a function of time."""

from __future__ import annotations

from collections.abc import Callable
from operator import is_
from typing import Any, Generic, TypeVar

import numpy as np

from .. import _checks as checks
from .._errors import call_out
from .._types import MatrixLike
from ..operators.base import Operator
from ..operators.convert import Layout, as_operator, is_linear_operator, snapshot
from ..operators.expressions import require_finite_factors

Result = TypeVar("Result")
Check = Callable[[Operator, str, float], None]  # of a matrix, with its name and its rounding


class Schedule:
    """One matrix of a model."""

    def __init__(self, value: MatrixLike, name: str, layout: Layout, check: Check | None) -> None:
        self.name = name
        self._layout, self._check = layout, check
        self.varies = callable(value) and not is_linear_operator(value)
        self.value = value if self.varies else snapshot(value, name)
        self.constant = None if self.varies else self._convert(self.value, name)

    def at(self, time: float) -> Operator:
        if self.constant is not None:
            return self.constant
        name = f"{self.name}({time:g})"
        return self._convert(snapshot(call_out(self.value, time), name), name)

    def _convert(self, value: MatrixLike, name: str) -> Operator:
        require_finite_factors(value, name)
        operator = as_operator(value, name, self._layout, clean=True)
        if self._check is not None:
            self._check(operator, name, checks.rounding(getattr(value, "dtype", np.float64)))
        return operator


class Memo(Generic[Result]):
    """Remembers a function's result for as long as it gets the very same objects.

    A constant matrix is always the same operator, so what derives from it is computed once.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self._last: tuple[tuple[Any, ...], Result] | None = None

    def __call__(self, *arguments: Any) -> Result:
        last = self._last  # read once, since another thread may replace it
        if last is None or not all(map(is_, last[0], arguments)):
            last = self._last = arguments, self._function(*arguments)
        return last[1]
