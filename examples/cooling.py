"""Cools a hot body by optimal feedback, from its whole state and from its thermometers alone.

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


def simulate(E: Any, A: Any, B: Any, C: Any, K: Any, L: Any, span: float) -> np.ndarray:
    """The states x from an even heat, and their estimates z from zero, under u = −K z.

    The observer is E ż = A z + B u + L (C x − C z). Without L, z is x itself. The steps are those
    of the implicit Euler method, with the feedback as a correction of low rank.
    """
    h, dim = span / STEPS, len(B)
    left, right, start = np.vstack([B, B]), np.hstack([0.0 * K, -K]), np.ones(2 * dim)
    if L is not None:
        left, right = np.hstack([left, np.vstack([0.0 * L, L])]), np.block([[right], [C, -C]])
        start[dim:] = 0.0
    mass, states = sp.block_diag([E, E], "csc"), [start]
    solve = splu(mass - h * sp.block_diag([A, A], "csc")).solve
    pushed = solve(h * left)
    coupling = np.eye(len(right)) - right @ pushed
    for _ in range(STEPS):
        free = solve(mass @ states[-1])
        states.append(free + pushed @ np.linalg.solve(coupling, right @ free))
    return np.array(states).reshape(-1, 2, dim).swapaxes(0, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of rail1357.mat")
    parser.add_argument("--output", default="cooling.png")
    options = parser.parse_args()
    E, A, B, C, weight, span = plate() if options.data is None else rail(options.data)

    regulator = lrpd.lqr(A, B, lrpd.Gram(C.T), weight, E=E)
    print(f"{regulator.costs[0]}: residual {regulator.residual:.1e}, pole {regulator.pole:.3g}")
    # The body is heated evenly at random, and the thermometers are good.
    heating = lrpd.Gram(E @ np.ones(len(B)))
    observer = lrpd.lqe(lrpd.ContinuousModel(A, heating, C, 1e-5 * span**2, E=E))
    print(f"{observer.covariance}: residual {observer.residual:.1e}, pole {observer.pole:.3g}")

    times, K = np.linspace(0.0, span, STEPS + 1), regulator.gain()
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    loops = {
        "open loop": (0.0 * K, None),
        "whole state": (K, None),
        "observer": (K, observer.gain()),
    }
    for name, (gain, L) in loops.items():
        states, estimates = simulate(E, A, B, C, gain, L, span)
        outputs, inputs = states @ C.T, -estimates @ gain.T
        cost = span / STEPS * (np.sum(outputs[1:] ** 2) + weight * np.sum(inputs[1:] ** 2))
        print(f"{name:12} cost {cost:.4g}")
        left.semilogy(times[1:], np.linalg.norm(outputs[1:], axis=1), label=name)
    right.plot(times, inputs)
    left.set(xlabel="time", ylabel="norm of the outputs")
    right.set(xlabel="time", ylabel="inputs through the observer")
    left.legend()
    for ax in left, right:
        ax.locator_params(axis="x", nbins=5)
    figure.savefig(options.output, dpi=120)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
