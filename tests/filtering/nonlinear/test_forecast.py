import numpy as np
import pandas as pd
import pytest

import lrpd
import reference
from cases import spd
from problems.chaotic import fa, lorenz96, twin
from reference import assert_close


def gaussian(d=4):
    return lrpd.Gaussian(np.arange(d), lrpd.FA.identity(d, d, 2.0, rng=0))


@pytest.mark.parametrize("as_function", [False, True])
def test_a_linear_model_is_forecast_exactly(rng, as_function):
    F, Q, us = rng.standard_normal((4, 4)) / 2, spd(rng, 4), rng.standard_normal((5, 4))
    kind, motion = (lrpd.NonlinearModel, F.__matmul__) if as_function else (lrpd.DiscreteModel, F)
    result = lrpd.forecast(kind(motion, Q, B=2.0), gaussian(), 5, us=us)
    start = np.arange(4.0), 2 * np.eye(4), [None] * 6
    truth = reference.kalman(*start, F, Q, None, None, lambda n: 2 * us[n])[0]
    assert_close(result.means, truth.means[1:])
    assert_close(result.variances, truth.variances[1:])
    assert_close(reference.dense(result.final.cov), truth.P)
    assert result.steps.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("times", [[0.5, 2.0], [3.0, 3.5, 5.0]])
def test_a_continuous_model_takes_times(times):
    result = lrpd.forecast(lrpd.ContinuousModel(-1.0, 6.0), gaussian(), 2, times=times)
    decay = np.exp(-np.array([[0.5], [2.0]]))
    assert_close(result.means, decay * np.arange(4), 1e-7)
    assert_close(result.variances, (3.0 - decay**2) * np.ones(4), 1e-7)


def test_a_varying_model_goes_on_from_its_step():
    model = lrpd.NonlinearModel(lambda x, n: x + n, time_varying=True)
    assert_close(lrpd.forecast(model, gaussian(), 2, times=[11, 12]).means[:, 0], [10, 21])


def test_the_spread_matches_the_error_up_to_the_climate():
    experiment, errors, variances = twin(lorenz96, fa(40, 20), 700), [], []

    def look_ahead(n, state):
        if n % 40 == 0 and 100 < n < 600:
            result = lrpd.forecast(experiment.model, state, 100, rng=n)
            errors.append((result.means - experiment.truth[n + 1 : n + 101]) ** 2)
            variances.append(result.variances)

    lrpd.kalman_filter(*experiment[:3], callback=look_ahead)
    spread, error = (np.sqrt(np.mean(x, axis=(0, 2)))[[4, 19, 99]] for x in (variances, errors))
    assert np.all((spread < 1.5 * error) & (error < 1.5 * spread))
    assert spread[-1] == pytest.approx(experiment.truth.std(), rel=0.05)


def test_the_noise_of_the_model_adds_up():
    model = lrpd.NonlinearModel(lambda x: 0.5 * x + 1e-3 * np.sin(x), 3.0, vectorized=True)
    result = lrpd.forecast(model, lrpd.Gaussian(0, fa(50, 3)), 20)
    assert result.variances[-1].mean() == pytest.approx(4.0, rel=0.05)
    assert result.final.cov.diagonal() == pytest.approx(result.variances[-1])


def test_the_states_keep_their_labels():
    state = lrpd.Gaussian(pd.Series([1.0, 2.0], ["u", "v"]), fa(2, 2))
    assert list(lrpd.forecast(lrpd.NonlinearModel(np.sin), state, 3).to_pandas()["mean"]) == [
        "u",
        "v",
    ]


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (lrpd.ContinuousModel(-1.0), {}, ValueError, "times is needed"),
        (lrpd.ContinuousModel(-1.0), {"times": [1]}, ValueError, "times must have an entry"),
        (lrpd.DiscreteModel(), {"times": [1, 3, 4]}, ValueError, "consecutive"),
        (lrpd.DiscreteModel(), {"us": np.ones((3, 4))}, ValueError, "no B"),
        (np.sin, {}, TypeError, "model must be"),
        (lrpd.NonlinearModel(np.log), {}, lrpd.IntegrationError, "step 1: f returned NaN"),
    ],
)
def test_bad_input(model, options, error, message):
    with pytest.raises(error, match=message):
        lrpd.forecast(model, gaussian(), 3, **options)


def test_a_product_of_states_is_not_taken_for_linear():
    model, state = lrpd.NonlinearModel(lambda x: [x[0] * x[1], x[1]]), lrpd.Gaussian(0, fa(2, 2))
    assert lrpd.forecast(model, state, 1).variances[0, 0] == pytest.approx(0.01, rel=0.2)
    kf = lrpd.KalmanFilter(model, state)
    kf.predict()
    assert kf.variances[0] == pytest.approx(0.01)
