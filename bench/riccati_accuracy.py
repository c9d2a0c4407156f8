"""The accuracy of the Riccati solvers against dense solutions, and what it costs.

swarm:    error against time for both methods and for dense solve_ivp, with a picture
heat:     the 2-D heat equation with 250,000 states
control:  the jet engine of CAREX 1.6 (BB01106.dat of github.com/SLICOT/SLICOT-Reference, saved as
          carex_jet_engine.dat) and Benner and Saak's steel rail (test/Rail371.mat of
          github.com/mpimd-csc/DifferentialRiccatiEquations.jl, saved as rail371.mat), from --data
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
from scipy.integrate import solve_ivp

import lrpd


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return run(), time.perf_counter() - start


def distance(matrix: np.ndarray, truth: np.ndarray) -> float:
    return np.linalg.norm(matrix - truth) / np.linalg.norm(truth)


def dense_swarm(model: lrpd.ContinuousModel, P0: np.ndarray, rtol: float) -> np.ndarray:
    S, Q = (model.C.T @ model.C) / model.N, np.diag(model.Q)

    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        P = flat.reshape(P0.shape)
        return (Q - P @ (S @ P)).ravel()

    return solve_ivp(rate, (0, 10), P0.ravel(), t_eval=[10], rtol=rtol).y.reshape(P0.shape)


def swarm(output: Path) -> None:
    cases = ((200, 8), (200, 50), (1000, 8))
    methods = {
        "auto": [{"rtol": 1e-2}, {"rtol": 1e-3}],
        "euler": [{"dt": 0.05}, {"dt": 0.01}],
    }
    figure, axes = plt.subplots(1, len(cases), figsize=(13, 4), sharey=True, layout="constrained")
    for ax, (dim, rank) in zip(axes, cases, strict=True):
        model, U = lrpd.problems.swarm(dim), lrpd.PPCA.identity(dim, rank, rng=0).U
        truth = dense_swarm(model, 2 * U @ U.T, 1e-6)
        dense, seconds = timed(partial(dense_swarm, model, 2 * U @ U.T, 1e-3))
        ax.plot(seconds, distance(dense, truth), "k*", label="dense solve_ivp")
        print(f"d = {dim}, p = {rank}: dense {distance(dense, truth):.0e} in {seconds:.2f} s")
        for colour, P0 in enumerate((lrpd.LowRank(U, 2), lrpd.PPCA(U, 2, 0), lrpd.FA(U, 2, 0))):
            for (method, settings), style in zip(methods.items(), ("o-", "s--"), strict=True):
                points, name = [], f"{type(P0).__name__} {method}"
                for options in settings:
                    solve = partial(lrpd.solve_riccati, model, P0, (0, 10), check=False)
                    run, seconds = timed(partial(solve, method=method, **options))
                    points.append((seconds, error := distance(run.final.to_dense(), truth)))
                    steps = run.stats.steps
                    print(f"  {name:14}{options!s:16}{error:.3f} {steps:5} steps {seconds:6.2f} s")
                ax.plot(*np.transpose(points), style, color=f"C{colour}", label=name)
        ax.set(title=f"d = {dim}, p = {rank}", xlabel="seconds", xscale="log")
    axes[0].set_ylabel("relative error at t = 10")
    axes[-1].legend(fontsize="small")
    figure.savefig(output, dpi=110)
    print(f"wrote {output}")


def heat(side: int = 500, rank: int = 10) -> None:
    model = lrpd.problems.heat((side, side))
    for form in (lrpd.PPCA, lrpd.FA):
        P0 = form.identity(side**2, rank, rng=0)
        run, seconds = timed(partial(lrpd.solve_riccati, model, P0, (0, 1), check=False))
        # Three sensors among so many cells change little, so the sines are nearly exact modes.
        decay = 0.2 * (side + 1) ** 2 * (1 - np.cos(np.pi * np.arange(1, side + 1) / (side + 1)))
        rates = 2 * np.sort(np.add.outer(decay, decay), axis=None)[:rank]
        unobserved = np.exp(-rates) - np.expm1(-rates) / rates
        found = np.linalg.eigvalsh(run.final.U.T @ (run.final @ run.final.U))[::-1]
        print(
            f"{form.__name__:5} {run.stats.steps} steps, {run.stats.factorizations} factorisations,"
            f" {seconds:.0f} s; leading variances {distance(found, unobserved):.0e} from the modes'"
        )


def control(folder: Path) -> None:
    text = (folder / "carex_jet_engine.dat").read_text().replace("D", "E")
    A, B, C = np.split(np.array(text.split(), float), [900, 990])
    A, B, C = A.reshape(30, 30), B.reshape(30, 3), C.reshape(5, 30)
    truth = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(3))
    X = lrpd.lqr(A, B, lrpd.Gram(C.T), 1.0, lrpd.PPCA.identity(30, 30, rng=0)).costs[0]
    print(f"jet engine, full rank: {distance(X.to_dense(), truth):.0e} from SciPy")

    E, A, B, C = map(scipy.io.loadmat(folder / "rail371.mat").get, "EABC")
    inverse = np.linalg.inv(E.T.toarray())
    L, drift = inverse @ C.T, inverse @ A.T
    gain = scipy.sparse.csr_array(B @ B.T).toarray()
    flow = scipy.linalg.expm(np.block([[drift, L @ L.T / 1e12], [1e12 * gain, -drift.T]]))
    truth = 0.01 * L @ L.T / 1e12
    for _ in range(100):
        top, bottom = np.split(flow[:, :371] @ truth + flow[:, 371:], 2)
        truth = np.linalg.solve(bottom.T, top.T)
        truth = (truth + truth.T) / 2
    last = lrpd.LowRank.from_factor(np.pad(0.1 * L, ((0, 0), (0, 24))))
    solve = partial(lrpd.lqr, A, B, lrpd.Gram(C.T), 1.0, last, E=E, times=(0, 100), rtol=1e-5)
    regulator, seconds = timed(solve)
    error = distance(regulator.costs[0].to_dense(), 1e12 * truth)
    print(f"rail, rank 30, rtol=1e-5: {error:.0e} in {seconds:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", choices=["swarm", "heat", "control"])
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--output", type=Path, default="riccati_accuracy.png")
    options = parser.parse_args()
    if options.case == "swarm":
        swarm(options.output)
    elif options.case == "heat":
        heat()
    elif options.data is None:
        parser.error("control needs --data")
    else:
        control(options.data)


if __name__ == "__main__":
    main()
