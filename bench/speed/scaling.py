"""The time of a filter's step against the dimension, beside NumPy, JAX and a dense filter."""

from pathlib import Path

import numpy as np

import lrpd
from measuring.tables import table
from measuring.timing import Call, medians
from speed import filter_step

SIDES = 10, 15, 20, 30, 50, 100, 316, 1000
LARGEST_DENSE, RANK = 2500, 10
FILTERS = (
    "lrpd, plain",
    "lrpd, default",
    "the plain step in NumPy",
    "the plain step in JAX",
    "dense NumPy",
)


def dense_step(model: lrpd.DiscreteModel, prior: lrpd.Gaussian, y: np.ndarray) -> Call:
    """The exact filter, which makes use of the sparse F and C."""
    F, cells, mean, P = model.F, model.C.indices, prior.mean, prior.cov.to_dense()
    noise = filter_step.N * np.eye(len(cells))

    def step() -> filter_step.Estimate:
        nonlocal mean, P
        mean, P = F @ mean, F @ (F @ P).T
        P.flat[:: len(P) + 1] += filter_step.Q
        seen = P[cells]
        gain = np.linalg.solve(seen[:, cells] + noise, seen).T
        mean += gain @ (y - mean[cells])
        P -= gain @ seen
        return mean, P.diagonal()

    return step


def steps(dim: int) -> list[Call]:
    from speed import jax_peers

    problem, (plain, numpy) = filter_step.problem(dim, RANK), filter_step.case(dim, RANK)
    default, jax = filter_step.stepper(*problem, "auto"), jax_peers.filtering_step(dim, RANK).peer
    return [plain, default, numpy, jax] + ([dense_step(*problem)] if dim <= LARGEST_DENSE else [])


def scaling(plot: Path = Path("scaling.png")) -> None:
    """A filter's step against d, beside NumPy, JAX and a dense filter."""
    from matplotlib.figure import Figure

    row, curves = table("d", *FILTERS, title="Milliseconds"), {name: [] for name in FILTERS}
    for dim in (side**2 for side in SIDES):
        times = [1e3 * seconds for seconds in medians(steps(dim), 3)]
        row(dim, *times)
        for points, milliseconds in zip(curves.values(), times, strict=False):
            points.append((dim, milliseconds))
    axes = Figure(figsize=(6.4, 4.0), layout="constrained").subplots()
    for name, points in curves.items():
        axes.loglog(*zip(*points, strict=True), "o-" if "lrpd" in name else ".--", label=name)
    axes.set(xlabel="states, d", ylabel="milliseconds for a step of the filter")
    axes.legend(frameon=False)
    axes.figure.savefig(plot, dpi=110)
