"""Turns what a caller passed into checked arrays and numbers."""

from __future__ import annotations

import copy
import math
import operator
from typing import Any

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..linalg.memory import empty
from ..linalg.rows import anywhere, full, local
from ..linalg.small import largest
from ..processes.array import DistributedArray
from ..processes.boundary import inward, require_same, row_layout_of
from ..processes.layout import RowLayout
from .arrays import is_sparse, real_array

# How far from symmetric or definite rounding alone may leave a matrix of each precision.
DOUBLE_ROUNDING, _SINGLE_ROUNDING, _HALF_ROUNDING = 1e-9, 1e-5, 4e-3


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
    """As `vector`, with no negative entry."""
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
    """As `vector`, but a scalar stands for one entry only."""
    return vector(np.atleast_1d(flat(real_array(value, name))), name, size)


def ascending(value: Any, name: str) -> Array:
    """A new vector of finite times that never go backwards."""
    given = real_array(value, name)
    times = vector(given, name, given.size)
    back = np.flatnonzero(np.diff(times) < 0)
    if back.size:
        n = back[0]
        raise ValueError(
            f"{name} must be in ascending order, but {times[n]:g} at position {n} is followed by "
            f"{times[n + 1]:g}; sort it"
        )
    return times


def number(value: Any, name: str) -> float:
    """A finite real number."""
    if not isinstance(value, float):
        array = real_array(value, name)
        if array.size != 1:
            raise ValueError(f"{name} must be a single number, but has shape {array.shape}")
        value = array.item()
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but is {value}")
    return float(value)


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
    """The same on all processes of `rows`."""
    if isinstance(rows, RowLayout) and rng is None:
        rng = rows.channel.everyones(np.random.SeedSequence().entropy)[0]
    try:
        result = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be a non-negative seed, a numpy.random.Generator or None, not {rng!r}"
        ) from None
    if isinstance(rows, RowLayout):
        require_same(copy.deepcopy(result).random(1), rows, "rng")
    return result


def rounding(value: Any) -> float:
    """How far from symmetric or definite rounding alone may have left a matrix.

    Single precision shows in the entries, whatever type or layout they have been given since.
    """
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8:
        return _SINGLE_ROUNDING if dtype.itemsize == 4 else _HALF_ROUNDING
    entries = local(value.data if is_sparse(value) else value)
    if not isinstance(entries, np.ndarray) or not entries.ndim:
        return DOUBLE_ROUNDING
    with np.errstate(over="ignore", under="ignore"):
        parts = entries[:1], entries  # the first settles it for most
        is_single = all(np.array_equal(part, part.astype(np.float32)) for part in parts)
    is_single = (
        not anywhere(not is_single, value.row_layout)
        if type(value) is DistributedArray
        else is_single
    )
    return _SINGLE_ROUNDING if is_single else DOUBLE_ROUNDING


def dimension(dim: Any, rows: Any) -> int:
    """A caller's `dim`, split as the option `rows` says."""
    dim, row_layout = count(dim, "dim"), row_layout_of(rows)
    if row_layout is not None and row_layout != dim:
        raise ValueError(f"dim must be that of rows, {row_layout}, but is {dim}")
    return row_layout or dim


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array
