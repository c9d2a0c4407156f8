"""Two processes of one thread beside one process of two threads, and what the processes send.

    python bench/processes.py [--dim 4000000] [--rounds 2]

The model is a tracer on a periodic square grid, with a sensor in every hundredth cell, at rank 10.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import resource
import shutil
import subprocess
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import lrpd

RANK, STEPS = 10, 3
WARM_UP = {"filter": 3, "riccati": 2}  # steps, in which either side still touches fresh memory
STENCIL = {(0, 0): 0.5, (0, -1): 0.25, (0, 1): 0.05, (-1, 0): 0.1, (1, 0): 0.08}


def matrices(side: int, own: slice, shift: float) -> tuple[Any, Any]:
    """These rows of the stencil plus `shift` · I, and the sensors among them."""
    cells = np.arange(own.start, own.stop, dtype=np.int32)
    y, x = np.divmod(cells, side)
    columns = np.stack([(y + dy) % side * side + (x + dx) % side for dy, dx in STENCIL], 1)
    weights = np.tile([w + shift * (at == (0, 0)) for at, w in STENCIL.items()], len(cells))
    starts = np.arange(len(cells) + 1, dtype=np.int32)
    F = sp.csr_array((weights, columns.ravel(), len(STENCIL) * starts), (len(cells), side**2))
    seen = cells[cells % 100 == 0]
    return F, sp.csr_array(
        (np.ones(len(seen)), seen, starts[: len(seen) + 1]), (len(seen), side**2)
    )


def work(call: str, side: int, is_split: bool) -> None:
    rows = lrpd.mpi.Rows(side**2) if is_split else None
    F, C = matrices(side, rows.slice if rows else slice(0, side**2), -float(call == "riccati"))
    P = lrpd.FA.identity(side**2, RANK, rng=0, rows=rows)
    marks = []

    def mark(*_: object) -> bool:
        marks.append(
            (time.perf_counter(), asdict(rows.__rows__.channel.transport.traffic) if rows else {})
        )
        return len(marks) == WARM_UP[call] + STEPS

    if call == "riccati":
        model = lrpd.ContinuousModel(F, 0.1, C, 1.0, rows=rows)
        lrpd.solve_riccati(model, P, [0.0, 100.0], check=False, callback=mark)
    else:
        model = lrpd.DiscreteModel(F, 0.1, C, 1.0, rows=rows)
        ys = np.ones((WARM_UP[call] + STEPS, C.shape[0]))
        lrpd.kalman_filter(model, lrpd.Gaussian(0.0, P), ys, every=None, callback=mark)
    (start, before), (end, after) = marks[WARM_UP[call] - 1], marks[-1]
    steps = len(marks) - WARM_UP[call]  # the Riccati run ends sooner
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    peak = max(rows.comm.allgather(peak)) if rows else peak
    if rows is None or rows.comm.rank == 0:
        sent = {name: (after[name] - before[name]) / steps for name in after}
        print(json.dumps({"seconds": (end - start) / steps, "GB": peak, "sent": sent}))


def launch(call: str, dim: int, processes: int) -> dict[str, Any]:
    command = [sys.executable, __file__, "--dim", str(dim), "--work", call]
    if processes > 1:
        mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
        command = [mpiexec, "-n", str(processes), *command, "--split"]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(2 // processes))
    return json.loads(subprocess.check_output(command, env=os.environ | threads))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=4_000_000)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--work", help=argparse.SUPPRESS)
    parser.add_argument("--split", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        work(options.work, math.isqrt(options.dim), options.split)
        return
    for call in ("filter", "riccati"):
        runs = [[launch(call, options.dim, n) for n in (1, 2)] for _ in range(options.rounds)]
        one, two = (min(side, key=lambda run: run["seconds"]) for side in zip(*runs, strict=True))
        for unit in ("seconds", "GB"):
            ratio = two[unit] / one[unit]
            print(
                f"{call:8} {unit:8} threads {one[unit]:.2f}, processes {two[unit]:.2f}: {ratio:.2f}"
            )
        print(" " * 8, ", ".join(f"{n:,.0f} {name}" for name, n in two["sent"].items()))


if __name__ == "__main__":
    main()
