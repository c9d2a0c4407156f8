"""A large grid with local noise, and a localised ensemble filter that scales to it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import lrpd
from measuring.tables import table
from measuring.timing import timed

STEPS, NOISE = 16, 0.01
PAIRS = 2048  # of cells, whose covariances are taken together and stay in cache


class Twin(NamedTuple):
    model: lrpd.DiscreteModel
    root: Any  # of Q
    truth: np.ndarray
    ys: np.ndarray


def twin(side: int) -> Twin:
    rng, drift = np.random.default_rng(0), lrpd.problems.advection(side)
    blur = sp.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    root = sp.kron(blur, blur, "csr") * (0.08**0.5 / 6)
    model = lrpd.DiscreteModel(drift.F, root @ root.T, drift.C, NOISE)
    truth = [rng.standard_normal(side**2)]
    for _ in range(STEPS - 1):
        truth.append(drift.F @ truth[-1] + root @ rng.standard_normal(side**2))
    seen = np.array(truth) @ drift.C.T
    return Twin(model, root, np.array(truth), seen + NOISE**0.5 * rng.standard_normal(seen.shape))


def ours(case: Twin, rank: int, **options: Any) -> np.ndarray:
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(case.truth.shape[1], rank, rng=0))
    return lrpd.kalman_filter(case.model, prior, case.ys, **options).means


def taper(case: Twin, length: float) -> Any:
    side = round(case.truth.shape[1] ** 0.5)
    cells = np.indices((side, side)).reshape(2, -1).T
    return case.model.C @ lrpd.problems.local_noise(cells, length, period=side)


def ensemble(case: Twin, members: int, weights: Any) -> np.ndarray:
    rng, F, cells = np.random.default_rng(1), case.model.F, case.model.C.indices
    means, owners = np.zeros(case.truth.shape), cells.repeat(np.diff(weights.indptr))

    def centred() -> np.ndarray:
        noise = rng.standard_normal((len(mean), members))
        return noise - noise.mean(axis=1, keepdims=True)

    mean, rows = means[0], weights.copy()
    X = centred()
    for n, y in enumerate(case.ys):
        if n:
            mean, X = F @ mean, F @ X + case.root @ centred()
        products = [
            np.einsum("ij,ij->i", X.take(owners[part], 0), X.take(weights.indices[part], 0))
            for part in (slice(first, first + PAIRS) for first in range(0, len(owners), PAIRS))
        ]
        rows.data = weights.data * np.concatenate(products) / (members - 1)
        solver = splu(sp.csc_array(rows[:, cells] + NOISE * sp.eye_array(len(cells))), "COLAMD")
        shifts = rows.T @ solver.solve(np.c_[y - mean[cells], -0.5 * X[cells]])
        mean, X = mean + shifts[:, 0], X + shifts[:, 1:]
        means[n] = mean
    return means


def scored(case: Twin, run: Callable[[], np.ndarray]) -> tuple[float, float]:
    """The seconds for each step, and the RMSE in the second half."""
    errors, seconds = timed(lambda: (run() - case.truth)[STEPS // 2 :])
    return seconds / STEPS, float(np.sqrt(np.mean(errors**2)))


def compare(side: int = 150, plot: Path = Path("ensemble.png")) -> None:
    """Error against time on a large grid, beside a localised ensemble filter.

    The ensemble filter is Sakov and Oke's deterministic one, with a sparse taper and a sparse
    solve. Its taper is the best of a few, chosen on a small grid.
    """
    from matplotlib.figure import Figure

    case, small = twin(side), twin(40)
    tapers = {length: taper(small, length) for length in (2.0, 3.0, 4.0, 6.0)}
    runs = {"lrpd": {"plain, rank 2": partial(ours, case, 2, inflation=1.0)}, "ensemble": {}}
    runs["lrpd"] |= {f"rank {rank}": partial(ours, case, rank) for rank in (2, 10)}
    for members in (12, 24, 48):
        best = min(
            tapers, key=lambda x: scored(small, partial(ensemble, small, members, tapers[x]))[1]
        )
        runs["ensemble"][f"{members} members"] = partial(ensemble, case, members, taper(case, best))
    row = table("filter", "setting", "seconds a step:.3f", "RMSE:.4f")
    ax = Figure(figsize=(6, 3.5), layout="constrained").subplots()
    for family, each in runs.items():
        points = {name: scored(case, run) for name, run in each.items()}
        ax.semilogx(*zip(*points.values(), strict=True), "o", label=family)
        for n, (name, point) in enumerate(points.items()):
            offset = -12, -13 if n % 2 else 6
            ax.annotate(name, point, offset, textcoords="offset points", fontsize=8)
            row(family, name, *point)
    ax.set(xlabel="seconds for a step", ylabel="RMSE", title=f"local noise, d = {side**2:,}")
    ax.margins(0.2)
    ax.legend()
    ax.figure.savefig(plot, dpi=100)
