"""Cools a hot body by optimal feedback, and draws it beside the body left alone.

With --data it is the steel rail of Benner and Saak, from ODE_unit_matrices_1357.mat of
github.com/mpimd-csc/mmess, saved as rail1357.mat with the matrices E, A, B and C. Otherwise it is a
square plate with four coolers and four thermometers.
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import lrpd

SIDE, STEPS = 60, 400


def plate() -> tuple[Any, ...]:
    """E, A, B, C, the weight of the inputs, and the time to show."""
    x, y = np.indices((SIDE, SIDE)).reshape(2, -1) / SIDE

    def patches(places: list[tuple[float, float]]) -> np.ndarray:
        return np.array([np.hypot(x - a, y - b) < 0.1 for a, b in places], float)

    coolers = patches([(0.3, 0.3), (0.3, 0.7), (0.7, 0.3), (0.7, 0.7)])
    C = patches([(0.5, 0.5), (0.5, 0.25), (0.2, 0.5), (0.75, 0.55)])
    A = lrpd.problems.heat((SIDE, SIDE), diffusivity=0.01).A
    return sp.eye_array(SIDE**2), A, coolers.T, C / C.sum(axis=1, keepdims=True), 1e-3, 10.0


def rail(folder: Path) -> tuple[Any, ...]:
    E, A, B, C = map(scipy.io.loadmat(folder / "rail1357.mat").get, "EABC")
    return E, A, *(sp.csr_array(X, dtype=float).toarray() for X in (B, C)), 1e-4, 2e5


def simulate(E: Any, A: Any, B: np.ndarray, K: np.ndarray, span: float) -> np.ndarray:
    """The states under u = −K x from an even heat, by the implicit Euler method."""
    h = span / STEPS
    solve = splu(sp.csc_array(E - h * A)).solve
    pushed, states = solve(h * B), [np.ones(len(B))]
    for _ in range(STEPS):
        free = solve(E @ states[-1])
        states.append(free - pushed @ np.linalg.solve(np.eye(len(K)) + K @ pushed, K @ free))
    return np.array(states)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of rail1357.mat")
    parser.add_argument("--output", default="cooling.png")
    options = parser.parse_args()
    E, A, B, C, weight, span = plate() if options.data is None else rail(options.data)

    regulator = lrpd.lqr(A, B, lrpd.Gram(C.T), weight, E=E)
    print(f"{regulator.costs[0]}: residual {regulator.residual:.1e}, pole {regulator.pole:.3g}")

    times, K = np.linspace(0.0, span, STEPS + 1), regulator.gain()
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name, gain in ("open loop", 0.0 * K), ("closed loop", K):
        states = simulate(E, A, B, gain, span)
        outputs, inputs = states @ C.T, -states @ gain.T
        cost = span / STEPS * (np.sum(outputs[1:] ** 2) + weight * np.sum(inputs[1:] ** 2))
        print(f"{name:12} cost {cost:.4g}")
        left.semilogy(times[1:], np.linalg.norm(outputs[1:], axis=1), label=name)
    right.plot(times, inputs)
    left.set(xlabel="time", ylabel="norm of the outputs")
    right.set(xlabel="time", ylabel="inputs in the closed loop")
    left.legend()
    for ax in left, right:
        ax.locator_params(axis="x", nbins=5)
    figure.savefig(options.output, dpi=120)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
