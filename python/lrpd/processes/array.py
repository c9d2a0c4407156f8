"""One process's part of an array that is split along one axis.

To the algorithms it is the whole array: it has that shape, and its sums and maxima are over all
processes. Whatever else would need the others' entries is refused, and never quietly done on these.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from .._caching import cached_property
from .._types import Array
from .layout import RowLayout

_SIGNS = {np.maximum: 1.0, np.minimum: -1.0, np.logical_or: 1.0, np.logical_and: -1.0}
_AS_METHODS = {
    np.sum: "sum",
    np.mean: "mean",
    np.any: "any",
    np.all: "all",
    np.max: "max",
    np.min: "min",
}
_ENTRYWISE = {np.where, np.clip, np.copyto, np.zeros_like, np.empty_like, np.ones_like}
_OF_SHAPES = {np.ndim: "ndim", np.shape: "shape", np.size: "size"}


def unsupported(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"{what} cannot be done on rows that are split over processes; use one process"
    )


class DistributedArray(np.ndarray[Any, Any]):
    row_layout: RowLayout
    axis: int  # counted from the end, as broadcasting does

    @classmethod
    def of(cls, array: Array, row_layout: RowLayout, axis: int) -> DistributedArray:
        self = np.asarray(array).view(cls)
        self.row_layout, self.axis = row_layout, axis - self.ndim if axis >= 0 else axis
        return self

    def __array_finalize__(self, source: Any) -> None:
        """A copy stays a part. After any other method that is not defined here, no use works."""
        if (
            isinstance(source, DistributedArray)
            and np.asarray(source).shape == np.asarray(self).shape
        ):
            vars(self).update(row_layout=source.row_layout, axis=source.axis)

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise TypeError("a process cannot pickle what is split over several; use lrpd.save")

    def __repr__(self) -> str:
        return f"DistributedArray({np.asarray(self)!r} of {self.shape})"

    @property  # type: ignore[misc]
    def shape(self) -> Any:
        shape = [*np.asarray(self).shape]
        shape[self.axis] = self.row_layout
        return tuple(shape)

    @property
    def size(self) -> int:
        size = math.prod(self.shape)
        return self.row_layout if size == self.row_layout else size

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Iterator[Any]:
        return (self[n] for n in range(len(self)))

    @property
    def T(self) -> DistributedArray:
        return DistributedArray.of(np.asarray(self).T, self.row_layout, -1 - self.axis)

    def squeeze(self, axis: Any = None) -> Any:
        return self.reshape([n for n in self.shape if n != 1 or n is self.row_layout])

    def ravel(self, order: Any = "C") -> Any:
        return self.reshape(-1)

    def reshape(self, *shape: Any) -> Any:  # type: ignore[override]
        """Reshapes, as long as each process's entries stay contiguous, or so within each row."""
        shape = tuple(shape[0]) if np.ndim(shape[0]) else shape
        known = math.prod(n for n in shape if n != -1)
        shape = tuple(self.size // known if n == -1 else n for n in shape)
        before = math.prod(self.shape[: self.axis])
        places = [
            n
            for n, size in enumerate(shape)
            if math.prod(shape[:n]) == before and (size > 1 or self.row_layout == 1)
        ]
        if not places:
            raise unsupported("mixing the split axis with another")
        run, step = self.size // before // self.row_layout, math.prod(shape[places[0] + 1 :])
        row_layout = self.row_layout
        if run != step:
            row_layout = RowLayout(row_layout.channel, [n * run // step for n in row_layout.counts])
        own = [row_layout.held if n == places[0] else size for n, size in enumerate(shape)]
        return DistributedArray.of(np.asarray(self).reshape(own), row_layout, places[0])

    def _located(self, key: Any) -> tuple[tuple[Any, ...], RowLayout, int]:
        """The key for this part, and the row_layout and the axis of what it selects."""
        keys = [*key] if isinstance(key, tuple) else [key]
        used = [n for n, each in enumerate(keys) if each is not None and each is not ...]
        at = next((n for n, each in enumerate(keys) if each is ...), len(keys))
        keys[at : at + 1] = [slice(None)] * (self.ndim - len(used))
        place = [n for n, each in enumerate(keys) if each is not None][self.axis]
        row_layout, chosen = self.row_layout, keys[place]
        if isinstance(chosen, DistributedArray) and chosen.dtype == bool and chosen.ndim == 1:
            row_layout, keys[place] = chosen.subset, np.asarray(chosen)
        elif not isinstance(chosen, slice) or chosen != slice(None):
            raise unsupported("picking rows by their numbers")
        after = sum(
            each is None or isinstance(each, slice) or np.ndim(each) for each in keys[place + 1 :]
        )
        return tuple(keys), row_layout, -1 - after

    def __getitem__(self, key: Any) -> Any:
        keys, row_layout, axis = self._located(key)
        return DistributedArray.of(np.asarray(self)[keys], row_layout, axis)

    def __setitem__(self, key: Any, value: Any) -> None:
        keys, row_layout, axis = self._located(key)
        np.asarray(self)[keys] = _own(value, row_layout, axis)

    @cached_property
    def subset(self) -> RowLayout:
        """The rows that a mask marks."""
        return self.row_layout.holding(int(np.count_nonzero(np.asarray(self))))

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul:
            product = _product(*inputs)
            if "out" in options:
                options["out"][0][...] = product
            return options["out"][0] if "out" in options else product
        if method == "reduce":
            return self._reduced(ufunc, **options)
        if method != "__call__":
            raise unsupported(f"{ufunc.__name__}.{method}")
        return self._entrywise(ufunc, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _ENTRYWISE:
            return self._entrywise(function, args, options)
        if function in _AS_METHODS:
            return getattr(self, _AS_METHODS[function])(*args[1:], **options)
        if function in _OF_SHAPES:
            return getattr(self, _OF_SHAPES[function])
        if function is np.count_nonzero:
            return int((self != 0).sum())
        if function is np.atleast_1d:
            return self
        if function in (np.einsum, np.vdot):
            subscripts, *operands = args if function is np.einsum else ("i,i->", *args)
            return _contracted(subscripts, operands)
        if function is np.vstack and self.axis == -1:
            stacked = np.vstack([np.asarray(part) for part in args[0]])
            return DistributedArray.of(stacked, self.row_layout, -1)
        raise unsupported(f"numpy.{function.__name__}")

    def _entrywise(self, function: Any, inputs: Any, options: Any) -> Any:
        split = self.row_layout, self.axis
        inputs = [_own(value, *split) for value in inputs]
        options = {name: _own(value, *split) for name, value in options.items()}
        try:
            result = function(*inputs, **options)
        except FloatingPointError:  # which must stop the others too
            self.row_layout.channel.has_overflowed = True
            with np.errstate(all="ignore"):
                result = function(*inputs, **options)
        return None if result is None else DistributedArray.of(result, self.row_layout, self.axis)

    def _reduced(self, ufunc: Any, axis: int | None = 0, **options: Any) -> Any:
        options = {name: value for name, value in options.items() if name != "where"}
        own, is_across = np.asarray(self), axis is None or axis % self.ndim == self.axis % self.ndim
        if axis is not None and not is_across:
            is_gone = axis % self.ndim > self.axis % self.ndim and not options.get("keepdims")
            reduced = ufunc.reduce(own, axis, **options)
            return DistributedArray.of(reduced, self.row_layout, self.axis + is_gone)
        if ufunc in (np.maximum, np.minimum):
            own = own.astype(np.float64, copy=False)
            options.setdefault("initial", -_SIGNS[ufunc] * np.inf)
        with np.errstate(all="ignore"):
            result = ufunc.reduce(own, axis, **options)
        if ufunc is np.add:
            return self.row_layout.total(result).astype(result.dtype)[()]
        sign = _SIGNS[ufunc]
        return (sign * self.row_layout.greatest(sign * result)).astype(result.dtype)[()]


def _own(value: Any, row_layout: RowLayout, axis: int) -> Any:
    """This process's entries of a part, or of an array that all processes hold whole."""
    if isinstance(value, tuple):
        return tuple(_own(each, row_layout, axis) for each in value)
    if isinstance(value, DistributedArray):
        if value.axis != axis or not (
            value.row_layout is row_layout or value.row_layout.matches(row_layout)
        ):
            raise unsupported("combining arrays that are split differently")
        return np.asarray(value)
    if not isinstance(value, np.ndarray) or value.ndim < -axis or value.shape[axis] == 1:
        return value
    if value.shape[axis] != row_layout:
        raise ValueError(f"an array of shape {value.shape} does not fit {row_layout} rows")
    return np.moveaxis(np.moveaxis(value, axis, 0)[row_layout.own], 0, axis)


def _product(left: Any, right: Any) -> Any:
    first, second = "ij"[2 - left.ndim :], "jk"[: right.ndim]
    if (
        isinstance(left, DistributedArray)
        and isinstance(right, DistributedArray)
        and first[left.axis] != second[right.axis]
    ):
        raise unsupported("a product with two split axes")
    return _contracted(f"{first},{second}->{first[:-1]}{second[1:]}", [left, right])


def _contracted(subscripts: str, operands: list[Any]) -> Any:
    given, result = subscripts.split("->")
    terms = [*zip(given.split(","), operands, strict=True)]
    letter, row_layout = next(
        (names[x.axis], x.row_layout) for names, x in terms if isinstance(x, DistributedArray)
    )
    own = (
        _own(x, row_layout, names.index(letter) - len(names)) if letter in names else x
        for names, x in terms
    )
    values = np.einsum(subscripts, *own)
    if letter in result:
        return DistributedArray.of(values, row_layout, result.index(letter))
    return row_layout.total(values)[()]
