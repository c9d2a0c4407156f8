"""Tables of pandas, polars and Arrow are read alike."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lrpd
from echoes import assert_reads, echo
from reference import assert_close

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=24, name="date")
WHOLE = pd.DataFrame(RNG.standard_normal((24, 3)) + np.arange(3), DAYS, list("abc"))
GAPPY = WHOLE.mask(RNG.random((24, 3)) < 0.2)
KINDS = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def as_pandas(table):
    table = table.collect() if isinstance(table, pl.LazyFrame) else table
    return table if isinstance(table, pd.DataFrame) else table.to_pandas()


@every_kind
def test_a_model_and_its_data(kind):
    states, rng = ["x", "y"], np.random.default_rng(1)
    F, C, B = (
        pd.DataFrame(0.4 * rng.standard_normal((len(rows), 2)), rows, columns)
        for rows, columns in ((states, states), (list("abc"), states), (states, ["u", "v"]))
    )
    us = pd.DataFrame(rng.standard_normal((24, 2)), DAYS, ["u", "v"])
    N, mean = pd.Series([0.1, 1.0, 3.0], list("abc")), pd.Series([1.0, 2.0], states)
    cov = lrpd.FA.identity(2, 2, rng=0)
    model = lrpd.DiscreteModel(F, 0.1, C, N, B=B)
    expected = lrpd.kalman_filter(model, lrpd.Gaussian(mean, cov), GAPPY, us=us).to_pandas()

    C, N, B = (
        kind(x[::-1].reset_index(name="N") if x is N else x[::-1].reset_index()) for x in (C, N, B)
    )
    model = lrpd.DiscreteModel(kind(F), 0.1, C, N, B=B)
    prior = lrpd.Gaussian(kind(mean.to_frame().T), cov)
    ys, us = kind(GAPPY[list("bca")].reset_index()), kind(us[["v", "u"]].reset_index())
    found = lrpd.kalman_filter(model, prior, ys, us=us).to_pandas()
    pd.testing.assert_frame_equal(found, expected, check_freq=False)
    kf = lrpd.KalmanFilter(model, prior)
    kf.update(kind(GAPPY[list("bca")][:1].reset_index()))
    assert_close(kf.mean, expected["mean"].iloc[0])
    kf.update(kind(WHOLE[["b"]][:1].reset_index()))


@pytest.mark.parametrize("kind", [KINDS["polars"], KINDS["arrow"]])
def test_a_table_times_a_factored_matrix(kind):
    H = lrpd.Gram(kind(pd.DataFrame({"state": ["a", "b"], "g": [1.0, 2.0]})))
    assert_close(kind(pd.DataFrame({"b": [1.0], "a": [0.0]})) @ H, [[2.0, 4.0]])


@every_kind
def test_samples_and_points(kind):
    cov = lrpd.PPCA.from_samples(kind(WHOLE.reset_index()), 3)
    assert_close(cov.to_dense(), WHOLE.cov().values)
    gaussian = lrpd.Gaussian(WHOLE.mean(), cov)
    assert_close(gaussian.logpdf(kind(WHOLE[list("cab")].reset_index())), gaussian.logpdf(WHOLE))


@every_kind
def test_gaps_are_filled_in_a_table_of_the_same_kind(kind):
    gappy = GAPPY.astype({"b": "float32"})
    imputer, given = lrpd.Imputer(1).fit(kind(gappy.reset_index())), gappy[list("cab")][5:]
    filled = imputer.transform(table := kind(given.reset_index()))
    assert type(filled) is type(table)
    expected = lrpd.Imputer(1).fit(gappy).transform(given).reset_index()
    pd.testing.assert_frame_equal(as_pandas(filled), expected)
    for output in ("pandas", "polars"):
        filled = as_pandas(imputer.set_output(transform=output).transform(table))
        assert_close(filled[list("cab")].values, expected[list("cab")].values)


@pytest.mark.parametrize("kind", [KINDS["pandas"], KINDS["arrow"]])
def test_the_offset_leaves_the_dates_alone(kind):
    offset = lrpd.learn_model(kind(GAPPY.reset_index()), 1).offset
    centred = as_pandas(kind(GAPPY[list("cab")].reset_index()) - offset).set_index("date")
    pd.testing.assert_frame_equal(
        centred[list("abc")], GAPPY - np.asarray(offset), check_freq=False
    )


@pytest.mark.parametrize("kind", [pl.Series, pa.array, lambda x: pa.chunked_array([x])])
def test_a_column_with_nulls(kind):
    assert_reads(kind([1, None, 3]), [[1], [np.nan], [3]])
    filled = lrpd.fill_gaps(kind([None, *np.sin(np.arange(39.0))]), 1)
    assert filled.means.shape == (40,)


@every_kind
@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d %H:%M", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d"],
)
def test_a_column_of_text_is_the_time(kind, spelling):
    table = GAPPY.reset_index(drop=True).assign(date=DAYS.strftime(spelling))
    assert_reads(kind(table), GAPPY.values)
    with pytest.raises(ValueError, match="backwards"):
        echo(kind(table[::-1]), 3)
    with pytest.warns(UserWarning, match="skip from"):
        echo(kind(table.drop(5)), 3)


@every_kind
def test_blank_text_is_a_gap(kind):
    assert_reads(
        kind(pd.DataFrame({"a": ["1.5", " "], "b": ["", " 2"]})), [[1.5, np.nan], [np.nan, 2]]
    )


def test_months_with_the_day_first():
    echo(pd.Series(1.0, pd.date_range("2020", periods=30, freq="MS").strftime("%d/%m/%Y")), 1)


@every_kind
def test_a_time_zone_comes_back(kind):
    table = WHOLE.tz_localize("America/St_Johns")
    assert echo(kind(table.reset_index()), 3).to_pandas().index.equals(table.index)


LONG = WHOLE.rename_axis(columns="station").stack().rename("value")
TEXT = WHOLE.reset_index().astype(str)


@every_kind
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG.reset_index(), "pivot"),
        (LONG.reset_index().assign(station=[1, 2, 3] * 24), "pivot"),
        (WHOLE.reset_index().assign(remark="fine"), "'fine' in row 0 of the column 'remark'"),
        (TEXT.assign(b=TEXT.b.mask(TEXT.index >= 7, "n/a")), "'n/a' in row 7 of the column 'b'"),
        (WHOLE.reset_index().assign(read=DAYS.as_unit("ns")), "row 0 of the column 'read'"),
        (TEXT.assign(date=TEXT.date.mask(TEXT.index == 9, "2024-13-01")), "'2024-13-01' in row 9"),
        (TEXT.assign(date=DAYS.where(TEXT.index != 9)), "row 9, so one is missing"),
        (TEXT[["a"]].map(lambda x: x.replace(".", ",")), "row 0 of the column 'a'"),
        (WHOLE.reset_index().assign(date=45292 + np.arange(24)), "'date' of ys seems to count"),
        (WHOLE.reset_index().assign(**{"Unnamed: 4": np.nan}), "'Unnamed: 4' of ys seems"),
        (pd.DataFrame({"jour": DAYS.strftime("%d janv. %Y"), "a": 1.0}), "the column 'jour'"),
        (WHOLE.reset_index().assign(b=np.inf), r"infinity at step 0 .*\(2024-01-01, b\)"),
    ],
)
def test_what_is_no_wide_table_of_numbers_is_named(kind, table, message):
    with pytest.raises((TypeError, ValueError, UserWarning), match=message):
        lrpd.fill_gaps(kind(table))


@pytest.mark.parametrize("long", [LONG, LONG.swaplevel().sort_index(), LONG.to_frame()])
def test_stacked_series_are_refused(long):
    for call in (lrpd.fill_gaps, lambda ys: echo(ys, 3)):
        with pytest.raises(ValueError, match=r"such as 'a'.*unstack"):
            call(long)


def test_a_table_without_columns():
    with pytest.raises(ValueError, match="no columns"):
        lrpd.fill_gaps(WHOLE[[]])


@pytest.mark.unsanitized
def test_polars_needs_no_other_library():
    script = """
