import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
import reference
from cases import covariance, every_form, sparse
from reference import assert_close, assert_valid, dense


def advection_run(rng, steps=6):
    model = lrpd.problems.advection(10)
    ys = rng.standard_normal((steps, 10))
    ys[2], ys[3, :4] = np.nan, np.nan
    return model, ys


@every_form
def test_online_and_batch_give_the_same_bits(rng, form):
    (model, ys), prior = advection_run(rng), lrpd.Gaussian(0.0, covariance(form, rng, 100, 4))
    batch, kf = lrpd.kalman_filter(model, prior, ys), lrpd.KalmanFilter(model, prior)
    for n, y in enumerate(ys):
        if n:
            kf.predict()
            assert_valid(kf.state.cov)
        if n != 2:
            kf.update(y)
        assert np.array_equal(kf.state.mean, batch.means[n])
        assert np.array_equal(kf.variances, batch.variances[n])
        assert np.array_equal(kf.nis if n != 2 else np.nan, batch.nis[n], equal_nan=True)
        if form is lrpd.FA:
            assert_close(kf.state.cov.diagonal(), kf.variances, 1e-12)
        if form is lrpd.PPCA:
            assert_close(kf.state.cov.trace(), kf.variances.sum())
    assert (kf.loglik, kf.time, kf.state.cov.rank) == (batch.loglik, 5, 4)


def test_thinning_and_streaming(rng):
    model, ys = advection_run(rng, 40)
    ys *= 0.2  # of the model's size
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(100, 3, rng=0))
    for run in (lrpd.kalman_filter, lrpd.kalman_smoother):
        whole, thin = run(model, prior, ys), run(model, prior, iter(ys), every=2, components=[7, 1])
        assert thin.steps.tolist() == list(range(0, 40, 2))
        assert np.array_equal(thin.means, whole.means[::2, [7, 1]])
        assert np.array_equal(thin.variances, whole.variances[::2, [7, 1]])
    seen = []
    none = lrpd.kalman_filter(
        model, prior, ys, every=None, callback=lambda n, state: seen.append(state) or n == 4
    )
    assert (none.means.shape, len(seen)) == ((0, 100), 5)
    assert none.final is seen[-1]


@pytest.mark.parametrize("derivative", ["products", "jacobian"])
def test_the_extended_filter(rng, derivative):
    M, C = rng.standard_normal((5, 5)) / 2, rng.standard_normal((3, 5))
    f, F = (lambda x: np.tanh(M @ x)), (lambda x: M / np.cosh(M @ x)[:, None] ** 2)
    h = lambda x: C @ x + 1e-3 * np.sin(C @ x)  # noqa: E731
    H = lambda x: C + 1e-3 * C * np.cos(C @ x)[:, None]  # noqa: E731
    mean, P = rng.standard_normal(5), np.eye(5)
    prior = lrpd.Gaussian(mean, lrpd.PPCA.identity(5, 5))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(Q=0.1, N=0.2, B=2.0), prior, inflation=1.0)
    for y, u in zip(rng.standard_normal((4, 3)), rng.standard_normal((4, 5)), strict=True):
        y[1] = np.nan
        if derivative == "products":
            kf.update(y, h=h, vjp=lambda x, w: H(x).T @ w)
            kf.predict(u=u, f=f, jvp=lambda x, v: F(x) @ v)
        else:
            kf.update(y, h=h, jacobian=H)
            kf.predict(u=u, f=f, jacobian=lambda x: sp.csr_array(F(x)))
        linear = y - h(mean) + H(mean) @ mean
        step = reference.kalman(mean, P, [linear], None, None, H(mean), 0.2 * np.eye(3))[0]
        mean, P = step.means[0], step.P
        mean, P = f(mean) + 2 * u, F(mean) @ P @ F(mean).T + 0.1 * np.eye(5)
    assert_close(kf.state.mean, mean)
    assert_close(dense(kf.state.cov), P)


def test_a_large_jacobian_is_used_through_products_alone(rng):
    F = sp.diags([0.2, 0.5, 0.2], [-1, 0, 1], (3000, 3000), format="csr")
    prior = lrpd.Gaussian(1.0, covariance(lrpd.FA, rng, 3000, 3))
    linear, free = (lrpd.KalmanFilter(lrpd.DiscreteModel(M, 0.1), prior) for M in (F, 1.0))
    linear.predict()
    free.predict(f=lambda x: F @ x, jvp=lambda x, v: F @ v)
    assert_close(free.state.cov.diagonal(), linear.state.cov.diagonal())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda kf: kf.update([1, 2, 3]), ValueError, "y must have 2 entries"),
        (lambda kf: kf.update([1, np.inf]), ValueError, "y contains infinity"),
        (lambda kf: kf.update([1, 2], N=-1.0), ValueError, "N has a negative"),
        (lambda kf: kf.update([1, 2], C=np.ones((2, 5))), ValueError, "C must have shape"),
        (lambda kf: kf.update([1, 2], C=np.ones((2, 4)), N=0), np.linalg.LinAlgError, "singular"),
        (lambda kf: kf.update([1e300, 2]), lrpd.IntegrationError, "overflowed"),
        (lambda kf: kf.update([1, 2], vjp=np.dot), ValueError, "vjp"),
        (lambda kf: kf.predict(0.1), ValueError, "dt has no meaning"),
        (lambda kf: kf.predict(u=1.0), ValueError, "no B"),
        (lambda kf: kf.predict(f=np.sum, jacobian=np.diag), ValueError, r"f\(x\) must have"),
    ],
)
def test_a_failed_call_changes_nothing(call, error, message):
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(4, 2, rng=0))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(0.9, 1.0, np.eye(4)[:2]), prior)
    kf.update([1, 2])
    before = kf.state, kf.loglik, kf.time
    with pytest.raises(error, match=message):
        call(kf)
    assert (kf.state, kf.loglik, kf.time) == before


