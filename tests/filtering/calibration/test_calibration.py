"""Below full rank, the stated error is the actual one, and the readings never do harm."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import ortho_group

import lrpd
import reference
from cases import covariance, every_form
from problems import twins
from reference import assert_close, assert_estimates, dense

slow = pytest.mark.unsanitized


def assert_honest(blind, filtered, smoothed, warned=False, smoothing=1.03):
    assert filtered.rmse <= (2.0 if warned else 1.02) * blind
    assert filtered.coverage >= 0.88
    assert 0.7 <= filtered.spread <= 1.6
    assert smoothed.rmse <= smoothing * filtered.rmse
    assert smoothed.coverage >= 0.85
    assert 0.6 <= smoothed.spread <= 2.0


@slow
@pytest.mark.parametrize(
    ("make", "rank", "share"),
    [
        (twins.wave, 5, 0.7),
        (twins.wave, 10, 0.7),
        (twins.wave, 20, 0.5),
        (twins.ar2, 5, 0.75),
        (twins.pairs, 5, 0.8),
        (twins.noiseless, 5, 0.5),
        (twins.noiseless, 20, 0.6),
        (twins.exact_sensors, 8, 0.7),
        (twins.exact_sensors, 20, 0.6),
        (twins.seasonal, 5, 0.8),
        (twins.seasonal, 20, 0.4),
        (twins.fleet, 6, 0.1),
        (twins.local_noise, 10, 0.8),
    ],
)
def test_models_that_the_form_cannot_hold(make, rank, share):
    twin = make()
    draws = 5 if make in (twins.noiseless, twins.seasonal) else 2  # their errors hardly renew
    blind, filtered, smoothed = twin.scores(twin.prior(lrpd.FA, rank), draws=draws)
    assert_honest(blind, filtered, smoothed)
    assert filtered.rmse <= share * blind


@pytest.mark.parametrize("form", [lrpd.LowRank, lrpd.PPCA])
@pytest.mark.parametrize("make", [pytest.param(twins.wave, marks=slow), twins.ar2])
def test_the_other_forms_are_honest_too(form, make):
    twin = make()
    assert_honest(*twin.scores(twin.prior(form, 5), draws=2))


def random_twin(seed):
    rng = np.random.default_rng(seed)
    half = rng.integers(20, 60)
    dim, count = 2 * half, rng.integers(3, half)
    if seed % 3 == 0:  # non-normal
        bands = [rng.uniform(0.3, 0.6, dim), rng.uniform(0.2, 0.5, dim - 1), -0.2]
        F = sp.diags_array(bands, offsets=[0, -1, -2], shape=(dim, dim), format="csr")
    elif seed % 3 == 1:  # oscillating
        turns = 2 * np.cos(rng.uniform(0.2, 2.8, half))
        F = sp.block_diag([[[0.9 * turn, -0.81], [1.0, 0.0]] for turn in turns], format="csr")
    else:
        F = rng.uniform(0.8, 0.99) * ortho_group.rvs(dim, random_state=rng)
    q = rng.uniform(0.01, 0.2, dim) * (rng.random(dim) < rng.choice([0.0, 0.5, 1.0]))
    G = rng.standard_normal((dim, rng.integers(3, 8))) / 4
    C = twins.points(dim, rng.permutation(dim)[:count])
    if rng.random() < 0.5:
        C = sp.csr_array(C + C @ twins.ring(dim, {1: rng.uniform(-1, 1)}))
    N = rng.uniform(0.01, 0.5, count) * (np.arange(count) >= rng.choice([0, 2]))
    gap = range(20, 20 + rng.choice([0, 10]))
    return twins.Twin(F, q, C, N, 50, G, gap, rng.choice([0.0, 0.3])), int(rng.integers(1, 9))


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(n, marks=slow) for n in range(2, 18))])
def test_random_stable_models(seed):
    twin, rank = random_twin(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lrpd.AccuracyWarning)
        scores = twin.scores(twin.prior(lrpd.FA if seed % 2 else lrpd.PPCA, rank), draws=2)
    assert_honest(*scores, warned=bool(caught))


@slow
def test_a_large_state_does_with_few_errors():
    twin = twins.wave(10_000)
    twin.steps = 40
    assert_honest(*twin.scores(twin.prior(lrpd.FA, 4), draws=1))


def beside(twin, F, q, variance, cells):
    """The twin with other states after its own, and a prior that gives those a `variance`."""
    count = F.shape[0]
    C = sp.block_diag([twin.C, twins.points(count, cells)], format="csr")
    F, q = sp.block_diag([twin.F, F], format="csr"), np.r_[twin.q, np.full(count, q)]
    psi = np.r_[np.ones(twin.dim), np.full(count, variance)]
    U = lrpd.FA.identity(len(psi), 5, rng=0).U
    return twins.Twin(F, q, C, twin.N, 60), lrpd.Gaussian(0.0, lrpd.FA(U, 0.0, psi))


@slow
@pytest.mark.parametrize(
    "others",
    [
        (sp.eye_array(2), 0.0, 1e12, [0]),
        (0.9 * sp.eye_array(20), 1e4, 1e4, np.s_[:]),
        (0.3 * twins.curvature(20_000) + 0.95 * sp.eye_array(20_000), 1.0, 1.0, np.s_[::10]),
    ],
    ids=["unknown", "large", "many"],
)
def test_other_states_do_not_hide_a_few_that_go_wrong(others):
    twin, prior = beside(twins.wave(20), *others)
    # All states share one length of the smoother's step, so a few among many may not gain by it.
    smoothing = 1.1 if twin.dim > 1000 else 1.03
    assert_honest(*twin.scores(prior, draws=2, states=np.s_[:40]), smoothing=smoothing)


@every_form
def test_variances_may_decay_to_nothing(form):
    twin = twins.Twin(twins.ring(70, {-1: 0.02, 0: 0.04, 1: 0.02}), 0.0, np.eye(2, 70), 1.0, 170)
    estimates = lrpd.kalman_filter(twin.model, twin.prior(form, 3), twin.draw(0)[1])
    assert not estimates.variances[-1].any()


@pytest.mark.parametrize("run", twins.RUNS)
def test_a_form_that_loses_nothing_is_left_alone(rng, run):
    P, ys = covariance(lrpd.FA, rng, 90, 3), rng.standard_normal((6, 30))
    C, F = twins.points(90, np.s_[::3]), rng.uniform(0.5, 1.0, 90)
    model, prior = lrpd.DiscreteModel(F, 0.0, C, 0.5), lrpd.Gaussian(0.0, P)
    auto, plain = run(model, prior, ys), run(model, prior, ys, inflation=1.0)
    assert np.array_equal(auto.means, plain.means)
    assert np.array_equal(auto.variances, plain.variances)
    assert np.all(auto.inflation == 1.0)
    matrices = np.diag(F), np.zeros((90, 90)), C.toarray(), 0.5 * np.eye(30)
    truths = reference.kalman(prior.mean, dense(P), ys, *matrices)
    assert_estimates(auto, truths[run is lrpd.kalman_smoother])


@every_form
@pytest.mark.parametrize("run", twins.RUNS)
def test_a_seed_repeats_to_the_bit(form, run):
    twin = twins.wave()
    prior, ys = twin.prior(form, 3), twin.draw(0)[1][:12]
    first, again, other = (run(twin.model, prior, ys, rng=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.means, again.means)
    assert np.array_equal(first.variances, again.variances)
    assert not np.array_equal(first.variances, other.variances)


def test_the_variances_owe_nothing_to_the_readings():
    twin = twins.wave()
    prior, ys = twin.prior(lrpd.FA, 3), twin.draw(0)[1][:12]
    for run in twins.RUNS:
        real, wild = (run(twin.model, prior, scale * ys) for scale in (1.0, 100.0))
        assert_close(wild.variances, real.variances)
        assert_close(wild.means, 100.0 * real.means)


def crowded():
    """Six strong sources of noise, and accurate sensors that mix all the states."""
    rng = np.random.default_rng(2)
    F = sp.diags_array([0.3, -0.2, 0.5], offsets=[-1, 0, 1], shape=(100, 100), format="csr")
    G = rng.standard_normal((100, 6))
    return twins.Twin(F, 0.0, rng.standard_normal((6, 100)), 1e-4, 100, G)


@pytest.mark.parametrize("run", twins.RUNS)
def test_a_useless_rank_warns_once(run):
    twin = crowded()
    truth, ys = twin.draw(0)
    with pytest.warns(lrpd.AccuracyWarning, match="rank 1 is too low.*Try") as caught:
        estimates = run(twin.model, twin.prior(lrpd.FA, 1), ys)
    assert [warning.filename for warning in caught] == [__file__]
    assert twins.score(truth, estimates.means, estimates.variances).coverage > 0.85


def test_sensors_that_tell_little_are_no_fault_of_the_rank():
    twin = twins.Twin(twins.ring(300, {0: 0.5, 1: 0.4}), 0.1, twins.points(300, [0]), 0.1, 60)
    blind, filtered, _ = twin.scores(twin.prior(lrpd.FA, 2), draws=1)
    assert 0.98 * blind < filtered.rmse < 1.01 * blind


def test_an_error_that_runs_away_warns_once(tmp_path):
    F = 1.3 * ortho_group.rvs(80, random_state=0)
    model = lrpd.DiscreteModel(F, 0.01, twins.points(80, [0, 40]), 0.01)
    kf = lrpd.KalmanFilter(model, lrpd.Gaussian(0.0, lrpd.FA.identity(80, 1, rng=0)))

    def run(kf):
        for _ in range(100):
            kf.update([0.0, 0.0])
            kf.predict()

    with pytest.warns(lrpd.AccuracyWarning, match="growing without bound") as caught:
        run(kf)
    assert len(caught) == 1
    lrpd.save(tmp_path / "kf", kf)
    run(lrpd.load(tmp_path / "kf"))
