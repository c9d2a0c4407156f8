import numpy as np
import pytest
import scipy.linalg

import lrpd
import plants
import reference
from cases import covariance, every_form, invertible_forms, orthonormal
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
    K = plants.honestly(lrpd.lqr, A, B, Q, speed**-16, lrpd.PPCA.identity(8, 8, rng=0)).gain()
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


@pytest.mark.parametrize("seed", range(12))
def test_noise_that_the_sensor_barely_sees_settles_beside_constant_states(seed):
    rng = np.random.default_rng(seed)
    g, c = rng.standard_normal((2, 5))
    c += (0.02 - c @ g) / (g @ g) * g
    P0 = lrpd.PPCA.from_factor(rng.standard_normal((5, 5)), 0.5)
    P = dense(lrpd.steady_state(lrpd.ContinuousModel(0.0, np.outer(g, g), c[None]), P0))
    assert_close(P @ c, g, 1e-7)
