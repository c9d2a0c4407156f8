"""Which axis is time, and whether its steps are in order and evenly spaced."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import warn_of_input
from .._types import Array
from . import checks
from .labels import Coordinate, Labels

_TIME_NAMES = (
    *("time", "t", "step", "date", "times", "steps", "dates", "datetime", "timestamp"),
    *("valid_time", "day", "week", "month", "year"),
)
_ISO_DATE = re.compile(r"(\d{4}-\d\d(?:-\d\d(?:[T ][\d:.]+)?)?) ?(?:Z|UTC|([+-]\d\d):?(\d\d))?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4})")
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
    if (clock := _clock(axis)) is None or not _is_dated(clock):
        return _NAMED * is_time_name(axis.names[0])
    return _DURATIONS if clock.values.dtype.kind == "m" else _DATES


def _is_dated(clock: Coordinate) -> bool:
    return bool(clock.kind) or clock.values.dtype.kind in "Mm"


def _clock(axis: Labels) -> Coordinate | None:
    """The coordinate that tells the time along an axis."""
    keys = axis.keys()
    candidates = [
        _parsed(each)
        for each in axis.coordinates
        if (each.is_key and len(keys) == 1) or is_time_name(each.name)
    ]
    if len(keys) > 1:  # a level in which times repeat is no clock
        dated = [*filter(_is_dated, map(_parsed, [*keys, *_joined(keys)]))]
        return next((each for each in dated if len(set(each.values.tolist())) == axis.size), None)
    numbers = (x for x in candidates if is_time_name(x.name) and x.values.dtype.kind in "fiu")
    return next(filter(_is_dated, candidates), None) or next(numbers, None)


def _joined(keys: list[Coordinate]) -> list[Coordinate]:
    """The levels year and month, and perhaps day, as one number."""
    levels = {str(key.name).lower(): key.values for key in keys if key.values.dtype.kind in "iu"}
    if set(levels) not in ({"year", "month"}, {"year", "month", "day"}):
        return []
    numbers = 100 * levels["year"].astype(np.int64) + levels["month"]
    return [Coordinate("date", (0,), 100 * numbers + levels["day"] if "day" in levels else numbers)]


def _parsed(coordinate: Coordinate) -> Coordinate:
    """Dates often come as the text that a file had, or as numbers such as 20240131."""
    values = coordinate.values
    if values.ndim != 1 or not values.size or coordinate.kind:
        return coordinate
    with suppress(ValueError, TypeError):
        if isinstance(values[0], str):
            return coordinate._replace(values=_dates_of(values.tolist()))
        if values.dtype.kind in "iu" and is_time_name(coordinate.name):
            parts = [re.findall(r"^((?:19|20)\d\d)(\d\d)(\d\d)?$", str(x)) for x in values]
            texts = ["-".join(filter(None, part[0])) if part else "" for part in parts]
            return coordinate._replace(values=_dates_of(texts))
    return coordinate


def _dates_of(texts: list[str]) -> Array:
    """Raises ValueError unless all are dates."""
    if all(iso := [_ISO_DATE.fullmatch(text) for text in texts]):
        parts = [match.groups("") for match in iso if match]
        dates = np.array([date for date, _, _ in parts], "datetime64")
        zones = [60 * int(h or 0) + int(h[:1] + m or 0) for _, h, m in parts]
        return dates - np.array(zones, "timedelta64[m]") if any(zones) else dates
    if not all(short := [_DAY_AND_MONTH.fullmatch(text) for text in texts]):
        raise ValueError
    candidates = []
    for month, day in ((1, 2), (2, 1)):
        with suppress(ValueError):
            dated = [f"{x[3]}-{x[month]:0>2}-{x[day]:0>2}" for x in short if x]
            candidates.append(np.array(dated, "datetime64[D]"))
    return min(candidates, key=lambda dates: np.abs(np.diff(dates)).sum())  # the smoother one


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
    if (clock := _clock(axis)) is None or axis.size < 2:
        return
    clock = _unwound(clock)
    values = clock.values
    if np.any(values != values):
        raise ValueError(f"one of the times that label {name} is missing; drop that step")
    if np.any(values[1:] < values[:-1]):
        raise ValueError(f"the times that label {name} go backwards; sort it")
    if not regular or (n := _first_irregular(clock)) is None:
        return
    before, after = (str(x).removesuffix("T00:00:00") for x in _shown(clock)[n : n + 2])
    if values[n] == values[n + 1]:
        fault, remedy = f"repeat {before}", "merge those rows"
    else:
        fault = f"skip from {before} to {after}"
        remedy = "fill the gap with rows of NaN, by asfreq, resample or reindex"
    warn_of_input(
        f"the times that label {name} {fault}, but each row counts as one step; {remedy}, or use "
        "a ContinuousModel with times"
    )


def _shown(clock: Coordinate) -> Any:
    is_plain = not clock.kind and clock.values.dtype.kind == "M"
    return clock.values.astype("datetime64[s]") if is_plain else clock.restored()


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
    with suppress(ImportError, ValueError):
        if clock.kind.startswith("zone"):
            times = np.asarray(clock.restored().tz_localize(None))
        elif clock.kind.startswith("period"):
            times = np.asarray(clock.restored().to_timestamp())
    return times.astype("datetime64[D]") if times.dtype.kind == "M" else None


def check_same_steps(axis: Labels, name: str, other: Labels, source: str) -> None:
    """Each step of `axis` leads from one of `other` to the next, and is dated by either."""
    first, second = _clock(axis), _clock(other)
    if first is None or second is None or not (_is_dated(first) and _is_dated(second)):
        return
    are_dates = first.values.dtype.kind == second.values.dtype.kind == "M"
    is_alike = are_dates or first.kind == second.kind
    count = min(axis.size, other.size - 1)
    starts = (np.array_equal(first.values[:count], second.values[n : n + count]) for n in (0, 1))
    if is_alike and not any(starts):
        warn_of_input(
            f"{name} and {source} are labelled with different times, but are matched row by row; "
            f"reindex {name} to the times of {source}"
        )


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


def axis_of(stamps: list[tuple[Any, Any]]) -> Labels:
    name, values = stamps[0][0], np.array([value for _, value in stamps])
    return Labels((name,), (len(stamps),), (Coordinate.of(name, (0,), values),))


def checked_times(times: Any) -> Array:
    values = np.asarray(times)
    dated = values.dtype == object and values.size and hasattr(values.flat[0], "year")
    if dated or values.dtype.kind in "Mm":
        raise TypeError(
            "times must be numbers in the model's unit of time, not dates or durations; for days, "
            "use (times - times[0]) / numpy.timedelta64(1, 'D')"
        )
    return checks.ascending(times, "times")
