import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lrpd
import reference
from cases import build, covariance, every_form, invertible_forms, orthonormal, sparse, spd
from reference import assert_close, dense, relative_error

EYE = np.eye(40)


@every_form
def test_a_stiff_unstable_model_at_full_rank(rng, form):
    basis = rng.standard_normal((12, 12))
    A = basis @ np.diag(np.r_[0.3, -np.logspace(-1, 3, 11)]) @ np.linalg.inv(basis)
    C, G = rng.standard_normal((2, 12)), rng.standard_normal((12, 3))
    P = lrpd.steady_state(lrpd.ContinuousModel(A, lrpd.Gram(G), C), covariance(form, rng, 12, 12))
    assert_close(dense(P), scipy.linalg.solve_continuous_are(A.T, C.T, G @ G.T, np.eye(2)), 1e-7)


@pytest.mark.parametrize("exponent", [4, 12])
def test_states_in_very_different_units(rng, exponent):
    units, eye = np.logspace(-exponent, exponent, 5), np.eye(5)
    A, C, areas = rng.standard_normal((5, 5)), rng.standard_normal((2, 5)), np.outer(units, units)
    model = lrpd.ContinuousModel(A * units[:, None] / units, units**2, C / units)
    P0 = lrpd.FA(eye, 0.0, units**2)
    final = lrpd.solve_riccati(model, P0, (0, 2)).final
    assert_close(dense(final) / areas, reference.riccati(eye, A, eye, C.T @ C, 2))
    limit = scipy.linalg.solve_continuous_are(A.T, C.T, eye, np.eye(2))
    assert_close(dense(lrpd.steady_state(model, P0)) / areas, limit, 1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("exponent", [4, 8, 12])
@pytest.mark.parametrize("speed", [1.0, 1e-3])
def test_a_large_state_at_rest_does_not_hide_small_ones_that_move(seed, exponent, speed):
    rng, units, eye = np.random.default_rng(seed), np.logspace(-exponent, exponent, 5), np.eye(5)
    A = scipy.linalg.block_diag(speed * rng.standard_normal((4, 4)), -0.5)
    C = speed**0.5 * rng.standard_normal((2, 5)) * (1 - eye[-1])
    q = np.r_[np.full(4, speed), 1.0]
    model = lrpd.ContinuousModel(A * units[:, None] / units, q * units**2, C / units)
    P = lrpd.steady_state(model, lrpd.FA(eye, 0.0, units**2))
    limit = scipy.linalg.solve_continuous_are(A.T, C.T, np.diag(q), np.eye(2))
    assert_close(dense(P) / np.outer(units, units), limit, 1e-6)


@pytest.mark.parametrize("speed", [0.2, 5.0])
def test_a_chain_of_integrators_has_the_poles_of_a_butterworth_filter(speed):
    A, B, Q = np.eye(8, k=1), np.eye(8)[-1], np.eye(8)[0]
    K = lrpd.lqr(A, B, Q, speed**-16, lrpd.PPCA.identity(8, 8, rng=0)).gain()
    poles = np.exp(1j * np.pi * (np.arange(8) + 4.5) / 8)
    assert_close(K[0, ::-1] / speed ** np.arange(1, 9), np.poly(poles).real[1:], 1e-7)


def test_a_drift_that_is_far_from_normal():
    A = 10 * np.eye(6, k=1) - np.eye(6)
    P = lrpd.steady_state(lrpd.ContinuousModel(A, 1.0), lrpd.PPCA.identity(6, 6, rng=0))
    assert_close(dense(P), scipy.linalg.solve_continuous_lyapunov(A, -np.eye(6)), 1e-7)


@invertible_forms
def test_heat_is_as_near_as_its_rank_allows(form):
    model = lrpd.problems.heat(40)
    truth = scipy.linalg.solve_continuous_are(
        model.A.toarray(), model.C.T.toarray(), EYE, np.eye(3) / 10
    )
    best = relative_error(dense(lrpd.PPCA.approximate(truth, 5)), truth)
    final = lrpd.steady_state(model, form.identity(40, 5, rng=0))
    assert relative_error(dense(final), truth) < 1.1 * best


@invertible_forms
@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (lrpd.problems.brownian(noise=2.0, sensor_noise=3.0), np.full(40, 6**0.5)),
        (lrpd.ContinuousModel(np.r_[-1e-6, -np.ones(39)], 1.0), np.r_[5e5, np.full(39, 0.5)]),
        (lrpd.ContinuousModel(1.0, C=1.0), np.full(40, 2.0)),
        (lrpd.ContinuousModel(), np.ones(40)),
        (lrpd.ContinuousModel(-1.0), np.zeros(40)),
        (lrpd.ContinuousModel(C=1.0), np.zeros(40)),
    ],
)
def test_limits_in_closed_form(form, model, limit):
    final = lrpd.steady_state(model, form.identity(40, 3, rng=0))
    assert_close(dense(final), np.diag(limit), 1e-8, max(limit.max(), 1))


