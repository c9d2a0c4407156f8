import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lrpd
import reference
from cases import build, covariance, every_form, sparse, spd
from reference import assert_close, dense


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


def recursion(A, B, Q, R, S, X, steps):
    """The costs and the gains, from the first step on."""
    costs, gains = [X], []
    for n in reversed(range(steps)):
        cross = B.T @ X @ A(n) + S.T
        gains.append(np.linalg.solve(R + B.T @ X @ B, cross))
        costs.append(X := A(n).T @ X @ A(n) + Q - cross.T @ gains[-1])
    return costs[::-1], gains[::-1]


@pytest.mark.parametrize("free", [False, True])
def test_a_discrete_horizon_with_a_cross_term(rng, free):
    A, B, Q, R, _ = plant(rng)
    S, X = 0.1 * rng.standard_normal(B.shape), None if free else covariance(lrpd.FA, rng, 8, 8)
    regulator = lrpd.dlqr(lambda n: A / (1 + n), B, Q, R, X, S=S, steps=5)
    last = 0 * Q if free else dense(X)
    costs, gains = recursion(lambda n: A.toarray() / (1 + n), B, Q, R, S, last, 5)
    assert regulator.times.tolist() == [0, 1, 2, 3, 4, 5]
    assert regulator.pole is regulator.residual is None
    for n in range(5):
        assert_close(dense(regulator.costs[n]), costs[n])
        assert_close(regulator.gain(n), gains[n])
    with pytest.raises(ValueError, match="t must"):
        regulator.gain(5)


@pytest.mark.parametrize("given", [False, True])
def test_a_large_discrete_horizon(rng, given):
    A, B, G = sparse(rng, 500, 500) / 3, rng.standard_normal((500, 2)), rng.random((500, 1))
    X = lrpd.LowRank(np.eye(500, 6), 0.0) if given else None
    regulator = lrpd.dlqr(A, B, lrpd.Gram(G), 1.0, X, steps=6)
    costs, gains = recursion(
        lambda n: A.toarray(), B, G @ G.T, np.eye(2), 0 * B, 0 * A.toarray(), 6
    )
    assert_close(dense(regulator.costs[0]), costs[0], 1e-9 if given else 2e-3)
    assert_close(regulator.gain(), gains[0], 1e-7)


def test_a_discrete_horizon_that_the_rank_cannot_follow_warns():
    A = sp.block_diag([[[1.6, -0.8], [1.0, 0.0]]] * 350, format="csr")
    with pytest.warns(lrpd.AccuracyWarning, match="relative error of the cost"):
        lrpd.dlqr(A, np.ones(700), 1.0, 1.0, lrpd.FA.identity(700, 2, rng=0), steps=4)


def test_a_continuous_horizon_with_a_cross_term_tends_to_the_infinite_one(rng):
    A, B, Q, R, E = plant(rng)
    S = 0.2 * rng.standard_normal(B.shape)
    finite, steady = (lrpd.lqr(A, B, Q, R, S=S, E=E, times=times) for times in ([0, 1e3], None))
    assert_close(finite.gain(), steady.gain(), 1e-6)
    assert_close(finite.gain(1e3), np.linalg.solve(R, S.T))
