"""Tables of pandas, polars and Arrow, which all hand their columns to NumPy."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._errors import warn_of_input
from .._types import Array
from .labels import FREQUENCY, Coordinate, Labels
from .times import PIVOT, is_time_name, parsed

_NUMERAL = re.compile(r"\W*\d[\d\W]*")  # as a number or a date is, however badly spelt
_ROW_NUMBERS = ("", "Unnamed: 0", "index")  # what readers call the column of a saved index
_LONG = 0.75  # distinct dates a row, below which they repeat by design and not by accident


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
    columns, length = columns_of(table), len(table)
    keys, place = [], _index_place(columns, name)
    if place is not None:
        title, column = columns.pop(place)
        keys.append(Coordinate.of(title, (0,), column))
    titles = [title for title, _ in columns]
    if titles != [f"column_{n}" for n in range(len(titles))]:  # polars' count
        keys.append(Coordinate.of(None, (1,), np.array(titles, object)))
    labels = Labels((None if place is None else title, None), (length, len(titles)), tuple(keys))
    cells = [np.asarray(column) for _, column in columns]
    cells = [x.astype(str) if x.dtype.kind in "Mm" else x for x in cells]  # never as numbers
    cells = [x if x.dtype.kind in "fiub" else np.fromiter(x.tolist(), object) for x in cells]
    return np.column_stack(cells) if cells else np.empty(labels.shape), labels


def _read_pandas(table: Any, name: str) -> tuple[Array, Labels]:
    are_numbers = table.ndim == 1 or all(kind.kind in "fiubc" for kind in set(table.dtypes))
    if table.ndim == 2 and table.index.nlevels == 1 and table.index.dtype.kind in "iu":
        columns = (table.iloc[:, :1] if are_numbers else table).items()
        if (place := _index_place([(title, x.array) for title, x in columns], name)) is not None:
            table = table.set_index(table.columns[place]).rename(columns=lambda title: title)
    keys = [key for n, index in enumerate(table.axes) for key in index_keys(index, n)]
    labels = Labels(tuple(index.name for index in table.axes), table.shape, tuple(keys))
    values = table.to_numpy()
    return table.to_numpy(object) if values.dtype.kind in "Mm" else values, labels


def index_keys(index: Any, axis: int) -> list[Coordinate]:
    levels = map(index.get_level_values, range(index.nlevels)) if index.nlevels > 1 else [index]
    return [
        Coordinate.of(x.name, (axis,), x, True, {FREQUENCY: getattr(x, "freqstr", None)})
        for x in levels
    ]


def _index_place(columns: list[tuple[Any, Any]], name: str) -> int | None:
    for place, (title, column) in enumerate(columns):
        if (dates := parsed(Coordinate.of(title, (0,), column))).is_dated:
            if len(np.unique(dates.values)) < _LONG * len(column):
                raise ValueError(f"the dates in the column {title!r} of {name} repeat; {PIVOT}")
            return place
    if not columns:
        return None
    title, cells = columns[0][0], np.asarray(columns[0][1])
    if cells.dtype.kind in "fiu":
        is_counter = (is_time_name(title) or title in _ROW_NUMBERS) and len(cells) > 2
        if is_counter and np.all(cells[1:] >= cells[:-1]) and cells[-1] > cells[0]:
            warn_of_input(
                f"the column {title!r} of {name} seems to count the rows, but is taken as data; "
                "drop it, make it dates or the index, or give it another name"
            )
        return None
    names = {x for x in cells.tolist() if isinstance(x, str) and not _NUMERAL.fullmatch(x)}
    return 0 if len(names) == len(cells) > 0 and not is_time_name(title) else None
