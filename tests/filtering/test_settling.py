"""A covariance that has come to rest is reused, and must follow the model again when it changes."""

import pickle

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


def test_other_matrices_end_the_rest(rng, problem):
    model, prior, (F, Q, C, N) = problem
    ys = rng.standard_normal((STEPS, DIM))
    kf = lrpd.KalmanFilter(model, prior)
    for n, y in enumerate(ys):
        if n:
            kf.predict()
        kf.update(y, N=8.0 if n == STEPS - 2 else None)
    noise = lambda n: 16.0 * N if n == STEPS - 2 else N  # noqa: E731
    truth = reference.kalman(prior.mean, reference.dense(prior.cov), ys, F, Q, C, noise)[0]
    assert_close(kf.mean, truth.means[-1])
    assert_close(kf.variances, truth.variances[-1])


def test_a_faint_variance_that_grows_is_not_at_rest(rng):
    rates, noise, start = np.full(DIM, 0.5), np.ones(DIM), np.ones(DIM)
    rates[-1], noise[-1], start[-1] = 1.001, 0.0, 1e-40
    model = lrpd.DiscreteModel(lrpd.Diagonal(rates), lrpd.Diagonal(noise), 1.0, 0.5)
    prior = lrpd.Gaussian(0.0, lrpd.FA(np.eye(DIM, 2), np.ones(2), start))
    variances = lrpd.kalman_filter(model, prior, rng.standard_normal((STEPS, DIM))).variances
    assert_close(variances[:, -1], 1e-40 * 1.001 ** (2 * np.arange(STEPS)))


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_a_filter_at_rest_goes_on_from_a_copy(rng, problem, tmp_path, way):
    model, prior, _ = problem
    ys, kf = rng.standard_normal((50, DIM)), lrpd.KalmanFilter(model, prior)
    for y in ys[:-3]:
        kf.predict()
        kf.update(y)
    if way == "file":
        lrpd.save(tmp_path / "kf.npz", kf)
        twin = lrpd.load(tmp_path / "kf.npz")
    else:
        twin = pickle.loads(pickle.dumps(kf))
    for y in ys[-3:]:
        for one in (kf, twin):
            one.predict()
            one.update(y)
    assert_close(twin.mean, kf.mean, 1e-10)
    assert_close(twin.variances, kf.variances, 1e-10)
