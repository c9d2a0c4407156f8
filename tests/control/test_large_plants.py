"""Plants past the size of a dense solve, which is here not allowed to come to the rescue."""

import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
import plants
from cases import opaque
from lrpd.steady import driver, poles
from problems.twins import curvature
from reference import assert_close, dense

D = 300
both_times = pytest.mark.parametrize("discrete", [False, True])


@pytest.fixture(autouse=True)
def no_dense_solve(monkeypatch):
    for module in (driver, poles):
        monkeypatch.setattr(module, "MAX_DENSE_DIM", 0)


def stepped(A, discrete):
    return sp.csr_array(sp.eye_array(A.shape[0]) + 2e-3 * A) if discrete else A


def assert_solves(regulator, discrete, A, B, Q, R, rtol, **more):
    """A stabilising solution is the only one."""
    X, K = dense(regulator.costs[0]), regulator.gain()
    residual = plants.residual(discrete, A.toarray(), B, Q, R, X, **more)
    assert residual <= rtol
    assert regulator.residual == pytest.approx(residual, rel=0.01, abs=1e-11)
    assert_close(K, plants.gain(discrete, A.toarray(), B, R, X, **more), 1e3 * rtol)
    pole = plants.worst_pole(discrete, A.toarray(), B, K, more.get("E"))
    assert regulator.pole == pytest.approx(pole, rel=1e-6)
    assert abs(pole) < 1.0 if discrete else pole.real < 0.0


@both_times
@pytest.mark.parametrize("cross", [0.0, 0.3])
@pytest.mark.parametrize("A", [plants.rod(D), plants.rod(D, growth=0.07), plants.rod(D, flow=2.0)])
def test_a_weight_of_low_rank(rng, discrete, cross, A):
    A, B, G = stepped(A, discrete), rng.standard_normal((D, 3)), rng.standard_normal((D, 2))
    R, S = np.diag([1.0, 2.0, 3.0]) + 0.1, cross * G @ np.eye(2, 3)
    regulator = plants.solver(discrete)(A, B, lrpd.Gram(G), R, S=S if cross else None)
    assert_solves(regulator, discrete, A, B, G @ G.T, R, 1e-8, S=S)
    assert isinstance(regulator.costs[0], lrpd.LowRank)
    assert regulator.costs[0].rank < 100


@pytest.mark.parametrize("kind", ["diagonal", "sparse", "dense", "operator", "indefinite"])
def test_a_low_rank_is_found_in_any_kind_of_weight(rng, kind):
    A, B, E = plants.rod(D), rng.standard_normal((D, 2)), sp.eye_array(D) + curvature(D) / 6
    g = np.where(np.arange(D) < 200, 1.0, 0.0) if kind != "diagonal" else np.eye(D)[7]
    Q = np.outer(g, g)
    given = {"diagonal": g, "sparse": sp.csr_array(Q), "dense": Q, "operator": opaque(Q)}.get(kind)
    if kind == "indefinite":  # the weight for which g gᵀ is the cost
        moved, mass = A.T @ g, E.T @ g
        given = Q = (
            np.sum((g @ B) ** 2) * np.outer(mass, mass)
            - np.outer(moved, mass)
            - np.outer(mass, moved)
        )
    regulator = lrpd.lqr(opaque(A) if kind == "operator" else A, B, given, 1.0, E=E)
    assert_solves(regulator, False, A, B, Q, np.eye(2), 1e-8, E=E.toarray())
    assert regulator.costs[0].rank < 60


def test_a_looser_tolerance_takes_a_lower_rank(rng):
    A, B, G = plants.rod(D), rng.standard_normal((D, 2)), rng.standard_normal((D, 2))
    loose, tight = (lrpd.lqr(A, B, lrpd.Gram(G), 1.0, rtol=rtol) for rtol in (1e-3, 1e-10))
    assert loose.costs[0].rank < tight.costs[0].rank / 2
    assert tight.residual < 1e-10 < 1e-5 < loose.residual < 1e-3


@both_times
@pytest.mark.parametrize("hidden", [[[0.3]], [[0.1, 5.0], [-5.0, 0.1]], [[1.0, 0.0], [0.0, 150.0]]])
def test_unstable_modes_without_a_weight_are_mirrored(rng, discrete, hidden):
    A = stepped(sp.block_diag([plants.rod(D), hidden], format="csr"), discrete)
    B, g = rng.standard_normal((A.shape[0], 2)), np.pad(rng.random(D), (0, len(hidden)))
    regulator = plants.solver(discrete)(A, B, lrpd.Gram(g), 1.0)
    assert_solves(regulator, discrete, A, B, np.outer(g, g), np.eye(2), 1e-8)


