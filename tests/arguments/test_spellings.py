"""Times and labels that say the same thing in other words."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lrpd
from reference import assert_close

DAYS = pd.date_range("2023-12-30", periods=4)
YS = pd.DataFrame({"b": [1.0, 2, 3, 4], "a": [5.0, 6, 7, 8]}, DAYS)
PRIOR = lrpd.Gaussian(0.0, lrpd.FA.identity(2, 2, 2.0, rng=0))
MONTHS = pd.date_range("2023-11-01", periods=4, freq="MS")


def means(N, ys=YS):
    return lrpd.kalman_filter(lrpd.DiscreteModel(0.9, 0.3, 1.0, N), PRIOR, ys).means


@pytest.mark.parametrize(
    "index",
    [
        DAYS.strftime("%Y-%m-%dT%H:%M:%SZ"),
        DAYS.strftime("%Y-%m-%d %H:%M:%S-03:30"),
        DAYS.strftime("%m/%d/%Y"),
        DAYS.strftime("%d.%m.%Y"),
        DAYS.strftime("%Y%m%d").astype(int).rename("date"),
        MONTHS.strftime("%Y%m").astype(int).rename("month"),
        MONTHS.month.rename("month"),
        pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"]),
    ],
)
def test_dates_in_any_spelling_are_checked(index):
    ys = YS.set_axis(index)
    assert_close(means(1.0, ys), means(1.0))
    with pytest.raises(ValueError, match="go backwards"):
        means(1.0, ys[::-1])
    with pytest.warns(UserWarning, match="skip from"):
        means(
            1.0, ys.iloc[[0, 2, 3]] if index[0] != 11 else ys.set_axis(index.where(index != 2, 3))
        )


@pytest.mark.parametrize("columns", [["B", "A"], [b"b", b"a"], [("Close", "b"), ("Close", "a")]])
def test_labels_that_differ_in_spelling_alone_are_matched(columns):
    ys = YS.set_axis(pd.Index(columns), axis=1)
    assert_close(means(pd.Series({"a": 0.1, "b": 9.0}), ys), means([9.0, 0.1]))


def test_a_list_of_frames_keeps_its_labels():
    N = pd.DataFrame(np.diag([0.1, 9.0]), ["a", "b"], ["a", "b"])
    assert_close(means([N, N.iloc[::-1, ::-1], N, N]), means([9.0, 0.1]))


def test_a_stack_at_other_times_is_named():
    N = xr.DataArray(np.tile(np.eye(2), (4, 1, 1)), {"time": DAYS}, ("time", "i", "j"))
    with pytest.warns(UserWarning, match="N and ys are labelled with different times"):
        means(N, YS[2:])


def test_dated_columns_beside_counted_steps_are_in_doubt():
    with pytest.warns(UserWarning, match="more than one axis"):
        means(1.0, pd.DataFrame(np.eye(2), pd.RangeIndex(2, name="step"), DAYS[:2]))


def test_a_field_with_land_is_filled_by_its_coordinates():
    coords = {"lat": [10, 20], "lon": [0, 5]}
    field = xr.DataArray([[[1, np.nan], [3, 4]]], coords, ("time", "lat", "lon"))
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(3, 3, rng=0))
    ys = field.stack(z=("lat", "lon")).dropna("z")
    result = lrpd.kalman_filter(lrpd.DiscreteModel(1, 1, 1, 1e-12), prior, ys)
    xr.testing.assert_allclose(
        result.to_xarray(field[0, ::-1])["mean"][0].drop_vars("time"), field[0, ::-1]
    )


def test_the_labels_of_a_function_are_matched():
    C = pd.DataFrame([[1.0, 0.0], [1.0, 1.0]], ["a", "b"])
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(1, 1, C, 1e-12), PRIOR)
    kf.update(YS.iloc[0], h=lambda x: C @ x, jacobian=lambda x: C)
    assert_close(kf.mean, [5.0, -4.0])


def test_psi_follows_the_rows_of_its_factor():
    P = lrpd.FA.from_factor(pd.DataFrame([1.0, 0.0], ["b", "a"]), pd.Series({"a": 1, "b": 10}))
    assert_close(P.diagonal(), [11.0, 1.0])


def test_packed_values_and_the_default_fill_are_decoded():
    values = np.array([[2.0, 9.969209968386869e36], [4.0, 6.0]], np.float32)
    packed = xr.DataArray(values, dims=("time", "x"), attrs={"scale_factor": 0.5, "add_offset": 1})
    with pytest.warns(UserWarning, match="taken to be still packed"):
        assert_close(means(1.0, packed), means(1.0, [[2.0, np.nan], [3.0, 4.0]]))
