"""Wherever the form can hold the covariance, the filter and the smoother are the dense ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import multivariate_normal

import lrpd
import reference
from cases import (
    covariance,
    definite_matrices,
    every_form,
    invertible_forms,
    kinds,
    opaque,
    sensor_matrices,
    sparse,
    spd,
    square_matrices,
)
from problems import twins
from reference import assert_close, assert_estimates, assert_valid, dense


def gappy(rng, steps, count):
    ys = rng.standard_normal((steps, count))
    ys[rng.random(ys.shape) < 0.2] = np.nan
    ys[2] = np.nan
    return ys


def check(model, prior, ys, matrices, tolerance=1e-8, **options):
    filtered, smoothed = reference.kalman(prior.mean, dense(prior.cov), ys, *matrices)
    estimates = lrpd.kalman_filter(model, prior, ys, **options)
    assert_estimates(estimates, filtered, tolerance)
    assert_close(dense(estimates.final.cov), filtered.P, tolerance)
    assert_estimates(lrpd.kalman_smoother(model, prior, ys, **options), smoothed, tolerance)


def prior_of(form, rng, d, p):
    return lrpd.Gaussian(rng.standard_normal(d), covariance(form, rng, d, p))


@every_form
def test_varying_matrices_gaps_and_controls(rng, form):
    counts = [3, 1, 4, 2, 9, 3]
    F, B = rng.standard_normal((6, 7, 7)) / 2, rng.standard_normal((6, 7, 2))
    Q, us = [spd(rng, 7) for _ in counts], rng.standard_normal((5, 2))
    C, N = [rng.standard_normal((k, 7)) for k in counts], [spd(rng, k) for k in counts]
    ys = [rng.standard_normal(k) for k in counts]
    ys[2][1], ys[3] = np.nan, None
    matrices = [M.__getitem__ for M in (F, Q, C, N)]
    model = lrpd.DiscreteModel(*matrices, B=B.__getitem__)
    check(model, prior_of(form, rng, 7, 7), ys, [*matrices, lambda n: B[n] @ us[n]], us=us)


@pytest.mark.parametrize("kind", kinds(square_matrices))
def test_every_kind_of_transition(rng, kind):
    (F, truth), C = square_matrices(rng, 11)[kind], rng.standard_normal((3, 11))
    matrices = truth, np.eye(11), C, np.eye(3)
    check(lrpd.DiscreteModel(F, 1.0, C), prior_of(lrpd.FA, rng, 11, 11), gappy(rng, 4, 3), matrices)


@pytest.mark.parametrize("kind", kinds(definite_matrices))
@pytest.mark.parametrize("count", [5, 60])
def test_every_kind_of_noise(rng, kind, count):
    (Q, dense_Q), (N, dense_N) = (definite_matrices(rng, n)[kind] for n in (9, count))
    C = sparse(rng, count, 9, 2)
    matrices = 0.9 * np.eye(9), dense_Q, C.toarray(), dense_N
    prior = prior_of(lrpd.PPCA, rng, 9, 9)
    check(lrpd.DiscreteModel(0.9, Q, C, N), prior, gappy(rng, 4, count), matrices)


@pytest.mark.parametrize("kind", kinds(sensor_matrices))
def test_every_kind_of_sensor(rng, kind):
    (C, truth), F = sensor_matrices(rng, 11)[kind], rng.standard_normal((11, 11)) / 3
    matrices = F, np.eye(11), truth, 0.5 * np.eye(len(truth))
    prior = prior_of(lrpd.LowRank, rng, 11, 11)
    check(lrpd.DiscreteModel(F, 1.0, C, 0.5), prior, gappy(rng, 4, len(truth)), matrices)


def test_no_noise_at_all_and_a_singular_prior(rng):
    F, C, L = rng.standard_normal((6, 6)) / 2, rng.standard_normal((2, 6)), np.eye(6)[:, :3]
    prior = lrpd.Gaussian(0.0, lrpd.LowRank.from_factor(L))
    check(lrpd.DiscreteModel(F, 0.0, C), prior, gappy(rng, 5, 2), (F, 0 * F, C, np.eye(2)))


@pytest.mark.parametrize("C", [np.eye(6)[:2], np.tri(6)[2:4]])
def test_sensors_without_noise(rng, C):
    F = rng.standard_normal((6, 6)) / 2
    model, matrices = lrpd.DiscreteModel(F, 1.0, C, 0.0), (F, np.eye(6), C, np.zeros((2, 2)))
    check(model, prior_of(lrpd.FA, rng, 6, 6), gappy(rng, 5, 2), matrices, 1e-7)


@pytest.mark.parametrize("noise", [0.0, 1e-14])
def test_an_accurate_sensor_does_not_swamp_the_others(rng, noise):
    F, C, N = np.eye(8) + rng.standard_normal((8, 8)) / 10, rng.standard_normal((2, 8)), [noise, 1]
    model, matrices = lrpd.DiscreteModel(F, 1e-3, C, N), (F, 1e-3 * np.eye(8), C, np.diag(N))
    check(model, prior_of(lrpd.FA, rng, 8, 8), rng.standard_normal((5, 2)), matrices, 1e-7)


def test_states_in_very_different_units(rng):
    units = np.logspace(-6, 6, 5)
    F, C, ys = rng.standard_normal((5, 5)) / 2, rng.standard_normal((2, 5)), gappy(rng, 6, 2)
    model = lrpd.DiscreteModel(F * units[:, None] / units, units**2, C / units)
    prior = lrpd.Gaussian(0.0, lrpd.FA(np.eye(5), 0.0, units**2))
    truths = reference.kalman(np.zeros(5), np.eye(5), ys, F, np.eye(5), C, np.eye(2))
    for run, truth in zip((lrpd.kalman_filter, lrpd.kalman_smoother), truths, strict=True):
        estimates = run(model, prior, ys)
        assert_close(estimates.means / units, truth.means, 1e-8)
        assert_close(estimates.variances / units**2, truth.variances, 1e-8)


@pytest.mark.parametrize("count", [3, 400])
def test_fa_is_exact_for_any_number_of_point_sensors(rng, count):
    """Some share a cell, and one reads nothing."""
    gains, cells = rng.uniform(0.5, 2, count), rng.integers(0, 150, count)
    gains[0], cells[1] = 0.0, cells[2]
    C = sp.csr_array((gains, (np.arange(count), cells)), (count, 150))
    f, q, N = rng.uniform(0.5, 1.1, 150), rng.uniform(0, 1, 150), rng.uniform(0.1, 1, count)
    matrices = np.diag(f), np.diag(q), C.toarray(), np.diag(N)
    prior = prior_of(lrpd.FA, rng, 150, 4)
    check(lrpd.DiscreteModel(f, q, C, N), prior, gappy(rng, 5, count), matrices)


@invertible_forms
@pytest.mark.parametrize("points", [False, True])
def test_a_few_sensors_fit_into_the_rank(rng, form, points):
    C = np.eye(90)[[3, 50, 7]] if points else rng.standard_normal((3, 90))
    matrices = 0.9 * np.eye(90), np.eye(90), C, 0.1 * np.eye(3)
    prior = lrpd.Gaussian(0.0, form.identity(90, 3, rng=0))
    check(lrpd.DiscreteModel(0.9, 1.0, C, 0.1), prior, gappy(rng, 5, 3), matrices)


@invertible_forms
def test_a_shift_loses_nothing(rng, form):
    F = sp.csr_array(np.roll(np.eye(90), 1, axis=0))
    matrices = F.toarray(), np.eye(90), np.eye(90), np.eye(90)
    ys = rng.standard_normal((4, 90))
    check(lrpd.DiscreteModel(F, 1.0, 1.0), prior_of(form, rng, 90, 3), ys, matrices, 1e-7)


@pytest.mark.parametrize("kind", ["sparse", "operator", "dense", "factored"])
def test_a_prediction_keeps_the_marginal_variances(rng, kind):
    band, G = sparse(rng, 150, 150), rng.standard_normal((150, 2)) / 5
    F, truth = {
        "sparse": (band, band.toarray()),
        "operator": (opaque(band), band.toarray()),
        "dense": (band.toarray(), band.toarray()),
        "factored": (lrpd.Gram(G) + lrpd.Diagonal(np.ones(150)), G @ G.T + np.eye(150)),
    }[kind]
    Q, prior = band @ band.T, prior_of(lrpd.FA, rng, 150, 4)
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(F, Q), prior)
    kf.predict()
    assert_valid(kf.state.cov)
    assert_close(kf.state.cov.diagonal(), np.diag(truth @ dense(prior.cov) @ truth.T + Q))


@pytest.mark.parametrize("library", ["pykalman", "filterpy"])
def test_other_libraries_agree(rng, library):
    F, Q, N = rng.standard_normal((5, 5)) / 2, spd(rng, 5), spd(rng, 2)
    C, ys = rng.standard_normal((2, 5)), rng.standard_normal((20, 2))
    model, prior = lrpd.DiscreteModel(F, Q, C, N), prior_of(lrpd.PPCA, rng, 5, 5)
    if library == "pykalman":
        peer = pytest.importorskip("pykalman").KalmanFilter(F, C, Q, N)
        peer.initial_state_mean, peer.initial_state_covariance = prior.mean, dense(prior.cov)
        results = peer.filter(ys), peer.smooth(ys)
        # Its own `loglikelihood` fails under recent NumPy, so that follows from its filter.
        forecasts = [(prior.mean, dense(prior.cov))]
        forecasts += [(F @ m, F @ P @ F.T + Q) for m, P in zip(*results[0], strict=True)]
        terms = (
            multivariate_normal.logpdf(y, C @ m, C @ P @ C.T + N)
            for y, (m, P) in zip(ys, forecasts, strict=False)
        )
        assert_close(lrpd.kalman_filter(model, prior, ys).loglik, sum(terms))
    else:
        peer = pytest.importorskip("filterpy.kalman").KalmanFilter(5, 2)
        peer.F, peer.Q, peer.H, peer.R, peer.x, peer.P = F, Q, C, N, prior.mean, dense(prior.cov)
        filtered = peer.batch_filter(ys, update_first=True)[:2]
        results = filtered, peer.rts_smoother(*filtered)[:2]
    for run, (means, Ps) in zip((lrpd.kalman_filter, lrpd.kalman_smoother), results, strict=True):
        assert_close(run(model, prior, ys).means, means)
        assert_close(run(model, prior, ys).variances, np.einsum("tii->ti", Ps))


def test_a_row_that_sums_many_states_costs_no_digits():
    """A seasonal model stays within the rank for 15 steps, and its D could double in each."""
    twin = twins.seasonal()
    prior, ys = twin.prior(lrpd.FA, 20), twin.draw(0)[1][:15]
    matrices = twin.F.toarray(), np.diag(twin.q), twin.C, np.array([[twin.N]])
    truth = reference.kalman(prior.mean, np.eye(twin.dim), ys, *matrices)[0]
    found = lrpd.kalman_filter(twin.model, prior, ys, inflation=1.0)
    reference.assert_estimates(found, truth)


TIMES = np.array([0.5, 0.7, 0.7, 2.0, 2.1])


def sampled(A, Q, B, us):
    steps = [reference.discretized(A, Q, B, h) for h in np.diff(TIMES)]
    return (lambda n: steps[n][0]), (lambda n: steps[n][1]), (lambda n: steps[n][2] @ us[n])


@every_form
@pytest.mark.parametrize("kind", ["scalar", "diagonal", "stiff", "function"])
def test_a_continuous_model_at_irregular_times(rng, form, kind):
    full, E = rng.standard_normal((6, 6)), np.eye(6)
    A = {
        "scalar": -0.3 * E,
        "diagonal": np.diag(full[0]),
        "stiff": full - np.diag(4.0 ** np.arange(6)),
    }
    A = A.get(kind, full)
    Q = np.diag(rng.uniform(0, 1, 6)) if kind == "diagonal" else spd(rng, 6)
    E = spd(rng, 6) if kind == "stiff" else E
    B, C, us = rng.standard_normal((6, 2)), rng.standard_normal((3, 6)), rng.standard_normal((5, 2))
    given = {"scalar": -0.3, "function": lambda t: A}.get(kind, A)
    model = lrpd.ContinuousModel(given, Q, C, 0.5, B=B, E=E if kind == "stiff" else None)
    inverse = np.linalg.inv(E)
    F, noise, push = sampled(inverse @ A, inverse @ Q @ inverse.T, inverse @ B, us)
    matrices = F, noise, C, 0.5 * np.eye(3), push
    check(model, prior_of(form, rng, 6, 6), gappy(rng, 5, 3), matrices, times=TIMES, us=us)


def test_a_continuous_model_in_very_different_units(rng):
    units, eye, us = np.logspace(-6, 6, 5), np.eye(5), rng.standard_normal((5, 1))
    A, B, C = (rng.standard_normal(shape) for shape in ((5, 5), (5, 1), (2, 5)))
    model = lrpd.ContinuousModel(A * units[:, None] / units, units**2, C / units, B=B.T[0] * units)
    (F, noise, push), ys = sampled(A, eye, B, us), gappy(rng, 5, 2)
    truth = reference.kalman(np.zeros(5), eye, ys, F, noise, C, np.eye(2), push)[1]
    prior = lrpd.Gaussian(0.0, lrpd.FA(eye, 0.0, units**2))
    estimates = lrpd.kalman_smoother(model, prior, ys, times=TIMES, us=us)
    assert_close(estimates.means / units, truth.means)
    assert_close(estimates.variances / units**2, truth.variances)


@pytest.mark.parametrize("varies", [False, True])
def test_a_large_stiff_continuous_model_is_integrated(rng, varies):
    heat = lrpd.problems.heat(80)
    A, C, B = heat.A + 5 * sp.eye(80, k=1) - 5 * sp.eye(80), heat.C.toarray(), np.ones((80, 1))
    G, us = np.sin(np.outer(np.arange(80), [0.04, 0.1])), rng.standard_normal((5, 1))
    model = lrpd.ContinuousModel((lambda t: A) if varies else A, lrpd.Gram(G), C, 0.1, B=B)
    F, noise, push = sampled(A.toarray(), G @ G.T, B, us)
    waves = np.sin(np.pi / 81 * np.outer(np.arange(1, 81), np.arange(1, 11))) / 6
    prior = lrpd.Gaussian(rng.standard_normal(80), lrpd.LowRank.from_factor(waves))
    matrices = F, noise, C, 0.1 * np.eye(3), push
    check(model, prior, gappy(rng, 5, 3), matrices, 1e-3, times=TIMES, us=us)


def test_a_small_stiff_model_that_varies_is_not_stepped_explicitly():
    A, calls = np.array([[-1.0, 1.0], [0.0, -1e6]]), []

    def B(t):
        calls.append(t)
        assert len(calls) < 2000
        return np.array([[1.0], [1e6]])

    prior = lrpd.Gaussian(1.0, lrpd.PPCA.identity(2, 2, rng=0))
    kf = lrpd.KalmanFilter(lrpd.ContinuousModel(A, [1.0, 0.0], B=B), prior)
    kf.predict(1.0, u=1.0)
    assert_close(kf.mean, np.array([2 - np.exp(-1), 1]), 1e-6)
    assert_close(kf.variances, np.array([(1 + np.exp(-2)) / 2, 0]), 1e-6)


def test_a_forcing_with_the_period_of_the_observations_is_seen():
    prior = lrpd.Gaussian(0.0, lrpd.PPCA.identity(70, 1, rng=0))
    kf = lrpd.KalmanFilter(lrpd.ContinuousModel(Q=lambda t: np.sin(2 * np.pi * t) ** 2), prior)
    kf.predict(1.0)
    assert_close(kf.variances, np.full(70, 1.5), 2e-3)


def test_a_control_that_sets_in_smoothly_from_rest():
    prior = lrpd.Gaussian(0.0, lrpd.PPCA.identity(70, 1, rng=0))
    kf = lrpd.KalmanFilter(lrpd.ContinuousModel(B=lambda t: np.full(70, t * t)), prior)
    kf.predict(1.0, u=1.0)
    assert_close(kf.mean, np.full(70, 1 / 3), 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_many_sparse_sensors_that_are_very_accurate(seed):
    rng, d = np.random.default_rng(seed), 40
    G = rng.standard_normal((d, 2)) / 6
    F, C = (a * np.eye(d) + b * np.eye(d, k=1) for a, b in ((0.6, 0.3), (1.0, 0.5)))
    Q, N = G @ G.T + 0.1 * np.eye(d), 1e-10 * np.eye(d)
    prior = lrpd.Gaussian(0.0, lrpd.FA.from_factor(rng.standard_normal((d, 2)), 1.0))
    ys = rng.standard_normal((6, d))
    model = lrpd.DiscreteModel(sp.csr_array(F), Q, sp.csr_array(C), N)
    assert_close(lrpd.kalman_filter(model, prior, ys).means, np.linalg.solve(C, ys.T).T, 1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_very_accurate_sensors_tell_the_smoother_nothing_of_other_directions(seed):
    rng = np.random.default_rng(seed)
    G, C = rng.standard_normal((200, 4)), rng.standard_normal((6, 200))
    model = lrpd.DiscreteModel(0.8, lrpd.Gram(G), C, 1e-8)
    prior = lrpd.Gaussian(0.0, lrpd.FA.from_factor(G, np.ones(200)))
    variances = lrpd.kalman_smoother(model, prior, np.zeros((30, 6)), inflation=1.0).variances
    touched = np.linalg.qr(np.hstack([G, C.T]))[0]
    untouched = 0.64 ** np.arange(30)[:, None] * (1.0 - np.square(touched).sum(axis=1))
    assert (variances > 0.9 * untouched).all()