@invertible_forms
@pytest.mark.parametrize(
    "model",
    [
        lrpd.ContinuousModel(Q=1.0),
        lrpd.ContinuousModel(0.1, 1.0, EYE[:3]),
        lrpd.ContinuousModel(0.0, 1.0, EYE[1:]),
        lrpd.ContinuousModel(np.r_[0.1, -np.ones(39)], 1.0, EYE[1:4]),
    ],
)
def test_no_limit_is_an_error(form, model):
    with pytest.raises(lrpd.IntegrationError, match=r"no steady state.*observed by C"):
        lrpd.steady_state(model, form.identity(40, 3, rng=0))


@pytest.mark.parametrize("case", ["unobserved", "noise there alone", "chain", "conserved"])
def test_rounding_does_not_observe_a_mode_between_the_axes(rng, case):
    R = orthonormal(rng, 5, 5)
    A, Q, C = {
        "unobserved": (0.0, 1.0, R[1:]),
        "noise there alone": (0.0, lrpd.Gram(R[0]), R[1:]),
        "chain": (R.T @ np.eye(5, k=1) @ R, 1.0, R[1]),
        "conserved": (-R.T * np.arange(5) @ R, 1.0, R[1:3]),
    }[case]
    with pytest.raises(lrpd.IntegrationError, match="no steady state"):
        lrpd.steady_state(lrpd.ContinuousModel(A, Q, C), lrpd.FA.identity(5, 5, rng=0))


def test_an_oscillation_is_no_limit():
    with pytest.raises(lrpd.IntegrationError, match="keeps changing"):
        lrpd.steady_state(lrpd.ContinuousModel([[0, 1], [-1, 0]]), lrpd.LowRank(np.eye(2), [1, 3]))


def plant(rng):
    A, B = sparse(rng, 8, 8), rng.standard_normal((8, 2))
    return A, B, spd(rng, 8), spd(rng, 2), sparse(rng, 8, 8) + 6 * sp.eye(8)


@every_form
def test_the_regulator_for_an_infinite_horizon(rng, form):
    A, B, Q, R, E = plant(rng)
    regulator = lrpd.lqr(A, B, Q, R, build(form, np.eye(8), np.eye(8), np.zeros(8)), E=E)
    X = scipy.linalg.solve_continuous_are(A.toarray(), B, Q, R, e=E.toarray())
    K, x = np.linalg.solve(R, B.T @ X @ E), rng.standard_normal(8)
    assert_close(dense(regulator.costs[0]), X, 1e-7)
    assert_close(regulator.gain(), K, 1e-7)
    assert_close(regulator.control(x), -K @ x, 1e-7)


def test_the_regulator_for_a_finite_horizon_with_a_varying_plant(rng):
    A, B, Q, R, _ = plant(rng)
    last, S = covariance(lrpd.PPCA, rng, 8, 8), B @ np.linalg.solve(R, B.T)
    regulator = lrpd.lqr(lambda t: t * A, B, Q, R, last, times=[0, 0.5, 2], rtol=1e-6)
    gains = []
    for t, X in zip(regulator.times, regulator.costs, strict=True):
        truth = dense(last)
        if t < 2:
            matrices = (lambda s: (2 - s) * A.T.toarray()), (lambda s: Q), (lambda s: S)
            truth = reference.varying_riccati(truth, *matrices, 2 - t)
        gains.append(np.linalg.solve(R, B.T @ truth))
        assert_close(dense(X), truth, 3e-5)
        assert_close(regulator.gain(t), gains[-1], 3e-5)
    assert_close(regulator.gain(0.1), 0.8 * gains[0] + 0.2 * gains[1], 3e-5)


