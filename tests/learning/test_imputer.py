"""Trends, cycles and outages beside trivial fills, and the `Imputer` on other rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import lrpd
from problems.gappy import common_factors, scattered
from reference import assert_close

pytestmark = pytest.mark.unsanitized


def cycle(rng, steps=480, period=24.0):
    angles = 2 * np.pi * np.arange(steps)[:, None] / period + rng.random(8)
    return np.sin(angles) + 0.2 * rng.standard_normal((steps, 8))


def walks(rng, *shape):
    return rng.standard_normal(shape).cumsum(axis=0)


# The truth, the cells to hide, and a tenth more than the error of the best trivial fill.
CASES = {
    "outage": (common_factors, np.s_[80:120], 1.17),
    "weekends": (lambda rng: common_factors(rng, 210), np.arange(210) % 7 > 4, 0.71),
    "short records": (common_factors, np.s_[15:, :3], 0.44),
    "daily cycle": (cycle, np.r_[100:124, 300:324], 0.32),
    "odd period": (lambda rng: cycle(rng, period=29.53), np.s_[-40:], 0.32),
    "trend": (lambda rng: walks(rng, 200, 10) + np.arange(200)[:, None], np.s_[-12:], 0.065),
    "smooth beside white": (
        lambda rng: np.c_[walks(rng, 300, 4).cumsum(axis=0), rng.standard_normal((300, 8))],
        np.s_[3::10, :4],
        0.005,
    ),
    "duplicates": (lambda rng: common_factors(rng, count=4).repeat(3, 1), np.s_[::5], 0.65),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_no_worse_than_a_trivial_fill_and_knows_its_error(name):
    (make, hidden, most), squares, covered = CASES[name], [], []
    for seed in range(5):
        ys = (truth := make(np.random.default_rng(seed))).copy()
        ys[hidden] = np.nan
        filled = lrpd.fill_gaps(ys)
        squares.append(np.mean(((filled.means - truth) / truth.std(axis=0))[hidden] ** 2))
        covered.append(np.mean(((filled.means - truth) ** 2 <= 3.84 * filled.variances)[hidden]))
    assert np.sqrt(np.mean(squares)) <= most
    assert 0.88 <= np.mean(covered) <= 0.99
    assert min(covered) >= 0.7


def hourly(values):
    dates = pd.date_range("2021-03-01", periods=len(values), freq="h")
    return pd.DataFrame(values, dates, list("abcdefgh"))


def test_periods_are_found_given_or_left_out(rng):
    ys = cycle(rng, 1008) + 0.5 * (np.arange(1008) % 168 >= 120)[:, None]
    assert lrpd.Imputer().fit(hourly(ys)).periods_ == (24, 168)
    assert lrpd.Imputer().fit(ys).periods_ == (24, 168)
    assert lrpd.Imputer(period=[24]).fit(ys).periods_ == (24,)
    assert lrpd.Imputer(period=None).fit(ys).periods_ == ()
    assert lrpd.Imputer().fit(common_factors(rng)).periods_ == ()


def test_later_rows_are_placed_by_their_dates(rng):
    table = hourly(cycle(rng, 600))
    imputer, later = lrpd.Imputer().fit(table[:480]), table[545:560]
    assert np.nanstd(imputer.transform(later * np.nan) - later, ddof=1) < 0.25
    ahead = imputer.forecast(30).to_pandas()["mean"]
    assert ahead.index.equals(table.index[480:510])
    assert np.nanstd(ahead - table[480:510], ddof=1) < 0.25


def test_rows_without_times_follow_the_table_or_repeat_it(rng):
    ys = cycle(rng, 500)
    imputer = lrpd.Imputer().fit(ys[:470])
    assert_close(imputer.transform(np.nan * ys[470:]), imputer.forecast(30).means)
    stretch = ys[103:130].copy()
    stretch[5:] = np.nan
    assert np.std(imputer.transform(stretch) - ys[103:130]) < 0.25


def test_columns_are_matched_and_observed_cells_untouched(rng):
    truth = hourly(common_factors(rng, 300, 8))
    gappy = truth.where(~np.isnan(scattered(truth.to_numpy(), 0.2)))
    imputer = lrpd.Imputer().fit(gappy[:250])
    filled = imputer.transform(gappy[250:])
    assert filled.where(gappy[250:].notna()).equals(gappy[250:])
    assert np.nanstd(filled - truth[250:], ddof=1) < 0.3
    shuffled = list("hcadgbfe")
    assert imputer.transform(gappy[250:][shuffled]).equals(filled[shuffled])
    assert list(imputer.transform(gappy[250:][["g", "a"]])) == ["g", "a"]
    row = imputer.transform(gappy.iloc[250][shuffled])
    assert row.equals(imputer.transform(gappy[250:251]).iloc[0][shuffled])
    with pytest.raises(ValueError, match="'z'"):
        imputer.transform(gappy.rename(columns={"a": "z"}))


def test_a_field_comes_back_as_it_was_given(rng):
    values = scattered(common_factors(rng, 60, 12)).reshape(60, 3, 4)
    coords = {"time": pd.date_range("2020", periods=60), "lat": [1, 2, 3], "lon": [4, 5, 6, 7]}
    field = xr.DataArray(values, coords, name="heat", attrs={"units": "K"})
    imputer = lrpd.Imputer(2)
    filled = imputer.fit_transform(field)
    xr.testing.assert_identical(filled.where(field.notnull()), field)
    assert_close(filled.values, np.where(np.isnan(values), lrpd.fill_gaps(field, 2).means, values))
    turned = field.transpose("lon", "time", "lat").isel(lat=[2, 0, 1])
    xr.testing.assert_allclose(
        imputer.transform(turned), filled.transpose(*turned.dims).isel(lat=[2, 0, 1])
    )


def test_bounds_hold(rng):
    rain = scattered(np.maximum(common_factors(rng), 0.0) ** 2)
    assert lrpd.fill_gaps(rain).means.min() < 0.0
    assert lrpd.fill_gaps(rain, bounds=(0, None)).means.min() == 0.0


@pytest.mark.parametrize(("value", "steps"), [(-9999.0, np.s_[17::9]), (40.0, np.s_[17])])
def test_an_outlier_is_named_and_does_no_harm(rng, value, steps):
    clean = hourly(scattered(common_factors(rng, count=8), 0.2))
    clean.iloc[steps, 2] = np.nan
    spoiled = clean.copy()
    spoiled.iloc[steps, 2] = value
    with pytest.warns(UserWarning, match=r"step 17 of series 2 \(2021-03-01 17:00:00, c\)"):
        assert_close(lrpd.fill_gaps(spoiled).means, lrpd.fill_gaps(clean).means)


@pytest.mark.filterwarnings("ignore:Estimator Imputer does not inherit")
def test_it_is_a_scikit_learn_transformer(rng):
    results = check_estimator(lrpd.Imputer(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30
    truth = common_factors(rng)
    ys, target = scattered(truth, 0.2), truth[:, :5].sum(axis=1)
    pipeline = make_pipeline(lrpd.Imputer(), Ridge()).set_output(transform="pandas")
    assert pipeline.fit(ys[:150], target[:150]).score(ys[150:], target[150:]) > 0.95


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"period": "daily"}, ValueError, "period must be"),
        ({"period": 1}, ValueError, "period must lie between 2"),
        ({"bounds": 0}, TypeError, "bounds must be a pair"),
        ({"bounds": (1, 0)}, ValueError, "no lower side above"),
        ({"bounds": ([0, 0], None)}, ValueError, "1 or 20 entries"),
    ],
)
def test_bad_options(rng, options, error, message):
    with pytest.raises(error, match=message):
        lrpd.Imputer(**options).fit(common_factors(rng))


def test_noise_has_no_periods(rng):
    tables = [rng.standard_normal((240, count)) for count in (1, 3) * 6]
    assert not any(lrpd.Imputer().fit(ys).periods_ for ys in tables)


def test_a_sentinel_among_zeros_and_ones(rng):
    ys = (rng.random(200) < 0.1).astype(float)
    ys[50], ys[51:54] = -999.0, np.nan
    with pytest.warns(UserWarning, match="-999 at step 50"):
        assert np.abs(lrpd.fill_gaps(ys).means).max() <= 1.0


def test_new_rows_may_take_another_level(rng):
    ys = cycle(rng, 520)
    later = (truth := ys[480:] + 20.0).copy()
    later[10::9] = np.nan
    assert np.abs(lrpd.Imputer().fit(ys[:480]).transform(later) - truth).max() < 2.0
    ys[:, 0] = 0.0
    with pytest.warns(lrpd.AccuracyWarning, match="series 0 was constant"):
        lrpd.Imputer().fit(ys[:480]).transform(later)


def test_the_variance_follows_a_series_that_grows_rougher(rng):
    truth = np.exp(0.02 * np.arange(240))[:, None] * (1 + 0.03 * rng.standard_normal((240, 30)))
    ys = truth.copy()
    ys[200::4] = np.nan
    filled = lrpd.fill_gaps(ys)
    assert np.mean(((filled.means - truth) ** 2 <= 3.84 * filled.variances)[200::4]) > 0.88


@pytest.mark.parametrize("index", ["weekdays", "text", "months", "periods"])
@pytest.mark.parametrize("rows", [np.s_[3:8], np.s_[233:240]], ids=["earlier", "later"])
def test_dates_of_every_kind_place_the_rows(rng, index, rows):
    dates = {
        "weekdays": pd.bdate_range("2020", periods=240),
        "text": pd.date_range("2020", periods=240).strftime("%Y-%m-%d"),
        "months": pd.date_range("2000", periods=240, freq="MS"),
        "periods": pd.period_range("2000", periods=240, freq="Q"),
    }[index]
    table = pd.DataFrame(cycle(rng, 240, 10), dates)
    filled = lrpd.Imputer().fit(table[10:230]).transform(np.nan * table[rows])
    assert np.nanstd(filled - table[rows], ddof=1) < 0.3


def test_dtypes_are_kept(rng):
    table = pd.DataFrame(scattered(common_factors(rng, 60, 3))).astype({0: "float32", 1: "Float64"})
    table[3] = 2**60 + np.arange(60) * 1001
    filled = lrpd.Imputer().fit_transform(table)
    assert filled.dtypes.equals(table.dtypes)
    assert filled[3].equals(table[3])
    assert not filled.isna().any(axis=None)


def test_a_forecast_of_exponential_growth_says_that_it_falls_short(rng):
    ys = np.exp(0.03 * np.arange(200))[:, None] * (1 + 0.03 * rng.standard_normal((200, 2)))
    with pytest.warns(lrpd.AccuracyWarning, match="use its logarithm"):
        lrpd.Imputer().fit(ys).forecast(12)
    ahead = lrpd.Imputer().fit(np.log(ys)).forecast(12)
    assert ahead.means[-1] == pytest.approx(0.03 * 211, abs=0.05)
