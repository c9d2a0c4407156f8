"""The exact smoother and `fit_parameters`, beside plain conjugate gradients and statsmodels.

    python bench/exact.py [large] [errors] [parameters]

`large` runs each smoother in a process of its own, for its peak memory. `errors` gives the distance
from the exact means, in posterior standard deviations, against the time.
"""

from __future__ import annotations

import argparse
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

import lrpd

RANK, STEPS = 10, 20
LEVELS = 0.1, 0.01


def advection(side: int) -> tuple[lrpd.DiscreteModel, lrpd.Gaussian, np.ndarray, np.ndarray]:
    model = lrpd.problems.advection(side)
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(side**2, RANK, rng=0))
    return model, prior, *lrpd.simulate(model, prior, STEPS, rng=0)


def smoothed(side: int, rtol: float | None) -> tuple[float, str]:
    model, prior, states, ys = advection(side)
    start = time.perf_counter()
    result = lrpd.kalman_smoother(model, prior, ys, rtol=rtol)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    squares = np.square(result.means - states)
    coverage = np.mean(squares < 1.96**2 * result.variances)
    return seconds, (
        f"rtol={rtol}: {seconds:.1f} s, {peak * 1024e-9:.1f} GB, {result.iterations} iterations, "
        f"RMSE {squares.mean() ** 0.5:.4f}, coverage {coverage:.3f}"
    )


def large(side: int) -> None:
    times = []
    for rtol in (None, 0.1):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, line = pool.submit(smoothed, side, rtol).result()
        times.append(seconds)
        print(line, flush=True)
    print(f"d = {side**2}: a ratio of {times[1] / times[0]:.2f} in time")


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

    print(f"d = {side**2:<22} seconds  distance  iterations")
    for rtol in (None, *LEVELS):
        start = time.perf_counter()
        result = lrpd.kalman_smoother(model, prior, ys, rtol=rtol)
        row = f"{time.perf_counter() - start:7.2f} {distance(result.means):9.2g}"
        print(f"lrpd, rtol={rtol!s:<15} {row}  {result.iterations}")
    levels = [1.0, *LEVELS, 0.001]
    for n, (seconds, means) in enumerate(plain_iterates(model, ys), 1):
        if levels and (error := distance(means)) <= levels[0]:
            print(f"{'CG without preconditioner':26} {seconds:7.2f} {error:9.2g}  {n}")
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


def parameters(dims: list[int]) -> None:
    """statsmodels gives no standard errors in this time."""
    true = np.log([0.05, 0.05, 0.05])
    start = true + np.log(1.5)
    for dim in dims:
        ys, begun = lrpd.simulate(*build(dim, true), 50, rng=0)[1], time.perf_counter()
        fit = lrpd.fit_parameters(partial(build, dim), start, ys)
        ours, begun = time.perf_counter() - begun, time.perf_counter()
        x, loglik = with_statsmodels(dim, start, ys)
        seconds = time.perf_counter() - begun
        print(
            f"d = {dim:5}: lrpd {ours:6.1f} s, statsmodels {seconds:6.1f} s, ratio "
            f"{seconds / ours:5.2f}; its optimum is {loglik(x) - loglik(fit.x):.3f} nats higher",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["large", "errors", "parameters"])
    parser.add_argument("--side", type=int, default=1000, help="of the grid in `large`")
    parser.add_argument("--dims", type=int, nargs="+", default=[100, 200, 400, 800])
    args = parser.parse_args()
    parts = {
        "large": partial(large, args.side),
        "errors": partial(errors, 316),
        "parameters": partial(parameters, args.dims),
    }
    for name in args.parts:
        parts[name]()


if __name__ == "__main__":
    main()
