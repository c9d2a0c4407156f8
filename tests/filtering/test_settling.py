"""A covariance that has come to rest is reused, and must follow the model again when it changes."""

import numpy as np
import pytest

import lrpd


def dense_filter(F, Q, N, P, ys):
    """The filter of a model that observes every state, from the textbook's equations."""
    mean, means, variances = np.zeros(len(P)), [], []
    for n, y in enumerate(ys):
        if n:
            mean, P = F @ mean, F @ P @ F.T + Q
        seen = ~np.isnan(y)
        if seen.any():
            gain = np.linalg.solve(P[np.ix_(seen, seen)] + N * np.eye(seen.sum()), P[seen]).T
            mean, P = mean + gain @ (y - mean)[seen], P - gain @ P[seen]
        means.append(mean)
        variances.append(np.diag(P))
    return np.array(means), np.array(variances)


@pytest.mark.parametrize("missing", [slice(0), slice(2), slice(None)])
def test_a_gap_after_a_long_rest_is_followed(missing):
    rng = np.random.default_rng(0)
    F, eye = 0.7 * np.linalg.qr(rng.standard_normal((4, 4)))[0], np.eye(4)
    Q = np.diag([1.0, 2.0, 3.0, 4.0])
    ys = rng.standard_normal((150, 4))
    ys[90:93, missing] = np.nan
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(4, 4, rng=0))
    found = lrpd.kalman_filter(lrpd.DiscreteModel(F=F, Q=Q, C=eye, N=0.5), prior, ys)
    means, variances = dense_filter(F, Q, 0.5, eye, ys)
    np.testing.assert_allclose(found.means, means, atol=1e-8)
    np.testing.assert_allclose(found.variances, variances, rtol=1e-8)
