"""`simulate` and `sample_paths` against the joint Gaussian of all states and readings."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.stats import kurtosis

import lrpd
from problems import twins


def joint_prior(F, Q, P, steps):
    dim, power = len(F), np.linalg.matrix_power
    rows = [[power(F, max(t - s, 0)) * (s <= t) for s in range(steps)] for t in range(steps)]
    spread = np.block(rows)
    return spread @ scipy.linalg.block_diag(P, *[Q] * (steps - 1)) @ spread.T, spread[:, :dim]


@pytest.mark.parametrize("continuous", [False, True])
def test_paths_have_the_dense_posterior_at_full_rank(rng, continuous):
    dim, steps, count = 3, 5, 6400
    A, C = rng.standard_normal((dim, dim)) - np.eye(dim), rng.standard_normal((2, dim))
    F, Q = scipy.linalg.expm(0.5 * A), np.diag([0.5, 1.0, 0.2])
    model, options = lrpd.DiscreteModel(F, Q, C, 0.3), {}
    if continuous:
        model, options = lrpd.ContinuousModel(A, Q, C, 0.3), {"times": 0.5 * np.arange(steps)}
        Q = scipy.linalg.solve_continuous_lyapunov(A, F @ Q @ F.T - Q)
    prior = lrpd.Gaussian([1.0, 0.0, -1.0], lrpd.PPCA.identity(dim, dim, 2.0, rng=0))
    ys = rng.standard_normal((steps, 2))
    ys[2, 0] = np.nan
    paths = lrpd.sample_paths(model, prior, ys, count, rng=0, **options).reshape(count, -1)

    S, moved = joint_prior(F, Q, 2.0 * np.eye(dim), steps)
    seen, mean = ~np.isnan(ys.ravel()), moved @ prior.mean
    H = np.kron(np.eye(steps), C)[seen]
    gain = S @ H.T @ np.linalg.inv(H @ S @ H.T + 0.3 * np.eye(len(H)))
    mean, S = mean + gain @ (ys.ravel()[seen] - H @ mean), S - gain @ H @ S
    units, chance = np.sqrt(S.diagonal()), 4.0 / count**0.5
    assert np.abs((paths.mean(axis=0) - mean) / units).max() < chance
    assert np.abs((np.cov(paths.T) - S) / units / units[:, None]).max() < 2**0.5 * chance
    assert np.abs(kurtosis(paths)).max() < 24**0.5 * chance


def test_below_full_rank_the_paths_spread_as_the_error_does():
    twin = twins.wave()
    prior, scores = twin.prior(lrpd.FA, 5), []
    for seed in range(3):
        truth, ys = twin.draw(seed, prior)
        paths = lrpd.sample_paths(twin.model, prior, ys, 40, rng=seed)
        scores.append(twins.score(truth, paths.mean(axis=0), paths.var(axis=0)).coverage)
    assert 0.88 <= np.mean(scores) <= 0.98


@pytest.mark.parametrize("continuous", [False, True])
def test_a_simulation_has_the_steady_covariance(continuous):
    dim, steps = 100, 400
    A = sp.csr_array(twins.ring(dim, {0: -6.0, 1: 3.0, -1: 2.0}))
    Q, C = twins.ring(dim, {0: 1.0, 1: 0.4, -1: 0.4}), twins.points(dim, np.s_[::2])
    if continuous:
        model, options = lrpd.ContinuousModel(A, Q, C, 0.25), {"times": np.arange(steps)}
        steady = scipy.linalg.solve_continuous_lyapunov(A.toarray(), -Q.toarray())
    else:
        model, options = lrpd.DiscreteModel(0.08 * A, Q, C, 0.25), {}
        steady = scipy.linalg.solve_discrete_lyapunov(0.08 * A.toarray(), Q.toarray())
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, 2, steady[0, 0], rng=0))
    states, ys = lrpd.simulate(model, prior, steps, rng=0, **options)
    for lag in range(3):
        found = np.mean(states * np.roll(states, lag, axis=1))
        assert found == pytest.approx(steady[0, lag], abs=0.05 * steady[0, 0])
    noise = (ys - states[:, ::2]).ravel()
    assert noise.var() == pytest.approx(0.25, rel=0.04)
    assert abs(kurtosis(noise)) < 0.15


def test_controls_act_and_a_seed_repeats():
    model = lrpd.DiscreteModel(0.5, 0.0, B=np.ones((4, 1)))
    prior = lrpd.Gaussian(8.0, lrpd.LowRank(np.eye(4, 1), 0.0))
    states, ys = lrpd.simulate(model, prior, 3, us=[[1.0], [2.0]])
    assert ys is None
    assert np.array_equal(states[:, 0], [8.0, 5.0, 4.5])
    twin = twins.ar2()
    first, second = (lrpd.simulate(twin.model, twin.prior(lrpd.FA, 2), 4, rng=3) for _ in "ab")
    assert np.array_equal(first[1], second[1])
