"""FA and PPCA beside the exact, a low-rank and an ensemble filter, on grids of moderate size."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

import lrpd
from measuring.tables import table
from measuring.timing import timed
from problems.public import sst

Run = tuple[np.ndarray, np.ndarray]  # means and variances


class Case(NamedTuple):
    """x⁺ = F x + w from N(0, I), with Q = G Gᵀ + diag(q). Cells are seen through noise of 0.1."""

    F: scipy.sparse.csr_array
    G: np.ndarray
    q: np.ndarray
    truth: np.ndarray
    ys: np.ndarray
    distances: np.ndarray  # between cells, in grid steps
    sparse: scipy.sparse.csr_array | None = None  # Q, where it is local


def sea(folder: Path) -> Case:
    pacific = sst.load(folder)
    F = sst.PERSISTENCE * scipy.sparse.eye_array(len(pacific.q), format="csr")
    distances = np.linalg.norm(pacific.lonlat[:, None] - pacific.lonlat, axis=2) / 2
    ys = sst.observe(pacific, np.random.default_rng(0))
    return Case(F, pacific.G, pacific.q, pacific.held_out, ys, distances)


def advection(side: int, spread: float, white: float) -> Case:
    """The grid of `problems.advection`. Its noise is white, plus a part that is smooth over
    `spread` cells."""
    model, rng, dim = lrpd.problems.advection(side), np.random.default_rng(0), side**2
    places = np.indices((side, side)).reshape(2, -1).T
    apart = np.abs(places[:, None] - places)
    distances = np.linalg.norm(np.minimum(apart, side - apart), axis=2)
    kernel = 0.08 * np.exp(-0.5 * (distances / spread) ** 2)
    values, vectors = np.linalg.eigh(kernel)
    kept = values > 1e-3 * values[-1]
    G = np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))
    truth, ys, cells = np.empty((60, dim)), np.full((60, dim), np.nan), model.C.indices
    x = rng.standard_normal(dim)
    for n in range(60):
        truth[n], ys[n, cells] = x, x[cells] + 0.1 * rng.standard_normal(len(cells))
        x = (
            model.F @ x
            + G @ rng.standard_normal(G.shape[1])
            + white**0.5 * rng.standard_normal(dim)
        )
    local = scipy.sparse.csr_array(kernel * (kernel > 0.01 * white) + white * np.eye(dim))
    local = local if local.nnz < dim**2 / 4 else None
    return Case(model.F, G, np.full(dim, white), truth, ys, distances, local)


def structured(case: Case, P0: lrpd.Covariance, inflation: float | str = "auto") -> Run:
    Q = lrpd.Gram(case.G) + lrpd.Diagonal(case.q) if case.sparse is None else case.sparse
    model = lrpd.DiscreteModel(case.F, Q, 1.0, 0.01)
    estimates = lrpd.kalman_filter(model, lrpd.Gaussian(0.0, P0), case.ys, inflation=inflation)
    return estimates.means, estimates.variances


def exact(case: Case) -> Run:
    Q = case.G @ case.G.T + np.diag(case.q)
    mean, P, run = np.zeros(len(Q)), np.eye(len(Q)), np.empty((2, *case.ys.shape))
    for n, y in enumerate(case.ys):
        if n:
            mean, P = case.F @ mean, case.F @ (case.F @ P).T + Q
        cells = np.flatnonzero(~np.isnan(y))
        gain = np.linalg.solve(P[cells][:, cells] + 0.01 * np.eye(len(cells)), P[cells]).T
        mean, P = mean + gain @ (y[cells] - mean[cells]), P - gain @ P[cells]
        run[:, n] = mean, P.diagonal()
    return run[0], run[1]


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r <= 1, near, np.where(r < 2, far, 0.0))


def ensemble(case: Case, members: int, taper: np.ndarray, inflation: float) -> Run:
    """Sakov and Oke's deterministic ensemble filter, with a tapered covariance."""
    rng, run = np.random.default_rng(0), np.empty((2, *case.ys.shape))
    dim = len(case.q)

    def centred(rows: int) -> np.ndarray:
        noise = rng.standard_normal((rows, members))
        return noise - noise.mean(axis=1, keepdims=True)

    mean, X = np.zeros(dim), centred(dim)
    for n, y in enumerate(case.ys):
        if n:
            noise = case.G @ centred(case.G.shape[1]) + np.sqrt(case.q)[:, None] * centred(dim)
            mean, X = case.F @ mean, inflation * (case.F @ X + noise)
        cells = np.flatnonzero(~np.isnan(y))
        rows = taper[cells] * (X[cells] @ X.T / (members - 1))
        innovations = np.c_[y[cells] - mean[cells], -0.5 * X[cells]]
        shifts = rows.T @ np.linalg.solve(rows[:, cells] + 0.01 * np.eye(len(cells)), innovations)
        mean, X = mean + shifts[:, 0], X + shifts[:, 1:]
        run[:, n] = mean, np.sum(X**2, axis=1) / (members - 1)
    return run[0], run[1]


def compare(title: str, case: Case, rank: int) -> None:
    dim = len(case.q)
    columns = "filter", "RMSE:.3f", "coverage:.3f", "seconds:.2f"
    row = table(*columns, title=f"{title}, d = {dim}, p = {rank}")

    def report(name: str, run: Callable[[], Run]) -> None:
        estimates, seconds = timed(run)
        row(name, *sst.score(*estimates, case.truth), seconds)

    report("exact", partial(exact, case))
    for form in (lrpd.FA, lrpd.PPCA):
        P0 = form.identity(dim, rank, rng=0)
        report(form.__name__, partial(structured, case, P0))
        report(f"{form.__name__}, plain", partial(structured, case, P0, 1.0))
    U = lrpd.PPCA.identity(dim, rank + 1, rng=0).U
    report("low rank, plain", partial(structured, case, lrpd.LowRank(U, 1.0), 1.0))

    tapers = {width: gaspari_cohn(case.distances / width) for width in (1.5, 2.5, 4, 6, 9, 14, 20)}
    runs = {
        (width, inflation): partial(ensemble, case, rank + 2, taper, inflation)
        for width, taper in tapers.items()
        for inflation in (0.15, 0.25, 0.4, 0.6, 0.8, 1.0, 1.1, 1.2)
    }
    best = min(runs, key=lambda settings: sst.score(*runs[settings](), case.truth)[0])
    report(f"ensemble, half-width {best[0]}, inflation {best[1]}", runs[best])


def equal_memory(data: Path, rank: int = 10) -> None:
    """FA and PPCA beside low-rank and ensemble filters of equal memory.

    FA at rank p holds (p + 2) d numbers with its mean, so the low-rank filter gets rank p + 1 and
    the ensemble p + 2 members. That is for the plain filters: by default, FA and PPCA also hold
    simulated errors. The ensemble's inflation and localisation are tuned on the scored data.
    """
    compare("SST", sea(data), rank)
    compare("advection, broad noise", advection(40, 8.0, 0.01), rank)
    compare("advection, local noise", advection(40, 1.5, 0.0001), rank)
