"""Files are read alike by every library, decoded once, and labelled as the CF conventions say."""

from contextlib import contextmanager

import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import lrpd
from echoes import assert_reads, echo

NAN = np.nan
# The type, the attributes, what is stored and what that means.
CODINGS = {
    "zero": ("i2", {"_FillValue": 0, "scale_factor": 0.5, "add_offset": -10.0}, [20, 0], [0, NAN]),
    "unsigned": ("i1", {"_Unsigned": "true", "scale_factor": 0.5}, [100, -56], [50, 100]),
    "markers": ("f4", {"_FillValue": -9, "missing_value": np.float32(-8)}, [-9, -8], [NAN, NAN]),
    "floats": ("f4", {"scale_factor": 2.0}, [1.5, 2.25], [3, 4.5]),
    "unwritten": ("f4", {}, [1, netCDF4.default_fillvals["f4"]], [1, NAN]),
    "valid": ("i2", {"scale_factor": 10.0, "valid_max": np.int16(5)}, [1, 5], [10, 50]),
}
READERS = [
    "netCDF4",
    "switched off",
    "xarray",
    "raw",
    "h5netcdf",
    "h5py",
    "scipy",
    "scipy decoding",
]


def hdf5_file(path, library="h5netcdf"):
    pytest.importorskip("h5py")  # which h5netcdf needs too
    return pytest.importorskip(library).File(path, "r")


@contextmanager
def variable(folder, reader, kind, attributes, stored):
    path, attributes = folder / "a.nc", dict(attributes)
    form = "NETCDF3_CLASSIC" if reader.startswith("scipy") else "NETCDF4"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", 1), file.createDimension("x", 2)
        v = file.createVariable(
            "v", kind, ("time", "x"), fill_value=attributes.pop("_FillValue", None)
        )
        v.set_auto_maskandscale(False), v.setncatts(attributes)
        v[:] = np.array([stored], kind)
    if reader in ("xarray", "raw"):
        yield xr.load_dataarray(path, mask_and_scale=reader == "xarray")
    elif reader.startswith("scipy"):
        with scipy.io.netcdf_file(path, mmap=False, maskandscale=reader != "scipy") as file:
            yield file.variables["v"]
            assert file.variables["v"].maskandscale == (reader != "scipy")
    elif reader.startswith("h5"):
        with hdf5_file(path, reader) as file:
            yield file["v"]
    else:
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(reader == "netCDF4")
            yield file["v"]
            assert file["v"].mask == file["v"].scale == (reader == "netCDF4")


@pytest.mark.filterwarnings("ignore:variable 'v' has multiple fill values")
@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("coding", CODINGS)
def test_every_reader_gives_the_same_values(tmp_path, reader, coding):
    with variable(tmp_path, reader, *CODINGS[coding][:3]) as ys:
        assert_reads(ys, [CODINGS[coding][3]])


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    "limits", [{"valid_range": np.array([0, 100], "i2")}, {"valid_max": np.int16(100)}]
)
def test_a_flag_is_masked_or_named(tmp_path, reader, limits):
    with variable(tmp_path, reader, "i2", limits | {"scale_factor": 0.1}, [100, 253]) as ys:
        if isinstance(ys, netCDF4.Variable):
            assert_reads(ys, [[10, NAN]])
        else:
            with pytest.warns(
                UserWarning, match=r"value 25\.3, which lies outside its valid_range"
            ):
                echo(ys, 2)


@pytest.mark.parametrize("reader", ["raw", "h5netcdf", "scipy"])
@pytest.mark.parametrize("marker", [1e20, np.array([-1.0, 1e20])])
def test_a_marker_of_higher_precision(tmp_path, reader, marker):
    with variable(tmp_path, reader, "f4", {"missing_value": marker}, [1, 1e20]) as ys:
        assert_reads(ys, [[1, NAN]])


def test_floats_that_kept_their_scale_factor_are_in_doubt(tmp_path):
    with variable(tmp_path, "raw", "i2", {"scale_factor": 0.01}, [150, 225]) as raw:
        for ys, state in ((raw * 0.01, "unpacked already"), (raw.where(raw > 0), "still packed")):
            with pytest.warns(UserWarning, match=state):
                assert_reads(ys.assign_attrs(raw.attrs), [[1.5, 2.25]])


