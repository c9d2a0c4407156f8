"""Calls of a caller's f or h at many points, with their values checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ...arguments import checks
from ...arguments.matching import Order, rearranged
from ...arguments.observations import Row
from ...linalg.rows import anywhere, held, local, own
from ...linalg.tall import Tall, as_rows, tall
from ...processes.boundary import call_out
from ...riccati.stepping import Breakdown


class FunctionFailed(Breakdown):
    """A caller's function raised, or returned what is not finite."""


@dataclass(frozen=True)
class ModelFunction:
    """x ↦ f(x) or h(x) at one step."""

    function: Callable[..., Any]
    name: str
    step: int
    size: int | None  # of its values, if that is known
    order: Order | None = None  # into which labelled values are brought
    vectorized: bool = False
    takes_step: bool = False

    def __call__(self, x: Array) -> Array:
        return self.at(tall(x)).new_array()[:, 0]

    def at(self, points: Tall) -> Tall:
        """The values at the columns of `points`, as columns."""
        dim, rows = points.rows, local(as_rows(points))
        if self.vectorized:
            values = self._table(self._called(rows, dim), len(rows))
        else:
            values = np.array([self._vector(self._called(x, dim)) for x in rows])
        if anywhere(not np.isfinite(values).all(), dim):
            raise FunctionFailed(
                f"{self.name} returned NaN or infinity. It is called at states a few standard "
                "deviations from the mean, so make it safe for those, by clipping them or by "
                "estimating their logarithms"
            )
        return tall(own(values.T, self.size or values.shape[1]))

    def _called(self, x: Array, dim: int) -> Any:
        def quietly(x: Array) -> Any:  # what overflows is reported, or was only a trial
            with np.errstate(all="ignore"):
                return self.function(x, self.step) if self.takes_step else self.function(x)

        try:
            return call_out(dim, quietly, x)
        except Exception as error:
            raise FunctionFailed(f"{self.name} raised {type(error).__name__}: {error}") from error

    def _vector(self, value: Any) -> Array:
        row = Row.of(value, name := f"{self.name}(x)")
        values = rearranged(row.values, self.order and self.order.places(row.labels, name))
        if self.size is not None and len(values) != held(self.size):
            raise ValueError(f"{name} must have {held(self.size)} entries, but has {len(values)}")
        return values

    def _table(self, value: Any, count: int) -> Array:
        values = np.array(checks.real_array(value, f"{self.name}(x)"), np.float64)
        width = "k" if self.size is None else held(self.size)
        if values.shape[:1] != (count,) or width not in ("k", values.size // count):
            raise ValueError(
                f"{self.name} is vectorized, so for {count} states as rows it must return the "
                f"shape ({count}, {width}), but it returned {values.shape}"
            )
        return values.reshape(count, values.size // count)
