"""Steady states of each kind, beside the best that their form and rank could hold."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lrpd
import plants
import reference
from cases import covariance, every_form, invertible_forms, sparse, spd
from lrpd.steady import driver
from reference import assert_close, dense, relative_error


@pytest.fixture
def no_dense_solve(monkeypatch):
    monkeypatch.setattr(driver, "MAX_DENSE_DIM", 0)


def linked_swarm(rng, dim):
    """Every agent sees an earlier one, and the first has a fix. With A = 0, P S P = Q."""
    links = np.eye(dim // 2)
    links[np.arange(1, dim // 2), rng.integers(0, np.arange(1, dim // 2))] = -1.0
    C, q = np.kron(links, np.eye(2)), rng.uniform(0.1, 1.9, dim)
    values, vectors = np.linalg.eigh((C * q**0.5).T @ (C * q**0.5) / 2.0)
    root = q[:, None] ** 0.5 * vectors / values**0.25
    return lrpd.ContinuousModel(Q=q, C=sp.csr_array(C), N=2.0), root @ root.T


def assert_nearly_best(P, truth):
    best = type(P).approximate(truth, P.rank)
    assert relative_error(dense(P), truth) <= 1.15 * relative_error(dense(best), truth)


@pytest.mark.unsanitized
@invertible_forms
@pytest.mark.parametrize(("dim", "rank"), [(200, 8), (200, 20), (500, 8)])
def test_the_swarm(rng, no_dense_solve, form, dim, rank):
    model, truth = linked_swarm(rng, dim)
    assert_nearly_best(lrpd.steady_state(model, form.identity(dim, rank, rng=0)), truth)


@pytest.mark.parametrize("kind", ["continuous", "few sensors", "many sensors"])
def test_noise_on_every_state(no_dense_solve, kind):
    A, eye = plants.rod(280, flow=1.0), sp.eye_array(280, format="csr")
    C = eye if kind == "many sensors" else eye[[70, 200]]
    if kind == "continuous":
        model = lrpd.ContinuousModel(A, 1.0, C)
    else:
        model = lrpd.DiscreteModel(eye + 2e-3 * A, 1.0, C)
    truth = dense(lrpd.steady_state(model, lrpd.PPCA.identity(280, 280, rng=0)))
    assert_nearly_best(lrpd.steady_state(model, lrpd.PPCA.identity(280, 4, rng=0)), truth)


@pytest.mark.parametrize("dim", [100, 400])
def test_a_rank_is_chosen_by_tolerance(no_dense_solve, dim):
    model = lrpd.ContinuousModel(plants.rod(dim), 1.0)
    truth = -0.5 * np.linalg.inv(model.A.toarray())
    start = lrpd.PPCA.identity(dim, 1, rng=0)
    loose, tight = (lrpd.steady_state(model, start, adapt=lrpd.Adapt(tol)) for tol in (0.2, 0.03))
    assert relative_error(dense(tight), truth) < 0.03 < relative_error(dense(loose), truth) < 0.2
    assert tight.rank < 20
    with pytest.warns(lrpd.AccuracyWarning, match="raise max_rank"):
        assert lrpd.steady_state(model, start, adapt=lrpd.Adapt(1e-3, max_rank=3)).rank == 3


@every_form
def test_the_discrete_limit_is_the_covariance_before_an_update(rng, form):
    F, Q, C, N = rng.standard_normal((6, 6)) / 2, spd(rng, 6), rng.random((2, 6)), spd(rng, 2)
    P = lrpd.steady_state(lrpd.DiscreteModel(F, Q, C, N), covariance(form, rng, 6, 6))
    updated = reference.kalman(np.zeros(6), dense(P), [np.zeros(2)], None, None, C, N)[0].P
    assert_close(F @ updated @ F.T + Q, dense(P))
    assert_close(dense(P), scipy.linalg.solve_discrete_are(F.T, C.T, Q, N))


@pytest.mark.parametrize(
    ("model", "start", "limit"),
    [
        (lrpd.DiscreteModel(), [1, 2], [1, 2]),
        (lrpd.DiscreteModel(C=1.0), [1, 2], [0, 0]),
        (lrpd.DiscreteModel([1.0, 0.5], [0.0, 3.0]), [7, 2], [7, 4]),
        (lrpd.DiscreteModel(2.0, C=1.0), [1, 0], [3, 0]),
        (lrpd.ContinuousModel(2.0, C=1.0), [1, 0], [4, 0]),
    ],
)
def test_limits_that_depend_on_the_start(model, start, limit):
    P = lrpd.steady_state(model, lrpd.LowRank(np.eye(2), start))
    assert_close(dense(P), np.diag(limit), 1e-8, scale=1.0)


def test_a_random_walk_that_nothing_observes_has_no_limit():
    with pytest.raises(lrpd.IntegrationError, match="grows without bound") as caught:
        lrpd.steady_state(lrpd.DiscreteModel(1.0, 1.0, np.eye(1, 3)), lrpd.FA.identity(3, 1, rng=0))
    assert caught.value.partial.rank == 1


@every_form
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("dim", "sensors"), [(7, 2), (300, 290), (2100, 3)])
def test_the_residual(rng, form, discrete, dim, sensors):
    A, C, q = sparse(rng, dim, dim), sparse(rng, sensors, dim), rng.random(dim)
    P, E = (
        covariance(form, rng, dim, 3),
        None if discrete else sparse(rng, dim, dim) + 5 * sp.eye(dim),
    )
    model = (
        lrpd.DiscreteModel(A, q, C, 2.0) if discrete else lrpd.ContinuousModel(A, q, C, 2.0, E=E)
    )
    N, mass = 2.0 * np.eye(sensors), None if discrete else E.T
    truth = plants.residual(discrete, A.T, C.T.toarray(), np.diag(q), N, dense(P), E=mass)
    assert model.residual(P) == pytest.approx(truth, rel=1e-9 if dim < 2048 else 0.01)
