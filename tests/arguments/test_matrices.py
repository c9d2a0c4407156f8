"""Matrices that are valid, but unusual in their precision, their layout or their shape."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import lrpd
from lrpd.operators.explicit import Sparse
from lrpd.operators.inverse import fills_in, sparse_lu
from reference import assert_close


@pytest.mark.parametrize("form", [lrpd.FA, lrpd.PPCA])
@pytest.mark.parametrize("size", [1e3, 1e4, 1e6])
def test_a_collinear_factor_is_not_singular(rng, form, size):
    a, b = np.linalg.qr(rng.standard_normal((10, 2)))[0].T
    P = form.from_factor(size * np.column_stack([a, a, b, a]), 1e-5)
    expected = 8 * np.log(1e-5) + np.log(3 * size**2 + 1e-5) + np.log(size**2 + 1e-5)
    assert P.logdet() == pytest.approx(expected, abs=1e-6)
    x = np.eye(10)[0] - a * a[0] - b * b[0]
    assert_close(P.solve(x), 1e5 * x, 1e-6)


@pytest.mark.parametrize(
    "layout",
    [np.asfortranarray, sp.csc_array, pd.DataFrame, np.ndarray.tolist, lambda H: H.astype(">f4")],
)
def test_the_tolerance_for_symmetry_follows_the_precision(rng, layout):
    A = rng.standard_normal((20, 20))
    H = A @ A.T * (1 + 1e-7 * rng.standard_normal(A.shape))
    assert lrpd.DiscreteModel(Q=layout(H.astype(np.float32))).Q.shape == (20, 20)
    for refused in (H, layout((H + 0.1 * A).astype(np.float32))):
        with pytest.raises(ValueError, match="must be symmetric"):
            lrpd.DiscreteModel(Q=refused)


def test_factored_matrices_multiply(rng):
    G, B, v, x = (rng.standard_normal(shape) for shape in [(7, 2), (7, 2), 7, (7, 3)])
    pairs = [
        (lrpd.Gram(G), G @ G.T),
        (lrpd.Outer(G, B), G @ B.T + B @ G.T),
        (lrpd.Diagonal(v), np.diag(v)),
    ]
    pairs.append(tuple(2 * a - b + c for a, b, c in zip(*pairs, strict=True)))
    for H, dense in pairs:
        assert_close(H.to_dense(), dense)
        assert_close(H @ x, dense @ x)
        assert_close(x[:, 0] @ H, x[:, 0] @ dense)
        with pytest.raises(ValueError, match=r"x must have shape \(7,\)"):
            H @ x.T
        with pytest.raises(ValueError, match="x contains NaN"):
            H @ (x * np.nan)


@pytest.mark.parametrize(
    ("dim", "count", "kind"), [(300, 150, "dense"), (40, 200, "dense"), (300, 100, "points")]
)
@pytest.mark.parametrize("inflation", [1.0, "auto"])
@pytest.mark.parametrize("correlated", [False, True])
def test_many_sensors_give_the_dense_update(rng, dim, count, kind, inflation, correlated):
    C = rng.standard_normal((count, dim)) if kind == "dense" else np.eye(dim)[::3]
    N = 50 * np.exp(
        -abs(np.subtract.outer(range(count), range(count))) / (3 if correlated else 1e-3)
    )
    P = lrpd.FA.from_factor(rng.standard_normal((dim, 3)), rng.uniform(0.5, 2, dim))
    y, X = rng.standard_normal(count), P.to_dense()
    S = C @ X @ C.T + N
    gain = np.linalg.solve(S, C @ X).T
    model = lrpd.DiscreteModel(C=C, N=N)
    result = lrpd.kalman_filter(model, lrpd.Gaussian(0.0, P), [y], inflation=inflation)
    assert_close(result.means[0], gain @ y, 1e-9)
    assert_close(result.variances[0], np.diag(X - gain @ C @ X), 1e-9)
    loglik = -0.5 * (y @ np.linalg.solve(S, y) + np.linalg.slogdet(2 * np.pi * S)[1])
    assert result.loglik == pytest.approx(loglik, rel=1e-10)


def test_advection_is_factored_without_filling_in():
    D, eye = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(64, 64)), sp.eye_array(64)
    A = 1e4 * (sp.kron(D, eye) + sp.kron(eye, D)) - sp.eye_array(64**2)
    assert sparse_lu(A, "A").nnz < 100 * 64**2


def test_the_forecast_of_fill_sees_skew_entries_and_sets_a_dense_row_aside(rng):
    size = 40_000
    tangled = sp.coo_array((np.ones(3 * size), rng.integers(0, size, (2, 3 * size))), (size, size))
    assert fills_in(Sparse(sp.csr_array(tangled - tangled.T)))
    chain = sp.lil_array(sp.diags_array([1.0, 1.0], offsets=[0, 1], shape=(size, size)))
    chain[0] = 1.0
    assert not fills_in(Sparse(sp.csr_array(chain)))
