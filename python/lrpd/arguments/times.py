"""Which axis is time, and whether its steps are in order and evenly spaced."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from .._errors import muted, warn_of_input
from .._types import Array
from .labels import Coordinate, Labels

PIVOT = (
    "a long table needs a column for each series, from unstack() or "
    "pivot(index='date', columns='station', values='value'), with on= for columns= in polars"
)
_TIME_NAMES = (
    *("time", "t", "step", "date", "times", "steps", "dates", "datetime", "timestamp"),
    *("valid_time", "day", "week", "month", "year"),
)
_SPELLINGS = (  # of a day, with spaces for whatever separates its parts
    *("%Y %m %d", "%Y %m", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %Y", "%d %B %Y", "%B %d %Y", "%B %Y"),
)
_LIKE_A_DATE = re.compile(r"\d{4}-\d\d|\w+[-/. ]\w+[-/., ]+\d\d|[A-Za-z]{3}\W\d{4}")
_COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)?$")  # such as 20240131
_DAY_AND_TIME = re.compile(r"(?:T| (?=\d+:))(\d\d?)(.*?) ?(?:Z|UTC)?$")
_CYCLES = {"month": 12, "week": 53, "day": 366}  # counts that start again
_SKIP = 1.5  # of the shortest step: months, and days that change the clocks, stay below it
_DATES, _DURATIONS, _NAMED = 3, 2, 1  # how surely labels stand for time


def time_axis(labels: Labels, name: str) -> int | None:
    """Dates and periods count first, then durations, then the name of the axis."""
    scores = [
        (_sureness(labels.along([axis])), str(title).lower() == "time", is_time_name(title))
        for axis, title in enumerate(labels.names)
    ]
    best = max(scores, default=(0, False, False))
    if not best[0]:
        return None
    axis = scores.index(best)
    rivals = [n for n, score in enumerate(scores) if score[0] == best[0] and labels.shape[n] > 1]
    is_tied = len(rivals) > 1 and scores.count(best) > 1
    if is_tied or (axis > 0 and scores[0][2] and not best[1] and min(labels.shape) > 1):
        warn_of_input(
            f"more than one axis of {name} could be time, and axis {axis} is taken for it; name "
            'that axis alone "time", or pass a plain array with time first'
        )
    return axis


def is_time_name(title: Any) -> bool:
    return str(title).lower() in _TIME_NAMES


def _sureness(axis: Labels) -> int:
    if (clock := clock_of(axis)) is None or not clock.is_dated:
        return _NAMED * is_time_name(axis.names[0])
    return _DURATIONS if clock.values.dtype.kind == "m" else _DATES


def clock_of(axis: Labels) -> Coordinate | None:
    """The coordinate that tells the time along an axis."""
    if len(keys := axis.keys()) > 1:  # a level in which times repeat is no clock
        dated = [each for each in map(parsed, [*keys, *_joined(keys)]) if each.is_dated]
        return next((each for each in dated if _distinct(each) == axis.size), None)
    candidates = [parsed(x) for x in axis.coordinates if x.is_key or is_time_name(x.name)]
    numbers = [x for x in candidates if x.values.dtype.kind in "fiu"]
    counts = (x for x in numbers if is_time_name(x.name) or np.all(x.values[1:] > x.values[:-1]))
    return next((x for x in candidates if x.is_dated), None) or next(counts, None)


def _distinct(key: Coordinate) -> int:
    return len(set(key.values.tolist()))


def _joined(keys: list[Coordinate]) -> list[Coordinate]:
    """The levels year and month, and perhaps day, as one number."""
    levels = {str(key.name).lower(): key.values for key in keys if key.values.dtype.kind in "iu"}
    if set(levels) not in ({"year", "month"}, {"year", "month", "day"}):
        return []
    numbers = 100 * levels["year"].astype(np.int64) + levels["month"]
    return [Coordinate("date", (0,), 100 * numbers + levels["day"] if "day" in levels else numbers)]


def parsed(coordinate: Coordinate) -> Coordinate:
    """Dates from text, or from numbers such as 20240131, if most are. The others are NaT."""
    values = coordinate.values
    if values.ndim != 1 or not values.size or coordinate.kind:
        return coordinate
    if is_time_name(coordinate.name) and _COMPACT.match(str(values[0])):
        texts = [_COMPACT.sub(r"\1 \2 \3", str(x)) for x in values]
    elif any(isinstance(x, str) and _LIKE_A_DATE.match(x.strip()) for x in values[:2]):
        texts = [str(x).strip() for x in values]
    else:
        return coordinate
    dates = _dates_of(tuple(texts))
    return coordinate._replace(values=dates) if np.isnat(dates).mean() < 0.5 else coordinate


@lru_cache(maxsize=2)  # an axis is asked for its times several times in a row
def _dates_of(texts: tuple[str, ...]) -> Array:
    """Of the spellings that fit, such as day or month first, that with the most even steps."""
    spellings = [x for x in _SPELLINGS if any(_date(text, x) for text in texts[:2])] or [""]
    readings = [np.array([_date(text, x) for text in texts], "datetime64[us]") for x in spellings]
    return min(readings, key=lambda x: (np.isnat(x).sum(), np.abs(np.diff(x, 2)).sum()))


def _date(text: str, spelling: str) -> datetime.datetime | None:
    """In UTC, if it has an offset."""
    day, hour, rest, *_ = *_DAY_AND_TIME.split(text), "", ""
    with suppress(ValueError, OverflowError):
        date = datetime.datetime.strptime(" ".join(re.findall(r"\w+", day)), spelling)
        time = datetime.time.fromisoformat(f"{hour:0>2}{rest}")
        return date.combine(date, time, None) - (time.utcoffset() or datetime.timedelta())
    return None


def _unwound(clock: Coordinate) -> Coordinate:
    """Months, weeks or days of the year, counted on past its end."""
    values, length = clock.values, _CYCLES.get(str(clock.name).lower(), 0)
    if values.dtype.kind not in "iu" or not 0 <= values.min() <= values.max() <= length:
        return clock
    steps = np.diff(values.astype(np.int64))
    steps[(values[1:] <= 1) & (values[:-1] >= length - 1)] = 1
    return clock._replace(values=np.cumsum(np.r_[values[0], steps]))


def check_steps(axis: Labels, name: str, *, regular: bool) -> None:
    """Time must run forwards. If the steps are to be `regular`, it warns of the first gap."""
    if (clock := clock_of(axis)) is None or axis.size < 2:
        _check_levels(axis, name)
        return
    if clock.name is None:  # numbers such as 202401
        clock = parsed(clock._replace(name="date"))._replace(name=None)
    values = (unwound := _unwound(clock)).values
    given = next((x for x in axis.coordinates if x.name == clock.name), clock)
    times = f"the times that label {name}" + (f" ({clock.name!r})" if clock.name else "")
    if (unknown := values != values).any():
        fault = f"{times} have {given.shown(n := int(unknown.argmax()))!r} in row {n}"
        if not isinstance(given.values[n], str):
            raise ValueError(f"{fault}, so one is missing; drop that step")
        warn_of_input(f"{fault}, which is not a date as the others are; correct or drop that row")
    elif (back := values[1:] < values[:-1]).any():
        raise ValueError(f"{times} go backwards after {given.shown(int(back.argmax()))}; sort it")
    elif regular and (first := _first_irregular(unwound)) is not None:
        fault = f"skip from {given.shown(first)} to {given.shown(first + 1)}"
        remedy = "fill the gap with rows of NaN, by asfreq, resample, upsample or reindex"
        if values[first] == values[first + 1]:
            fault, remedy = f"repeat {given.shown(first)}", "merge those rows, pivot a long table"
        warn_of_input(
            f"{times} {fault}, but each row counts as one step; {remedy}, or use a "
            "ContinuousModel with times"
        )


def _check_levels(axis: Labels, name: str) -> None:
    """An index that is no clock. Dates that repeat beside names can only be stacked series."""
    first = axis.keys(0)[0].values if len(axis.keys(0)) == 1 < axis.size else np.array("")
    if first.dtype.kind in "fiu" and np.all(first[1:] < first[:-1]):
        warn_of_input(f"the numbers that label the steps of {name} fall; sort it, or drop them")
    levels = [parsed(key) for key in axis.keys(0) if 1 < _distinct(key) < axis.size]
    others = [x for x in levels if not (x.is_dated or is_time_name(x.name) or x.name == "hour")]
    if len(levels) > 1 and others:
        fault = f"the rows of {name} seem to stack series, such as {others[0].shown(0)!r}"
        if any(x.is_dated for x in levels) and others[0].values.dtype.kind in "OSU":
            raise ValueError(f"{fault}; {PIVOT}")
        warn_of_input(f"{fault}, but each counts as one step; {PIVOT}")


def _first_irregular(clock: Coordinate) -> int | None:
    steps = np.diff(clock.values).astype(np.float64)
    irregular = (steps == 0.0) | (steps > _SKIP * steps.min(where=steps > 0.0, initial=np.inf))
    if irregular.any() and (days := _days(clock)) is not None and np.is_busday(days).all():
        counts = np.busday_count(days[:-1], days[1:])
        irregular = counts > 1 if counts.min() == 1 else irregular
    return int(irregular.argmax()) if irregular.any() else None


def _days(clock: Coordinate) -> Array | None:
    """The local dates."""
    times = clock.values
    with suppress(ImportError, ValueError), muted():
        if clock.kind.startswith("zone"):
            times = np.asarray(clock.restored().tz_localize(None))
        elif clock.kind.startswith("period"):
            times = np.asarray(clock.restored().to_timestamp())
    return times.astype("datetime64[D]") if times.dtype.kind == "M" else None


def stamp_of(row: Any) -> tuple[Any, Any] | None:
    """The name and the value of the time that a row of a table has kept."""
    if hasattr(row, "isna"):
        stamp = getattr(row, "name", None)
        return (None, stamp) if hasattr(stamp, "year") else None
    if hasattr(row, "coords"):
        scalars = [(key, x.values[()]) for key, x in row.coords.variables.items() if not x.ndim]
        dated = [x for x in scalars if hasattr(x[1], "year") or isinstance(x[1], np.datetime64)]
        return max(dated, key=lambda pair: is_time_name(pair[0]), default=None)
    return None
