import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scipy.stats
import xarray as xr

import lrpd
from reference import assert_close

RNG = np.random.default_rng(1)
STATES, SENSORS, INPUTS = list("wxyz"), list("abc"), ["u", "v"]
DAYS = pd.date_range("2020-01-01", periods=5, name="day")
YS = pd.DataFrame(RNG.standard_normal((5, 3)), DAYS, SENSORS)
US = pd.DataFrame(RNG.standard_normal((5, 2)), DAYS, INPUTS)
ROOT = RNG.standard_normal((4, 4))
MATRICES = {
    "F": pd.DataFrame(0.3 * RNG.standard_normal((4, 4)), STATES, STATES),
    "Q": pd.DataFrame(ROOT @ ROOT.T, STATES, STATES),
    "C": pd.DataFrame(RNG.standard_normal((3, 4)), SENSORS, STATES),
    "N": pd.Series([0.1, 1.0, 3.0], SENSORS),
    "B": pd.DataFrame(RNG.standard_normal((4, 2)), STATES, INPUTS),
}
COV = lrpd.FA.from_factor(RNG.standard_normal((4, 4)), [1.0, 2.0, 3.0, 4.0])
PRIOR = lrpd.Gaussian(pd.Series([1.0, 2.0, 3.0, 4.0], STATES), COV)
FIELD = xr.DataArray(
    RNG.standard_normal((5, 2, 3)),
    {"time": DAYS.to_numpy(), "lat": ("lat", [5.0, 0.1], {"units": "deg"}), "lon": [1, 2, 3]},
    ("time", "lat", "lon"),
)


def clean():
    model = lrpd.DiscreteModel(**{name: x.to_numpy() for name, x in MATRICES.items()})
    return lrpd.kalman_smoother(model, lrpd.Gaussian(PRIOR.mean, COV), YS.values, us=US.values)


def shuffled(table, rng):
    return table.iloc[tuple(rng.permutation(size) for size in table.shape)]


def through_file(obj, folder):
    lrpd.save(folder / "saved", obj)
    return pickle.loads(pickle.dumps(lrpd.load(folder / "saved")))


def on_grid(ys, cells=6, **options):
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(cells, 2, rng=0))
    return lrpd.kalman_filter(lrpd.DiscreteModel(0.9, 0.1, 1.0, 0.5), prior, ys, **options)


@pytest.mark.parametrize("way", ["constant", "function", "file"])
def test_every_matrix_is_matched_by_label(rng, tmp_path, way):
    matrices = {name: shuffled(x, rng) for name, x in MATRICES.items()}
    if way == "function":
        matrices = {
            name: lambda n, x=x: shuffled(x, np.random.default_rng(n))
            for name, x in MATRICES.items()
        }
    model = lrpd.DiscreteModel(**matrices | {"F": MATRICES["F"].iloc[:, ::-1]})
    model = through_file(model, tmp_path) if way == "file" else model
    estimates = lrpd.kalman_smoother(model, PRIOR, YS[["c", "a", "b"]], us=US[["v", "u"]])
    assert_close(estimates.means, clean().means)
    expected = pd.DataFrame(clean().variances, DAYS, STATES)
    pd.testing.assert_frame_equal(estimates.to_pandas()["variance"], expected)


def test_a_prior_in_another_order_is_matched_and_says_so():
    prior = lrpd.Gaussian(
        pd.Series(PRIOR.mean, STATES)[::-1], lrpd.FA(COV.U[::-1], COV.R, COV.psi[::-1])
    )
    assert prior.kl(PRIOR) < 1e-12
    with pytest.warns(UserWarning, match="prior is matched by label to F"):
        estimates = lrpd.kalman_smoother(lrpd.DiscreteModel(**MATRICES), prior, YS, us=US)
    assert_close(estimates.means, clean().means)


def test_factored_matrices_keep_the_labels_of_their_rows():
    G, v = pd.DataFrame(ROOT, STATES), pd.Series(0.0, STATES)
    Q = lrpd.Gram(G[::-1]) + lrpd.Diagonal(v)
    model = lrpd.DiscreteModel(**MATRICES | {"Q": Q})
    assert_close(lrpd.kalman_smoother(model, PRIOR, YS, us=US).means, clean().means)


