"""The filter and the smoother on chaotic models, against the truth of a twin."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
from problems.chaotic import CASES, fa, jacobian_of, lorenz63, lorenz96, twin


def case(name, seed=0):
    f, every, start, steps, _ = CASES[name]
    return twin(f, start, steps, seed, every)


@cache
def filtered(name, seed):
    return case(name, seed).run()


@pytest.mark.parametrize("name", CASES)
def test_it_keeps_track_without_tuning(name):
    seeds = range(1 if name in ("rank 10", "blocks") else 3)  # those two are far from their bounds
    errors, coverages = np.transpose([filtered(name, seed) for seed in seeds])
    assert errors.mean() <= CASES[name][-1]
    assert errors.max() <= 1.5 * CASES[name][-1]
    assert (0.8 if name == "rank 10" else 0.88) <= coverages.mean() <= 0.99


@pytest.mark.parametrize("name", ["rank 20", "every 2nd", "Kuramoto"])
def test_the_smoother_improves_on_the_filter(name):
    error, coverage = case(name).run(lrpd.kalman_smoother)
    assert error <= 0.75 * filtered(name, 0)[0]
    assert coverage >= 0.85


@pytest.mark.parametrize("call", [lrpd.kalman_filter, lrpd.kalman_smoother])
@pytest.mark.parametrize("form", [lrpd.PPCA, lrpd.FA])
@pytest.mark.parametrize("sensors", ["averages", "dense"])
def test_sensors_of_several_states(rng, sensors, form, call):
    """They make the core indefinite, which the inflation must not turn on the covariance."""
    C = sp.diags_array([0.7, 0.7], offsets=[0, 1], shape=(40, 40), format="csr")
    C = C if sensors == "averages" else rng.standard_normal((30, 40)) / 6
    error, coverage = twin(lorenz96, form.identity(40, 24, 0.1, rng=0), 160, C=C).run(call)
    assert error < 0.35
    assert coverage > 0.85


@pytest.mark.parametrize("rank", [2, 3])
def test_three_states_of_which_one_is_seen(rank):
    experiment = twin(lorenz63, fa(3, rank), 600, every=3)
    error, coverage = experiment.run()
    assert error < 1.2
    assert coverage > 0.88
    assert experiment.run(lrpd.kalman_smoother)[0] < 0.75 * error


@pytest.mark.parametrize(("name", "climate"), [("rank 20", 3.6), ("Kuramoto", 1.3)])
def test_a_long_gap_is_survived(name, climate):
    experiment = case(name)
    experiment.ys[60:200] = np.nan
    result = lrpd.kalman_filter(*experiment[:3])
    assert 0.8 * climate < np.sqrt(result.variances[160:200].mean()) < 2.5 * climate
    assert np.sqrt(np.mean((result.means - experiment.truth)[260:] ** 2)) < 0.25


def extended(experiment):
    f = experiment.model.f
    kf, rows = lrpd.KalmanFilter(lrpd.DiscreteModel(C=experiment.model.C), experiment.prior), []
    for y in experiment.ys:
        kf.update(y)
        rows.append([kf.mean, kf.variances])
        kf.predict(f=f, jacobian=jacobian_of(f))
    return experiment.scores(*np.swapaxes(rows, 0, 1))


@pytest.mark.parametrize(
    ("name", "most"),
    [("rank 10", 0.265), ("full rank", 0.25), ("every 2nd", 0.4), ("Kuramoto", 0.2)],
)
def test_the_extended_filter_keeps_track(name, most):
    error, coverage = extended(case(name))
    assert error < most
    if name == "Kuramoto":  # where rounding alone moves one run's coverage by 0.05
        coverage = np.mean([coverage, *(extended(case(name, seed))[1] for seed in (1, 2))])
    assert coverage > 0.85


def test_the_extended_filter_says_when_it_does_not():
    with pytest.warns(lrpd.AccuracyWarning) as caught:
        assert extended(case("every 4th"))[0] > 1.0
    assert sum("lost track" in str(warning.message) for warning in caught) == 1


def test_a_wrong_model_is_made_up_for():
    experiment = twin(lorenz96, fa(40, 20), 400)
    wrong = lrpd.NonlinearModel(lambda x: lorenz96(x, 7.0), C=1.0, vectorized=True)
    error, coverage = experiment._replace(model=wrong).run()
    assert error < 0.5
    assert coverage > 0.85


def test_a_fixed_inflation_is_all_there_is():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lrpd.AccuracyWarning)
        result = lrpd.kalman_filter(*twin(lorenz96, fa(40, 20), 20)[:3], inflation=1.05)
    assert result.inflation[1:] == pytest.approx(1.05)


def with_forcing(x):
    return np.concatenate([lorenz96(x[..., :-1], x[..., -1:]), x[..., -1:]], axis=-1)


@pytest.mark.parametrize(("d", "rank"), [(40, 41), (400, 10), (400, 20)])
def test_a_constant_parameter_gets_a_calibrated_interval(d, rank):
    P = lrpd.FA.from_factor(np.zeros((d + 1, rank)), np.r_[np.full(d, 0.1), 1.0])
    model = lrpd.NonlinearModel(with_forcing, C=sp.eye_array(d, d + 1), vectorized=True)
    scores = []
    for seed in range(5):
        experiment = twin(lorenz96, fa(d, 1), 150, seed)
        prior = lrpd.Gaussian(np.r_[experiment.prior.mean, 8.0 + (-1) ** seed], P)
        result = lrpd.kalman_filter(model, prior, experiment.ys)
        scores.append((result.means[-1, -1] - 8.0) / result.variances[-1, -1] ** 0.5)
        assert result.variances[-1, -1] < 0.06**2
        assert result.final.cov.diagonal() == pytest.approx(result.variances[-1])
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_a_parameter_without_effect_keeps_its_variance():
    experiment = twin(lorenz96, fa(40, 1), 200)
    model = lrpd.NonlinearModel(lambda x: np.r_[lorenz96(x[:-1]), x[-1]], C=sp.eye_array(40, 41))
    P = lrpd.FA.from_factor(np.zeros((41, 16)), np.r_[np.full(40, 0.1), 2.0])
    prior = lrpd.Gaussian(np.r_[experiment.prior.mean, 5.0], P)
    result = lrpd.kalman_filter(model, prior, experiment.ys)
    assert (result.means[-1, -1], result.variances[-1, -1]) == pytest.approx((5.0, 2.0), rel=0.02)
