"""One step of the paper's sampled flow, in PPCA form, beside the same step in NumPy."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dgemm

import lrpd
from lrpd.inference.stein import SteinController
from lrpd.inference.target import Target
from lrpd.linalg.draws import alignment, normal_rows
from lrpd.linalg.tall import tall

SAMPLES, DT = 32, 1e-3

State = tuple[np.ndarray, np.ndarray, np.ndarray, float]  # the mean, U, R and s


def case(dim: int, rank: int) -> tuple[Callable[[], State], Callable[[], State]]:
    """Our step and NumPy's. Each draws its samples, takes their gradients and moves the Gaussian.

    Both start from one state at every call.
    """
    rng = np.random.default_rng(0)
    precisions = rng.uniform(0.5, 2.0, dim)
    U = lrpd.PPCA.identity(dim, rank, rng=rng).U
    R, s, mean = np.diag(np.linspace(3.0, 2.0, rank)), 1.0, rng.standard_normal(dim)
    our_rng, their_rng = np.random.default_rng(1), np.random.default_rng(1)
    first = [normal_rows(SAMPLES, dim, their_rng)]

    root = np.sqrt(R - s * np.eye(rank))
    root = root @ alignment(tall(U), root)

    def grad(x: np.ndarray) -> np.ndarray:
        return x * precisions

    initial = lrpd.Gaussian(mean, lrpd.PPCA(U, R, s))
    stepper = SteinController(Target(grad, None, None, True, 1.0), initial, SAMPLES, DT, our_rng)

    def ours() -> State:
        q = stepper.advance(initial, stepper.draw(initial), DT)
        return q.mean, q.cov.U, q.cov.R, q.cov.s

    def numpy() -> State:
        identity = np.eye(rank)
        values, vectors = np.linalg.eigh(R)
        # The first call takes our numbers, so that the two can be compared.
        B = first.pop() if first else their_rng.standard_normal((SAMPLES, dim))
        latent = root @ their_rng.standard_normal((rank, SAMPLES))
        # B ← √s B + latentᵀ Uᵀ, in place.
        dgemm(1.0, U.T, latent, s**0.5, B.T, 1, overwrite_c=1)
        D = grad(mean + B)
        BU, DU = B @ U, D @ U
        cross = DU.T @ BU / SAMPLES
        dR = 2.0 * identity - cross - cross.T
        ds = 2.0 - 2.0 * (np.vdot(D, B) / SAMPLES - np.trace(cross)) / (dim - rank)

        gain = DT * np.linalg.inv(R - s * identity)
        turn = vectors[:, np.argsort(-np.abs(values - s))]
        gain = gain @ turn
        moved = U @ (turn + (cross + cross.T) @ gain)
        for left, right in ((D, BU), (B, DU)):
            dgemm(-1 / SAMPLES, (right @ gain).T, left.T, 1.0, moved.T, 0, 1, overwrite_c=1)
        triangle = scipy.linalg.cholesky(moved.T @ moved)
        new_U = moved @ scipy.linalg.solve_triangular(triangle, identity)
        new_mean = mean - np.full(SAMPLES, DT / SAMPLES) @ D
        return new_mean, new_U, turn.T @ (R + DT * dR) @ turn, s + DT * ds

    return ours, numpy
