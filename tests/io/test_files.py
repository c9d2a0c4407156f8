import copy
import dataclasses
import io
import json
import pickle
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import lrpd
import reference
import saveable
from cases import covariance, every_form
from lrpd.io.schema import SCHEMAS
from problems import twins
from reference import assert_close, dense
from split_states import scenarios

VERSIONS = sorted(Path(__file__).parent.glob("version*"), key=lambda path: int(path.name[7:]))
VERSION1, VERSION2, VERSION3 = VERSIONS[:3]
NAMES = sorted(path.stem for path in VERSIONS[-1].glob("*.npz"))


@pytest.fixture(scope="module")
def objects():
    return saveable.everything()


def content(obj):
    """What a user can see of an object, as nested lists."""
    if isinstance(obj, lrpd.Covariance):
        return [repr(obj), obj.U.tolist(), obj.R.tolist(), obj.diagonal().tolist()]
    if isinstance(obj, lrpd.Gaussian):
        return content([obj.mean, obj.cov])
    if isinstance(obj, lrpd.KalmanFilter):
        return content([obj.model, obj.state, obj.time, obj.loglik, obj.variances, obj.nis])
    if isinstance(obj, lrpd.Regulator):
        return content([obj.times, obj.costs, obj.gain(0.5), obj.pole, obj.residual, obj.error])
    if isinstance(obj, lrpd.Observer):
        return content([obj.covariance, obj.gain(), obj.pole, obj.residual, obj.method])
    if isinstance(obj, lrpd.DiscreteModel | lrpd.ContinuousModel):
        prior = lrpd.Gaussian(1.0, lrpd.FA.identity(4, 4, rng=0))
        options = {"times": [0, 1, 3], "us": saveable.YS[[0, 2]]} if obj.B is not None else {}
        return content(lrpd.kalman_filter(obj, prior, saveable.YS, **options))
    if isinstance(obj, lrpd.Imputer):
        return content([repr(obj), obj.periods_, obj.rank_, obj.forecast(3)])
    if isinstance(obj, lrpd.LearnedModel):
        return content([obj.model.F, obj.model.Q, obj.model.N, obj.prior, obj.offset, obj.stats])
    if isinstance(obj, lrpd.Estimates):
        frame, public = obj.to_pandas(), [x for name, x in vars(obj).items() if name[0] != "_"]
        return content([*public, str(frame.columns), list(map(str, frame.index))])
    if dataclasses.is_dataclass(obj):
        return content(list(vars(obj).values()))
    if isinstance(obj, list):
        return list(map(content, obj))
    if isinstance(obj, np.ndarray):
        return content(obj.tolist())
    return "NaN" if obj != obj else obj


def through_file(obj, folder):
    lrpd.save(folder / "saved", obj)
    return lrpd.load(folder / "saved")


