"""The other public calls on a covariance, each beside a NumPy twin that checks no input."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import lrpd
from measuring.errors import difference, in_deviations
from speed.cases import Array, Case, factor, parts
from speed.numpy_peers import Woodbury

WIDTH, SAMPLES, STEP = 100, 50, 1e-3


def same_matrix(P: lrpd.FA | lrpd.PPCA, theirs: tuple[Array, Array, Any]) -> float:
    """For a peer's U, K and D. Its basis may differ from ours."""
    U, K, D = theirs
    x = np.cos(np.arange(P.dim))
    return difference(P @ x, U @ (K @ (x @ U)) + D * x)


def conversions(dim: int, rank: int) -> Iterator[Case]:
    (U, R, psi), G = parts(dim, rank), factor(dim, WIDTH, "C")
    P, twin = lrpd.FA(U, R, psi), Woodbury(U, R, psi)
    L, X, H = G[:, :rank].copy(), G[:, :SAMPLES].T.copy(), G @ G.T

    def from_factor() -> tuple[Any, ...]:
        Q, T = np.linalg.qr(L)
        return Q, T @ T.T, psi.copy()

    def inverse() -> tuple[Any, ...]:
        Q, T = np.linalg.qr(U / psi[:, None])
        return Q, -T @ twin.core @ T.T, 1.0 / psi

    def leading(values: Array, vectors: Array) -> tuple[Any, ...]:
        s = values[rank:].sum() / (dim - rank)
        return vectors[:, :rank], np.diag(values[:rank] - s), s

    def from_samples() -> tuple[Any, ...]:
        _, singular, rows = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
        return leading(singular**2 / (SAMPLES - 1), rows.T)

    def approximate() -> tuple[Any, ...]:
        values, vectors = np.linalg.eigh(H)
        return leading(values[::-1], vectors[:, ::-1])

    def to_dense() -> Array:
        dense = U @ R @ U.T
        dense.flat[:: dim + 1] += psi
        return dense

    case = partial(_case, dim, rank, disagreement=same_matrix)
    yield case("from_factor, FA", lambda: lrpd.FA.from_factor(L, psi), from_factor)
    yield case("inv, FA", P.inv, inverse)
    yield case("from_samples, PPCA", lambda: lrpd.PPCA.from_samples(X, rank), from_samples)
    yield case("approximate, PPCA", lambda: lrpd.PPCA.approximate(H, rank), approximate)
    yield case("to_dense, FA", P.to_dense, to_dense, disagreement=difference)


def geometry(dim: int, rank: int) -> Iterator[Case]:
    (U, R, _), G = parts(dim, rank), factor(dim, WIDTH, "C")
    P, H, K = lrpd.PPCA(U, R, 1.0), G @ G.T, R - np.eye(rank)
    tangent = P.project(lrpd.Gram(G))

    def project() -> Array:
        HU = H @ U
        return (HU - U @ (U.T @ HU)) @ np.linalg.inv(K)

    def residual() -> float:
        outside = G - U @ (U.T @ G)
        gram = outside.T @ outside
        return np.sqrt(np.vdot(gram, gram) - gram.trace() ** 2 / (dim - rank))

    def retract() -> tuple[Any, ...]:
        Q, T = np.linalg.qr(U + STEP * tangent.dU)
        values, vectors = np.linalg.eigh(R)
        root, inverse_root = vectors * np.sqrt(values), vectors / np.sqrt(values)
        rates, axes = np.linalg.eigh(inverse_root.T @ tangent.dR @ inverse_root)
        half, s = root @ axes * np.exp(0.5 * STEP * rates), 1.0 + STEP * tangent.ds
        return Q * np.sign(T.diagonal()), half @ half.T - s * np.eye(rank), s

    case = partial(_case, dim, rank)
    yield case("project a dense H, PPCA", lambda: P.project(H).dU, project)
    yield case("residual, PPCA", lambda: P.residual(lrpd.Gram(G)), residual)
    yield case("retract, PPCA", lambda: P.retract(tangent, STEP), retract, same_matrix)


def gaussians(dim: int, rank: int) -> Iterator[Case]:
    (U, R, psi), rng = parts(dim, rank), np.random.default_rng(2)
    mean, x = rng.standard_normal((2, dim))
    q, other = lrpd.Gaussian(mean, lrpd.FA(U, R, psi)), lrpd.Gaussian(x, lrpd.PPCA(U, R, 1.0))
    core, K = Woodbury(U, R, psi).core, R - np.eye(rank)
    L, deviations = U @ np.linalg.cholesky(R), np.sqrt(psi)
    constant = q.cov.logdet() - other.cov.logdet() - dim

    def solve() -> Array:
        along = x @ U
        return U @ (np.linalg.solve(R, along) - along) + x

    def kl() -> float:
        Z, offset = U / psi[:, None], x - mean
        B, along = U.T @ Z, offset @ Z
        trace = np.sum(1.0 / psi) - np.vdot(core, Z.T @ Z) + np.vdot(B - B @ core @ B, K)
        return 0.5 * (trace + offset @ (offset / psi) - along @ core @ along + constant)

    def sample(n: int) -> Array:
        own = rng.standard_normal((n, dim)) * deviations
        return mean + own + rng.standard_normal((n, rank)) @ L.T

    case = partial(_case, dim, rank)
    yield case("PPCA and solve", lambda: lrpd.PPCA(U, R, 1.0).solve(x), solve)
    yield case("kl", lambda: other.kl(q), kl)
    for n in (1, SAMPLES):
        sides = partial(q.sample, n, rng=rng), partial(sample, n)
        yield case(f"sample({n}), FA", *sides, partial(in_deviations, q))._replace(tolerance=6.0)


def _case(
    dim: int, rank: int, name: str, ours: Any, peer: Any, disagreement: Any = difference
) -> Case:
    """The work is counted as one product with U, which each of these calls needs at least."""
    work = 8 * dim * rank, dim * rank
    return Case(name, f"d={dim:,} p={rank}", ours, peer, *work, disagreement=disagreement)
