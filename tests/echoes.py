"""A filter whose means are the observations, as they were read and matched."""

import numpy as np

import lrpd


def echo(ys, mean):
    """`mean` is that of the prior, or the number of states."""
    mean = np.zeros(mean) if isinstance(mean, int) else mean
    dim = int(np.prod(mean.shape))
    prior = lrpd.Gaussian(mean, lrpd.FA.identity(dim, dim, 1e6, rng=0))
    return lrpd.kalman_filter(lrpd.DiscreteModel(0.0, 1e6, 1.0, 1e-6), prior, ys)


def readings(ys, mean):
    """With NaN in the gaps."""
    estimates = echo(ys, mean)
    return np.where(estimates.variances < 1.0, estimates.means, np.nan)


def assert_reads(ys, expected, mean=None):
    found = readings(ys, len(expected[0]) if mean is None else mean)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
