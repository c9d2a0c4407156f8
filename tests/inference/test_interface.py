"""Calling conventions, statistics and failures."""

import dataclasses
import math
import pickle

import numpy as np
import pytest

import lrpd
from cases import invertible_forms

D = 6
PRECISIONS = np.array([0.1, 20.0, 1.0, 1.0, 1.0, 1.0])
both_methods = pytest.mark.parametrize("method", ["auto", "stein"])


def start(form=lrpd.PPCA):
    return lrpd.Gaussian(0.0, form.identity(D, 2, rng=0))


def grad(x):
    return PRECISIONS * (x - 1.0)


def assert_exact(fit, tolerance=1e-5):
    assert fit.converged
    np.testing.assert_allclose(fit.gaussian.mean, 1.0, atol=tolerance)
    np.testing.assert_allclose(fit.gaussian.cov.diagonal() * PRECISIONS, 1.0, atol=tolerance)


def in_place(x):
    x -= 1.0
    x *= PRECISIONS
    return x


def into_one_buffer(x, buffers={}):  # noqa: B006
    return np.multiply(PRECISIONS, x - 1.0, out=buffers.setdefault(x.shape, np.empty(x.shape)))


class Tensor:
    """Like a PyTorch tensor that tracks gradients, it must be detached before it is read."""

    def __init__(self, values):
        self._values = values

    def detach(self):
        return self._values


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        in_place,
        into_one_buffer,
        lambda x: grad(x.astype(np.float32)).astype(np.float32),
        lambda x: grad(x).tolist(),
        lambda x: Tensor(grad(x)),
    ],
)
def test_a_gradient_may_treat_arrays_as_it_likes(function, vectorized):
    assert_exact(lrpd.fit_gaussian(function, start(), vectorized=vectorized, rng=0))


@pytest.mark.parametrize("vectorized", [False, True])
def test_calls_are_counted_and_hvp_may_overwrite_its_arguments(vectorized):
    counts = {"grad": 0, "hvp": 0}

    def counted(x):
        counts["grad"] += x.size // D
        return grad(x)

    def hvp(x, v):
        assert (x.shape, v.ndim) == ((D,), 1 + vectorized)
        counts["hvp"] += v.size // D
        x[:] = np.nan
        v *= PRECISIONS
        return v

    fit = lrpd.fit_gaussian(counted, start(), hvp=hvp, vectorized=vectorized, rng=0)
    assert_exact(fit)
    stats = fit.stats
    assert (stats.gradients, stats.hessian_products) == (counts["grad"], counts["hvp"])
    assert stats.history_steps.tolist() == list(range(1, stats.steps + 1))
    assert stats.history[0] > 1.0 > 1e-6 > stats.history[-1]
    assert stats.elbo is None


def test_one_dimension_takes_scalar_results():
    initial = lrpd.Gaussian(0.0, lrpd.FA.identity(1, 1))
    fit = lrpd.fit_gaussian(lambda x: 4 * x[0], initial, potential=lambda x: 2 * x**2, rng=0)
    assert fit.stats.elbo == pytest.approx(0.5 * math.log(math.pi / 2))


@both_methods
@invertible_forms
def test_a_seed_repeats_and_the_callback_stops(method, form):
    initial, seen = start(form), []
    before = pickle.dumps(initial)

    def run(seed):
        def callback(step, q):
            seen.append((step, q))
            return step == 4

        options = {"method": method, "rng": seed, "callback": callback, "vectorized": True}
        return lrpd.fit_gaussian(lambda x: x**3 - 1.0, initial, **options)

    first = run(1)
    assert [step for step, _ in seen] == [1, 2, 3, 4]
    assert (first.stats.steps, first.converged) == (4, False)
    assert pickle.dumps(seen[-1][1]) == pickle.dumps(first.gaussian)
    assert pickle.dumps(run(1)) == pickle.dumps(first) != pickle.dumps(run(2))
    assert pickle.dumps(initial) == before
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.converged = True


@both_methods
def test_a_run_that_is_cut_short_warns(method, capsys):
    with pytest.warns(lrpd.AccuracyWarning, match="not converged after 2 steps"):
        fit = lrpd.fit_gaussian(grad, start(), method=method, max_steps=2, rng=0, progress=True)
    assert not fit.converged
    assert "Inference" in capsys.readouterr().err


