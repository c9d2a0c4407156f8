"""Times two callables against each other."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

from lrpd.linalg.rows import release_memory

Call = Callable[[], Any]

# The idle threads of a BLAS spin for about a tenth of a second, on the cores that the next call
# needs. Sleeping through that is no cure: some systems then wake all threads on one core.
LEAD_IN = 0.15
SHORTEST_SAMPLE = 0.02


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


def traced(call: Call) -> tuple[Any, int]:
    """The result, and the most bytes that Python and NumPy held at once for it."""
    release_memory()
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
