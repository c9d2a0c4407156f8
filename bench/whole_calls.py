"""The calls that users make, beside the same calls in another installation of the package.

Each side runs in a process of its own, and they take turns. To compare with a commit:

    git worktree add /tmp/old COMMIT && pip install --no-deps --target /tmp/site /tmp/old
    python bench/whole_calls.py --beside /tmp/site
"""

import argparse
import inspect
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import lrpd

Timed = Callable[[], float]  # does the work once more, and returns its seconds
PAUSE = 0.15  # until the other side's threads are asleep
STEPS, INTERVAL = 4, 0.05
LEAST_TURN = 0.3  # seconds, for which a short call is repeated


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def covariance(form: str, dim: int, rank: int) -> lrpd.Covariance:
    U = lrpd.PPCA.identity(dim, rank, rng=0).U
    return getattr(lrpd, form)(U, np.linspace(3.0, 4.0, rank), 1.0)


def plain(function: Callable[..., object]) -> dict[str, float]:
    """A release without the option is plain anyway."""
    return {"inflation": 1.0} if "inflation" in inspect.signature(function).parameters else {}


def riccati(form: str, method: str, options: argparse.Namespace) -> Timed:
    """The default method controls its steps, which the stops hold to one length."""
    model, P0 = lrpd.problems.swarm(options.dim), covariance(form, options.dim, options.rank)
    stops = 0.01 * np.arange(1, STEPS + 1)
    steps = {"dt": 0.01} if method == "euler" else {"t_eval": stops}
    if "check" in inspect.signature(lrpd.solve_riccati).parameters:
        steps["check"] = False

    def timed() -> float:
        clock: list[float] = []
        note = lambda t, P: clock.append(time.perf_counter())  # noqa: E731
        lrpd.solve_riccati(model, P0, (0, stops[-1]), method=method, callback=note, **steps)
        return float(np.median(np.diff(clock)))

    return timed


def advection(options: argparse.Namespace) -> tuple[lrpd.DiscreteModel, lrpd.Gaussian, np.ndarray]:
    model = lrpd.problems.advection(round(options.dim**0.5))
    sensors, dim = model.C.shape
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, options.rank, rng=0))
    return model, prior, np.random.default_rng(0).standard_normal((2 * STEPS, sensors))


def filter_step(is_plain: bool, options: argparse.Namespace) -> Timed:
    model, prior, ys = advection(options)
    kf = lrpd.KalmanFilter(model, prior, **plain(lrpd.KalmanFilter) if is_plain else {})

    def steps() -> None:
        for y in ys[:STEPS]:
            kf.predict()
            kf.update(y)
            assert kf.variances.size

    return lambda: seconds(steps) / STEPS


def smoother(is_plain: bool, options: argparse.Namespace) -> Timed:
    model, prior, ys = advection(options)
    inflation = plain(lrpd.kalman_smoother) if is_plain else {}
    run = partial(lrpd.kalman_smoother, model, prior, ys, **inflation)
    return lambda: seconds(run) / len(ys)


def wave(kind: str, options: argparse.Namespace) -> Timed:
    """A damped string with noise on its velocities, and sensors on every fifth position."""
    cells = options.dim // 2
    eye, times = sp.eye_array(cells), INTERVAL * np.arange(100 if cells < 5000 else 30)
    curvature = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells, cells))
    A = sp.block_array([[None, eye], [curvature, -0.02 * eye]], format="csr")
    Q, C = np.repeat([0.0, 2e-3], cells), sp.eye_array(2 * cells, format="csr")[:cells:5]
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(2 * cells, options.rank, rng=0))
    ys = 0.1 * np.random.default_rng(0).standard_normal((len(times), C.shape[0]))
    model, F = lrpd.ContinuousModel(A, Q, C, 0.005), sp.eye_array(2 * cells) + INTERVAL * A
    run = {
        "filter": partial(lrpd.kalman_filter, model, prior, ys, times=times),
        "bucy": partial(lrpd.kalman_bucy, model, prior, ys, times, rtol=0.01),
        "discrete": partial(
            lrpd.kalman_filter, lrpd.DiscreteModel(F, INTERVAL * Q, C, 0.005), prior, ys
        ),
    }[kind]
    return lambda: seconds(run) / len(times)