WAYS = {
    "file": through_file,
    "pickle": lambda obj, folder: pickle.loads(pickle.dumps(obj)),
    "deepcopy": lambda obj, folder: copy.deepcopy(obj),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", NAMES)
def test_nothing_is_lost(objects, tmp_path, name, way):
    twin = WAYS[way](objects[name], tmp_path)
    assert type(twin) is type(objects[name])
    assert content(twin) == content(objects[name])


def opened(folder):
    return {path.stem: lrpd.load(path) for path in folder.glob("*.npz")}


def test_a_steady_regulator_of_version_3_opens():
    old = lrpd.load(VERSION3 / "SteadyRegulator.npz")
    A, B, S = 0.9 * np.eye(4, k=1), saveable.U, 0.1 * saveable.U
    X = scipy.linalg.solve_discrete_are(A, B, np.eye(4), 2 * np.eye(2), s=S)
    K = np.linalg.solve(2 * np.eye(2) + B.T @ X @ B, B.T @ X @ A + S.T)
    assert_close(old.gain(), K)
    assert abs(old.pole) == pytest.approx(np.abs(np.linalg.eigvals(A - B @ K)).max())


def test_a_discrete_horizon_keeps_its_gains(tmp_path, objects):
    regulator = lrpd.dlqr(np.eye(4, k=1), saveable.U, 1.0, 2.0, objects["FA"], steps=3)
    twin = through_file(regulator, tmp_path)
    assert all(np.array_equal(twin.gain(n), regulator.gain(n)) for n in range(3))
    assert content([twin.times, twin.costs]) == content([regulator.times, regulator.costs])


def test_a_regulator_without_its_pole_finds_it():
    regulator = lrpd.lqr([1.0, -1.0], 1.0, 3.0, 1.0)
    old = SCHEMAS["Regulator"].join(plant=regulator._plant, times=None, costs=regulator.costs)
    assert old.pole == pytest.approx(-2.0)
    assert_close(old.gain(), np.diag([3.0, 1.0]))


def test_files_of_version_1_open(objects):
    old = opened(VERSION1)
    for name in ("LowRank", "PPCA", "FA", "Gaussian", "ContinuousModel", "DiscreteModel"):
        assert content(old[name]) == content(objects[name])
    assert old["Solution"].stats.t.tolist() == [0.5, 1.0]
    assert old["Solution"].stats.form.tolist() == ["FA", "FA"]
    assert_close(dense(old["Solution"].covariances[0]), dense(objects["FA"]))
    assert_close(old["Regulator"].gain(1.0), saveable.U.T @ dense(objects["FA"]) / 2)
    assert old["Fit"].converged
    assert_close(old["Fit"].gaussian.mean, np.ones(4), 1e-3)
    assert old["Fit"].stats.elbo == pytest.approx(2 + 2 * np.log(2 * np.pi), abs=0.05)

    model = old["DiscreteModel"]
    start = [1, 2, 3, 4], dense(objects["FA"]), saveable.YS[:1], None, None
    first = reference.kalman(np.array(start[0]), *start[1:], model.C, np.diag([1.0, 2.0]))[0]
    assert_close(old["Estimates"].means[0], first.means[0])
    assert_close(old["KalmanFilter"].state.mean, model.F @ first.means[0])
    old["KalmanFilter"].update(saveable.YS[1])
    assert_close(old["KalmanFilter"].state.mean, old["Estimates"].means[1])
    assert old["Estimates"].nis is old["Estimates"].logliks is old["Estimates"].inflation is None


@pytest.mark.parametrize("folder", VERSIONS[1:], ids=lambda folder: folder.name)
def test_later_files_open(objects, folder):
    old = opened(folder)
    for name in ("LowRank", "PPCA", "FA", "Gaussian", "ContinuousModel", "DiscreteModel"):
        assert content(old[name]) == content(objects[name])
    assert old["Solution"].stats.t.tolist() == [0.5, 1.0]
    assert old["Fit"].converged
    assert_close(old["Regulator"].gain(1.0), saveable.U.T @ dense(objects["FA"]) / 2)

    assert (old["Fit"].stats.pareto_k is None) == (folder in VERSIONS[:3])

    estimates, kf = old["Estimates"], old["KalmanFilter"]
    assert estimates.readings.tolist() == [2, 1, 2]
    assert estimates.inflation.tolist() == [1, 1, 1]
    assert_close(estimates.logliks.sum(), estimates.loglik)
    assert kf.nis == estimates.nis[0]
    kf.update([1e3, 0.5])  # outside the gate that was saved
    assert_close(kf.mean, estimates.means[1])
    assert_close(kf.variances, estimates.variances[1])


@every_form
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("stop", [2, 3])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_resumed_filter_gives_the_same_bits(rng, tmp_path, form, way, stop, continuous):
    model = lrpd.problems.heat(81) if continuous else lrpd.problems.advection(9, sensors=3)
    kf = lrpd.KalmanFilter(model, lrpd.Gaussian(0.0, covariance(form, rng, 81, 2)))
    filters = [kf]
    for n, y in enumerate(rng.standard_normal((5, 3))):
        if n == stop:
            filters.append(WAYS[way](kf, tmp_path))
        for each in filters:
            each.update(y) if n % 2 else each.predict(1e-3 if continuous else None)
    assert content([kf.state, kf.loglik]) == content([filters[1].state, filters[1].loglik])


@every_form
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("options", [{"rng": 5, "gate": 2.0}, {"inflation": 1.1}])
def test_a_resumed_filter_keeps_its_options_and_its_errors(tmp_path, form, way, options):
    twin = twins.wave()
    kf, ys = lrpd.KalmanFilter(twin.model, twin.prior(form, 4), **options), twin.draw(0)[1]
    resumed = kf
    for y in ys[:8]:
        resumed = WAYS[way](resumed, tmp_path)
        for each in kf, resumed:
            each.update(y)
            each.predict()
    assert content([kf.state, kf.variances, kf.nis, kf.loglik]) == content(
        [resumed.state, resumed.variances, resumed.nis, resumed.loglik]
    )


def test_a_filter_is_saved_without_its_functions(tmp_path):
    model = lrpd.DiscreteModel(lambda n: 1 + n, C=1.0)
    kf = lrpd.KalmanFilter(model, lrpd.Gaussian(1.0, lrpd.PPCA.identity(3, 1)), time=4)
    lrpd.save(tmp_path / "kf", kf)
    with pytest.raises(ValueError, match="model="):
        lrpd.load(tmp_path / "kf")
    resumed = lrpd.load(tmp_path / "kf", model=model)
    resumed.predict()
    assert resumed.state.mean.tolist() == [5, 5, 5]


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (np.eye(3), ValueError, "does not fit model: it needs a DiscreteModel or"),
        (lrpd.ContinuousModel(np.eye(2)), ValueError, "does not fit model.*3 states"),
        (lrpd.DiscreteModel(), ValueError, "does not fit model.*needs a ContinuousModel"),
    ],
)
def test_a_wrong_model_is_not_blamed_on_the_file(tmp_path, model, error, message):
    prior = lrpd.Gaussian(1.0, lrpd.PPCA.identity(3, 1))
    lrpd.save(tmp_path / "kf", lrpd.KalmanFilter(lrpd.ContinuousModel(), prior, time=0.5))
    with pytest.raises(error, match=message):
        lrpd.load(tmp_path / "kf", model=model)


