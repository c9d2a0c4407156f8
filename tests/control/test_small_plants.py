"""Dense problems, among them some of Abels and Benner's collections CAREX and DAREX."""

import numpy as np
import pytest
import scipy.linalg

import lrpd
import plants
from cases import orthonormal, spd
from reference import assert_close, dense, relative_error

both_times = pytest.mark.parametrize("discrete", [False, True])


@both_times
@pytest.mark.parametrize("kind", ["random", "badly scaled", "nearly unstabilisable"])
@pytest.mark.parametrize("seed", range(12))
def test_the_solution_is_scipys(discrete, kind, seed):
    rng = np.random.default_rng(seed)
    d, m = rng.integers(2, 12), rng.integers(1, 4)
    A, B = rng.standard_normal((d, d)) / d**0.5, rng.standard_normal((d, m))
    (Q, S), (_, R) = (np.hsplit(rows, [d]) for rows in np.vsplit(spd(rng, d + m), [d]))
    if kind == "nearly unstabilisable":
        A[0], B[0] = 1.2 * np.eye(d)[0], 10.0 ** -rng.integers(2, 7) * B[0]
    X = plants.solution(discrete, A, B, Q, R, s=S)
    units = 10.0 ** rng.uniform(-8, 8, d) if kind == "badly scaled" else np.ones(d)
    rows = units[:, None]
    plant = A / rows * units, B / rows, Q * rows * units, R
    regulator = plants.honestly(plants.solver(discrete), *plant, S=S * rows)
    found, K = dense(regulator.costs[0]) / rows / units, regulator.gain() / units
    theirs, ours = (plants.residual(discrete, A, B, Q, R, P, S) for P in (X, found))
    assert ours <= 10 * theirs + 1e-14 * np.linalg.norm(X)
    assert_close(found, X, 1e-7 + theirs)
    assert_close(K, plants.gain(discrete, A, B, R, X, S), 1e-7 + theirs)
    assert regulator.pole == pytest.approx(plants.worst_pole(discrete, A, B, K), rel=1e-5)


@pytest.mark.parametrize(("eps", "start"), [(1e-7, 0.0), (1e-5, 1.0)])
def test_a_pole_beside_the_axis(eps, start):
    A = np.ones((2, 2)) + eps * np.eye(2)
    regulator = plants.honestly(lrpd.lqr, A, np.eye(2), eps**2, 1.0, lrpd.LowRank(np.eye(2), start))
    assert regulator.pole == pytest.approx(-(2**0.5) * eps, rel=0.02)


def test_twenty_one_integrators():
    eye = np.eye(21)
    regulator = plants.honestly(lrpd.lqr, np.eye(21, k=1), eye[-1], eye[0], 1.0)
    assert regulator.gain()[0, 0] == pytest.approx(1, 1e-6)


@pytest.mark.filterwarnings("ignore:the closed loop is not stable")
def test_an_indefinite_weight_with_poles_on_the_axis():
    regulator = lrpd.lqr([[3, 1], [4, 2]], [1, 1], [[-11, -5], [-5, -2]], 1.0)
    assert_close(dense(regulator.costs[0]), np.array([[2.0, 1.0], [1.0, 1.0]]), 1e-6)
    assert regulator.pole == pytest.approx(1j, abs=1e-5)


def test_a_discrete_input_may_be_free():
    A, B = np.array([[2.0, -1.0], [1.0, 0.0]]), np.eye(2, 1)
    assert_close(dense(lrpd.dlqr(A, B, [0.0, 1.0], 0.0).costs[0]), np.eye(2))


def test_a_mode_without_a_weight_on_the_boundary_warns():
    with pytest.warns(lrpd.AccuracyWarning, match="not stable.*gives it a weight"):
        regulator = lrpd.lqr([0.0, -1.0], 1.0, [0.0, 3.0], 1.0)
    assert_close(regulator.gain(), np.diag([0.0, 1.0]), 1e-7)


@both_times
def test_an_unstable_mode_out_of_reach_is_an_error(rng, discrete):
    T = orthonormal(rng, 4, 4)
    with pytest.raises(lrpd.IntegrationError, match="reachable through B"):
        plants.solver(discrete)(T * [1.5, 0.5, -0.5, 0.2] @ T.T, T[:, 1:], 1.0, 1.0)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((-2.0, 1.0, -1.0, 1.0), {}, "so is the stabilising solution"),
        ((0.0, 1.0, -1.0, 1.0), {}, "no stabilising solution"),
        ((1.0, 1.0, 1.0, -1.0), {}, "the weight R has a negative"),
        ((2.0, 1.0, -1.0, 1.0), {"times": [0, 1]}, "the weight Q has a negative"),
        ((2.0, 1.0, 1.0, 1.0), {"times": [0, 1], "S": 2.0}, "the weight Q − S"),
        ((1.0, np.ones((3, 2)), 1.0, 1.0), {"S": np.ones(3)}, "S must have the shape of B"),
        ((lambda t: 1.0, 1.0, 1.0, 1.0), {}, "give times"),
    ],
)
def test_messages_speak_of_weights(arguments, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        lrpd.lqr(*arguments, **options)
    assert "variance" not in str(caught.value)


@pytest.mark.parametrize("form", [lrpd.LowRank, lrpd.PPCA, lrpd.FA])
@pytest.mark.parametrize(
    ("masses", "damping", "rank"), [(20, 0.1, 6), (30, 0.2, 10), (30, 0.05, 10)]
)
def test_a_low_rank_costs_the_feedback_nothing(form, masses, damping, rank):
    A, B = plants.chain(masses, damping)
    eye, start = np.eye(2 * masses), form.approximate(np.eye(2 * masses), rank)
    X, regulator = (
        scipy.linalg.solve_continuous_are(A.toarray(), B, eye, np.eye(2)),
        lrpd.lqr(A, B, 1.0, 1.0, start),
    )
    cost = regulator.costs[0]
    assert (type(cost), cost.rank) == (form, rank)
    assert_close(regulator.gain(), B.T @ X, 1e-8)
    assert relative_error(dense(cost), X) < 1.1 * relative_error(
        dense(form.approximate(X, rank)), X
    )
    truth = plants.residual(False, A.toarray(), B, eye, np.eye(2), dense(cost))
    assert regulator.residual == pytest.approx(truth)


def test_rounding_that_spoils_the_solution_is_not_passed_over():
    """Whether it is a warning or an error depends on the rounding itself."""
    with pytest.raises((lrpd.AccuracyWarning, lrpd.IntegrationError), match="rounding"):
        lrpd.lqr(np.eye(31, k=1), np.eye(31)[-1], np.eye(31)[0], 1.0)


def test_a_free_input_at_the_end_of_a_long_delay():
    eye = np.eye(260)
    assert_close(dense(lrpd.dlqr(np.eye(260, k=1), eye[-1], eye[0], 0.0).costs[0]), eye)
