import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
import reference
from cases import covariance, definite_matrices, sparse
from lrpd.filtering.update import sparse as sparse_update
from reference import assert_close, assert_valid, dense


def layouts(rng, d):
    hub = sp.hstack([-np.ones((d - 1, 1)), sp.eye(d - 1)])
    return {
        "swarm": lrpd.problems.swarm(d).C,
        "fewer_rows": sparse(rng, d // 2, d),
        "more_rows": sparse(rng, 2 * d, d),
        "hub": hub,
        "average": sp.vstack([np.full((1, d), 0.1), sparse(rng, d // 2, d, 2)]),
    }


def update(rng, C, N, dense_N, P=None, **options):
    prior = lrpd.Gaussian(rng.standard_normal(C.shape[1]), P or covariance(lrpd.FA, rng, 200, 4))
    y = rng.standard_normal(C.shape[0])
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(C=C, N=N), prior, **options)
    kf.update(y)
    assert_valid(kf.state.cov)
    truth = reference.kalman(prior.mean, dense(prior.cov), [y], None, None, C.toarray(), dense_N)[0]
    assert_close(kf.state.mean, truth.means[0], 1e-8)
    return kf, truth


@pytest.mark.parametrize("layout", layouts(np.random.default_rng(0), 8))
@pytest.mark.parametrize("noise", [1.0, 1e-4])
def test_the_mean_and_the_variances_are_exact(rng, layout, noise):
    C = layouts(rng, 200)[layout]
    kf, truth = update(rng, C, noise, noise * np.eye(C.shape[0]))
    assert_close(kf.state.cov.diagonal(), truth.variances[0], 1e-8)
    assert_close(kf.loglik, truth.loglik)


@pytest.mark.parametrize("kind", ["csr", "dense", "sum", "PPCA", "operator"])
def test_correlated_noise(rng, kind):
    kf, truth = update(rng, sparse(rng, 90, 200), *definite_matrices(rng, 90)[kind])
    assert_close(kf.state.cov.diagonal(), truth.variances[0], 1e-8)
    assert_close(kf.loglik, truth.loglik)


def test_a_prior_that_is_diagonal_minus_low_rank(rng):
    P = lrpd.FA(covariance(lrpd.FA, rng, 200, 4).U, -0.999, 1.0)
    kf, truth = update(rng, lrpd.problems.swarm(200).C, 0.1, 0.1 * np.eye(202), P)
    assert_close(kf.state.cov.diagonal(), truth.variances[0], 1e-8)


@pytest.mark.parametrize("layout", layouts(np.random.default_rng(0), 8))
@pytest.mark.parametrize("factored", [True, False])
def test_past_the_limit_no_variance_is_understated(rng, monkeypatch, layout, factored):
    monkeypatch.setattr(sparse_update, "EXACT_LIMIT", 10)
    monkeypatch.setattr(sparse_update, "fills_in", lambda system: not factored)
    C = layouts(rng, 200)[layout]
    kf, truth = update(rng, C, 2.0, 2.0 * np.eye(C.shape[0]), inflation=1.0)
    ratios = kf.state.cov.diagonal() / truth.variances[0]
    assert ratios.min() > 1 - 1e-8
    assert np.median(ratios) < 1.3
    assert_close(kf.loglik, truth.loglik, 1e-9 if factored else 0.01)


def test_a_large_swarm_needs_no_square_matrix():
    C = lrpd.problems.swarm(60_000).C
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(60_000, 2, rng=0))
    y = np.ones(C.shape[0])
    mean = lrpd.kalman_filter(lrpd.DiscreteModel(C=C, N=2.0), prior, y).means[0]
    assert_close(mean + C.T @ (C @ mean) / 2, C.T @ y / 2)