def test_several_files_are_one_variable(tmp_path):
    for n in range(2):
        with netCDF4.Dataset(tmp_path / f"{n}.nc", "w", format="NETCDF4_CLASSIC") as file:
            file.createDimension("time", None), file.createDimension("x", 2)
            file.createVariable("v", "i2", ("time", "x")).scale_factor = 0.5
            file["v"][:] = [[n, 2.5]]
    with netCDF4.MFDataset(str(tmp_path / "*.nc")) as files:
        assert_reads(files["v"], [[0, 2.5], [1, 2.5]])


@pytest.mark.parametrize("reader", [netCDF4.Dataset, hdf5_file, xr.open_dataset])
@pytest.mark.parametrize("encoding", [{}, {"_Encoding": "utf-8"}])
def test_stations_are_named_by_an_array_of_characters(tmp_path, reader, encoding):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in {"time": 1, "station": 2, "length": 6}.items():
            file.createDimension(name, size)
        names = file.createVariable("name", "S1", ("station", "length"))
        names[:] = np.array([b"Oslo", b"Bergen"]).view("S1").reshape(2, 6)
        names.setncatts(encoding)
        file.createVariable("v", "f8", ("time", "station")).coordinates = "name absent"
        file["v"][:] = [[1, 2]]
    with reader(tmp_path / "a.nc") as file, pytest.warns(UserWarning, match="matched by label"):
        assert_reads(file["v"], [[2, 1]], pd.Series(0.0, ["Bergen", "Oslo"]))


@pytest.mark.parametrize("reader", [netCDF4.Dataset, hdf5_file])
def test_coordinates_are_found_in_the_groups_above(tmp_path, reader):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 2), file.createDimension("x", 2)
        file.createVariable("x", "f8", ("x",))[:] = [5, 6]
        file.createVariable("time", "f8", ("time",)).units = "hours since 2020-01-01"
        file["time"][:] = [0, 24]
        file.createVariable("g/depth", "f8", ("x",))[:] = [7, 8]
        file.createVariable("g/h/v", "f8", ("time", "x")).coordinates = "/g/depth"
        file.createGroup("own").createDimension("x", 2)
        file.createVariable("own/v", "f8", ("time", "x"))[:] = file["g/h/v"][:] = np.eye(2)
    with reader(tmp_path / "a.nc") as file:
        result, shadowed = (echo(file[path], 2).to_xarray() for path in ("g/h/v", "own/v"))
    assert list(result.indexes["time"]) == list(pd.date_range("2020", periods=2))
    assert (result.x.values.tolist(), result.depth.values.tolist()) == ([5, 6], [7, 8])
    assert "x" not in shadowed.coords


def test_a_raw_field_is_filled_in_its_units(rng):
    stored = rng.integers(1, 99, (20, 3)).astype("i2")
    stored[4, 1] = 0
    raw = xr.DataArray(stored, dims=("time", "x"), attrs={"_FillValue": 0, "add_offset": 200.0})
    filled = lrpd.Imputer(1).fit_transform(raw)
    assert not filled.attrs
    assert 200 < filled.min() < filled.max() < 300


@pytest.mark.filterwarnings("ignore:WARNING. missing_value not used", "ignore::DeprecationWarning")
@pytest.mark.parametrize("reader", ["netCDF4", "xarray", "h5netcdf"])
def test_a_marker_that_float32_cannot_hold_is_a_gap(tmp_path, reader):
    with variable(tmp_path, reader, "f4", {"missing_value": -99.9}, [-99.9, 2]) as v:
        assert_reads(v, [[NAN, 2]])


@pytest.mark.parametrize("reader", ["xarray", "h5netcdf", "scipy"])
def test_a_default_fill_that_stays_unmasked_gives_a_warning(tmp_path, reader):
    with (
        variable(tmp_path, reader, "i2", {"scale_factor": 0.1}, [-32767, 2]) as v,
        pytest.warns(UserWarning, match="fill value -32767"),
    ):
        echo(v, 2)


def test_names_label_an_axis_whose_coordinate_only_counts():
    coords = {"station": [0, 1], "name": ("station", ["b", "a"])}
    ys = xr.DataArray([[2.0, 1.0]], coords, ("time", "station"))
    with pytest.warns(UserWarning, match="matched by label"):
        assert_reads(ys, [[1, 2]], pd.Series(0.0, ["a", "b"]))
