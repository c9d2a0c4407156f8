"""`fit_parameters`, beside the dense likelihood and closed forms."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import lrpd
import reference
from problems import twins
from reference import assert_close

D, STEPS = 68, 10
TRUE = np.log([0.2, 0.1, 0.1])
I = sp.eye_array(D, format="csr")  # noqa: E741


def ring(x):
    decay, q, n = np.exp(x)
    return (
        np.exp(-decay) * twins.ring(D, {0: 0.6, 1: 0.4}),
        q * I,
        I[: D // 2],
        n * I[: D // 2, : D // 2],
    )


def correlated(x):
    """Sparse correlations in Q and in N, and sensors that read two states."""
    F, Q, C, N = ring(x)
    near = twins.ring(D, {-1: 0.4, 0: 1.0, 1: 0.4})
    return F, Q @ near, C @ twins.ring(D, {0: 1.0, 1: 0.5}), N @ near[: D // 2, : D // 2]


def builder(matrices, rank=3, form=lrpd.FA):
    return lambda x: (
        lrpd.DiscreteModel(*matrices(x)),
        lrpd.Gaussian(1.0, form.identity(D, rank, rng=0)),
    )


def dense_loglik(matrices, ys):
    ones = np.ones(D)
    return reference.kalman(ones, np.eye(D), ys, *(M.toarray() for M in matrices))[0].loglik


def data(matrices):
    ys = lrpd.simulate(*builder(matrices)(TRUE), STEPS, rng=0)[1]
    ys[4], ys[6, :9] = np.nan, np.nan
    return ys


def hessian(f, x, h=0.02):
    E = h * np.eye(len(x))
    rows = [[f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b) for a in E] for b in E]
    return np.array(rows) / (4 * h * h)


@pytest.mark.unsanitized
@pytest.mark.parametrize(
    ("matrices", "rank", "form"),
    [(ring, 3, lrpd.FA), (correlated, 2, lrpd.PPCA), (ring, D, lrpd.FA)],
)
def test_the_optimum_and_its_errors_are_those_of_the_dense_likelihood(matrices, rank, form):
    ys = data(matrices)
    fit = lrpd.fit_parameters(builder(matrices, rank, form), TRUE + np.log([1.5, 1.5, 0.6]), ys)

    def cost(x):
        return -dense_loglik(matrices(x), ys)

    best = scipy.optimize.minimize(cost, fit.x, method="L-BFGS-B")
    assert fit.converged
    assert cost(fit.x) - best.fun < 0.1
    assert abs(fit.loglik + cost(fit.x)) <= 4 * fit.loglik_error + 1e-8
    assert (fit.loglik_error == 0) == (rank == D)
    errors = np.sqrt(np.linalg.inv(hessian(cost, best.x)).diagonal())
    np.testing.assert_allclose(np.sqrt(fit.cov.diagonal()), errors, rtol=0.1)
    assert_close(fit.model.Q.toarray(), matrices(fit.x)[1].toarray())


def test_the_standard_error_of_the_likelihood_is_its_actual_scatter():
    ys, fixed = data(correlated), list(zip(TRUE, TRUE, strict=True))
    fits = [
        lrpd.fit_parameters(builder(correlated), TRUE, ys, bounds=fixed, rng=n) for n in range(24)
    ]
    scores = [(fit.loglik - dense_loglik(correlated(TRUE), ys)) / fit.loglik_error for fit in fits]
    assert abs(np.mean(scores)) < 0.7
    assert 0.6 < np.std(scores) < 1.5
    assert not fits[0].cov.any()


YS = 3.0 + 0.01 * np.random.default_rng(0).standard_normal((40, 5))


def white(x):
    """Independent observations with the mean x[0] and the variance x[1], in their own units."""
    return lrpd.DiscreteModel(1.0, 0.0, 1.0, x[1]), lrpd.Gaussian(
        x[0], lrpd.FA.identity(5, 1, 0.0, rng=0)
    )


@pytest.mark.parametrize("start", [[3.0, 3e-4], [2.0, 1.0], [3.001, 1e-6]])
def test_raw_variances_whose_trial_values_are_negative(start):
    fit = lrpd.fit_parameters(white, start, iter(YS))
    errors = np.array([YS.std() / YS.size**0.5, YS.var() * (2 / YS.size) ** 0.5])
    assert fit.converged
    assert np.all(np.abs(fit.x - [YS.mean(), YS.var()]) < 0.2 * errors)
    np.testing.assert_allclose(np.sqrt(fit.cov.diagonal()), errors, rtol=0.05)
    assert fit.loglik_error == 0


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_parameter_in_other_units_that_starts_at_zero(unit):
    fit = lrpd.fit_parameters(lambda x: white([3.01 + unit * x[0], YS.var()]), [0.0], YS)
    error = YS.std() / YS.size**0.5
    assert 3.01 + unit * fit.x[0] == pytest.approx(YS.mean(), abs=0.2 * error)
    assert unit * fit.cov[0, 0] ** 0.5 == pytest.approx(error, rel=0.01)


def test_a_variance_that_the_data_put_at_zero():
    def build(x):
        return lrpd.DiscreteModel(1.0, np.exp(x[0]), 1.0, np.exp(x[1])), white([3.0, 1.0])[1]

    ys = 3.0 + 0.01 * (-1.0) ** np.indices(YS.shape)[0]
    fit = lrpd.fit_parameters(build, [-10.0, -8.0], ys)
    assert fit.x[0] < -18
    assert fit.cov[0, 0] > 10
    assert fit.x[1] == pytest.approx(np.log(1e-4), abs=0.02)


def test_a_build_that_fails_beyond_the_optimum():
    failed = []

    def build(x):
        if x[1] < 0.9 * YS.var():
            failed.append(x)
            raise RuntimeError("no such model")
        return white(x)

    assert lrpd.fit_parameters(build, [3.0, 1e-3], YS).x[1] == pytest.approx(YS.var(), rel=0.02)
    assert failed
    with pytest.raises(RuntimeError, match="no such model"):
        lrpd.fit_parameters(build, [3.0, 1e-6], YS)


def test_an_optimum_that_build_refuses_is_not_called_converged():
    def build(x):
        assert x[1] > 2 * YS.var()
        return white(x)

    with pytest.warns(lrpd.AccuracyWarning, match="not converged"):
        assert not lrpd.fit_parameters(build, [3.0, 1e-3], YS).converged


def test_a_bound_that_holds_is_named():
    with pytest.warns(lrpd.AccuracyWarning, match=r"\[1\] end at a bound"):
        fit = lrpd.fit_parameters(white, [3.0, 1e-3], YS, bounds=[(None, None), (1.2e-4, None)])
    assert fit.converged
    assert fit.x[1] == pytest.approx(1.2e-4)


def test_parameters_that_the_data_cannot_tell_apart():
    with pytest.warns(lrpd.AccuracyWarning, match=r"do not determine the parameters \[0 1\]"):
        fit = lrpd.fit_parameters(lambda x: white([x[0] + x[1], np.exp(x[2])]), [1, 2, -8], YS)
    assert np.isinf(fit.cov.diagonal()).tolist() == [True, True, False]
    assert fit.cov[2, 2] == pytest.approx(2 / YS.size, rel=0.05)


@pytest.mark.unsanitized
def test_a_continuous_model_with_controls():
    A, B, C = twins.ring(D, {0: -1.0, 1: 0.8}), np.tri(D, 1), I[::2]
    times, us, prior = [0, 0.5, 1, 2, 2.5], np.ones((4, 1)), builder(ring)(TRUE)[1]

    def build(x):
        return lrpd.ContinuousModel(A, np.exp(x[0]), C, 0.1, B=x[1] * B), prior

    ys = lrpd.simulate(*build([0.0, 1.0]), 5, times=times, us=us, rng=0)[1]
    fit = lrpd.fit_parameters(build, [0.5, 0.0], ys, times=times, us=us)
    Q, pushed = np.exp(fit.x[0]) * np.eye(D), fit.x[1] * B
    steps = [reference.discretized(A.toarray(), Q, pushed, h) for h in np.diff(times)]
    F, W = (lambda n, i=i: steps[n][i] for i in range(2))
    sensors, push = (C.toarray(), 0.1 * np.eye(D // 2)), lambda n: steps[n][2][:, 0]
    truth = reference.kalman(prior.mean, np.eye(D), ys, F, W, *sensors, push)[0]
    assert abs(fit.loglik - truth.loglik) < 4 * fit.loglik_error < 2
    assert np.all(np.abs(fit.x - [0, 1]) < 3 * np.sqrt(fit.cov.diagonal()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"build": None}, "build must be a function"),
        ({"build": lambda x: white(x)[0]}, r"pair \(model, prior\)"),
        ({"start": [[3.0, 1.0]]}, "start must be a vector"),
        ({"start": [np.nan, 1.0]}, "start"),
        ({"bounds": [(0, 1)]}, "bounds must have a pair"),
        ({"bounds": [(0, 1), (0, 1)]}, r"start\[0\] must be within"),
        ({"ys": YS[:, :3]}, "ys"),
        ({"ys": np.nan * YS}, "ys has no observation"),
        ({"times": range(40)}, "times"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrpd.fit_parameters(**{"build": white, "start": [3.0, 1.0], "ys": YS} | changes)
