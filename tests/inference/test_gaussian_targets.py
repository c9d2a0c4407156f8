"""Gaussian targets, whose best fit is known in closed form."""

import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import lrpd
from cases import invertible_forms, orthonormal

FIVE = np.array([0.01, 0.3, 3.0, 4.0, 50.0])


def standard(form, d, p, scale=1.0):
    return lrpd.Gaussian(0.0, form.identity(d, p, scale, rng=0))


def fit_to(target, initial, **options):
    def grad(x):
        return target.cov.solve((x - target.mean).T).T

    return lrpd.fit_gaussian(grad, initial, vectorized=True, rng=0, **options)


def five_directions(rng, d, variances=FIVE):
    return lrpd.Gaussian(rng.standard_normal(d), lrpd.PPCA(orthonormal(rng, d, 5), variances, 1.0))


def dense_kl(q, mean, cov):
    ratio, offset = np.linalg.solve(cov, q.cov.to_dense()), q.mean - mean
    shift = offset @ np.linalg.solve(cov, offset)
    return 0.5 * (np.trace(ratio) - len(mean) - np.linalg.slogdet(ratio)[1] + shift)


def best_ppca_divergence(precisions, rank):
    """Over every choice of eigenvalues that share one variance."""
    if rank == len(precisions):
        return 0.0
    shared = np.array(list(combinations(precisions, len(precisions) - rank)))
    return 0.5 * np.log(shared.mean(axis=1, keepdims=True) / shared).sum(axis=1).min()


@invertible_forms
@pytest.mark.parametrize("with_hvp", [False, True])
def test_narrow_and_wide_directions_are_found(form, with_hvp, rng):
    target = five_directions(rng, 300)
    hvp = (lambda x, V: target.cov.solve(V.T).T) if with_hvp else None
    fit = fit_to(target, standard(form, 300, 5), hvp=hvp)
    assert fit.converged
    assert type(fit.gaussian.cov) is form
    assert fit.gaussian.cov.rank == 5
    assert dense_kl(fit.gaussian, target.mean, target.cov.to_dense()) < 1e-6
    assert (fit.stats.hessian_products > 0) == with_hvp


