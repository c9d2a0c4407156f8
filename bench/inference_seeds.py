"""`fit_gaussian` over many seeds: its ELBO, its gradients, and how often it converges.

Run it before and after a change to a rule of the method. Each fit is in FA form, at rank 5.
"""

import argparse
import warnings

import numpy as np

import lrpd
from problems.posteriors import HIERARCHIES, OTHERS, RARE_EVENTS, REGRESSIONS, Posterior

POSTERIORS = {"rare events": RARE_EVENTS, **OTHERS}
POSTERIORS |= {f"groups: {name}": posterior for name, posterior in HIERARCHIES.items()}
POSTERIORS |= {f"regression: {name}": posterior for name, posterior in REGRESSIONS.items()}
RANK, DRAWS = 5, 4000


def outcome(posterior: Posterior, seed: int) -> tuple[float, int, bool]:
    start = lrpd.Gaussian(0.0, lrpd.FA.identity(posterior.dim, RANK, rng=seed))
    fit = lrpd.fit_gaussian(posterior.grad, start, vectorized=True, rng=seed)
    points = fit.gaussian.sample(DRAWS, rng=1)
    elbo = -np.mean(posterior.potential(points) + fit.gaussian.logpdf(points))
    return elbo, fit.stats.gradients, fit.converged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", lrpd.AccuracyWarning)
    print(f"{'':36} {'ELBO':>9} {'worst':>9} {'gradients':>9} {'most':>9} converged")
    for name, posterior in POSTERIORS.items():
        elbos, gradients, converged = np.array([outcome(posterior, seed) for seed in seeds]).T
        print(
            f"{name:36} {np.median(elbos):9.3f} {elbos.min():9.3f} {np.median(gradients):9.0f} "
            f"{gradients.max():9.0f} {converged.mean():9.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
