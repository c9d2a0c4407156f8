"""Tracks a Brownian motion through noise: the low-rank filter loses it, and PPCA does not."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import lrpd

DIM, RANK, NOISE, SENSOR_NOISE, DT, STEPS = 500, 10, 2.0, 0.5, 0.02, 500


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="brownian.png")
    output = parser.parse_args().output

    rng, times = np.random.default_rng(0), DT * np.arange(STEPS)
    path = np.cumsum(np.sqrt(NOISE * DT) * rng.standard_normal((STEPS, DIM)), axis=0)
    ys = path + np.sqrt(SENSOR_NOISE / DT) * rng.standard_normal((STEPS, DIM))
    model = lrpd.problems.brownian(noise=NOISE, sensor_noise=SENSOR_NOISE)
    U, best = lrpd.PPCA.identity(DIM, RANK, rng=0).U, np.sqrt(NOISE * SENSOR_NOISE) * DIM

    figure, ax = plt.subplots(layout="constrained")
    for P0 in (lrpd.LowRank(U, 0.0), lrpd.PPCA(U, 0.0, 0.0)):
        means = lrpd.kalman_bucy(model, lrpd.Gaussian(0.0, P0), ys, times, inflation=1.0).means
        errors = np.sum((means - path) ** 2, axis=1)
        late = errors[STEPS // 2 :].mean()
        ax.plot(times, errors, label=type(P0).__name__)
        print(f"{type(P0).__name__:8} squared error in the second half {late:.0f}")
    print(f"√(λν)·d = {best:.0f}")
    ax.axhline(best, color="k", linestyle=":", label="√(λν)·d")
    ax.set(xlabel="time", ylabel="squared error", title=f"d = {DIM}, p = {RANK}")
    ax.legend()
    figure.savefig(output, dpi=120)
    print(f"wrote {output}")


if __name__ == "__main__":
    main()
