"""A linear f must give what the Kalman filter gives, and a nearly linear one its real errors."""

import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
import reference
from cases import spd
from reference import assert_close, assert_estimates


@pytest.fixture
def problem(rng):
    F, C = rng.standard_normal((6, 6)) / 2.5, rng.standard_normal((3, 6))
    ys = rng.standard_normal((12, 3))
    ys[3], ys[5, 1] = np.nan, np.nan
    return F, spd(rng, 6), C, spd(rng, 3), ys


@pytest.mark.parametrize("form", [lrpd.PPCA, lrpd.FA])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("through_h", [False, True])
def test_at_full_rank_it_is_the_kalman_filter(rng, problem, form, vectorized, through_h):
    (F, Q, C, N, ys), B, us = problem, rng.standard_normal((6, 2)), rng.standard_normal((11, 2))
    sensors = {"h": lambda x: x @ C.T} if through_h else {"C": C}
    model = lrpd.NonlinearModel(lambda x: x @ F.T, Q, N=N, B=B, vectorized=vectorized, **sensors)
    prior = lrpd.Gaussian(1.0, form.identity(6, 6, 2.0, rng=0))
    truths = reference.kalman(np.ones(6), 2 * np.eye(6), ys, F, Q, C, N, lambda n: B @ us[n])
    for call, truth in zip((lrpd.kalman_filter, lrpd.kalman_smoother), truths, strict=True):
        assert_estimates(call(model, prior, ys, us=us), truth, 1e-7)


def test_f_and_h_get_the_step(problem):
    F, Q, C, N, ys = problem
    model = lrpd.NonlinearModel(
        lambda x, n: np.cos(n) * F @ x, Q, N=N, h=lambda x, n: (1 + n) * C @ x, time_varying=True
    )
    matrices = (lambda n: np.cos(n) * F), Q, (lambda n: (1 + n) * C), N
    truth = reference.kalman(np.ones(6), np.eye(6), ys, *matrices)[1]
    prior = lrpd.Gaussian(1.0, lrpd.FA.identity(6, 6, rng=0))
    assert_estimates(lrpd.kalman_smoother(model, prior, ys), truth, 1e-7)


def test_a_linear_jacobian_brings_no_inflation(problem):
    F, Q, C, N, ys = problem
    prior = lrpd.Gaussian(1.0, lrpd.FA.identity(6, 6, rng=0))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(Q=Q, C=C, N=N), prior)
    for n, y in enumerate(ys):
        if n:
            kf.predict(f=lambda x: F @ x, jacobian=lambda x: F)
        kf.update(y)
    truth = reference.kalman(np.ones(6), np.eye(6), ys, F, Q, C, N)[0]
    assert_close(reference.dense(kf.state.cov), truth.P)


def ring(d, *weights):
    return sum(w * sp.csr_array(np.roll(np.eye(d), k - 1, 1)) for k, w in enumerate(weights))


@pytest.mark.parametrize("call", [lrpd.kalman_filter, lrpd.kalman_smoother])
@pytest.mark.parametrize("name", ["independent", "diffusion", "advection"])
def test_below_full_rank_the_variances_match_the_errors(name, call):
    weights = {"independent": (0, 0.9, 0), "diffusion": (0.25, 0.48, 0.25), "advection": (0.98,)}
    F, C = ring(120, *weights[name]), sp.eye_array(120, format="csr")[::4]
    linear, prior = (
        lrpd.DiscreteModel(F, 0.1, C, 0.2),
        lrpd.Gaussian(0, lrpd.FA.identity(120, 10, rng=0)),
    )
    states, ys = lrpd.simulate(linear, prior, 120, rng=1)
    result = call(lrpd.NonlinearModel(lambda x: x @ F.T, 0.1, C, 0.2, vectorized=True), prior, ys)
    exact = call(linear, lrpd.Gaussian(0, lrpd.FA.identity(120, 120, rng=0)), ys)
    error = np.mean((result.means - states) ** 2)
    if (name, call) == ("advection", lrpd.kalman_smoother):  # what D holds cannot be traced back
        exact = lrpd.kalman_filter(linear, prior, ys)
    assert error < 1.2 * np.mean((exact.means - states) ** 2)
    assert 0.75 < result.variances.mean() / error < 1.5


def shallow_water(x):
    """Stable, though one step can multiply an error that is white in these units."""
    height, speed = np.split(x, 2, axis=-1)
    speed = 0.98 * speed - 0.5 * (np.roll(height, -1, -1) - height)
    flux = speed * (1.0 + 0.05 * height)
    return np.concatenate([0.99 * height - 0.5 * (flux - np.roll(flux, 1, -1)), speed], axis=-1)


