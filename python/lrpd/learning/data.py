"""A table with gaps: its labels, its units, and the cells that are held out to judge a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from ..arguments.labels import Labels
from ..arguments.matching import Order, rearranged
from ..arguments.observations import Steps

_FEWEST_STEPS, _FEWEST_READINGS = 8, 30  # below which nothing is left to hold out
CONSTANT = 1e-8  # the deviation of a constant series in a model, as a share of its scale
_FEW = 3  # readings, from which on a series shows its own scale
_HELD_EVERY = 4  # stretches of time: one in so many loses the cells of another's gaps
_STRETCH = 2  # its length, in typical gaps, so that whole outages fit in
_OUTAGE = 8  # steps in a typical gap, from which on series lend each other their gaps
_LEAST_HELD = 0.05  # of the readings; single cells make up what the shapes do not hide
_LARGEST = 1e150  # of a standard deviation


@dataclass(frozen=True, eq=False)
class Readings:
    values: Array  # (T, k), with NaN in the gaps
    times: Labels | None
    labels: Labels | None  # of a step
    shape: tuple[int, ...]  # of a step

    @classmethod
    def of(cls, ys: Any) -> Readings:
        is_series = not isinstance(ys, list | tuple) and getattr(ys, "ndim", 2) == 1
        steps = Steps(ys, "ys", 1 if is_series else None, None, fixed=True, regular=True)
        rows = list(steps)
        first = next((row for row in rows if row is not None), None)
        values = np.full((len(rows), 0 if first is None else first.values.size), np.nan)
        order = first and Order.of(first.labels, "the first step of ys")
        for n, row in enumerate(rows):
            if row is None:
                continue
            places = None
            if order is not None and row.labels is not None:
                places = order.places(row.labels, f"ys[{n}]", fewer=True)
            if len(step := rearranged(row.values, places)) != values.shape[1]:
                raise ValueError(f"ys[{n}] must have {values.shape[1]} entries, not {len(step)}")
            values[n] = step
        if np.isinf(values).any():
            raise ValueError("ys contains infinity; mark a missing value with NaN")
        seen = ~np.isnan(values)
        if (dated := seen.any(axis=1).sum()) < _FEWEST_STEPS or seen.sum() < _FEWEST_READINGS:
            raise ValueError(
                f"ys has too little data to learn from: {seen.sum()} readings at {dated} steps. It "
                f"takes at least {_FEWEST_READINGS} at {_FEWEST_STEPS} steps, with time first"
            )
        labels = first and first.labels
        return cls(
            values,
            steps.times,
            labels,
            () if is_series else labels.shape if labels else values.shape[1:],
        )


@dataclass(frozen=True, eq=False)
class Standard:
    """The series that vary, each in its own units."""

    values: Array  # (T, m), with zero in the gaps
    seen: Array
    columns: Array  # their places in the table
    centres: Array  # of all series; NaN where there is no reading
    scales: Array  # of all series; zero for one that is constant or never read

    @classmethod
    def of(cls, table: Array) -> Standard:
        seen = ~np.isnan(table)
        counts = seen.sum(axis=0)
        first = table[seen.argmax(axis=0), np.arange(len(counts))]
        values = np.where(seen, table - first, 0.0)
        sizes = np.abs(values).max(axis=0)  # in which no square overflows
        values /= np.where(sizes > 0.0, sizes, 1.0)
        means = values.sum(axis=0) / np.maximum(counts, 1)
        values -= seen * means
        scales = sizes * np.sqrt(np.einsum("ti,ti->i", values, values) / np.maximum(counts - 1, 1))
        if (typical := scales[(counts >= _FEW) & (scales > 0.0)]).size:
            few = (counts > 0) & (counts < _FEW)
            scales[few] = np.maximum(scales[few], np.median(typical))
        elif np.all(counts < _FEW):
            raise ValueError(f"ys has too little data to learn from: no series has {_FEW} readings")
        if not scales.max() < _LARGEST:
            raise ValueError("the variances of ys overflow float64; rescale it")
        columns = np.flatnonzero(scales)
        values = np.ascontiguousarray(values[:, columns]) * (sizes[columns] / scales[columns])
        return cls(values, seen.take(columns, 1), columns, first + sizes * means, scales)

    def without(self, hidden: Array) -> Standard:
        return replace(self, values=np.where(hidden, 0.0, self.values), seen=self.seen & ~hidden)


def held_out(seen: Array, rng: np.random.Generator) -> Array:
    """Readings under the gaps of other times or series, so that they are as hard to fill."""
    steps, gaps = len(seen), ~seen
    typical = gaps.sum() / max(gaps[0].sum() + (gaps[1:] & seen[:-1]).sum(), 1)
    hidden = np.zeros_like(seen)
    if typical >= _OUTAGE:  # when it comes matters too: at either end, a fill is an extrapolation
        series = np.flatnonzero(rng.permutation(seen.shape[1]) % _HELD_EVERY == 0)
        models = rng.choice(np.flatnonzero(gaps.any(axis=0)), len(series))
        hidden[:, series] = gaps[:, models] & seen[:, series]
        hidden &= (seen & ~hidden).sum(axis=0) >= _FEW
    if hidden.sum() < _LEAST_HELD * seen.sum():
        length = int(np.clip(_STRETCH * typical, 1, steps // (2 * _HELD_EVERY) or 1))
        chosen = (np.arange(steps) // length + rng.integers(_HELD_EVERY)) % _HELD_EVERY == 0
        lag = rng.integers(steps // _HELD_EVERY, steps - steps // _HELD_EVERY)
        hidden |= np.roll(gaps, lag, axis=0) & chosen[:, None] & seen
    if (lacking := _LEAST_HELD - hidden.sum() / seen.sum()) > 0.0 or hidden.sum() < _FEWEST_STEPS:
        share = max(lacking, _FEWEST_STEPS / seen.sum())
        hidden |= seen & (rng.random(seen.shape, np.float32) < share)
    kept = hidden & ((seen & ~hidden).sum(axis=0) >= _FEW)
    return kept if kept.any() else hidden if hidden.any() else seen & (seen.cumsum(axis=0) == _FEW)


@dataclass(frozen=True, eq=False)
class LearningStats:
    """How `learn_model` went, as judged on readings that were hidden in the shapes of the gaps."""

    history: Array
    """The error on those readings after each round, in standard deviations of their series."""
    ranks: Array
    """The rank in each round."""
    held_out: int
    """Their number."""
    rmse: float
    """Their root mean square error for the chosen round, in the units of `ys`."""
    coverage: float
    """The share of them within its 95% intervals."""


WIDTH_95 = 1.959964  # standard deviations
