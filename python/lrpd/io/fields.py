"""What the schemas share: how a type is split into fields, and the checks of those."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..arguments import checks

Fields = dict[str, Any]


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
