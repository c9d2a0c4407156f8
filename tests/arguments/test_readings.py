import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lrpd

YS = np.array([[1.0, 2.0, 0.0], [np.nan, 3.0, 1.0], [np.nan, np.nan, np.nan]])
DATES = pd.date_range("2020-01-01", periods=3)
PRIOR = lrpd.Gaussian(0.0, lrpd.FA.identity(4, 2, rng=0))


def means(ys, rows=3, kind=lrpd.DiscreteModel, **options):
    model = kind(0.9, 1.0, np.tri(4)[-rows:], B=np.ones(4))
    return lrpd.kalman_filter(model, PRIOR, ys, **options).means


@pytest.mark.parametrize(
    "ys",
    [
        YS.astype(np.float32),
        YS[:, :, None],
        np.asfortranarray(YS),
        [[1, 2, 0], [None, 3, 1], None],
        [[1, 2, 0], np.ma.array([9, 3, 1], mask=[1, 0, 0]), []],
        [np.array([[1], [2], [0]]), pd.Series([pd.NA, 3, 1]), np.ma.masked],
        np.ma.array(np.nan_to_num(YS).astype(int), mask=np.isnan(YS)),
        pd.DataFrame(YS, DATES),
        pd.DataFrame(YS, DATES).T,
        pd.DataFrame(YS).assign(day=DATES),
        pd.DataFrame(YS).astype("Int64"),
        xr.DataArray(YS, dims=("time", "sensor")),
        xr.DataArray(YS.T, dims=("sensor", "time")),
        xr.DataArray(YS.T, dims=("station", "when"), coords={"when": DATES}),
    ],
)
def test_the_same_data_in_other_wrappings(ys):
    assert np.array_equal(means(ys), means(YS))


@pytest.mark.parametrize("y", [YS[0], YS[:1].T, [1, 2, 0], pd.Series(YS[0])])
def test_a_single_observation(y):
    assert np.array_equal(means(y), means(YS[:1]))


@pytest.mark.parametrize("ys", [YS[:, 1], [2, 3, None], pd.Series(YS[:, 1], DATES)])
def test_a_single_sensor_and_a_single_control(ys):
    assert np.array_equal(means(ys, 1, us=[1, 2]), means(YS[:, 1:2], 1, us=[[1], [2], [7]]))


def test_no_observations():
    assert means([]).shape == (0, 4)


@pytest.mark.parametrize(
    ("ys", "options", "message"),
    [
        (np.ones((3, 5)), {}, "transpose"),
        (np.ones(6), {}, r"ys must have shape \(T, 3\)"),
        ([[1, 2, 3], [1, 2]], {}, r"ys\[1\] must have 3 entries"),
        (YS + np.inf, {}, "infinity"),
        (YS * 1j, {}, "complex"),
        (pd.DataFrame(YS, DATES).assign(day=DATES), {}, "row 0 of the column 'day'"),
        (pd.DataFrame(YS, DATES[::-1]), {}, "backwards"),
        (YS, {"us": [1.0]}, "us must have a row"),
        (YS, {"us": [1.0, np.nan]}, r"us\[1\] contains NaN"),
        (YS, {"times": [0, 1, 2]}, "times has no meaning"),
        (YS, {"every": 0}, "every"),
        (YS, {"components": [4]}, "components"),
        (YS, {"kind": lrpd.ContinuousModel}, "times is needed"),
        (YS, {"kind": lrpd.ContinuousModel, "times": [0, 2, 1]}, "ascending"),
        (YS, {"kind": lrpd.ContinuousModel, "times": [0, 2]}, "times has 2 entries"),
        (YS, {"kind": lrpd.ContinuousModel, "times": DATES}, "not dates"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(ys, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        means(ys, **options)
