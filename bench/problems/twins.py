"""Twin experiments: data drawn from a model that low rank plus diagonal cannot hold."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import lrpd


class Score(NamedTuple):
    rmse: float
    coverage: float  # of the 95% intervals
    spread: float  # the stated RMSE, over the actual one


def score(truth: np.ndarray, means: np.ndarray | float, variances: np.ndarray) -> Score:
    """Without the first sixth of the steps."""
    late = np.s_[len(truth) // 6 :]
    errors, variances = (means - truth)[late], variances[late]
    rmse = np.sqrt(np.mean(errors**2))
    coverage = np.mean(np.abs(errors) <= 1.96 * np.sqrt(variances) + 1e-7)
    return Score(rmse, coverage, np.sqrt(variances.mean()) / rmse)


@dataclass
class Twin:
    """The noise is diag(q) + G Gᵀ, and the prior is the standard normal."""

    F: Any
    q: Any
    C: Any
    N: Any
    steps: int
    G: Any = None
    gap: Any = ()  # steps without readings
    missing: float = 0.0  # the share of the other readings that is lost

    @property
    def dim(self) -> int:
        return self.C.shape[1]

    @cached_property
    def model(self) -> lrpd.DiscreteModel:
        Q = self.q
        if sp.issparse(self.G):
            Q = self.G @ self.G.T + Q * sp.eye_array(self.dim)
        elif self.G is not None:
            Q = lrpd.Gram(self.G) + lrpd.Diagonal(Q * np.ones(self.dim))
        return lrpd.DiscreteModel(self.F, Q, self.C, self.N)

    @property
    def covariance(self) -> np.ndarray:
        """Q, dense."""
        shared = 0.0 if self.G is None else self.G @ self.G.T
        return np.asarray(shared + self.q * np.eye(self.dim))

    def prior(self, form: Any, rank: int) -> lrpd.Gaussian:
        P = lrpd.FA.identity(self.dim, rank, rng=0)
        if form is not lrpd.FA:
            P = form(P.U, 1.0) if form is lrpd.LowRank else form.identity(self.dim, rank, rng=0)
        return lrpd.Gaussian(0.0, P)

    def draw(self, seed: int, start: lrpd.Gaussian | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The truth and its observations. `start` is a prior to take the first state from."""
        rng = np.random.default_rng(seed)
        truth = np.sqrt(self.q) * rng.standard_normal((self.steps, self.dim))
        if self.G is not None:
            truth += rng.standard_normal((self.steps, self.G.shape[1])) @ self.G.T
        truth[0] = rng.standard_normal(self.dim) if start is None else start.sample(1, rng=rng)[0]
        for n in range(1, self.steps):
            truth[n] += self.F @ truth[n - 1]
        ys = truth @ self.C.T
        ys += np.sqrt(self.N) * rng.standard_normal(ys.shape)
        ys[rng.random(ys.shape) < self.missing] = np.nan
        ys[list(self.gap)] = np.nan
        return truth, ys

    def scores(
        self, prior: lrpd.Gaussian, draws: int = 3, states: Any = slice(None)
    ) -> tuple[Any, ...]:
        """The mean RMSE without data, and the mean scores of the filter and the smoother."""
        without_data, rows = [], []
        for seed in range(draws):
            truth, ys = self.draw(seed, prior)
            runs = [run(self.model, prior, ys, components=states) for run in RUNS]
            truth = truth[:, states]
            rows.append([score(truth, run.means, run.variances) for run in runs])
            without_data.append(score(truth, 0.0, 0.0 * truth).rmse)
        return np.mean(without_data), *(Score(*row) for row in np.mean(rows, axis=0))


RUNS = lrpd.kalman_filter, lrpd.kalman_smoother


def points(dim: int, cells: Any) -> Any:
    return sp.eye_array(dim, format="csr")[cells]


def ring(dim: int, weights: dict[int, float]) -> Any:
    """The circulant matrix that takes the share weights[k] from k cells upstream."""
    eye = np.eye(dim)
    return sp.csr_array(sum(weight * np.roll(eye, k, 0) for k, weight in weights.items()))


def curvature(cells: int) -> Any:
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells, cells))


