"""Variables of NetCDF files and of xarray: libraries decode them, and the CF conventions label."""

from __future__ import annotations

import copy
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import warn_of_input
from .._types import Array
from .labels import Coordinate, Labels, library

CODING = frozenset(("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"))
_DEFAULT_FILL = np.float32(9.969209968386869e36)  # in unwritten floats, which xarray leaves


def is_variable(value: Any) -> bool:
    """Whether this is an array with attributes, as those of xarray, netCDF4 and HDF5 are."""
    has_attributes = hasattr(value, "attrs") or isinstance(getattr(value, "dimensions", 0), tuple)
    return has_attributes and hasattr(value, "shape")


def _attributes(variable: Any) -> dict[str, Any]:
    if hasattr(type(variable), "ncattrs"):
        return {key: getattr(variable, key) for key in variable.ncattrs()}
    attrs = getattr(variable, "attrs", getattr(variable, "_attributes", {}))
    attrs = {key: x[0] if getattr(x, "shape", ()) == (1,) else x for key, x in attrs.items()}
    return {key: x.decode("latin-1") if isinstance(x, bytes) else x for key, x in attrs.items()}


def _is_coding(key: str, value: Any) -> bool:
    return key == "_Unsigned" or np.asarray(value).dtype.kind in "fiu"


def decoded(variable: Any, name: str) -> Array:
    """The values, unpacked, with a mask or NaN in the gaps. The variable is left as it was."""
    if hasattr(variable, "set_auto_maskandscale"):  # netCDF4's, perhaps over several files
        parts = [(part, part.mask, part.scale) for part in getattr(variable, "_recVar", [variable])]
        try:
            variable.set_auto_maskandscale(True)
            return _without_unmatched(variable[...], _attributes(variable))
        finally:
            for part, mask, scale in parts:
                part.set_auto_mask(mask)
                part.set_auto_scale(scale)
    attrs = _attributes(variable)
    coding = {key: attrs[key] for key in CODING & set(attrs) if _is_coding(key, attrs[key])}
    markers = [key for key in ("_FillValue", "missing_value") if key in coding]
    dtype = variable.dtype if hasattr(variable, "dtype") else variable.data.dtype
    if np.dtype(dtype).kind == "f":  # a float64 marker, such as 1e20, equals no float32
        coding |= {key: np.asarray(coding[key], dtype)[()] for key in markers}
    if hasattr(variable, "maskandscale"):  # SciPy knows neither _Unsigned nor a second marker
        is_simple = "_Unsigned" not in coding and sum(np.size(coding[key]) for key in markers) < 2
        variable = copy.copy(variable)
        vars(variable).update(maskandscale=is_simple, _attributes=coding)
        coding = {} if is_simple else coding
    values = np.asanyarray(variable if hasattr(variable, "encoding") else variable[...].copy())
    if values.dtype.kind not in "fiu":
        return values
    if values.dtype.kind == "f" and (unwritten := values == _DEFAULT_FILL).any():
        values = np.where(unwritten, np.nan, np.ma.filled(values, np.nan))
    if coding and _is_raw(variable, values, coding, name):
        xarray = library("xarray", f"decoding {name}")
        with warnings.catch_warnings():  # of two markers for gaps, which are both masked
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            raw = xarray.Dataset({"raw": ("cell", values.ravel(), coding)})
            values = xarray.decode_cf(raw)["raw"].values.reshape(values.shape)
    attrs = {"dtype": np.dtype(dtype).name} | getattr(variable, "encoding", {}) | attrs
    _check_range(values, attrs, name)
    return _without_unmatched(values, attrs)


def _without_unmatched(values: Array, attrs: dict[str, Any]) -> Array:
    """The libraries miss a `missing_value` that is text, or that float32 can only approach."""
    with suppress(KeyError, ValueError):
        marker = np.asarray(attrs["missing_value"])
        near = marker.astype(float).astype(np.float32)
        is_missed = marker.dtype.kind == "U" or np.any(near != marker)
        if is_missed and not {"scale_factor", "add_offset"} & set(attrs):
            return np.ma.masked_where(np.isin(values, near), values)
    return values


def _is_raw(variable: Any, values: Array, coding: dict[str, Any], name: str) -> bool:
    """xarray's arithmetic keeps the attributes, but drops the `encoding` with the file's type."""
    is_packed = coding.get("scale_factor", 1) != 1 or coding.get("add_offset", 0) != 0
    if not is_packed or values.dtype.kind != "f" or not hasattr(variable, "encoding"):
        return True
    if str(variable.encoding.get("dtype")) == str(values.dtype):
        return True
    is_whole = np.array_equal(values, np.rint(values), equal_nan=True)
    warn_of_input(
        f"{name} holds floats but has a scale_factor or add_offset, and is taken to be "
        f"{'still packed' if is_whole else 'unpacked already'}; let xarray decode the file, or "
        "drop those attributes"
    )
    return is_whole


