"""Two labelled arguments that count the same things, brought into one order.

Where that cannot be done they are taken by position, with a warning unless one is a plain count.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np

from .._errors import muted, warn_of_input
from .._types import Array
from .checks import flat, labels_of
from .labels import Coordinate, Labels
from .times import clock_of

# "rows" and "columns" are rectangular: a 1-D array is then one row, or one column.
Layout = Literal["square", "symmetric", "rows", "columns"]

_ALIASES = {"latitude": "lat", "longitude": "lon"}
_ROUNDING = 3e-7  # of the largest coordinate: a few roundings in float32
_DECIMALS = range(2, 7)  # to which a text file may have rounded them
_JITTER = np.timedelta64(1, "s")  # of times that were stored as floats
_NEAR = 0.05  # of the spacing: beyond it two grids differ, however coarsely they are written


class Order(NamedTuple):
    """The labels that set an order, and the argument that they came with."""

    labels: Labels
    source: str

    @classmethod
    def of(cls, labels: Labels | None, source: str) -> Order | None:
        tells = labels and (len(labels.shape) > 1 or any(x.axes for x in labels.coordinates))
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
        axes = self._paired(given.names, wanted.names, name)
        pairs = [(given.keys(old), wanted.keys(new)) for new, old in enumerate(axes)]
        found = [self._along(*pair, name, fewer, more) for pair in pairs]
        sizes = [given.shape[n] if x is None else len(x) for n, x in zip(axes, found, strict=True)]
        if tuple(sizes) != wanted.shape:
            if len(sizes) == 1:
                return None  # whoever knows what the entries are has a better message
            raise ValueError(
                f"{name} is a field of shape {given.shape}, but {self.source} has {wanted.shape}; "
                "put both on one grid"
            )
        if axes == sorted(axes) and all(places is None for places in found):
            self._compare_auxiliary(given, wanted, name)
            return None
        grid = np.arange(given.size).reshape(given.shape).transpose(axes)
        for axis, places in enumerate(found):
            if places is not None:  # −1 picks the padding
                padding = [(0, int(n == axis)) for n in range(grid.ndim)]
                grid = np.pad(grid, padding, constant_values=-1).take(places, axis)
        return grid.ravel()

    def _paired(self, given: Sequence[Any], wanted: Sequence[Any], name: str) -> list[int]:
        """The place of each wanted axis or level: by its name, or else in turn."""
        have, want = ([*map(_axis_name, names)] for names in (given, wanted))
        common = {x for x in have if x != "none" and have.count(x) == want.count(x) == 1}
        rest = [n for n, title in enumerate(have) if title not in common]
        if len(rest) > 1 and not {"none", "dim_0", "dim_1"} & {*have, *want}:
            self._warn(name, f"the axes {given}", wanted)
        return [have.index(title) if title in common else rest.pop(0) for title in want]

    def _along(
        self, given: list[Coordinate], wanted: list[Coordinate], name: str, fewer: bool, more: bool
    ) -> Array | None:
        """The places along one axis, from the keys that both have there."""
        if len(given) != len(wanted):  # a level with one value tells nothing apart
            given, wanted = (
                [x for x in keys if len(set(x.values.tolist())) > 1] for keys in (given, wanted)
            )
        if not given or not wanted:
            return None
        if len(given) == len(wanted):
            levels = self._paired([x.name for x in given], [x.name for x in wanted], name)
            given = [given[n] for n in levels]
            if all(_are_equal(x.values, y.values) for x, y in zip(given, wanted, strict=True)):
                return None
        have, want = _entries(given, wanted)
        index, known = {key: n for n, key in enumerate(have)}, set(want)
        is_counted = any(len(keys) == 1 and keys[0].is_count for keys in (given, wanted))
        if have == want or (is_counted and len(have) == len(want) and known != set(index)):
            return None
        if known.isdisjoint(index):
            if not is_counted and len(have) == len(want):
                self._warn(name, f"labels such as {have[:3]}", want[:3])
            return None
        for keys, distinct, owner in ((have, index, name), (want, known, self.source)):
            if len(distinct) < len(keys):
                raise ValueError(
                    f"{name} cannot be matched to {self.source} by label, since {owner} has "
                    f"{Counter(keys).most_common(1)[0][0]!r} more than once; make them distinct"
                )
        extra = [(name, key, self.source) for key in have if not more and key not in known]
        lacking = [(self.source, key, name) for key in want if not fewer and key not in index]
        if extra or lacking:
            raise ValueError(
                "{} has the label {!r}, which {} lacks; give both the same labels, or pass plain "
                "arrays to match them by position".format(*(extra or lacking)[0])
            )
        return np.array([index.get(key, -1) for key in want], np.intp)

    def _compare_auxiliary(self, given: Labels, wanted: Labels, name: str) -> None:
        """Coordinates that are no keys, as on a curvilinear grid, can only raise a doubt."""
        known = {x.name: x for x in wanted.coordinates if not x.is_key}
        for each in given.coordinates:
            is_keyed = all(given.is_labelled(n) and wanted.is_labelled(n) for n in each.axes)
            other = None if is_keyed else known.get(each.name)
            if other and not _are_equal(*_reconciled(each, other)):
                self._warn(name, f"some values of {each.name!r}", "others")

    def _warn(self, name: str, own: str, others: Any) -> None:
        warn_of_input(
            f"{name.partition('[')[0]} has {own} and {self.source} has {others}, so they are "
            "matched by position; give both the same labels, or pass a plain array"
        )

    def enriched(self, other: Order | None) -> Order:
        """The `other`, if it has this order and says more."""
        if other is None or other.labels.size != self.labels.size:
            return self
        is_flatter = len(self.labels.shape) < len(other.labels.shape)
        is_poorer = is_flatter or not self.labels.is_labelled()
        return other if is_poorer and self.places(other.labels, other.source) is None else self

    def is_shuffled(self, given: Labels) -> bool:
        """Whether `given` has these entries in another order."""
        with suppress(ValueError), muted():
            return self.places(given, "") is not None
        return False

    def shares_keys(self, given: Labels, axis: int) -> bool:
        """Whether an axis counts these entries."""
        if len(self.labels.shape) > 1 or not (given.is_labelled(axis) and self.labels.has_keys):
            return False
        have, want = _entries(given.keys(axis), self.labels.keys())
        return set(have) <= set(want)


def rearranged(values: Array, places: Array | None) -> Array:
    """Along the last axis, with NaN for what is missing."""
    return values if places is None else np.where(places < 0, np.nan, values[..., places])


def _spelt(label: Any) -> str:
    """A label without what a trip through a text file may change."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return text.strip().casefold()


