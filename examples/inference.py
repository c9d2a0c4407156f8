"""Finds the five special directions of a Gaussian target in high dimension, from its gradient."""

import argparse
import time

import numpy as np

import lrpd

VARIANCES = np.array([0.01, 0.3, 3.0, 4.0, 50.0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=100_000)
    parser.add_argument("--form", choices=["PPCA", "FA"], default="PPCA")
    options = parser.parse_args()
    dim, rank = options.dim, len(VARIANCES)

    cov = lrpd.PPCA(lrpd.PPCA.identity(dim, rank, rng=1).U, VARIANCES, 1.0)
    target = lrpd.Gaussian(np.random.default_rng(2).standard_normal(dim), cov)
    initial = lrpd.Gaussian(0.0, getattr(lrpd, options.form).identity(dim, rank, rng=3))

    start = time.perf_counter()
    fit = lrpd.fit_gaussian(lambda x: cov.solve(x - target.mean), initial, rng=0)
    seconds = time.perf_counter() - start

    print(f"{fit.stats.steps} steps, {fit.stats.gradients} gradients, {seconds:.1f} s")
    print(f"KL divergence {initial.kl(target):.3g} before, {fit.gaussian.kl(target):.1e} after")
    found = np.einsum("dp,dp->p", cov.U, fit.gaussian.cov @ cov.U)
    print("variances along the special directions:", found.round(4))


if __name__ == "__main__":
    main()
