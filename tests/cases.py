"""Random covariances and matrices of every kind, each with its dense twin."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import lrpd
from reference import dense

FORMS = [lrpd.LowRank, lrpd.PPCA, lrpd.FA]
every_form = pytest.mark.parametrize("form", FORMS)
invertible_forms = pytest.mark.parametrize("form", FORMS[1:])


def orthonormal(rng, d, p):
    return np.linalg.qr(rng.standard_normal((d, p)))[0]


def spd(rng, d):
    root = rng.standard_normal((d, d))
    return root @ root.T / d + np.eye(d)


def build(form, U, R, diagonal):
    """The form's covariance with as much of `diagonal` as it can hold."""
    if form is lrpd.LowRank:
        return form(U, R)
    return form(U, R, float(np.mean(diagonal)) if form is lrpd.PPCA else diagonal)


def covariance(form, rng, d, p, U=None):
    U = orthonormal(rng, d, p) if U is None else U
    return build(form, U, spd(rng, p), rng.uniform(0.2, 0.8, d))


def sparse(rng, rows, cols, per_row=3):
    count = rows * per_row
    places = (np.repeat(np.arange(rows), per_row), rng.integers(0, cols, count))
    return sp.csr_array((rng.standard_normal(count), places), shape=(rows, cols))


def opaque(matrix):
    return LinearOperator(
        matrix.shape, matvec=lambda x: matrix @ x, rmatvec=lambda x: matrix.T @ x, dtype=float
    )


def definite_matrices(rng, d):
    """name: (a positive definite argument, the matrix that it stands for)"""
    G, v, full = rng.standard_normal((d, 7)) / 2, rng.uniform(0.5, 2, d), spd(rng, d)
    root = sparse(rng, d, d, 2) / 2
    band = sp.csr_array(root @ root.T + sp.eye(d))
    fa, ppca = covariance(lrpd.FA, rng, d, min(d, 3)), covariance(lrpd.PPCA, rng, d, min(d, 2))
    return {
        "scalar": (1.5, 1.5 * np.eye(d)),
        "vector": (v, np.diag(v)),
        "dense": (full, full),
        "csr": (band, band.toarray()),
        "coo_matrix": (sp.coo_matrix(band), band.toarray()),
        "Diagonal": (lrpd.Diagonal(v), np.diag(v)),
        "sum": (0.5 * lrpd.Gram(G) + lrpd.Diagonal(v), 0.5 * G @ G.T + np.diag(v)),
        "FA": (fa, dense(fa)),
        "PPCA": (ppca, dense(ppca)),
        "operator": (opaque(full), full),
    }


def symmetric_matrices(rng, d):
    G, D, B = (rng.standard_normal((d, r)) for r in (13, 5, 5))
    single, v = G.astype(np.float32), rng.standard_normal(d)
    gram, outer = G @ G.T, D @ B.T + B @ D.T
    return definite_matrices(rng, d) | {
        "Gram": (lrpd.Gram(G), gram),
        "Gram_fortran": (lrpd.Gram(np.asfortranarray(G)), gram),
        "Gram_float32": (lrpd.Gram(single), single.astype(float) @ single.astype(float).T),
        "Gram_sliced": (lrpd.Gram(G[::-1, ::2]), G[::-1, ::2] @ G[::-1, ::2].T),
        "Outer": (lrpd.Outer(D, B), outer),
        "mixture": (
            np.float64(2) * lrpd.Gram(G) - lrpd.Outer(D, B) / 4 + lrpd.Diagonal(v),
            2 * gram - outer / 4 + np.diag(v),
        ),
    }


def square_matrices(rng, d):
    full, thin = rng.standard_normal((d, d)) / np.sqrt(d), sparse(rng, d, d) / 2
    return definite_matrices(rng, d) | {
        "unsymmetric": (full, full),
        "unsymmetric_csc": (sp.csc_array(thin), thin.toarray()),
        "unsymmetric_operator": (opaque(full), full),
    }


def sensor_matrices(rng, d):
    few, many, row = rng.standard_normal((4, d)), sparse(rng, d, d, 2), rng.standard_normal(d)
    tall = rng.standard_normal((d + 3, d)) / np.sqrt(d)
    points = sp.csr_array(2 * np.eye(d)[[0, 3, 3, d - 1]])
    averaging = sp.csr_array(np.vstack([np.full(d, 1 / d), np.eye(d)[:2]]))
    return {
        "scalar": (0.7, 0.7 * np.eye(d)),
        "row": (row, row[None]),
        "dense": (few, few),
        "tall": (tall, tall),
        "sparse": (many, many.toarray()),
        "points": (points, points.toarray()),
        "averaging": (averaging, averaging.toarray()),
        "operator": (opaque(few), few),
    }


def kinds(make):
    return list(make(np.random.default_rng(0), 8))