def _axis_name(title: Any) -> str:
    return _ALIASES.get(_spelt(title), _spelt(title))


def _are_equal(x: Array, y: Array) -> bool:
    kinds = {x.dtype.kind, y.dtype.kind}
    is_alike = len(kinds) == 1 or kinds <= set("fiu") or kinds <= set("OU")
    return x is y or (is_alike and np.array_equal(x, y, equal_nan=kinds == {"f"}))


def _entries(given: list[Coordinate], wanted: list[Coordinate]) -> list[list[Any]]:
    """The labels of both, as objects that are equal where they mean the same."""
    sides: Any = [x.values for x in given], [x.values for x in wanted]
    if len(given) == len(wanted):
        sides = zip(*map(_reconciled, given, wanted), strict=True)
    sides = [[level.tolist() for level in side] for side in sides]
    have, want = (side[0] if len(side) == 1 else list(zip(*side, strict=True)) for side in sides)
    if not set(have).isdisjoint(want):
        return [have, want]
    spelt = [[*map(_spelt, have)], [*map(_spelt, want)]]
    few, many = sorted(map(set, spelt), key=len)
    return spelt if few <= many else [have, want]


def _reconciled(given: Coordinate, wanted: Coordinate) -> tuple[Array, Array]:
    """Numbers or times, moved onto one grid if rounding alone sets them apart. O(d log d)."""
    x, y = given.values, wanted.values
    kinds = {x.dtype.kind, y.dtype.kind}
    if kinds in ({"M"}, {"m"}):
        x, y = (each.astype(f"{each.dtype.kind}8[us]") for each in (x, y))
    elif not (x.size and y.size and kinds <= set("fiu")):
        return x, y
    elif "lon" in map(_axis_name, (given.name, wanted.name)) and (x.min() < 0) != (y.min() < 0):
        x, y = (np.where(each >= 180, each - 360.0, each) for each in (x, y))
    few, many = sorted((np.unique(x), np.unique(y)), key=len)
    if kinds <= set("iu") or not (few.size and np.isfinite(few).all() and np.isfinite(many).all()):
        return x, y
    steps = np.diff(many)
    borders = many[:-1] + steps / 2
    nearest = many[np.searchsorted(borders, few)]
    error = np.abs(few - nearest).max()
    is_near = not steps.size or error <= _NEAR * np.median(steps)
    if is_near and error <= _tolerance(few, nearest) and len(np.unique(nearest)) == len(few):
        return many[np.searchsorted(borders, x)], many[np.searchsorted(borders, y)]
    return x, y


def _tolerance(x: Array, y: Array) -> Any:
    """That of float32, or half of the last decimal that one has. A shift is no rounding."""
    if x.dtype.kind in "Mm":
        return _JITTER
    noise = min(_ROUNDING * np.abs(y).max(), 0.5)
    is_shift = len(x) > 1 and np.ptp(x - y) <= noise
    fits = [n for n in _DECIMALS for v in (x, y) if np.abs(v - v.round(n)).max() <= noise]
    return noise + (0.5 * 10.0 ** -fits[0] if fits and not is_shift else 0.0)


def check_same_steps(axis: Labels, name: str, other: Labels, source: str) -> None:
    """Each step of `axis` leads from one of `other` to the next, and is dated by either."""
    first, second = clock_of(axis), clock_of(other)
    if first is None or second is None or first.is_count or second.is_count:
        return
    (x, y), count = _reconciled(first, second), min(axis.size, other.size - 1)
    if not any(_are_equal(x[:count], y[n : n + count]) for n in (0, 1)):
        warn_of_input(
            f"{name} and {source} are labelled with different times, but are matched row by row; "
            f"reindex {name} to the times of {source}"
        )


class Sides(NamedTuple):
    """The labels of the rows and of the columns."""

    rows: Labels | None = None
    cols: Labels | None = None

    @classmethod
    def of(cls, labels: Labels | None, layout: Layout) -> Sides:
        if labels is None or len(labels.shape) not in (1, 2):
            return cls()
        is_square = layout in ("square", "symmetric")
        labels = labels.squeezed() if is_square else labels
        if len(labels.shape) == 1:
            return cls(
                None if layout == "rows" else labels, None if layout == "columns" else labels
            )
        rows, cols = labels.along([0]), labels.along([1])
        if is_square and rows.size == cols.size and not Order(rows, "").is_shuffled(cols):
            rows = cols if cols.is_labelled() and not rows.is_labelled() else rows
            cols = rows if rows.is_labelled() and not cols.is_labelled() else cols
        return cls(rows, cols)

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
