"""`fill_gaps` against the truth, and beside repeated SVD."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal

import gappy
import lrpd
from lrpd.learning.factor_model import smooth_coupled, smooth_independent

pytestmark = pytest.mark.unsanitized


@pytest.mark.parametrize(
    ("shape", "hide"),
    [
        ((1000, 30), gappy.scattered),
        ((30, 2000), gappy.scattered),
        ((300, 100), lambda truth: gappy.outages(truth, 40)),
    ],
    ids=["long", "wide", "outages"],
)
def test_it_beats_the_best_eof_fill_with_calibrated_variances(shape, hide):
    ys = hide(truth := gappy.factor_table(*shape))
    filled = lrpd.fill_gaps(ys)
    error, coverage = gappy.gap_scores(truth, ys, filled.means, filled.variances)
    assert error < gappy.best_eof_error(truth, ys)
    assert 0.9 <= coverage <= 0.98


def test_the_chains_match_a_dense_posterior(rng):
    steps, rank, persistence = 6, 2, -0.6
    lags = np.abs(np.subtract.outer(*[np.arange(steps)] * 2))
    prior = np.kron(persistence**lags, np.eye(rank))
    weights, y = rng.uniform(0.5, 2.0, (steps, rank)), rng.standard_normal((steps, rank))
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.diag(weights.ravel()))
    mean = posterior @ (weights * y).ravel()
    means, covariances, evidence = smooth_coupled(
        weights[:, :, None] * np.eye(rank), weights * y, persistence
    )
    for found in (
        (means, covariances.diagonal(0, 1, 2)),
        smooth_independent(weights, weights * y, persistence),
    ):
        np.testing.assert_allclose(found[0].ravel(), mean)
        np.testing.assert_allclose(found[1].ravel(), posterior.diagonal())
    noise = np.diag(1.0 / weights.ravel())
    densities = [multivariate_normal(None, S).logpdf(y.ravel()) for S in (prior + noise, noise)]
    assert evidence == pytest.approx(densities[0] - densities[1])


def test_land_constants_units_and_empty_steps(tmp_path):
    ys = gappy.scattered(gappy.factor_table(60, 20))
    ys[:, 0], ys[:, 1], ys[7] = np.nan, 0.1 + 0.0 * ys[:, 1], np.nan
    units = 10.0 ** np.linspace(-9, 9, 20)
    plain, scaled = lrpd.fill_gaps(ys), lrpd.fill_gaps(ys * units)
    assert np.isnan([plain.means[:, 0], plain.variances[:, 0]]).all()
    assert np.all(plain.means[:, 1] == 0.1)
    assert not plain.variances[:, 1].any()
    assert np.all(plain.variances[7, 2:] > np.median(plain.variances[:, 2:], axis=0))
    np.testing.assert_allclose(scaled.means / units, plain.means, atol=1e-6)
    np.testing.assert_allclose(scaled.variances / units**2, plain.variances, rtol=1e-6)
    np.testing.assert_allclose(plain.final.cov.diagonal()[1:], plain.variances[-1, 1:], atol=1e-12)
    lrpd.save(tmp_path / "filled", plain)
    np.testing.assert_array_equal(lrpd.load(tmp_path / "filled").means, plain.means)


def test_fields_and_labels_come_back():
    ys = gappy.scattered(gappy.factor_table(40, 12))
    dates, plain = pd.date_range("2020", periods=40), lrpd.fill_gaps(ys, 2)
    coords = {"time": dates, "lat": [1, 2, 3], "lon": [4, 5, 6, 7]}
    field = xr.DataArray(ys.reshape(40, 3, 4), coords)
    filled = lrpd.fill_gaps(field.transpose("lat", "lon", "time"), 2)
    assert filled.means.shape == field.shape
    xr.testing.assert_allclose(
        filled.to_xarray()["mean"], field.copy(data=plain.means.reshape(40, 3, 4))
    )
    frame = pd.DataFrame(ys, dates, list("abcdefghijkl"))
    assert lrpd.fill_gaps(frame, 2).to_pandas()["mean"].columns.equals(frame.columns)
    assert lrpd.fill_gaps(np.ma.masked_invalid(field.values), 2).means.shape == field.shape
    assert lrpd.fill_gaps(gappy.scattered(np.sin(np.arange(200) / 9))).means.shape == (200,)


@pytest.mark.parametrize("ys", [np.ones((3, 50)), np.full((50, 5), np.nan), np.eye(20)[:, :1], []])
def test_too_little_data(ys):
    with pytest.raises(ValueError, match="too little data"):
        lrpd.fill_gaps(ys)


def test_from_samples_points_here():
    with pytest.raises(ValueError, match="learn_model"):
        lrpd.FA.from_samples(gappy.scattered(np.ones((9, 9))), 2)