def test_high_dimension_takes_no_more_gradients_and_linear_memory(rng):
    d = 20_000
    target = five_directions(rng, d)
    tracemalloc.start()
    fit = fit_to(target, standard(lrpd.PPCA, d, 5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.gaussian.kl(target) < 1e-6
    assert fit.stats.gradients < 1500
    assert peak < 200 * 8 * d


@settings(max_examples=20)
@given(st.integers(1, 12), st.integers(1, 12), st.integers(-8, 8), st.integers(0, 1000))
def test_any_ppca_target_is_recovered(d, p, exponent, seed):
    rng, p, s = np.random.default_rng(seed), min(p, d), 10.0**exponent
    cov = lrpd.PPCA(orthonormal(rng, d, p), s * 10 ** rng.uniform(-3, 3, p), s)
    target = lrpd.Gaussian(1e4 * s**0.5 * rng.standard_normal(d), cov)
    fit = fit_to(target, standard(lrpd.PPCA, d, p))
    assert fit.converged
    assert dense_kl(fit.gaussian, target.mean, cov.to_dense()) < 1e-4


@settings(max_examples=20, phases=[Phase.generate])
@given(
    form=st.sampled_from([lrpd.PPCA, lrpd.FA]),
    d=st.integers(1, 7),
    missing_rank=st.integers(0, 6),
    epsilon=st.sampled_from([1e-3, 1.0, 20.0]),
    with_hvp=st.booleans(),
    vectorized=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_any_gaussian_is_fitted_as_well_as_the_rank_allows(
    form, d, missing_rank, epsilon, with_hvp, vectorized, seed
):
    """The target is dense, so below full rank the form cannot hold it."""
    rng, p = np.random.default_rng(seed), max(d - missing_rank, 1)
    axes, mean = orthonormal(rng, d, d), 100.0 * rng.standard_normal(d)
    H = (axes * 10 ** rng.uniform(-1, 1, d)) @ axes.T

    fit = lrpd.fit_gaussian(
        lambda x: (x - mean) @ H,
        standard(form, d, p),
        hvp=(lambda x, v: v @ H) if with_hvp else None,
        potential=lambda x: 0.5 * np.sum((x - mean) @ H * (x - mean), axis=-1),
        vectorized=vectorized,
        epsilon=epsilon,
        rng=seed,
    )
    q, cov = fit.gaussian, epsilon * np.linalg.inv(H)
    assert fit.converged
    assert (type(q.cov), q.cov.rank) == (form, p)
    assert (q.mean - mean) @ H @ (q.mean - mean) < 1e-5 * epsilon

    divergence = dense_kl(q, mean, cov)
    if form is lrpd.PPCA or p == d:
        assert divergence < best_ppca_divergence(np.linalg.eigvalsh(H), p) + 0.005
    else:  # there are local minima, so the divergence need only be level along U and log psi
        L = np.linalg.cholesky(q.cov.to_dense())
        slope = H / epsilon - np.linalg.inv(L @ L.T)
        assert np.abs(L.T @ slope @ L @ np.linalg.qr(np.linalg.solve(L, q.cov.U))[0]).max() < 0.05
        assert np.abs(q.cov.psi * slope.diagonal()).max() < 0.1
    evidence = 0.5 * np.linalg.slogdet(2 * np.pi * cov)[1]
    assert abs(evidence - divergence - fit.stats.elbo) < 4 * fit.stats.elbo_error + 1e-6


@pytest.mark.parametrize(("d", "p"), [(1, 1), (5, 5), (40, 4), (150, 3)])
def test_fa_copes_with_scales_over_many_orders(d, p, rng):
    scales, L = 10 ** rng.uniform(-3, 3, d), 0.5 * rng.standard_normal((d, p))
    unit = L @ L.T + np.eye(d)
    precision = np.linalg.inv(unit) / np.outer(scales, scales)
    initial = standard(lrpd.FA, d, p)
    fit = lrpd.fit_gaussian(lambda x: (x - 1.0) @ precision, initial, vectorized=True, rng=0)
    assert fit.converged
    found = fit.gaussian.cov.to_dense() / np.outer(scales, scales)
    np.testing.assert_allclose(found, unit, atol=1e-2)
    np.testing.assert_allclose((fit.gaussian.mean - 1.0) / scales, 0.0, atol=1e-3)


def test_a_small_rank_is_spent_where_the_divergence_is_largest(rng):
    # By the Frobenius norm the variances 4 and 50 would be kept.
    target = five_directions(rng, 200)
    fit = fit_to(target, standard(lrpd.PPCA, 200, 2))
    assert fit.converged
    np.testing.assert_allclose(np.linalg.eigvalsh(fit.gaussian.cov.R), [0.01, 50.0], rtol=1e-3)
    level = 198 / (195 + np.sum(1 / FIVE[1:4]))
    assert fit.gaussian.cov.s == pytest.approx(level, rel=5e-3)
    np.testing.assert_allclose(fit.gaussian.mean, target.mean, atol=1e-4)


def test_a_wide_direction_is_found_behind_a_spread_of_others(rng):
    d = 400
    variances = np.r_[0.05, 100.0, np.linspace(0.5, 2.0, d - 2)]
    initial = standard(lrpd.PPCA, d, 2)
    fit = lrpd.fit_gaussian(lambda x: x / variances, initial, vectorized=True, rng=0)
    np.testing.assert_allclose(np.linalg.eigvalsh(fit.gaussian.cov.R), variances[:2], rtol=0.02)


@invertible_forms
def test_a_singular_start_and_a_spare_rank_do_no_harm(form, rng):
    target = five_directions(rng, 60)
    assert fit_to(target, standard(form, 60, 9, scale=0.0)).gaussian.kl(target) < 1e-6


@invertible_forms
def test_a_start_at_the_answer_ends_at_once(form, rng):
    U, R = orthonormal(rng, 80, 2), np.diag([0.1, 7.0])
    cov = lrpd.PPCA(U, R, 2.0) if form is lrpd.PPCA else lrpd.FA(U, R, rng.uniform(1, 9, 80))
    target = lrpd.Gaussian(3.0, cov)
    stats = fit_to(target, target).stats
    assert stats.steps <= 3
    assert stats.history.max() < 1e-10


@invertible_forms
@pytest.mark.parametrize("epsilon", [0.01, 5.0])
def test_epsilon_scales_the_covariance_and_enters_the_elbo(form, epsilon, rng):
    target = five_directions(rng, 20)
    M = target.cov.to_dense()

    def potential(x):
        return 0.5 * np.sum((x - target.mean) * np.linalg.solve(M, (x - target.mean).T).T, axis=1)

    fit = fit_to(target, standard(form, 20, 5), epsilon=epsilon, potential=potential)
    assert dense_kl(fit.gaussian, target.mean, epsilon * M) < 1e-5
    evidence = 0.5 * np.linalg.slogdet(2 * np.pi * epsilon * M)[1]
    assert fit.stats.elbo == pytest.approx(evidence, abs=1e-3)


@invertible_forms
def test_the_elbo_is_that_of_the_fit_when_a_direction_is_very_wide(form, rng):
    u, variance = orthonormal(rng, 8, 1)[:, 0], 1e11

    def grad(x):
        return x - (1.0 - 1.0 / variance) * np.outer(x @ u, u)

    def potential(x):
        return 0.5 * (np.square(x - np.outer(x @ u, u)).sum(axis=1) + (x @ u) ** 2 / variance)

    initial = standard(form, 8, 1)
    fit = lrpd.fit_gaussian(grad, initial, potential=potential, vectorized=True, rng=0)
    evidence = 4 * np.log(2 * np.pi) + 0.5 * np.log(variance)
    assert fit.stats.elbo == pytest.approx(evidence, abs=1e-3)


def test_dt_fixes_the_share_of_each_step():
    initial = standard(lrpd.PPCA, 3, 1)
    with pytest.warns(lrpd.AccuracyWarning):
        fit = lrpd.fit_gaussian(lambda x: x - 2.0, initial, dt=0.1, max_steps=3, rng=0)
    np.testing.assert_allclose(fit.gaussian.mean, 2.0 * (1.0 - np.exp(-0.3)))


@pytest.mark.parametrize("decades", [2, 4])
def test_blocks_find_a_badly_scaled_target(decades):
    rng, scales = np.random.default_rng(7), np.logspace(-decades, decades, 20)
    W, mean = rng.standard_normal((20, 2)), scales * rng.standard_normal(20)
    correlated = np.eye(20) + W @ W.T
    H = np.linalg.inv(correlated) / np.outer(scales, scales)
    start = lrpd.BlockFA(lrpd.FA.identity(20, 2, rng=3).U, np.zeros((2, 2)), np.eye(2))
    fit = lrpd.fit_gaussian(
        lambda x: (x - mean) @ H, lrpd.Gaussian(0.0, start), vectorized=True, rng=3
    )
    assert fit.converged
    found = fit.gaussian.cov.to_dense() / np.outer(scales, scales)
    np.testing.assert_allclose(
        np.linalg.eigvals(np.linalg.solve(correlated, found)).real, 1, atol=0.03
    )
