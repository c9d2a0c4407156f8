"""A converged gain is reused, and the filter must follow the model again when it changes."""

import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
import reference
from lrpd.filtering.calibration.ensemble import ErrorEnsemble
from lrpd.filtering.calibration.steady_state import StationarityTest
from lrpd.filtering.update.sensors import Sensors
from lrpd.linalg.sweep import inner
from lrpd.linalg.tall import tall
from problems.twins import Twin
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
def test_a_gap_after_convergence_is_followed(rng, problem, updates, gap, inflation):
    model, prior, matrices = problem
    ys = rng.standard_normal((STEPS, DIM))
    ys[gap] = np.nan
    filtered, smoothed = reference.kalman(prior.mean, reference.dense(prior.cov), ys, *matrices)
    assert_estimates(lrpd.kalman_filter(model, prior, ys, **inflation), filtered)
    assert 0 < len(updates) < 0.6 * STEPS
    assert_estimates(lrpd.kalman_smoother(model, prior, ys, **inflation), smoothed)


def test_another_matrix_ends_the_steady_state(rng, problem):
    model, prior, (F, Q, C, _) = problem
    ys, size = rng.standard_normal((STEPS, DIM)), lambda n: 8.0 if n == STEPS - 3 else 0.5
    varying = lrpd.DiscreteModel(model.F, model.Q, 1.0, size)
    matrices = F, Q, C, lambda n: size(n) * np.eye(DIM)
    smoothed = reference.kalman(prior.mean, reference.dense(prior.cov), ys, *matrices)[1]
    assert_estimates(lrpd.kalman_smoother(varying, prior, ys), smoothed)


def test_a_faint_variance_that_grows_has_not_converged(rng):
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


@pytest.fixture
def simulated(monkeypatch):
    """Grows by one whenever simulated errors take a step."""
    calls, own = [], ErrorEnsemble.predict
    monkeypatch.setattr(ErrorEnsemble, "predict", lambda *a: calls.append(1) or own(*a))
    return calls


@pytest.mark.parametrize("gap", [(), (200,), (398, 399)])
@pytest.mark.parametrize("run", [lrpd.kalman_filter, lrpd.kalman_smoother])
def test_a_slight_loss_is_not_calibrated_for_ever(rng, simulated, run, gap):
    G = rng.standard_normal((DIM, 3)) * [1.0, 0.7, 0.02]
    twin = Twin(0.5 * sp.eye_array(DIM), 1.0, sp.eye_array(DIM), 0.5, 400, G, gap)
    prior, ys = twin.prior(lrpd.FA, 2), twin.draw(0)[1]
    estimates = run(twin.model, prior, ys, gate=8.0 if len(gap) == 2 else None)
    eye = np.eye(DIM)
    late = reference.kalman(np.zeros(DIM), eye, ys[-60:], 0.5 * eye, twin.covariance, eye, eye / 2)
    truth = late[run is lrpd.kalman_smoother]
    assert_close(estimates.means[-30:], truth.means[-30:], 0.01)
    assert_close(estimates.variances[-30:], truth.variances[-30:], 0.01)
    assert 0 < len(simulated) < (800 if gap else 200)


@pytest.mark.parametrize("run", [lrpd.kalman_filter, lrpd.kalman_smoother])
def test_calibration_resumes_when_the_observations_stop(rng, simulated, run):
    """Pairs of states move as one. Sensors hide that, and without them the rank is too low."""
    F = sp.kron(sp.eye_array(50), np.full((2, 2), 0.495), format="csr")
    G = rng.standard_normal((100, 2)) * [0.5, 0.3]
    twin = Twin(F, 1.0, sp.eye_array(100), 1e-2, 200, G, range(150, 200))
    estimates = run(twin.model, twin.prior(lrpd.FA, 2), twin.draw(0)[1])
    assert run is lrpd.kalman_smoother or len(simulated) < 150
    P = 1e-2 * np.eye(100)
    for _ in range(50):
        P = F @ P @ F.T + twin.covariance
    assert estimates.variances[-1].sum() == pytest.approx(np.trace(P), rel=0.15)


@pytest.mark.parametrize(("lasting", "ends"), [(0.0, True), (1.0, False), (3.0, False)])
def test_one_lasting_pattern_among_many_states_keeps_calibration_going(rng, lasting, ends):
    variances = 10.0 ** rng.uniform(-20, 20, 50_000)
    pattern, dual = (tall(variances**power / 50_000**0.5) for power in (0.5, -0.5))
    step = lambda X: X.scaled(0.3) + pattern @ ((lasting - 0.3) * inner(dual, X))  # noqa: E731
    test, errors = StationarityTest(step, variances), np.sqrt(variances)[:, None]
    assert any(test.passes(errors, variances) for _ in range(60)) == ends


@pytest.mark.parametrize(("ratio", "ends"), [(1.0, True), (1.6, False), (0.6, False)])
def test_one_wrong_variance_among_many_keeps_calibration_going(rng, ratio, ends):
    stated = np.ones(2000)
    stated[7] = ratio
    test = StationarityTest(lambda X: X.scaled(0.1), stated)
    assert any(test.passes(rng.standard_normal((2000, 16)), stated) for _ in range(100)) == ends


@pytest.mark.parametrize("missing", [slice(0), slice(2), slice(None)])
def test_a_gap_after_a_long_run_at_full_rank_is_followed(missing):
    rng = np.random.default_rng(0)
    F, eye = 0.7 * np.linalg.qr(rng.standard_normal((4, 4)))[0], np.eye(4)
    Q = np.diag([1.0, 2.0, 3.0, 4.0])
    ys = rng.standard_normal((150, 4))
    ys[90:93, missing] = np.nan
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(4, 4, rng=0))
    found = lrpd.kalman_filter(lrpd.DiscreteModel(F=F, Q=Q, C=eye, N=0.5), prior, ys)
    truth = reference.kalman(np.zeros(4), eye, ys, F, Q, eye, 0.5 * eye)[0]
    np.testing.assert_allclose(found.means, truth.means, atol=1e-8)
    np.testing.assert_allclose(found.variances, truth.variances, rtol=1e-8)


def test_a_few_missing_values_end_the_steady_state(rng, problem, updates):
    """Rank 2 then loses a little, so the truth is the online filter, which reuses no gain."""
    model, prior, _ = problem
    ys = rng.standard_normal((STEPS, DIM))
    ys[70:73, :2] = np.nan
    found = lrpd.kalman_filter(model, prior, ys, inflation=1.0)
    assert 0 < len(updates) < 0.6 * STEPS
    kf = lrpd.KalmanFilter(model, prior, inflation=1.0)
    for y, mean, variances in zip(ys, found.means, found.variances, strict=True):
        kf.update(y)
        assert_close(mean, kf.mean)
        assert_close(variances, kf.variances)
        kf.predict()
