import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import lrpd
import reference
from cases import (
    FORMS,
    build,
    covariance,
    every_form,
    invertible_forms,
    opaque,
    orthonormal,
    sparse,
    spd,
)
from reference import assert_close, assert_valid, dense, relative_error

EYE = np.eye(100)


def error(model, P0, end, truth, **options):
    final = lrpd.solve_riccati(model, P0, (0, end), **options).final
    assert_valid(final)
    return relative_error(dense(final), truth)


@invertible_forms
@pytest.mark.parametrize("noise", [1.0, 1e-3])
def test_dense_sensors_are_found_from_the_identity(rng, form, noise):
    C = rng.standard_normal((5, 100))
    truth = reference.riccati(EYE, -0.1 * EYE, EYE, C.T @ C / noise, 10 * noise**0.5)
    model, P0 = lrpd.ContinuousModel(-0.1, 1.0, C, noise), form.identity(100, 5, rng=0)
    assert error(model, P0, 10 * noise**0.5, truth) < 1e-8


@invertible_forms
def test_an_invariant_basis_still_moves(form):
    truth = reference.riccati(EYE, -0.1 * EYE, EYE, EYE[5:10].T @ EYE[5:10], 10)
    P0 = build(form, EYE[:, :5], np.eye(5) * (form is lrpd.PPCA), np.ones(100))
    assert error(lrpd.ContinuousModel(-0.1, 1.0, EYE[5:10]), P0, 10, truth) < 1e-8


@invertible_forms
@pytest.mark.parametrize("sensors", ["points", "unequal", "rotated"])
@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_diffuse_prior_survives_where_nothing_is_observed(rng, form, sensors, dt):
    C = orthonormal(rng, 100, 97).T if sensors == "rotated" else EYE[3:]
    N = rng.uniform(0.1, 10, 97) if sensors == "unequal" else np.ones(97)
    truth = reference.riccati(1e6 * EYE, 0 * EYE, EYE, C.T @ (C / N[:, None]), 10)
    model, P0 = lrpd.ContinuousModel(0.0, 1.0, C, N), form.identity(100, 5, 1e6, rng=0)
    assert error(model, P0, 10, truth, dt=dt) < 1e-3


@pytest.fixture(scope="module")
def heat():
    model = lrpd.problems.heat(100)
    C = model.C.toarray()
    return model, reference.riccati(EYE, model.A.toarray(), EYE, C.T @ C / 0.1, 1)


@invertible_forms
@pytest.mark.parametrize("dt", [0.05, None])
def test_heat_is_near_the_best_of_its_rank_on_few_factorisations(heat, form, dt):
    run = lrpd.solve_riccati(heat[0], form.identity(100, 10, rng=0), (0, 1), dt=dt)
    assert relative_error(dense(run.final), heat[1]) < 0.02
    assert run.stats.steps <= 20
    assert 1 <= run.stats.factorizations <= 3


def test_a_stiff_operator_is_solved_iteratively():
    model, P0 = lrpd.problems.heat((24, 24), diffusivity=0.3), lrpd.PPCA.identity(576, 3, rng=0)
    A = opaque(model.A)
    A.diagonal = model.A.diagonal
    free = lrpd.ContinuousModel(A, 1.0, model.C, 0.1)
    truth = dense(lrpd.solve_riccati(model, P0, (0, 1)).final)
    assert error(free, P0, 1, truth, check=False) < 0.01
    # A check takes twenty times the solves of a run. Over a shorter span each has fewer iterations.
    ours, factored = (lrpd.solve_riccati(each, P0, (0, 0.1)) for each in (free, model))
    assert ours.stats.factorizations > 0
    assert ours.error == pytest.approx(factored.error, rel=0.01)


def test_a_model_that_is_not_stiff_is_never_factored(rng):
    model = lrpd.ContinuousModel(sparse(rng, 200, 200) / 6 - sp.eye(200), 1.0)
    run = lrpd.solve_riccati(model, lrpd.PPCA.identity(200, 3, rng=0), (0, 1000))
    assert run.stats.factorizations == 0


@invertible_forms
def test_brownian_motion_settles(form):
    model = lrpd.problems.brownian(noise=2.0, sensor_noise=3.0)
    assert error(model, form.identity(100, 4, 0.0, rng=0), 40, 6**0.5 * EYE) < 1e-10


