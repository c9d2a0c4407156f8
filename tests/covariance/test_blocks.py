"""`BlockFA` against dense computations."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal

import lrpd
from lrpd.diagonals.blocks import Blocks


def random_blocks(rng, count, b):
    roots = rng.standard_normal((count, b, b + 2))
    return roots @ roots.transpose(0, 2, 1) / b


def covariance(rng, count, b, rank):
    return lrpd.BlockFA.from_factor(
        rng.standard_normal((count * b, rank)), random_blocks(rng, count, b)
    )


def blocks_of(X, b):
    return np.array([X[n : n + b, n : n + b] for n in range(0, len(X), b)])


shapes = st.integers(1, 7), st.sampled_from([1, 2, 3, 4, 16]), st.integers(1, 4), st.integers(0, 99)


@given(*shapes)
def test_algebra(count, b, rank, seed):
    rng, dim = np.random.default_rng(seed), count * b
    P, other = (covariance(rng, count, b, min(rank, dim)) for _ in range(2))
    X, x = P.U @ P.R @ P.U.T + scipy.linalg.block_diag(*P.blocks), rng.standard_normal((dim, 3))
    p, Y = lrpd.Gaussian(x[:, 0], P), np.linalg.solve(other.to_dense(), X)
    for found, wanted in [
        (P.to_dense(), X),
        (pickle.loads(pickle.dumps(P)) @ x, X @ x),
        (P.solve(x[:, 0]), np.linalg.solve(X, x[:, 0])),
        (P.inv().to_dense(), np.linalg.inv(X)),
        (P.logdet(), np.linalg.slogdet(X)[1]),
        (P.diagonal(), X.diagonal()),
        (P.trace(), X.trace()),
        (P.block_diagonal(), blocks_of(X, b)),
        (p.logpdf(x.T), multivariate_normal(x[:, 0], X).logpdf(x.T)),
        (p.kl(lrpd.Gaussian(x[:, 0], other)), 0.5 * (Y.trace() - dim - np.linalg.slogdet(Y)[1])),
    ]:
        np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-9)


@settings(max_examples=25)
@given(st.integers(2, 8), st.integers(1, 4), st.integers(1, 3), st.integers(0, 99))
def test_the_projection_is_the_least_squares_one(count, b, rank, seed):
    rng, dim = np.random.default_rng(seed), count * b
    P, H = covariance(rng, count, b, min(rank, dim)), rng.standard_normal((dim, dim))
    H, eye = H + H.T, np.eye(dim)
    halves = [np.outer(e, u) for e in eye for u in P.U.T]
    halves += [np.outer(eye[i], eye[j]) for i in range(dim) for j in range(i - i % b, i + 1)]
    span = np.array([(half + half.T).ravel() for half in halves]).T
    wanted = (span @ np.linalg.lstsq(span, H.ravel(), rcond=1e-11)[0]).reshape(dim, dim)
    for given_as in (H, sp.csr_array(H)):
        tangent = P.project(given_as)
        np.testing.assert_allclose(tangent.to_dense(), wanted, atol=1e-9)
    assert P.residual(H) == pytest.approx(np.linalg.norm(H - wanted), abs=1e-5)
    assert tangent.dblocks.shape == P.blocks.shape
    step = 1e-7 / max(np.abs(tangent.dblocks).max(), 1.0)
    moved = (P.retract(tangent, step).to_dense() - P.to_dense()) / step
    np.testing.assert_allclose(moved, wanted, atol=1e-3)


def test_singular_blocks_and_negative_cores(rng):
    blocks = random_blocks(rng, 6, 2)
    blocks[0] = np.outer([0.6, 0.8], [0.6, 0.8])
    P = lrpd.BlockFA.from_factor(rng.standard_normal((12, 2)), blocks)
    np.testing.assert_allclose(P.solve(P.to_dense()), np.eye(12), atol=1e-9)
    for Q in (P, covariance(rng, 6, 2, 2).inv()):
        draws, units = lrpd.Gaussian(0.0, Q).sample(40_000, rng=0), np.sqrt(Q.diagonal())
        assert np.abs((np.cov(draws.T) - Q.to_dense()) / units / units[:, None]).max() < 0.03
    with pytest.raises(np.linalg.LinAlgError):
        lrpd.BlockFA.from_factor(np.ones((12, 1)), blocks[0]).logdet()


def test_the_nearest_one_is_found(rng, tmp_path):
    P = covariance(rng, 30, 3, 2)
    for H in (P, P.to_dense()):
        found = lrpd.BlockFA.approximate(H, 2, block=3)
        np.testing.assert_allclose(found.to_dense(), P.to_dense(), atol=1e-6)
    X = lrpd.Gaussian(0.0, P).sample(4000, rng=0)
    lrpd.save(tmp_path / "P", lrpd.BlockFA.from_samples(X, 2, block=3))
    assert np.abs(lrpd.load(tmp_path / "P").blocks - P.blocks).max() < 0.6


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (np.ones((3, 2, 2)), "shape"),
        (np.eye(3), "multiples of block=3"),
        ([[1.0, 2.0], [2.0, 1.0]], "semi-definite"),
        ([[1.0, 0.5], [0.0, 1.0]], "symmetric"),
        (np.full((2, 2), np.nan), "blocks"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises(ValueError, match=message):
        lrpd.BlockFA(np.eye(4, 1), 1.0, blocks)


def agents(rng, count, wind):
    eye = sp.eye_array(count)
    A, C = sp.kron(eye, [[0.0, 1.0], [0.0, -0.3]], "csr"), sp.kron(eye, [[1.0, 0.0]], "csr")
    q, G = np.tile([0.0, 0.5], count), wind * rng.standard_normal((2 * count, 2))
    model = lrpd.ContinuousModel(A, lrpd.Gram(G) + lrpd.Diagonal(q) if wind else q, C, 0.5)
    A, S, Q = A.toarray(), 2.0 * (C.T @ C).toarray(), G @ G.T + np.diag(q)
    return (
        model,
        lambda X: A @ X + X @ A.T + Q - X @ S @ X,
        (A.T, C.T.toarray(), Q, 0.5 * np.eye(count)),
    )


@pytest.mark.parametrize(
    ("wind", "options", "error"),
    [(0.0, {}, 1e-8), (0.3, {}, 0.01), (0.3, {"method": "euler", "dt": 0.005}, 0.03)],
)
def test_riccati_equations(rng, wind, options, error):
    model, slope, _ = agents(rng, 40, wind)
    P = lrpd.BlockFA.from_factor(0.1 * wind * rng.standard_normal((80, 6)), np.eye(2))
    flat = lambda _, x: slope(x.reshape(80, 80)).ravel()  # noqa: E731
    wanted = solve_ivp(flat, (0, 1), P.to_dense().ravel(), rtol=1e-11, atol=1e-12).y[:, -1]
    found = lrpd.solve_riccati(model, P, (0, 1), **options).final
    assert isinstance(found, lrpd.BlockFA)
    assert np.linalg.norm(found.to_dense().ravel() - wanted) <= error * np.linalg.norm(wanted)


def test_the_steady_state(rng):
    count = 20
    model, slope, _ = agents(rng, count, 0.1)
    found = lrpd.steady_state(model, lrpd.BlockFA.identity(2 * count, 6, block=2, rng=0))
    assert np.linalg.norm(slope(found.to_dense())) < 0.02 * np.linalg.norm(
        slope(0 * found.to_dense())
    )


@pytest.mark.parametrize(("count", "b", "rank"), [(50, 4, 2), (300, 3, 3), (2, 2, 4)])
def test_inference_finds_a_target_of_this_form(rng, count, b, rank):
    target = lrpd.Gaussian(rng.standard_normal(count * b), covariance(rng, count, b, rank))
    start = lrpd.Gaussian(0.0, lrpd.BlockFA.identity(count * b, rank, block=b, rng=0))
    fit = lrpd.fit_gaussian(lambda x: target.cov.solve(x - target.mean), start, rng=0)
    assert fit.converged
    assert fit.gaussian.kl(target) < 1e-3


@pytest.mark.parametrize("rank", [0, 2, 5])
def test_the_root_of_semidefinite_blocks(rng, rank):
    units = 10.0 ** rng.integers(-8, 8, (30, 5, 1))
    G = rng.standard_normal((30, 5, rank))
    stack = (units * G) @ (units * G).swapaxes(1, 2)
    root = Blocks(stack.reshape(-1, 5)).root.stack / units
    assert np.abs(root @ root.swapaxes(1, 2) - G @ G.swapaxes(1, 2)).max() < 1e-8
