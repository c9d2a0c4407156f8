"""How few gradients a fit takes, and that its shortcuts have no bias."""

import numpy as np
import pytest

import lrpd
from lrpd.inference.expectations import quadratic_models
from lrpd.inference.target import Target
from lrpd.inference.whitened import Whitened
from problems.posteriors import REGRESSIONS, best_gaussian

BUDGETS = {
    "logistic": 460,
    "logistic, few rows": 3000,
    "logistic, badly scaled": 1000,
    "Poisson": 600,
    "logistic, wide": 5000,
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_regression_takes_few_gradients(name, rng):
    posterior, fits = REGRESSIONS[name], []
    for seed in range(7):
        start = lrpd.Gaussian(0.0, lrpd.FA.identity(posterior.dim, posterior.dim, rng=seed))
        fits.append(lrpd.fit_gaussian(posterior.grad, start, vectorized=True, rng=seed))
    assert np.median([fit.stats.gradients for fit in fits]) < BUDGETS[name]
    mean, deviations = best_gaussian(posterior.grad, fits[0].gaussian, rng)
    for fit in fits:
        assert np.abs((fit.gaussian.mean - mean) / deviations).max() < 0.08
        np.testing.assert_allclose(fit.gaussian.cov.diagonal() ** 0.5, deviations, rtol=0.08)


def expectations(grad, dim, pairs, rng):
    target, frame = Target(grad, None, None, True, 1.0), Whitened.of(lrpd.PPCA.identity(dim, 1))
    return quadratic_models(target, np.zeros(dim), frame, pairs, rng)[0]


def test_one_set_of_central_differences_is_exact_for_a_quadratic_gradient(rng):
    H, a = np.diag([1.0, 2.0, 3.0]) + 0.5, rng.standard_normal(3)
    model = expectations(lambda x: x @ H + np.outer((x @ a) ** 2, a), 3, 2, rng)
    np.testing.assert_allclose(model.hessian, H, atol=1e-12)
    np.testing.assert_allclose(model.gradient, (a @ a) * a, atol=1e-12)


def test_central_differences_have_no_bias(rng):
    a = np.array([0.5, -0.4, 0.3, 0.6])
    model = expectations(lambda x: np.outer(np.exp(x @ a), a), 4, 100_000, rng)
    np.testing.assert_allclose(model.gradient, np.exp(a @ a / 2) * a, rtol=0.003)
    np.testing.assert_allclose(model.hessian, np.exp(a @ a / 2) * np.outer(a, a), rtol=0.01)
