"""Regulators and Gramians beside pyMOR (pip install pymor), and steady states beside the best cut.

rail    the steel rail of Benner and Saak, d = 1,357; --data is the folder of rail1357.mat, which
        is assembled from ODE_unit_matrices_1357.mat of github.com/mpimd-csc/mmess
heat    a plate of 500 × 500 cells, with five heaters and five thermometers
chains  three damped chains of masses, d = 3,002: a regulator and both Gramians
swarm   agents that are all linked to the one with a fix, at d = 200 and d = 1,000
"""

import argparse
import resource
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import lrpd
from problems.twins import three_chains


def residual(A: Any, E: Any, B: np.ndarray, C: np.ndarray, Z: np.ndarray) -> float:
    """Of X = Z Zᵀ, over the norm of CᵀC, by a QR factorisation that owes nothing to lrpd."""
    mass = Z if E is None else E.T @ Z
    T = np.linalg.qr(np.hstack([mass, A.T @ Z, C.T]), mode="r")
    mass, moved, outputs = np.split(T, [Z.shape[1], 2 * Z.shape[1]], axis=1)
    gain = mass @ (Z.T @ B)
    left = moved @ mass.T + mass @ moved.T + outputs @ outputs.T - gain @ gain.T
    return np.linalg.norm(left) / np.linalg.norm(C @ C.T)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(0.2)  # until the other side's threads are asleep
    start, result = time.perf_counter(), function()
    return time.perf_counter() - start, result


def beside_pymor(A: Any, E: Any, B: Any, C: np.ndarray, rtol: float, rounds: int) -> None:
    """A regulator beside RADI, or without B the observability Gramian beside ADI."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    def ours() -> Any:
        if B is None:
            return lrpd.steady_state(lrpd.ContinuousModel(A.T, lrpd.Gram(C.T), E=E.T), rtol=rtol)
        return lrpd.lqr(A, B, lrpd.Gram(C.T), 1.0, E=E, rtol=rtol).costs[0]

    def theirs() -> np.ndarray:
        if B is None:
            equation = LyapunovEquation.from_matrices(A, E, C, trans=True)
            with suppress(RuntimeError):  # it finds no first shift, and RADI has to serve
                return equation.solve_lr(ADILyapunovSolver(adi_tol=rtol)).to_numpy()
        equation = RiccatiEquation.from_matrices(A, E, inputs, C, trans=True)
        return equation.solve_lr(RADIRiccatiSolver(radi_tol=rtol)).to_numpy()

    set_log_levels({"pymor": "ERROR"})
    seconds, peak, inputs = np.empty((rounds, 2)), 0.0, 0.0 * C.T if B is None else B
    for row in seconds:
        row[0], X = timed(ours)
        peak = peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
        row[1], Z = timed(theirs)
    medians = np.median(seconds, axis=0)
    for name, median, L in zip(("lrpd", "pyMOR"), medians, (X.to_factor()[0], Z), strict=True):
        left = residual(A, E, inputs, C, L)
        print(f"{name:6} {median:.3g} s, rank {L.shape[1]}, residual {left:.1e}")
    print(f"{medians[1] / medians[0]:.1f} times as fast, in {peak:.2f} GB")


def chains() -> None:
    E, A, B, C = three_chains(500, 2.0, 5.0)
    for name, problem in {
        "regulator": (A, E, B, C, 1e-10),
        "controllability Gramian": (A.T, E.T, None, B.T, 1e-8),
        "observability Gramian": (A, E, None, C, 1e-8),
    }.items():
        print(name)
        beside_pymor(*problem, rounds=5)


def rail(folder: Path) -> None:
    E, A, B, C = map(scipy.io.loadmat(folder / "rail1357.mat").get, "EABC")
    B, C = (sp.csr_array(X, dtype=float).toarray() for X in (B, C))
    beside_pymor(A, E, B, C, 1e-10, rounds=7)


def heat(side: int = 500) -> None:
    x, y = np.indices((side, side)).reshape(2, -1) / side

    def patches(height: float) -> np.ndarray:
        near = np.abs(x - np.linspace(0.1, 0.9, 5)[:, None]) < 0.05
        return 1.0 * (near & (np.abs(y - height) < 0.05))

    thermometers = patches(0.7)
    C = 100.0 * thermometers / thermometers.sum(axis=1, keepdims=True)
    beside_pymor(
        sp.csc_array(lrpd.problems.heat((side, side)).A), None, patches(0.25).T, C, 1e-8, 1
    )


def swarm() -> None:
    for dim in (200, 1000):
        rng, agents = np.random.default_rng(0), dim // 2
        links = np.eye(agents)  # the first has the fix, and each other sees an earlier one
        links[np.arange(1, agents), rng.integers(0, np.arange(1, agents))] = -1.0
        C, q = np.kron(links, np.eye(2)), rng.uniform(0.1, 1.9, dim)
        # With A = 0 the solution is Q^½ (Q^½ S Q^½)^−½ Q^½.
        values, vectors = np.linalg.eigh((C * q**0.5).T @ (C * q**0.5) / 2.0)
        root = q[:, None] ** 0.5 * vectors / values**0.25
        truth, model = root @ root.T, lrpd.ContinuousModel(Q=q, C=sp.csr_array(C), N=2.0)
        for form in (lrpd.PPCA, lrpd.FA):
            for rank in (8, 50):
                start = form.identity(dim, rank, rng=0)
                seconds, P = timed(partial(lrpd.steady_state, model, start))
                ours, best = (
                    np.linalg.norm(X.to_dense() - truth) for X in (P, form.approximate(truth, rank))
                )
                name = f"d = {dim}, {form.__name__}, rank {rank}"
                print(f"{name:26} {ours / best:.3f} times the least error, in {seconds:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", choices=["rail", "heat", "chains", "swarm"])
    parser.add_argument("--data", type=Path, metavar="DIR")
    options = parser.parse_args()
    if options.case != "rail":
        {"heat": heat, "chains": chains, "swarm": swarm}[options.case]()
    elif options.data is None:
        parser.error("rail needs --data")
    else:
        rail(options.data)


if __name__ == "__main__":
    main()
