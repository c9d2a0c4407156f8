"""A fleet of targets in BlockFA beside FA and beside batched filters, and local noise as d grows.

    python bench/blocks.py [--dim 1000000] [fleet] [local]

A step is a prediction and an update, with default options. Its time is the median over a run.
"""

from __future__ import annotations

import argparse
import math
import resource
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import lrpd

STEPS, RANK = 6, 10
F = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 0.98]])
Q, C = np.diag([0.01, 0.05] * 2), np.eye(4)[::2]


def step_time(run: Callable[[Callable[..., None]], Any]) -> tuple[float, Any]:
    marks: list[float] = []
    result = run(lambda *_: marks.append(time.perf_counter()))
    return float(np.median(np.diff(marks))), result


def ours(model: Any, P: Any, ys: np.ndarray, mark: Callable[..., None]) -> np.ndarray:
    kf = lrpd.KalmanFilter(model, lrpd.Gaussian(0.0, P))
    for n, y in enumerate(ys):
        if n:
            kf.predict()
        kf.update(y)
        mark()
    return kf.state.mean


def batched(ys: np.ndarray, mark: Callable[..., None]) -> np.ndarray:
    count = ys.shape[1] // 2
    x, P = np.zeros((count, 4)), np.tile(np.eye(4), (count, 1, 1))
    for n, y in enumerate(ys):
        if n:
            x, P = x @ F.T, F @ P @ F.T + Q
        cross = P @ C.T
        gain = cross @ np.linalg.inv(C @ cross + np.eye(2))
        x = x + (gain @ (y.reshape(-1, 2) - x @ C.T)[:, :, None])[:, :, 0]
        P = P - gain @ cross.transpose(0, 2, 1)
        mark()
    return x.ravel()


def simd(ys: np.ndarray) -> float:
    import simdkalman

    data = np.ascontiguousarray(ys.reshape(len(ys), -1, 2).transpose(1, 0, 2))
    kf, start = simdkalman.KalmanFilter(F, Q, C, np.eye(2)), time.perf_counter()
    kf.compute(data, 0, np.zeros(4), np.eye(4), smoothed=False, filtered=True, observations=False)
    return (time.perf_counter() - start) / len(ys)


def fleet(dim: int) -> None:
    rng, eye = np.random.default_rng(0), sp.eye_array(dim // 4)
    moves, reads = (sp.kron(eye, sp.csr_array(M), "csr") for M in (F, C))
    q, G = np.tile(Q.diagonal(), dim // 4), np.zeros((dim, 6))
    G[1::2] = 0.1 * rng.standard_normal((dim // 2, 6))
    windy = lrpd.DiscreteModel(moves, lrpd.Gram(G) + lrpd.Diagonal(q), reads, 1.0)
    blocks = partial(lrpd.BlockFA.identity, dim, block=4, rng=0)
    ys = lrpd.simulate(windy, lrpd.Gaussian(0.0, blocks(1)), STEPS, rng=0)[1]
    own, plain = (
        step_time(partial(ours, windy, P, ys))[0]
        for P in (blocks(RANK), lrpd.FA.identity(dim, RANK, rng=0))
    )
    print(f"with wind: BlockFA {own:.3f} s, FA {plain:.3f} s: {own / plain:.2f} times its time")
    own, mean = step_time(partial(ours, lrpd.DiscreteModel(moves, q, reads, 1.0), blocks(1), ys))
    numpy, wanted = step_time(partial(batched, ys))
    np.testing.assert_allclose(mean, wanted, atol=1e-9)
    peers = {"NumPy": numpy}
    with suppress(ImportError):
        peers["simdkalman"] = simd(ys)
    for name, peer in peers.items():
        print(f"without: BlockFA {own:.3f} s, {name} {peer:.3f} s: {peer / own:.1f} times as fast")


def local(dim: int) -> None:
    """A sensor in every tenth cell, and a noise that reaches 25 cells."""
    for size in (dim // 10, dim):
        side, rng = math.isqrt(size), np.random.default_rng(0)
        noise = lrpd.problems.local_noise(np.indices((side, side)).reshape(2, -1).T, 1.5, 0.08)
        drift = lrpd.problems.advection(side, sensors=side**2 // 10)
        model = lrpd.DiscreteModel(drift.F, noise, drift.C, 0.01)
        del noise, drift
        prior = lrpd.Gaussian(0.0, lrpd.FA.identity(side**2, RANK, rng=rng))
        ys = lrpd.simulate(model, prior, 4, rng=rng)[1]
        seconds = step_time(partial(ours, model, prior.cov, ys))[0]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(f"local noise, d = {side**2:,}: {seconds:.2f} s, peak {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=1_000_000)
    parser.add_argument("parts", nargs="*", default=["local", "fleet"])
    options = parser.parse_args()
    for part in options.parts:
        {"fleet": fleet, "local": local}[part](options.dim)
