"""Tables of pandas, polars and Arrow, which all hand their columns to NumPy."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._errors import warn_of_input
from .._types import Array
from .labels import FREQUENCY, Coordinate, Labels
from .times import PIVOT, is_time_name, parsed

_NUMERAL = re.compile(r"\W*\d[\d\W]*|.*\b(19|20)\d\d\b.*")  # a number or a date, however spelt
_NAMELESS = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # a column without a heading
_LONG = 0.75  # distinct dates a row, below which they repeat by design and not by accident
_FEWEST_ROWS = 6  # that are seldom in order by chance


def is_table(value: Any) -> bool:
    kind = type(value)  # a table has its columns as attributes too
    return hasattr(kind, "schema") or (hasattr(kind, "isna") and hasattr(kind, "axes"))


def collected(value: Any) -> Any:
    return value.collect() if is_table(value) and hasattr(type(value), "collect") else value


def columns_of(table: Any) -> list[tuple[Any, Any]]:
    """Of polars or Arrow, with their names."""
    if hasattr(table, "column_names"):
        return list(zip(table.column_names, table.columns, strict=True))
    return [(title, table[title]) for title in table.columns]


def read_table(table: Any, name: str) -> tuple[Array, Labels]:
    """A column of dates labels the rows, or else a first column of distinct names."""
    if hasattr(table, "isna"):
        return _read_pandas(table, name)
    columns = columns_of(table)
    index = _index_among(columns, name)
    titles = [title for title, _ in columns if index is None or title != index.name]
    keys = [] if index is None else [index]
    if titles != [f"column_{n}" for n in range(len(titles))]:  # polars' count
        keys.append(Coordinate(None, (1,), np.array(titles, object)))
    labels = Labels((index and index.name, None), (len(table), len(titles)), tuple(keys))
    cells = [_cells(column) for title, column in columns if index is None or title != index.name]
    return np.column_stack(cells) if cells else np.empty(labels.shape), labels


def _cells(column: Any) -> Array:
    """Numbers, or else objects, among which no time may pass for a number."""
    cells = np.asarray(column)
    cells = cells.astype(str) if cells.dtype.kind in "Mm" else cells
    return cells if cells.dtype.kind in "fiub" else np.fromiter(cells.tolist(), object)


def _read_pandas(table: Any, name: str) -> tuple[Array, Labels]:
    if table.ndim == 2 and table.index.dtype.kind in "iu":
        kinds = enumerate(zip(table.columns.tolist(), table.dtypes.tolist(), strict=True))
        odd = [n for n, (x, kind) in kinds if not n or kind.kind not in "fiub" or _is_suspect(x)]
        columns = [(title, x.array) for title, x in table.iloc[:, odd].items()]
        if (index := _index_among(columns, name)) is not None:
            table = table.set_index(index.name).rename(columns=lambda title: title)
    keys = [key for n, axis in enumerate(table.axes) for key in index_keys(axis, n)]
    labels = Labels(tuple(axis.name for axis in table.axes), table.shape, tuple(keys))
    values = table.to_numpy()
    return table.to_numpy(object) if values.dtype.kind in "Mm" else values, labels


def index_keys(index: Any, axis: int) -> list[Coordinate]:
    levels = map(index.get_level_values, range(index.nlevels)) if index.nlevels > 1 else [index]
    return [
        Coordinate.of(x.name, (axis,), x, True, {FREQUENCY: getattr(x, "freqstr", None)})
        for x in levels
    ]


def _is_suspect(title: Any) -> bool:
    return isinstance(title, str) and (is_time_name(title) or bool(_NAMELESS.fullmatch(title)))


def _index_among(columns: list[tuple[Any, Any]], name: str) -> Coordinate | None:
    keys = [Coordinate.of(title, (0,), column) for title, column in columns]
    index = next((key for key in keys if parsed(key).is_dated), None)
    if index is not None and len(np.unique(parsed(index).values)) < _LONG * len(index.values):
        raise ValueError(f"the dates in the column {index.name!r} of {name} repeat; {PIVOT}")
    if index is None and keys and not is_time_name(keys[0].name):
        cells = keys[0].values.tolist()
        names = {x for x in cells if isinstance(x, str) and not _NUMERAL.fullmatch(x)}
        index = keys[0] if len(names) == len(cells) > 0 else None
    for key in keys:
        if key is not index and _is_suspect(key.name) and _is_no_series(key.values):
            warn_of_input(
                f"the column {key.name!r} of {name} seems to count the rows or to be empty, but is "
                "taken as data; drop it, make it dates or the index, or give it another name"
            )
    return index


def _is_no_series(cells: Array) -> bool:
    numbers = [x for x in cells.tolist() if isinstance(x, int | float) and x == x]
    is_sorted = sorted(numbers) in (numbers, numbers[::-1])
    return len(cells) >= _FEWEST_ROWS and is_sorted and not any(isinstance(x, str) for x in cells)
