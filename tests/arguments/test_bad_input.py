import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
from cases import covariance, every_form, opaque
from lrpd import FA, PPCA, ContinuousModel, Gaussian, Gram, LowRank, solve_riccati
from reference import assert_close, assert_valid, dense

U, R, ONES = np.eye(6)[:, :2], np.eye(2), np.ones(6)
P = FA(U, R, ONES)
SKEW = np.triu(np.ones((6, 6)))
INDEFINITE = np.ones((6, 6)) - 0.5 * np.eye(6)
MODEL = ContinuousModel(Q=ONES)


def spoiled(array, value=np.nan):
    array = np.array(array, dtype=type(value))
    array.flat[-1] = value
    return array


REFUSALS = [
    (lambda: LowRank(2 * U, R), "U must have orthonormal.*LowRank.from_factor"),
    (lambda: LowRank(U.T, R), "U must have shape"),
    (lambda: LowRank(spoiled(U), R), "U contains NaN"),
    (lambda: LowRank(spoiled(U, 1j), R), "U is complex"),
    (lambda: LowRank([[1], [0, 1]], R), "U must be a rectangular"),
    (lambda: LowRank("U", R), "U must hold real numbers"),
    (lambda: LowRank(U, np.eye(3)), r"R must have shape \(2, 2\)"),
    (lambda: LowRank(U, SKEW[:2, :2]), "R must be symmetric"),
    (lambda: LowRank(U, spoiled(R, np.inf)), "R contains NaN"),
    (lambda: PPCA(U, -R, 1), "R must be positive semi-definite"),
    (lambda: PPCA(U, R, -1), "s must be zero or positive"),
    (lambda: PPCA(U, R, ONES), "s must be a single number"),
    (lambda: FA(U, R, -ONES), "psi must hold variances"),
    (lambda: FA(U, R, ONES[1:]), r"psi must have shape \(6,\)"),
    (lambda: FA(U, -2 * R, ONES), "psi is too small"),
    (lambda: FA.from_factor(spoiled(U), ONES), "L contains NaN"),
    (lambda: FA.identity(3, 4), "rank must be between 1 and 3"),
    (lambda: FA.identity(3.5, 1), "dim must be an integer"),
    (lambda: FA.identity(3, 1, rng="seed"), "rng must be"),
    (lambda: FA.approximate(2.0, 1), "H is a scalar"),
    (lambda: FA.from_samples(ONES, 1), "X must have shape"),
    (lambda: P @ ONES[1:], "x must have shape"),
    (lambda: P.solve(spoiled(ONES)), "b contains NaN"),
    (lambda: P.project(SKEW), "H must be symmetric"),
    (lambda: P.project(sp.csr_array(SKEW)), "H must be symmetric"),
    (lambda: P.project(opaque(SKEW)), "H must be symmetric"),
    (lambda: P.project(np.eye(5)), r"H must have shape \(6, 6\)"),
    (lambda: P.project(sp.csr_array(spoiled(SKEW))), "H contains NaN"),
    (lambda: P.residual(Gram(spoiled(U))), "G contains NaN"),
    (lambda: P.retract(LowRank(U, R).project(1.0), 1), "tangent belongs to LowRank"),
    (lambda: P.retract(P.project(Gram(U)), 1e9), "step=1e.09 overflows"),
    (lambda: lrpd.Outer(U, ONES), "D and B must have one shape"),
    (lambda: Gram(U) + Gram(R), "cannot add"),
    (lambda: Gaussian(ONES, np.eye(6)), "cov must be a LowRank"),
    (lambda: Gaussian(ONES[1:], P), "mean must have shape"),
    (lambda: Gaussian(ONES, P).logpdf(U), "x must have shape"),
    (lambda: Gaussian(ONES, P).sample(-1), "n must be at least 0"),
    (lambda: ContinuousModel(Q=SKEW), "Q must be symmetric"),
    (lambda: ContinuousModel(Q=-ONES), "Q has a negative variance"),
    (lambda: ContinuousModel(Q=INDEFINITE), "Q has a negative eigenvalue"),
    (lambda: ContinuousModel(Q=lrpd.Diagonal(np.ones(900)) - Gram(np.ones(900))), "Q has a neg"),
    (lambda: ContinuousModel(Q=sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (900, 900))), "Q has a neg"),
    (lambda: ContinuousModel(A=np.nan), "A must be finite"),
    (lambda: ContinuousModel(A=None), "A must hold real numbers"),
    (lambda: ContinuousModel(A=U), "A must be a scalar, a diagonal or a square matrix"),
    (lambda: ContinuousModel(SKEW, C=U), r"C must have shape \(k, 6\)"),
    (lambda: ContinuousModel(C=U.T, N=ONES), r"N must have shape \(2, 2\)"),
    (lambda: ContinuousModel(C=U.T, N=-1), "N has a negative variance"),
    (lambda: ContinuousModel(Q=lambda t: SKEW).derivative(P), r"Q\(0\) must be symmetric"),
    (lambda: MODEL.derivative(PPCA.identity(4, 1)), "P has dimension 4"),
    (lambda: solve_riccati(MODEL, np.eye(6), (0, 1)), "P0 must be a LowRank"),
    (lambda: solve_riccati(MODEL, P, (1, 0)), "t_span must run forwards"),
    (lambda: solve_riccati(MODEL, P, 1), "t_span must be a pair"),
    (lambda: solve_riccati(MODEL, P, (0, 1), method="rk4"), "method must be"),
    (lambda: solve_riccati(MODEL, P, (0, 1), method="euler"), "needs dt"),
    (lambda: solve_riccati(MODEL, P, (0, 1), dt=0), "dt must be positive"),
    (lambda: solve_riccati(MODEL, P, (0, 1), dt=1, t_eval=[2]), "t_eval must lie within"),
    (lambda: solve_riccati(MODEL, P, (0, 1), dt=1, t_eval=[1, 0]), "t_eval must be in ascending"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_the_error_names_the_argument(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@every_form
def test_nan_is_found_in_a_factor_too_large_to_scan(rng, form):
    G = spoiled(np.ones((50_000, 90)))
    with pytest.raises(ValueError, match="G in H contains NaN"):
        covariance(form, rng, len(G), 2).project(Gram(G))


def read_only(array):
    array = np.array(array, dtype=float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "disguise",
    [
        lambda x: x.tolist(),
        lambda x: x.astype(np.int16),
        lambda x: x.astype(np.float32),
        lambda x: x.astype(">f8"),
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=0)[::2],
        read_only,
    ],
)
def test_any_real_array_gives_the_clean_result(rng, disguise):
    G = rng.integers(-3, 4, (6, 3)).astype(float)
    other = FA(disguise(U), disguise(R), disguise(ONES))
    assert np.array_equal(dense(other), dense(P))
    assert_close(other.solve(disguise(G)), P.solve(G))
    for H in (disguise(G @ G.T), Gram(disguise(G))):
        assert_close(other.project(H).to_dense(), P.project(G @ G.T).to_dense())
    models = (ContinuousModel(f(SKEW), f(ONES), f(G.T), f(ONES[:3])) for f in (disguise, np.array))
    assert_close(*(model.derivative(P).to_dense() for model in models))


def test_a_basis_rounded_to_float32_is_made_orthonormal_again(rng):
    exact = covariance(LowRank, rng, 50, 4)
    rounded = LowRank(exact.U.astype(np.float32), exact.R)
    assert_valid(rounded)
    assert_close(dense(rounded), dense(exact), 1e-6)
