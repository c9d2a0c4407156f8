"""Fits two posteriors of posteriordb, and compares with NumPyro's guides on the larger one.

DIR holds ovarian.json.zip and sblrc.json.zip (posterior_database/data/data) and the reference draws
of sblrc-blr (posterior_database/reference_posteriors/draws/draws), saved as
sblrc_reference_draws.json.zip. All are from https://github.com/stan-dev/posteriordb.
"""

import argparse
import json
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

import lrpd

PRIOR_VARIANCE = 0.1**2
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(100)
WEIGHTS /= WEIGHTS.sum()


def read(folder: Path, name: str) -> Any:
    with zipfile.ZipFile(folder / f"{name}.json.zip") as archive:
        return json.loads(archive.read(archive.namelist()[0]))


class Sblrc:
    """y ~ N(Xβ, σ²), β ~ N(0, 10² I) and σ ~ half-normal(10), in (β, log σ)."""

    def __init__(self, folder: Path) -> None:
        data, chains = read(folder, "sblrc"), read(folder, "sblrc_reference_draws")
        self.X, self.y = np.array(data["X"]), np.array(data["y"])
        names = [*(f"beta[{i + 1}]" for i in range(self.X.shape[1])), "sigma"]
        self.draws = np.array([np.concatenate([run[name] for run in chains]) for name in names])
        self.draws[-1] = np.log(self.draws[-1])
        self.dim = len(names)

    def grad(self, x: np.ndarray) -> np.ndarray:
        beta, variance = x[:, :-1], np.exp(2 * x[:, -1:])
        misfit = beta @ self.X.T - self.y
        squares = np.square(misfit).sum(axis=1, keepdims=True)
        along_scale = len(self.y) - 1 - squares / variance + variance / 100
        return np.c_[misfit @ self.X / variance + beta / 100, along_scale]


def sblrc(folder: Path, seeds: int) -> None:
    problem = Sblrc(folder)
    mean, deviation = problem.draws.mean(axis=1), problem.draws.std(axis=1)
    print(f"sblrc: worst error over {seeds} seeds, in posterior standard deviations")
    for form in (lrpd.PPCA, lrpd.FA):
        for rank in (1, 3, 5, 6):
            rows = []
            for seed in range(seeds):
                initial = lrpd.Gaussian(0.0, form.identity(len(mean), rank, rng=seed))
                fit = lrpd.fit_gaussian(problem.grad, initial, vectorized=True, rng=seed)
                q = fit.gaussian
                errors = np.abs([q.mean - mean, np.sqrt(q.cov.diagonal()) - deviation]) / deviation
                rows.append([*errors.max(axis=1), fit.stats.gradients, not fit.converged])
            means, deviations, _, failed = np.max(rows, axis=0)
            gradients = np.median(rows, axis=0)[2]
            print(
                f"  {form.__name__:4} rank {rank}  means {means:.3f}  deviations {deviations:.3f}"
                f"  median gradients {gradients:.0f}  {'NOT ' * int(failed)}converged"
            )


class Ovarian:
    """Logistic regression on standardised features. A Gaussian's ELBO is known by quadrature."""

    def __init__(self, folder: Path) -> None:
        data = read(folder, "ovarian")
        X, self.y = np.array(data["x"]), np.array(data["y"], dtype=float)
        self.X = (X - X.mean(axis=0)) / X.std(axis=0)
        self.dim = X.shape[1]

    def grad(self, x: np.ndarray) -> np.ndarray:
        return (expit(x @ self.X.T) - self.y) @ self.X + x / PRIOR_VARIANCE

    def hvp(self, x: np.ndarray, V: np.ndarray) -> np.ndarray:
        chance = expit(self.X @ x)
        return (V @ self.X.T * (chance * (1 - chance))) @ self.X + V / PRIOR_VARIANCE

    def prior(self, form: type, rank: int, seed: int = 0) -> lrpd.Gaussian:
        return lrpd.Gaussian(0.0, form.identity(self.dim, rank, PRIOR_VARIANCE, rng=seed))

    def logits(self, q: lrpd.Gaussian) -> np.ndarray:
        variances = np.einsum("nd,dn->n", self.X, q.cov @ self.X.T)
        return (self.X @ q.mean)[:, None] + np.sqrt(variances)[:, None] * NODES

    def elbo(self, q: lrpd.Gaussian) -> float:
        logits = self.logits(q)
        likelihood = (self.y[:, None] * logits - np.logaddexp(0, logits)) @ WEIGHTS
        return likelihood.sum() - q.kl(self.prior(lrpd.PPCA, 1))

    def best(self) -> lrpd.Gaussian:
        """The best of all Gaussians, by damped fixed-point steps in the span of the data."""
        U = np.linalg.qr(self.X.T)[0]
        Z = self.X @ U
        prior = np.eye(len(Z)) / PRIOR_VARIANCE
        mean, precision = np.zeros(len(Z)), prior
        for _ in range(300):
            q = lrpd.Gaussian(U @ mean, lrpd.PPCA(U, np.linalg.inv(precision), PRIOR_VARIANCE))
            chance = expit(self.logits(q))
            curvature = prior + (Z.T * ((chance * (1 - chance)) @ WEIGHTS)) @ Z
            precision = 0.7 * precision + 0.3 * curvature
            slope = (chance @ WEIGHTS - self.y) @ Z + prior @ mean
            mean = mean - 0.3 * np.linalg.solve(precision, slope)
        return q


