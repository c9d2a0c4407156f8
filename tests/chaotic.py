"""Chaotic models, and twin experiments on them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import lrpd


def runge_kutta(rate, x, h):
    a = rate(x)
    b = rate(x + h / 2 * a)
    c = rate(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))


def lorenz96(x, forcing=8.0):
    def rate(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing

    return runge_kutta(rate, x, 0.05)


def lorenz63(x):
    def rate(state):
        x, y, z = state.T
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]).T

    for _ in range(5):
        x = runge_kutta(rate, x, 0.02)
    return x


def kuramoto_sivashinsky(u):
    """A unit of time on 128 points over 32π, by Runge–Kutta steps with an integrating factor."""
    k, h = np.arange(65) / 16, 0.25
    decay, v = np.exp(h / 2 * (k**2 - k**4)), np.fft.rfft(u)

    def advection(v):
        return -0.5j * h * k * (k < 4) * np.fft.rfft(np.fft.irfft(v) ** 2)

    for _ in range(4):
        a = advection(v)
        b = advection(decay * (v + a / 2))
        c = advection(decay * v + b / 2)
        last = advection(decay * (decay * v + c))
        v = decay**2 * (v + a / 6) + decay * (b + c) / 3 + last / 6
    return np.fft.irfft(v)


def jacobian_of(f):
    return lambda x: (f(x + 1e-6 * np.eye(len(x))) - f(x)).T / 1e-6


class Twin(NamedTuple):
    model: lrpd.NonlinearModel
    prior: lrpd.Gaussian
    ys: np.ndarray
    truth: np.ndarray

    def scores(self, means, variances):
        """The RMSE and the coverage of 95% intervals, after the first quarter."""
        start = len(self.truth) // 4
        errors = (means - self.truth)[start:] ** 2
        return np.sqrt(errors.mean(axis=1)).mean(), np.mean(errors <= 3.84 * variances[start:])

    def run(self, call=lrpd.kalman_filter, **options):
        result = call(self.model, self.prior, self.ys, **options)
        return self.scores(result.means, result.variances)


def twin(f, start, steps, seed=0, every=1, C=None):
    """`start` has the variances 0.1, and the sensors have 1."""
    rng, d = np.random.default_rng(seed), start.dim
    x = 0.1 * rng.standard_normal(d)
    truth = np.array([x := f(x) for _ in range(400 + steps)])[400:]
    C = sp.eye_array(d, format="csr")[::every] if C is None else C
    prior = lrpd.Gaussian(truth[0] + 0.1**0.5 * rng.standard_normal(d), start)
    ys = truth @ C.T + rng.standard_normal((steps, C.shape[0]))
    return Twin(lrpd.NonlinearModel(f, C=C, vectorized=True), prior, ys, truth)


def fa(d, rank):
    return lrpd.FA.identity(d, rank, 0.1, rng=0)


def low_rank(d, rank):
    return lrpd.LowRank(np.eye(d, rank), 0.1 * np.eye(rank))