@both_methods
@pytest.mark.parametrize("fault", [np.nan, np.inf, OverflowError, np.linalg.LinAlgError])
def test_a_passing_failure_shortens_a_step(method, fault):
    calls = 0

    def flaky(x):
        nonlocal calls
        calls += 1
        if calls == 3 and isinstance(fault, type):
            raise fault
        return np.full(x.shape, fault) if calls == 3 else grad(x)

    dt = 0.02 if method == "stein" else None
    initial = lrpd.Gaussian(1.0, start().cov)
    fit = lrpd.fit_gaussian(flaky, initial, method=method, dt=dt, vectorized=True, rng=0)
    assert fit.converged
    assert fit.stats.rejections >= 1


@both_methods
@pytest.mark.parametrize("good_steps", [0, 2])
def test_a_lasting_failure_raises_with_the_last_good_fit(method, good_steps):
    states = [start()]

    def failing(x):
        return grad(x) if len(states) <= good_steps else x * np.nan

    with pytest.raises(lrpd.IntegrationError, match="grad keeps returning NaN") as caught:
        lrpd.fit_gaussian(
            failing, states[0], method=method, rng=0, callback=lambda _, q: states.append(q)
        )
    partial = caught.value.partial
    assert partial.gaussian is states[-1]
    assert (partial.stats.steps, partial.converged) == (good_steps, False)


@both_methods
def test_a_factorisation_that_fails_in_the_gradient_is_named(method):
    with pytest.raises(lrpd.IntegrationError, match=r"grad keeps raising LinAlgError.*definite"):
        lrpd.fit_gaussian(lambda x: np.linalg.cholesky(-np.eye(D)), start(), method=method, rng=0)


@invertible_forms
@pytest.mark.parametrize("function", [lambda x: -grad(x), np.negative, np.ones_like])
def test_a_density_without_an_integral_is_an_error(form, function):
    with pytest.raises(lrpd.IntegrationError, match="not of the log-density") as caught:
        lrpd.fit_gaussian(function, start(form), vectorized=True, rng=0)
    assert math.isfinite(caught.value.partial.gaussian.entropy())


def test_a_flat_direction_never_counts_as_converged():
    with pytest.warns(lrpd.AccuracyWarning, match="finite integral"):
        fit = lrpd.fit_gaussian(lambda x: x * (np.arange(D) > 0), start(), vectorized=True, rng=0)
    assert math.isfinite(fit.gaussian.entropy())


def test_a_potential_that_fails_costs_only_the_elbo():
    with pytest.warns(lrpd.AccuracyWarning, match="no ELBO"):
        fit = lrpd.fit_gaussian(grad, start(), potential=lambda x: np.nan, rng=0)
    assert_exact(fit)
    assert fit.stats.elbo is None


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"grad": None}, TypeError, "grad must be a function"),
        ({"grad": lambda x: x[:-1]}, ValueError, r"grad must return shape \(6,\).*shape \(5,\)"),
        ({"grad": lambda x: x.sum()}, ValueError, "grad must return shape"),
        ({"grad": lambda x: x[0], "vectorized": True}, ValueError, "one result for each row"),
        ({"grad": lambda x: None}, TypeError, "the result of grad"),
        ({"grad": lambda x: 1j * x}, TypeError, "the result of grad is complex"),
        ({"grad": lambda x: {}["own"]}, KeyError, "own"),
        ({"hvp": lambda x, v: np.eye(D)}, ValueError, "hvp must return shape"),
        ({"hvp": np.eye(D)}, TypeError, "hvp must be a function"),
        ({"potential": grad}, ValueError, "potential must return shape"),
        ({"initial": np.zeros(D)}, TypeError, "initial must be a Gaussian"),
        (
            {"initial": lrpd.Gaussian(0.0, lrpd.LowRank.from_factor(np.ones(D)))},
            TypeError,
            "initial must have a PPCA or FA covariance",
        ),
        ({"method": "adam"}, ValueError, "method must be"),
        ({"epsilon": 0}, ValueError, "epsilon must be positive"),
        ({"dt": -1}, ValueError, "dt must be positive"),
        ({"samples": 0}, ValueError, "samples must be at least 1"),
        ({"max_steps": 2.5}, TypeError, "max_steps must be an integer"),
        ({"rng": "seed"}, TypeError, "rng must be"),
        ({"callback": 1}, TypeError, "callback must be a function"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        lrpd.fit_gaussian(**{"grad": grad, "initial": start(), "rng": 0} | change)
