"""The exact smoother and `fit_parameters`, beside plain conjugate gradients and statsmodels."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

import lrpd
from measuring.isolation import isolated, peak_bytes
from measuring.tables import table
from measuring.timing import timed

RANK, STEPS = 10, 20
LEVELS = 0.1, 0.01


def advection(side: int) -> tuple[lrpd.DiscreteModel, lrpd.Gaussian, np.ndarray, np.ndarray]:
    model = lrpd.problems.advection(side)
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(side**2, RANK, rng=0))
    return model, prior, *lrpd.simulate(model, prior, STEPS, rng=0)


def smoothed(side: int, rtol: float | None) -> tuple[float, ...]:
    model, prior, states, ys = advection(side)
    result, seconds = timed(lrpd.kalman_smoother, model, prior, ys, rtol=rtol)
    peak, squares = peak_bytes(), np.square(result.means - states)
    coverage = np.mean(squares < 1.96**2 * result.variances)
    return seconds, peak / 1e9, result.iterations, squares.mean() ** 0.5, coverage


def large(side: int) -> None:
    columns = "seconds:.1f", "GB:.1f", "iterations", "RMSE:.4f", "coverage:.3f", "× default:.2f"
    row = table("rtol", *columns, title=f"d = {side**2:,}")
    row("None", *(default := isolated(smoothed, side, None)))
    row(0.1, *(exact := isolated(smoothed, side, 0.1)), exact[0] / default[0])


def plain_iterates(model: Any, ys: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """SciPy's conjugate gradients on the covariance of all observations: times and means.

    The prior is N(0, I). It gives no variances, and the time to form the means is not counted.
    """
    F, Ft, C, Ct = model.F, model.F.T.tocsr(), model.C, model.C.T.tocsr()

    def means(z: np.ndarray) -> np.ndarray:
        x = (Ct @ z.reshape(ys.shape).T).T.copy()
        for n in reversed(range(len(x) - 1)):
            x[n] += Ft @ x[n + 1]
        for n in range(1, len(x)):
            x[n] = F @ x[n - 1] + model.Q @ x[n]
        return x

    def product(z: np.ndarray) -> np.ndarray:
        return (C @ means(z).T).T.ravel() + model.N * z

    start, kept = time.perf_counter(), []
    covariance = LinearOperator((ys.size, ys.size), product, dtype=float)
    keep = lambda z: kept.append((time.perf_counter() - start, z.astype(np.float32)))  # noqa: E731
    cg(covariance, ys.ravel(), rtol=1e-7, maxiter=1000, callback=keep)
    return ((seconds, means(z.astype(float))) for seconds, z in kept)


def errors(side: int) -> None:
    model, prior, _, ys = advection(side)
    exact = lrpd.kalman_smoother(model, prior, ys, rtol=1e-5)

    def distance(means: np.ndarray) -> float:
        return float(np.mean((means - exact.means) ** 2 / exact.variances) ** 0.5)

    row = table("method", "seconds:.2f", "distance:.2g", "iterations", title=f"d = {side**2:,}")
    for rtol in (None, *LEVELS):
        result, seconds = timed(lrpd.kalman_smoother, model, prior, ys, rtol=rtol)
        row(f"lrpd, rtol={rtol}", seconds, distance(result.means), result.iterations)
    levels = [1.0, *LEVELS, 0.001]
    for n, (seconds, means) in enumerate(plain_iterates(model, ys), 1):
        if levels and (error := distance(means)) <= levels[0]:
            row("CG without preconditioner", seconds, error, n)
            levels.pop(0)


def ring(dim: int, x: np.ndarray) -> tuple[Any, float, Any, float]:
    """F, Q, C and N, for the logarithms of a rate of decay and of the two noises."""
    decay, q, n = np.exp(x)
    eye = sp.eye_array(dim, format="csr")
    shift = eye[np.roll(np.arange(dim), 1)]
    return np.exp(-decay) * (0.6 * eye + 0.3 * shift + 0.1 * shift.T), q, eye[::4], n


def build(dim: int, x: np.ndarray) -> tuple[lrpd.DiscreteModel, lrpd.Gaussian]:
    return lrpd.DiscreteModel(*ring(dim, x)), lrpd.Gaussian(0.0, lrpd.FA.identity(dim, 4, rng=0))


def with_statsmodels(dim: int, start: np.ndarray, ys: np.ndarray) -> Any:
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    class Ring(MLEModel):
        def update(self, params: np.ndarray, **options: Any) -> None:
            F, q, C, n = ring(dim, super().update(params, **options))
            self["transition"], self["state_cov"] = F.toarray(), q * np.eye(dim)
            self["design"], self["obs_cov"] = C.toarray(), n * np.eye(C.shape[0])

    model = Ring(ys, dim)
    model["selection"] = np.eye(dim)
    model.initialize_known(np.zeros(dim), np.eye(dim))
    options = {"optim_complex_step": False, "return_params": True, "disp": False}
    return model.fit(start, **options), model.loglike


def parameters(dims: Sequence[int]) -> None:
    """statsmodels gives no standard errors in this time."""
    true = np.log([0.05, 0.05, 0.05])
    start = true + np.log(1.5)
    row = table("d", "lrpd, s:.1f", "statsmodels, s:.1f", "ratio:.2f", "its gain, nats:.3f")
    for dim in dims:
        ys = lrpd.simulate(*build(dim, true), 50, rng=0)[1]
        fit, ours = timed(lrpd.fit_parameters, partial(build, dim), start, ys)
        (x, loglik), theirs = timed(with_statsmodels, dim, start, ys)
        row(dim, ours, theirs, theirs / ours, loglik(x) - loglik(fit.x))


def exact(
    cases: Sequence[str] = ("large", "errors", "parameters"),
    side: int = 1000,
    dims: Sequence[int] = (100, 200, 400, 800),
) -> None:
    """The exact smoother beside plain CG, and `fit_parameters` beside statsmodels.

    large       each smoother in a process of its own, for its peak memory; takes --side
    errors      the distance from the exact means, in posterior standard deviations, against time
    parameters  three parameters of a ring; takes --dims
    """
    parts = {"large": (large, side), "errors": (errors, 316), "parameters": (parameters, dims)}
    for run, size in map(parts.get, cases):
        run(size)
