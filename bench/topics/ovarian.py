"""Gaussian fits to a logistic regression with d = 1,536, by `fit_gaussian` and by NumPyro."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import lrpd
from measuring.tables import table
from measuring.timing import timed
from problems.posteriordb import PRIOR_VARIANCE, Ovarian


def elbo_table(problem: Ovarian, *columns: str) -> Callable[..., None]:
    """A table that starts with the best Gaussian and the prior. A row takes a name and a fit."""
    row, best = table("fit", "ELBO:.2f", "gap:.3f", "seconds:.1f", *columns), problem.best()

    def report(name: str, q: lrpd.Gaussian, *costs: float) -> None:
        row(name, problem.elbo(q), problem.elbo(best) - problem.elbo(q), *costs)

    report("best of all Gaussians", best)
    report("prior", problem.prior(lrpd.PPCA, 1))
    return report


def ovarian(data: Path) -> None:
    """A logistic regression with d = 1,536, against the best of all Gaussians."""
    problem = Ovarian(data)
    report = elbo_table(problem, "steps", "gradients", "products")
    for form, rank, hvp in (
        (lrpd.PPCA, 54, None),
        (lrpd.PPCA, 54, problem.hvp),
        (lrpd.FA, 54, None),
        (lrpd.PPCA, 10, None),
    ):
        prior = problem.prior(form, rank)
        fit, seconds = timed(
            lrpd.fit_gaussian, problem.grad, prior, hvp=hvp, vectorized=True, rng=0
        )
        counts = fit.stats.steps, fit.stats.gradients, fit.stats.hessian_products
        report(
            f"{form.__name__} rank {rank}{', hvp' if hvp else ''}", fit.gaussian, seconds, *counts
        )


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
    state, seconds = timed(lambda: jax.block_until_ready(compiled(state)))

    q = guide.get_posterior(svi.get_params(state))
    if rank is None:
        factor, psi = np.zeros(problem.dim), np.asarray(q.variance)
    else:
        factor, psi = np.asarray(q.cov_factor), np.asarray(q.cov_diag)
    cov = lrpd.FA.from_factor(scale * factor, scale**2 * psi)
    return lrpd.Gaussian(scale * np.asarray(q.mean), cov), seconds


def guides(data: Path, rate: float = 0.001) -> None:
    """NumPyro's mean-field and low-rank guides on the ovarian regression."""
    problem, particles = Ovarian(data), 8
    report = elbo_table(problem)
    for name, rank in (("mean field", None), ("low rank 54", 54)):
        for steps in (2_000, 6_000):
            result = numpyro_fit(problem, rank, steps, particles, rate)
            report(f"NumPyro {name}, {steps} × {particles}", *result)
