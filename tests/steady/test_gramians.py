"""Steady states without a start, and second-order models."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lrpd
import plants
from problems.twins import three_chains
from reference import assert_close, dense


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_lyapunov_equation_is_solved_as_by_scipy(discrete, seed):
    rng = np.random.default_rng(seed)
    A, _, G = plants.random_system(rng, discrete, stable=True)
    model = (lrpd.DiscreteModel if discrete else lrpd.ContinuousModel)(A, lrpd.Gram(G))
    P = lrpd.steady_state(model)
    if discrete:
        truth = scipy.linalg.solve_discrete_lyapunov(A.toarray(), G @ G.T)
    else:
        truth = scipy.linalg.solve_continuous_lyapunov(A.toarray(), -G @ G.T)
    assert_close(dense(P), truth, 1e-6)
    assert model.residual(P) <= 1e-8
    assert P.dim <= 256 or P.rank < 100


def test_numbers_alone_make_a_model_of_one_state():
    assert_close(dense(lrpd.steady_state(lrpd.ContinuousModel(-2.0, 8.0))), [[2.0]])


def test_an_unstable_model_has_a_gramian_only_if_the_noise_misses_that_mode():
    rates = np.r_[0.5, -np.arange(1.0, dim := 300)]
    with pytest.raises(lrpd.IntegrationError, match="no steady state"):
        lrpd.steady_state(lrpd.ContinuousModel(rates, lrpd.Gram(np.ones(dim))))
    G = 1.0 * (rates < 0.0)
    P = lrpd.steady_state(lrpd.ContinuousModel(rates, lrpd.Gram(G)))
    assert_close(dense(P), -np.outer(G, G) / np.add.outer(rates, rates), 1e-6)


def test_hankel_singular_values_of_a_chain():
    E, A, B, C = three_chains(50, 0.2, 0.5)
    P = lrpd.steady_state(lrpd.ContinuousModel(A, lrpd.Gram(B), E=E))
    Q = lrpd.steady_state(lrpd.ContinuousModel(A.T, lrpd.Gram(C.T), E=E.T))
    found = scipy.linalg.svdvals(Q.to_factor()[0].T @ E @ P.to_factor()[0])
    drift, G = np.hsplit(np.linalg.solve(E.toarray(), np.hstack([A.toarray(), B])), [len(B)])
    solve = scipy.linalg.solve_continuous_lyapunov
    squares = np.linalg.eigvals(solve(drift, -G @ G.T) @ solve(drift.T, -C.T @ C)).real
    np.testing.assert_allclose(found[:6], np.sort(squares)[::-1][:6] ** 0.5, 1e-5)


def test_damped_chains_reach_a_residual_far_below_their_least_eigenvalues():
    E, A, B, C = three_chains(500, 2.0, 5.0)
    regulator = lrpd.lqr(A, B, lrpd.Gram(C.T), 1.0, E=E, rtol=1e-10)
    Z, probes = regulator.costs[0].to_factor()[0], np.random.default_rng(0).normal(size=(3002, 40))
    moved, mass, K = A.T @ Z, E.T @ Z, regulator.gain()
    left = moved @ (mass.T @ probes) + mass @ (moved.T @ probes) - K.T @ (K @ probes)
    assert regulator.method == "radi"
    assert regulator.residual <= 1e-10
    assert np.linalg.norm(left + C.T @ (C @ probes)) < 1e-9 * np.linalg.norm(C.T @ (C @ probes))


def test_the_gramians_of_damped_chains_meet_rtol_unless_rounding_forbids_it():
    E, A, B, C = three_chains(500, 2.0, 5.0)
    model = lrpd.ContinuousModel(A, lrpd.Gram(B), E=E)
    assert model.residual(lrpd.steady_state(model)) <= 1e-8

    dual = lrpd.ContinuousModel(A.T, lrpd.Gram(C.T), E=E.T)
    with pytest.warns(lrpd.AccuracyWarning, match="rounding") as caught:
        Q = lrpd.steady_state(dual)
    stated, floor = map(float, re.findall(r"(?:is|leaves) (\d[\d.e-]+)", str(caught[0].message)))
    assert stated == pytest.approx(dual.residual(Q), rel=0.05)
    assert 1e-8 < floor < stated < 2e-6
    turned = np.nextafter(Q.U, np.random.default_rng(0).choice([-1.0, 1.0], Q.U.shape))
    assert dual.residual(lrpd.LowRank(turned, Q.R)) > floor


@pytest.mark.unsanitized
@pytest.mark.parametrize(("masses", "method"), [(45, "dense"), (101, "radi")])
def test_lightly_damped_chains_meet_rtol_or_say_what_they_reached(masses, method):
    E, A, B, C = three_chains(masses, 0.002, 0.002)
    regulator = plants.honestly(lrpd.lqr, A, B, lrpd.Gram(C.T), 1.0, E=E, rtol=1e-10)
    assert regulator.method == method
    assert regulator.residual < 1e-9
    worst = plants.worst_pole(False, A.toarray(), B, regulator.gain(), E.toarray())
    assert regulator.pole == pytest.approx(worst)


@pytest.mark.parametrize("dim", [100, 700])
@pytest.mark.parametrize("start", [None, 5])
def test_a_tolerance_below_rounding_is_never_missed_in_silence(dim, start):
    A = sp.csr_array(plants.rod(dim, -0.01))
    P0 = start and lrpd.LowRank(np.eye(dim, start), 1.0)
    with pytest.warns(lrpd.AccuracyWarning, match="the residual is .*rounding"):
        lrpd.steady_state(lrpd.ContinuousModel(A, lrpd.Gram(np.ones(dim))), P0, rtol=1e-14)
