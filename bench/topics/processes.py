"""States split over two MPI processes, beside two threads."""

import math
import shutil
import sys
import time
from dataclasses import asdict
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import lrpd
from measuring.isolation import isolated, peak_bytes, threads
from measuring.tables import table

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


def work(call: str, side: int, is_split: bool) -> dict[str, float] | None:
    """What a step costs. Of split states, only process 0 returns it."""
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
    peak = max(rows.comm.allgather(peak_bytes())) if rows else peak_bytes()
    sent = {name: (after[name] - before[name]) / steps for name in after}
    costs = {"seconds": (end - start) / steps, "GB": peak / 1e9} | sent
    return costs if rows is None or rows.comm.rank == 0 else None


def processes(dim: int = 4_000_000, rounds: int = 2) -> None:
    """Two MPI processes of one thread beside one of two threads, and what they send.

    The model is a tracer on a periodic square grid, with a sensor in every hundredth cell, at rank
    10. Each side counts with its fastest round.
    """
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    row = table("step", "cost", "threads", "processes", "ratio:.2f")
    for call in WARM_UP:
        run = partial(isolated, work, call, math.isqrt(dim))
        runs = [
            (run(False, env=threads(2)), run(True, env=threads(1), launcher=[mpiexec, "-n", "2"]))
            for _ in range(rounds)
        ]
        one, two = (min(side, key=itemgetter("seconds")) for side in zip(*runs, strict=True))
        for name, cost in two.items():
            row(call, name, one.get(name), cost, cost / one[name] if name in one else None)
