"""Plots the time of a filter's step against the dimension, beside NumPy, JAX and a dense filter."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import filter_step
import jax_peers
import lrpd
from timing import Call, medians

SIDES = 10, 15, 20, 30, 50, 100, 316, 1000
LARGEST_DENSE, RANK = 2500, 10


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


def steps(dim: int) -> dict[str, Call]:
    problem, (plain, numpy) = filter_step.problem(dim, RANK), filter_step.case(dim, RANK)
    calls = {
        "lrpd, plain": plain,
        "lrpd, default": filter_step.stepper(*problem, "auto"),
        "the plain step in NumPy": numpy,
        "the plain step in JAX": jax_peers.filtering_step(dim, RANK).peer,
    }
    return calls | ({"dense NumPy": dense_step(*problem)} if dim <= LARGEST_DENSE else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("scaling.png"))
    curves: dict[str, list[tuple[int, float]]] = {}
    options = parser.parse_args()
    for dim in (side**2 for side in SIDES):
        calls = steps(dim)
        times = dict(zip(calls, medians(list(calls.values()), 3), strict=True))
        print(
            f"d = {dim}:", *(f"{name} {1e3 * t:.3g} ms;" for name, t in times.items()), flush=True
        )
        for name, seconds in times.items():
            curves.setdefault(name, []).append((dim, 1e3 * seconds))
    figure, axes = plt.subplots(figsize=(6.4, 4.0), layout="constrained")
    for name, points in curves.items():
        axes.loglog(*zip(*points, strict=True), "o-" if "lrpd" in name else ".--", label=name)
    axes.set(xlabel="states, d", ylabel="milliseconds for a step of the filter")
    axes.legend(frameon=False)
    figure.savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()
