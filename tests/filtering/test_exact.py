"""The smoother and its paths with `rtol`, beside the dense ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import lrpd
import reference
from lrpd.filtering.exact import smoother
from reference import assert_close, dense

D, STEPS = 72, 12
FORMS = (lrpd.LowRank, lrpd.PPCA, lrpd.FA, lrpd.BlockFA)
I = sp.eye_array(D, format="csr")  # noqa: E741


def ring(centre, ahead, behind, size=D):
    shift = sp.csr_array(np.roll(np.eye(size), 1, axis=0))
    return sp.csr_array(centre * sp.eye_array(size) + ahead * shift + behind * shift.T)


def matrix(M, size):
    return M.toarray() if sp.issparse(M) else M if np.ndim(M) == 2 else np.eye(size) * M


def prior_of(form, dim=D, rank=3):
    if form is lrpd.LowRank:
        return lrpd.Gaussian(1.0, form(lrpd.FA.identity(dim, rank, rng=0).U, np.eye(rank)))
    blocks = {"block": 2} if form is lrpd.BlockFA else {}
    return lrpd.Gaussian(np.cos(np.arange(dim)), form.identity(dim, rank, rng=0, **blocks))


def truth_of(prior, ys, F, Q, C, N, push=None):
    d, k = prior.cov.dim, ys.shape[1]
    matrices = (M if callable(M) else matrix(M, n) for M, n in ((F, d), (Q, d), (C, d), (N, k)))
    return reference.kalman(prior.mean, dense(prior.cov), ys, *matrices, push)[1]


def observed(model, prior, steps=STEPS, **options):
    ys = lrpd.simulate(model, prior, steps, rng=1, **options)[1]
    ys[np.random.default_rng(2).random(ys.shape) < 0.2] = np.nan
    ys[3] = np.nan
    return ys


def assert_exact(estimates, truth, rtol):
    """The means within `rtol`, and the variances as near as 64 simulated errors can bring them."""
    floor = 1e-12 * truth.variances.max()
    assert np.mean((estimates.means - truth.means) ** 2 / (abs(truth.variances) + floor)) <= rtol**2
    ratios = (estimates.variances + floor) / (abs(truth.variances) + floor)
    assert 0.85 < np.median(ratios) < 1.2
    assert np.mean((ratios < 0.55) | (ratios > 1.8)) < 0.01


def kinds_of_sensors():
    rng = np.random.default_rng(3)
    tridiagonal = ring(1.0, 0.3, 0.3, 40) / 10
    return {
        "points": (I[::3], 0.1),
        "every state": (1.0, rng.uniform(0.1, 1, D)),
        "repeated points": (I[rng.integers(0, 20, 40)], rng.uniform(0.1, 1, 40)),
        "points without noise": (I[::6], 0.0),
        "within blocks": (sp.kron(sp.eye_array(D // 2), [[1, 0.5], [0.2, 1]], "csr")[::-1], 0.1),
        "few dense": (rng.standard_normal((4, D)), np.eye(4) + 0.5),
        "many dense": (rng.standard_normal((120, D)), rng.uniform(1, 9, 120)),
        "many dense, correlated": (rng.standard_normal((400, D)), 50 * ring(1, 0.3, 0.3, 400)),
        "many dense, dense noise": (rng.standard_normal((400, D)), 50 * np.eye(400) + 10),
        "sparse, correlated": (ring(1, 0.5, 0.2)[:40], tridiagonal),
    }


SENSORS = kinds_of_sensors()


@pytest.mark.parametrize("form", [lrpd.FA, lrpd.BlockFA])
@pytest.mark.parametrize("kind", SENSORS)
def test_every_kind_of_sensor(kind, form):
    matrices, prior = (ring(0.6, 0.3, 0.08), 0.1, *SENSORS[kind]), prior_of(form)
    ys = observed(model := lrpd.DiscreteModel(*matrices), prior, 6)
    smoothed = lrpd.kalman_smoother(model, prior, ys, rtol=1e-4)
    assert_exact(smoothed, truth_of(prior, ys, *matrices), 1e-4)
    assert 0 < smoothed.iterations < 20


@pytest.mark.parametrize("inflation", ["auto", 1.0, 1.2])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_with_controls_and_local_noise(form, inflation):
    Q, B, prior = ring(0.2, 0.09, 0.09), np.tri(D, 2), prior_of(form)
    model, us = lrpd.DiscreteModel(ring(0.6, 0.3, 0.08), Q, I[::2], 0.05, B=B), np.tri(STEPS, 2)
    ys = observed(model, prior, us=us)
    smoothed = lrpd.kalman_smoother(model, prior, ys, us=us, inflation=inflation, rtol=1e-3)
    truth = truth_of(prior, ys, model.F, Q, I[::2], 0.05, lambda n: B @ us[n])
    assert_exact(smoothed, truth, 1e-3)
    assert type(smoothed.final.cov) is form
    assert_close(smoothed.final.mean, smoothed.means[-1])
    if form is lrpd.FA:
        assert_close(smoothed.final.cov.diagonal(), smoothed.variances[-1])


def test_matrices_that_vary_and_share_one_buffer():
    buffer, prior = np.empty((D, D)), prior_of(lrpd.FA)

    def F(n):
        buffer[...] = ring(0.6, 0.3 * np.cos(n), 0.1).toarray()
        return buffer

    Q, C = (lambda n: 0.1 * (1 + n % 3) * np.eye(D)), (lambda n: np.eye(D)[n % 3 :: 3])
    ys = observed(model := lrpd.DiscreteModel(F, Q, C, 0.1), prior)
    smoothed = lrpd.kalman_smoother(model, prior, iter(ys), rtol=1e-3)
    assert_exact(smoothed, truth_of(prior, ys, F, Q, C, 0.1), 1e-3)


def test_an_unstable_model_whose_open_loop_would_lose_every_digit():
    F, prior = ring(1.2, 0.3, 0.1), prior_of(lrpd.FA)
    ys = np.random.default_rng(0).standard_normal((100, D))
    model = lrpd.DiscreteModel(aslinearoperator(F), 0.1, 1.0, 0.5)
    smoothed = lrpd.kalman_smoother(model, prior, ys, rtol=1e-3)
    full = lrpd.Gaussian(prior.mean, lrpd.FA.identity(D, D, rng=0))
    assert_exact(smoothed, lrpd.kalman_smoother(model, full, ys), 1e-3)


def test_states_that_only_later_observations_make_certain():
    """A delay line, which sensors without noise read at its ends."""
    F = sp.kron(sp.eye_array(D // 3), [[0.9, 0, 0], [1, 0, 0], [0, 1, 0]], "csr")
    matrices, prior = (F, np.tile([1.0, 0, 0], D // 3), I[2::3], 0.0), prior_of(lrpd.FA)
    ys = observed(model := lrpd.DiscreteModel(*matrices), prior)
    assert_exact(
        lrpd.kalman_smoother(model, prior, ys, rtol=0.01), truth_of(prior, ys, *matrices), 0.01
    )


def test_a_diffuse_prior():
    F = sp.kron(sp.eye_array(D // 2), [[1, 1], [0, 1]], "csr")
    model = lrpd.DiscreteModel(F, 0.1, I[::2], 1.0)
    ys = observed(model, prior_of(lrpd.FA))
    low, full = (lrpd.Gaussian(0.0, lrpd.FA.identity(D, p, 1e6, rng=0)) for p in (3, D))
    assert_exact(
        lrpd.kalman_smoother(model, low, ys, rtol=0.01), lrpd.kalman_smoother(model, full, ys), 0.01
    )


def test_seasonal_series_with_a_diffuse_prior():
    """A few huge eigenvalues make the columns of each block nearly dependent."""
    F = np.eye(18, k=-1)
    F[0, 0], F[1, 0], F[1, 1:] = 1.0, 0.0, -1.0
    F, C = (sp.kron(np.eye(4), M, "csr") for M in (F, np.eye(1, 18) + np.eye(1, 18, 1)))
    model = lrpd.DiscreteModel(F, np.tile(0.01 * (np.arange(18) < 2), 4), C, 0.1)
    low, full = (lrpd.Gaussian(0.0, lrpd.FA.identity(D, p, 1e7, rng=0)) for p in (6, D))
    ys = observed(model, low, 40)
    smoothed = lrpd.kalman_smoother(model, low, ys, rtol=0.01)
    assert_exact(smoothed, lrpd.kalman_smoother(model, full, ys), 0.01)
    assert smoothed.iterations < 20


@pytest.mark.unsanitized
@pytest.mark.parametrize(
    ("dim", "rate", "varies"), [(D, 30, True), (260, 2, False), (260, 60, False)]
)
def test_continuous_models(dim, rate, varies):
    A, E, B = rate * ring(-1.1, 0.8, 0.2, dim), ring(1.0, 0.1, 0.1, dim), np.tri(dim, 1)
    C, times, us = np.eye(dim)[::20], [0.0, 0.2, 0.2, 0.7], np.ones((3, 1))
    Q = (lambda t: rate * (1.0 + (t >= 0.2))) if varies else rate
    model, prior = lrpd.ContinuousModel(A, Q, C, 0.1, B=B, E=E), prior_of(lrpd.FA, dim)
    ys, inverse = np.cos(np.arange(4 * len(C)).reshape(4, -1)), np.linalg.inv(E.toarray())
    steps = [
        reference.discretized(inverse @ A, q * rate * inverse @ inverse.T, inverse @ B, h)
        for q, h in zip((1, 1, 1 + varies), np.diff(times), strict=True)
    ]
    F, W, push = (lambda n, i=i: steps[n][i] for i in range(3))
    truth = truth_of(prior, ys, F, W, C, 0.1, lambda n: push(n)[:, 0])
    assert_exact(lrpd.kalman_smoother(model, prior, ys, times=times, us=us, rtol=1e-3), truth, 1e-3)


@pytest.mark.unsanitized
@settings(max_examples=15)
@given(st.sampled_from(FORMS[1:]), st.sampled_from([0.1, 0.01]), st.integers(0, 2**30))
def test_random_models(form, rtol, seed):
    rng = np.random.default_rng(seed)
    F = rng.standard_normal((D, D)) * (rng.random((D, D)) < 0.04) + rng.uniform(0, 2) * np.eye(D)
    F = sp.csr_array(F * rng.uniform(0.7, 1.1) / abs(np.linalg.eigvals(F)).max())
    G = rng.standard_normal((D, rng.integers(1, 9))) * 10 ** rng.uniform(-2, 0)
    Q = G @ G.T + np.diag(rng.integers(0, 2, D) * 10 ** rng.uniform(-3, 0))
    C = rng.choice([I, ring(1, 0.5, 0)])[rng.permutation(D)[: rng.integers(3, D)]]
    matrices, prior = (F, Q, C, 10 ** rng.uniform(-2, 0)), prior_of(form, rank=rng.integers(1, 8))
    ys = observed(model := lrpd.DiscreteModel(*matrices), prior, 20)
    assert_exact(
        lrpd.kalman_smoother(model, prior, ys, rtol=rtol), truth_of(prior, ys, *matrices), rtol
    )


def string(size=40, h=0.5):
    """A damped string, on which the smoother of rank 5 has five times the least error."""
    L, eye = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)), np.eye(size)
    F = sp.block_array([[eye + h * h * L, 0.99 * h * eye], [h * L, 0.99 * eye]], format="csr")
    return F, np.repeat([0.0, 1e-3], size), np.eye(2 * size)[:size:5], 0.01


def test_the_stated_variances_are_those_of_the_actual_errors():
    model, prior = lrpd.DiscreteModel(*string()), prior_of(lrpd.FA, 80, 5)
    errors, variances = [], []
    for seed in range(3):
        states, ys = lrpd.simulate(model, prior, 50, rng=seed)
        smoothed = lrpd.kalman_smoother(model, prior, ys, rtol=0.01)
        errors.append(smoothed.means - states)
        variances.append(smoothed.variances)
    assert 0.91 < np.mean(np.square(errors) < 1.96**2 * np.array(variances)) < 0.98
    assert 0.8 < np.sqrt(np.mean(variances) / np.mean(np.square(errors))) < 1.25
    default = lrpd.kalman_smoother(model, prior, ys)
    assert default.iterations is None
    assert np.std(default.means - states) > 1.5 * np.std(errors[-1])


def test_paths_have_the_posterior_of_a_regional_mean_and_of_a_change():
    (F, Q, C, N), prior, steps = string(), prior_of(lrpd.FA, 80, 5), 20
    ys = lrpd.simulate(model := lrpd.DiscreteModel(F, Q, C, N), prior, steps, rng=0)[1]
    paths = lrpd.sample_paths(model, prior, ys, 600, rtol=0.01, rng=0).reshape(600, -1)

    powers = [np.linalg.matrix_power(F.toarray(), n) for n in range(steps)]
    flow = np.block([[powers[i - j] * (i >= j) for j in range(steps)] for i in range(steps)])
    P, H = flow * np.r_[np.ones(80), np.tile(Q, steps - 1)] @ flow.T, np.kron(np.eye(steps), C)
    gain = np.linalg.solve(H @ P @ H.T + N * np.eye(len(H)), H @ P).T
    mean = flow[:, :80] @ prior.mean
    mean, P = mean + gain @ (ys.ravel() - H @ mean), P - gain @ H @ P
    regional, change = np.zeros((2, steps, 80))
    regional[8, 10:30], change[[12, 13], 17] = 1 / 20, [-1, 1]
    for w in (regional.ravel(), change.ravel()):
        assert np.var(paths @ w) == pytest.approx(w @ P @ w, rel=0.2)
        assert abs(np.mean(paths @ w) - w @ mean) < 4 * np.sqrt(w @ P @ w / 600)


def test_stopping_short_gives_a_warning_and_honest_variances(monkeypatch):
    monkeypatch.setattr(smoother, "_MOST_ITERATIONS", 2)
    model, prior = lrpd.DiscreteModel(*string()), prior_of(lrpd.FA, 80, 5)
    states, ys = lrpd.simulate(model, prior, 60, rng=0)
    with pytest.warns(lrpd.AccuracyWarning, match="stopped after 2 iterations"):
        smoothed = lrpd.kalman_smoother(model, prior, ys, rtol=0.01)
    assert 0.7 < np.sqrt(smoothed.variances.mean() / np.mean((smoothed.means - states) ** 2)) < 1.4


def test_full_rank_needs_no_iteration_and_no_data_needs_none():
    model = lrpd.DiscreteModel(ring(0.6, 0.3, 0.08), 0.1, I[::3], 0.1)
    ys, full = observed(model, prior_of(lrpd.FA)), prior_of(lrpd.FA, rank=D)
    smoothed = lrpd.kalman_smoother(model, full, ys, rtol=0.1)
    assert smoothed.iterations == 0
    reference.assert_estimates(smoothed, truth_of(full, ys, model.F, 0.1, I[::3], 0.1))
    unseen = lrpd.kalman_smoother(model, prior_of(lrpd.FA), np.nan * ys, rtol=0.1)
    assert unseen.iterations == 0
    assert_exact(unseen, truth_of(full, np.nan * ys, model.F, 0.1, I[::3], 0.1), 1e-9)
    assert lrpd.kalman_smoother(model, prior_of(lrpd.FA), ys[:0], rtol=0.1).means.shape == (0, D)


def test_the_options_of_the_smoother_apply(capsys):
    model, prior = lrpd.DiscreteModel(ring(0.6, 0.3, 0.08), 0.1, I[::3], 0.1), prior_of(lrpd.FA)
    ys = observed(model, prior)
    ys[5, 0] = np.nan
    whole = lrpd.kalman_smoother(model, prior, ys, rtol=1e-8)
    ys[5, 0] = 1e3
    options = {"gate": 8.0, "every": 5, "components": [0, 7], "progress": True}
    part = lrpd.kalman_smoother(model, prior, ys, rtol=1e-8, **options)
    assert_close(part.means, whole.means[::5, [0, 7]], 1e-6)
    assert "Conjugate gradients: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("rtol", [0.0, -1.0, 1.0, np.nan, "tight"])
def test_a_bad_rtol_is_refused(rtol):
    problem = lrpd.DiscreteModel(0.9, 1.0, 1.0), prior_of(lrpd.FA), np.zeros((2, D))
    with pytest.raises((TypeError, ValueError), match="rtol"):
        lrpd.kalman_smoother(*problem, rtol=rtol)
    with pytest.raises((TypeError, ValueError), match="rtol"):
        lrpd.sample_paths(*problem, 2, rtol=rtol)
