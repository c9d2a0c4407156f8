"""Updates through a curved h, against the posterior by quadrature or by an optimiser."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special

import lrpd
from reference import assert_close


def filter_of(mean, variance, d, rank=None, **options):
    prior = lrpd.Gaussian(mean, lrpd.FA.identity(d, rank or d, variance, rng=0))
    return lrpd.KalmanFilter(lrpd.DiscreteModel(), prior, **options)


def by_quadrature(h, y, noise, mean, variance):
    x = mean + variance**0.5 * np.linspace(-8, 8, 40001)
    log = -0.5 * (x - mean) ** 2 / variance - 0.5 * (y - h(x)) ** 2 / noise
    weights = scipy.special.softmax(log)
    return weights @ x, weights @ (x - weights @ x) ** 2


@pytest.mark.parametrize("inflation", ["auto", 1.0])
@pytest.mark.parametrize("derivative", [None, "jacobian", "vjp"])
def test_counts_give_their_rate(derivative, inflation):
    kf = filter_of(0.0, 10.0, 1, inflation=inflation)
    given = {
        "jacobian": lambda x: np.exp(x) * np.ones((20, 1)),
        "vjp": lambda x, w: np.exp(x) * w.sum(),
    }
    options = {derivative: given[derivative]} if derivative else {}
    kf.update(np.full(20, 30.0), h=lambda x: np.exp(x) * np.ones(20), N=30.0, **options)
    assert kf.mean[0] == pytest.approx(np.log(30), abs=0.01)
    assert kf.variances[0] == pytest.approx(1 / 600, rel=0.05)


def test_many_sensors_add_up_a_slight_curvature():
    kf = filter_of(0.0, 1.0, 1)
    kf.update(np.full(2000, 1.3), h=lambda x: np.exp(x) * np.ones(2000), N=1.0)
    assert abs(kf.mean[0] - np.log(1.3)) < 0.1 * kf.variances[0] ** 0.5


@pytest.mark.parametrize(
    ("h", "y", "noise", "mean", "variance"),
    [
        (np.square, 9.0, 0.1, 1.5, 0.3),
        (np.tanh, 0.2, 1e-3, 2.0, 4.0),
        (lambda x: x**3, 27.0, 1.0, 0.5, 4.0),
        (np.exp, 1e4, 1e4, 0.0, 25.0),
    ],
)
def test_a_scalar_posterior(h, y, noise, mean, variance):
    kf = filter_of(mean, variance, 1)
    kf.update([y], h=h, N=noise)
    mean, variance = by_quadrature(h, y, noise, mean, variance)
    assert abs(kf.mean[0] - mean) < 0.2 * variance**0.5
    assert kf.variances[0] == pytest.approx(variance, rel=0.15)


def test_a_bearing_across_the_cut():
    def polar(x):
        return [np.hypot(*x), np.arctan2(x[1], x[0])]

    def residual(y, predicted):
        return [y[0] - predicted[0], np.angle(np.exp(1j * (y[1] - predicted[1])))]

    model = lrpd.NonlinearModel(lambda x: x, h=polar, N=[1e-2, 1e-4], residual=residual)
    prior = lrpd.Gaussian([-5.0, 3.0], lrpd.FA.identity(2, 2, 25.0))
    result = lrpd.kalman_filter(model, prior, [polar([-10.0, -1.0])])
    assert_close(result.means[0], [-10.0, -1.0], 2e-3)
    assert result.variances[0] == pytest.approx([0.01, 0.01], rel=0.05)


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("with_jacobian", [False, True])
def test_a_softmax_has_a_singular_noise(rank, with_jacobian):
    def jacobian(x):
        p = scipy.special.softmax(x)
        return np.diag(p) - np.outer(p, p)

    shares, kf = np.array([0.6, 0.3, 0.1]), filter_of(0.0, 1.0, 3, rank)
    N = jacobian(np.log(shares)) / 200
    kf.update(shares, h=scipy.special.softmax, N=N, jacobian=jacobian if with_jacobian else None)

    def cost(x):
        misfit = shares - scipy.special.softmax(x)
        return x @ x + misfit @ np.linalg.pinv(N, 1e-10) @ misfit

    assert_close(kf.mean, scipy.optimize.minimize(cost, np.zeros(3)).x, 0.02)
    assert kf.variances == pytest.approx(1 / 3, rel=0.1)  # their sum is not observed


def test_a_local_h_of_many_states_takes_few_calls(rng):
    d, calls = 20_000, []
    states = rng.standard_normal(d)

    def h(x):
        calls.append(len(x))
        return np.exp(x[:, ::2])

    model = lrpd.NonlinearModel(lambda x: x, h=h, N=1e-4, vectorized=True)
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(d, 2, rng=0))
    y = np.exp(states[::2]) + 0.01 * rng.standard_normal(d // 2)
    result = lrpd.kalman_filter(model, prior, [y])
    scores = (result.means[0] - states) / result.variances[0] ** 0.5
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.01)
    assert np.median(result.variances[0, ::2]) < 2e-4
    assert sum(calls) < 1000


def test_a_sparse_h_is_differenced_exactly(rng):
    C = sp.random_array((150, 400), density=0.01, random_state=rng, format="csr")
    y, (differenced, linear) = rng.standard_normal(150), (filter_of(1.0, 1.0, 400, 5) for _ in "ab")
    differenced.update(y, h=C.__matmul__)
    linear.update(y, C=C)
    assert_close(differenced.mean, linear.mean, 1e-6)


def test_an_h_of_all_of_many_states_is_refused():
    kf = filter_of(1.0, 1.0, 100_000, 1)
    with pytest.raises(ValueError, match="too many of the 100000 states"):
        kf.update([1.0], h=lambda x: [x @ x])


def test_a_quantised_sensor_counts():
    kf = filter_of(0.0, 1.0, 1)
    kf.update([1.3], h=lambda x: np.round(x, 1), N=0.01)
    mean, variance = by_quadrature(lambda x: np.round(x, 1), 1.3, 0.01, 0.0, 1.0)
    assert abs(kf.mean[0] - mean) < 0.5 * variance**0.5
    assert kf.variances[0] == pytest.approx(variance, rel=0.4)


def test_the_origin_does_not_matter():
    def located(origin):
        beacons, kf = np.array([[0, 0], [5, 0], [0, 5]]) + origin, filter_of(origin + 2.0, 0.1, 2)
        kf.update([2.5, 3.4, 4.0], h=lambda x: np.hypot(*(x - beacons).T), N=1e-4)
        return np.r_[kf.mean - origin, kf.variances**0.5]

    assert located(5e6) == pytest.approx(located(0.0), rel=0.01)


def test_a_second_mode_is_reported():
    with pytest.warns(lrpd.AccuracyWarning, match="both sides"):
        filter_of(0.5, 4.0, 1).update([9.0], h=np.square, N=0.1)
