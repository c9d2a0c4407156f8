"""A constant sparse continuous model is discretised once, as a polynomial in A."""

import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
import reference
from lrpd.filtering.model import PreparedModel
from lrpd.filtering.predict.transition import DiscreteTransition
from lrpd.linalg.tall import tall
from reference import assert_close

CELLS = 40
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
    transition = PreparedModel(lrpd.ContinuousModel(A, Q, B=B), D, 5, 1.0).transition(0.0, h)
    assert isinstance(transition, DiscreteTransition)
    F, W, pushed = reference.discretized(A.toarray(), dense_Q, B, h)
    eye, u = np.eye(D), rng.standard_normal(2)
    assert_close(transition.move(tall(eye)).array() - eye, F - eye, 1e-8)
    assert_close(transition.move_back(tall(eye)).array() - eye, F.T - eye, 1e-8)
    assert_close(transition.mean(np.zeros(D), u), pushed @ u, 1e-8)
    assert_close(transition.apply_noise(tall(eye)).array(), W, 1e-4)
    draws = np.hstack([transition.noise(D, 64, rng).array() for _ in range(200)])
    assert_close(np.mean(draws**2, axis=1), W.diagonal(), 0.05)


def test_intervals_that_differ_by_rounding_share_a_transition():
    prepared = PreparedModel(lrpd.ContinuousModel(string(), 1.0), D, 5, 1.0)
    times = 0.05 * np.arange(300)
    assert len(set(np.diff(times))) > 5
    assert len({id(each) for each in [*map(prepared.transition, times, np.diff(times))]}) == 1


def test_a_stiff_model_is_left_to_the_integrator():
    prepared = PreparedModel(lrpd.ContinuousModel(string(300.0), 1.0), D, 5, 1.0)
    assert not isinstance(prepared.transition(0.0, 1.0), DiscreteTransition)


@pytest.mark.parametrize("form", ["PPCA", "FA", "BlockFA"])
def test_the_filter_and_the_smoother_state_their_errors(rng, form):
    A, (Q, dense_Q), C, h = string(), noises(rng)["diagonal"], np.eye(D)[:CELLS:5], 0.05
    F, W, _ = reference.discretized(A.toarray(), dense_Q, np.zeros((D, 1)), h)
    block = {"block": 2} if form == "BlockFA" else {}
    prior = lrpd.Gaussian(0.0, getattr(lrpd, form).identity(D, 10, rng=0, **block))
    model, discrete = lrpd.ContinuousModel(A, Q, C, 0.005), lrpd.DiscreteModel(F, W, C, 0.005)
    whole = lrpd.Gaussian(0.0, lrpd.FA.identity(D, D))
    runs = [lrpd.simulate(discrete, whole, 100, rng=seed) for seed in range(4)]
    for run, most in ((lrpd.kalman_filter, 1.4), (lrpd.kalman_smoother, 3.0)):
        squares = np.zeros(3)
        for truth, ys in runs:
            found, best = run(model, prior, ys, times=h * np.arange(100)), run(discrete, whole, ys)
            squares[:2] += [np.sum((each.means - truth) ** 2) for each in (found, best)]
            squares[2] += found.variances.sum()
        actual, least, stated = np.sqrt(squares)
        assert 0.8 < stated / actual < 1.25
        assert actual < most * least