def heat(x):
    return 0.498 * x + 0.25 * (np.roll(x, 1, -1) + np.roll(x, -1, -1)) - 1e-4 * x**3


@pytest.mark.parametrize("call", [lrpd.kalman_filter, lrpd.kalman_smoother])
@pytest.mark.parametrize(
    ("f", "Q", "C", "most"),
    [(shallow_water, 1e-3, np.eye(80)[:40:4], 0.17), (heat, 1e-2, np.eye(200)[::50], 0.3)],
)
def test_correlations_outside_the_columns_are_allowed_for(f, Q, C, most, call):
    model = lrpd.NonlinearModel(f, Q, C, 0.01, vectorized=True)
    prior, squares = lrpd.Gaussian(0, lrpd.FA.identity(C.shape[1], 8, 0.05, rng=0)), []
    for seed in range(2):
        states, ys = lrpd.simulate(model, prior, 300, rng=seed)
        result = call(model, prior, ys, rng=seed)
        squares.append([(result.means - states)[100:] ** 2, result.variances[100:]])
    error, stated = np.sqrt(np.mean(squares, axis=(0, 2, 3)))
    assert error < most
    assert 0.85 < stated / error < 1.3


def test_the_smoother_takes_a_dense_noise():
    apart = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    Q = 1e-3 * np.exp(-(apart**2) / 50) + 1e-5 * np.eye(40)
    F = ring(40, 0.25, 0.48, 0.25)
    model = lrpd.NonlinearModel(lambda x: np.tanh(F @ x), Q, np.eye(40)[::4], 0.01)
    prior = lrpd.Gaussian(0, lrpd.FA.identity(40, 6, 0.1, rng=0))
    states, ys = lrpd.simulate(model, prior, 200, rng=0)
    filtered, smoothed = (f(model, prior, ys) for f in (lrpd.kalman_filter, lrpd.kalman_smoother))
    assert np.std(smoothed.means - states) < np.std(filtered.means - states)


def test_a_conserved_mean_is_not_corrected_by_chance():
    F = ring(12, 0.3, 0.4, 0.3)
    model = lrpd.NonlinearModel(lambda x: x @ F.T, C=np.eye(12)[::2], N=0.01, vectorized=True)
    prior = lrpd.Gaussian(0, lrpd.FA.identity(12, 4, 0.1, rng=0))
    runs = [lrpd.kalman_filter(model, prior, np.zeros((200, 6)), rng=seed) for seed in range(10)]
    assert min(run.variances[-1].mean() for run in runs) > 0.01 / 1200  # of 1,200 readings


def test_a_single_uncertain_state():
    P = lrpd.FA.from_factor(np.zeros((40, 6)), 0.1 * np.eye(40)[0])
    model = lrpd.NonlinearModel(lambda x: 0.9 * x, C=1.0)
    result = lrpd.kalman_filter(model, lrpd.Gaussian(1.0, P), [None] * 5)
    assert_close(result.variances[-1], 0.9**8 * P.diagonal())


def test_more_parameters_than_columns_are_reported():
    def f(x):
        return np.r_[0.9 * x[:12] + 0.1 * x[12:].repeat(2), x[12:]]

    model = lrpd.NonlinearModel(f, np.r_[np.full(12, 1e-3), np.zeros(6)], np.eye(18)[:12:2], 0.01)
    prior = lrpd.Gaussian(0, lrpd.FA.identity(18, 2, rng=0))
    with pytest.warns(lrpd.AccuracyWarning, match="f leaves 6 states as they are"):
        lrpd.kalman_filter(model, prior, np.zeros((100, 6)))


def test_blocks_keep_a_chain_of_pendulums():
    def f(x):
        angle, speed = x[:, ::2], x[:, 1::2]
        pull = np.roll(angle, 1, 1) + np.roll(angle, -1, 1) - 2 * angle - np.sin(angle)
        speed = speed + 0.1 * pull
        return np.stack([angle + 0.1 * speed, speed], axis=-1).reshape(x.shape)

    model = lrpd.NonlinearModel(f, C=np.eye(40)[::4], N=0.01, vectorized=True)
    prior = lrpd.Gaussian(
        0.5 * np.sin(np.arange(40)), lrpd.BlockFA.identity(40, 6, 0.05, block=4, rng=0)
    )
    states, ys = lrpd.simulate(model, prior, 500, rng=0)
    result = lrpd.kalman_filter(model, prior, ys)
    assert np.std((result.means - states)[100:]) < min(
        0.12, 1.2 * result.variances[100:].mean() ** 0.5
    )
