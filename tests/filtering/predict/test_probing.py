"""Matrices that are known only by their products, and too large to be read off."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import lrpd
from cases import covariance, every_form
from reference import assert_close, dense


def star(axes, reach=1):
    return [x for x in box(axes, reach) if np.count_nonzero(x) <= 1]


def box(axes, reach=1):
    return list(itertools.product(range(-reach, reach + 1), repeat=axes))


def stencil(rng, shape, moves, periodic):
    cells, F = np.indices(shape).reshape(len(shape), -1), 0
    for move in moves:
        moved = cells + np.array(move)[:, None]
        inside = np.all((moved >= 0) & (shape > moved.T).T, axis=0) | periodic
        at = np.arange(len(inside)), np.ravel_multi_index(moved, shape, "wrap")
        F = F + sp.csr_array((inside * rng.uniform(0.5, 1.5, len(inside)), at), (len(inside),) * 2)
    return F


def ratios(F, calls=None):
    """The predicted variances, over the true ones."""
    d = F.shape[0]
    psi, calls = 1 + np.arange(d) % 7 / 700, [] if calls is None else calls
    prior = lrpd.Gaussian(0.0, lrpd.FA(np.eye(d, 1), 0.0, psi))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(1.0, 1e-9), prior, inflation=1.0)
    kf.predict(f=lambda x: F @ x, jvp=lambda x, v: calls.append(1) or F @ v)
    return kf.variances / ((F * F) @ psi + 1e-9)


def differences(rng, d, share=1.0):
    rows = np.flatnonzero(rng.random(d) < share)
    first = rng.integers(0, d, len(rows))
    columns = np.r_[first, (first + rng.integers(1, d, len(rows))) % d]
    return sp.csr_array((np.repeat([1.0, -1.0], len(rows)), (np.tile(rows, 2), columns)), (d, d))


@pytest.mark.parametrize("width", [96, 192, 73, 73 * 71])
def test_a_difference_of_grid_rows(width):
    d, calls = 5 * width, []
    F = sp.csr_array(sp.eye(d) - sp.eye(d, k=width) - sp.eye(d, k=width - d))
    assert_close(ratios(F, calls), np.ones(d))
    assert len(calls) <= 100


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("shape", "moves"),
    [
        ((961,), star(1, 20)),
        ((731,), star(1, 3)),
        ((9, 96), box(2)),
        ((20, 72), box(2)),
        ((15, 74), star(2, 2)),
        ((7, 8, 12), star(3)),
        ((6, 73, 5), star(3)),
    ],
)
def test_a_stencil_is_exact(rng, shape, moves, periodic):
    found = ratios(stencil(rng, shape, moves, periodic))
    assert_close(found, np.ones(len(found)))


def test_a_band_is_exact_even_if_it_has_holes(rng):
    full = sp.csr_array(sp.diags(np.ones(95), np.arange(-47, 48), (900, 900)))
    holed = sp.csr_array(np.triu(np.tril(rng.random((900, 900)) < 0.05, 30), -30) * 1.0)
    for F in (full, holed):
        assert_close(ratios(F), np.ones(900))


@pytest.mark.parametrize("kind", ["sparse", "dense", "mostly diagonal"])
def test_a_matrix_without_a_pattern_is_estimated(rng, kind):
    if kind == "dense":
        F = rng.standard_normal((1500, 1500))
    elif kind == "sparse":
        F = differences(rng, 20000)
    else:
        F = differences(rng, 50000, 0.02) + 1e-3 * sp.csr_array(sp.eye(50000))
    found = ratios(F)
    assert found.min() > 0.15
    assert abs(found.mean() - 1) < 4 * found.std() / len(found) ** 0.5
    assert np.array_equal(found, ratios(F))


@pytest.mark.parametrize("width", [96, 73])
def test_the_diagonal_of_a_stencil(rng, width):
    F = stencil(rng, (30, width), star(2), True)
    H, P = F + F.T, covariance(lrpd.FA, rng, 30 * width, 2)
    with pytest.warns(lrpd.AccuracyWarning, match="diagonal"):
        probed = P.project(aslinearoperator(H))
    assert_close(probed.dpsi, P.project(H).dpsi)


@every_form
@pytest.mark.parametrize("even", [False, True])
def test_a_diagonal_jacobian_is_recognised(rng, form, even):
    f, calls = np.full(300, 0.7) if even else rng.standard_normal(300), []
    prior = lrpd.Gaussian(0.0, covariance(form, rng, 300, 3))
    given, probed = (lrpd.KalmanFilter(lrpd.DiscreteModel(f, 1.0), prior) for _ in range(2))
    given.predict()
    probed.predict(f=lambda x: f * x, jvp=lambda x, v: calls.append(1) or f * v)
    assert_close(dense(probed.state.cov), dense(given.state.cov))
    assert len(calls) == 2


def test_one_small_entry_off_the_diagonal_is_noticed():
    F = sp.csr_array(sp.eye(300) + 1e-6 * sp.eye(300, k=299))
    prior = lrpd.Gaussian(0.0, lrpd.FA(np.eye(300, 1, -299), 1e12, 1.0))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(1.0, 0.0), prior)
    kf.predict(f=lambda x: F @ x, jvp=lambda x, v: F @ v)
    assert_close(kf.variances[0], 2.0, 1e-7)
