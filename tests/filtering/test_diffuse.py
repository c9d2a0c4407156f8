"""At full rank, a prior may be as wide as people make it to say "unknown"."""

import math
import pickle
import tracemalloc
from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
from cases import every_form

WIDTHS = pytest.mark.parametrize("width", [1e12, 1e16])
precise = np.frompyfunc(Decimal, 1, 1)


def solved(A, B):
    """A⁻¹ B and log det A, for a definite A."""
    M, logdet = np.hstack([A, B]), 0.0
    for i in range(len(A)):
        logdet += math.log(M[i, i])
        row = M[i] / M[i, i]
        M = M - np.outer(M[:, i], row)
        M[i] = row
    return M[:, len(A) :], logdet


def truth(P, ys, steps, C, N):
    """The textbook filter, and Bryson and Frazier's smoother, with 100 digits."""
    with localcontext() as context:
        context.prec = 100
        P, C, N, eye = (precise(M) for M in (P, C, N, np.eye(len(P))))
        x, loglik, history = 0 * eye[0], 0.0, []
        for y, (F, Q) in zip(ys, [(np.eye(len(P)), np.zeros(P.shape)), *steps], strict=True):
            F, seen = precise(F), ~np.isnan(y)
            x, P, pull, J = F @ x, F @ P @ F.T + precise(Q), 0 * x, 0 * eye
            if seen.any():
                H, r = C[seen], precise(y[seen]) - C[seen] @ x
                X, logdet = solved(H @ P @ H.T + N[seen][:, seen], np.column_stack([r, H]))
                loglik -= (float(r @ X[:, 0]) + logdet + len(r) * math.log(2 * math.pi)) / 2
                pull, J = H.T @ X[:, 0], H.T @ X[:, 1:]
            left = eye - P @ J
            x, P = x + P @ pull, left @ P
            history.append((x, P, F, pull, J, left))
        later, information, smoothed = 0 * x, 0 * eye, []
        for x, P, F, pull, J, left in reversed(history):
            smoothed.insert(0, (x + P @ later, np.diag(P - P @ information @ P)))
            later = F.T @ (pull + left.T @ later)
            information = F.T @ (J + left.T @ information @ left) @ F
    filtered = [(x, np.diag(P)) for x, P, *_ in history]
    return np.array(filtered, float), np.array(smoothed, float), loglik


def errors(model, prior, ys, expected, **options):
    """Of the means and the deviations, in deviations, and of the log-likelihood."""
    *moments, loglik = expected
    for run, both in zip((lrpd.kalman_filter, lrpd.kalman_smoother), moments, strict=True):
        estimates, deviations = run(model, prior, ys, **options), np.sqrt(np.abs(both[:, 1]))
        units = np.where(deviations > 1e-20, deviations, 1.0)
        yield np.max(np.abs(estimates.means - both[:, 0]) / units)
        yield np.max(np.abs(np.sqrt(estimates.variances) - deviations) / units)
        yield abs(estimates.loglik - loglik)


def prior_of(form, variances):
    eye, R = np.eye(len(variances)), np.diag(variances)
    parts = {lrpd.LowRank: (R,), lrpd.PPCA: (R, variances.max()), lrpd.FA: (0.0, variances)}
    return lrpd.Gaussian(0.0, form(eye, *parts[form]))


def structural(period=6):
    """A level, a slope and a seasonal, which one sensor sums."""
    d = period + 1
    F, C = np.eye(d, k=-1), np.zeros((1, d))
    F[:2, :2], F[2], C[0, [0, 2]] = [[1, 1], [0, 1]], [0, 0] + [-1] * (period - 1), 1
    return F, np.diag([0.1, 1e-3, 0.05] + [0] * (d - 3)), C, np.array([[0.3]])


def readings(rng, steps, count):
    ys = 3 + rng.standard_normal((steps, count))
    ys[rng.random(ys.shape) < 0.1] = np.nan
    ys[2] = np.nan
    return ys


CASES = "plain", "no Q", "singular F", "mixed prior", "no noise", "two alike", "hidden", "fine"


def discrete_errors(rng, form, width, case):
    (F, Q, C, N), variances, scale = structural(), np.full(7, width), 1.0
    if case == "no Q":
        Q = 0 * Q
    elif case == "singular F":
        F[4], F[:, 6] = F[3], 0
    elif case == "mixed prior":
        variances[[1, 3, 4]] = 0, 0.7, 0
    elif case == "no noise":
        C, N = np.vstack([C, np.eye(7)[0]]), np.diag([0.0, 0.5])
    elif case == "two alike":
        C, N = np.vstack([C, C]), np.array([[1, 0.5], [0.5, 1]])
    elif case == "hidden":
        F[2] = np.eye(7)[2]
    elif case == "fine":
        Q, N, scale = 1e-6 * Q, 1e-6 * N, 1e-3
    ys = scale * readings(rng, 20, len(C))
    expected = truth(np.diag(variances), ys, [(F, Q)] * 19, C, N)
    return list(errors(lrpd.DiscreteModel(F, Q, C, N), prior_of(form, variances), ys, expected))


@every_form
@WIDTHS
@pytest.mark.parametrize("case", CASES)
def test_a_trend_and_a_seasonal(rng, form, width, case):
    assert max(discrete_errors(rng, form, width, case)) < (1e-4 if case == "fine" else 1e-5)


