import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
import reference
from reference import dense, relative_error

D, TIMES = 80, [0, 3, 6]
EYE = sp.eye_array(D, format="csr")


def spring_chain(d):
    springs = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(d // 2, d // 2))
    free = sp.kron(sp.eye_array(d // 2), [[0, 1], [0, -0.1]])
    return sp.csr_array(free - sp.kron(springs, [[0, 0], [1, 0]]))


A = spring_chain(D)
FEW, MANY = EYE[:, [11, 41, 61]], EYE[:, 1::2]
START = lrpd.PPCA.identity(D, 4, rng=0)


def chain(B, horizon):
    """The cost and the gain for R = 0.1."""
    X = reference.riccati(np.eye(D), A.T.toarray(), np.eye(D), 10 * (B @ B.T).toarray(), horizon)
    return X, 10 * B.T @ X


@pytest.mark.parametrize("B", [FEW, MANY], ids=["few", "many"])
def test_a_wrong_gain_says_so(B):
    with pytest.warns(lrpd.AccuracyWarning, match="gain") as caught:
        regulator = lrpd.lqr(A, B, 1.0, 0.1, START, times=TIMES)
    assert len(caught) == 1
    assert regulator.error == pytest.approx(relative_error(regulator.gain(), chain(B, 6)[1]), 0.3)
    assert lrpd.lqr(A, B, 1.0, 0.1, START, times=TIMES, check=False).error is None


def test_a_refined_gain_is_exact_at_a_low_rank():
    regulator = lrpd.lqr(A, FEW, 1.0, 0.1, START, times=TIMES, refine=True)
    assert regulator.error < 2e-3
    for t, cost in zip(TIMES, regulator.costs, strict=True):
        X, K = chain(FEW, 6 - t)
        best = relative_error(dense(lrpd.PPCA.approximate(X, 4)), X)
        assert relative_error(regulator.gain(t), K) < 2e-3
        assert relative_error(dense(cost), X) <= 1.1 * best + 1e-9


def test_adapt_bounds_the_errors_of_the_cost_and_the_gain():
    regulator = lrpd.lqr(A, FEW, 1.0, 0.1, START, times=TIMES, adapt=lrpd.Adapt(0.1))
    X, K = chain(FEW, 6)
    assert relative_error(dense(regulator.costs[0]), X) < 0.15
    assert relative_error(regulator.gain(), K) < 0.1


def test_an_exact_gain_beside_a_truncated_cost_is_stated_to_be_exact():
    F = 0.6 * EYE + 0.2 * A
    assert lrpd.dlqr(F, MANY, 1.0, 1.0, START, steps=5, check=True).error < 1e-3


def test_the_truncated_final_cost_of_a_varying_mass_counts_as_error(rng):
    d, B = 12, rng.standard_normal((12, 1))

    def E(t):
        return np.eye(d) + t * np.eye(d, k=-1)

    def inputs(back):
        return np.linalg.solve(E(0.5 - back), B)

    matrices = (lambda s: 0 * E(s), lambda s: 0 * E(s), lambda s: inputs(s) @ inputs(s).T)
    K = B.T @ reference.varying_riccati(E(0.5).T @ E(0.5), *matrices, 0.5)
    with pytest.warns(lrpd.AccuracyWarning, match="gain"):
        regulator = lrpd.lqr(0.0, B, 0.0, 1.0, lrpd.PPCA.identity(d, 3, rng=0), E=E, times=[0, 0.5])
    assert regulator.error == pytest.approx(relative_error(regulator.gain(), K), 0.3)


@pytest.mark.parametrize("R", [0.0, 0.1])
def test_a_discrete_horizon_is_checked_and_refined(R):
    d, drift = 700, spring_chain(700)
    F = sp.csr_array(sp.eye_array(d) + 0.3 * drift + 0.045 * drift @ drift)
    B, X = np.eye(d)[:, [11, 301]], np.eye(d)
    for _ in range(12):
        K = np.linalg.solve(R * np.eye(2) + B.T @ X @ B, B.T @ X @ F)
        X = np.eye(d) + F.T @ X @ F - (F.T @ X @ B) @ K
    last = lrpd.PPCA.identity(d, 4, rng=0)
    with pytest.warns(lrpd.AccuracyWarning, match="gain"):
        regulator = lrpd.dlqr(F, B, 1.0, R, last, steps=12)
    assert regulator.error == pytest.approx(relative_error(regulator.gain(), K), 0.3)
    refined = lrpd.dlqr(F, B, 1.0, R, last, steps=12, refine=True, check=False)
    assert relative_error(refined.gain(), K) < 2e-3


def test_an_infinite_horizon_refuses_to_be_refined():
    with pytest.raises(ValueError, match="refine is for a finite horizon"):
        lrpd.lqr(-1.0, FEW, 1.0, 1.0, refine=True)
