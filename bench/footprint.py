"""What only a whole process shows: the cost of the import, and the size of a long run."""

import os
import statistics
import subprocess
import sys
import tempfile

FORMS = {
    "low rank": "lrpd.LowRank(U, R)",
    "PPCA": "lrpd.PPCA(U, R, 1.0)",
    "FA": "lrpd.FA(U, R, 1.0)",
}

_IMPORT = """
import time, numpy, scipy
start = time.perf_counter()
import lrpd
print(time.perf_counter() - start)
"""

_MEASURED = """
import pathlib, resource, sys, time, numpy, scipy.sparse, lrpd
def peak():
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # There ru_maxrss starts at the size of the parent.
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])
empty = peak()
"""

_SWARM = """
model = lrpd.problems.swarm({dim})
U, R = lrpd.PPCA.identity({dim}, 10, rng=0).U, numpy.linspace(3.0, 4.0, 10)
P = {form}
del U
start = time.perf_counter()
solution = lrpd.solve_riccati(model, P, (0.0, 1.0), method="euler", dt=0.01)
print(time.perf_counter() - start, peak(), peak() - empty)
"""

_RICCATI = """
import warnings
warnings.simplefilter("ignore", lrpd.AccuracyWarning)
model, P, clock = lrpd.problems.{model}, lrpd.{form}.identity({dim}, 10, rng=0), []
def tick(*_):
    clock.append((time.perf_counter(), peak() - empty))
tick()
error = lrpd.solve_riccati(model, P, (0, {horizon}), callback=tick, **{options}).error
tick()
(start, _), *_, (middle, run), (end, both) = clock
print(middle - start, end - middle, run, both, error or 0.0)
"""

_FILTER = """
model = lrpd.problems.advection({side})
(sensors, dim), rng, clock = model.C.shape, numpy.random.default_rng(0), []
def readings():
    for _ in range(12):
        clock.append(time.perf_counter())
        yield rng.standard_normal(sensors)
prior = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, 10, rng=0))
lrpd.kalman_filter(model, prior, readings(), components=[0], inflation={inflation!r})
print(numpy.median(numpy.diff(clock)), peak(), peak() - empty)
"""


def _numbers(code: str, **settings: str) -> list[float]:
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings)
    return list(map(float, output.split()))


def import_seconds() -> float:
    """What `import lrpd` adds to the imports of NumPy and SciPy, with bytecode as pip leaves it."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        _numbers(_IMPORT, **settings)
        return statistics.median(_numbers(_IMPORT, **settings)[0] for _ in range(5))


def swarm(form: str, dim: int) -> list[float]:
    """For 100 Euler steps at p = 10: seconds, peak bytes, and peak bytes beyond the imports."""
    return _numbers(_MEASURED + _SWARM.format(form=FORMS[form], dim=dim))


def riccati(case: str, form: str, dim: int, **options: bool) -> list[float]:
    """The seconds of a run at p = 10 and of what follows its last step, the peak bytes beyond the
    imports after each, and the estimated error."""
    side = round(dim**0.5)
    model, horizon, dim = {
        "swarm": (f"swarm({dim})", 10, dim),
        "heat": (f"heat(({side}, {side}))", 1, side**2),
    }[case]
    code = _RICCATI.format(model=model, form=form, dim=dim, horizon=horizon, options=options)
    return _numbers(_MEASURED + code)


def filtering(inflation: float | str, dim: int) -> list[float]:
    """The same for a filter on `problems.advection`, with the seconds of its median step."""
    return _numbers(_MEASURED + _FILTER.format(side=round(dim**0.5), inflation=inflation))