@WIDTHS
@pytest.mark.parametrize("varies", [False, True])
def test_a_sampled_continuous_model(rng, width, varies):
    times, A, C = np.array([0, 0.5, 0.5, 1.25, 3, 3.5, 4]), np.eye(3, k=1), np.array([[1.0, 1, 0]])
    steps = []
    for h in np.diff(times):
        W = [[h**5 / 20, h**4 / 8, h**3 / 6], [h**4 / 8, h**3 / 3, h**2 / 2]]
        W.append([h**3 / 6, h**2 / 2, h])
        steps.append((np.eye(3) + h * A + h * h / 2 * A @ A, np.array(W)))
    model, ys = (
        lrpd.ContinuousModel((lambda t: A) if varies else A, [0, 0, 1], C),
        readings(rng, 7, 1),
    )
    expected = truth(width * np.eye(3), ys, steps, C, np.eye(1))
    prior = prior_of(lrpd.FA, np.full(3, width))
    assert max(errors(model, prior, ys, expected, times=times)) < 1e-5


def test_a_stiff_model_that_varies(rng):
    A, C, ys = np.array([[0, 1, 0], [0, 0, 0], [0, 0, -1e5]]), np.ones((1, 3)), readings(rng, 6, 1)
    step = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 0]]), np.diag([1, 0, 0.5])
    expected = truth(1e12 * np.eye(3), ys, [step] * 5, C, np.eye(1))
    model, prior = (
        lrpd.ContinuousModel(lambda t: A, [1, 0, 1e5], C),
        prior_of(lrpd.FA, np.full(3, 1e12)),
    )
    assert max(errors(model, prior, ys, expected, times=np.arange(6))) < 1e-3


@WIDTHS
@pytest.mark.parametrize("points", [False, True])
@pytest.mark.parametrize("noise", ["even", "one exact", "banded", "shared", "singular"])
def test_many_sensors(rng, width, points, noise):
    (F, Q, _, _), k, G = structural(4), 44, rng.standard_normal((44, 2))
    rows = np.eye(5)[[0, 2]] if points else np.array([[1.0, 0, 1, 0, 0], [0, 0, 1, 2, 0]])
    C, N = rows[np.arange(k) % 2] * rng.integers(1, 4, (k, 1)), np.eye(k)
    if noise == "one exact":
        N[3, 3] = 0
    elif noise == "banded":
        N += 0.4 * (np.eye(k, k=1) + np.eye(k, k=-1))
    elif noise == "singular":
        N[:2, :2] = 1
    given = {
        "shared": lrpd.Gram(G) + lrpd.Diagonal(np.ones(k)),
        "even": 1.0,
        "one exact": np.diag(N),
    }
    model, ys = (
        lrpd.DiscreteModel(F, Q, sp.csr_array(C), given.get(noise, sp.csr_array(N))),
        readings(rng, 5, k),
    )
    ys += C @ np.ones(5) - 3
    expected = truth(width * np.eye(5), ys, [(F, Q)] * 4, C, N + (noise == "shared") * G @ G.T)
    assert max(errors(model, prior_of(lrpd.PPCA, np.full(5, width)), ys, expected)) < 1e-5


def test_many_sensors_need_no_square_matrix(rng):
    k = 5000
    C, N = (
        sp.csr_array(rng.integers(0, 2, (k, 4)) * 1.0),
        sp.diags([0.4, 1, 0.4], [-1, 0, 1], (k, k)),
    )
    model, ys = lrpd.DiscreteModel(1.0, 1.0, C, N), readings(rng, 3, k)
    tracemalloc.start()
    lrpd.kalman_smoother(model, prior_of(lrpd.FA, np.full(4, 1e12)), ys)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < k * k


def test_functions_that_round_differently_on_the_way_back(rng):
    (F, Q, C, N), ys = structural(), readings(rng, 20, 1)
    model = lrpd.DiscreteModel(lambda n: F * (1 + 1e-15 * rng.standard_normal(F.shape)), Q, C, N)
    expected = truth(np.eye(7), ys, [(F, Q)] * 19, C, N)
    assert max(errors(model, prior_of(lrpd.FA, np.ones(7)), ys, expected)) < 1e-9


@pytest.mark.parametrize("C", [[[1.0, 0, 0]], [[1.0, 2, 3]]])
def test_what_is_certain_cannot_be_read_without_noise(rng, C):
    prior = lrpd.Gaussian(0.0, lrpd.LowRank.from_factor(rng.standard_normal((3, 3))))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(1.0, 1.0, np.array(C), 0.0), prior)
    kf.update([1.0])
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        kf.update([2.0])


def test_a_filter_resumes_to_the_bit_while_it_is_diffuse(rng, tmp_path):
    model, ys = lrpd.DiscreteModel(*structural()), readings(rng, 12, 1)
    kf, copies = lrpd.KalmanFilter(model, prior_of(lrpd.FA, np.full(7, 1e16))), []
    for y in ys:
        lrpd.save(tmp_path / "filter.npz", kf)
        copies += [lrpd.load(tmp_path / "filter.npz"), pickle.loads(pickle.dumps(kf))]
        for each in (kf, *copies):
            each.update(y)
            each.predict()
    for copy in copies:
        assert copy.loglik == kf.loglik
        assert np.array_equal([copy.mean, copy.variances], [kf.mean, kf.variances])


@pytest.mark.parametrize("seed", range(4))
def test_a_vague_direction_and_an_accurate_sensor_leave_the_others_their_digits(seed):
    """Nothing moves, so the first step's smoothed variances are the last step's filtered ones."""
    rng = np.random.default_rng(seed)
    G = np.kron(np.eye(4), np.ones((30, 1))) * rng.standard_normal((120, 1))
    G[:, seed] *= 1e5
    model = lrpd.DiscreteModel(1.0, 0.0, rng.standard_normal((6, 120)) / 11, [1e-6] + 5 * [1.0])
    prior = lrpd.Gaussian(0.0, lrpd.LowRank.from_factor(G))
    variances = lrpd.kalman_smoother(model, prior, [None] + 5 * [np.zeros(6)]).variances
    np.testing.assert_allclose(variances[0], variances[-1], rtol=1e-6)
