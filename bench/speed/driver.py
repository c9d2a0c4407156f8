"""Runs the parts of `parts.py` and `footprint.py`."""

import sys
import tracemalloc
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import lrpd
from lrpd._kernels import SUPPORTED
from lrpd.linalg.rows import release_memory
from measuring.isolation import streamed
from measuring.tables import table
from measuring.timing import Call, medians
from speed import footprint, machine, report
from speed.cases import Case
from speed.parts import PARTS
from speed.report import Row

FOOTPRINTS = {
    "swarm": footprint.swarm_growth,
    "filter": footprint.filter_growth,
    "import": footprint.import_time,
}


def traced(call: Call) -> tuple[Any, int]:
    """The result, and the most bytes that Python and NumPy held at once for it."""
    release_memory()
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measured(case: Case, goal: float | None, limits: machine.Machine, rounds: int) -> Row:
    result, peak = traced(case.ours)
    if case.disagreement is not None:
        apart = case.disagreement(result, case.peer())
        if not apart <= case.tolerance:
            sys.exit(f"{case.operation}, {case.shape}: the two results differ by {apart:.1e}")
    del result
    times = medians([case.ours, case.peer], rounds)
    limit = limits.limit(case.traffic, case.products)
    return Row(case.operation, case.shape, case.peer_name, *times, limit, peak, goal)


def measure_part(name: str, rounds: int) -> Iterator[machine.Machine | Row]:
    """The limits of the machine, and then a row for each case."""
    yield (limits := machine.measure())
    for case, goal in PARTS[name].goals():
        yield measured(case, goal, limits, rounds)
        del case  # before the next one's arrays are made


def run_part(name: str, rounds: int | None) -> Iterator[Row]:
    """Prints the rows as they come from a fresh process, which chooses its instruction set."""
    part = PARTS[name]
    print(f"\n### {part.title}\n")
    if (part.env or {}).get("LRPD_SIMD", SUPPORTED[0]) not in SUPPORTED:
        print("This processor cannot run it.")
        return
    results = streamed(measure_part, name, rounds or part.rounds, env=part.env)
    limits = next(results)
    print(f"The machine: {limits.bandwidth / 1e9:.1f} GB/s, {2e-9 * limits.rate:.0f} GFlop/s.")
    row = table(*report.COLUMNS)
    for result in results:
        row(*result.cells())
        yield result


def run(
    cases: Sequence[str] = (*PARTS, *FOOTPRINTS),
    rounds: int | None = None,
    plot: Path = Path("benchmark.png"),
) -> None:
    """Times the package beside NumPy, JAX and PyTorch, and against the limits of this machine."""
    lrpd.show_config()
    results = {}
    for name in cases:
        if name in FOOTPRINTS:
            FOOTPRINTS[name]()
        else:
            results[name] = list(run_part(name, rounds))
    if any(results.values()):
        report.plot(results, plot)
        print(f"\nThe picture is in {plot}.")
