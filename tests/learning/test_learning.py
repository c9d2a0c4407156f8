"""`learn_model`, by what a filter makes of its result."""

import pickle

import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import lrpd
from problems import gappy, twins

pytestmark = pytest.mark.unsanitized
DIM, RANK = 40, 2


def twin(F, C, steps):
    rng = np.random.default_rng(0)
    Q = lrpd.FA.from_factor(0.4 * rng.standard_normal((DIM, RANK)), rng.uniform(0.02, 0.1, DIM))
    count = DIM if np.isscalar(C) else C.shape[0]
    model = lrpd.DiscreteModel(F, Q, C, rng.uniform(0.1, 0.5, count))
    prior = lrpd.Gaussian(0.0, lrpd.FA(Q.U, 3 * Q.R, 3 * Q.psi))
    truth, ys = lrpd.simulate(model, prior, steps, rng=1)
    return model, prior, truth, gappy.scattered(ys, 1 / 3)


@pytest.mark.parametrize(
    ("F", "C", "given"),
    [
        (0.8, 1.0, ""),
        (twins.ring(DIM, {0: 0.6, 1: 0.3}), 1.0, "F"),
        (0.8, 2.0 * sp.eye_array(DIM, format="csr")[::-1], "CN"),
    ],
    ids=["nothing", "F", "C and N"],
)
def test_the_filter_is_nearly_as_good_as_on_the_true_model(F, C, given):
    model, prior, truth, ys = twin(F, C, 150 if given else 500)
    fit = lrpd.learn_model(ys, RANK, **{name: getattr(model, name) for name in given})
    learnt = lrpd.kalman_filter(fit.model, fit.prior, ys - fit.offset)
    means = learnt.means + (fit.offset if np.isscalar(C) else 0.0)
    best = twins.score(truth, lrpd.kalman_filter(model, prior, ys).means, learnt.variances)
    found = twins.score(truth, means, learnt.variances)
    assert found.rmse <= 1.1 * best.rmse
    assert found.coverage >= 0.88
    assert 0.9 <= fit.stats.coverage <= 0.98
    assert isinstance(fit.model.Q, lrpd.FA)
    assert fit.model.Q.rank == RANK
    if "N" in given:
        assert np.array_equal(fit.model.N, model.N)
    if "F" not in given:
        assert abs(fit.model.F - F) < 0.1


def test_a_small_local_noise_is_told_from_that_of_the_sensors():
    """Plain EM leaves it several times too large, and its filter a quarter worse."""
    F, angles = 0.95 * twins.ring(120, {-1: 0.1, 0: 0.6, 1: 0.3}), np.arange(120) * np.pi / 60
    waves = np.column_stack([wave(n * angles) for wave in (np.sin, np.cos) for n in (1, 2)])
    model = lrpd.DiscreteModel(F, lrpd.FA.from_factor(0.2 * waves, 0.01), 1.0, 0.1)
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(120, 4, rng=0))
    truth, ys = lrpd.simulate(model, prior, 200, rng=0)
    fit = lrpd.learn_model(ys := gappy.scattered(ys, 1 / 3), 4, F=F)
    learnt = lrpd.kalman_filter(fit.model, fit.prior, ys - fit.offset).means + fit.offset
    assert np.std(learnt - truth) <= 1.1 * np.std(
        lrpd.kalman_filter(model, prior, ys).means - truth
    )


@pytest.mark.parametrize("options", [{}, {"F": 0.8}])
def test_offsets_land_and_constants(tmp_path, options):
    ys = gappy.scattered(truth := gappy.factor_table(60, 12) + 100.0)
    ys[:, 0], ys[:, 1] = np.nan, 5.0
    lrpd.save(tmp_path / "fit", lrpd.learn_model(ys, 2, **options))
    fit = lrpd.load(tmp_path / "fit")
    means = lrpd.kalman_smoother(fit.model, fit.prior, ys - fit.offset).means + fit.offset
    assert np.isnan(fit.offset[0])
    np.testing.assert_allclose(means[:, 1], 5.0, atol=1e-2)
    assert np.sqrt(np.mean((means - truth)[:, 2:] ** 2)) < 0.6 * truth.std(axis=0).mean()


def test_what_does_not_fit_is_named():
    ys = gappy.factor_table(30, 6)
    with pytest.raises(ValueError, match="rank"):
        lrpd.learn_model(ys, 7)
    with pytest.raises(ValueError, match="one for each row of C"):
        lrpd.learn_model(ys, 2, C=np.ones((5, 9)))


@pytest.mark.parametrize("persistence", [0.0, 0.3, 0.5, 0.7, 0.95])
def test_it_finds_the_persistence(persistence):
    ys = gappy.common_factors(np.random.default_rng(0), 700, 40, persistence, 0.1)
    fit = lrpd.learn_model(ys[:400], 3)
    assert abs(fit.model.F - persistence) < 0.07
    kf, covered = lrpd.KalmanFilter(fit.model, fit.prior), []
    for y in ys - fit.offset:
        covered.append((y - kf.mean) ** 2 <= 3.84 * (kf.variances + fit.model.N))
        kf.update(y)
        kf.predict()
    assert 0.92 <= np.mean(covered[400:]) <= 0.98


def test_the_offset_is_matched_by_label():
    ys = pd.DataFrame(gappy.factor_table(60, 4), columns=list("abcd"))
    offset = lrpd.learn_model(ys, 1).offset
    centred = ys - np.asarray(offset)
    for each in (offset, pickle.loads(pickle.dumps(offset))):
        assert (ys[list("dbca")] - each).equals(centred[list("dbca")])
        assert (centred[list("ca")] + each).to_numpy() == pytest.approx(ys[list("ca")].to_numpy())
        assert (ys.iloc[0, ::-1] - each)["a"] == centred["a"][0]
    assert type(np.ones((2, 3, 4)) + offset) is np.ndarray


def test_the_offset_of_a_field_is_never_misplaced():
    coords = {"time": range(40), "lat": [1, 2, 3], "lon": [4, 5, 6]}
    field = xr.DataArray(gappy.factor_table(40, 9).reshape(40, 3, 3), coords)
    offset = lrpd.learn_model(field, 1).offset
    turned = field.transpose("time", "lon", "lat") - offset
    assert turned.transpose(*field.dims).equals(field - np.asarray(offset))
    for rows in ([2, 0, 1], [2, 0]):
        assert (field.isel(lat=rows) - offset).equals((field - np.asarray(offset)).isel(lat=rows))
    with pytest.raises(ValueError, match="label 9, which offset lacks"):
        field.assign_coords(lat=[1, 2, 9]) - offset


def test_the_offset_of_a_table_follows_a_field_and_refuses_a_reordered_file(tmp_path):
    table = pd.DataFrame(gappy.factor_table(40, 3) + np.arange(3), columns=[10.0, 20.0, 30.0])
    offset, field = lrpd.learn_model(table, 1).offset, xr.DataArray(table, dims=("time", "lat"))
    centred = (table - offset).to_numpy()
    np.testing.assert_array_equal(field[:, ::-1] - offset, centred[:, ::-1])
    xr.Dataset({"same": field, "turned": field[:, ::-1].rename(lat="y")}).to_netcdf(tmp_path / "a")
    with netCDF4.Dataset(tmp_path / "a") as file:
        np.testing.assert_array_equal(file["same"] - offset, centred)
        with pytest.raises(ValueError, match="another order"):
            file["turned"] - offset
