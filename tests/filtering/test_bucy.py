from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import lrpd
from cases import covariance, every_form, invertible_forms, opaque, spd
from lrpd.filtering.update import sensors
from problems import twins
from reference import assert_close, dense, discretized


def dense_bucy(mean, P, ys, times, A, Q, C, N, pushes):
    d, loglik = len(mean), 0.0
    means, variances = [mean], [np.diag(P)]
    for y, push, span in zip(ys, pushes, pairwise(times), strict=False):
        seen = ~np.isnan(y)
        weighed = np.linalg.solve(N[np.ix_(seen, seen)], C[seen])

        def rate(t, z, y=y[seen], H=C[seen], weighed=weighed, push=push):
            m, P = z[:d], z[d:-1].reshape(d, d)
            dP = A(t) @ P + P @ A(t).T + Q - P @ H.T @ weighed @ P
            dm = A(t) @ m + push + P @ weighed.T @ (y - H @ m)
            return np.r_[dm, dP.ravel(), (y - H @ m / 2) @ weighed @ m]

        z = solve_ivp(rate, span, np.r_[mean, P.ravel(), loglik], rtol=1e-9, atol=1e-11).y[:, -1]
        mean, P, loglik = z[:d], z[d:-1].reshape(d, d), z[-1]
        means.append(mean)
        variances.append(np.diag(P))
    return np.array(means), np.array(variances), loglik


def assert_follows(estimates, truth, tolerance):
    assert_close(estimates.means, truth[0], tolerance)
    assert_close(estimates.variances, truth[1], tolerance)
    assert_close(estimates.loglik, truth[2], 10 * tolerance)


@every_form
@pytest.mark.parametrize("varies", [False, True])
def test_full_rank_with_gaps_and_controls(rng, form, varies):
    A0, Q, N = rng.standard_normal((5, 5)), spd(rng, 5), spd(rng, 3)
    C, B = rng.standard_normal((3, 5)), rng.standard_normal((5, 2))
    times, ys, us = [0, 0.1, 0.6, 0.6, 1, 2], rng.standard_normal((5, 3)), rng.random((5, 2))
    ys[1, 0], ys[3] = np.nan, np.nan
    A, P = (lambda t: A0 * np.cos(t * varies)), covariance(form, rng, 5, 5)
    model = lrpd.ContinuousModel(A if varies else A0, Q, C, N, B=B)
    estimates = lrpd.kalman_bucy(model, lrpd.Gaussian(1.0, P), ys, times, us=us)
    truth = dense_bucy(np.ones(5), dense(P), ys, times, A, Q, C, N, us @ B.T)
    assert_follows(estimates, truth, 3e-4)


@invertible_forms
@pytest.mark.parametrize("scale", [0.0, 1.0, 1e4])
def test_few_sensors_fit_into_the_rank(rng, form, scale):
    C, ys, eye = rng.standard_normal((2, 30)), rng.standard_normal((4, 2)), np.eye(30)
    prior = lrpd.Gaussian(0.0, form.identity(30, 2, scale, rng=0))
    estimates = lrpd.kalman_bucy(lrpd.ContinuousModel(-0.2, 1.0, C), prior, ys, range(4))
    matrices = lambda t: -0.2 * eye, eye, C, np.eye(2)
    truth = dense_bucy(np.zeros(30), scale * eye, ys, range(4), *matrices, np.zeros((4, 30)))
    assert_follows(estimates, truth, 3e-4)


def test_a_stiff_drift_takes_few_steps(rng):
    model, x = lrpd.problems.heat(300), rng.standard_normal(300)
    prior = lrpd.Gaussian(x, lrpd.PPCA.identity(300, 5, rng=0))
    estimates = lrpd.kalman_bucy(model, prior, [None], [0, 1])
    values, vectors = np.linalg.eigh(model.A.toarray())
    assert_close(estimates.means[1], vectors @ (np.exp(values) * (x @ vectors)), 1e-4)


@pytest.mark.parametrize(
    ("B", "start", "end"),
    [(lambda t: 1.0 * (t > 0.4), 1.0, 1.6), (lambda t: max(t - 0.9, 0.0), 0.0, 0.005)],
)
def test_a_control_that_is_switched_on_between_two_times(B, start, end):
    prior, model = lrpd.Gaussian(start, lrpd.PPCA.identity(1, 1)), lrpd.ContinuousModel(B=B)
    estimates = lrpd.kalman_bucy(model, prior, [None], [0, 1], us=[1.0], rtol=1e-3)
    assert estimates.means[1, 0] == pytest.approx(end, rel=2e-3)


def test_each_interval_has_its_own_sensors():
    """For a constant state, the informations and the weighted observations add up."""
    sensors, ys = [np.eye(2), np.ones((1, 2))], [[1.0, np.nan], [2.0]]
    model = lrpd.ContinuousModel(C=lambda t: sensors[int(t)], N=10.0)
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(2, 2, rng=0))
    final = lrpd.kalman_bucy(model, prior, ys, [0, 1, 2], rtol=1e-3).final
    P = np.linalg.inv([[1.2, 0.1], [0.1, 1.1]])
    assert_close(dense(final.cov), P)
    assert_close(final.mean, P @ [0.3, 0.2], 1e-3)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("y", [[1.0, 1.0], [np.nan, 1.0]])
