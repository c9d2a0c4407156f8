"""One data set in many guises gives the clean result, or a message."""

import datetime
import warnings

import cftime
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import lrpd

T, NAMES = 6, np.array(list("abcdef"))
DAYS = pd.date_range("2021-03-25", periods=T)
CLOCKS = [
    DAYS,
    DAYS.tz_localize("Europe/Paris"),
    DAYS.strftime("%Y-%m-%d"),
    pd.Index([day.date() for day in DAYS]),
    pd.bdate_range("2021-03-25", periods=T),
    pd.date_range("2021-01-01", periods=T, freq="MS"),
    pd.period_range("2020-11", periods=T, freq="M"),
    pd.timedelta_range(0, periods=T, freq="h"),
    xr.CFTimeIndex([cftime.Datetime360Day(2001, month, 30) for month in range(1, T + 1)]),
]
C = np.random.default_rng(0).standard_normal((6, 4))
HEIGHTS = 10.1 + np.arange(6) / 3
STEP = 2.0**-10  # of the packed values
NOISE = np.linspace(0.1, 2.0, 6)
PRIOR = lrpd.Gaussian(0.0, lrpd.FA.identity(4, 4, rng=0))


def marked(frame, rng):
    """The gaps in one of the ways that pandas has."""
    boxed = frame.astype(object)
    ways = frame, frame.astype("Float64"), *(boxed.where(frame.notna(), x) for x in (None, pd.NA))
    return ways[rng.integers(len(ways))]


def as_file(frame, steps, rng, files):
    file = netCDF4.Dataset(f"{len(files)}.nc", "w", diskless=True)
    files.append(file)
    for name, size in zip(("time", "station"), frame.shape, strict=True):
        file.createDimension(name, size)
    file.createVariable("station", str, ("station",))[:] = np.array(frame.columns, object)
    times = file.createVariable("time", "f8", ("time",))
    times.units, times[:] = "days since 2000-01-01", steps
    flip, is_packed = rng.random(2) < 0.5
    group = file.createGroup("a/b") if rng.random() < 0.5 else file
    axes, kind = ("time", "station")[:: 1 - 2 * flip], "i2" if is_packed else "f8"
    variable = group.createVariable("y", kind, axes, fill_value=0 if is_packed else -9)
    if is_packed:
        variable.scale_factor, variable.add_offset = STEP, -9.0
    values = (frame.T if flip else frame).to_numpy()
    variable[:] = np.ma.array(np.nan_to_num(values), mask=np.isnan(values))
    variable.set_auto_mask(rng.random() < 0.5)
    variable.set_auto_scale(rng.random() < 0.5)
    return variable


def as_columns(frame, steps, rng):
    """With the dates in a column, anywhere."""
    days = [DAYS, DAYS.tz_localize("Asia/Tokyo"), DAYS.strftime("%d/%m/%Y")][rng.integers(3)]
    frame = frame.reset_index(drop=True)
    frame.insert(int(rng.integers(7)), "when", days[steps])
    table = pl.from_pandas(frame)
    return [frame, table, table.lazy(), pa.table(frame)][rng.integers(4)]


def guise(ys, rng, files):
    """And whether it is one that has no clean reading."""
    steps = [np.arange(T), np.arange(T)[::-1], np.delete(np.arange(T), 2)][
        rng.choice(3, p=[0.7, 0.15, 0.15])
    ]
    frame = pd.DataFrame(ys, CLOCKS[rng.integers(len(CLOCKS))], NAMES).iloc[
        steps, rng.permutation(6)
    ]
    labelled = xr.DataArray(
        frame.to_numpy(), {"when": frame.index, "station": frame.columns.to_numpy()}
    )
    plain = [
        np.ma.masked_invalid(ys),
        list(np.ma.masked_invalid(ys)),
        [list(row) for row in np.ma.masked_invalid(ys)],
        [[None if np.isnan(y) else y for y in row] for row in ys],
        np.where(np.isnan(ys), pd.NA, ys),
        ys.reshape(T, 2, 3).astype(">f8"),
        [pd.Series(row, NAMES).dropna().sample(frac=1, random_state=rng) for row in ys],
    ]
    dated = [
        lambda: marked(frame, rng),
        lambda: marked(frame, rng).T,
        lambda: labelled,
        lambda: labelled.T,
        lambda: labelled.fillna(-9.0).assign_attrs(_FillValue=-9.0),
        lambda: (
            ((labelled + 9.0) / STEP)
            .fillna(0)
            .astype("i2")
            .assign_attrs(_FillValue=0, scale_factor=STEP, add_offset=-9.0)
        ),
        *[lambda: as_file(frame, steps, rng, files), lambda: as_columns(frame, steps, rng)] * 2,
    ]
    if rng.random() < 0.3:
        return plain[rng.integers(len(plain))], False
    return dated[rng.integers(len(dated))](), not np.array_equal(steps, np.arange(T))


