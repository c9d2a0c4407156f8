"""`lqe`, and systems of python-control and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

import control
import lrpd
import plants
from reference import assert_close, dense

both_times = pytest.mark.parametrize("discrete", [False, True])


def model_of(discrete, *matrices):
    return (lrpd.DiscreteModel if discrete else lrpd.ContinuousModel)(*matrices)


def by_schur(discrete, A, B, Q, R):
    """Laub's method. SciPy's own Riccati solvers use the QZ form, and take five times as long."""
    d, S, eye = len(A), B @ np.linalg.solve(R, B.T), np.eye(len(A))
    if discrete:  # the Cayley transform of the symplectic pencil
        M, L = np.block([[A, 0 * A], [-Q, eye]]), np.block([[eye, S], [0 * A, A.T]])
        hamiltonian = np.linalg.solve(M + L, M - L)
    else:
        hamiltonian = np.block([[A, -S], [-Q, -A.T]])
    _, Z, stable = scipy.linalg.schur(hamiltonian, sort="lhp")
    assert stable == d
    return np.linalg.solve(Z[:d, :d].T, Z[d:, :d].T)


@both_times
@pytest.mark.parametrize("seed", range(10))
def test_the_gain_is_scipys(discrete, seed):
    rng = np.random.default_rng(seed)
    A, C, G = plants.random_system(rng, discrete, stable=seed % 3 == 0)
    N = np.diag(10.0 ** rng.uniform(-2, 1, len(C)))
    model = model_of(discrete, A, lrpd.Gram(G), C, N)
    observer, dual = lrpd.lqe(model, rtol=1e-10), (A.T.toarray(), C.T)
    P = (plants.solution if len(G) <= 256 else by_schur)(discrete, *dual, G @ G.T, N)
    K = plants.gain(discrete, *dual, N, P)
    innovation = N + discrete * C @ P @ C.T  # whose inverse magnifies the error of P
    assert_close(observer.gain() @ innovation, K.T @ innovation, 1e-6)
    assert_close(dense(observer.covariance), P, 1e-6)
    assert_close(dense(lrpd.steady_state(model, rtol=1e-10)), P, 1e-6)
    assert observer.pole == pytest.approx(plants.worst_pole(discrete, *dual, K), rel=1e-4)
    assert observer.residual <= 1e-10
    assert observer.method == ("dense" if len(G) <= 256 else "radi")


@pytest.mark.parametrize("dim", [8, 300])
def test_an_unstable_mode_without_noise_is_stabilised_from_any_start(dim):
    rates = np.r_[0.5, -np.arange(1.0, dim)]
    model = lrpd.ContinuousModel(rates, lrpd.Gram(1.0 * (rates < 0.0)), np.ones((1, dim)))
    observer = lrpd.lqe(model, lrpd.LowRank(np.eye(dim, 3), 0.0))
    assert observer.covariance.rank == 3
    assert np.linalg.eigvals(np.diag(rates) - observer.gain() @ model.C).real.max() < -0.49


def test_the_gain_of_a_model_with_a_mass_matrix_is_the_dual_regulators(rng):
    A, E, C = rng.normal(size=(5, 5)), np.eye(5) + 0.2 * rng.normal(size=(5, 5)), np.eye(2, 5)
    P = plants.solution(False, A.T, C.T, np.eye(5), np.eye(2), e=E.T)
    assert_close(lrpd.lqe(lrpd.ContinuousModel(A, 1.0, C, E=E)).gain(), E @ P @ C.T, 1e-8)


def test_many_sensors_keep_no_dense_gain():
    rates = -np.linspace(1.0, 2.0, 2100)
    start = lrpd.FA.identity(2100, 2, rng=0)
    observer = lrpd.lqe(lrpd.ContinuousModel(rates, 1.0, sp.eye_array(2100)), start)
    assert observer.method == "iterative"
    assert_close(observer.gain(), np.diag(rates + np.hypot(rates, 1.0)), 1e-6)


def test_messages_speak_of_the_model():
    with pytest.raises(ValueError, match="give it a C"):
        lrpd.lqe(lrpd.ContinuousModel(-1.0, 1.0))
    with pytest.raises(ValueError, match="functions of time"):
        lrpd.lqe(lrpd.ContinuousModel(lambda t: -1.0, 1.0, 1.0))
    with pytest.warns(lrpd.AccuracyWarning, match="not stable.*C observes"):
        lrpd.lqe(lrpd.ContinuousModel([0.0, -1.0], [0.0, 3.0], 1.0))
    for dim in (4, 300):
        rates = np.r_[0.5, -np.arange(1.0, dim)]
        with pytest.raises(lrpd.IntegrationError, match="observed by C"):
            lrpd.lqe(lrpd.ContinuousModel(rates, 1.0, 1.0 * (rates < 0.0)))


def test_a_finite_horizon_names_its_method():
    assert lrpd.lqr(-1.0, [1.0, 2.0], 1.0, 1.0, times=[0, 1]).method == "integration"
    assert lrpd.dlqr(0.5, [1.0, 2.0], 1.0, 1.0, steps=2).method == "recursion"


SYSTEM = [[0.5, 0.1], [0.0, 0.9]], [[0.0], [1.0]], [[1.0, 0.0]]


@pytest.mark.parametrize(
    ("system", "discrete"),
    [
        (control.ss(*SYSTEM, 0), False),
        (control.ss(*SYSTEM, 0, dt=0.1), True),
        (control.ss(*SYSTEM, 0, dt=True), True),
        (scipy.signal.StateSpace(*SYSTEM, 0), False),
        (scipy.signal.StateSpace(*SYSTEM, 0, dt=0.1), True),
    ],
)
def test_a_system_gives_the_gain_of_python_control(system, discrete):
    model = lrpd.interop.from_control(system, Q=1.0, N=2.0)
    theirs = (control.dlqe if discrete else control.lqe)(
        system.A, np.eye(2), system.C, np.eye(2), 2
    )
    assert model.discrete == discrete
    assert_close(model.B, system.B)
    assert_close(lrpd.lqe(model).gain(), theirs[0], 1e-9)


@pytest.mark.parametrize("system", [control.ss(*SYSTEM, 0), scipy.signal.StateSpace(*SYSTEM, 0)])
def test_a_system_is_neither_a_matrix_nor_a_model(system):
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(2, 2))
    for call in (
        lambda: lrpd.ContinuousModel(system, 1.0),
        lambda: lrpd.DiscreteModel(system),
        lambda: lrpd.lqr(system, 1.0, 1.0, 1.0),
        lambda: lrpd.lqe(system),
        lambda: lrpd.solve_riccati(system, prior.cov, [0, 1]),
        lambda: lrpd.kalman_filter(system, prior, [1.0]),
    ):
        with pytest.raises(TypeError, match="from_control"):
            call()


def test_what_a_model_cannot_hold_is_said():
    with pytest.warns(UserWarning, match="feedthrough"):
        lrpd.interop.from_control(control.ss(*SYSTEM, 1.0))
    for system in (control.tf([1], [1, 1]), scipy.signal.TransferFunction([1], [1, 1])):
        with pytest.raises(TypeError, match="to_ss"):
            lrpd.interop.from_control(system)


@pytest.mark.parametrize("cells", [100, 140])
@pytest.mark.parametrize("unit", [1e-5, 1e-10])
def test_a_channel_in_small_units_is_kept(cells, unit):
    A, b, c = plants.rod(cells, -1.0), np.eye(cells, 1, -10), np.ones((1, cells))
    G, C = scipy.linalg.block_diag(b, unit * b), scipy.linalg.block_diag(c, c / unit)
    observer = lrpd.lqe(lrpd.ContinuousModel(sp.block_diag([A, A]), lrpd.Gram(G), C, 1e-2))
    L, variances = observer.gain(), np.diag(C @ dense(observer.covariance) @ C.T)
    assert_close(L[cells:, 1] / unit, L[:cells, 0], 1e-4)
    assert variances[1] == pytest.approx(variances[0], rel=1e-4)


def test_exact_sensors_do_not_stop_the_search_for_a_rank(rng):
    F, G, C = np.linspace(-0.9, 0.9, 100), rng.normal(size=(100, 2)), rng.normal(size=(2, 100))
    observer = lrpd.lqe(lrpd.DiscreteModel(F, lrpd.Gram(G), C, 0.0))
    P = plants.solution(True, np.diag(F), C.T, G @ G.T, np.zeros((2, 2)))
    assert_close(dense(observer.covariance), P, 1e-6)


@pytest.mark.filterwarnings("ignore:the residual is")
def test_a_fast_unstable_pair_among_real_poles_is_found():
    cells, frequency = 300, 10**4.5
    weights = (cells + 1.0) ** 2 * np.array([1, -2, 1]) + 2 * (cells + 1) * np.array([1, -1, 0])
    flow = sp.diags_array(list(weights), offsets=[-1, 0, 1], shape=(cells, cells))
    A = sp.block_diag([flow, frequency * np.array([[0.1, 1.0], [-1.0, 0.1]])], "csc")
    B = np.vstack([(cells + 1) * np.eye(cells)[:, [30, 150]], np.eye(2)])
    regulator = lrpd.lqr(A, B, lrpd.Gram(np.r_[np.full(cells, 1 / (cells + 1)), 0, 0]), 1.0)
    assert plants.worst_pole(False, A.toarray(), B, regulator.gain()).real < 0.0
