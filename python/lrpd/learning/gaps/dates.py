"""What the times of a table tell: the periods to try, and at which step other times fall."""

from __future__ import annotations

import warnings
from importlib import import_module
from typing import Any

import numpy as np

from ..._types import Array
from ...arguments.labels import FREQUENCY, Coordinate, Labels
from ...arguments.times import parsed

_DAYS = 1.0, 7.0, 365.25  # in the usual cycles
_WHOLE = 0.005  # the share by which a period may miss a whole number, as twelve months do
_FARTHEST = 1e7  # steps
_OFF_GRID = 0.25  # of a step. The lengths of months stay within it


def _key(times: Labels | None) -> Coordinate | None:
    keys = times.keys() if times else []
    if len(keys) != 1 or not keys[0].values.size:
        return None
    key = parsed(keys[0])
    return key if key.values.dtype.kind in "Mmiuf" and np.all(key.values == key.values) else None


def _elapsed(key: Coordinate, origin: Coordinate) -> Array:
    """Since the first time of `origin`: in days for dates, else as they are counted."""
    elapsed = key.values - origin.values[0]
    return elapsed / np.timedelta64(1, "D") if elapsed.dtype.kind == "m" else elapsed.astype(float)


def _pandas_grid(key: Coordinate, count: int, before: int = 0) -> Any:
    """So many times from the first on, and some before, if pandas has a rule such as weekdays."""
    if key.values.dtype.kind != "M":
        return None
    try:
        pandas = import_module("pandas")
    except ImportError:
        return None
    index = pandas.DatetimeIndex(key.restored())
    with warnings.catch_warnings():  # of a change in its type, of which either will do
        warnings.simplefilter("ignore")
        rule = dict(key.attributes).get(FREQUENCY) or index.inferred_freq
    if not rule:
        return None
    start = pandas.date_range(end=index[0], periods=before + 1, freq=rule)[0]
    return pandas.date_range(start, periods=before + count, freq=rule)


def usual_periods(times: Labels | None) -> tuple[float, ...]:
    """A day, a week and a year, in steps."""
    if (key := _key(times)) is None:
        return ()
    if key.kind.startswith("period"):
        key = Coordinate.of(None, (0,), key.restored()[[0, -1]].to_timestamp())
    elif key.values.dtype.kind not in "Mm":
        return ()
    assert times is not None
    periods = np.array(_DAYS) * (times.size - 1) / max(_elapsed(key, key)[-1], 1e-12)
    whole = np.rint(periods)
    is_whole = np.abs(periods - whole) < np.minimum(_WHOLE * periods, 0.1)
    return tuple(np.where(is_whole, whole, periods).tolist())


def steps_of(times: Labels | None, record: Labels | None) -> Array | None:
    """The step of the `record` for each of the `times`, or None if they do not tell."""
    key, origin = _key(times), _key(record)
    if key is None or origin is None:
        return None
    is_date = [x.values.dtype.kind == "M" or bool(x.kind) for x in (key, origin)]
    if not any(is_date) and key.values[0] == 0:  # rows that are only counted
        return None
    kinds = [
        (x.values.dtype.kind in "Mm", x.kind * (x.values.dtype.kind != "M")) for x in (key, origin)
    ]
    if kinds[0] != kinds[1]:
        if not is_date[0]:
            return None
        raise ValueError("ys has times of another kind than the fit had; give it the same kind")
    known, elapsed = _elapsed(origin, origin), _elapsed(key, origin)
    if not np.all((spans := np.diff(known)) > 0.0):
        return None
    spacing = spans[spans < 1.5 * np.median(spans)].mean()  # the fit may have skipped some
    steps = np.interp(elapsed, known, np.arange(len(known)))
    steps += (elapsed - np.clip(elapsed, known[0], known[-1])) / spacing
    if np.abs(steps).max() > _FARTHEST:
        raise ValueError("ys lies too far from the times of the fit; fit the imputer anew")
    before = max(-int(steps.min()) + 1, 0)
    grid = _pandas_grid(origin, max(int(steps.max()), 0) + 2, before)
    if grid is not None and (places := grid.get_indexer(key.restored())).min() >= 0:
        return np.asarray(places) - before
    if np.abs(steps - np.rint(steps)).max() > _OFF_GRID:
        raise ValueError("ys has times between the steps of the fit; resample it to those")
    return np.rint(steps).astype(int)


def following(record: Labels | None, count: int) -> Labels | None:
    """The times of the steps after the `record`."""
    if record is None or (key := _key(record)) is None:
        return None
    if (grid := _pandas_grid(key, record.size + count)) is not None:
        ahead = Coordinate.of(key.name, (0,), grid[record.size :])._replace(
            attributes=key.attributes
        )
    else:
        ahead = key._replace(
            values=key.values[-1] + np.diff(key.values[-2:]) * (1 + np.arange(count))
        )
    return Labels(record.names, (count,), (ahead,))
