"""Timers: of one call, of the steps of a run, and of calls that take turns."""

import statistics
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

Call = Callable[[], Any]

# The idle threads of a BLAS spin for about a tenth of a second, on the cores that the next call
# needs. Sleeping through that is no cure: some systems then wake all threads on one core.
LEAD_IN = 0.15
SHORTEST_SAMPLE = 0.02


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result, and the seconds."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def after_pause(call: Call, pause: float) -> tuple[Any, float]:
    """The result and the seconds, once the other side's threads have had time to fall asleep."""
    time.sleep(pause)
    return timed(call)


def seconds(call: Call, repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def sample(call: Call) -> float:
    """One time, taken after a lead-in unless the call is long enough to need none."""
    start, taken = time.perf_counter(), seconds(call)
    if taken > 3 * LEAD_IN:
        return taken
    while time.perf_counter() < start + LEAD_IN:
        taken = seconds(call)
    return seconds(call, max(1, round(SHORTEST_SAMPLE / taken)))


def medians(calls: list[Call], rounds: int) -> list[float]:
    """The calls take turns, so that a change in the machine's load reaches all of them."""
    samples = [[sample(call) for call in calls] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*samples, strict=True)]


class Clock:
    """A callback that notes the time of each step."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def __call__(self, *_: object) -> None:
        self.times.append(time.perf_counter())

    def median_step(self) -> float:
        return statistics.median(end - start for start, end in pairwise(self.times))
