import numpy as np
import pytest
import scipy.stats

import lrpd
from cases import FORMS, build, covariance, every_form, invertible_forms, orthonormal, spd
from reference import assert_close, assert_valid, dense


def check_inverse(P, rng):
    matrix, b = dense(P), rng.standard_normal((P.dim, 3))
    assert_close(P.solve(b), np.linalg.solve(matrix, b))
    assert_close(P.solve(b[:, 0]), np.linalg.solve(matrix, b[:, 0]))
    assert P.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    assert type(P.inv()) is type(P)
    assert_close(dense(P.inv()), np.linalg.inv(matrix))


@every_form
@pytest.mark.parametrize(("d", "p"), [(1, 1), (7, 7), (131, 11)])
def test_products_and_summaries(rng, form, d, p):
    P, x = covariance(form, rng, d, p), rng.standard_normal((d, 5))
    matrix = dense(P)
    assert (P.dim, P.rank, P.shape) == (d, p, (d, d))
    assert_close(P.to_dense(), matrix)
    assert_close(P @ x, matrix @ x)
    assert_close(x.T @ P, x.T @ matrix)
    assert_close(P @ x[:, 0], matrix @ x[:, 0])
    assert_close(P.diagonal(), np.diag(matrix))
    assert P.trace() == pytest.approx(np.trace(matrix))
    if p == d or form is not lrpd.LowRank:
        check_inverse(P, rng)


@pytest.mark.parametrize("tiny", [0.0, 1e-30, 1e-14, 1e-7])
@pytest.mark.parametrize("rows", [1, 4])
def test_fa_solves_with_vanishing_entries_in_psi(rng, tiny, rows):
    psi = rng.uniform(0.5, 2, 50)
    psi[rng.choice(50, rows, replace=False)] = tiny
    check_inverse(lrpd.FA(orthonormal(rng, 50, 4), 10 * spd(rng, 4), psi), rng)


@pytest.mark.parametrize("values", [(2, -0.4, 0), (0, 0, 0), (-0.45, -0.45, -0.1)])
def test_fa_solves_with_any_core(rng, values):
    check_inverse(lrpd.FA(orthonormal(rng, 50, 3), np.diag(values), rng.uniform(0.5, 2, 50)), rng)


@every_form
def test_full_rank_needs_no_diagonal(rng, form):
    check_inverse(build(form, orthonormal(rng, 6, 6), spd(rng, 6), np.zeros(6)), rng)


def test_singular_matrices_say_so(rng):
    U = orthonormal(rng, 9, 2)
    for P in (
        lrpd.LowRank(U, np.eye(2)),
        lrpd.PPCA(U, np.eye(2), 0),
        lrpd.PPCA(U, np.ones((2, 2)), 1),
        lrpd.FA(U, np.eye(2), np.r_[0, 0, 0, np.ones(6)]),
        lrpd.FA(U, -np.eye(2), np.ones(9)),
        lrpd.FA(np.eye(9)[:, :2], np.eye(2), np.r_[np.ones(8), 0]),
    ):
        for call in (P.logdet, P.inv, lambda P=P: P.solve(np.ones(9))):
            with pytest.raises(np.linalg.LinAlgError, match="singular"):
                call()


@every_form
@pytest.mark.parametrize("kind", ["random", "repeated", "zero", "wide"])
def test_from_factor_takes_any_factor(rng, form, kind):
    L = rng.standard_normal((12, 15 if kind == "wide" else 4))
    L = {"repeated": L[:, [0, 1, 1, 0]], "zero": 0 * L}.get(kind, L)
    extra = {lrpd.LowRank: (), lrpd.PPCA: (0.5,), lrpd.FA: (np.full(12, 0.5),)}[form]
    P = form.from_factor(L, *extra)
    assert P.rank == min(L.shape)
    assert_valid(P)
    assert_close(dense(P), L @ L.T + 0.5 * len(extra) * np.eye(12))


@invertible_forms
def test_identity(form):
    P = form.identity(9, 2, 3.0, rng=1)
    assert_close(dense(P), 3 * np.eye(9))
    assert np.array_equal(P.U, form.identity(9, 2, rng=1).U)