@every_form
@pytest.mark.parametrize("mass", ["none", "diagonal", "sparse", "dense"])
def test_full_rank_is_exact(rng, form, mass):
    A, Q, C = rng.standard_normal((9, 9)), spd(rng, 9), rng.standard_normal((2, 9))
    E = {
        "none": np.eye(9),
        "diagonal": np.diag(rng.uniform(1, 2, 9)),
        "sparse": sparse(rng, 9, 9) + 6 * sp.eye(9),
        "dense": rng.standard_normal((9, 9)) + 6 * np.eye(9),
    }[mass]
    inverse, P0 = np.linalg.inv(sp.csr_array(E).toarray()), covariance(form, rng, 9, 9)
    truth = reference.riccati(dense(P0), inverse @ A, inverse @ Q @ inverse.T, C.T @ C / 2, 3)
    assert error(lrpd.ContinuousModel(A, Q, C, 2.0, E=E), P0, 3, truth) < 1e-10


@every_form
def test_a_stiff_finite_element_model_with_noise_of_low_rank(rng, form):
    band = sp.diags([1.0, 1.0], [-1, 1], (80, 80))
    E, A = (band + 4 * sp.eye(80)) / 6, 100 * (band - 2 * sp.eye(80)) + 5 * sp.eye(80, k=1)
    A, G, C = A - 5 * sp.eye(80), rng.standard_normal((80, 1)), rng.standard_normal((2, 80))
    inverse = np.linalg.inv(E.toarray())
    truth = reference.riccati(
        0 * A.toarray(), inverse @ A, inverse @ G @ G.T @ inverse.T, C.T @ C, 2
    )
    P0 = build(form, orthonormal(rng, 80, 16), np.zeros((16, 16)), np.zeros(80))
    assert error(lrpd.ContinuousModel(A, lrpd.Gram(G), C, E=E), P0, 2, truth, rtol=1e-5) < 1e-4


def test_a_long_chain_whose_variances_start_at_very_different_speeds():
    A, eye = np.eye(30, k=1), np.eye(30)
    truth = reference.riccati(0 * A, A, np.diag(eye[-1]), np.diag(eye[0]), 3)
    model, P0 = lrpd.ContinuousModel(A, eye[-1], eye[0]), lrpd.LowRank(eye, 0.0)
    assert error(model, P0, 3, truth, t_eval=[1e-9, 1e-4, 0.01]) < 1e-10


def observed_order(model, P0, truth):
    """The slope over several step sizes, since the random probes scatter each error a little."""
    counts = (8, 16, 32, 64)
    errors = [error(model, P0, 1, truth, dt=1 / steps) for steps in counts]
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


@every_form
def test_second_order_while_the_basis_turns(rng, form):
    """A rotation keeps the rank, so all of the error is that of the steps."""
    skew = rng.standard_normal((80, 80)) / 6
    A, P0 = skew - skew.T, covariance(form, rng, 80, 3)
    if form is lrpd.FA:
        P0 = lrpd.FA(P0.U, P0.R, 0.5)
    truth = reference.riccati(dense(P0), A, 0 * A, 0.3 * np.eye(80), 1)
    assert observed_order(lrpd.ContinuousModel(A, C=0.3**0.5), P0, truth) > 1.8


def varying_case(rng):
    A0, A1, C = rng.standard_normal((3, 6, 6))
    A, Q = (lambda t: A0 + np.sin(3 * t) * A1), (lambda t: (1 + t * t) * np.eye(6))
    P0 = covariance(lrpd.PPCA, rng, 6, 6)
    truth = reference.varying_riccati(dense(P0), A, Q, lambda t: C.T @ C / (1 + t), 1)
    return lrpd.ContinuousModel(A, Q, C, lambda t: 1 + t), P0, truth


def test_second_order_with_coefficients_that_vary(rng):
    assert observed_order(*varying_case(rng)) > 1.8


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_rtol_bounds_the_error(rng, rtol):
    model, P0, truth = varying_case(rng)
    assert error(model, P0, 1, truth, rtol=rtol) < 5 * rtol


@invertible_forms
@pytest.mark.parametrize("dt", [None, 0.1])
def test_sensors_that_are_switched_on_are_found(rng, form, dt):
    C = rng.standard_normal((5, 100))
    model = lrpd.ContinuousModel(-0.5, 1.0, lambda t: C * (t > 1.03))
    truth = reference.riccati(EYE, -0.5 * EYE, EYE, C.T @ C, 0.97)
    assert error(model, form.identity(100, 5, rng=0), 2, truth, dt=dt) < 0.01


