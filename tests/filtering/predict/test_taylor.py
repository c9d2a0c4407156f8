"""A constant sparse continuous model is discretised once, as a polynomial in A."""

import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
import reference
from lrpd.diagonals.diagonal import DiagonalMatrix
from lrpd.factors.compression import made_definite
from lrpd.factors.factors import Factors
from lrpd.factors.forms import BlockForm
from lrpd.filtering.model import PreparedModel
from lrpd.filtering.predict.transition import DiscreteTransition
from lrpd.linalg.tall import tall
from reference import assert_close

CELLS = 140  # too many for a dense discretisation
D = 2 * CELLS


def string(speed=1.0):
    curvature = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(CELLS, CELLS))
    eye = sp.eye_array(CELLS)
    return sp.block_array([[None, eye], [speed**2 * curvature, -0.02 * eye]], format="csr")


def noises(rng):
    """Each as the model takes it, and dense."""
    own, G = np.repeat([0.0, 2e-3], CELLS), 0.03 * rng.standard_normal((D, 2))
    local = lrpd.problems.local_noise(np.arange(D), 2.0, 1e-3)
    return {
        "diagonal": (own, np.diag(own)),
        "factored": (lrpd.Gram(G) + lrpd.Diagonal(own), G @ G.T + np.diag(own)),
        "local": (local, local.toarray()),
    }


@pytest.mark.parametrize("noise", ["diagonal", "factored", "local"])
@pytest.mark.parametrize("h", [1e-6, 0.05, 0.8])
def test_products_are_those_of_van_loans_exponentials(rng, noise, h):
    (Q, dense_Q), A, B = noises(rng)[noise], string(), rng.standard_normal((D, 2))
    prepared = PreparedModel(lrpd.ContinuousModel(A, Q, B=B), D, 5, 1.0)
    transition = prepared.precise_transition(0.0, h)
    assert isinstance(transition, DiscreteTransition)
    F, W, pushed = reference.discretized(A.toarray(), dense_Q, B, h)
    eye, u = np.eye(D), rng.standard_normal(2)
    assert_close(transition.move(tall(eye)).array() - eye, F - eye, 1e-8)
    assert_close(transition.move_back(tall(eye)).array() - eye, F.T - eye, 1e-8)
    assert_close(transition.mean(np.zeros(D), u), pushed @ u, 1e-8)
    assert_close(transition.apply_noise(tall(eye)).array(), W, 1e-8)
    draws = np.hstack([transition.noise(D, 64, rng).array() for _ in range(120)])
    assert_close(np.mean(draws**2, axis=1), W.diagonal(), 0.07)


def test_intervals_that_differ_by_rounding_share_a_transition():
    prepared = PreparedModel(lrpd.ContinuousModel(string(), 1.0), D, 5, 1.0)
    times = 0.05 * np.arange(300)
    assert len(set(np.diff(times))) > 5
    assert len({id(each) for each in [*map(prepared.transition, times, np.diff(times))]}) == 1


def test_a_stiff_model_is_left_to_the_integrator():
    prepared = PreparedModel(lrpd.ContinuousModel(string(300.0), 1.0), D, 5, 1.0)
    assert not isinstance(prepared.transition(0.0, 1.0), DiscreteTransition)


@pytest.mark.parametrize("ratio", [1.0, 1e-3, 1e5])
@pytest.mark.parametrize("length", [3, 5])
def test_chains_of_integrators_in_any_units(rng, length, ratio):
    count, units = 300 // length, np.tile(ratio ** np.arange(length), 300 // length)
    A, q = sp.kron(sp.eye(count), sp.eye(length, k=1)), np.tile(np.eye(length)[-1], count)
    F, W, _ = reference.discretized(A.toarray(), np.diag(q), np.zeros((300, 1)), 1.0)
    prepared = PreparedModel(lrpd.ContinuousModel(A / ratio, q * units**2), 300, 5, 1.0)
    transition, scales = prepared.transition(0.0, 1.0), np.sqrt(W.diagonal())
    assert_close(transition.mean(units, None) / units, F.sum(axis=1), 1e-9)
    precise = prepared.precise_transition(0.0, 1.0)
    noise = precise.apply_noise(tall(np.diag(1 / units / scales))).array()
    assert_close(noise / (units * scales)[:, None], W / scales / scales[:, None], 1e-4)
    draws = transition.noise(300, 64, rng).array() / (units * scales)[:, None]
    assert_close(np.mean(draws.reshape(count, length, -1) ** 2, (0, 2)), np.ones(length), 0.15)