def test_an_online_filter_remembers_the_first_order(tmp_path):
    model = lrpd.DiscreteModel(0.9, 0.1, MATRICES["C"].values, [0.1, 1.0, 3.0])
    kf, ys = lrpd.KalmanFilter(model, PRIOR), YS.values[:2].copy()
    with pytest.raises(ValueError, match="must have 3 entries"):
        kf.update(YS.iloc[0][["b", "a"]])
    kf.update(YS.iloc[0])
    kf.predict()
    kf = through_file(kf, tmp_path)
    with pytest.raises(ValueError, match="has the label 'd'"):
        kf.update(pd.Series(1.0, list("abd")))
    kf.update(YS.iloc[1][["c", "a"]])
    ys[1, 1] = np.nan
    assert_close(kf.mean, lrpd.kalman_filter(model, PRIOR, ys).means[-1])


def test_the_continuous_filter_matches_them_too():
    def means(C, N, ys):
        return lrpd.kalman_bucy(lrpd.ContinuousModel(-1.0, 1.0, C, N), PRIOR, ys, range(5)).means

    C, N = MATRICES["C"], MATRICES["N"]
    assert_close(means(C, N[::-1], YS[["b", "c", "a"]]), means(C.values, N.values, YS.values))


@pytest.mark.parametrize(
    ("changes", "ys", "message"),
    [
        ({"C": MATRICES["C"].values}, YS[["c", "a", "b"]], "different orders"),
        ({"C": lambda n: MATRICES["C"].values}, YS[["c", "a", "b"]], "C varies"),
        ({}, YS.set_axis(list("aab"), axis=1), "'a' more than once"),
        ({}, YS.rename(columns={"c": "d"}), "label 'd', which C lacks"),
        ({}, YS.shift(3, freq="D"), "different times"),
    ],
)
def test_what_is_ambiguous_is_named(changes, ys, message):
    with pytest.raises((ValueError, UserWarning), match=message):
        lrpd.kalman_filter(lrpd.DiscreteModel(**MATRICES | changes), PRIOR, ys, us=US)


def test_labels_from_different_schemes_go_by_position():
    model = lrpd.DiscreteModel(**MATRICES)
    with pytest.warns(UserWarning, match=r"ys has labels such as \[7, 8, 9\] and C has \['a', "):
        estimates = lrpd.kalman_smoother(model, PRIOR, YS.set_axis([7, 8, 9], axis=1), us=US)
    assert_close(estimates.means, clean().means)


def test_a_field_comes_back_as_it_went_in(tmp_path):
    field = FIELD.assign_coords(depth=(("lat", "lon"), np.arange(6.0).reshape(2, 3)))
    plain = on_grid(field.values.reshape(5, 6))
    result = through_file(on_grid(field.transpose("lat", "time", "lon")), tmp_path).to_xarray()
    expected = field.copy(data=plain.means.reshape(5, 2, 3)).rename("mean")
    xr.testing.assert_identical(result["mean"], expected)
    xr.testing.assert_identical(
        plain.to_xarray(field[0])["mean"].assign_coords(time=field.time), expected
    )
    maps = [FIELD[0], *(step.T.sortby("lat") for step in FIELD[1:])]
    assert_close(on_grid(maps).means, plain.means)


def test_thinned_estimates_keep_their_labels():
    frame = on_grid(FIELD, every=2, components=[5, 0]).to_pandas()["mean"]
    assert list(frame.columns) == [(0.1, 3), (5.0, 1)]
    assert list(frame.index) == list(DAYS[::2])
    assert_close(frame.values, on_grid(FIELD).means[::2, [5, 0]])


def test_like_may_have_land():
    like = FIELD[0].where(FIELD.lon > 1)
    estimates = on_grid(FIELD.values[:, :, 1:].reshape(5, 4), 4)
    means = estimates.to_xarray(like)["mean"].values
    assert np.isnan(means[:, :, 0]).all()
    assert np.array_equal(means[:, :, 1:].reshape(5, 4), estimates.means)
    with pytest.raises(ValueError, match="like must label each of the 4 states"):
        estimates.to_xarray(FIELD[0])
    assert list(estimates.to_pandas(STATES)["mean"]) == STATES