def numpyro_fit(
    problem: Ovarian, rank: int | None, steps: int, particles: int, rate: float
) -> tuple[lrpd.Gaussian, float]:
    """A guide trained from the prior by Adam with a cosine decay, and its time once compiled."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions
    from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_mean

    X, y, scale = jnp.asarray(problem.X), jnp.asarray(problem.y), PRIOR_VARIANCE**0.5

    def model() -> None:
        # In units of the prior, so that one learning rate suits the mean and the scales.
        z = numpyro.sample("z", distributions.Normal().expand([problem.dim]).to_event())
        numpyro.sample("y", distributions.Bernoulli(logits=X @ (scale * z)).to_event(), obs=y)

    options = {"init_loc_fn": init_to_mean, "init_scale": 1.0}
    if rank is None:
        guide = autoguide.AutoDiagonalNormal(model, **options)
    else:
        guide = autoguide.AutoLowRankMultivariateNormal(model, rank=rank, **options)
    adam = numpyro.optim.Adam(lambda step: rate * 0.5 * (1 + jnp.cos(jnp.pi * step / steps)))
    svi = SVI(model, guide, adam, Trace_ELBO(particles))
    state = svi.init(jax.random.key(0))
    run = jax.jit(lambda first: jax.lax.scan(lambda s, _: svi.update(s), first, length=steps)[0])
    compiled = run.lower(state).compile()
    start = time.perf_counter()
    state = jax.block_until_ready(compiled(state))
    seconds = time.perf_counter() - start

    q = guide.get_posterior(svi.get_params(state))
    if rank is None:
        factor, psi = np.zeros(problem.dim), np.asarray(q.variance)
    else:
        factor, psi = np.asarray(q.cov_factor), np.asarray(q.cov_diag)
    cov = lrpd.FA.from_factor(scale * factor, scale**2 * psi)
    return lrpd.Gaussian(scale * np.asarray(q.mean), cov), seconds


def ovarian(folder: Path, peers: bool, rate: float) -> None:
    problem = Ovarian(folder)
    best = problem.elbo(problem.best())

    def report(name: str, q: lrpd.Gaussian, seconds: float, note: str = "") -> None:
        elbo = problem.elbo(q)
        print(f"  {name:40} {elbo:8.2f} {best - elbo:8.3f} {seconds:7.1f}  {note}", flush=True)

    print(f"{'ovarian':42} {'ELBO':>8} {'gap':>8} {'seconds':>7}")
    report("best of all Gaussians", problem.best(), 0.0)
    report("prior", problem.prior(lrpd.PPCA, 1), 0.0)
    if peers:
        for name, rank in (("mean field", None), ("low rank 54", 54)):
            for steps, particles in ((2_000, 8), (6_000, 8)):
                result = numpyro_fit(problem, rank, steps, particles, rate)
                report(f"NumPyro {name}, {steps} × {particles}", *result)
        return
    for form, rank, hvp in (
        (lrpd.PPCA, 54, None),
        (lrpd.PPCA, 54, problem.hvp),
        (lrpd.FA, 54, None),
        (lrpd.PPCA, 10, None),
    ):
        initial = problem.prior(form, rank)
        start = time.perf_counter()
        fit = lrpd.fit_gaussian(problem.grad, initial, hvp=hvp, vectorized=True, rng=0)
        seconds, stats = time.perf_counter() - start, fit.stats
        note = (
            f"{stats.steps} steps, {stats.gradients} gradients, {stats.hessian_products} products"
        )
        report(f"{form.__name__} rank {rank}{', hvp' if hvp else ''}", fit.gaussian, seconds, note)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["sblrc", "ovarian", "numpyro"])
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--seeds", type=int, default=5, help="for sblrc")
    parser.add_argument("--rate", type=float, default=0.001, help="Adam's first learning rate")
    options = parser.parse_args()
    if options.case == "sblrc":
        sblrc(options.data, options.seeds)
    else:
        ovarian(options.data, options.case == "numpyro", options.rate)


if __name__ == "__main__":
    main()
