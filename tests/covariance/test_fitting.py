import numpy as np
import pytest

import lrpd
from cases import FORMS, covariance, every_form, orthonormal
from reference import assert_close, assert_valid, dense


@every_form
@pytest.mark.parametrize(("d", "p"), [(5, 5), (12, 3), (301, 4), (433, 4)])
def test_a_matrix_of_the_form_is_recovered(rng, form, d, p):
    P = covariance(form, rng, d, p)
    for H in (P, dense(P)):
        assert_close(dense(form.approximate(H, p)), dense(P), 1e-7)


@pytest.mark.parametrize("d", [40, 257, 433])
def test_low_rank_keeps_the_leading_eigenvalues(rng, d):
    G = rng.standard_normal((d, 25))
    values, vectors = np.linalg.eigh(G @ G.T)
    truth = vectors[:, -4:] * values[-4:] @ vectors[:, -4:].T
    for H in (lrpd.Gram(G), G @ G.T):
        assert_close(dense(lrpd.LowRank.approximate(H, 4)), truth, 1e-7)


@pytest.mark.parametrize("kind", ["random", "flat", "graded", "repeated", "zero"])
@pytest.mark.parametrize("width", [3, 5, 30, 58])
@pytest.mark.parametrize("sign", [2.0, -2.0])
def test_ppca_fits_a_gram_matrix_as_well_as_any_choice_of_eigenvalues(rng, kind, width, sign):
    d, p = 60, 4
    G = orthonormal(rng, d, width) if kind == "flat" else rng.standard_normal((d, width))
    G = {
        "graded": G * np.logspace(0, -12, width),
        "repeated": G[:, np.arange(width) % 2],
        "zero": 0 * G,
    }.get(kind, G)
    H = sign * G @ G.T
    values = np.linalg.eigvalsh(H)

    def error(low):
        rest = values[low : d - p + low]
        kept = np.r_[values[:low], values[d - p + low :]]
        return np.hypot(
            np.linalg.norm(rest - max(rest.mean(), 0)), np.linalg.norm(np.minimum(kept, 0))
        )

    P = lrpd.PPCA.approximate(sign * lrpd.Gram(G), p)
    assert_valid(P)
    least = min(map(error, range(p + 1)))
    assert np.linalg.norm(dense(P) - H) <= least + 1e-12 * np.linalg.norm(H)


@pytest.mark.parametrize("d", [40, 257, 433])
def test_ppca_keeps_eigenvalues_on_both_sides(rng, d):
    values = np.r_[0.1, 9.0, 12.0, rng.uniform(4.5, 5.5, d - 3)]
    turn = orthonormal(rng, d, d)
    P = lrpd.PPCA.approximate(turn * values @ turn.T, 3)
    assert_close(np.linalg.eigvalsh(P.R), values[:3], 1e-8)
    assert P.s == pytest.approx(values[3:].mean())


@pytest.mark.parametrize(("n", "d"), [(60, 9), (20, 150)])
def test_richer_forms_fit_samples_better(rng, n, d):
    X = 5 + rng.standard_normal((n, 2)) @ rng.standard_normal((2, d))
    X += rng.standard_normal((n, d)) * rng.uniform(0.3, 2, d)
    H = np.cov(X.T)
    fits = [form.from_samples(X, 2) for form in FORMS]
    errors = [np.linalg.norm(dense(P) - H) for P in fits]
    assert errors[0] > errors[1] > errors[2]
    for P in fits:
        assert_valid(P)
        assert_close(P.project(H - dense(P)).to_dense(), 0 * H, 1e-6, np.linalg.norm(H))


@every_form
def test_an_indefinite_matrix_gets_a_valid_fit(rng, form):
    H = rng.standard_normal((15, 15))
    assert_valid(form.approximate(H + H.T, 3))


@pytest.mark.parametrize("gap", [0.0, 30.0])
@pytest.mark.parametrize(("n", "d"), [(60, 150), (500, 150), (300, 620), (500, 320)])
def test_samples_give_their_leading_eigenvalues_with_or_without_a_gap(rng, n, d, gap):
    X = rng.standard_normal((n, d)) + gap * rng.standard_normal((n, 2)) @ orthonormal(rng, d, 2).T
    values, vectors = np.linalg.eigh(np.cov(X.T))
    truth = vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T
    assert_close(dense(lrpd.LowRank.from_samples(X, 2)), truth, 1e-7)