@pytest.mark.parametrize("seed", range(200))
def test_the_clean_result_or_a_message(seed):
    rng, files = np.random.default_rng(seed), []
    ys = np.where(rng.random((T, 6)) < 0.25, np.nan, rng.standard_normal((T, 6)))
    ys[2, :2] = 1.0, 0.0
    ys = np.rint(ys / STEP) * STEP
    clean = lrpd.kalman_filter(lrpd.DiscreteModel(0.9, 0.3, C, NOISE), PRIOR, ys).means
    noise = pd.Series(NOISE, NAMES).iloc[rng.permutation(6)]
    given, is_flawed = guise(ys, rng, files)
    sensors = NAMES
    if isinstance(given, xr.DataArray) and rng.random() < 0.5:
        rounded = [HEIGHTS.astype("f4"), HEIGHTS.round(3), HEIGHTS * 0.1 * 10][rng.integers(3)]
        given = given.assign_coords(station=pd.Series(rounded, NAMES)[given.station.values].values)
        sensors, noise = HEIGHTS, noise.rename(dict(zip(NAMES, HEIGHTS, strict=True)))
    model = lrpd.DiscreteModel(0.9, 0.3, pd.DataFrame(C, sensors), noise)
    if is_flawed:
        with pytest.raises((ValueError, UserWarning), match=r"go backwards|skip from"):
            lrpd.kalman_filter(model, PRIOR, given)
    else:
        np.testing.assert_allclose(lrpd.kalman_filter(model, PRIOR, given).means, clean, atol=1e-12)
    for file in files:
        file.close()


def run(ys):
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(1, 1))
    return lrpd.kalman_filter(lrpd.DiscreteModel(0.9, 0.1, 1.0), prior, ys)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DAYS.delete(2), "skip from 2021-03-26 to 2021-03-28.*asfreq"),
        (pd.bdate_range("2021-03-25", periods=T).delete(3), "from 2021-03-29 to 2021-03-31"),
        (pd.period_range("2020-01", periods=T, freq="M").delete(1), "from 2020-01 to 2020-03"),
        (pd.Index([2001, 2002, 2005], name="year"), "from 2002 to 2005"),
        (DAYS.insert(1, DAYS[0]), "repeat 2021-03-25"),
    ],
)
def test_the_first_gap_is_named(index, message):
    with pytest.warns(UserWarning, match=message):
        run(pd.Series(1.0, index))


def test_rows_that_keep_their_dates_are_checked_too():
    frame = pd.DataFrame(np.ones((T, 1)), DAYS)
    assert list(run(row for _, row in frame.iterrows()).to_pandas().index) == list(DAYS)
    with pytest.raises(ValueError, match="backwards"):
        run([row for _, row in frame[::-1].iterrows()])


def test_a_continuous_model_has_its_own_times():
    days = [datetime.date(2020, 1, day) for day in (1, 2, 9)]
    prior, model = lrpd.Gaussian(0.0, lrpd.FA.identity(1, 1)), lrpd.ContinuousModel(C=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimates = lrpd.kalman_filter(model, prior, pd.Series(1.0, days), times=[1, 2, 9])
    assert list(estimates.to_pandas().index) == days
