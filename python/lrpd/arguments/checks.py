"""Turns what a caller passed, in any container, into checked arrays. Gaps become NaN."""

from __future__ import annotations

import copy
import math
import operator
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from .._kernels import kernels
from .._types import Array
from ..linalg.precision import DOUBLE_ROUNDING
from ..linalg.rows import anywhere, empty, full, local
from ..linalg.small import largest
from ..processes.agreement import same_everywhere
from ..processes.array import DistributedArray
from ..processes.boundary import inward, row_layout_of
from ..processes.layout import RowLayout
from .labels import Coordinate, Labels
from .netcdf import decoded, is_variable, labels_of_variable
from .tables import collected, is_table, read_table
from .times import PIVOT

_READ_IN_PLACE = (np.dtype(np.float64), np.dtype(np.float32))

# How far from symmetric or definite rounding alone may leave a matrix of float32 or float16.
SINGLE_ROUNDING, _HALF_ROUNDING = 1e-5, 4e-3


def real_array(value: Any, name: str, labels: Labels | None = None) -> Array:
    """`value` as a float64 or float32 array, copied only if the kernels could not read it.

    None, NA, a mask and a file's fill value all become NaN. A message names a cell by its `labels`.
    """
    if value is None:
        raise TypeError(f"{name} must hold real numbers, not None")
    array = value if type(value) in (np.ndarray, DistributedArray) else _unwrapped(value, name)
    if array.dtype in _READ_IN_PLACE and array.flags.aligned:
        return array
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass real values, such as {name}.real")
    if array.dtype.kind == "O":
        return _from_objects(array, name, labels)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values")
    return array.astype(np.float64)


def labelled_array(value: Any, name: str) -> tuple[Array, Labels | None]:
    """A `real_array`, and the labels of its container."""
    if isinstance(value, np.ndarray | float):
        return real_array(value, name), None
    if not is_table(value):
        return real_array(value, name), labels_of(value)
    cells, labels = read_table(collected(value), name)
    return real_array(cells, name, labels), labels


def labels_of(value: Any) -> Labels | None:
    if is_table(value):
        return read_table(collected(value), "a table")[1]
    return labels_of_variable(value) if is_variable(value) else None


def is_sparse(value: Any) -> bool:
    # The first test spares dense input the import of scipy.sparse.
    return hasattr(value, "tocsr") and scipy.sparse.issparse(value)


def is_gap(value: Any) -> bool:
    """Whether this is one of the objects that stand for a missing number."""
    if value is None:
        return True
    masked, pandas = sys.modules.get("numpy.ma.core"), sys.modules.get("pandas")
    return bool((masked and value is masked.masked) or (pandas and value is pandas.NA))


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
    if is_table(value):
        return labelled_array(value, name)[0]
    if is_sequence(value):
        if not all(map(_is_plain, set(map(type, value)))):
            value = [np.nan if entry is None else real_array(entry, name) for entry in value]
    elif is_variable(value):
        value = decoded(value, name)
    elif hasattr(value, "dask") and hasattr(value, "compute"):  # whose chunks may have masks
        value = value.compute()
    elif hasattr(value, "detach"):  # a PyTorch tensor, which may be tracking gradients
        value = value.detach()
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    gaps = getattr(array, "mask", getattr(value, "mask", False))
    gaps = gaps if isinstance(gaps, np.ndarray | np.bool_) and gaps.dtype == bool else False
    array = np.asarray(getattr(array, "unmasked", array))
    return np.where(gaps, np.nan, real_array(array, name)) if np.any(gaps) else array


def _is_plain(kind: type) -> bool:
    """Whether NumPy loses nothing of an entry of this type."""
    return kind is np.ndarray or issubclass(kind, float | int | complex | str | np.generic)


def _from_objects(cells: Array, name: str, labels: Labels | None) -> Array:
    numbers = np.empty(cells.shape)
    for place, cell in np.ndenumerate(cells):
        try:
            is_blank = isinstance(cell, str) and not cell.strip()
            numbers[place] = np.nan if is_blank or is_gap(cell) else float(cell)
        except (TypeError, ValueError):
            fault = f"{name} must hold real numbers, but has {cell!r}"
            if labels is None or cells.ndim != 2:
                raise TypeError(f"{fault} at {list(place)}") from None
            title = ", ".join(key.shown(place[1]) for key in labels.keys(1)) or place[1]
            raise TypeError(
                f"{fault} in row {place[0]} of the column {title!r}; correct the cell, drop the "
                "column, or tell the reader the file's separator, decimal mark and missing values. "
                f"One column may hold dates; {PIVOT}"
            ) from None
    return numbers


def require_finite(array: Array, name: str) -> None:
    if math.isnan(largest(array)):
        raise _not_finite(name)


def _not_finite(name: str) -> ValueError:
    return ValueError(
        f"{name} contains NaN or infinity, or has masked entries; every entry must be finite"
    )


