"""Reconstructs Pacific sea-surface temperature from a tenth of its cells, at rank 10."""

import argparse
import time
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np

import lrpd
import sst

RANK = 10


def dense_filter(Q: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exact filter, which reads only the observed columns and updates P in place."""
    mean, P, work = np.zeros(len(Q)), np.eye(len(Q)), np.empty_like(Q)
    means, variances = np.empty((2, *ys.shape))
    for n, y in enumerate(ys):
        if n:
            mean *= sst.PERSISTENCE
            P *= sst.PERSISTENCE**2
            P += Q
        cells = np.flatnonzero(~np.isnan(y))
        rows = P[cells]
        whiten = np.linalg.inv(
            np.linalg.cholesky(rows[:, cells] + sst.SENSOR_NOISE**2 * np.eye(len(cells)))
        )
        white = whiten @ rows
        mean += whiten @ (y[cells] - mean[cells]) @ white
        P -= np.matmul(white.T, white, out=work)
        means[n], variances[n] = mean, P.diagonal()
    return means, variances


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sst.add_data_option(parser)
    parser.add_argument("--output", default="sst_filter.png")
    options = parser.parse_args()
    pacific = sst.load(options.data)
    G, q, truth, lonlat = pacific
    ys = sst.observe(pacific, np.random.default_rng(0))
    model = lrpd.DiscreteModel(
        F=sst.PERSISTENCE, Q=lrpd.Gram(G) + lrpd.Diagonal(q), C=1.0, N=sst.SENSOR_NOISE**2
    )
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(len(q), RANK, rng=0))

    def report(name: str, run: Callable[[], tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            estimates = run()
            seconds.append(time.perf_counter() - start)
        rmse, covered = sst.score(*estimates, truth)
        print(f"{name:13} RMSE {rmse:.4f} °C, intervals cover {covered:.3f}, {min(seconds):.3f} s")
        return rmse, min(seconds)

    def ours(method: Callable[..., lrpd.Estimates]) -> tuple[np.ndarray, np.ndarray]:
        estimates = method(model, prior, ys)
        return estimates.means, estimates.variances

    filtered = report("FA filter", lambda: ours(lrpd.kalman_filter))
    smoothed = report("FA smoother", lambda: ours(lrpd.kalman_smoother))
    Q = G @ G.T + np.diag(q)
    exact = report("dense filter", lambda: dense_filter(Q, ys))
    print(
        f"FA has {filtered[0] / exact[0]:.4f} times the dense filter's error, and is "
        f"{exact[1] / filtered[1]:.0f} times as fast; smoothing takes off "
        f"{1 - smoothed[0] / filtered[0]:.1%}"
    )

    final = lrpd.kalman_filter(model, prior, ys, every=None).final
    figure, axes = plt.subplots(3, figsize=(8, 8), layout="constrained")
    limit = np.abs(truth[-1]).max()
    style = {"coordinates": lonlat, "label": "°C", "cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    lrpd.plot.field(truth[-1], ax=axes[0], **style).set_title("anomaly in the last month")
    lrpd.plot.field(final.mean, ax=axes[1], **style).set_title("estimate")
    lrpd.plot.variance_map(final, coordinates=lonlat, ax=axes[2]).set_title("its variance")
    figure.savefig(options.output, dpi=120)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
