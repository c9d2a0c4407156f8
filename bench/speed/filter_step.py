"""A step of the FA filter with a five-point F and point sensors, beside the same in NumPy."""

from collections.abc import Callable

import numpy as np

import lrpd
from measuring.tables import table
from measuring.timing import after_pause

Q, N = 0.01, 0.01

Estimate = tuple[np.ndarray, np.ndarray]  # the mean and the variances
Step = Callable[[], Estimate]  # a prediction, an update and the variances; each call moves on


class NumpyFilter:
    """P = L K Lᵀ + diag(D). The work arrays are reused."""

    def __init__(self, model: lrpd.DiscreteModel, prior: lrpd.Gaussian) -> None:
        self.F, self.squares, self.cells = model.F, model.F.power(2), model.C.indices
        self.mean, self.L = prior.mean.copy(), prior.cov.U.copy()
        self.K, self.D = prior.cov.R, prior.cov.psi.copy()
        self.work, self.loglik = np.empty_like(self.L), 0.0

    def gram(self, L: np.ndarray, units: np.ndarray) -> np.ndarray:
        np.multiply(L, (1 / np.sqrt(units))[:, None], out=self.work)
        return self.work.T @ self.work

    def diagonal(self, L: np.ndarray, K: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", np.matmul(L, K, out=self.work), L)

    def predict(self) -> None:
        moved, spread = self.F @ self.L, self.squares @ self.D
        change = np.linalg.inv(self.gram(self.L, self.D)) - np.linalg.inv(self.gram(moved, spread))
        spread -= self.diagonal(moved, change)
        spread += Q
        self.mean, self.L, self.K, self.D = self.F @ self.mean, moved, self.K + change, spread

    def update(self, y: np.ndarray) -> Estimate:
        L, K, D, cells = self.L, self.K, self.D, self.cells
        H, precision, innovation = L[cells], 1 / (D[cells] + N), y - self.mean[cells]
        weighted = H * precision[:, None]
        growth = np.eye(len(K)) + K @ (H.T @ weighted)
        K = np.linalg.solve(growth, K)
        latent = K @ (innovation @ weighted)
        weights = precision * (innovation - H @ latent)
        logdet = np.linalg.slogdet(growth)[1] - np.log(precision / (2 * np.pi)).sum()
        self.loglik -= 0.5 * (innovation @ weights + logdet)
        self.mean += L @ latent
        self.mean[cells] += D[cells] * weights
        L[cells] = N * weighted
        D[cells] *= N * precision

        values = np.linalg.eigvalsh(gram := L.T @ L)
        if values[0] < 1e-3 * values[-1]:
            T = np.linalg.cholesky(gram).T
            L, self.work, K = np.matmul(L, np.linalg.inv(T), out=self.work), L, T @ K @ T.T
        self.L, self.K = L, K
        return self.mean, self.diagonal(L, K) + D


def problem(dim: int, rank: int) -> tuple[lrpd.DiscreteModel, lrpd.Gaussian, np.ndarray]:
    """A square grid of about `dim` cells, a tenth of them observed."""
    grid, rng = lrpd.problems.advection(round(dim**0.5)), np.random.default_rng(0)
    sensors, dim = grid.C.shape
    cov = lrpd.FA(lrpd.FA.identity(dim, rank, rng=0).U, np.arange(1.0, rank + 1), 1.0)
    model = lrpd.DiscreteModel(grid.F, Q, grid.C, N)
    return model, lrpd.Gaussian(0.0, cov), rng.standard_normal(sensors)


def stepper(
    model: lrpd.DiscreteModel, prior: lrpd.Gaussian, y: np.ndarray, inflation: float | str
) -> Step:
    kf = lrpd.KalmanFilter(model, prior, inflation=inflation)

    def step() -> Estimate:
        kf.predict()
        kf.update(y)
        return kf.mean, kf.variances

    return step


def case(dim: int, rank: int) -> tuple[Step, Step]:
    """Our plain step and NumPy's."""
    model, prior, y = problem(dim, rank)
    twin = NumpyFilter(model, prior)

    def numpy() -> Estimate:
        twin.predict()
        return twin.update(y)

    return stepper(model, prior, y, inflation=1.0), numpy


def overhead(dim: int = 1_000_000, rank: int = 10, steps: int = 100) -> None:
    """The default filter step beside the plain one, for three kinds of model."""
    model, prior, y = problem(dim, rank)
    row = table("model", "default, ms", "× plain:.2f")
    for name, varied in {
        "problems.advection": lrpd.problems.advection(round(dim**0.5)),
        "the same with white noise": model,
        "F = 0.9, which loses nothing": lrpd.DiscreteModel(0.9, Q, model.C, N),
    }.items():
        sides = [stepper(varied, prior, y, inflation) for inflation in ("auto", 1.0)]
        times = [[after_pause(step, 0.1)[1] for step in sides] for _ in range(steps)]
        default, plain = np.median(times, axis=0)
        row(name, 1e3 * default, default / plain)