def _check_range(values: Array, attrs: dict[str, Any], name: str) -> None:
    """Limits in integers, or in the type that the file has, are those of the packed values."""
    if str(attrs["dtype"]) in ("int16", "int32") and not {"_FillValue", "_Unsigned"} & set(attrs):
        fill = np.iinfo(attrs["dtype"]).min + 1  # NetCDF's default, which only netCDF4 masks
        stored = (values - attrs.get("add_offset", 0.0)) / attrs.get("scale_factor", 1.0)
        if np.any(np.rint(stored) == fill):
            warn_of_input(f"{name} has the fill value {fill}, which is taken as data; mask it")
    limits = np.ravel(attrs.get("valid_range", [None]))
    for key, end, is_beyond in (("valid_min", 0, np.less), ("valid_max", -1, np.greater)):
        limit, stored = np.asarray(attrs.get(key, limits[end])), values
        if limit.dtype.kind not in "fiu":
            continue
        if limit.dtype.kind != "f" or str(limit.dtype) == str(attrs.get("dtype")):
            stored = (values - attrs.get("add_offset", 0.0)) / attrs.get("scale_factor", 1.0)
        if limit.dtype.kind != "f" and "scale_factor" in attrs:
            stored = np.rint(stored)
        if limit.dtype.kind == "i" and attrs.get("_Unsigned") == "true":
            limit = limit.astype(f"u{limit.itemsize}")
        if (outside := is_beyond(stored, limit) & ~np.isclose(stored, limit)).any():
            warn_of_input(
                f"{name} has the value {values[outside][0]:g}, which lies outside its valid_range, "
                "valid_min or valid_max but is taken as data; mask it, or drop that attribute"
            )


def labels_of_variable(variable: Any) -> Labels:
    """An axis without a coordinate of its own is keyed by another that has distinct names."""
    if hasattr(type(variable), "xindexes"):
        dims, found = variable.dims, _of_xarray(variable)
    else:
        dims = getattr(variable, "dimensions", (None,) * len(variable.shape))
        found = _of_file(variable, dims)
    for n, each in enumerate(found):
        keys = [m for m, x in enumerate(found) if x.is_key and x.axes == each.axes]
        is_free = each.values.ndim == 1 and all(found[m].is_count for m in keys)
        names = set(each.values.tolist()) if is_free and each.values.dtype.kind in "OSU" else ()
        if names and len(names) == len(each.values):
            for m in [*keys, n]:
                found[m] = found[m]._replace(is_key=m == n)
    return Labels(dims, tuple(variable.shape), tuple(found))


def _of_xarray(field: Any) -> list[Coordinate]:
    found, indexes = [], field.xindexes
    for name, coordinate in field.coords.variables.items():
        axes = tuple(map(field.dims.index, coordinate.dims))
        is_key = name in indexes and len(axes) == 1
        given = coordinate.to_index() if is_key else coordinate.values
        if getattr(given, "nlevels", 1) == 1:  # the levels of an index come one by one too
            found.append(Coordinate.of(name, axes, given, is_key, coordinate.attrs))
    return found


def _of_file(variable: Any, dims: tuple[Any, ...]) -> list[Coordinate]:
    group = variable.group() if hasattr(variable, "group") else getattr(variable, "_parent", None)
    found, auxiliary = [], str(_attributes(variable).get("coordinates", "")).split()
    for path in dict.fromkeys([*dims, *auxiliary]):
        if (source := _nearest(group, path)) is None:
            continue
        name, attrs = path.rpartition("/")[2], _attributes(source)
        values = np.asarray(decoded(source, name))
        if values.dtype == "S1" and source.dimensions and source.dimensions[-1] not in dims:
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
            values = np.char.strip(np.char.decode(values, "utf-8", "replace"))
        with suppress(ValueError, ImportError):  # as for months, which the numbers count as well
            if " since " in str(attrs.get("units")):
                units, calendar = attrs["units"], attrs.get("calendar", "standard")
                values, attrs = library("cftime").num2date(values, units, calendar, False), {}
        own = source.dimensions[: np.ndim(values)]
        if set(own) <= set(dims):
            axes = tuple(map(dims.index, own))
            found.append(Coordinate.of(name, axes, values, own == (name,), attrs))
    return found


def _nearest(group: Any, path: str) -> Any:
    """The variable in this group or one above it, up to that which has such a dimension."""
    if group is None:
        return None
    with suppress(LookupError):
        if is_variable(found := group[path.lstrip("./")]):
            return found
    return None if path in group.dimensions else _nearest(group.parent, path)