def matrix(value: Any, name: str, layout: str, rows: int | None = None) -> Array:
    """A borrowed, non-empty 2-D array, not yet checked for NaN. A vector is one column."""
    array = inward(real_array(value, name), rows, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must be a non-empty {layout} array, but has shape {array.shape}")
    return array if array.ndim == 2 else array[:, None]


def flat(array: Array) -> Array:
    """A row or column vector as a 1-D array; any other array as it is."""
    return array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array


def vector(value: Any, name: str, size: int) -> Array:
    """A new, finite float64 vector. A scalar is repeated."""
    return _vector_and_least(value, name, size)[0]


def variances(value: Any, name: str, size: int) -> Array:
    """A checked vector with no negative entry. A scalar stands for all entries."""
    values, least = _vector_and_least(value, name, size)
    if least < 0.0:
        raise ValueError(f"{name} must hold variances ≥ 0, but has the entry {least:g}")
    return values


def _vector_and_least(value: Any, name: str, size: int) -> tuple[Array, float]:
    entries = array = real_array(value, name)
    if type(size) is RowLayout:
        entries = array = (
            inward(flat(array), size, name) if array.ndim else full(size, float(array))
        )
    if array.shape != (size,):
        scalar = array.shape in ((), (1, 1))
        entries = np.broadcast_to(array.reshape(()), size) if scalar else flat(array)
        if entries.shape != (size,):
            raise ValueError(f"{name} must have shape ({size},), but has shape {array.shape}")
    copy = empty(size)
    least = kernels.copy_column(entries, copy)[0] if size else 0.0
    if math.isnan(least):
        raise _not_finite(name)
    return copy, least


def exact_vector(value: Any, name: str, size: int) -> Array:
    """A checked vector. A scalar stands for one entry only."""
    return vector(np.atleast_1d(flat(real_array(value, name))), name, size)


def ascending(value: Any, name: str) -> Array:
    """A new vector of finite times that never go backwards."""
    given = real_array(value, name)
    times = same_everywhere(vector(given, name, given.size), None, name)
    if (back := np.diff(times) < 0).any():
        n = back.argmax()
        raise ValueError(
            f"{name} must be in ascending order, but {times[n]:g} at position {n} is followed by "
            f"{times[n + 1]:g}; sort it"
        )
    return times


def checked_times(times: Any) -> Array:
    if Coordinate.of(None, (0,), times).is_dated:
        raise TypeError(
            "times must be numbers in the model's unit of time, not dates or durations; for days, "
            "use (times - times[0]) / numpy.timedelta64(1, 'D')"
        )
    return ascending(times, "times")


def number(value: Any, name: str) -> float:
    """A finite real number."""
    if not isinstance(value, float):
        array = real_array(value, name)
        if array.size != 1:
            raise ValueError(f"{name} must be a single number, but has shape {array.shape}")
        value = array.item()
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but is {value}")
    return same_everywhere(float(value), None, name)


def positive(value: Any, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise ValueError(f"{name} must be positive, but is {result:g}")
    return result


def non_negative(value: Any, name: str) -> float:
    result = number(value, name)
    if result < 0:
        raise ValueError(f"{name} must be zero or positive, but is {result:g}")
    return result


def count(value: Any, name: str, *, least: int = 1, most: int | None = None) -> int:
    """An integer between `least` and `most`."""
    if type(value) is int and value >= least and (most is None or value <= most):
        return value
    if isinstance(value, np.ndarray) and value.shape == (1, 1) and value.item() % 1 == 0:
        value = int(value.item())  # as scipy.io.loadmat gives every number
    try:
        result = operator.index(value.item() if getattr(value, "size", 0) == 1 else value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if result < least or (most is not None and result > most):
        wanted = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {wanted}, but is {result}")
    return result


def instance(value: Any, name: str, kind: type | tuple[type, ...], wanted: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {wanted}, not {type(value).__name__}")


def optional_function(value: Any, name: str) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function or None, not {type(value).__name__}")


def generator(rng: Any, rows: int | None = None) -> np.random.Generator:
    """A random generator, which must be the same on all processes of `rows`."""
    if isinstance(rows, RowLayout) and rng is None:
        rng = rows.channel.everyones(np.random.SeedSequence().entropy)[0]
    try:
        result = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be a non-negative seed, a numpy.random.Generator or None, not {rng!r}"
        ) from None
    if isinstance(rows, RowLayout):
        same_everywhere(copy.deepcopy(result).random(1), rows, "rng")
    return result


def rounding(value: Any) -> float:
    """How far from symmetric or definite rounding alone may have left a matrix.

    Single precision shows in the entries, whatever type or layout they have been given since.
    """
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8:
        return SINGLE_ROUNDING if dtype.itemsize == 4 else _HALF_ROUNDING
    entries = local(value.data if is_sparse(value) else value)
    if not isinstance(entries, np.ndarray) or not entries.ndim:
        return DOUBLE_ROUNDING
    with np.errstate(over="ignore", under="ignore"):
        parts = entries[:1], entries  # the first settles it for most
        is_single = all(np.array_equal(part, part.astype(np.float32)) for part in parts)
    if type(value) is DistributedArray:
        is_single = not anywhere(not is_single, value.row_layout)
    return SINGLE_ROUNDING if is_single else DOUBLE_ROUNDING


def dimension(dim: Any, rows: Any) -> int:
    """A caller's `dim`, split as the option `rows` says."""
    dim, row_layout = count(dim, "dim"), row_layout_of(rows)
    if row_layout is not None and row_layout != dim:
        raise ValueError(f"dim must be that of rows, {row_layout}, but is {dim}")
    return row_layout or dim


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array