@pytest.mark.parametrize(("form", "d", "rank"), [(lrpd.FA, 4, 4), (lrpd.LowRank, 24, 9)])
@pytest.mark.parametrize("terminal", [0.0, 1.0])
def test_the_regulator_for_a_mass_that_varies(rng, form, d, rank, terminal):
    A, B, g = np.eye(d, k=1) - np.eye(d), rng.standard_normal((d, 2)), rng.standard_normal((d, 1))
    E, inverse = (lambda t: np.eye(d) + t / 3 * np.eye(d, k=-1)), np.linalg.inv
    X = build(form, np.linalg.qr(g * np.ones(rank))[0], terminal * np.eye(rank)[0], np.zeros(d))

    def inputs(back):
        return inverse(E(1 - back)) @ B

    matrices = (
        lambda back: (inverse(E(1 - back)) @ A).T,
        lambda back: g @ g.T,
        lambda back: inputs(back) @ inputs(back).T,
    )
    cost = reference.varying_riccati(E(1).T @ dense(X) @ E(1), *matrices, 1)
    regulator = lrpd.lqr(A, B, lrpd.Gram(g), 1.0, X, E=E, times=[0, 0.5, 1])
    assert_close(regulator.gain(0), inputs(1).T @ cost, 2e-3)
    assert_close(regulator.gain(1), B.T @ dense(X) @ E(1))


def test_a_regulator_that_fails_keeps_the_costs_near_its_horizon():
    with pytest.raises(lrpd.IntegrationError, match="reversed time") as caught:
        lrpd.lqr([0.0, 400.0], [1.0, 0.0], 1.0, 1.0, lrpd.PPCA.identity(2, 2, rng=0), times=[0, 2])
    assert_close(caught.value.partial.gain(2), np.array([[1.0, 0.0]]))


@every_form
@pytest.mark.parametrize("q", [0.0, 1.0])
def test_an_unstable_mode_that_costs_nothing_is_stabilised(form, q):
    X = build(form, np.eye(2), np.zeros((2, 2)), np.zeros(2))
    K = lrpd.lqr([1.0, -1.0], 1.0, [0.0, q], 1.0, X).gain()
    assert_close(K, np.diag([2.0, (1 + q) ** 0.5 - 1]), 1e-7)


def test_a_square_gain_is_applied_but_not_formed():
    regulator = lrpd.lqr(0.0, 1.0, 4.0, 1.0, lrpd.PPCA.identity(20_000, 1, rng=0))
    assert_close(regulator.control(np.ones(20_000)), np.full(20_000, -2.0), 1e-8)
    with pytest.raises(ValueError, match="use control"):
        regulator.gain()


def test_faults_of_a_plant_are_named_in_its_own_terms():
    X = lrpd.PPCA.identity(3, 3)
    with pytest.raises(lrpd.IntegrationError, match="reachable through B"):
        lrpd.lqr(1.0, [1, 0, 0], 1.0, 1.0, X)
    with pytest.raises(np.linalg.LinAlgError, match="R is singular"):
        lrpd.lqr(1.0, 1.0, 1.0, 0.0, X)


@pytest.mark.parametrize("seed", range(12))
def test_noise_that_the_sensor_barely_sees_settles_beside_constant_states(seed):
    rng = np.random.default_rng(seed)
    g, c = rng.standard_normal((2, 5))
    c += (0.02 - c @ g) / (g @ g) * g
    P0 = lrpd.PPCA.from_factor(rng.standard_normal((5, 5)), 0.5)
    P = dense(lrpd.steady_state(lrpd.ContinuousModel(0.0, np.outer(g, g), c[None]), P0))
    assert_close(P @ c, g, 1e-7)
