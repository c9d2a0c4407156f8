"""What users check and tune a filter with: nis, logliks, inflation, gate and residual."""

import numpy as np
import pytest

import lrpd
import reference
from cases import covariance, every_form, spd
from problems import twins
from reference import assert_close, assert_estimates, dense


@pytest.fixture
def problem(rng):
    F, Q, C, N = rng.standard_normal((5, 5)) / 3, spd(rng, 5), rng.random((3, 5)), spd(rng, 3)
    ys = rng.standard_normal((6, 3))
    ys[1, 0], ys[3] = np.nan, np.nan
    return (F, Q, C, N), lrpd.Gaussian(1.0, covariance(lrpd.FA, rng, 5, 5)), ys


@pytest.mark.parametrize("run", twins.RUNS)
@pytest.mark.parametrize("inflation", ["auto", 1.0, 1.3])
def test_each_step_has_its_figures(problem, run, inflation):
    (F, Q, C, N), prior, ys = problem
    estimates = run(lrpd.DiscreteModel(F, Q, C, N), prior, ys, inflation=inflation)
    factor = 1.0 if inflation == "auto" else inflation
    mean, P = prior.mean, dense(prior.cov)
    for n, y in enumerate(ys):
        if n:
            mean, P = F @ mean, factor * (F @ P @ F.T + Q)
        seen = ~np.isnan(y)
        innovation, total = (y - C @ mean)[seen], (C @ P @ C.T + N)[np.ix_(seen, seen)]
        if seen.any():
            nis = innovation @ np.linalg.solve(total, innovation) / seen.sum()
            assert_close(estimates.nis[n], nis)
        step = reference.kalman(mean, P, [y], None, None, C, N)[0]
        mean, P = step.means[0], step.P
        assert estimates.logliks[n] == pytest.approx(step.loglik)
    assert_close(dense(estimates.final.cov), P)
    assert np.isnan(estimates.nis[3])
    assert estimates.readings.tolist() == [3, 2, 3, 0, 3, 3]
    assert estimates.inflation.tolist() == [1.0] + 5 * [factor]


@pytest.mark.parametrize("rank", [2, 12])
def test_an_inflated_smoother_is_that_of_the_noise_that_inflation_adds(rng, rank):
    """Without noise or a diagonal, P stays of its rank, and the added noise follows from it."""
    F, C, N = rng.standard_normal((12, 12)) / 4, rng.standard_normal((2, 12)), np.eye(2)
    P, ys = covariance(lrpd.LowRank, rng, 12, rank), rng.standard_normal((4, 2))
    noises, now = [], dense(P)
    for y in ys:
        now = F @ reference.kalman(np.zeros(12), now, [y], None, None, C, N)[0].P @ F.T
        noises.append(0.2 * now)
        now = 1.2 * now
    truth = reference.kalman(np.zeros(12), dense(P), ys, F, noises.__getitem__, C, N)[1]
    model, prior = lrpd.DiscreteModel(F, 0.0, C, N), lrpd.Gaussian(0.0, P)
    assert_estimates(lrpd.kalman_smoother(model, prior, ys, inflation=1.2), truth, 1e-5)


def test_the_figures_follow_the_kept_steps(problem):
    matrices, prior, ys = problem
    whole, thin = (
        lrpd.kalman_filter(lrpd.DiscreteModel(*matrices), prior, ys, every=every)
        for every in (1, 2)
    )
    for name in ("logliks", "nis", "inflation", "readings"):
        assert np.array_equal(getattr(thin, name), getattr(whole, name)[::2])


def test_nis_tells_a_model_that_fits_from_one_that_does_not():
    twin = twins.noiseless()
    prior, ys = twin.prior(lrpd.FA, 5), twin.draw(0)[1]
    assert 0.85 < lrpd.kalman_filter(twin.model, prior, ys).nis.mean() < 1.15
    sure = lrpd.DiscreteModel(twin.F, 0.0, twin.C, twin.N / 10)
    with pytest.warns(lrpd.AccuracyWarning, match="lost track"):
        assert lrpd.kalman_filter(sure, prior, ys).nis.mean() > 4.0


