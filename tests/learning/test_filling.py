"""`fill_gaps` against the truth, and beside repeated SVD."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import block_diag

import lrpd
import reference
from lrpd.learning import series
from lrpd.learning.factor_model import smooth_coupled
from problems import gappy
from reference import assert_close


@pytest.mark.unsanitized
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


def test_the_factors_match_a_dense_posterior(rng):
    steps, persistence = 6, np.array([-0.6, 0.9])
    lags = np.abs(np.subtract.outer(*[np.arange(steps)] * 2))
    prior = sum(np.kron(p**lags, np.diag(e)) for p, e in zip(persistence, np.eye(2), strict=True))
    roots, eta = rng.standard_normal((steps, 2, 2)), rng.standard_normal((steps, 2))
    J = block_diag(*(information := roots @ roots.swapaxes(1, 2)))
    posterior = np.linalg.inv(np.linalg.inv(prior) + J)
    mean = posterior @ eta.ravel()
    found = smooth_coupled(information, eta, persistence)
    assert_close(found.means.ravel(), mean)
    assert_close(found.covariances.diagonal(0, 1, 2).ravel(), posterior.diagonal())
    second = (posterior + np.outer(mean, mean)).reshape(steps, 2, steps, 2)
    assert_close(found.lagged, np.mean([second[t, :, t + 1] for t in range(steps - 1)], axis=0))
    assert_close(
        2 * found.evidence, mean @ eta.ravel() - np.linalg.slogdet(np.eye(12) + prior @ J)[1]
    )


def test_single_series_match_a_dense_smoother(rng):
    rows = series._CANDIDATES[::3].copy()
    ys = gappy.scattered(rng.standard_normal((21, len(rows))).cumsum(axis=0))
    ys[0, ::2], ys[1] = np.nan, 1.0
    (means, variances), (squares, logs) = series.smoothed(ys, rows), series.scores(ys, rows)
    for n, (persistence, damping, level, slope, white, xx, xb, bb) in enumerate(rows):
        F, P, y = (
            np.array([[persistence, 1], [0, damping]]),
            np.array([[xx, xb], [xb, bb]]),
            ys[:, [n]],
        )
        model = F, np.diag([level, slope]), np.eye(1, 2), np.array([[white]])
        truth = reference.kalman(np.zeros(2), P, y, *model)[1]
        assert_close(means[:, n], truth.means[:, 0], 1e-7)
        assert_close(variances[:, n], truth.variances[:, 0], 1e-5)
        first = reference.kalman(np.zeros(2), P, y[: 1 + np.isnan(y[0, 0])], *model)[0].loglik
        constant = (np.sum(~np.isnan(y)) - 1) * np.log(2 * np.pi)
        assert_close(squares[n, n] + logs[n, n] + constant, 2 * (first - truth.loglik), 1e-7)


@pytest.mark.unsanitized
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
