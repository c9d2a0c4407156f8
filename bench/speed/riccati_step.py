"""One default step of the swarm in PPCA form, beside the same step in NumPy."""

from collections.abc import Callable
from functools import partial

import numpy as np

import lrpd
from lrpd.diagonals.diagonal import Isotropic, Rates
from lrpd.models.equation import Equations
from lrpd.riccati.dense import advance_matrix
from lrpd.riccati.galerkin import Galerkin

STEP, EXTRA = 0.25, 2


class NumpyStepper:
    """For A = 0 and a diagonal Q. The small equations are solved by the package's own routines."""

    def __init__(self, model: lrpd.ContinuousModel, P: lrpd.PPCA) -> None:
        self.S, self.q = (model.C.T @ model.C).tocsr() / model.N, model.Q
        self.traces = self.q.sum(), self.S.trace()
        self.rng, self.rank = np.random.default_rng(0), P.rank
        self.K, self.s = P.R - P.s * np.eye(P.rank), P.s
        self.known = np.hstack([P.U, self.directions(P.U, self.rng.random((P.dim, EXTRA)) - 0.5)])

    @staticmethod
    def directions(V: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Block Gram–Schmidt with Cholesky QR, twice."""
        for _ in range(2):
            overlap = V.T @ X
            X -= V @ overlap
            X = X @ np.linalg.inv(np.linalg.cholesky(X.T @ X).T)
        return X

    def galerkin(self, V: np.ndarray, SV: np.ndarray) -> tuple[np.ndarray, float]:
        dim, width = V.shape
        q, s = V.T @ (self.q[:, None] * V), V.T @ SV
        outside = (np.array(self.traces) - [q.trace(), s.trace()]) / (dim - width)
        level = Rates(*map(Isotropic, (0.0, *outside))).advance(Isotropic(self.s), STEP).mean()
        X = self.s * np.eye(width)
        X[: self.rank, : self.rank] += self.K
        return advance_matrix(X, 0 * q, q, s, STEP) - level * np.eye(width), level

    def step(self) -> float:
        probe = self.directions(self.known, self.rng.random((len(self.q), 1)) - 0.5)
        V = np.hstack([self.known, probe])
        SV, K, level = self.S @ V, np.zeros((V.shape[1],) * 2), self.s
        K[: self.rank, : self.rank] = self.K
        along = np.eye(len(K))
        for stage in range(2):
            X = V @ along if stage else V
            residual = self.q[:, None] * X
            residual -= SV @ (level * (K @ along + level * along))
            extra = self.directions(V, residual)
            V, SV = np.hstack([V, extra]), np.hstack([SV, self.S @ extra])
            K, level = self.galerkin(V, SV)
            values, vectors = np.linalg.eigh(K)
            order = np.argsort(-np.abs(values))
            along = vectors[:, order[: self.rank]]
        shift = values[order[self.rank :]].sum() / (len(V) - self.rank)
        self.known = V @ vectors[:, order[: self.rank + EXTRA]]
        self.K, self.s = np.diag(values[order[: self.rank]] - shift), level + shift
        return self.s


def case(dim: int, rank: int) -> tuple[Callable[[], float], Callable[[], float]]:
    """Our step and NumPy's. Each call moves on and returns s; their random probes differ."""
    model = lrpd.problems.swarm(dim)
    P = lrpd.PPCA(lrpd.PPCA.identity(dim, rank, rng=0).U, np.linspace(3.0, 4.0, rank), 1.0)
    twin = NumpyStepper(model, P)
    stepper = Galerkin(Equations(partial(model._matrices.equation, dim=dim), vary=False), 1e-3)

    def ours() -> float:
        nonlocal P
        P = stepper.step(0.0, P, STEP).state
        return P.s

    ours(), twin.step()  # the first step also runs the range finder
    return ours, twin.step