@pytest.mark.parametrize("obj", [np.eye(2), "text", {}, lrpd.DiscreteModel(lambda n: 1.0)])
def test_what_cannot_be_saved_leaves_the_earlier_file(tmp_path, obj):
    (tmp_path / "file").write_text("earlier")
    with pytest.raises(TypeError, match="a covariance, a Gaussian"):
        lrpd.save(tmp_path / "file", obj)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(not hasattr(signal, "SIGXFSZ"), reason="needs a limit on the size of files")
def test_a_kill_in_the_middle_leaves_the_earlier_file(tmp_path):
    lrpd.save(tmp_path / "P.npz", lrpd.PPCA.identity(3, 1, 7.0))
    script = """
import resource, signal, sys, lrpd
P = lrpd.PPCA.identity(100_000, 2)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))
lrpd.save(sys.argv[1], P)
"""
    assert subprocess.call([sys.executable, "-c", script, tmp_path / "P.npz"]) == -signal.SIGXFSZ
    assert lrpd.load(tmp_path / "P.npz").s == 7.0


def npy(array, shape=None):
    buffer = io.BytesIO()
    header = np.lib.format.header_data_from_array_1_0(array) | {"shape": shape or array.shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue() + array.tobytes()


def header(**changes):
    with np.load(VERSION1 / "PPCA.npz") as file:
        text = json.dumps(json.loads(file["lrpd"].tobytes()) | changes)
    return {"lrpd.npy": npy(np.frombuffer(text.encode(), np.uint8))}


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"lrpd.npy": None}, "not written by lrpd"),
        ({"lrpd.npy": npy(np.arange(9))}, "header that cannot be read"),
        ({"obj.R.npy": None}, "lacks the array"),
        (header(version=99), "upgrade lrpd"),
        (header(object={"type": "system", "fields": {}}), "unknown"),
        (header(object=3), "no valid object"),
        ({"obj.U.npy": npy(saveable.U, (10**12, 2))}, "claims the shape"),
        ({"obj.U.npy": npy(np.zeros(1, object))}, "object values"),
        ({"obj.U.npy": npy(2 * saveable.U)}, "not orthonormal"),
        ({"obj.R.npy": npy(-saveable.R)}, "semi-definite"),
        ({"obj.R.npy": npy(np.nan * saveable.R)}, "NaN"),
        ({"obj.R.npy": npy(np.eye(3))}, "wrong shape"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, members, message):
    with zipfile.ZipFile(VERSION1 / "PPCA.npz") as good:
        members = {name: good.read(name) for name in good.namelist()} | members
    with zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        for name, data in members.items():
            if data is not None:
                bad.writestr(name, data)
    with pytest.raises(ValueError, match=message):
        lrpd.load(tmp_path / "bad")


