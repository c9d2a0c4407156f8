import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import lrpd
from cases import (
    covariance,
    definite_matrices,
    every_form,
    kinds,
    sensor_matrices,
    square_matrices,
)
from reference import assert_close, assert_projects, dense, riccati_rhs

D = 43


def check(form, rng, A="unsymmetric_csc", Q="sum", C="sparse", N="vector", E=None, p=5):
    A, Q = square_matrices(rng, D)[A], definite_matrices(rng, D)[Q]
    C = sensor_matrices(rng, D)[C]
    N = definite_matrices(rng, len(C[1]))[N]
    E = definite_matrices(rng, D)[E] if E else (None, np.eye(D))
    P, inverse = covariance(form, rng, D, p), np.linalg.inv(E[1])
    S = C[1].T @ np.linalg.solve(N[1], C[1])
    H = riccati_rhs(dense(P), inverse @ A[1], inverse @ Q[1] @ inverse.T, S)
    assert_projects(lrpd.ContinuousModel(A[0], Q[0], C[0], N[0], E=E[0]).derivative(P), P, H)


@every_form
@pytest.mark.parametrize("kind", kinds(square_matrices))
def test_every_kind_of_drift(rng, form, kind):
    check(form, rng, A=kind)


@every_form
@pytest.mark.parametrize("kind", kinds(definite_matrices))
def test_every_kind_of_noise_and_mass(rng, form, kind):
    check(form, rng, Q=kind)
    check(form, rng, E=kind)
    check(form, rng, A="scalar", Q="vector", E=kind)


@every_form
@pytest.mark.parametrize("C", kinds(sensor_matrices))
@pytest.mark.parametrize("N", kinds(definite_matrices))
def test_every_kind_of_sensor(rng, form, C, N):
    check(form, rng, C=C, N=N)


@every_form
def test_full_rank(rng, form):
    check(form, rng, p=D)


@every_form
def test_matrices_may_be_functions_of_time(rng, form):
    A, C, P = rng.standard_normal((9, 9)), rng.standard_normal((2, 9)), covariance(form, rng, 9, 2)
    model = lrpd.ContinuousModel(lambda t: t * A, lambda t: t, lambda t: C / t, lambda t: [t, t])
    for t in (2.0, 3.0):
        H = riccati_rhs(dense(P), t * A, t * np.eye(9), C.T @ C / t**3)
        assert_projects(model.derivative(P, t), P, H)


def test_a_sensor_that_averages_the_state_costs_no_dense_matrix(rng):
    d = 20_000
    P, row = covariance(lrpd.FA, rng, d, 2), np.full((1, d), 1 / d)
    tracemalloc.start()
    tangent = lrpd.ContinuousModel(C=sp.csr_array(row)).derivative(P)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * d * 8
    assert_close(tangent.dR, P.project(-lrpd.Gram(P @ row.T)).dR)
