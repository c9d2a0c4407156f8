"""Two labelled arguments that count the same things, brought into one order.

Labels that have nothing in common come from different schemes, and so does a plain count beside
other numbers. Such entries are taken by position, as those without labels are.
"""

from __future__ import annotations

from collections import Counter
from typing import Any, Literal, NamedTuple

import numpy as np

from .._types import Array
from .checks import flat
from .labels import Coordinate, Labels, labels_of

# "rows" and "columns" are rectangular: a 1-D array is then one row, or one column.
Layout = Literal["square", "symmetric", "rows", "columns"]


class Order(NamedTuple):
    """The labels that set an order, and the argument that they came with."""

    labels: Labels
    source: str

    @classmethod
    def of(cls, labels: Labels | None, source: str) -> Order | None:
        tells = labels is not None and (labels.has_keys or len(labels.shape) > 1)
        return cls(labels, source) if labels and tells else None

    def places(
        self, given: Labels | None, name: str, *, fewer: bool = False, more: bool = False
    ) -> Array | None:
        """Where `given` has each entry, or −1 if nowhere. None if it has them in this order.

        It may have `fewer` entries, or `more`, only if that is allowed.
        """
        wanted = self.labels
        if given is None or given is wanted:
            return None
        if len(given.shape) != len(wanted.shape):
            given, wanted = (each.taken(np.arange(each.size)) for each in (given, wanted))
        axes = _same_names(given.names, wanted.names)
        question = _Question(name, self.source, fewer, more)
        found = [question.places(given.keys(old), wanted.keys(new)) for new, old in enumerate(axes)]
        sizes = [given.shape[n] if x is None else len(x) for n, x in zip(axes, found, strict=True)]
        if tuple(sizes) != wanted.shape:
            if len(sizes) == 1:
                return None  # whoever knows what the entries are has a better message
            raise ValueError(
                f"{name} is a field of shape {given.shape}, but {self.source} has {wanted.shape}; "
                "put both on one grid"
            )
        if axes == sorted(axes) and all(places is None for places in found):
            return None
        grid = np.arange(given.size).reshape(given.shape).transpose(axes)
        for axis, places in enumerate(found):
            if places is not None:  # −1 picks the padding
                padding = [(0, int(n == axis)) for n in range(grid.ndim)]
                grid = np.pad(grid, padding, constant_values=-1).take(places, axis)
        return grid.ravel()

    def enriched(self, other: Order | None) -> Order:
        """The `other`, if it has this order and says more."""
        if other is None or other.labels.size != self.labels.size:
            return self
        keys, is_flatter = self.labels.keys(), len(self.labels.shape) < len(other.labels.shape)
        is_poorer = is_flatter or not keys or _is_count(keys)
        return other if is_poorer and self.places(other.labels, other.source) is None else self

    def is_shuffled(self, given: Labels) -> bool:
        """Whether `given` has these entries in another order."""
        try:
            return self.places(given, "") is not None
        except ValueError:
            return False

    def shares_keys(self, given: Labels, axis: int) -> bool:
        """Whether an axis counts these entries."""
        first, second = given.keys(axis), self.labels.keys()
        if len(self.labels.shape) > 1 or not first or len(first) != len(second):
            return False
        return not _is_count(first) and set(_entries(first, second)) <= set(_entries(second, first))


def rearranged(values: Array, places: Array | None) -> Array:
    """Along the last axis, with NaN for what is missing."""
    return values if places is None else np.where(places < 0, np.nan, values[..., places])


def _same_names(given: tuple[Any, ...], wanted: tuple[Any, ...]) -> list[int]:
    """The place of each wanted name, if all are there."""
    is_named = None not in given and len(set(given)) == len(given) and set(given) == set(wanted)
    return [*map(given.index, wanted)] if is_named else [*range(len(given))]


