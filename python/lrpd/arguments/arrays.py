"""The numbers in any container, with NaN wherever it marks a gap."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from .._types import Array
from ..processes.array import DistributedArray

_READ_IN_PLACE = (np.dtype(np.float64), np.dtype(np.float32))
_FILL_VALUES = ("_FillValue", "missing_value")  # the attributes of the CF conventions
_NETCDF_FILL = 9.969209968386869e36  # of a variable that names none


def real_array(value: Any, name: str) -> Array:
    """`value` as a float64 or float32 array, copied only if the kernels could not read it.

    None, NA, a mask and a file's fill value all become NaN.
    """
    if value is None:
        raise TypeError(f"{name} must hold real numbers, not None")
    array = value if type(value) in (np.ndarray, DistributedArray) else _unwrapped(value, name)
    if array.dtype in _READ_IN_PLACE and array.flags.aligned:
        return array
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass real values, such as {name}.real")
    try:
        if array.dtype.kind in "fiubO":
            return (_without_marks(array) if array.dtype.kind == "O" else array).astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold real numbers, not {array.dtype} values")


def is_sparse(value: Any) -> bool:
    # The first test spares dense input the import of scipy.sparse.
    return hasattr(value, "tocsr") and scipy.sparse.issparse(value)


def is_gap(value: Any) -> bool:
    """Whether this is one of the objects that stand for a missing number."""
    if value is None:
        return True
    masked, pandas = sys.modules.get("numpy.ma.core"), sys.modules.get("pandas")
    return bool((masked and value is masked.masked) or (pandas and value is pandas.NA))


def is_file_variable(value: Any) -> bool:
    """Whether this is a variable of netCDF4, or of a library with the same interface."""
    return isinstance(getattr(value, "dimensions", None), tuple) and hasattr(value, "shape")


def is_sequence(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | memoryview)


def _unwrapped(value: Any, name: str) -> Array:
    if isinstance(value, float | int):
        return np.asarray(value)
    if is_gap(value):
        return np.array(np.nan)
    if is_sparse(value):
        return value.toarray()
    if isinstance(value, dict):
        raise TypeError(f"{name} is a dict; pass pandas.Series({name}), or its values in order")
    if hasattr(value, "data_vars"):
        raise TypeError(f"{name} is a Dataset; pass one of its variables")
    if is_sequence(value):
        if not all(map(_is_plain, set(map(type, value)))):
            value = [np.nan if entry is None else real_array(entry, name) for entry in value]
        return np.asarray(_as_array(value, name))
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):
        return _from_pandas(value, name)
    fills, attributes = _fill_values(value), getattr(value, "attrs", None)
    if is_file_variable(value):
        value = value[...]
    elif hasattr(value, "dask") and hasattr(value, "compute"):  # whose chunks may have masks
        value = value.compute()
    elif hasattr(value, "detach"):  # a PyTorch tensor, which may be tracking gradients
        value = value.detach()
    array = _as_array(value, name)
    gaps = getattr(array, "mask", getattr(value, "mask", False))
    gaps = gaps if isinstance(gaps, np.ndarray | np.bool_) and gaps.dtype == bool else False
    array = np.asarray(getattr(array, "unmasked", array))
    if fills and array.dtype.kind in "fiu":
        gaps = gaps | np.isin(
            array, np.array(fills, array.dtype if array.dtype.kind == "f" else None)
        )
    if isinstance(attributes, Mapping) and array.dtype.kind in "fiu":  # as the file has it
        gaps = (
            gaps | (array == _NETCDF_FILL)
            if array.dtype.kind == "f" and array.itemsize > 2
            else gaps
        )
        if "scale_factor" in attributes or "add_offset" in attributes:
            scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
            array = array.astype(np.float64) * scale + offset
    return np.where(gaps, np.nan, real_array(array, name)) if np.any(gaps) else array


def _is_plain(kind: type) -> bool:
    """Whether NumPy loses nothing of an entry of this type."""
    return kind is np.ndarray or issubclass(kind, float | int | complex | str | np.generic)


def _as_array(value: Any, name: str) -> Array:
    try:
        return np.asanyarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None


def _without_marks(objects: Array) -> Array:
    gaps = np.fromiter(map(is_gap, objects.flat), bool, objects.size).reshape(objects.shape)
    return np.where(gaps, np.nan, objects)


def _from_pandas(value: Any, name: str) -> Array:
    kinds = set(value.dtypes) if value.ndim == 2 else {value.dtype}
    if any(kind.kind not in "fiubcO" for kind in kinds):
        raise TypeError(
            f"{name} must hold real numbers alone, but has the types "
            f"{', '.join(sorted(map(str, kinds)))}; move dates and labels to the index"
        )
    return value.to_numpy()


def _fill_values(value: Any) -> list[float]:
    """Those that a reader of the file has left in place."""
    attributes = getattr(value, "attrs", None)
    if isinstance(attributes, Mapping):
        found = [attributes.get(key) for key in _FILL_VALUES]
    else:
        found = [getattr(value, key, None) for key in _FILL_VALUES if is_file_variable(value)]
    fills = [np.ravel(fill) for fill in found if fill is not None]
    return [fill for some in fills if some.dtype.kind in "fiu" for fill in some.tolist()]