@every_form
@pytest.mark.parametrize("run", twins.RUNS)
def test_a_gated_reading_is_a_missing_one(form, run):
    twin = twins.wave()
    prior = twin.prior(form, 4)
    spiked, holed = (twin.draw(0, prior)[1][:15] for _ in range(2))
    for where in (np.s_[4, 2], np.s_[9]):
        spiked[where], holed[where] = 1e3, np.nan
    gated, missing = run(twin.model, prior, spiked, gate=8.0), run(twin.model, prior, holed)
    assert_estimates(gated, missing, 1e-12)
    assert np.array_equal(gated.readings, missing.readings)


@pytest.mark.parametrize(("y", "used"), [(3.99, True), (-4.01, False)])
def test_the_gate_counts_standard_deviations_of_the_innovation(y, used):
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(4, 1, 3.0, rng=0))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(C=np.eye(1, 4), N=1.0), prior, gate=2.0)
    kf.update([y])
    assert kf.mean[0] == pytest.approx(0.75 * y * used)


def test_a_bearing_may_cross_the_cut(rng):
    def wrapped(y, predicted):
        return (y - predicted + np.pi) % (2 * np.pi) - np.pi

    def track(**options):
        prior = lrpd.Gaussian([-5.0, 1.0], lrpd.FA.identity(2, 2, 0.01, rng=0))
        kf, worst = lrpd.KalmanFilter(lrpd.DiscreteModel(1.0, [1e-6, 0.02], N=1e-4), prior), 0.0
        for north in np.linspace(1.0, -1.0, 20):
            kf.update(
                [np.arctan2(north, -5.0) % (2 * np.pi) + 0.01 * rng.standard_normal()],
                h=lambda x: [np.arctan2(x[1], x[0])],
                jacobian=lambda x: np.array([[-x[1], x[0]]]) / (x @ x),
                **options,
            )
            worst = max(worst, abs(kf.mean[1] - north))
            kf.predict()
        return worst

    assert track(residual=wrapped) < 0.2 < 0.9 < track()


def test_a_residual_works_with_c_and_with_gaps():
    prior = lrpd.Gaussian([3.0, 3.0], lrpd.FA.identity(2, 1, rng=0))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(C=1.0, N=1.0), prior)
    kf.update([3.2 - 2 * np.pi, np.nan], residual=lambda y, z: np.angle(np.exp(1j * (y - z))))
    assert_close(kf.mean, [3.1, 3.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inflation": "adaptive"}, 'inflation must be "auto" or'),
        ({"inflation": 0.0}, "inflation"),
        ({"inflation": 0.9}, "at least 1 in a smoother"),
        ({"gate": -1.0}, "gate"),
        ({"gate": True}, "gate must be None or a number"),
        ({"rng": "seed"}, "rng"),
    ],
)
def test_bad_options_are_named(problem, options, message):
    matrices, prior, ys = problem
    with pytest.raises((ValueError, TypeError), match=message):
        lrpd.kalman_smoother(lrpd.DiscreteModel(*matrices), prior, ys, **options)


def test_a_bad_residual_leaves_the_filter_as_it_was(problem):
    matrices, prior, ys = problem
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(*matrices), prior)
    for residual in (lambda y, z: y[:2], lambda y, z: np.nan * y):
        with pytest.raises(ValueError, match="residual"):
            kf.update(ys[0], residual=residual)
    assert np.array_equal(kf.mean, prior.mean)


def lorenz96(x, h=0.05):
    def rate(x):
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8.0

    a = rate(x)
    b = rate(x + 0.5 * h * a)
    c = rate(x + 0.5 * h * b)
    return x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))


@pytest.mark.unsanitized
@pytest.mark.parametrize("inflation", [1.1, "auto"])
def test_the_extended_filter_tracks_lorenz_96(rng, inflation):
    def jacobian(x):
        return lorenz96(x[:, None] + 1e-20j * np.eye(40)).imag / 1e-20

    x = 8.0 + rng.standard_normal(40)
    for _ in range(500):
        x = lorenz96(x)
    prior = lrpd.Gaussian(x + rng.standard_normal(40), lrpd.FA.identity(40, 10, rng=0))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(Q=0.0, C=1.0, N=1.0), prior, inflation=inflation)
    rows = []
    for _ in range(1200):
        x = lorenz96(x)
        kf.predict(f=lorenz96, jacobian=jacobian)
        kf.update(x + rng.standard_normal(40))
        rows.append((x, kf.mean, kf.variances))
    found = twins.score(*np.swapaxes(rows, 0, 1))
    assert found.rmse <= 0.30
    assert found.coverage >= 0.9
