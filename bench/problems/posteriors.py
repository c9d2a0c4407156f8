"""Posteriors for tests and benchmarks, each as V and ∇V for rows of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import lrpd

Function = Callable[[np.ndarray], np.ndarray]


class Posterior(NamedTuple):
    dim: int
    potential: Function
    grad: Function

    def elbo(self, q: lrpd.Gaussian, draws: int = 4000) -> float:
        return q.entropy() - self.potential(q.sample(draws, rng=1)).mean()


def likelihood(
    family: str, rng: np.random.Generator, truth: np.ndarray, exposure: np.ndarray
) -> tuple[Function, Function]:
    """Draws data about the `truth`. Returns their minus log-density, and its slope."""
    if family == "normal":
        y = truth + rng.standard_normal(len(truth)) / exposure**0.5
        return (lambda t: 0.5 * exposure * (t - y) ** 2), (lambda t: exposure * (t - y))
    if family == "poisson":
        y = rng.poisson(exposure * np.exp(truth))
        return (lambda t: exposure * np.exp(t) - y * t), (lambda t: exposure * np.exp(t) - y)
    y = rng.binomial(exposure.astype(int), expit(truth))
    return (lambda t: exposure * np.logaddexp(0, t) - y * t), (lambda t: exposure * expit(t) - y)


def groups(
    family: str, centred: bool, count: int, rate: float, spread: float, exposure: float, seed: int
) -> Posterior:
    """Levels μ + τ z, with μ ~ N(0, 10²) and τ ~ half-normal(1). The last two are μ and log τ."""
    rng = np.random.default_rng(seed)
    truth = rate + spread * rng.standard_normal(count)
    exposures = np.ceil(exposure * np.exp(rng.standard_normal(count) - 0.5))
    cost, slope = likelihood(family, rng, truth, exposures)

    def parts(x: np.ndarray) -> tuple[np.ndarray, ...]:
        own, mu, tau = x[:, :-2], x[:, -2:-1], np.exp(x[:, -1:])
        return (own, (own - mu) / tau, mu, tau) if centred else (mu + tau * own, own, mu, tau)

    def potential(x: np.ndarray) -> np.ndarray:
        level, z, mu, tau = parts(x)
        prior = (mu**2 / 200 + tau**2 / 2)[:, 0] + (centred * count - 1) * x[:, -1]
        return (cost(level) + z * z / 2).sum(axis=1) + prior

    def grad(x: np.ndarray) -> np.ndarray:
        level, z, mu, tau = parts(x)
        e, prior = slope(level), np.c_[mu / 100, tau**2 - 1]
        if centred:
            return np.c_[e + z / tau, prior + np.c_[-(z / tau).sum(1), (1 - z * z).sum(1)]]
        return np.c_[z + tau * e, prior + np.c_[e.sum(1), (tau * e * z).sum(1)]]

    return Posterior(count + 2, potential, grad)


def regression(
    family: str, rows: int, dim: int, scales: np.ndarray | float, seed: int
) -> Posterior:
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


def gaussian(dim: int, rank: int, decades: float, seed: int) -> Posterior:
    """Its precision is diagonal plus low rank, and its deviations span so many `decades`."""
    rng = np.random.default_rng(seed)
    scales, W = np.logspace(0, decades, dim), rng.standard_normal((dim, rank)) * 3 / dim**0.5

    def grad(x: np.ndarray) -> np.ndarray:
        white = x / scales - 1.0
        return (white + white @ W @ W.T) / scales

    return Posterior(dim, lambda x: 0.5 * ((x - scales) * grad(x)).sum(axis=1), grad)


def student(dim: int, freedom: float) -> Posterior:
    def squares(x: np.ndarray) -> np.ndarray:
        return freedom + np.square(x / 0.2).sum(axis=1)

    return Posterior(
        dim,
        lambda x: 0.5 * (freedom + dim) * np.log(squares(x)),
        lambda x: (freedom + dim) * x / 0.2**2 / squares(x)[:, None],
    )


def wall(dim: int) -> Posterior:
    """A standard normal whose first coordinate is all but cut off at 2."""

    def beyond(x: np.ndarray) -> np.ndarray:
        return np.maximum(x - 2.0, 0.0) * (np.arange(dim) == 0)

    return Posterior(
        dim,
        lambda x: (0.5 * x * x + 100 * beyond(x) ** 2).sum(axis=1),
        lambda x: x + 200 * beyond(x),
    )


def random_walk(dim: int, seed: int) -> Posterior:
    """Poisson counts whose log-rate takes steps of deviation 0.3."""
    rng = np.random.default_rng(seed)
    truth = 0.3 * rng.standard_normal(dim).cumsum()
    cost, slope = likelihood("poisson", rng, truth, np.full(dim, 5.0))
    steps = (np.eye(dim) - np.eye(dim, k=1)) / 0.3
    return Posterior(
        dim,
        lambda x: (cost(x) + 0.5 * (x @ steps) ** 2).sum(axis=1),
        lambda x: slope(x) + x @ steps @ steps.T,
    )


def best_gaussian(
    grad: Function, q: lrpd.Gaussian, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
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
OTHERS = {
    "Gaussian, badly scaled": gaussian(150, 4, 3.0, 0),
    "Gaussian, few dimensions": gaussian(16, 5, 2.0, 1),
    "Gaussian, rank too low": gaussian(100, 12, 1.0, 2),
    "logistic, five rows": regression("binomial", 5, 300, 0.1, 5),
    "logistic, 100 predictors": regression("binomial", 400, 100, 1.0, 6),
    "multivariate t": student(30, 3.0),
    "wall": wall(6),
    "random walk": random_walk(80, 7),
    "normal, 300 groups": groups("normal", False, 300, 0.0, 0.5, 3, 10),
}
