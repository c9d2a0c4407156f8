"""Targets whose gradients are huge at a few far points, and what a fit says of itself."""

import numpy as np
import pytest
import scipy.stats

import lrpd
from lrpd.inference.fit import pareto_k
from problems.posteriors import HIERARCHIES, RARE_EVENTS

may_warn = pytest.mark.filterwarnings("ignore:the fit has not converged")


def fitted(posterior, seed, **options):
    start = lrpd.Gaussian(0.0, lrpd.FA.identity(posterior.dim, 5, rng=seed))
    return lrpd.fit_gaussian(posterior.grad, start, vectorized=True, rng=seed, **options)


def mean_field(posterior, steps=4000):
    """Adam on the mean and the log-deviations, with a rate that falls to zero."""
    rng, x = np.random.default_rng(0), np.array([[0.0], [-2.0]]) * np.ones(posterior.dim)
    first = second = 0.0
    for n in range(1, steps + 1):
        offsets = np.exp(x[1]) * rng.standard_normal((10, posterior.dim))
        gradients = posterior.grad(x[0] + offsets)
        slope = np.array([gradients.mean(axis=0), (gradients * offsets).mean(axis=0) - 1.0])
        first, second = 0.9 * first + 0.1 * slope, 0.99 * second + 0.01 * slope**2
        x -= 0.05 * (1 - n / steps) * first / (1 - 0.9**n) / np.sqrt(second / (1 - 0.99**n))
    return lrpd.Gaussian(x[0], lrpd.FA(np.eye(posterior.dim, 1), 0.0, np.exp(2 * x[1])))


@may_warn
@pytest.mark.unsanitized
def test_rare_events_in_groups():
    fits = [fitted(RARE_EVENTS, seed) for seed in range(12)]
    elbos = sorted(RARE_EVENTS.elbo(fit.gaussian) for fit in fits)
    assert max(fit.stats.gradients for fit in fits) < 200_000
    assert elbos[1] > -13.0  # this ELBO has heavy tails itself: one run in a hundred falls short
    assert elbos[0] > -15.0


@may_warn
@pytest.mark.parametrize("name", HIERARCHIES)
def test_a_hierarchy_is_fitted_at_least_as_well_as_by_a_mean_field(name):
    posterior = HIERARCHIES[name]
    fit = fitted(posterior, 0)
    assert fit.stats.gradients < 250_000
    assert posterior.elbo(fit.gaussian) > posterior.elbo(mean_field(posterior)) - 0.1


@pytest.mark.parametrize(("method", "limit"), [("auto", 200), ("auto", 3000), ("stein", 5000)])
def test_max_gradients_bounds_a_run(method, limit):
    points = []

    def grad(x):
        points.append(len(x))
        return x * x * x

    start = lrpd.Gaussian(1.0, lrpd.PPCA.identity(3, 1, rng=0))
    with pytest.warns(lrpd.AccuracyWarning, match="raise max_gradients"):
        fit = lrpd.fit_gaussian(
            grad, start, vectorized=True, method=method, max_gradients=limit, rng=0
        )
    assert limit / 2 < sum(points) == fit.stats.gradients <= limit
    assert not fit.converged


def test_a_run_that_goes_astray_returns_its_best_fit():
    """After five steps the gradient turns to noise. The share of a step is fixed."""
    rng, steps = np.random.default_rng(0), []

    def grad(x):
        return x - 2.0 + (len(steps) >= 5) * 30.0 * rng.standard_normal(x.shape)

    start = lrpd.Gaussian(0.0, lrpd.PPCA.identity(3, 1, rng=0))
    with pytest.warns(lrpd.AccuracyWarning, match="not converged after 9 steps"):
        fit = lrpd.fit_gaussian(
            grad, start, dt=1.0, max_steps=9, rng=0, callback=lambda _, q: steps.append(q)
        )
    assert fit.gaussian is steps[4]


@pytest.mark.parametrize("k", [-0.3, 0.2, 0.7, 1.2])
def test_pareto_k_finds_the_shape_of_a_known_tail(rng, k):
    ratios = scipy.stats.genpareto(k).rvs(1_000_000, random_state=rng)
    assert pareto_k(np.log(ratios)) == pytest.approx(k, abs=0.1)


def test_pareto_k_tells_a_gaussian_target_from_a_wider_one():
    def k_of(potential, grad, seed=0):
        start = lrpd.Gaussian(0.0, lrpd.PPCA.identity(4, 1, rng=0))
        options = {"potential": potential, "vectorized": True, "rng": seed}
        return lrpd.fit_gaussian(grad, start, **options).stats.pareto_k

    assert k_of(None, lambda x: x) is None
    assert k_of(lambda x: 0.5 * (x * x).sum(axis=1), lambda x: x) == 0.0
    # A fit to this gradient is a tenth as wide as this potential, for which k is 0.99.
    ks = [k_of(lambda x: 0.005 * (x * x).sum(axis=1), lambda x: x, seed) for seed in range(9)]
    assert np.median(ks) == pytest.approx(0.99, abs=0.25)


@may_warn
@pytest.mark.parametrize("seed", range(3))
def test_averaging_follows_a_curved_valley_to_its_end(seed):
    """For Rosenbrock's function, the best Gaussian has E[x] = 1 and a deviation of 0.18 there."""

    def grad(points):
        x, y = points.T
        return np.c_[2 * (x - 1) - 400 * x * (y - x * x), 200 * (y - x * x)]

    start = lrpd.Gaussian(0.0, lrpd.PPCA.identity(2, 2, rng=seed))
    assert lrpd.fit_gaussian(grad, start, vectorized=True, rng=seed).gaussian.mean[0] > 0.85


@may_warn
def test_hessians_that_rare_points_rule_give_way_to_differences(rng):
    """A regression under the horseshoe prior, in which only two coefficients are not zero."""
    X = rng.standard_normal((40, 10))
    y = 3 * X[:, 0] - 2 * X[:, 1] + rng.standard_normal(40)

    def coefficients(points):
        return points[:, :10] * np.exp(points[:, 10:20] + points[:, 20:])

    def grad(points):
        z, logs, b = points[:, :10], points[:, 10:], coefficients(points)
        misfit = (b @ X.T - y) @ X
        along = np.c_[misfit * b, (misfit * b).sum(axis=1)]
        return np.c_[z + misfit * np.exp(logs[:, :10] + logs[:, 10:]), np.tanh(logs) + along]

    def hvp(x, vectors):
        return (grad(x + 1e-6 * vectors) - grad(x - 1e-6 * vectors)) / 2e-6

    start = lrpd.Gaussian(0.0, lrpd.FA.identity(21, 21, rng=1))
    fit = lrpd.fit_gaussian(grad, start, hvp=hvp, vectorized=True, rng=1)
    means = coefficients(fit.gaussian.sample(1000, rng=0)).mean(axis=0)
    np.testing.assert_allclose(means, np.r_[3, -2, np.zeros(8)], atol=0.5)
