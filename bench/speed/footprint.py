"""What only a whole process shows: the cost of the import, and the size of a long run.

The peak includes all that this module imports, so that is little more than the package.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse  # noqa: F401 (a baseline of memory must include it)

import lrpd
from measuring.isolation import isolated, peak_bytes
from measuring.tables import table
from measuring.timing import Clock, timed

RANK = 10
IMPORT = """
import time, numpy, scipy
start = time.perf_counter()
import lrpd
print(time.perf_counter() - start)
"""


def import_time() -> None:
    """What `import lrpd` adds to the imports of NumPy and SciPy."""
    with tempfile.TemporaryDirectory() as cache:  # the first run writes bytecode, as pip does
        env = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [subprocess.check_output([sys.executable, "-c", IMPORT], env=env) for _ in range(6)]
    milliseconds = 1e3 * statistics.median(map(float, runs[1:]))
    print(f"\n### Import\n\n`import lrpd` adds {milliseconds:.0f} ms.")


def euler_seconds(form: str, dim: int) -> float:
    model = lrpd.problems.swarm(dim)
    U, R = lrpd.PPCA.identity(dim, RANK, rng=0).U, np.linspace(3.0, 4.0, RANK)
    P = lrpd.LowRank(U, R) if form == "low rank" else getattr(lrpd, form)(U, R, 1.0)
    del U
    return timed(lrpd.solve_riccati, model, P, (0.0, 1.0), method="euler", dt=0.01)[1]


def filter_seconds(inflation: float | str, dim: int) -> float:
    model = lrpd.problems.advection(round(dim**0.5))
    (sensors, dim), rng, clock = model.C.shape, np.random.default_rng(0), Clock()

    def observations() -> Iterator[np.ndarray]:
        for _ in range(12):
            clock()
            yield rng.standard_normal(sensors)

    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, RANK, rng=0))
    lrpd.kalman_filter(model, prior, observations(), components=[0], inflation=inflation)
    return clock.median_step()


def with_memory(run: Callable[..., float], *arguments: Any) -> tuple[float, int, int]:
    """Its seconds, the peak bytes, and the peak bytes beyond the imports."""
    empty = peak_bytes()
    return run(*arguments), peak_bytes(), peak_bytes() - empty


def growth(title: str, run: Callable[[Any, int], float], kinds: Sequence[Any], dim: int) -> None:
    columns = "", "seconds", "peak, GB", "time / that at d/10", "memory / same"
    row = table(*columns, title=f"{title}, d = {dim:,}, p = {RANK}")
    for kind in kinds:
        tenth, whole = (isolated(with_memory, run, kind, size) for size in (dim // 10, dim))
        row(str(kind), whole[0], whole[1] / 1e9, whole[0] / tenth[0], whole[2] / tenth[2])


def swarm_growth() -> None:
    """Time and memory of 100 Euler steps of the swarm, from d = 10⁵ to 10⁶."""
    growth("100 Euler steps of the swarm", euler_seconds, ("low rank", "PPCA", "FA"), 10**6)


def filter_growth() -> None:
    """Time and memory of a filter's step, from d = 10⁶ to 10⁷."""
    growth("A filter's step, by inflation", filter_seconds, (1.0, "auto"), 10**7)


def checked_run(case: str, form: str, dim: int, refine: bool) -> list[tuple[float, int, float]]:
    """Seconds, peak bytes beyond the imports and the error estimate: of a run, and of its check."""
    warnings.simplefilter("ignore", lrpd.AccuracyWarning)
    empty, side, clock, peaks = peak_bytes(), round(dim**0.5), Clock(), []
    if case == "swarm":
        model, horizon = lrpd.problems.swarm(dim), 10
    else:
        model, horizon, dim = lrpd.problems.heat((side, side)), 1, side**2
    P = getattr(lrpd, form).identity(dim, RANK, rng=0)

    def tick(*_: object) -> None:
        clock()
        peaks.append(peak_bytes() - empty)

    tick()
    options = {"callback": tick, "check": True, "refine": refine}
    error = lrpd.solve_riccati(model, P, (0, horizon), **options).error or 0.0
    tick()
    start, *_, last_step, end = clock.times
    return [(last_step - start, peaks[-2], error), (end - last_step, peaks[-1], error)]


def riccati_check(
    cases: Sequence[str] = ("swarm", "heat"),
    form: str = "PPCA",
    dim: int = 10**6,
    rounds: int = 1,
    refine: bool = True,
) -> None:
    """What it costs to check and to refine a solution, beside the run itself.

    Each call has a process of its own, at rank 10. The run and the check are the fastest of some
    rounds. The refinement is timed once, with the checks before and after it.
    """

    def parts(case: str, dim: int) -> list[Any]:
        run = partial(isolated, checked_run, case, form, dim)
        fastest = np.min([run(False) for _ in range(rounds)], axis=0)
        return [*fastest, run(True)[1]] if refine else [*fastest]

    ratios = "× run:.1f", "× at d/10:.1f"
    row = table("case", "part", "seconds:.1f", *ratios, "GB:.2f", *ratios, "error:.3f")
    for case in cases:
        small, large = parts(case, dim // 10), parts(case, dim)
        for name, whole, tenth in zip(("run", "check", "refinement"), large, small, strict=False):
            (seconds, peak, error), run = whole, large[0]
            times = seconds, seconds / run[0], seconds / tenth[0]
            row(case, name, *times, peak / 1e9, peak / run[1], peak / tenth[1], error)