class _Question(NamedTuple):
    name: str
    source: str
    fewer: bool
    more: bool

    def places(self, given: list[Coordinate], wanted: list[Coordinate]) -> Array | None:
        """The permutations that bring the rows and the columns into two `orders`."""
        if len(given) != len(wanted):  # a level with one value tells nothing apart
            given, wanted = (
                [x for x in keys if len(set(x.values.tolist())) > 1] for keys in (given, wanted)
            )
        if not given or len(given) != len(wanted):
            return None
        levels = _same_names(*(tuple(key.name for key in keys) for keys in (given, wanted)))
        given = [given[n] for n in levels]
        if all(map(_are_equal, given, wanted)):
            return None
        have, want = _entries(given, wanted), _entries(wanted, given)
        if set(have).isdisjoint(want):
            spelt = [*map(_spelt, have)], [*map(_spelt, want)]
            fewer, more = sorted(map(set, spelt), key=len)
            have, want = spelt if fewer <= more else (have, want)
        index, known = {key: n for n, key in enumerate(have)}, set(want)
        if have == want or known.isdisjoint(index):
            return None
        extra = [key for key in have if key not in known]
        lacking = [key for key in want if key not in index]
        if (
            (extra or lacking)
            and len(have) == len(want)
            and (_is_count(given) or _is_count(wanted))
        ):
            return None
        for keys, distinct, name in ((have, index, self.name), (want, known, self.source)):
            if len(distinct) < len(keys):
                raise ValueError(
                    f"{self.name} cannot be matched to {self.source} by label, since {name} has "
                    f"{Counter(keys).most_common(1)[0][0]!r} more than once; make them distinct"
                )
        if extra and not self.more:
            raise self._unmatched(self.name, extra[0], self.source)
        if lacking and not self.fewer:
            raise self._unmatched(self.source, lacking[0], self.name)
        return np.array([index.get(key, -1) for key in want], np.intp)

    @staticmethod
    def _unmatched(owner: str, key: Any, other: str) -> ValueError:
        return ValueError(
            f"{owner} has the label {key!r}, which {other} lacks; give both the same labels, or "
            "pass plain arrays to match them by position"
        )


def _spelt(label: Any) -> str:
    """A label without what a trip through a text file may change."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return text.strip().casefold()


def _are_equal(first: Coordinate, second: Coordinate) -> bool:
    x, y = first.values, second.values
    return x is y or (x.dtype.kind == y.dtype.kind != "O" and np.array_equal(x, y))


def _is_count(keys: list[Coordinate]) -> bool:
    values = keys[0].values
    is_whole = len(keys) == 1 and values.dtype.kind in "iu"
    return is_whole and np.array_equal(values, np.arange(len(values)))


def _entries(keys: list[Coordinate], others: list[Coordinate]) -> list[Any]:
    """The labels as objects that compare equal at the precision that both sides have."""
    levels = []
    for key, other in zip(keys, others, strict=True):
        values = key.values
        if values.dtype.kind == "f" and other.values.dtype == np.float32:
            values = values.astype(np.float32)
        elif values.dtype.kind in "Mm":
            values = values.astype(f"{values.dtype.kind}8[us]")
        levels.append(values.tolist())
    return levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))


class Sides(NamedTuple):
    """The labels of the rows and of the columns."""

    rows: Labels | None = None
    cols: Labels | None = None

    @classmethod
    def of(cls, labels: Labels | None, layout: Layout) -> Sides:
        if labels is None or len(labels.shape) not in (1, 2):
            return cls()
        if layout in ("square", "symmetric"):
            labels = labels.squeezed()
        if len(labels.shape) == 2:
            return cls(labels.along([0]), labels.along([1]))
        return cls(None if layout == "rows" else labels, None if layout == "columns" else labels)

    def places(self, name: str, *orders: Order | None, more: bool = False) -> list[Array | None]:
        """Those of the rows and of the columns in two `orders`."""
        pairs = zip(self, orders, strict=True)
        return [order and order.places(labels, name, more=more) for labels, order in pairs]


def reordered(array: Array, layout: Layout, rows: Array | None, cols: Array | None) -> Array:
    """A matrix, a stack of them or a vector that stands for one, with these rows and columns."""
    if array.ndim == 1 or (layout in ("square", "symmetric") and flat(array).ndim == 1):
        places = cols if layout == "rows" else rows
        return array if places is None else array.reshape(-1)[places]
    array = array if rows is None else array.take(rows, axis=-2)
    return array if cols is None else array.take(cols, axis=-1)


def with_columns_as_rows(value: Any, array: Array, name: str) -> Array:
    """The square `array` of `value`, with its columns in the order of its rows."""
    rows, cols = Sides.of(labels_of(value), "square")
    if array.ndim != 2 or (order := Order.of(rows, f"the index of {name}")) is None:
        return array
    places = order.places(cols, name)
    return array if places is None else np.take(array, places, axis=1)
