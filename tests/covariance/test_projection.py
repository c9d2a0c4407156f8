import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import lrpd
import reference
from cases import build, covariance, every_form, kinds, orthonormal, spd, symmetric_matrices
from reference import assert_close, assert_projects, assert_valid, dense


def check(P, argument, H):
    tangent = P.project(argument)
    assert_projects(tangent, P, H)
    truth = np.linalg.norm(H - reference.projection(P, H)[3])
    assert P.residual(argument) == pytest.approx(truth, abs=1e-6 * np.linalg.norm(H))


@every_form
@pytest.mark.parametrize("kind", kinds(symmetric_matrices))
@pytest.mark.parametrize(("d", "p"), [(37, 1), (131, 11)])
def test_projection_and_residual_match_the_dense_formulas(rng, form, kind, d, p):
    check(covariance(form, rng, d, p), *symmetric_matrices(rng, d)[kind])


@every_form
@pytest.mark.parametrize("left", [-170, -100, 0, 100])
@pytest.mark.parametrize("right", [-100, 0, 170])
def test_residual_is_right_whatever_the_units_of_the_factors(rng, form, left, right):
    P, (D, B, G) = covariance(form, rng, 30, 3), rng.standard_normal((3, 30, 4))
    unit = 10.0 ** (left + right)
    outer, gram = lrpd.Outer(10.0**left * D, 10.0**right * B), lrpd.Gram(unit**0.5 * G)
    H = D @ B.T + B @ D.T
    for argument, matrix in [(outer, H), (-gram, -G @ G.T), (outer - gram, H - G @ G.T)]:
        truth = np.linalg.norm(matrix - reference.projection(P, matrix)[3])
        assert P.residual(argument) / unit == pytest.approx(truth, rel=1e-9)


def awkward_bases(rng):
    half = np.zeros((9, 2))
    half[:2, 0] = half[2:4, 1] = 0.5**0.5
    mixed = np.zeros((30, 4))
    mixed[0, 0], mixed[1:, 1:] = 1, orthonormal(rng, 29, 3)
    heavy = rng.standard_normal((80, 5))
    heavy[7, 0] = 90
    return {
        "axes": np.eye(20)[:, [3, 7, 8]],
        "leverage_half": half,
        "rotated_axis": mixed @ orthonormal(rng, 4, 4),
        "leverage_0.99": np.linalg.qr(heavy)[0],
        "more_pairs_than_rows": orthonormal(rng, 40, 15),
        "high_rank": orthonormal(rng, 200, 150),
        "singular_system": orthonormal(rng, 23, 19),
        "one_short": orthonormal(rng, 12, 11),
        "full": orthonormal(rng, 9, 9),
        "scalar": np.ones((1, 1)),
    }


@every_form
@pytest.mark.parametrize("name", awkward_bases(np.random.default_rng(0)))
def test_any_basis_works(rng, form, name):
    U = awkward_bases(rng)[name]
    check(covariance(form, rng, *U.shape, U), *symmetric_matrices(rng, len(U))["mixture"])


@every_form
def test_a_singular_core_takes_its_pseudo_inverse(rng, form):
    turn = orthonormal(rng, 4, 4)
    R = turn * (np.array([2.0, 1, 0, 0]) + (form is lrpd.PPCA)) @ turn.T
    check(
        build(form, orthonormal(rng, 33, 4), R, np.ones(33)), *symmetric_matrices(rng, 33)["Gram"]
    )


@every_form
def test_a_memory_mapped_factor_is_read_in_place(rng, form, tmp_path):
    d, p = 40_003, 10
    np.save(tmp_path / "G.npy", rng.standard_normal((d, 101)).astype(np.float32))
    G, P = np.load(tmp_path / "G.npy", mmap_mode="r"), covariance(form, rng, d, p)
    tracemalloc.start()
    tangent = P.project(lrpd.Gram(G))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * d * p * 8

    # What is left of H is orthogonal to the tangent space.
    G, U, rate = G.astype(float), P.U, getattr(tangent, "dpsi", np.zeros(d))
    core = P.R - getattr(P, "s", 0) * np.eye(p)
    HU = G @ (G.T @ U)
    assert_close(tangent.dU @ core + U @ tangent.dR + rate[:, None] * U, HU)
    if form is lrpd.FA:
        diagonal = ((2 * tangent.dU @ core + U @ tangent.dR) * U).sum(axis=1) + rate
        assert_close(diagonal, (G * G).sum(axis=1))


@every_form
def test_a_tangent_does_not_follow_later_changes_to_its_factor(rng, form):
    P, G = covariance(form, rng, 20, 3), rng.standard_normal((20, 5))
    H, tangent = G @ G.T, P.project(lrpd.Gram(G))
    G[:] = 0
    assert_projects(tangent, P, H)


def test_a_large_operator_is_probed_unless_it_gives_its_diagonal(rng):
    d = 3001
    matrix = sp.diags([1.0, rng.random(d), 1.0], [-1, 0, 1], (d, d))
    P, operator = covariance(lrpd.FA, rng, d, 2), aslinearoperator(matrix)
    with pytest.warns(lrpd.AccuracyWarning, match="diagonal"):
        probed = P.project(operator)
    operator.diagonal = matrix.diagonal
    for tangent in (probed, P.project(operator)):
        assert_close(tangent.dpsi, P.project(matrix).dpsi)


@every_form
def test_retraction_matches_the_paper(rng, form):
    P, H = covariance(form, rng, 41, 5), spd(rng, 41)
    moved = P.retract(P.project(H), 0.3)
    truth = reference.retraction(P, *reference.projection(P, H)[:3], 0.3)
    assert type(moved) is form
    assert_close(moved.U, truth.U)
    assert_close(dense(moved), dense(truth))


def test_an_indefinite_core_retracts_additively(rng):
    P = lrpd.FA(orthonormal(rng, 30, 2), np.diag([1, -0.5]), np.ones(30))
    tangent = P.project(spd(rng, 30))
    assert_close(P.retract(tangent, 0.1).R, P.R + 0.1 * tangent.dR)


@every_form
def test_a_step_past_zero_stays_valid(rng, form):
    P = build(form, orthonormal(rng, 30, 3), np.diag([1.0, 0.5, 0.0]), np.ones(30))
    assert_valid(P.retract(P.project(-spd(rng, 30)), 5.0))