def test_a_non_isotropic_diagonal_under_accurate_dense_sensors(rng):
    a, q, psi = -rng.uniform(0.05, 1, 100), rng.uniform(0.1, 3, 100), rng.uniform(0.1, 5, 100)
    C, G = rng.standard_normal((4, 100)), rng.standard_normal((100, 2))
    truth = reference.riccati(np.diag(psi), np.diag(a), np.diag(q) + G @ G.T, C.T @ C / 0.01, 5)
    model = lrpd.ContinuousModel(a, lrpd.Gram(G) + lrpd.Diagonal(q), C, 0.01)
    assert error(model, lrpd.FA(orthonormal(rng, 100, 12), 0.0, psi), 5, truth) < 3e-3


def test_fa_solves_a_diagonal_model_exactly(rng):
    a, q, s, psi = rng.uniform(0.1, 3, (4, 100))
    truth = reference.riccati(np.diag(psi), np.diag(a - 2), np.diag(q), np.diag(s), 3)
    model = lrpd.ContinuousModel(a - 2, q, 1.0, 1 / s)
    assert error(model, lrpd.FA(orthonormal(rng, 100, 3), 0.0, psi), 3, truth) < 1e-10


@invertible_forms
def test_noise_from_two_points_spreads(rng, form):
    A, q = lrpd.problems.heat(100).A / 10, EYE[20] + EYE[70]
    truth = reference.riccati(0 * EYE, A.toarray(), np.diag(q), 0 * EYE, 1)
    P0 = form(orthonormal(rng, 100, 10), 0.0, 0.0)
    assert error(lrpd.ContinuousModel(A, q), P0, 1, truth) < 0.02


def test_a_small_rank_does_not_shorten_the_steps_of_a_stiff_model():
    model = lrpd.problems.heat((24, 24), diffusivity=0.3)
    assert lrpd.solve_riccati(model, lrpd.PPCA.identity(576, 3, rng=0), (0, 1)).stats.steps < 20


@settings(max_examples=40)
@given(
    st.sampled_from(FORMS),
    st.integers(1, 40),
    st.floats(0, 1),
    st.floats(-3, 1.5),
    st.sampled_from([None, 0.3, 2.0]),
    st.integers(0, 2**30),
)
def test_no_state_is_indefinite(form, d, share, growth, dt, seed):
    rng = np.random.default_rng(seed)
    A = sparse(rng, d, d) / 2 + growth * sp.eye(d)
    C = rng.standard_normal((rng.integers(1, 6), d)) if seed % 2 else sparse(rng, d, d, 2)
    Q = rng.uniform(0, 2, d) * rng.integers(0, 2, d)
    model = lrpd.ContinuousModel(A, Q, C, 10 ** rng.uniform(-4, 1))
    P0 = covariance(form, rng, d, 1 + int(share**2 * (d - 1)))
    run = lrpd.solve_riccati(
        model, P0, (0, 2), dt=dt, check=False, callback=lambda t, P: assert_valid(P)
    )
    assert run.t[-1] == 2


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.filterwarnings("ignore:the estimated relative error")
@every_form
def test_the_unit_of_variance_does_not_matter(rng, form, scale):
    A, C, P0 = sparse(rng, 40, 40) / 4, rng.standard_normal((2, 40)), covariance(form, rng, 40, 3)
    plain = lrpd.solve_riccati(lrpd.ContinuousModel(A, 1.0, C), P0, (0, 1), dt=0.25)
    scaled = build(form, P0.U, scale * P0.R, scale * getattr(P0, "psi", getattr(P0, "s", 0)))
    final = lrpd.solve_riccati(lrpd.ContinuousModel(A, scale, C, scale), scaled, (0, 1), dt=0.25)
    assert_close(dense(final.final) / scale, dense(plain.final), 1e-6)
    assert final.error == pytest.approx(plain.error, rel=1e-4)


@pytest.mark.parametrize(
    ("Q", "limit"), [(lambda t: 3 * t * t, 8), (lambda t: 1.0 * (t > 0.77), 1.23)]
)
def test_noise_that_starts_from_nothing(Q, limit):
    P0 = lrpd.PPCA.identity(3, 1, 0.0)
    assert error(lrpd.ContinuousModel(Q=Q), P0, 2, limit * np.eye(3)) < 1e-3