def wave(cells: int = 40) -> Twin:
    """A damped string by the symplectic Euler method. Its entrywise square is unstable."""
    eye = sp.eye_array(cells)
    kick = sp.block_array([[eye, None], [0.5 * curvature(cells), 0.99 * eye]])
    glide = sp.block_array([[eye, 0.5 * eye], [None, eye]])
    q, C = np.repeat([0.0, 1e-3], cells), points(2 * cells, np.s_[:cells:5])
    return Twin(sp.csr_array(glide @ kick), q, C, 0.01, 120)


def ar2() -> Twin:
    F = sp.block_diag([[[1.6, -0.8], [1.0, 0.0]]] * 50, format="csr")
    return Twin(F, np.tile([1.0, 0.0], 50), points(100, np.s_[::2]), 0.1, 70, gap=range(20, 50))


def pairs() -> Twin:
    """The same means of pairs, again and again."""
    return Twin(sp.eye_array(200, format="csr"), 0.0, ring(200, {0: 0.5, -1: 0.5})[::2], 0.01, 60)


def noiseless() -> Twin:
    return Twin(ring(200, {0: 0.5, 1: 0.5}), 0.0, points(200, np.s_[::20]), 0.01, 100)


def exact_sensors() -> Twin:
    G = np.random.default_rng(1).standard_normal((100, 5)) / 3
    return Twin(ring(100, {0: 0.5, 1: 0.49}), 0.0, points(100, np.s_[::20]), 0.0, 200, G)


def seasonal(period: int = 72) -> Twin:
    """A level, and seasonal terms that sum to zero."""
    season = np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])
    q, C = np.pad([0.01, 0.001], (0, period - 2)), np.pad([[1.0, 1.0]], [(0, 0), (0, period - 2)])
    return Twin(sp.block_diag([[[1.0]], season], format="csr"), q, C, 0.1, 250)


def fleet() -> Twin:
    """Positions and velocities under a common wind."""
    F, G = sp.block_diag([[[1.0, 1.0], [0.0, 0.98]]] * 200, format="csr"), np.zeros((400, 6))
    G[1::2] = 0.1 * np.random.default_rng(2).standard_normal((200, 6))
    return Twin(F, np.tile([0.01, 0.05], 200), points(400, np.s_[::2]), 1.0, 60, G, missing=0.5)


def local_noise(side: int = 30) -> Twin:
    """Transport on a torus, with noise that is blurred over a few cells."""
    blur = ring(side, dict(zip(range(-2, 3), [1, 4, 6, 4, 1], strict=True)))
    along = ring(side, {0: 0.3, 1: 0.19})
    C = points(side**2, np.sort(np.random.default_rng(3).choice(side**2, 90, replace=False)))
    G = sp.csr_array(sp.kron(blur, blur)) * (0.08**0.5 / 70)
    return Twin(sp.csr_array(sp.kronsum(along, along)), 1e-4, C, 0.01, 40, G)


def three_chains(masses: int, mass_damping: float, spring_damping: float) -> tuple[Any, ...]:
    """E, A, B and C of three chains of masses that meet in a heavy one (Truhar and Veselić).

    The states are positions and velocities. E and A are symmetric, and E is indefinite.
    """
    springs = np.array([10.0, 20.0, 1.0])
    links = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(masses, masses))
    ends = -np.kron(springs, np.eye(1, masses, masses - 1))
    K = sp.block_array([[sp.kron(np.diag(springs), links), ends.T], [ends, np.array([[81.0]])]])
    M = sp.diags_array(np.r_[np.repeat([1.0, 2.0, 3.0], masses), 10.0])
    dampers = 5.0 * np.isin(np.arange(3 * masses + 1), [0, masses - 1, 2 * masses])
    D = mass_damping * M + spring_damping * K + sp.diags_array(dampers)
    A, ones = sp.block_array([[None, -K], [-K, -D]], format="csc"), np.ones((1, 3 * masses + 1))
    E = sp.csc_array(sp.block_diag([-K, M]))
    return E, A, np.hstack([0.0 * ones, ones]).T, np.hstack([ones, 0.0 * ones])