@every_form
def test_overflow_keeps_the_steps_before_it(rng, form):
    prior = lrpd.Gaussian(0.0, covariance(form, rng, 8, 2))
    with pytest.raises(lrpd.IntegrationError, match="step") as caught:
        lrpd.kalman_filter(lrpd.DiscreteModel(1e20, 1.0, 1.0), prior, [None] * 20)
    assert 5 < len(caught.value.partial.means) < 10
    assert np.isfinite(caught.value.partial.variances).all()


@pytest.mark.unsanitized
@every_form
def test_ten_thousand_steps_of_an_unstable_model(rng, form):
    F = 1.02 * sp.csr_array(np.roll(np.eye(70), 1, axis=0)) + sparse(rng, 70, 70) / 50
    model = lrpd.DiscreteModel(F, 1e-12, np.eye(70)[::2], 1e-6)
    prior = lrpd.Gaussian(0.0, covariance(form, rng, 70, 4))
    steps = 10_000 if form is lrpd.FA else 1000
    final = lrpd.kalman_filter(model, prior, np.zeros((steps, 35)), every=None).final
    assert_valid(final.cov)
    assert 0 < final.cov.trace() < 1e-3


def test_fa_is_near_the_exact_filter_on_advection(rng):
    model = lrpd.problems.advection(16)
    F, C, Q = model.F.toarray(), model.C.toarray(), model.Q.to_dense()
    states = [rng.standard_normal(256)]
    for noise in rng.multivariate_normal(np.zeros(256), Q, 29, method="cholesky"):
        states.append(F @ states[-1] + noise)
    ys = states @ C.T + 0.1 * rng.standard_normal((30, 25))
    truths = reference.kalman(np.zeros(256), np.eye(256), ys, F, Q, C, 0.01 * np.eye(25))
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(256, 12, rng=0))
    for run, truth in zip((lrpd.kalman_filter, lrpd.kalman_smoother), truths, strict=True):
        estimates = run(model, prior, ys)
        errors = (estimates.means - states)[5:]
        assert np.linalg.norm(errors) < 1.06 * np.linalg.norm((truth.means - states)[5:])
        assert np.mean(errors**2 < 1.96**2 * estimates.variances[5:]) > 0.9


@pytest.mark.parametrize("form", [lrpd.PPCA, lrpd.FA])
@pytest.mark.parametrize(("scale", "noise"), [(1e6, 1.0), (1.0, 1e-8)])
def test_a_rank_that_is_far_too_small_does_not_throw_the_smoother_off(rng, form, scale, noise):
    F = sp.diags([0.3, 0.5, 0.2], [-1, 0, 1], (130, 130))
    states = [scale**0.5 * rng.standard_normal(130)]
    for _ in range(11):
        states.append(F @ states[-1])
    ys = np.array(states)[:, ::3] + noise**0.5 * rng.standard_normal((12, 44))
    model = lrpd.DiscreteModel(F, 0.0, np.eye(130)[::3], noise)
    prior = lrpd.Gaussian(0.0, form.identity(130, 1, scale, rng=0))
    runs = lrpd.kalman_filter(model, prior, ys), lrpd.kalman_smoother(model, prior, ys)
    filtered, smoothed = (np.linalg.norm(run.means - states) for run in runs)
    assert smoothed < 1.05 * filtered


def test_a_smoother_that_fails_keeps_the_filtered_steps(rng):
    model = lrpd.DiscreteModel(lambda n: 0.5 if n < 4 else 1e200, 1.0, 1.0)
    prior, ys, eye = (
        lrpd.Gaussian(0.0, lrpd.FA.identity(2, 2, rng=0)),
        rng.random((9, 2)),
        np.eye(2),
    )
    with pytest.raises(lrpd.IntegrationError, match="step 5") as caught:
        lrpd.kalman_smoother(model, prior, ys, every=2)
    truth = reference.kalman(np.zeros(2), eye, ys[:5], 0.5 * eye, eye, eye, eye)[0]
    assert_close(caught.value.partial.means, truth.means[::2])
    assert_close(caught.value.partial.variances, truth.variances[::2])
