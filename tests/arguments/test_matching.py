"""Labels on both sides are matched rightly or give a warning, and they come back whole."""

import datetime
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.decomposition import PCA, FactorAnalysis

import lrpd
from echoes import assert_reads, echo, readings
from reference import assert_close

GRID = 10.1 + np.arange(4) / 3
DAYS = pd.date_range("2024-01-01", periods=4)
VALUES = np.arange(1.0, 5.0)


def line(coordinate, name="x"):
    return xr.DataArray(VALUES, {name: coordinate})


def assert_matched(step, mean):
    with pytest.warns(UserWarning, match="matched by label"):
        assert_reads(step.expand_dims("time"), [np.ravel(mean)], mean)


def through_file(obj, folder):
    lrpd.save(folder / "saved", obj)
    return lrpd.load(folder / "saved")


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        (GRID.astype("f4"), GRID),
        (GRID, GRID.astype("f4").astype("f8")),
        (GRID.round(2), GRID),
        (GRID.round(4).astype("f4"), GRID),
        (0.1 * np.arange(4), [0.0, 0.1, 0.2, 0.3]),
        ([5, 6, 7, 8], np.arange(5, 9) + 1e-13),
        (DAYS.as_unit("s"), DAYS.as_unit("ns") - pd.Timedelta(256, "ns")),
    ],
)
def test_coordinates_that_differ_by_rounding_match(given, wanted):
    assert_matched(line(given)[::-1], line(wanted))
    assert_reads(line(given).expand_dims("time"), [VALUES], line(wanted))


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        (GRID + 1 / 6, GRID),
        (GRID + 1e-4, GRID),
        (VALUES + 0.001, VALUES),
        (1e-9 * (VALUES + 0.5), 1e-9 * VALUES),
        (1e7 + 1e3 * VALUES + 1, 1e7 + 1e3 * VALUES),
        (DAYS + pd.Timedelta("1h"), DAYS),
        (list("abcd"), list("wxyz")),
    ],
)
def test_other_labels_are_taken_by_position_and_named(given, wanted):
    with pytest.warns(UserWarning, match=r"ys has labels such as \[.* matched by position"):
        assert_reads(line(given).expand_dims("time"), [VALUES], line(wanted))


def test_a_count_is_no_label():
    assert_reads(pd.DataFrame([VALUES]), [VALUES], line(list("abcd")))
    assert_reads(pd.DataFrame([VALUES], columns=list("abcd")), [VALUES], pd.Series(VALUES))


def test_longitudes_go_round():
    mean = line([-180.0, -90.0, 0.0, 90.0], "lon")
    assert_matched(mean.assign_coords(lon=mean.lon % 360).sortby("lon"), mean)


def test_axes_with_other_names():
    mean = xr.DataArray(VALUES.reshape(2, 2), {"lat": [1, 2], "lon": [1, 2]})
    assert_matched(mean.rename(lat="Latitude", lon="longitude").T, mean)
    assert_matched(mean.rename(lat="y").T, mean)
    with pytest.warns(UserWarning, match=r"axes \('x', 'y'\) and prior has \('lat', 'lon'\)"):
        readings(mean.rename(lat="y", lon="x").T.expand_dims("time"), mean)


def test_levels_that_cannot_be_paired():
    columns = pd.MultiIndex.from_product([["a", "b"], ["c", "d"]])
    with pytest.warns(UserWarning, match="matched by position"):
        readings(pd.DataFrame([VALUES], columns=columns), line(list("wxyz")))


def test_a_curvilinear_grid_that_is_upside_down():
    mean = xr.DataArray(np.eye(2), {"lat": (("y", "x"), GRID.reshape(2, 2))}, ("y", "x"))
    readings(mean.assign_coords(lat=mean.lat.astype("f4")).expand_dims("time"), mean)
    with pytest.warns(UserWarning, match="values of 'lat'"):
        readings(mean[::-1].expand_dims("time"), mean)


def test_a_square_matrix_with_named_columns_alone():
    F = pd.DataFrame([[0.5, 0.1], [0.0, 0.9]], ["a", "b"], ["a", "b"])
    model = lrpd.DiscreteModel(F, pd.DataFrame([[2.0, 0.3], [0.3, 1.0]], columns=["b", "a"]))
    assert_close(model.Q, [[1.0, 0.3], [0.3, 2.0]])


