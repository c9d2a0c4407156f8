"""Chaotic models, and twin experiments on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import lrpd

Array = np.ndarray
Function = Callable[[Array], Array]


def runge_kutta(rate: Function, x: Array, h: float) -> Array:
    a = rate(x)
    b = rate(x + h / 2 * a)
    c = rate(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))


def lorenz96(x: Array, forcing: float | Array = 8.0) -> Array:
    def rate(x: Array) -> Array:
        ring = np.concatenate([x[..., -2:], x, x[..., :1]], axis=-1)
        return (ring[..., 3:] - ring[..., :-3]) * ring[..., 1:-2] - x + forcing

    return runge_kutta(rate, x, 0.05)


def lorenz63(x: Array) -> Array:
    def rate(state: Array) -> Array:
        x, y, z = state.T
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]).T

    for _ in range(5):
        x = runge_kutta(rate, x, 0.02)
    return x


def kuramoto_sivashinsky(u: Array) -> Array:
    """A unit of time on 128 points over 32π, by Runge–Kutta steps with an integrating factor."""
    k, h = np.arange(65) / 16, 0.25
    decay, v = np.exp(h / 2 * (k**2 - k**4)), np.fft.rfft(u)

    def advection(v: Array) -> Array:
        return -0.5j * h * k * (k < 4) * np.fft.rfft(np.fft.irfft(v) ** 2)

    for _ in range(4):
        a = advection(v)
        b = advection(decay * (v + a / 2))
        c = advection(decay * v + b / 2)
        last = advection(decay * (decay * v + c))
        v = decay**2 * (v + a / 6) + decay * (b + c) / 3 + last / 6
    return np.fft.irfft(v)


def jacobian_of(f: Function) -> Function:
    return lambda x: (f(x + 1e-6 * np.eye(len(x))) - f(x)).T / 1e-6


class Twin(NamedTuple):
    model: lrpd.NonlinearModel
    prior: lrpd.Gaussian
    ys: Array
    truth: Array

    def scores(self, means: Array, variances: Array) -> tuple[float, float]:
        """The RMSE and the coverage of 95% intervals, after the first quarter."""
        start = len(self.truth) // 4
        errors = (means - self.truth)[start:] ** 2
        return np.sqrt(errors.mean(axis=1)).mean(), np.mean(errors <= 3.84 * variances[start:])

    def run(
        self, call: Callable[..., Any] = lrpd.kalman_filter, **options: Any
    ) -> tuple[float, float]:
        result = call(self.model, self.prior, self.ys, **options)
        return self.scores(result.means, result.variances)


def twin(
    f: Function, start: lrpd.Covariance, steps: int, seed: int = 0, every: int = 1, C: Any = None
) -> Twin:
    """`start` has the variances 0.1, and the sensors have 1."""
    rng, d = np.random.default_rng(seed), start.dim
    x = 0.1 * rng.standard_normal(d)
    truth = np.array([x := f(x) for _ in range(400 + steps)])[400:]
    C = sp.eye_array(d, format="csr")[::every] if C is None else C
    prior = lrpd.Gaussian(truth[0] + 0.1**0.5 * rng.standard_normal(d), start)
    ys = truth @ C.T + rng.standard_normal((steps, C.shape[0]))
    return Twin(lrpd.NonlinearModel(f, C=C, vectorized=True), prior, ys, truth)


def fa(d: int, rank: int) -> lrpd.FA:
    return lrpd.FA.identity(d, rank, 0.1, rng=0)


def low_rank(d: int, rank: int) -> lrpd.LowRank:
    return lrpd.LowRank(np.eye(d, rank), 0.1 * np.eye(rank))


# f, every, the prior's covariance, steps, and the error to stay below
CASES = {
    "rank 10": (lorenz96, 1, fa(40, 10), 800, 0.40),
    "rank 20": (lorenz96, 1, fa(40, 20), 800, 0.19),
    "full rank": (lorenz96, 1, fa(40, 40), 800, 0.19),
    "every 2nd": (lorenz96, 2, fa(40, 20), 800, 0.30),
    "every 4th": (lorenz96, 4, fa(40, 30), 800, 0.60),
    "Kuramoto": (kuramoto_sivashinsky, 1, fa(128, 20), 300, 0.13),
    "blocks": (lorenz96, 2, lrpd.BlockFA.identity(1000, 4, 0.1, block=20, rng=0), 200, 0.50),
}
