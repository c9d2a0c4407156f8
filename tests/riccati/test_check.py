import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import lrpd
import reference
from cases import FORMS, covariance, opaque, orthonormal, sparse, spd
from reference import assert_valid, dense, relative_error
from textbook import PROBLEMS, D, in_other_units, sensors, solution, stencil

every_problem = pytest.mark.parametrize("name", PROBLEMS)


def watched(call, *args, **options):
    """The result, and the messages of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lrpd.AccuracyWarning)
        return call(*args, **options), [str(each.message) for each in caught]


def assert_calibrated(run, messages, truth):
    error = relative_error(dense(run.final), truth)
    stated, actual = np.clip([run.error or 0.0, error], 1e-3, 1.0)
    assert run.error is None or actual / 2 <= stated <= 2 * actual
    assert len(messages) in ({1} if error > 0.7 else {0} if error < 0.3 else {0, 1})
    assert all(f"{run.error:.2g}" in message for message in messages)
    return error


def least_error(P, truth):
    block = {"block": 2} if isinstance(P, lrpd.BlockFA) else {}
    return max(relative_error(dense(type(P).approximate(truth, P.rank, **block)), truth), 1e-3)


@every_problem
@pytest.mark.parametrize(("form", "rank"), [(lrpd.PPCA, 5), (lrpd.FA, 20)])
def test_the_stated_error_is_the_true_one(name, form, rank):
    assert_calibrated(*watched(PROBLEMS[name].solve, form, rank), solution(name))


@pytest.mark.unsanitized
@every_problem
@pytest.mark.parametrize(("form", "rank"), [(lrpd.PPCA, 20), (lrpd.FA, 5)])
def test_a_refined_result_is_about_the_best_of_its_form(name, form, rank):
    run, messages = watched(PROBLEMS[name].solve, form, rank, refine=True)
    assert (type(run.final), run.final.rank) == (form, rank)
    assert_valid(run.final)
    error = assert_calibrated(run, messages, solution(name))
    assert error <= 1.2 * least_error(run.final, solution(name))


@pytest.mark.unsanitized
@every_problem
@pytest.mark.parametrize(("form", "tol"), [(lrpd.PPCA, 0.01), (lrpd.FA, 0.1)])
def test_adapt_bounds_the_error_of_the_result(name, form, tol):
    run = PROBLEMS[name].solve(form, 5, adapt=lrpd.Adapt(tol))
    assert relative_error(dense(run.final), solution(name)) <= 1.5 * tol


def test_adapt_names_the_rank_that_limited_it():
    with pytest.warns(lrpd.AccuracyWarning, match="max_rank=6 kept") as caught:
        run = PROBLEMS["chain"].solve(lrpd.PPCA, 5, adapt=lrpd.Adapt(0.05, max_rank=6))
    assert (len(caught), run.final.rank) == (1, 6)
    assert run.error == pytest.approx(relative_error(dense(run.final), solution("chain")), rel=0.3)


def random_problem(rng, form, d):
    """A model, a start, and the solution at t = 1.5."""
    A = sparse(rng, d, d) * rng.uniform(0.1, 0.8) + stencil(1, -2, 1, size=d) * 30 ** rng.random()
    C = sparse(rng, d, d, 2) if rng.random() < 0.5 else rng.standard_normal((rng.integers(1, 5), d))
    Q, N = rng.uniform(0, 2, d) * rng.integers(0, 2, d), 10 ** rng.uniform(-2, 1)
    E = stencil(1, 4, 1, size=d) / 5 if rng.random() < 0.3 else None
    if form is lrpd.BlockFA:
        P0 = form(orthonormal(rng, d, 4), spd(rng, 4), spd(rng, 2) / 4)
    else:
        P0 = covariance(form, rng, d, 4)
    inverse, S = np.eye(d) if E is None else np.linalg.inv(E.toarray()), C.T @ (C @ np.eye(d)) / N
    truth = reference.riccati(dense(P0), inverse @ A, inverse * Q @ inverse.T, S, 1.5)
    return lrpd.ContinuousModel(A, Q, C, N, E=E), P0, truth


@pytest.mark.unsanitized
@settings(max_examples=20)
@given(st.sampled_from([*FORMS, lrpd.BlockFA]), st.integers(6, 25), st.integers(0, 2**30))
def test_random_models(form, half, seed):
    model, P0, truth = random_problem(np.random.default_rng(seed), form, 2 * half)
    assert_calibrated(*watched(lrpd.solve_riccati, model, P0, (0, 1.5), check=True), truth)
    refined, messages = watched(lrpd.solve_riccati, model, P0, (0, 1.5), refine=True)
    assert assert_calibrated(refined, messages, truth) <= 1.6 * least_error(P0, truth)
    adapted = lrpd.solve_riccati(model, P0, (0, 1.5), adapt=lrpd.Adapt(0.05)).final
    assert relative_error(dense(adapted), truth) <= 1.5 * 0.05


def test_operators_are_checked_as_their_matrices_are():
    chain = PROBLEMS["chain"]
    operators = chain._replace(A=opaque(chain.A), C=opaque(chain.C))
    assert_calibrated(*watched(operators.solve, lrpd.PPCA, 5), solution("chain"))


def test_every_returned_state_is_refined():
    A, Q, C, N, *_ = chain = PROBLEMS["chain"]
    run = chain.solve(lrpd.PPCA, 20, t_eval=[0, 3, 7], refine=True, check=False)
    assert run.error is None
    for t, P in zip([0, 3, 7, 10], [*run.covariances, run.final], strict=True):
        truth = reference.riccati(np.eye(D), A.toarray(), np.diag(Q), (C.T @ C).toarray() / N, t)
        assert relative_error(dense(P), truth) <= 1.1 * least_error(P, truth)


def test_a_run_that_is_stopped_is_checked_where_it_ends():
    A, Q, C, N, *_ = chain = PROBLEMS["chain"]
    run, messages = watched(chain.solve, lrpd.FA, 5, callback=lambda t, P: t > 4)
    S = (C.T @ C).toarray() / N
    assert_calibrated(
        run, messages, reference.riccati(np.eye(D), A.toarray(), np.diag(Q), S, run.t[0])
    )


def test_only_what_may_be_wrong_is_checked_unasked():
    chain, euler = PROBLEMS["chain"], {"method": "euler", "dt": 0.02}
    assert chain.solve(lrpd.FA, D).error is None
    assert chain.solve(lrpd.FA, D, check=True).error < 3e-3
    assert chain.solve(lrpd.PPCA, 5, check=False).error is None
    assert chain.solve(lrpd.PPCA, 5, **euler).error is None
    run, messages = watched(chain.solve, lrpd.PPCA, 5, check=True, **euler)
    assert assert_calibrated(run, messages, solution("chain")) > 0.7


def test_a_little_that_is_discarded_and_then_grows_is_noticed():
    rates, noise = np.r_[-np.ones(19), 2.0], np.r_[np.ones(4), np.zeros(15), 1e-12]
    model, P0 = lrpd.ContinuousModel(rates, noise), lrpd.LowRank(np.eye(20, 4), 1.0)
    truth = dense(P0) * np.exp(20 * rates) + np.diag(noise * np.expm1(20 * rates) / (2 * rates))
    assert assert_calibrated(*watched(lrpd.solve_riccati, model, P0, (0, 10)), truth) > 0.7


def test_fixed_steps_that_are_too_long_for_a_varying_model_are_noticed():
    model = lrpd.ContinuousModel(lambda t: np.cos(2 * np.pi * t))
    with pytest.warns(lrpd.AccuracyWarning, match="lower rtol or dt"):
        lrpd.solve_riccati(model, lrpd.PPCA.identity(3, 3), (0, 4), dt=2)


@pytest.mark.unsanitized
def test_a_chain_of_integrators_that_amplifies_ten_billion_times():
    A, Q, C, truth = 3 * np.eye(40, k=1), np.eye(40)[-1], np.eye(1, 40), np.eye(40)
    for _ in range(100):
        truth = reference.riccati(truth, A, np.diag(Q), C.T @ C, 0.04)
    model, P0 = lrpd.ContinuousModel(A, Q, C), lrpd.PPCA.identity(40, 6, rng=0)
    run, messages = watched(lrpd.solve_riccati, model, P0, (0, 4), refine=True)
    assert assert_calibrated(run, messages, truth) <= 1.2 * least_error(P0, truth)


def test_a_span_without_length_has_no_error():
    assert PROBLEMS["chain"]._replace(end=0).solve(lrpd.FA, 5, check=True, refine=True).error == 0


@pytest.mark.unsanitized
def test_a_run_that_diverges_ends():
    with pytest.raises(lrpd.IntegrationError, match="comparable units") as caught:
        in_other_units(PROBLEMS["chain"], 2).solve(lrpd.PPCA, 5)
    assert caught.value.partial.stats.steps < 10_000


@pytest.mark.unsanitized
def test_a_run_that_is_wrong_and_stalls_ends():
    rates = np.logspace(6, -3, 60)
    A, eye = np.diag(rates[:-1], -1) - np.diag(rates), np.eye(60)
    model = lrpd.ContinuousModel(A, eye[0], eye[[5, 30, 55]], 0.01)
    with pytest.raises(lrpd.IntegrationError, match="steps have become very short"):
        lrpd.solve_riccati(model, lrpd.PPCA.identity(60, 6, rng=0), (0, 100))


@pytest.mark.unsanitized
def test_a_run_that_is_right_and_stalls_takes_longer_steps():
    eye = np.eye(40)
    A = np.eye(40, k=1) - np.eye(40, k=-1) - np.diag(np.arange(40) % 2 * 0.3)
    Q, C = eye[0] + 0.01, eye[[5, 20, 35]]
    limit = scipy.linalg.solve_continuous_are(A.T, C.T, np.diag(Q), 0.1 * np.eye(3))
    model, P0 = lrpd.ContinuousModel(A, Q, C, 0.1), lrpd.PPCA.identity(40, 5, rng=0)
    run, messages = watched(lrpd.solve_riccati, model, P0, (0, 1e8))
    assert assert_calibrated(run, messages, limit) < 0.1
    assert run.stats.steps < 5000


@pytest.mark.unsanitized
def test_the_memory_of_a_check_grows_as_the_root_of_its_steps():
    def peak(end):
        d, turn = 1000, [[-0.01, 1], [-1, -0.01]]
        C = sp.hstack([sensors(3), sp.csr_array((3, d - D))])
        model = lrpd.ContinuousModel(sp.kron(sp.eye_array(d // 2), turn), np.arange(d) % 2, C)
        tracemalloc.start()
        try:
            watched(
                lrpd.solve_riccati, model, lrpd.PPCA.identity(d, 2, rng=0), (0, end), check=True
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(200) < 10**0.5 * peak(20)


@pytest.mark.parametrize(
    ("options", "name"), [({"check": "yes"}, "check"), ({"refine": 1}, "refine")]
)
def test_bad_options_are_named(options, name):
    with pytest.raises((ValueError, TypeError), match=f"{name} must be"):
        PROBLEMS["heat"].solve(lrpd.PPCA, 2, **options)
