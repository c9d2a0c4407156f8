"""The observations, times and controls of a whole run, step by step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..arguments.labels import Coordinate, Labels
from ..arguments.matching import Order
from ..arguments.observations import Row, Steps
from ..arguments.times import check_same_steps, checked_times
from ..linalg.rows import held
from .prepared import PreparedModel


class Step(NamedTuple):
    n: int
    time: float
    y: Array | None
    before: float  # the time of the previous step
    u: Array | None  # the control since then

    @property
    def name(self) -> str:
        return f"ys[{self.n}]"


class Series:
    """Checks what it can at once, and the rest as the steps come, so `ys` may be a stream."""

    def __init__(
        self, prepared: PreparedModel, ys: Any, times: Any, us: Any, *, lasting: bool = False
    ) -> None:
        """Observations that are `lasting` last until the next time, so the last may be left out."""
        self._prepared = prepared
        if prepared.continuous and times is None:
            raise ValueError("times is needed: a continuous model has no step of its own")
        if not prepared.continuous and times is not None:
            raise ValueError("times has no meaning in a discrete model; use a ContinuousModel")
        self._times = None if times is None else checked_times(times).tolist()
        self.start = self._times[0] if self._times else 0
        self.end = self._times[-1] if self._times else 0
        model, even = prepared.model, not prepared.continuous
        C = model.entry("C", self.start) if "C" in model else None
        width = None if C is None else held(C.operator.size or prepared.dim)
        order = prepared.roster.expected(C)
        self._ys = Steps(ys, "ys", width, order, fixed=not model.varies("C"), even=even)
        self.count = self._ys.count
        for name, matrix in model.schedules.items():
            if matrix.given.times and self._ys.times:
                check_same_steps(matrix.given.times, name, self._ys.times, "ys")
        self._lasting = lasting
        if self._times is not None:
            if self.count not in (None, len(self._times), len(self._times) - lasting):
                raise self._mismatch(self.count)
            self.count = len(self._times)

        self._us = None
        if us is not None:
            B, width = prepared.inputs(self.start, "us")
            order = Order.of(B.sides.cols, "B")
            self._us = Steps(us, "us", held(width), order, fixed=not model.varies("B"), even=False)
            if self._us.times and self._ys.times:
                check_same_steps(self._us.times, "us", self._ys.times, "ys")
            given = self._us.count
            if self.count is not None and given not in (None, self.count, self.count - 1):
                raise ValueError(
                    f"us must have a row for each of the {self.count} steps, or for all but the "
                    f"last, but has {given}"
                )

    @property
    def labels(self) -> Labels | None:
        """Those of the steps."""
        labels = self._ys.times
        if self._times is not None and (
            labels is None or not labels.has_keys or labels.size < len(self._times)
        ):
            times = Coordinate("time", (0,), np.array(self._times))
            return Labels(("time",), (len(self._times),), (times,))
        return labels

    def _mismatch(self, count: object) -> ValueError:
        assert self._times is not None
        return ValueError(f"times has {len(self._times)} entries, but ys has {count} steps")

    def __iter__(self) -> Iterator[Step]:
        controls = None if self._us is None else iter(self._us)
        time = self.start
        for n, row in enumerate(self._observations()):
            before, u = time, None
            time = n if self._times is None else self._times[n]
            if n and controls is not None:
                if (given := next(controls, _END)) is _END:
                    raise ValueError(f"us ended after {n - 1} rows, but ys goes on")
                u = self._prepared.control(given, before, f"us[{n - 1}]")
            name = f"ys[{n}]"
            y = self._prepared.roster.matched(row, name, time) if row and row.values.size else None
            yield Step(n, time, self._prepared.as_reading(y, name, time), before, u)

    def _observations(self) -> Iterator[Row | None]:
        count = 0
        for count, y in enumerate(self._ys, 1):
            if self._times is not None and count > len(self._times):
                raise self._mismatch("more")
            yield y
        if self._times is not None and count < len(self._times):
            if count < len(self._times) - self._lasting:
                raise self._mismatch(count)
            yield None


_END: Any = object()
