"""How a caller's f and h are called, what they may return, and what happens when they fail."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import lrpd
from problems.chaotic import fa, jacobian_of, lorenz96, low_rank, twin
from reference import assert_close

FORMS = {
    "LowRank": low_rank(40, 20),
    "PPCA": lrpd.PPCA.identity(40, 6, 0.1, rng=0),
    "FA": fa(40, 6),
    "blocks": lrpd.BlockFA.identity(40, 6, 0.1, block=10, rng=0),
    "full rank": fa(40, 40),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_step_is_one_call_at_few_points(name):
    P, shapes = FORMS[name], []

    def f(x):
        shapes.append(x.shape)
        return lorenz96(x)

    experiment = twin(lorenz96, P, 8)
    model = lrpd.NonlinearModel(f, C=1.0, vectorized=True)
    result = lrpd.kalman_filter(model, experiment.prior, experiment.ys)
    assert len(shapes) == 7
    assert max(shapes)[0] <= 2 * P.rank + 2 * (10 if name == "blocks" else 1) + 9
    assert (type(result.final.cov), result.final.cov.rank) == (type(P), P.rank)


def test_every_way_to_call_it_agrees():
    experiment = twin(lorenz96, fa(40, 6), 8)
    batch = lrpd.kalman_filter(*experiment[:3])

    def in_place(x):
        x[:] = lorenz96(x)
        return x

    for model, f in (
        (lrpd.NonlinearModel(in_place, C=1.0), None),
        (lrpd.DiscreteModel(C=1.0), in_place),
    ):
        kf = lrpd.KalmanFilter(model, experiment.prior)
        if f is not None:  # which begins as a linear filter
            kf = lrpd.KalmanFilter(
                model, lrpd.kalman_filter(*experiment[:2], experiment.ys[:1]).final
            )
        for n, y in enumerate(experiment.ys):
            if n:
                kf.predict(f=f)
            if n or f is None:
                kf.update(y)
        assert_close(kf.mean, batch.means[-1], 1e-9 if f is None else 0.05)


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("way", ["model", "function", "jacobian", "fixed"])
@pytest.mark.parametrize("after", ["update", "predict"])
def test_a_checkpoint_goes_on_to_the_bit(tmp_path, name, way, after):
    experiment = twin(lorenz96, FORMS[name], 6)
    model = experiment.model if way in ("model", "fixed") else lrpd.DiscreteModel(C=1.0)
    options = {"function": {"f": lorenz96}}.get(way, {})
    if way == "jacobian":
        options = {"f": lorenz96, "jacobian": jacobian_of(lorenz96)}

    def advance(kf, ys):
        for y in ys:
            kf.predict(**options)
            kf.update(y)

    kf = lrpd.KalmanFilter(model, experiment.prior, inflation=1.1 if way == "fixed" else "auto")
    advance(kf, experiment.ys[1:3])
    if after == "predict":
        kf.predict(**options)
    lrpd.save(tmp_path / "kf", kf)
    twins = [lrpd.load(tmp_path / "kf", model=model), pickle.loads(pickle.dumps(kf)), copy.copy(kf)]
    for each in (kf, *twins):
        each.update(experiment.ys[3])
        advance(each, experiment.ys[4:])
    for each in twins:
        assert np.array_equal([each.mean, each.variances], [kf.mean, kf.variances])


def test_a_model_with_a_function_is_not_saved(tmp_path):
    with pytest.raises(TypeError, match="a model without functions"):
        lrpd.save(tmp_path / "model", lrpd.NonlinearModel(np.sin))


def test_labelled_observations_of_h_are_matched():
    model = lrpd.NonlinearModel(np.sin, 0.1, h=lambda x: pd.Series({"b": x[1], "a": x[0] ** 3}))
    plain = lrpd.NonlinearModel(np.sin, 0.1, h=lambda x: [x[0] ** 3, x[1]])
    prior, ys = lrpd.Gaussian(1.0, fa(2, 2)), np.array([[1.0, 2.0], [np.nan, 0.5], [0.3, 0.2]])
    frame = pd.DataFrame(ys, pd.date_range("2020", periods=3), ["a", "b"])
    result = lrpd.kalman_smoother(model, prior, frame)
    assert_close(result.means, lrpd.kalman_smoother(plain, prior, ys).means)
    assert result.to_pandas().index.equals(frame.index)


def test_simulate_follows_f_and_h():
    model = lrpd.NonlinearModel(np.cos, 0.04, N=0.25, h=lambda x: x[:2] ** 2, B=1.0)
    us = np.ones((999, 3))
    states, ys = lrpd.simulate(model, lrpd.Gaussian(0, fa(3, 1)), 1000, us=us, rng=0)
    assert np.std(states[1:] - np.cos(states[:-1]) - us) == pytest.approx(0.2, rel=0.05)
    assert np.sqrt(np.mean((ys - states[:, :2] ** 2) ** 2)) == pytest.approx(0.5, rel=0.05)


def failing(how, at):
    def function(x, n):
        return x if n < at else {"nan": x * np.nan, "raises": None}[how].copy()

    return function


@pytest.mark.parametrize("how", ["nan", "raises"])
@pytest.mark.parametrize("name", ["f", "h"])
def test_a_failure_names_the_step_and_changes_nothing(name, how):
    functions = {"f": failing(how, 99), "h": failing(how, 99)} | {name: failing(how, 2)}
    model, prior = lrpd.NonlinearModel(**functions, time_varying=True), lrpd.Gaussian(1, fa(5, 2))
    kf = lrpd.KalmanFilter(model, prior)
    kf.predict(), kf.predict()
    before = kf.mean, kf.variances
    with pytest.raises(lrpd.IntegrationError, match=f"step 2: {name} r") as caught:
        kf.predict() if name == "f" else kf.update(np.ones(5))
    assert isinstance(caught.value.__cause__, AttributeError) == (how == "raises")
    assert np.array_equal(before, (kf.mean, kf.variances))
    assert kf.time == 2
    with pytest.raises(lrpd.IntegrationError, match=f"step [23]: {name} r"):
        lrpd.kalman_filter(model, prior, np.ones((5, 5)))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"f": np.eye(3)}, TypeError, "f must be a function"),
        ({"f": np.sin, "h": np.sin, "C": 1.0}, ValueError, "h takes the place of C"),
        ({"f": np.sin, "C": 1.0, "vectorized": "yes"}, TypeError, "vectorized must be"),
        ({"f": np.diff, "C": 1.0}, ValueError, r"f\(x\) must have 3 entries"),
        ({"f": np.transpose, "C": 1.0, "vectorized": True}, ValueError, "f is vectorized"),
        ({"f": np.sin, "h": np.diff}, ValueError, r"h\(x\) must have 3 entries"),
    ],
)
def test_bad_functions(arguments, error, message):
    with pytest.raises(error, match=message):
        lrpd.kalman_filter(
            lrpd.NonlinearModel(**arguments), lrpd.Gaussian(1, fa(3, 1)), np.ones((2, 3))
        )


@pytest.mark.parametrize(
    "call",
    [
        lambda model, prior, ys: lrpd.kalman_smoother(model, prior, ys, rtol=0.1),
        lambda model, prior, ys: lrpd.sample_paths(model, prior, ys, 2),
        lambda model, prior, ys: lrpd.kalman_bucy(model, prior, ys, [0, 1]),
        lambda model, prior, ys: lrpd.steady_state(model, prior.cov),
        lambda model, prior, ys: lrpd.solve_riccati(model, prior.cov, (0, 1)),
        lambda model, prior, ys: lrpd.fit_parameters(lambda x: (model, prior), [0.0], ys),
    ],
)
def test_calls_for_linear_models_refuse_it(call):
    with pytest.raises((TypeError, ValueError), match=r"[lL]inear|ContinuousModel"):
        call(lrpd.NonlinearModel(np.sin, C=1.0), lrpd.Gaussian(1, fa(3, 1)), np.ones((2, 3)))


def test_a_map_of_states_is_not_taken_for_a_matrix():
    with pytest.raises(TypeError, match="NonlinearModel"):
        lrpd.DiscreteModel(lorenz96)
    for f in (np.tanh, lambda x: 0.9 * x + np.sin(x)):
        with pytest.warns(UserWarning, match="NonlinearModel"):
            lrpd.DiscreteModel(f)
    for F in (lambda n: 0.9 + 0.1 * np.sin(n), lambda x: np.cos(x) * np.eye(2), lambda _: 0.5):
        assert lrpd.DiscreteModel(F).F is F


@pytest.mark.parametrize("rank", [2, 10])
def test_a_linear_filter_that_lost_track_says_so_once(rng, rank):
    model, prior = lrpd.DiscreteModel(1.0, 1e-4, 1.0, 1.0), lrpd.Gaussian(0, fa(10, rank))
    with pytest.warns(lrpd.AccuracyWarning, match="lost track") as caught:
        lrpd.kalman_smoother(model, prior, rng.standard_normal((200, 10)).cumsum(axis=0))
    assert len(caught) == 1


def test_outliers_are_no_lost_track(rng):
    ys = rng.standard_normal(3000)
    ys[::50] = 30.0
    result = lrpd.kalman_filter(
        lrpd.DiscreteModel(0.0, 0.1, 1.0, 0.9), lrpd.Gaussian(0, fa(1, 1)), ys
    )
    assert result.nis.mean() > 10


@pytest.mark.parametrize("fault", ["noise", "mixed rows"])
def test_an_f_that_is_no_function_of_the_state_is_reported(rng, fault):
    f = (
        (lambda x: x + rng.standard_normal(x.shape))
        if fault == "noise"
        else lambda x: np.roll(x, 1)
    )
    kf = lrpd.KalmanFilter(lrpd.NonlinearModel(f, vectorized=True), lrpd.Gaussian(1, fa(5, 2)))
    with pytest.warns(lrpd.AccuracyWarning, match="two different values"):
        kf.predict()
