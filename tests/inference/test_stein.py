"""The paper's sampled flow."""

import numpy as np
import pytest

import lrpd
from cases import covariance, invertible_forms, orthonormal


def problem(rng, d):
    M = lrpd.PPCA(orthonormal(rng, d, 5), [0.2, 0.4, 3.0, 4.0, 6.0], 1.0)
    mean = rng.standard_normal(d)
    return (lambda x: M.solve((x - mean).T).T), mean, M


def stein(grad, initial, **options):
    return lrpd.fit_gaussian(grad, initial, method="stein", vectorized=True, rng=0, **options)


@invertible_forms
def test_a_step_follows_the_projected_flow_of_its_own_samples(form, rng):
    d, K, dt, epsilon = 9, 7, 1e-7, 0.6
    initial = lrpd.Gaussian(rng.standard_normal(d), covariance(form, rng, d, 2))
    seen = []

    def grad(x):
        seen.append(x.copy())
        return x**3

    q = stein(grad, initial, samples=K, dt=dt, epsilon=epsilon, callback=lambda *_: True).gaussian
    x = seen[0]
    assert x.shape == (K, d)
    DB = (x**3).T @ (x - initial.mean) / K
    rate = initial.cov.project(2 * epsilon * np.eye(d) - DB - DB.T).to_dense()
    np.testing.assert_allclose((q.cov.to_dense() - initial.cov.to_dense()) / dt, rate, atol=1e-3)
    np.testing.assert_allclose((q.mean - initial.mean) / dt, -np.mean(x**3, axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("form", "epsilon", "dt"),
    [(lrpd.PPCA, 1.0, None), (lrpd.PPCA, 0.25, 0.04), (lrpd.FA, 3.0, 0.04)],
)
def test_it_converges_in_fifty_dimensions(form, epsilon, dt, rng):
    grad, mean, M = problem(rng, 50)
    target = lrpd.Gaussian(mean, lrpd.PPCA(M.U, epsilon * M.R, epsilon))
    initial = lrpd.Gaussian(0.0, form.identity(50, 5, rng=0))
    fit = stein(grad, initial, epsilon=epsilon, dt=dt, samples=128)
    assert fit.converged
    assert fit.gaussian.kl(target) < 0.2
    assert fit.stats.history[-1] == pytest.approx(fit.gaussian.kl(target), rel=0.1)
    assert fit.stats.history_steps[-1] == fit.stats.steps


def test_it_admits_that_it_learns_little_in_high_dimension(rng):
    grad, mean, M = problem(rng, 1000)
    initial = lrpd.Gaussian(mean, lrpd.PPCA.identity(1000, 5, rng=0))
    with pytest.warns(lrpd.AccuracyWarning, match='method="auto"'):
        fit = stein(grad, initial, dt=0.05, samples=16, max_steps=40)
    assert not fit.converged
    assert fit.gaussian.kl(lrpd.Gaussian(mean, M)) > 1.0


@invertible_forms
@pytest.mark.parametrize("d", [1, 3])
def test_full_rank(form, d):
    initial = lrpd.Gaussian(0.0, form.identity(d, d, rng=0))
    q = stein(lambda x: 4.0 * (x - 1.0), initial, dt=0.02, samples=400).gaussian
    np.testing.assert_allclose(q.cov.to_dense(), np.eye(d) / 4, atol=0.03)
    np.testing.assert_allclose(q.mean, 1.0, atol=0.03)


def test_an_unstable_step_is_an_error():
    initial = lrpd.Gaussian(0.0, lrpd.PPCA.identity(6, 2, rng=0))
    with pytest.raises(lrpd.IntegrationError, match="lower dt"):
        stein(lambda x: 100.0 * x, initial, dt=1.0)