def sample(form: str, options: argparse.Namespace) -> Timed:
    gaussian = lrpd.Gaussian(0.0, covariance(form, options.dim, options.rank))
    return lambda: min(seconds(partial(gaussian.sample, 8, rng=seed)) for seed in range(4))


def inference(options: argparse.Namespace) -> Timed:
    """A Gaussian target that the form can hold."""
    dim, rank = options.dim, options.rank
    U, centre = (
        lrpd.PPCA.identity(dim, rank, rng=1).U,
        np.random.default_rng(0).standard_normal(dim),
    )
    precision = lrpd.PPCA(U, np.geomspace(0.01, 0.2, rank), 2.0)
    initial = lrpd.Gaussian(0.0, lrpd.PPCA.identity(dim, rank, rng=0))

    def timed() -> float:
        inside = 0.0

        def grad(x: np.ndarray) -> np.ndarray:
            nonlocal inside
            start = time.perf_counter()
            result = precision @ (x - centre)
            inside += time.perf_counter() - start
            return result

        return seconds(partial(lrpd.fit_gaussian, grad, initial, rng=0)) - inside

    return timed


def sea(options: argparse.Namespace) -> Timed:
    sys.path.append(str(Path(__file__).parents[1] / "examples"))
    import sst

    pacific, ys = sst.load(options.data), np.load(options.data / "pacific_sst.npz")["anomaly"]
    Q = lrpd.Gram(pacific.G) + lrpd.Diagonal(pacific.q)
    model = lrpd.DiscreteModel(sst.PERSISTENCE, Q, 1.0, sst.SENSOR_NOISE**2)
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(len(pacific.q), 30, rng=0))
    return partial(seconds, partial(lrpd.kalman_smoother, model, prior, ys))


CALLS: dict[str, Callable[[argparse.Namespace], Timed]] = {
    "default-PPCA": partial(riccati, "PPCA", "auto"),
    "default-FA": partial(riccati, "FA", "auto"),
    "euler-PPCA": partial(riccati, "PPCA", "euler"),
    "euler-FA": partial(riccati, "FA", "euler"),
    "filter-default": partial(filter_step, False),
    "filter-plain": partial(filter_step, True),
    "smoother-default": partial(smoother, False),
    "smoother-plain": partial(smoother, True),
    **{f"wave-{kind}": partial(wave, kind) for kind in ("filter", "bucy", "discrete")},
    "sample-PPCA": partial(sample, "PPCA"),
    "sample-FA": partial(sample, "FA"),
    "inference": inference,
    "sst": sea,
}


def serve(options: argparse.Namespace) -> None:
    """Answers each line of input with a time and the peak memory so far."""
    import resource

    warnings.simplefilter("ignore")
    timed = CALLS[options.serve](options)
    for _ in sys.stdin:
        end, times = time.perf_counter() + LEAST_TURN, []
        while time.perf_counter() < end:
            times.append(timed())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(statistics.median(times), peak, flush=True)


def compare(name: str, options: argparse.Namespace) -> None:
    command = [sys.executable, *sys.argv, "--serve", name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    paths = [{}] + [{"PYTHONPATH": str(options.beside)}] * bool(options.beside)
    sides = [subprocess.Popen(command, env=os.environ | path, **pipes) for path in paths]
    results: list[list[list[float]]] = [[] for _ in sides]
    for _ in range(options.rounds):
        for side, own in zip(sides, results, strict=True):
            time.sleep(PAUSE)
            print(file=side.stdin, flush=True)
            own.append([*map(float, side.stdout.readline().split())])
    for side in sides:
        side.communicate()
    times = [1e3 * statistics.median(row[0] for row in own) for own in results]
    cells = [f"{ms:9.2f} ms {own[-1][1]:5.2f} GiB" for ms, own in zip(times, results, strict=True)]
    ratio = f"{times[1] / times[0]:5.2f} times as fast" if paths[1:] else ""
    print(f"{name:16}", *cells, ratio, sep=" | ", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("calls", nargs="*", help=f"any of {', '.join(CALLS)}; all by default")
    parser.add_argument("--beside", type=Path, metavar="DIR", help="where the other one is")
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of pacific_sst.npz")
    parser.add_argument("--dim", type=int, default=1_000_000)
    parser.add_argument("--rank", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options)
    for name in options.calls or [name for name in CALLS if name != "sst" or options.data]:
        compare(name, options)
    return None


if __name__ == "__main__":
    main()