def test_sensors_cannot_come_or_go_while_an_observation_holds(count, y):
    model = lrpd.ContinuousModel(C=lambda t: np.ones((count if t else 2, 2)))
    with pytest.raises(ValueError, match="C changes its number of rows"):
        lrpd.kalman_bucy(model, lrpd.Gaussian(0.0, lrpd.FA.identity(2, 2)), [y], [0, 1])


def drawn(rng, A, q, C, N, times, pieces=20):
    """A path from the standard normal, and the mean of its signal over each interval."""
    x, h = rng.standard_normal(len(q)), (times[1] - times[0]) / pieces
    F, Q, _ = discretized(A, np.diag(q), np.zeros((len(q), 1)), h)
    noise = rng.multivariate_normal(0 * q, Q, (len(times) - 1) * pieces, method="eigh")
    path = np.array([x, *(x := F @ x + w for w in noise)])
    signal = (0.5 * (path[1:] + path[:-1]) @ C.T).reshape(len(times) - 1, pieces, -1).mean(axis=1)
    return path[::pieces], signal + np.sqrt(N / (h * pieces)) * rng.standard_normal(signal.shape)


@pytest.mark.parametrize(
    ("cells", "rank"), [(20, 4), pytest.param(40, 10, marks=pytest.mark.unsanitized)]
)
def test_a_wave_below_full_rank(rng, cells, rank):
    eye, times = sp.eye_array(cells), 0.5 * np.arange(61)
    A = sp.block_array([[None, eye], [twins.curvature(cells), -0.02 * eye]], format="csr")
    q, C = np.repeat([0.0, 2e-3], cells), twins.points(2 * cells, np.s_[:cells:5])
    truth, ys = drawn(rng, A.toarray(), q, C, 0.005, times)
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(2 * cells, rank, rng=0))
    estimates = lrpd.kalman_bucy(lrpd.ContinuousModel(A, q, C, 0.005), prior, ys, times)
    found = twins.score(truth, estimates.means, estimates.variances)
    assert found.rmse < 0.75 * twins.score(truth, 0.0, 0.0 * truth).rmse
    assert found.coverage > 0.88
    assert 0.7 < found.spread < 1.6


@pytest.mark.parametrize("noise", [1.0, 1e-4])
@pytest.mark.parametrize(("rtol", "tolerance"), [(1e-4, 2e-2), (1e-8, 3e-4)])
def test_the_splitting_follows_the_dense_filter(rng, noise, rtol, tolerance):
    """PPCA cannot hold these variances, but the diagonal that takes over from it can."""
    a, q, B = -rng.uniform(0.1, 2, 12), rng.uniform(0.5, 2, 12), rng.standard_normal((12, 1))
    times, ys, us = [0, 0.3, 0.3, 1, 1.2], rng.standard_normal((4, 12)), rng.random((4, 1))
    ys[2, 3], ys[3] = np.nan, np.nan
    prior, eye = lrpd.Gaussian(1.0, lrpd.PPCA.identity(12, 1, rng=0)), np.eye(12)
    model = lrpd.ContinuousModel(a, q, 1.0, noise, B=B)
    estimates = lrpd.kalman_bucy(model, prior, ys, times, us=us, rtol=rtol)
    matrices = lambda t: np.diag(a), np.diag(q), eye, noise * eye
    truth = dense_bucy(np.ones(12), eye, ys, times, *matrices, us @ B.T)
    assert_follows(estimates, truth, tolerance)
    assert_close(estimates.logliks.sum(), estimates.loglik)
    assert estimates.readings.tolist() == [0, 12, 0, 11, 0]


@pytest.mark.parametrize("form", [lrpd.FA, lrpd.PPCA])
def test_nis_is_one_where_the_model_fits(rng, form):
    a, q, times = -rng.uniform(0.1, 2, 30), rng.uniform(0.5, 2, 30), 0.1 * np.arange(61)
    ys = drawn(rng, np.diag(a), q, np.eye(30), 0.5, times)[1]
    prior = lrpd.Gaussian(0.0, form.identity(30, 2, rng=0))
    estimates = lrpd.kalman_bucy(lrpd.ContinuousModel(a, q, 1.0, 0.5), prior, ys, times, rtol=1e-3)
    assert np.isnan(estimates.nis[0])
    assert estimates.nis[1:].mean() == pytest.approx(1.0, abs=0.1)


@every_form
def test_a_number_inflates_each_interval(rng, form):
    P, model = covariance(form, rng, 6, 2), lrpd.ContinuousModel(0.0, 0.0)
    estimates = lrpd.kalman_bucy(model, lrpd.Gaussian(0.0, P), [None] * 2, range(3), inflation=1.5)
    assert_close(dense(estimates.final.cov), 2.25 * dense(P))
    assert estimates.inflation.tolist() == [1.0, 1.5, 1.5]


def test_sensors_that_cannot_be_read_leave_a_warning(monkeypatch, rng):
    monkeypatch.setattr(sensors, "MAX_OPAQUE_SENSORS", 3)
    model = lrpd.ContinuousModel(-1.0, 1.0, opaque(rng.standard_normal((4, 20))))
    arguments = (
        model,
        lrpd.Gaussian(0.0, lrpd.PPCA.identity(20, 1, rng=0)),
        np.ones((2, 4)),
        range(3),
    )
    with pytest.warns(lrpd.AccuracyWarning, match="cannot correct.*sparse matrix") as caught:
        estimates = lrpd.kalman_bucy(*arguments, rtol=1e-3)
    assert len(caught) == 1
    assert_close(
        estimates.means, lrpd.kalman_bucy(*arguments, rtol=1e-3, inflation=1.0).means, 0.05
    )
