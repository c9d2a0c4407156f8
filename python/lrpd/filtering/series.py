"""The observations, times and controls of a whole run, step by step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from .._types import Array
from .readings import by_step, checked_times, length, reading
from .system import System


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

    def __init__(self, system: System, ys: Any, times: Any, us: Any, *, held: bool = False) -> None:
        """Observations that are `held` last until the next time, so the last may be left out."""
        self._system = system
        if system.continuous and times is None:
            raise ValueError("times is needed: a continuous model has no step of its own")
        if not system.continuous and times is not None:
            raise ValueError("times has no meaning in a discrete model; use a ContinuousModel")
        self._times = None if times is None else checked_times(times).tolist()
        self.start = self._times[0] if self._times else 0
        self.end = self._times[-1] if self._times else 0
        fixed = not system.model._varies("C")
        self._ys = by_step(ys, "ys", system.sensor_count(self.start), fixed)
        self.count = length(self._ys)
        self._held = held
        if self._times is not None:
            if self.count not in (None, len(self._times), len(self._times) - held):
                raise self._mismatch(self.count)
            self.count = len(self._times)

        self._us = None
        if us is not None:
            width = system.input_count(self.start, "us")
            self._us = by_step(us, "us", width, not system.model._varies("B"))
            given = length(self._us)
            if self.count is not None and given not in (None, self.count, self.count - 1):
                raise ValueError(
                    f"us must have a row for each of the {self.count} steps, or for all but the "
                    f"last, but has {given}"
                )

    def _mismatch(self, count: object) -> ValueError:
        assert self._times is not None
        return ValueError(f"times has {len(self._times)} entries, but ys has {count} steps")

    def __iter__(self) -> Iterator[Step]:
        controls = None if self._us is None else iter(self._us)
        time = self.start
        for n, y in enumerate(self._observations()):
            before, u = time, None
            time = n if self._times is None else self._times[n]
            if n and controls is not None:
                if (u := next(controls, _END)) is _END:
                    raise ValueError(f"us ended after {n - 1} rows, but ys goes on")
                u = self._system.control(u, before, f"us[{n - 1}]")
            yield Step(n, time, reading(y, f"ys[{n}]"), before, u)

    def _observations(self) -> Iterator[Any]:
        count = 0
        for count, y in enumerate(self._ys, 1):
            if self._times is not None and count > len(self._times):
                raise self._mismatch("more")
            yield y
        if self._times is not None and count < len(self._times):
            if count < len(self._times) - self._held:
                raise self._mismatch(count)
            yield None


_END: Any = object()
