"""Times the package beside NumPy, SciPy and PyTorch, and against the limits of this machine."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import footprint
import lrpd
import machine
import report
from cases import Case
from lrpd._kernels import SUPPORTED
from parts import PARTS
from report import Row
from timing import medians, traced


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


def work(name: str, rounds: int | None) -> None:
    """Runs one part in this process, and prints a line of JSON for each result."""
    part, limits = PARTS[name], machine.measure()
    print(json.dumps(limits), flush=True)
    for case, goal in part.goals():
        print(json.dumps(measured(case, goal, limits, rounds or part.rounds)), flush=True)
        del case  # before the next one's arrays are made


def run_part(name: str, rounds: int | None) -> list[Row]:
    """In a process of its own, since instruction sets are chosen at import."""
    part, rows = PARTS[name], []
    settings = dict(part.environment)
    if settings.get("LRPD_SIMD", SUPPORTED[0]) not in SUPPORTED:
        print(f"\n### {part.title}\n\nThis processor cannot run it.")
        return rows
    command = [sys.executable, __file__, name, "--worker", f"--rounds={rounds or 0}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | settings) as worker:
        for count, fields in enumerate(map(json.loads, worker.stdout)):
            if count == 0:
                limits = machine.Machine(*fields)
                speeds = f"{limits.bandwidth / 1e9:.1f} GB/s, {2e-9 * limits.rate:.0f} GFlop/s"
                print(f"\n### {part.title}\n\nThe machine: {speeds}.\n\n{report.HEADING}")
            else:
                rows.append(Row(*fields))
                print(report.formatted(rows[-1]), flush=True)
    if worker.returncode:
        sys.exit(f"the part {name!r} failed")
    return rows


def run_growth(
    title: str, run: Callable[[Any, int], list[float]], kinds: Iterable[Any], dim: int
) -> None:
    print(f"\n### {title}, d = {dim:,}, p = 10\n")
    print(report.heading("", "seconds", "peak, GB", "time / that at d/10", "memory / same"))
    for kind in kinds:
        tenth, whole = run(kind, dim // 10), run(kind, dim)
        figures = whole[0], whole[1] / 1e9, whole[0] / tenth[0], whole[2] / tenth[2]
        print(report.line(str(kind), *map(report.figure, figures)), flush=True)


def run_import() -> None:
    print(f"\n### Import\n\n`import lrpd` adds {1e3 * footprint.import_seconds():.0f} ms.")


def main() -> None:
    processes = {
        "swarm": partial(
            run_growth, "100 Euler steps of the swarm", footprint.swarm, footprint.FORMS, 10**6
        ),
        "filter": partial(
            run_growth, "A filter's step, by inflation", footprint.filtering, (1.0, "auto"), 10**7
        ),
        "import": run_import,
    }
    names = [*PARTS, *processes]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--rounds", type=int, help="how many times each side is timed")
    parser.add_argument("--plot", type=Path, default=Path("benchmark.png"))
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(names):
        parser.error(f"no part is called {unknown.pop()}; choose from {', '.join(names)}")
    if options.worker:
        return work(options.parts[0], options.rounds)

    lrpd.show_config()
    results = {}
    for name in options.parts or names:
        if name in processes:
            processes[name]()
        else:
            results[name] = run_part(name, options.rounds)
    if any(results.values()):
        report.plot(results, options.plot)
        print(f"\nThe picture is in {options.plot}.")
    return None


if __name__ == "__main__":
    main()
