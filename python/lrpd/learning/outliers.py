"""Gross outliers and sentinels: a few values that a wide gap sets apart from their series."""

from __future__ import annotations

import numpy as np

from .._errors import warn_of_input
from .._types import Array
from .data import ObservationTable

# The gap, in the distances from the median to its near side. The second serves for a series whose
# other values reach no further than so many interquartile ranges, where it is about 9 deviations.
_GAP, _LIGHT_GAP, _LIGHT_REACH = 8.0, 2.5, 3.0
_FEWEST, _AMPLE, _FEWEST_LIGHT = 5, 20, 50  # different values before the gap
_GROSS = 100.0  # times their range: with such a gap, or with a usual sentinel, fewer will do
_SENTINELS = 99.0, 999.0, 9999.0, 99999.0, 999999.0, 99.9, 999.9, 9999.9, 32767.0, 32768.0, 1e20
_MOST_KINDS, _MOST_SHARE = 3, 0.02  # of different values beyond it: so many, or this share
_CHUNK_CELLS = 2**18


def without_outliers(
    table: ObservationTable, bounds: tuple[Array, Array] | None = None, known: Array | None = None
) -> Array:
    """The values, with NaN and a warning for those, and for what lies outside the `bounds`.

    More steps of the same series may be `known`.
    """
    values = table.values
    marks = np.zeros(values.shape, bool)
    if bounds is not None:
        marks = (values < bounds[0]) | (values > bounds[1])
    pool = np.where(marks, np.nan, values)
    pool = pool if known is None else np.vstack([known, pool])
    for first in range(0, pool.shape[1], width := max(_CHUNK_CELLS // max(len(pool), 1), 1)):
        series = np.s_[:, first : first + width]
        lowest, highest = -_highest(-pool[series]), _highest(pool[series])
        marks[series] |= (values[series] < lowest) | (values[series] > highest)
    if not marks.any():
        return values
    step, column = np.unravel_index(marks.argmax(), marks.shape)
    more = int(marks.sum()) - 1
    warn_of_input(
        f"ys has the value {values[step, column]:g} {table.cell(int(step), int(column))}, which "
        f"lies {'outside bounds or ' * (bounds is not None)}far from the rest of its series"
        f"{f', and {more} more like it' * bool(more)}. Such values are not learnt from; mark a "
        "missing value with NaN"
    )
    return np.where(marks, np.nan, values)


def _highest(values: Array) -> Array:
    """Each series' highest value before such a gap, or infinity."""
    if len(values) <= _FEWEST:
        return np.full(values.shape[1], np.inf)
    ordered, counts = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)
    places = (np.array([[0.02], [0.25], [0.5], [0.75]]) * np.maximum(counts - 1, 0)).astype(int)
    low, lower, median, upper = np.take_along_axis(ordered, places, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        gaps, reach = np.diff(ordered, axis=0), np.maximum(ordered[:-1] - median, median - low)
        kinds = np.cumsum(gaps > 0.0, axis=0)
        is_light = (kinds >= _FEWEST_LIGHT) & (reach < _LIGHT_REACH * (upper - lower))
        # The reach of a few values may be short by chance.
        usual = _GAP * np.maximum(_AMPLE / np.maximum(kinds, 1), 1.0) ** 2
        is_wide = (gaps > np.where(is_light, _LIGHT_GAP, usual) * reach) & (kinds >= _FEWEST)
        whole = ordered[:-1] - ordered[0]
        is_wide |= (gaps > _GROSS * whole) & (whole > 0.0) & (counts >= _AMPLE)
        is_wide |= (gaps > _GAP * reach) & np.isin(np.abs(ordered[1:]), _SENTINELS)
    is_few = kinds[-1] - kinds < np.maximum(_MOST_KINDS, _MOST_SHARE * counts)
    found = is_wide & is_few & (ordered[:-1] >= median)
    return np.where(found.any(axis=0), ordered[found.argmax(axis=0), range(len(counts))], np.inf)
