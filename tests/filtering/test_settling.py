"""A covariance that has come to rest is reused, and must follow the model again when it changes."""

import numpy as np
import pytest

import lrpd
import reference
from lrpd.filtering.update.sensors import Sensors
from reference import assert_close, assert_estimates

DIM, STEPS = 30, 90


@pytest.fixture
def problem(rng):
    """Rank 2 loses nothing, as the states are alike but for two patterns."""
    patterns = rng.standard_normal((DIM, 2))
    F, Q, C = 0.6 * np.eye(DIM), patterns @ patterns.T + np.eye(DIM), np.eye(DIM)
    model = lrpd.DiscreteModel(0.6, lrpd.Gram(patterns) + lrpd.Diagonal(np.ones(DIM)), 1.0, 0.5)
    prior = lrpd.Gaussian(0.0, lrpd.FA(np.linalg.qr(patterns)[0], np.ones(2), 1.0))
    return model, prior, (F, Q, C, 0.5 * C)


@pytest.fixture
def updates(monkeypatch):
    """Grows by one whenever a covariance is conditioned."""
    calls = []
    for kind in [Sensors, *Sensors.__subclasses__()]:
        if "condition" in vars(kind):
            own = kind.condition
            monkeypatch.setattr(kind, "condition", lambda *a, f=own: calls.append(1) or f(*a))
    return calls


@pytest.mark.parametrize("inflation", [{}, {"inflation": 1.0}], ids=["default", "plain"])
@pytest.mark.parametrize("gap", [slice(0), slice(45, 48)])
def test_a_gap_after_a_rest_is_followed(rng, problem, updates, gap, inflation):
    model, prior, matrices = problem
    ys = rng.standard_normal((STEPS, DIM))
    ys[gap] = np.nan
    filtered, smoothed = reference.kalman(prior.mean, reference.dense(prior.cov), ys, *matrices)
    assert_estimates(lrpd.kalman_filter(model, prior, ys, **inflation), filtered)
    assert 0 < len(updates) < 0.6 * STEPS
    assert_estimates(lrpd.kalman_smoother(model, prior, ys, **inflation), smoothed)


def test_another_matrix_ends_the_rest(rng, problem):
    model, prior, (F, Q, C, _) = problem
    ys, size = rng.standard_normal((STEPS, DIM)), lambda n: 8.0 if n == STEPS - 3 else 0.5
    varying = lrpd.DiscreteModel(model.F, model.Q, 1.0, size)
    matrices = F, Q, C, lambda n: size(n) * np.eye(DIM)
    smoothed = reference.kalman(prior.mean, reference.dense(prior.cov), ys, *matrices)[1]
    assert_estimates(lrpd.kalman_smoother(varying, prior, ys), smoothed)


def test_a_faint_variance_that_grows_is_not_at_rest(rng):
    rates, noise, start = np.full(DIM, 0.5), np.ones(DIM), np.ones(DIM)
    rates[-1], noise[-1], start[-1] = 1.001, 0.0, 1e-40
    model = lrpd.DiscreteModel(lrpd.Diagonal(rates), lrpd.Diagonal(noise), 1.0, 0.5)
    prior = lrpd.Gaussian(0.0, lrpd.FA(np.eye(DIM, 2), np.ones(2), start))
    variances = lrpd.kalman_filter(model, prior, rng.standard_normal((STEPS, DIM))).variances
    assert_close(variances[:, -1], 1e-40 * 1.001 ** (2 * np.arange(STEPS)))


def test_an_online_filter_follows_a_borrowed_factor(rng):
    G, ys, C = rng.standard_normal((DIM, 3)), rng.standard_normal((STEPS, 6)), np.eye(DIM)[::5]
    Q = G @ G.T
    noise = lambda n: Q if n < STEPS - 6 else 9.0 * Q  # noqa: E731
    truth = reference.kalman(np.zeros(DIM), Q, ys, 0.6 * np.eye(DIM), noise, C, np.eye(6))[0]
    model = lrpd.DiscreteModel(0.6, lrpd.Gram(G), C, 1.0)
    kf = lrpd.KalmanFilter(model, lrpd.Gaussian(0.0, lrpd.LowRank.from_factor(G)))
    for n, y in enumerate(ys):
        if n == STEPS - 5:
            G *= 3.0
        if n:
            kf.predict()
        kf.update(y)
    assert_close(kf.mean, truth.means[-1])
    assert_close(kf.variances, truth.variances[-1])
