"""Two posteriors of posteriordb, on public data."""

from pathlib import Path

import numpy as np
from scipy.special import expit

import lrpd
from problems.public import posteriordb

PRIOR_VARIANCE = 0.1**2
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(100)
WEIGHTS /= WEIGHTS.sum()


class Sblrc:
    """y ~ N(Xβ, σ²), β ~ N(0, 10² I) and σ ~ half-normal(10), in (β, log σ)."""

    def __init__(self, folder: Path) -> None:
        data, chains = posteriordb(folder, "sblrc"), posteriordb(folder, "sblrc_reference_draws")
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


class Ovarian:
    """Logistic regression on standardised features. A Gaussian's ELBO is known by quadrature."""

    def __init__(self, folder: Path) -> None:
        data = posteriordb(folder, "ovarian")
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