@pytest.mark.parametrize("kind", ["sparse", "operator"])
def test_the_pole_of_thousands_of_states(kind):
    """The input and the weight touch one mode alone, whose own equation is a scalar one."""
    rates = -np.r_[0.2, 0.5, np.linspace(1.0, 9.0, 2998)]
    turn = sp.block_diag([[[0.6, 0.8], [-0.8, 0.6]]] * 1500, format="csr")
    A, b = sp.csr_array(turn @ sp.diags_array(rates) @ turn.T), turn[:, [0]].toarray()
    regulator = lrpd.lqr(A if kind == "sparse" else opaque(A), b, lrpd.Gram(b), 1.0)
    assert regulator.pole == pytest.approx(-0.5)
    assert_close(regulator.gain(), (1.04**0.5 - 0.2) * b.T, 1e-7)
    assert regulator.residual < 1e-8
    assert regulator.costs[0].rank == 1


def test_a_loop_that_stays_unstable_says_so():
    A = sp.block_diag([plants.rod(D), [[0.3]]], format="csr")
    b = np.r_[np.ones(D), 0.0]
    with pytest.warns(lrpd.AccuracyWarning, match=r"not stable: it has the pole 0\.3.*B reaches"):
        assert lrpd.lqr(A, b, lrpd.Gram(b), 1.0).pole == pytest.approx(0.3)


@pytest.mark.unsanitized
def test_a_rank_that_cannot_follow_a_long_chain_says_so():
    A, B = plants.chain(200, 0.2)
    with pytest.warns(lrpd.AccuracyWarning, match="stopped short"):
        regulator = lrpd.lqr(A, B, 1.0, 1.0, lrpd.PPCA.identity(400, 2, rng=0))
    assert plants.worst_pole(False, A.toarray(), B, regulator.gain()).real < 0.0


@pytest.mark.unsanitized
def test_a_tolerance_out_of_reach_says_so():
    with pytest.warns(lrpd.AccuracyWarning, match="falls too slowly"):
        regulator = lrpd.lqr(plants.rod(1000), np.eye(1000)[500], 1.0, 1.0)
    assert regulator.pole.real < 0.0


@both_times
@pytest.mark.filterwarnings("ignore:the search for the closed loop's poles")
@pytest.mark.parametrize("growth", [-0.1, 0.02])
def test_one_mode_among_a_thousand_that_oscillate(discrete, growth):
    """Only the input reaches it."""
    turns = np.r_[25.0, np.linspace(1.0, 50.0, 1000)]
    rates = np.r_[growth, np.full(1000, -0.3)] + 1j * turns
    values = np.exp(0.05 * rates) if discrete else rates
    A = sp.block_diag([[[z.real, z.imag], [-z.imag, z.real]] for z in values], format="csr")
    regulator = plants.solver(discrete)(A, np.eye(2002)[0] + np.eye(2002)[2], np.eye(2002)[2], 1.0)
    pole = np.log(regulator.pole) / 0.05 if discrete else regulator.pole
    assert pole.real < 0.0
    assert growth < 0.0 or pole == pytest.approx(-growth + 25j, rel=1e-6)


def test_a_weighted_mode_out_of_reach_is_named():
    A, b = sp.block_diag([plants.rod(D), [[0.3]]], format="csr"), np.r_[np.ones(D), 0.0]
    with pytest.raises(lrpd.IntegrationError, match=r"B does not reach the pole 0\.3"):
        lrpd.lqr(A, b, lrpd.Gram(np.ones(D + 1)), 1.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_platoon_that_the_rank_cannot_hold_says_so(seed):
    eye = sp.eye_array(D)
    A = sp.block_array([[None, eye - sp.eye_array(D, k=-1)], [0 * eye, -eye]])
    with pytest.warns(lrpd.AccuracyWarning, match="rank") as caught:
        lrpd.lqr(A, sp.vstack([0 * eye, eye]), 1.0, 1.0, lrpd.PPCA.identity(2 * D, 2, rng=seed))
    assert any("stopped short" in str(warning.message) for warning in caught)
