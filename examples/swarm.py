"""Redraws the swarm figures of Bonnabel, Lambert and Bach: three forms against the dense filter.

Beside them, agents with velocities fly under a common wind, which takes blocks on the diagonal.
Last, a swarm with a million states is solved, and checked without a dense matrix.
"""

import argparse
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import lrpd

DIM, RANKS, TIMES = 200, (8, 50), np.linspace(0, 10, 101)


def dense_filter(model: lrpd.ContinuousModel, mean: np.ndarray, P0: np.ndarray) -> np.ndarray:
    """[P, mean] at each time. The swarm rests at 0 and its sensors are exact, so y = 0."""
    S, Q = (model.C.T @ model.C) / model.N, np.diag(model.Q)

    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        state = flat.reshape(DIM, DIM + 1)
        change = -state[:, :DIM] @ (S @ state)
        change[:, :DIM] += Q
        return change.ravel()

    run = solve_ivp(rate, TIMES[[0, -1]], np.c_[P0, mean].ravel(), t_eval=TIMES, rtol=1e-6)
    return run.y.T.reshape(-1, DIM, DIM + 1)


def with_velocities(axes: np.ndarray) -> None:
    """Each agent has (x, vx, y, vy), and only its position is seen."""
    pairs, wind = (
        sp.eye_array(DIM // 2),
        np.tile([[0, 0], [0.2, 0], [0, 0], [0, 0.2]], (DIM // 4, 1)),
    )
    F, C = sp.kron(pairs, [[1.0, 1.0], [0.0, 0.98]]), sp.kron(pairs, [[1.0, 0.0]])
    model = lrpd.DiscreteModel(
        F, lrpd.Gram(wind) + lrpd.Diagonal(np.tile([0.01, 0.05], DIM // 2)), C
    )
    starts = {
        "FA, p = 4": lrpd.FA.identity(DIM, 4, rng=0),
        "BlockFA, p = 4": lrpd.BlockFA.identity(DIM, 4, block=4, rng=0),
        "dense": lrpd.FA.identity(DIM, DIM, rng=0),
    }
    truth, ys = lrpd.simulate(model, lrpd.Gaussian(0.0, starts["FA, p = 4"]), 40, rng=0)
    for name, P0 in starts.items():
        errors = (lrpd.kalman_filter(model, lrpd.Gaussian(0.0, P0), ys).means - truth) ** 2
        for n, ax in enumerate(axes):
            ax.plot(np.sqrt(errors[:, n::2].mean(axis=1)), label=name)
        print(f"with velocities, {name:14} RMSE {np.sqrt(errors[10:].mean()):.3f}")
    axes[0].set(title="agents with velocities", ylabel="RMSE of the positions")
    axes[1].set(xlabel="step", ylabel="RMSE of the velocities")
    axes[0].legend()


def checked_solve(dim: int, rank: int = 10) -> None:
    model, P0 = lrpd.problems.swarm(dim), lrpd.FA.identity(dim, rank, rng=0)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        error = lrpd.solve_riccati(model, P0, (0, 10), check=True).error
    for warning in caught:
        print(f"{warning.category.__name__}: {warning.message}")
    seconds = time.perf_counter() - start
    print(f"d = {dim:,}: solved and checked in {seconds:.1f} s, estimated error {error:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="swarm.png")
    output = parser.parse_args().output

    model, ys = lrpd.problems.swarm(DIM), np.zeros((len(TIMES[::5]), DIM + 2))
    mean = np.random.default_rng(1).standard_normal(DIM)
    figure, axes = plt.subplots(2, 3, figsize=(15, 7), layout="constrained")
    axes[1, 1].sharey(axes[1, 0])
    for (top, bottom), rank in zip(axes.T[:2], RANKS, strict=True):
        U, R = lrpd.PPCA.identity(DIM, rank, rng=0).U, 2 * np.eye(rank)
        exact = dense_filter(model, mean, U @ R @ U.T)
        for P0 in (lrpd.LowRank(U, R), lrpd.PPCA(U, R, 0), lrpd.FA(U, R, 0)):
            run = lrpd.solve_riccati(model, P0, (0, 10), method="euler", dt=0.01, t_eval=TIMES)
            errors = [
                np.linalg.norm(P.to_dense() - truth) / np.linalg.norm(truth)
                for P, truth in zip(run.covariances, exact[:, :, :DIM], strict=True)
            ]
            means = lrpd.kalman_bucy(
                model, lrpd.Gaussian(mean, P0), ys, TIMES[::5], rtol=0.03, inflation=1.0
            ).means
            distances = np.linalg.norm(means - exact[::5, :, DIM], axis=1)
            name = type(P0).__name__
            top.plot(TIMES, errors, label=name)
            bottom.plot(TIMES[::5], distances)
            print(
                f"p = {rank:2}  {name:8} covariance error {errors[-1]:.3f}, "
                f"state error {distances[-1]:.2f}"
            )
        top.set(title=f"d = {DIM}, p = {rank}", ylim=(0, 1))
        bottom.set(xlabel="time")
    axes[0, 0].set_ylabel("relative error of the covariance")
    axes[1, 0].set_ylabel("distance from the dense filter's mean")
    axes[0, 0].legend()
    with_velocities(axes[:, 2])
    figure.savefig(output, dpi=120)
    print(f"wrote {output}")
    checked_solve(10**6)


if __name__ == "__main__":
    main()
