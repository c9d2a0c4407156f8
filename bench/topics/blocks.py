"""The cost of a filter's step for a fleet of targets in BlockFA, and for local noise."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import lrpd
from measuring.isolation import peak_bytes
from measuring.tables import table
from measuring.timing import Clock, timed

STEPS, RANK = 6, 10
F = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 0.98]])
Q, C = np.diag([0.01, 0.05] * 2), np.eye(4)[::2]


def ours(model: Any, P: Any, ys: np.ndarray) -> tuple[np.ndarray, float]:
    """The last mean, and the seconds of the median step."""
    kf, clock = lrpd.KalmanFilter(model, lrpd.Gaussian(0.0, P)), Clock()
    for n, y in enumerate(ys):
        if n:
            kf.predict()
        kf.update(y)
        clock()
    return kf.state.mean, clock.median_step()


def batched(ys: np.ndarray) -> tuple[np.ndarray, float]:
    count, clock = ys.shape[1] // 2, Clock()
    x, P = np.zeros((count, 4)), np.tile(np.eye(4), (count, 1, 1))
    for n, y in enumerate(ys):
        if n:
            x, P = x @ F.T, F @ P @ F.T + Q
        cross = P @ C.T
        gain = cross @ np.linalg.inv(C @ cross + np.eye(2))
        x = x + (gain @ (y.reshape(-1, 2) - x @ C.T)[:, :, None])[:, :, 0]
        P = P - gain @ cross.transpose(0, 2, 1)
        clock()
    return x.ravel(), clock.median_step()


def simd(ys: np.ndarray) -> float:
    import simdkalman

    data = np.ascontiguousarray(ys.reshape(len(ys), -1, 2).transpose(1, 0, 2))
    kf = simdkalman.KalmanFilter(F, Q, C, np.eye(2))
    wanted = {"smoothed": False, "filtered": True, "observations": False}
    return timed(kf.compute, data, 0, np.zeros(4), np.eye(4), **wanted)[1] / len(ys)


def fleet(dim: int) -> None:
    rng, eye = np.random.default_rng(0), sp.eye_array(dim // 4)
    moves, reads = (sp.kron(eye, sp.csr_array(M), "csr") for M in (F, C))
    q, G = np.tile(Q.diagonal(), dim // 4), np.zeros((dim, 6))
    G[1::2] = 0.1 * rng.standard_normal((dim // 2, 6))
    windy = lrpd.DiscreteModel(moves, lrpd.Gram(G) + lrpd.Diagonal(q), reads, 1.0)
    start = partial(lrpd.BlockFA.identity, dim, block=4, rng=0)
    ys = lrpd.simulate(windy, lrpd.Gaussian(0.0, start(1)), STEPS, rng=0)[1]
    row = table(
        "fleet", "BlockFA, s:.3f", "peer", "peer, s:.3f", "BlockFA / peer", "peer / BlockFA"
    )
    own, peer = (ours(windy, P, ys)[1] for P in (start(RANK), lrpd.FA.identity(dim, RANK, rng=0)))
    row("with wind", own, "FA", peer, own / peer)
    mean, own = ours(lrpd.DiscreteModel(moves, q, reads, 1.0), start(1), ys)
    wanted, peer = batched(ys)
    np.testing.assert_allclose(mean, wanted, atol=1e-9)
    row("without", own, "NumPy", peer, None, peer / own)
    with suppress(ImportError):
        row("without", own, "simdkalman", peer := simd(ys), None, peer / own)


def local(dim: int) -> None:
    """A sensor in every tenth cell, and a noise that reaches 25 cells."""
    row = table("local noise, d", "seconds:.2f", "peak, GB:.2f")
    for size in (dim // 10, dim):
        side, rng = math.isqrt(size), np.random.default_rng(0)
        noise = lrpd.problems.local_noise(np.indices((side, side)).reshape(2, -1).T, 1.5, 0.08)
        drift = lrpd.problems.advection(side, sensors=side**2 // 10)
        model = lrpd.DiscreteModel(drift.F, noise, drift.C, 0.01)
        del noise, drift
        prior = lrpd.Gaussian(0.0, lrpd.FA.identity(side**2, RANK, rng=rng))
        ys = lrpd.simulate(model, prior, 4, rng=rng)[1]
        row(side**2, ours(model, prior.cov, ys)[1], peak_bytes() / 1e9)


def blocks(cases: Sequence[str] = ("local", "fleet"), dim: int = 1_000_000) -> None:
    """BlockFA beside FA and batched filters, and local noise as d grows.

    A step is a prediction and an update, with default options. Its time is the median over a run.
    """
    for name in cases:
        {"local": local, "fleet": fleet}[name](dim)
