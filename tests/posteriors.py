"""Hierarchical models and regressions, each as V and ∇V for rows of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit


class Posterior(NamedTuple):
    dim: int
    potential: Callable
    grad: Callable

    def elbo(self, q, draws=4000):
        return q.entropy() - self.potential(q.sample(draws, rng=1)).mean()


def likelihood(family, rng, truth, exposure):
    """Draws data about the `truth`. Returns their minus log-density, and its slope."""
    if family == "normal":
        y = truth + rng.standard_normal(len(truth)) / exposure**0.5
        return (lambda t: 0.5 * exposure * (t - y) ** 2), (lambda t: exposure * (t - y))
    if family == "poisson":
        y = rng.poisson(exposure * np.exp(truth))
        return (lambda t: exposure * np.exp(t) - y * t), (lambda t: exposure * np.exp(t) - y)
    y = rng.binomial(exposure.astype(int), expit(truth))
    return (lambda t: exposure * np.logaddexp(0, t) - y * t), (lambda t: exposure * expit(t) - y)


def groups(family, centred, count, rate, spread, exposure, seed):
    """Levels μ + τ z, with μ ~ N(0, 10²) and τ ~ half-normal(1). The last two are μ and log τ."""
    rng = np.random.default_rng(seed)
    truth = rate + spread * rng.standard_normal(count)
    exposures = np.ceil(exposure * np.exp(rng.standard_normal(count) - 0.5))
    cost, slope = likelihood(family, rng, truth, exposures)

    def parts(x):
        own, mu, tau = x[:, :-2], x[:, -2:-1], np.exp(x[:, -1:])
        return (own, (own - mu) / tau, mu, tau) if centred else (mu + tau * own, own, mu, tau)

    def potential(x):
        level, z, mu, tau = parts(x)
        prior = (mu**2 / 200 + tau**2 / 2)[:, 0] + (centred * count - 1) * x[:, -1]
        return (cost(level) + z * z / 2).sum(axis=1) + prior

    def grad(x):
        level, z, mu, tau = parts(x)
        e, prior = slope(level), np.c_[mu / 100, tau**2 - 1]
        if centred:
            return np.c_[e + z / tau, prior + np.c_[-(z / tau).sum(1), (1 - z * z).sum(1)]]
        return np.c_[z + tau * e, prior + np.c_[e.sum(1), (tau * e * z).sum(1)]]

    return Posterior(count + 2, potential, grad)


def regression(family, rows, dim, scales, seed):
    """Predictors of these `scales`, with a common factor, under the prior N(0, 2² I)."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((rows, dim)) + 0.5 * rng.standard_normal((rows, 1))) * scales
    truth = X @ (rng.standard_normal(dim) / scales) / dim**0.5
    cost, slope = likelihood(family, rng, 0.7 * truth, np.ones(rows))
    return Posterior(
        dim,
        lambda x: cost(x @ X.T).sum(axis=1) + (x * x).sum(axis=1) / 8,
        lambda x: slope(x @ X.T) @ X + x / 4,
    )


def best_gaussian(grad, q, rng):
    """The means and deviations that are stationary on one large sample, by damped steps from q."""
    z = rng.standard_normal((5000, len(q.mean)))
    z = np.vstack([z, -z]) @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T
    mean, cov = q.mean, q.cov.to_dense()
    for _ in range(8):
        L = np.linalg.cholesky(cov)
        white = grad(mean + z @ L.T) @ L
        H = white.T @ z / len(z)
        cov = L @ np.linalg.solve(0.4 * (H + H.T) + 0.2 * np.eye(len(H)), L.T)
        mean = mean - 0.8 * L @ white.mean(axis=0)
    return mean, np.sqrt(cov.diagonal())


RARE_EVENTS = groups("poisson", False, 20, -4.0, 0.3, 10, seed=1055)
HIERARCHIES = {
    "normal, few": groups("normal", False, 8, 1.0, 0.5, 1, 0),
    "normal, centred": groups("normal", True, 15, 1.0, 1.0, 5, 1),
    "normal, many": groups("normal", False, 60, 0.0, 0.5, 3, 2),
    "Poisson, rare": groups("poisson", False, 30, -3.0, 0.5, 10, 3),
    "Poisson": groups("poisson", False, 12, 0.0, 0.7, 10, 4),
    "Poisson, centred": groups("poisson", True, 20, 0.0, 0.8, 20, 5),
    "Poisson, rare and centred": groups("poisson", True, 20, -3.0, 0.3, 10, 6),
    "binomial": groups("binomial", False, 25, -1.0, 0.6, 20, 7),
    "binomial, rare": groups("binomial", False, 20, -4.0, 0.5, 15, 8),
    "binomial, centred": groups("binomial", True, 30, 0.5, 1.0, 30, 9),
}
REGRESSIONS = {
    "logistic": regression("binomial", 300, 8, 1.0, 0),
    "logistic, few rows": regression("binomial", 40, 10, 1.0, 1),
    "logistic, badly scaled": regression("binomial", 500, 7, np.logspace(-1, 2, 7), 2),
    "Poisson": regression("poisson", 200, 10, 0.5, 3),
    "logistic, wide": regression("binomial", 600, 50, 1.0, 4),
}