def test_no_cut_or_flipped_byte_goes_unnoticed(tmp_path, objects):
    whole, path, outcomes = (VERSION1 / "FA.npz").read_bytes(), tmp_path / "bad", set()
    for n in range(0, len(whole), 3):
        path.write_bytes(whole[:n])
        with pytest.raises(ValueError, match="truncated"):
            lrpd.load(path)
        path.write_bytes(whole[:n] + bytes([whole[n] ^ 0x41]) + whole[n + 1 :])
        try:
            outcomes.add(content(lrpd.load(path)) == content(objects["FA"]))
        except ValueError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_errors_open_from_version_6_on():
    before, since = opened(VERSIONS[4]), opened(VERSIONS[5])
    assert before["Solution"].error is before["Regulator"].error is None
    assert 0 < since["Solution"].error < 0.5
    X = reference.riccati(
        dense(since["FA"]), -np.eye(4), np.eye(4), saveable.U @ saveable.U.T / 2, 1
    )
    assert_close(since["RefinedRegulator"].gain(0), saveable.U.T @ X / 2, 2e-3)


def test_iterations_and_parameters_open_from_version_7_on():
    before, since = opened(VERSIONS[5]), opened(VERSIONS[6])
    assert before["Estimates"].iterations is since["Estimates"].iterations is None
    assert since["ExactEstimates"].iterations > 0
    fit = since["ParameterFit"]
    assert fit.converged
    assert_close(fit.model.N, np.exp(fit.x[0]))


def test_a_nonlinear_filter_of_version_8_goes_on(objects):
    old = lrpd.load(VERSIONS[7] / "NonlinearFilter.npz")
    new = copy.deepcopy(objects["NonlinearFilter"])
    for kf in (old, new):
        kf.update(saveable.YS[0])
        kf.predict(f=saveable.bent)
    assert old.time == 4
    assert_close(old.mean, new.mean, 0.05)  # the probes may differ between releases
    assert_close(old.variances, new.variances, 0.2)


def test_an_imputer_and_a_labelled_offset_of_version_9_open():
    old, table = opened(VERSIONS[8]), saveable.monthly()
    ahead = old["Imputer"].forecast(4).to_pandas()["mean"]
    assert str(ahead.index[0].date()) == "2021-05-01"
    assert np.abs(ahead.mean(axis=1) - np.arange(4)).max() < 1.0
    offset = old["LabelledLearnedModel"].offset
    assert (table[["c", "a", "b"]] - offset)[["a", "b", "c"]].equals(table - np.asarray(offset))


@pytest.mark.parametrize("folder", VERSIONS[9:], ids=lambda folder: folder.name)
def test_checkpoints_of_two_processes_open(folder):
    new = scenarios.checkpointed(scenarios.Split())
    old = {name: lrpd.load(folder / "split" / name) for name in new}
    assert len(list(folder.glob("split/*.parts/1.npz"))) == len(new)
    assert_close(old["Gaussian"].mean, new["Gaussian"].mean)
    assert_close(dense(old["Gaussian"].cov), dense(new["Gaussian"].cov))
    assert old["KalmanFilter"].time == 2
    assert_close(old["KalmanFilter"].mean, new["KalmanFilter"].mean, 0.05)
    assert_close(old["KalmanFilter"].variances, new["KalmanFilter"].variances, 0.2)


def test_observers_and_methods_open_from_version_11_on():
    before, since = opened(VERSIONS[9]), opened(VERSIONS[10])
    assert before["SteadyRegulator"].method is None
    assert before["Regulator"].method == "integration"
    assert since["SteadyRegulator"].method == since["Observer"].method == "dense"
    F, C = 0.9 * np.eye(4, k=1), saveable.U.T
    P = scipy.linalg.solve_discrete_are(F.T, C.T, np.eye(4), 2 * np.eye(2))
    assert_close(since["Observer"].gain() @ (C @ P @ C.T + 2 * np.eye(2)), F @ P @ C.T)


def test_bytes_of_version_10_open():
    old = lrpd.load(VERSIONS[9] / "BytesGaussian.npz")
    point = pd.Series(saveable.PSI, [b"w", b"x", b"y", b"\xff"])
    assert old.logpdf(point[::-1]) == old.logpdf(saveable.PSI)


def test_labels_of_version_5_open():
    old = opened(VERSIONS[4])
    frame, kf = old["LabelledEstimates"].to_pandas()["mean"], old["LabelledFilter"]
    assert list(frame) == list("wxyz")
    assert list(map(str, frame.index)) == ["2020-01", "2020-02", "2020-03"]
    assert old["BlockFA"].blocks[1].tolist() == [[2.0, 0.5], [0.5, 1.0]]
    assert old["LearnedModel"].offset.shape == (4,)
    kf.update(pd.Series({"b": 1.0, "a": 2.0}))
    assert_close(kf.mean, frame.to_numpy()[0])
