"""Targets that are not Gaussian, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve
from scipy.special import expit
from scipy.stats import norm

import lrpd
from cases import invertible_forms

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(150)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def converged_fit(grad, form, d, p, mean=0.0, scale=1.0, **options):
    initial = lrpd.Gaussian(mean, form.identity(d, p, scale, rng=0))
    fit = lrpd.fit_gaussian(grad, initial, vectorized=True, rng=0, **options)
    assert fit.converged
    return fit


def symmetric_variance(slope):
    """The variance at which E[x V'(x)] = 1, for an even V in one dimension."""
    return brentq(lambda s: (s * NODES * slope(s * NODES)) @ WEIGHTS - 1.0, 0.1, 4.0) ** 2


def student(x):
    return 4.0 * x / (3.0 + x * x)


# name: (V', the best mean, the best variance)
SEPARABLE = {
    "quartic": (lambda x: (x - 50.0) * (x - 50.0) ** 2, 50.0, 3**-0.5),
    "kink": (lambda x: np.sign(x - 3.0), 3.0, np.pi / 2),
    "exponential": (lambda x: np.exp(x + 30.0) - 2.0, np.log(2.0) - 30.25, 0.5),
    "heavy tails": (lambda x: student(x - 1000.0), 1000.0, symmetric_variance(student)),
}


@pytest.mark.parametrize("name", SEPARABLE)
@pytest.mark.parametrize(("form", "d"), [(lrpd.PPCA, 1), (lrpd.FA, 4)])
def test_separable_targets_from_afar(name, form, d):
    slope, mean, variance = SEPARABLE[name]
    q = converged_fit(slope, form, d, 1).gaussian
    np.testing.assert_allclose(q.mean, mean, atol=0.06 * variance**0.5, rtol=0.0)
    np.testing.assert_allclose(q.cov.diagonal(), variance, rtol=0.12)


def test_no_seed_leaves_a_variance_to_a_noisy_basis_vector():
    slope, _, variance = SEPARABLE["kink"]
    initial = lrpd.Gaussian(0.0, lrpd.FA.identity(4, 1, rng=0))
    for seed in range(20):
        q = lrpd.fit_gaussian(slope, initial, vectorized=True, rng=seed).gaussian
        np.testing.assert_allclose(q.cov.diagonal(), variance, rtol=0.1)


def test_a_start_so_wide_that_the_gradient_overflows():
    fit = converged_fit(lambda x: np.exp(x) - 3.0, lrpd.PPCA, 3, 1, scale=1e6)
    assert fit.stats.rejections > 0
    np.testing.assert_allclose(fit.gaussian.cov.diagonal(), 1 / 3, rtol=0.12)


@invertible_forms
def test_a_mixture_gives_valid_covariances_throughout(form):
    def slope(x):  # of two unit Gaussians at ±2, so V is concave at the start
        return x - 2.0 * np.tanh(2.0 * x)

    lowest = []
    fit = converged_fit(
        lambda x: np.c_[slope(x[:, 0]), x[:, 1:]],
        form,
        4,
        2,
        scale=0.01,
        callback=lambda _, q: lowest.append(np.linalg.eigvalsh(q.cov.to_dense())[0]),
    )
    assert min(lowest) > 0.0
    expected = [symmetric_variance(slope), 1.0, 1.0, 1.0]
    np.testing.assert_allclose(fit.gaussian.cov.diagonal(), expected, rtol=0.12)


def test_a_slow_valley_is_followed_to_its_end():
    # The scale of a multivariate t changes by a few percent in each plain step.
    d, nu = 30, 3.0
    squares = np.random.default_rng(0).chisquare(d, 100_000)
    best = brentq(lambda s: np.mean((nu + d) * s * squares / (nu + s * squares)) - d, 0.1, 10.0)

    def grad(x):
        return (nu + d) * x / (nu + np.square(x).sum(axis=1, keepdims=True))

    q = converged_fit(grad, lrpd.PPCA, d, 1, scale=30.0).gaussian
    assert q.cov.trace() / d == pytest.approx(best, rel=0.2)


@pytest.mark.parametrize("with_hvp", [False, True])
def test_logistic_regression_reaches_the_best_of_all_gaussians(with_hvp, rng):
    n, d = 6, 100
    X, y = 0.3 * rng.standard_normal((n, d)), rng.integers(0, 2, n)

    def logits(mean, cov):
        return (X @ mean)[:, None] + np.sqrt(np.diag(X @ cov @ X.T))[:, None] * NODES

    def elbo(mean, cov):
        z = logits(mean, cov)
        entropy = 0.5 * np.linalg.slogdet(2 * np.pi * np.e * cov)[1]
        prior = -0.5 * (mean @ mean + np.trace(cov))
        return np.sum((y[:, None] * z - np.logaddexp(0, z)) @ WEIGHTS) + prior + entropy

    mean, cov = np.zeros(d), np.eye(d)
    for _ in range(60):
        chance = expit(logits(mean, cov))
        cov = np.linalg.inv(np.eye(d) + (X.T * ((chance * (1 - chance)) @ WEIGHTS)) @ X)
        mean = mean - 0.5 * cov @ ((chance @ WEIGHTS - y) @ X + mean)

    def hvp(x, V):
        return V + (V @ X.T * expit(X @ x) * expit(-X @ x)) @ X

    def potential(x):
        z = x @ X.T
        return np.sum(np.logaddexp(0, z) - y * z, axis=1) + 0.5 * np.sum(x * x, axis=1)

    def grad(x):
        return (expit(x @ X.T) - y) @ X + x

    fit = converged_fit(grad, lrpd.PPCA, d, n, hvp=hvp if with_hvp else None, potential=potential)
    reached = elbo(fit.gaussian.mean, fit.gaussian.cov.to_dense())
    assert -1e-9 < elbo(mean, cov) - reached < 0.02
    assert abs(fit.stats.elbo - reached) < 4 * fit.stats.elbo_error < 0.1


def wall(x):
    """V' for a standard normal that is all but cut off at 2, which one sample in 44 passes."""
    return x + 200.0 * np.maximum(x - 2.0, 0.0)


def best_before_the_wall():
    def slopes(parameters):  # E[V'] and E[V''] − 1 / variance
        mean, deviation = parameters
        t = (mean - 2.0) / deviation
        beyond = deviation * (t * norm.cdf(t) + norm.pdf(t))
        return mean + 200.0 * beyond, 1.0 + 200.0 * norm.cdf(t) - deviation**-2

    return fsolve(slopes, [-0.1, 0.8])


@pytest.mark.parametrize("seed", [0, 1])
def test_a_wall_that_few_samples_meet_is_fitted(seed):
    initial = lrpd.Gaussian(0.0, lrpd.PPCA.identity(1, 1))
    fit = lrpd.fit_gaussian(wall, initial, vectorized=True, rng=seed)
    assert fit.converged
    found = fit.gaussian.mean[0], fit.gaussian.cov.trace() ** 0.5
    np.testing.assert_allclose(found, best_before_the_wall(), atol=0.06)


@invertible_forms
def test_steps_that_all_miss_a_wall_do_not_count_as_convergence(form):
    def hvp(x, v):
        return v * (1.0 + 200.0 * (x > 2.0))

    initial = lrpd.Gaussian(0.0, form.identity(1, 1))
    with pytest.warns(lrpd.AccuracyWarning, match="not converged"):
        fit = lrpd.fit_gaussian(wall, initial, hvp=hvp, max_steps=3, rng=1)
    assert fit.stats.history[:2].max() < 1e-20  # two steps missed it, which would have sufficed


@pytest.mark.parametrize("seed", range(4))
def test_the_error_of_the_elbo_allows_for_a_wall(seed):
    def potential(x):
        return 0.5 * x**2 + 100.0 * np.maximum(x - 2.0, 0.0) ** 2

    initial = lrpd.Gaussian(0.0, lrpd.PPCA.identity(1, 1))
    # With the gradient of the bulk alone the fit stays N(0, 1), whose ELBO is known.
    stats = lrpd.fit_gaussian(lambda x: x, initial, potential=potential, rng=seed).stats
    elbo = 0.5 * np.log(2 * np.pi) - 100.0 * (5.0 * norm.sf(2.0) - 2.0 * norm.pdf(2.0))
    assert abs(stats.elbo - elbo) < 4 * stats.elbo_error


def test_noise_that_no_sample_can_average_is_named():
    # Counts that are all zero leave the log-rate to a vague prior, and exp of that is wild.
    initial = lrpd.Gaussian(0.0, lrpd.PPCA.identity(1, 1))
    with pytest.warns(lrpd.AccuracyWarning, match="too noisy"):
        lrpd.fit_gaussian(lambda x: 5 * np.exp(x) + x / 1e4, initial, vectorized=True, rng=0)


@pytest.mark.parametrize("seed", range(6))
def test_directions_that_nearly_tie_do_not_swap_for_ever(seed):
    """Survival times with exponential hazards, whose curvatures are evenly spread."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((80, 10))
    times, died = rng.exponential(np.exp(-0.4 * X @ rng.standard_normal(10))), rng.random(80) < 0.7
    fit = converged_fit(lambda w: (times * np.exp(w @ X.T) - died) @ X + 0.1 * w, lrpd.PPCA, 10, 4)
    assert fit.stats.gradients < 30_000