@pytest.mark.parametrize("rank", [1, 2])
def test_noise_that_starts_smoothly_meets_a_tight_tolerance(rank):
    model, P0 = lrpd.ContinuousModel(Q=lambda t: 3 * t * t), lrpd.PPCA.identity(2, rank, 0.0)
    run = lrpd.solve_riccati(model, P0, (0, 1), rtol=1e-5, callback=lambda t, P: t > 0.01)
    assert_close(dense(run.final), run.t[0] ** 3 * np.eye(2))
    assert run.stats.steps < 200


def test_a_horizon_of_whole_periods_does_not_hide_a_forcing():
    model = lrpd.ContinuousModel(Q=lambda t: np.sin(2 * np.pi * t) ** 2)
    P0 = lrpd.PPCA.identity(1, 1)
    run = lrpd.solve_riccati(model, P0, (0, 100), t_eval=[3], callback=lambda t, P: t >= 3)
    assert run.final.trace() == pytest.approx(2.5, rel=2e-3)


def test_a_function_is_not_asked_beyond_the_horizon():
    for end in np.arange(1, 6) / 1000:
        model = lrpd.ContinuousModel(Q=lambda t, end=end: 1.0 if t <= end else np.nan)
        final = lrpd.solve_riccati(model, lrpd.PPCA.identity(1, 1), (-10, end)).final
        assert final.trace() == pytest.approx(11 + end)


def test_outputs_are_met_and_a_callback_stops_the_run():
    model, P0 = lrpd.ContinuousModel(Q=1.0), lrpd.PPCA.identity(5, 1, rng=0)
    run = lrpd.solve_riccati(model, P0, (1, 9), t_eval=[1, 1.3, 4, 8], callback=lambda t, P: t >= 4)
    assert run.t.tolist() == [1, 1.3, 4]
    assert [P.s for P in run.covariances] == pytest.approx([1, 1.3, 4])


@every_form
def test_growth_without_bound_keeps_the_last_good_state(rng, form):
    with pytest.raises(lrpd.IntegrationError, match="t = ") as caught:
        lrpd.solve_riccati(lrpd.ContinuousModel(40.0), covariance(form, rng, 30, 3), (0, 20))
    assert np.isfinite(caught.value.partial.final.diagonal()).all()


@pytest.mark.parametrize("name", ["E", "N"])
def test_a_singular_matrix_is_named(name):
    model = lrpd.ContinuousModel(-1.0, 1.0, 1.0, **{name: np.ones((3, 3))})
    with pytest.raises(np.linalg.LinAlgError, match=f"{name} is singular"):
        lrpd.solve_riccati(model, lrpd.PPCA.identity(3, 1), (0, 1))


def test_a_harmless_division_in_a_callers_function_does_not_stop_the_run():
    model = lrpd.ContinuousModel(Q=lambda t: min(np.float64(1) / max(0.5 - t, 0), 2.0))
    with pytest.warns(RuntimeWarning, match="divide"):
        run = lrpd.solve_riccati(model, lrpd.PPCA.identity(3, 1), (0, 1))
    assert run.final.s == pytest.approx(3)


@pytest.mark.parametrize("form", [lrpd.PPCA, lrpd.FA])
@pytest.mark.parametrize("prior", [1e2, 1e6, 1e9])
@pytest.mark.parametrize("options", [{}, {"dt": 0.5}, {"t_eval": np.logspace(-14, 1, 16)}])
def test_agents_disconnected_from_the_fix_keep_their_prior(rng, form, prior, options):
    C = np.eye(100)
    for agent in (*range(1, 70), *range(71, 100)):
        C[agent, rng.integers(70 * (agent > 70), agent)] = -1.0
    C[70, 70] = 0.0
    model = lrpd.ContinuousModel(Q=1.0, C=np.kron(C, np.eye(2)), N=2.0)
    start = form.identity(200, 8, prior, rng=0)
    final = lrpd.solve_riccati(model, start, (0, 10), **options).final
    together = np.kron(np.arange(100) >= 70, [1, 0]) / 30**0.5
    assert together @ (final @ together) == pytest.approx(prior + 10, rel=0.03)
