"""The compiled p × p algebra, against NumPy and SciPy. Above 256 rows LAPACK takes over."""

from itertools import combinations

import numpy as np
import pytest
import scipy.linalg

import reference
from cases import orthonormal, spd
from lrpd._kernels import kernels
from lrpd.linalg import small
from reference import assert_close

every_size = pytest.mark.parametrize("n", [1, 7, 16, 50, 260])


@every_size
def test_products_and_solves_in_any_layout(rng, n):
    K, T = spd(rng, n), rng.standard_normal((n + 3, 2 * n))[:, ::2]
    M = np.asfortranarray(K + np.triu(K))
    assert_close(small.product(T, M), T @ M, 1e-13)
    assert_close(small.congruence(T, K), T @ K @ T.T, 1e-13)
    assert_close(small.in_basis(M, T.T), T @ M @ T.T, 1e-13)
    assert_close(small.solve(M, T.T), np.linalg.solve(M, T.T), 1e-10)
    assert_close(small.invert_lower(small.cholesky(K)), np.linalg.inv(np.linalg.cholesky(K)), 1e-10)


@every_size
def test_singular_and_misfitting_matrices_are_refused(n):
    with pytest.raises(np.linalg.LinAlgError):
        small.inverse(np.zeros((n, n)))
    with pytest.raises(np.linalg.LinAlgError):
        small.cholesky(-np.eye(n))
    with pytest.raises(ValueError, match="do not fit"):
        small.product(np.eye(n), np.eye(n + 1))
    with pytest.raises(FloatingPointError):
        small.product(1e200 * np.eye(n), 1e200 * np.eye(n))


@pytest.mark.parametrize("n", [1, 7, 50])
def test_a_singular_core_is_conditioned(rng, n):
    G, J = rng.standard_normal((n, (n + 1) // 2)), spd(rng, n)
    K = G @ G.T
    core, _, logdet = kernels.conditioned_core(K, J)
    truth = G @ np.linalg.solve(np.eye(G.shape[1]) + G.T @ J @ G, G.T)
    assert_close(core, truth, 1e-10)
    assert_close(kernels.shrunk_core(K, J), truth, 1e-10)
    assert logdet == pytest.approx(np.linalg.slogdet(np.eye(n) + K @ J)[1])


def test_directions_are_ranked_by_their_divergence(rng):
    gram, K = spd(rng, 9), np.diag(np.linspace(-0.05, 0.3, 9))
    values, T = kernels.ranked_directions(gram, K)
    assert_close(T * values @ T.T, K, 1e-10)
    assert_close(T.T @ gram @ T, np.eye(9), 1e-10)
    assert np.all(np.diff(values - np.log1p(values)) < 0.0)


@pytest.mark.parametrize("unlisted", [0, 5])
def test_no_other_eigenvalues_lose_less(rng, unlisted):
    for _ in range(20):
        values, outside = np.sort(rng.uniform(0, 3, 7) ** 2), np.full(unlisted, rng.uniform(0, 9))
        keep, s = kernels.isotropic_truncation(values, outside.sum(), unlisted, 3)
        others = (np.r_[np.delete(values, kept), outside] for kept in combinations(range(7), 3))
        lost = np.r_[np.delete(values, keep), outside] - s
        assert np.mean(lost**2) == pytest.approx(min(map(np.var, others)))


def test_the_exponential_retraction(rng):
    R, X = spd(rng, 6), spd(rng, 6) - spd(rng, 6)
    truth = R @ scipy.linalg.expm(np.linalg.solve(R, X))
    assert_close(kernels.exponential_retraction(*np.linalg.eigh(R), X), truth, 1e-11)


@pytest.mark.parametrize("norm", [0.0, 1e-3, 3.0, 1e5])
def test_the_exponential_of_a_stable_matrix(rng, norm):
    M = norm * (np.triu(rng.standard_normal((9, 9)), 1) - np.diag(np.logspace(-6, 0, 9))) / 9
    M -= np.triu(M, 1).T
    assert_close(kernels.exponential(M, False), scipy.linalg.expm(M), 1e-10)


def test_a_basis_is_widened_without_forming_it(rng):
    own, X = np.triu(spd(rng, 4)), rng.standard_normal((30, 3)) * [1e-8, 1, 1e8]
    V = orthonormal(rng, 30, 4)
    mix, _ = kernels.remainder_mix(V.T @ X, X.T @ X)
    wider = np.c_[V @ np.linalg.inv(own), X] @ kernels.widened_mix(own, V.T @ X, mix)
    assert_close(wider[:, :4], V, 1e-13)
    assert_close(wider.T @ wider, np.eye(7), 1e-13)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("h", [1e-3, 0.3, 20.0])
def test_the_small_riccati_flow(rng, rotated, h):
    a, q, s, X = rng.standard_normal((8, 8)), *(spd(rng, 8) for _ in range(3))
    flow, doublings = kernels.short_flow(a, q, s, h, rotated)
    truth = reference.riccati(X, a, q, s, h)
    assert_close(kernels.repeated_flow(flow, X, doublings, None), truth, 1e-10)