def test_the_noise_of_a_point_source_keeps_its_correlations():
    A, q, C = -sp.eye(D) + sp.eye(D, k=-1), np.eye(D)[0], np.eye(D)[[0, 1, 5]]
    A = sp.block_diag([2 * A.tocsr()[:6, :6], A.tocsr()[6:, 6:]])
    F, W, _ = reference.discretized(A.toarray(), np.diag(q), np.zeros((D, 1)), 1.0)
    known, ys = lrpd.FA.identity(D, 8, 0.0, rng=0), np.sin(np.arange(60.0).reshape(20, 3)) / 50
    model, prior = lrpd.ContinuousModel(A, q, C, 1e-4), lrpd.Gaussian(0.0, known)
    found = lrpd.kalman_filter(model, prior, ys, times=np.arange(20), inflation=1.0)
    best = reference.kalman(
        np.zeros(6), np.zeros((6, 6)), ys, F[:6, :6], W[:6, :6], C[:, :6], 1e-4 * np.eye(3)
    )[0]
    assert_close(found.variances[1:, :6] / best.variances[1:], np.ones((19, 6)), 0.05)


@pytest.mark.parametrize("block", [1, 2])
@pytest.mark.parametrize("size", [1e-9, 1e-15])
def test_states_without_variance_cost_the_others_no_correlation(rng, size, block):
    L, K = np.zeros((40, 3)), np.diag([1.0, 1.0, -1.0])
    L[:5, :2], L[5:] = rng.standard_normal((5, 2)), size * rng.standard_normal((35, 3))
    P = Factors(tall(L), K, BlockForm(block).holding(DiagonalMatrix(np.zeros(40)), 40))
    given, found = P.to_dense(), made_definite(P).to_dense()
    assert_close(found[:5, :5], given[:5, :5], 1e-12)
    if block == 1:
        assert_close(found.diagonal()[5:], np.maximum(given.diagonal()[5:], 0.0))
    units = np.r_[np.ones(5), np.full(35, size)]
    assert np.linalg.eigvalsh(found / units / units[:, None])[0] > -1e-9


def test_targets_that_a_modest_rank_cannot_hold_are_tracked():
    A, q = sp.kron(sp.eye(40), sp.eye(3, k=1)), np.tile([0.0, 0.0, 0.1], 40)
    model, times = lrpd.ContinuousModel(A, q, np.eye(120)[::3], 0.05), 0.5 * np.arange(30)
    priors = [lrpd.Gaussian(0.0, lrpd.FA.identity(120, rank, rng=0)) for rank in (8, 120)]
    truth, ys = lrpd.simulate(model, priors[1], 30, times=times, rng=1)
    errors = (lrpd.kalman_filter(model, each, ys, times=times).means - truth for each in priors)
    assert np.divide(*map(np.linalg.norm, errors)) < 1.3


def test_the_filter_and_the_smoother_state_their_errors(rng):
    A, (Q, dense_Q), C, h = string(), noises(rng)["diagonal"], np.eye(D)[:CELLS:5], 0.05
    F, W, _ = reference.discretized(A.toarray(), dense_Q, np.zeros((D, 1)), h)
    model, discrete = lrpd.ContinuousModel(A, Q, C, 0.005), lrpd.DiscreteModel(F, W, C, 0.005)
    whole = lrpd.Gaussian(0.0, lrpd.FA.identity(D, D))
    truth, ys = lrpd.simulate(discrete, whole, 60, rng=0)
    for run, most in ((lrpd.kalman_filter, 1.4), (lrpd.kalman_smoother, 3.0)):
        least = np.linalg.norm(run(discrete, whole, ys).means - truth)
        for form, block in ((lrpd.PPCA, {}), (lrpd.FA, {}), (lrpd.BlockFA, {"block": 2})):
            prior = lrpd.Gaussian(0.0, form.identity(D, 10, rng=0, **block))
            found = run(model, prior, ys, times=h * np.arange(60))
            actual = np.linalg.norm(found.means - truth)
            assert 0.8 < np.sqrt(found.variances.sum()) / actual < 1.25, form
            assert actual < most * least, form