@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (1, 1)])
def test_axes_of_length_one_come_back(tmp_path, shape):
    coords = {"depth": 5.0 + np.arange(shape[0]), "lon": 7.0 + np.arange(shape[1])}
    field = xr.DataArray(np.ones((4, *shape)), {"time": DAYS, **coords}, name="mean")
    for ys, mean in ((field, field[0].size), (field.values.reshape(4, -1), field[0])):
        result = through_file(echo(ys, mean), tmp_path).to_xarray()["mean"]
        xr.testing.assert_allclose(result.assign_coords(time=DAYS), field)


def test_a_scalar_coordinate_comes_back(tmp_path):
    ys = line(GRID).assign_coords(depth=5.0).expand_dims(time=DAYS)
    assert through_file(echo(ys, 4), tmp_path).to_xarray().depth == 5.0


def test_steps_that_keep_an_axis_of_time():
    field = xr.DataArray(np.ones((4, 2, 2)), {"time": DAYS, "lat": [1, 2], "lon": [3, 4]})
    assert_reads([field[n : n + 1] for n in range(4)], np.ones((4, 4)), field[:1])


@pytest.mark.parametrize("kind", [bytes, object])
def test_bytes_survive_a_file(tmp_path, kind):
    mean = line(np.array([b"A", b"BB", b"\xff", b"D"], kind))
    result = through_file(echo(mean.expand_dims("time"), mean), tmp_path).to_xarray()
    assert result.x.values.tolist() == mean.x.values.tolist()


@pytest.mark.parametrize(
    "zone",
    [
        lambda: zoneinfo.ZoneInfo("Europe/Oslo"),
        lambda: dateutil.tz.gettz("Europe/Oslo"),
        lambda: dateutil.tz.tzoffset("far", 37800),
        lambda: dateutil.tz.UTC,
        lambda: datetime.timezone.utc,
        lambda: datetime.timezone(-datetime.timedelta(hours=3.5), "NST"),
        lambda: pytest.importorskip("pytz").timezone("Europe/Oslo"),
        lambda: pytest.importorskip("pytz").FixedOffset(-90),
        lambda: pytest.importorskip("pytz").utc,
    ],
)
def test_time_zones_survive_a_file(tmp_path, zone):
    days = pd.bdate_range("2021-03-24", periods=6, tz=zone())
    for ys in (table := pd.DataFrame(np.ones((6, 2)), days), [row for _, row in table.iterrows()]):
        index = through_file(echo(ys, 2), tmp_path).to_pandas().index
        assert [*map(str, index)] == [*map(str, days)]


def test_a_zone_without_a_name_is_given_in_utc():
    zone = dateutil.tz.tzstr("ABC-1DEF")
    times = [datetime.datetime(2024, 1, day, tzinfo=zone) for day in (1, 2)]
    with pytest.warns(UserWarning, match="given in UTC"):
        index = echo(pd.Series(1.0, pd.Index(times, object)), 1).to_pandas().index
    assert list(index) == times


@pytest.mark.parametrize("kind", [PCA, FactorAnalysis])
def test_feature_names_go_both_ways(rng, tmp_path, kind):
    table = pd.DataFrame(rng.standard_normal((40, 4)) * VALUES, columns=list("abcd"))
    estimator = kind(1).fit(table)
    gaussian = through_file(lrpd.interop.from_sklearn(estimator), tmp_path)
    assert_close(gaussian.logpdf(table[list("dcba")]), estimator.score_samples(table))
    assert lrpd.interop.to_sklearn(gaussian).feature_names_in_.tolist() == list("abcd")


@pytest.mark.parametrize("times", [pd.Index([5, 6, 7, 8], name="year"), DAYS])
def test_controls_at_other_times(times):
    model, prior = lrpd.DiscreteModel(C=1.0, B=1.0), lrpd.Gaussian(0.0, lrpd.FA.identity(1, 1))
    ys = pd.Series(VALUES, pd.Index([1, 2, 3, 4], name="year"))
    with pytest.warns(UserWarning, match="labelled with different times"):
        lrpd.kalman_filter(model, prior, ys, us=pd.Series(VALUES, times))


def test_counted_steps_that_skip(rng):
    table = pd.DataFrame(rng.standard_normal((20, 3)))
    with pytest.warns(UserWarning, match="skip from 4 to 6"):
        lrpd.fill_gaps(table.drop(5), 1)
    echo(table[::2], 3)