def test_a_covariance_is_immutable_and_owns_its_arrays(rng):
    U, R, psi = orthonormal(rng, 9, 2), np.eye(2), np.ones(9)
    P = lrpd.FA(U, R, psi)
    before = dense(P)
    U[:], R[:], psi[:] = 0, 0, 0
    assert np.array_equal(dense(P), before)
    assert not any(array.flags.writeable for array in (P.U, P.R, P.psi))
    with pytest.raises(AttributeError, match="immutable"):
        P.R = R


@invertible_forms
def test_density_entropy_and_divergence(rng, form):
    q = lrpd.Gaussian(rng.standard_normal(23), covariance(form, rng, 23, 4))
    twin, x = scipy.stats.multivariate_normal(q.mean, dense(q.cov)), rng.standard_normal((6, 23))
    assert_close(q.logpdf(x), twin.logpdf(x))
    assert q.logpdf(x[0]) == pytest.approx(twin.logpdf(x[0]))
    assert q.entropy() == pytest.approx(twin.entropy())
    for other_form in FORMS[1:]:
        other = lrpd.Gaussian(0.0, covariance(other_form, rng, 23, 2))
        ratio = np.linalg.solve(dense(other.cov), dense(q.cov))
        distance = q.mean @ np.linalg.solve(dense(other.cov), q.mean)
        truth = (np.trace(ratio) - 23 - np.linalg.slogdet(ratio)[1] + distance) / 2
        assert q.kl(other) == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize("kind", ["LowRank", "PPCA", "FA", "narrow", "indefinite", "degenerate"])
def test_samples_have_the_mean_and_covariance(rng, kind):
    U, psi = orthonormal(rng, 6, 2), rng.uniform(1, 2, 6)
    P = {
        "narrow": lambda: lrpd.PPCA(U, np.diag([0.1, 3]), 1),
        "indefinite": lambda: lrpd.FA(U, np.diag([-0.95, 2]), psi),
        "degenerate": lambda: lrpd.FA(np.eye(6)[:, :2], np.diag([-1, 2]), [1, 0, 0, 1, 2, 0]),
    }.get(kind, lambda: covariance(getattr(lrpd, kind), rng, 6, 2))()
    q = lrpd.Gaussian(np.arange(6), P)
    draws = q.sample(100_000, rng=1)
    assert np.abs(draws.mean(axis=0) - q.mean).max() < 0.02
    assert_close(np.cov(draws.T), dense(P), 0.02)
    assert np.array_equal(q.sample(3, rng=5), q.sample(3, rng=np.random.default_rng(5)))
    assert q.sample(0).shape == (0, 6)


@pytest.mark.parametrize("spread", [5, 20])
@pytest.mark.parametrize("dim", [3, 5])
@pytest.mark.parametrize("own", [0.2, 1.0])
def test_samples_and_factors_are_right_in_uneven_units(spread, dim, own):
    correlations = np.eye(dim)
    correlations[:3, :3] = [[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]]
    units = 10.0 ** (spread * np.array([-1, 0, 1, -1, 1]))[:dim]
    R = ((correlations - own * np.eye(dim)) * np.outer(units, units))[:3, :3]
    P = lrpd.FA(np.eye(dim, 3), R, np.where(np.arange(dim) < 3, own, 1.0) * units**2)
    draws = lrpd.Gaussian(0.0, P).sample(50_000, rng=0) / units
    assert_close(np.cov(draws.T), correlations, 0.02)
    if dim == 3 or own < 1.0:
        L, v = P.to_factor()
        assert_close((L @ L.T + np.diag(v)) / np.outer(units, units), correlations)
        assert v.min() > 0


@invertible_forms
@pytest.mark.parametrize(("d", "n"), [(2, 101), (150, 49), (611, 3)])
@pytest.mark.parametrize("layout", ["c", "fortran", "float32", "reversed"])
def test_the_density_of_many_points_in_any_layout(rng, form, d, n, layout):
    q = lrpd.Gaussian(rng.standard_normal(d), covariance(form, rng, d, min(d - 1, 11)))
    x = rng.standard_normal((n, d))
    x = {"fortran": np.asfortranarray(x), "float32": x.astype("f"), "reversed": x[::-1, ::-1]}.get(
        layout, x
    )
    assert_close(q.logpdf(x), scipy.stats.multivariate_normal(q.mean, dense(q.cov)).logpdf(x))
