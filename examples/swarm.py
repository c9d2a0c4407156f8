"""Redraws the swarm figures of Bonnabel, Lambert and Bach: three forms against the dense filter."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import lrpd

DIM, RANKS, TIMES = 200, (8, 50), np.linspace(0, 10, 101)


def dense_solution(model: lrpd.ContinuousModel, P0: np.ndarray) -> np.ndarray:
    S, Q = (model.C.T @ model.C) / model.N, np.diag(model.Q)

    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        P = flat.reshape(DIM, DIM)
        return (Q - P @ (S @ P)).ravel()

    run = solve_ivp(rate, TIMES[[0, -1]], P0.ravel(), t_eval=TIMES, rtol=1e-6)
    return run.y.T.reshape(-1, DIM, DIM)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="swarm.png")
    output = parser.parse_args().output

    model = lrpd.problems.swarm(DIM)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for axis, rank in zip(axes, RANKS, strict=True):
        U, R = lrpd.PPCA.identity(DIM, rank, rng=0).U, 2 * np.eye(rank)
        exact = dense_solution(model, U @ R @ U.T)
        for P0 in (lrpd.LowRank(U, R), lrpd.PPCA(U, R, 0), lrpd.FA(U, R, 0)):
            run = lrpd.solve_riccati(model, P0, (0, 10), method="euler", dt=0.01, t_eval=TIMES)
            errors = [
                np.linalg.norm(P.to_dense() - truth) / np.linalg.norm(truth)
                for P, truth in zip(run.covariances, exact, strict=True)
            ]
            axis.plot(TIMES, errors, label=type(P0).__name__)
            print(f"p = {rank:2}  {type(P0).__name__:8} covariance error {errors[-1]:.3f}")
        axis.set(title=f"d = {DIM}, p = {rank}", xlabel="time", ylim=(0, 1))
    axes[0].set_ylabel("relative error of the covariance")
    axes[0].legend()
    figure.savefig(output, dpi=120)
    print(f"wrote {output}")


if __name__ == "__main__":
    main()