@pytest.mark.parametrize(
    "index",
    [
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.to_period(),
        pd.MultiIndex.from_product([["run"], range(5)], names=["kind", "n"]),
        pd.Index(["a", 2, 3.5, ("x", 1), None], tupleize_cols=False),
    ],
)
def test_any_index_survives_a_file(tmp_path, index):
    frame = through_file(on_grid(YS.set_axis(index), 3), tmp_path).to_pandas()
    pd.testing.assert_index_equal(frame.index, index)


def test_points_and_samples():
    flat, cov = FIELD.values.reshape(5, 6), lrpd.FA.from_factor(np.arange(6.0), np.arange(1.0, 7.0))
    expected = scipy.stats.multivariate_normal(flat[0], cov.to_dense()).logpdf(flat)
    gaussian, turned = lrpd.Gaussian(FIELD[0], cov), FIELD.sortby("lat").T
    for points in (turned, FIELD.values, list(turned.transpose("time", ...))):
        assert_close(gaussian.logpdf(points), expected)
    assert_close(gaussian.logpdf(turned[..., 1]), expected[1])
    assert_close(
        lrpd.PPCA.from_samples(FIELD.transpose("lat", "lon", "time"), 6).to_dense(), np.cov(flat.T)
    )
    rows = [row[::-1] if n % 2 else row for n, (_, row) in enumerate(YS.iterrows())]
    assert_close(lrpd.PPCA.from_samples(rows, 3).to_dense(), YS.cov().values)
    with pytest.warns(UserWarning, match="rows of X are taken as the samples"):
        lrpd.PPCA.from_samples(YS.T, 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: lrpd.Gaussian(x[0], COV),
        lambda x: PRIOR.logpdf(x),
        lambda x: lrpd.FA.from_samples(x, 1),
        lambda x: lrpd.DiscreteModel(F=x),
        lambda x: lrpd.Gram(x),
    ],
)
def test_a_mask_is_never_dropped(call):
    with pytest.raises(ValueError, match="masked"):
        call(list(np.ma.masked_equal(np.eye(4), 1.0)))


@pytest.mark.parametrize("rank", [2, 4])
def test_a_stack_is_one_matrix_for_each_step(rng, tmp_path, rank):
    stacks = {
        name: np.multiply.outer(np.linspace(0.5, 1, 5), x.values) for name, x in MATRICES.items()
    }
    stacks["N"] = stacks["N"][:, None] * np.eye(3)
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(4, rank, rng=0))

    def means(model):
        return lrpd.kalman_smoother(model, prior, YS.values, us=US.values).means

    expected = means(lrpd.DiscreteModel(**{name: x.__getitem__ for name, x in stacks.items()}))
    assert_close(means(through_file(lrpd.DiscreteModel(**stacks), tmp_path)), expected)
    with pytest.raises(ValueError, match="F is a stack of 2 matrices"):
        means(lrpd.DiscreteModel(**stacks | {"F": stacks["F"][:2]}))
    with pytest.raises(ValueError, match="pass a function of t"):
        lrpd.ContinuousModel(stacks["F"])


@pytest.mark.parametrize("kind", [np.asarray, np.diag, sp.diags_array, np.ma.masked_invalid])
def test_a_missing_reading_needs_no_variance(kind):
    ys = YS.where(YS < 0.5).values

    def run(N, ys=ys):
        return lrpd.kalman_smoother(
            lrpd.DiscreteModel(0.9, 0.1, MATRICES["C"].values, N), PRIOR, ys
        ).means

    assert_close(run(lambda n: kind(0.5 + 0 * ys[n])), run(0.5))
    with pytest.raises(ValueError, match="N contains NaN for the sensor 1"):
        run(kind(np.array([1.0, np.nan, 1.0])), YS.values)


@pytest.mark.unsanitized
def test_the_example_of_a_field(tmp_path, monkeypatch):
    script = Path(__file__).parents[2] / "examples" / "netcdf.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    truth = runpy.run_path(str(script))["truth"]
    with xr.open_dataset("smoothed.nc") as result:
        assert 0.9 < (abs(result["mean"] - truth) < 1.96 * result["variance"] ** 0.5).mean() <= 1
    assert len(script.read_text("utf-8").splitlines()) < 30
