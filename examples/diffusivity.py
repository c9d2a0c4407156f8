"""Fits a diffusivity and two noises to a field of 10⁴ cells, of which a quarter have sensors."""

import argparse

import numpy as np
import scipy.sparse as sp

import lrpd

TRUE = {"diffusivity": 0.1, "process noise": 0.05, "sensor noise": 0.02}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100, help="of the square grid")
    parser.add_argument("--steps", type=int, default=20)
    args = parser.parse_args()

    dim, line = args.side**2, np.eye(args.side)
    second_difference = sp.csr_array(np.roll(line, 1, 0) + np.roll(line, -1, 0) - 2 * line)
    laplacian, identity = sp.kronsum(second_difference, second_difference), sp.eye_array(dim)
    cells = np.sort(np.random.default_rng(0).choice(dim, dim // 4, replace=False))
    C = identity.tocsr()[cells]
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, 2, 0.2, rng=0))

    def build(logs: np.ndarray) -> tuple[lrpd.DiscreteModel, lrpd.Gaussian]:
        diffusivity, q, n = np.exp(logs)
        return lrpd.DiscreteModel(0.98 * identity + diffusivity * laplacian, q, C, n), prior

    true = np.log(list(TRUE.values()))
    ys = lrpd.simulate(*build(true), args.steps, rng=1)[1]
    fit = lrpd.fit_parameters(build, true + np.log([0.5, 2.0, 2.0]), ys, progress=True)

    values = np.exp(fit.x)
    errors = values * np.sqrt(fit.cov.diagonal())  # from those of the logarithms
    for (name, truth), value, error in zip(TRUE.items(), values, errors, strict=True):
        print(f"{name:14} {value:.4f} ± {error:.4f}, where the truth is {truth}")
    print(f"log-likelihood {fit.loglik:.1f} ± {fit.loglik_error:.1f}")


if __name__ == "__main__":
    main()