import datetime, sys, warnings
sys.modules.update(dict.fromkeys(["pandas", "pyarrow", "narwhals", "xarray"]))
import numpy as np, polars as pl, lrpd
days = pl.datetime_range(datetime.date(2024, 1, 1), datetime.date(2024, 2, 9), eager=True)
values = [None, -9999.0, *np.sin(np.arange(38.0))]
table = pl.DataFrame({"day": days.dt.replace_time_zone("Europe/Oslo"), "a": values})
with warnings.catch_warnings(record=True) as caught:
    table = table.filter(pl.int_range(40) != 9)
    imputer = lrpd.Imputer(1).fit(table)
    assert not imputer.transform(table)["a"].has_nulls()
assert "skip from" in str(caught[0].message) and "-9999" in str(caught[1].message)
imputer.forecast(2).to_pandas()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stderr.endswith("run pip install pandas\n"), run.stderr
    assert "to_pandas needs pandas" in run.stderr


def test_an_index_of_numbers_is_read_as_time():
    table = pd.DataFrame(np.ones((7, 2)), [202310, 202311, 202312, *range(202401, 202405)])
    assert_reads(table, table.to_numpy())
    with pytest.warns(UserWarning, match="fall; sort it"):
        echo(table[::-1], 2)
    with pytest.warns(UserWarning, match="__index_level_0__"):
        echo(pa.Table.from_pandas(table), 3)
