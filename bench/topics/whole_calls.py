"""The calls that users make. Only the public interface is used, so that any release can run."""

import inspect
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import lrpd
from measuring.isolation import installed_in, peak_bytes, streamed
from measuring.tables import table
from measuring.timing import Clock, after_pause, seconds, timed

Timed = Callable[[], float]  # does the work once more, and returns its seconds
PAUSE = 0.15  # until the other side's threads are asleep
STEPS, INTERVAL = 4, 0.05
LEAST_TURN = 0.3  # seconds, for which a short call is repeated


class Options(NamedTuple):
    dim: int
    rank: int
    data: Path | None


def covariance(form: str, dim: int, rank: int) -> lrpd.Covariance:
    U = lrpd.PPCA.identity(dim, rank, rng=0).U
    return getattr(lrpd, form)(U, np.linspace(3.0, 4.0, rank), 1.0)


def plain(function: Callable[..., object]) -> dict[str, float]:
    """A release without the option is plain anyway."""
    return {"inflation": 1.0} if "inflation" in inspect.signature(function).parameters else {}


def riccati(form: str, method: str, options: Options) -> Timed:
    """The default method controls its steps, which the stops hold to one length."""
    model, P0 = lrpd.problems.swarm(options.dim), covariance(form, options.dim, options.rank)
    stops = 0.01 * np.arange(1, STEPS + 1)
    steps = {"dt": 0.01} if method == "euler" else {"t_eval": stops}
    if "check" in inspect.signature(lrpd.solve_riccati).parameters:
        steps["check"] = False

    def run() -> float:
        clock = Clock()
        lrpd.solve_riccati(model, P0, (0, stops[-1]), method=method, callback=clock, **steps)
        return clock.median_step()

    return run


def advection(options: Options) -> tuple[lrpd.DiscreteModel, lrpd.Gaussian, np.ndarray]:
    model = lrpd.problems.advection(round(options.dim**0.5))
    sensors, dim = model.C.shape
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, options.rank, rng=0))
    return model, prior, np.random.default_rng(0).standard_normal((2 * STEPS, sensors))


def filter_step(is_plain: bool, options: Options) -> Timed:
    model, prior, ys = advection(options)
    kf = lrpd.KalmanFilter(model, prior, **plain(lrpd.KalmanFilter) if is_plain else {})

    def steps() -> None:
        for y in ys[:STEPS]:
            kf.predict()
            kf.update(y)
            assert kf.variances.size

    return lambda: seconds(steps) / STEPS


def smoother(is_plain: bool, options: Options) -> Timed:
    model, prior, ys = advection(options)
    inflation = plain(lrpd.kalman_smoother) if is_plain else {}
    run = partial(lrpd.kalman_smoother, model, prior, ys, **inflation)
    return lambda: seconds(run) / len(ys)


def wave(kind: str, options: Options) -> Timed:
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


def sample(form: str, options: Options) -> Timed:
    gaussian = lrpd.Gaussian(0.0, covariance(form, options.dim, options.rank))
    return lambda: min(seconds(partial(gaussian.sample, 8, rng=seed)) for seed in range(4))


def inference(options: Options) -> Timed:
    """A Gaussian target that the form can hold."""
    dim, rank = options.dim, options.rank
    U = lrpd.PPCA.identity(dim, rank, rng=1).U
    centre = np.random.default_rng(0).standard_normal(dim)
    precision = lrpd.PPCA(U, np.geomspace(0.01, 0.2, rank), 2.0)
    initial = lrpd.Gaussian(0.0, lrpd.PPCA.identity(dim, rank, rng=0))

    def run() -> float:
        inside = 0.0

        def grad(x: np.ndarray) -> np.ndarray:
            nonlocal inside
            result, taken = timed(lambda: precision @ (x - centre))
            inside += taken
            return result

        return seconds(partial(lrpd.fit_gaussian, grad, initial, rng=0)) - inside

    return run


def sea(options: Options) -> Timed:
    from problems.public import sst

    pacific, ys = sst.load(options.data), np.load(options.data / "pacific_sst.npz")["anomaly"]
    Q = lrpd.Gram(pacific.G) + lrpd.Diagonal(pacific.q)
    model = lrpd.DiscreteModel(sst.PERSISTENCE, Q, 1.0, sst.SENSOR_NOISE**2)
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(len(pacific.q), 30, rng=0))
    return partial(seconds, partial(lrpd.kalman_smoother, model, prior, ys))


CALLS: dict[str, Callable[[Options], Timed]] = {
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


def turns(name: str, options: Options) -> Iterator[tuple[float, float]]:
    """The milliseconds of each turn, and the peak gigabytes so far."""
    warnings.simplefilter("ignore")
    run = CALLS[name](options)
    while True:
        end, times = time.perf_counter() + LEAST_TURN, []
        while time.perf_counter() < end:
            times.append(run())
        yield 1e3 * statistics.median(times), peak_bytes() / 1e9


def compare(
    cases: Sequence[str] = tuple(CALLS),
    beside: Path | None = None,
    data: Path | None = None,
    dim: int = 1_000_000,
    rank: int = 10,
    rounds: int = 3,
) -> None:
    """The calls that users make, alone or beside another installation.

    Each side runs in a process of its own, and they take turns.
    """
    other = ["other, ms", "other, GB:.2f", "times as fast:.2f"] if beside else []
    row = table("call", "ms", "GB:.2f", *other)
    for name in cases:
        side = partial(streamed, turns, name, Options(dim, rank, data))
        sides = [side(), side(env=installed_in(beside))] if beside else [side()]
        results = [[after_pause(each.__next__, PAUSE)[0] for each in sides] for _ in range(rounds)]
        for each in sides:
            each.close()
        times, peaks = np.median(results, axis=0)[:, 0], np.max(results, axis=0)[:, 1]
        row(
            name, times[0], peaks[0], *([times[1], peaks[1], times[1] / times[0]] if beside else [])
        )
