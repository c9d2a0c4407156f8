"""How a type is split into the fields of a file, and the schemas of labels.

These names are the file format, and must never change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..arguments import checks
from ..arguments.labels import Coordinate, Labels
from ..arguments.matching import Order
from ..covariance.parts import require_whole_blocks
from ..diagonals.base import Diag
from ..diagonals.blocks import Blocks
from ..diagonals.diagonal import as_diag
from ..linalg.small import largest

Fields = dict[str, Any]
DRIFT = 1e-6  # what the rounding of a long run may leave


class Schema(NamedTuple):
    kind: type
    split: Callable[[Any], Fields]
    join: Callable[..., Any]  # raises if the fields do not fit


def plain(kind: type, names: str, join: Callable[..., Any] | None = None) -> Schema:
    return Schema(kind, lambda x: {n: getattr(x, n) for n in names.split()}, join or kind)


def require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(what)


def table(value: Any, name: str, shape: tuple[int | None, ...], *, gaps: bool = False) -> Array:
    """A float64 array, which is finite unless it may have `gaps`. None stands for any length."""
    fits = isinstance(value, np.ndarray) and value.dtype == np.float64 and value.ndim == len(shape)
    fits = fits and all(n in (None, size) for n, size in zip(shape, value.shape, strict=True))
    require(fits, f"{name} has the wrong shape or type")
    if not gaps:
        checks.require_finite(value.reshape(-1), name)
    return value if value.flags.c_contiguous else value.copy("C")


def indices(value: Any, name: str, bound: int) -> Array:
    """A vector of whole numbers below the `bound`."""
    fits = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iu"
    require(fits, f"{name} has the wrong shape or type")
    require(not value.size or 0 <= value.min() <= value.max() < bound, f"{name} is out of range")
    return value


def diagonal(value: Any, dim: int) -> Diag:
    if np.ndim(value) == 2:
        blocks = Blocks(table(value, "the blocks", (dim, None)))
        require(blocks.block > 1, "the blocks are empty")
        require_whole_blocks(dim, blocks.block)
        least, most = blocks.extent()
        require(least >= -DRIFT * most, "a block is indefinite")
        require(largest((blocks - blocks.T).values) <= DRIFT * most, "a block is not symmetric")
        return blocks
    values = table(value, "the diagonal", (dim,)) if np.ndim(value) else float(value)
    require(0.0 <= np.min(values) < np.inf, "a variance is negative")
    return as_diag(values)


def checked_labels(labels: Any, size: int | None = None) -> Any:
    fits = isinstance(labels, Labels) and size in (None, labels.size)
    require(labels is None or fits, "the labels do not fit")
    return labels


class _Bytes(NamedTuple):
    hex: str


def _simple(label: Any) -> Any:
    """A label as JSON holds it. All but numbers, strings, bytes and tuples are kept as text."""
    if isinstance(label, tuple):
        return [_simple(part) for part in label]
    if isinstance(label, bytes):
        return _Bytes(label.hex())
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if label is None or isinstance(label, int | float | str) else str(label)


def _hashable(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(map(_hashable, label))
    require(isinstance(label, int | float | str | bytes | None), "a label is of no known type")
    return label


def _split_coordinate(coordinate: Coordinate) -> Fields:
    values: Any = coordinate.values
    dtype = str(values.dtype)
    if values.dtype.kind in "Mm":
        values = values.astype(np.int64)
    elif values.dtype.kind not in "fiuU" or not values.dtype.itemsize:
        dtype = "bytes" if values.dtype.kind == "S" else "object"
        values = [_simple(label) for label in values.flat]
    return coordinate._asdict() | {
        "name": _simple(coordinate.name),
        "values": values,
        "dtype": dtype,
    }


def _coordinate(
    name: Any, axes: Any, values: Any, kind: Any, dtype: Any, **rest: Any
) -> Coordinate:
    if dtype in ("object", "bytes"):
        values = np.fromiter(map(_hashable, values), object, len(values)).astype(dtype)
    elif dtype.startswith(("datetime64", "timedelta64")):
        require(values.dtype == np.int64, "times have the wrong type")
        values = values.view(dtype)
    require(isinstance(values, np.ndarray) and isinstance(kind, str), "a coordinate is damaged")
    attributes = tuple((str(key), str(text)) for key, text in rest["attributes"])
    return Coordinate(_hashable(name), tuple(axes), values, kind, bool(rest["is_key"]), attributes)


def _split_labels(labels: Labels) -> Fields:
    return {
        "names": _simple(labels.names),
        "shape": labels.shape,
        "coordinates": labels.coordinates,
    }


def _labels(names: Any, shape: Any, coordinates: Any) -> Labels:
    require(len(names) == len(shape) > 0, "the labels have no shape")
    require(all(type(size) is int and size >= 0 for size in shape), "the labels have no shape")
    shaped = []
    for each in coordinates:
        require(
            isinstance(each, Coordinate) and min(each.axes, default=0) >= 0, "an axis is missing"
        )
        shaped.append(each._replace(values=each.values.reshape([shape[n] for n in each.axes])))
    return Labels(_hashable(names), tuple(shape), tuple(shaped))


def _order(labels: Any, source: Any) -> Order:
    require(isinstance(labels, Labels), "the labels are missing")
    return Order(labels, str(source))


LABEL_SCHEMAS = {
    "Bytes": plain(_Bytes, "hex", lambda hex: bytes.fromhex(hex)),
    "Coordinate": Schema(Coordinate, _split_coordinate, _coordinate),
    "Labels": Schema(Labels, _split_labels, _labels),
    "Order": Schema(Order, Order._asdict, _order),
}
