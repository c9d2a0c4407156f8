"""A table with gaps: its labels, its standardisation, and the cells held out for validation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from .._types import Array
from ..arguments.labels import Labels
from ..arguments.matching import Order, rearranged
from ..arguments.observations import Steps
from ..linalg import small
from ..linalg.precision import HALF_DIGITS, SMALLEST

_FEWEST_STEPS, _FEWEST_OBSERVATIONS = 8, 30  # below which nothing is left to hold out
CONSTANT_STD = HALF_DIGITS  # of its scale: the standard deviation of a constant series
SIGNIFICANT = 3e-3  # the least relative change in the held-out error that tells two fits apart
_FEWEST_FOR_SCALE = 3  # observations, from which on a series has a scale of its own
_FOLDS = 4  # one in so many series or stretches of time is held out under the gaps of another
_STRETCH = 2  # the length of such a stretch, in typical gaps, so that whole outages fit in
_OUTAGE = 8  # steps in a typical gap, from which on the gaps are copied between series
_LEAST_HELD_OUT = 0.05  # of the observations; single cells make up what the copied gaps lack
_WIDTH_95 = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True, eq=False)
class ObservationTable:
    """A caller's `ys` as an array, with its labels."""

    values: Array  # (T, k), with NaN in the gaps
    times: Labels | None
    labels: Labels | None  # of a step
    shape: tuple[int, ...]  # of a step

    @classmethod
    def of(cls, ys: Any, order: Order | None = None) -> ObservationTable:
        """Its series may be labelled as in `order`."""
        is_series = (hasattr(ys, "shape") or hasattr(ys, "__array__")) and len(np.shape(ys)) == 1
        steps = Steps(ys, "ys", 1 if is_series else None, order, fixed=True, regular=True)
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
        labels = first and first.labels
        shape = () if is_series else labels.shape if labels else values.shape[1:]
        table = cls(values, steps.times, labels, shape)
        if (is_infinite := np.isinf(values)).any():
            cell = table.cell(*np.argwhere(is_infinite)[0])
            raise ValueError(f"ys contains infinity {cell}; mark a missing value with NaN")
        return table

    def cell(self, step: int, column: int) -> str:
        """Its place and its labels, for a message."""
        place = ", ".join(map(str, np.unravel_index(column, self.shape) if self.shape else (0,)))
        text = f"at step {step} of series {place}"
        pairs = (self.times, step), (self.labels, column)
        names = [key.shown(0) for x, n in pairs if x for key in x.taken(np.array([n])).keys(0)]
        return f"{text} ({', '.join(names)})" if names else text

    def require_enough(self) -> None:
        if len(self.values) and self.labels is not None and not self.labels.size:
            raise ValueError("ys has no columns of values; check the separator of its file")
        observed = ~np.isnan(self.values)
        dated = observed.any(axis=1).sum()
        if dated < _FEWEST_STEPS or observed.sum() < _FEWEST_OBSERVATIONS:
            raise ValueError(
                f"ys has too little data to learn from: {observed.sum()} observations in {dated} "
                f"sample(s) of {observed.shape[1]} feature(s). It takes at least "
                f"{_FEWEST_OBSERVATIONS} at {_FEWEST_STEPS} steps, with time first"
            )


@dataclass(frozen=True, eq=False)
class Standardized:
    """The series that are not constant, each with zero mean and unit variance."""

    values: Array  # (T, m), with zero in the gaps
    observed: Array
    columns: Array  # their places in the table
    centres: Array  # of all series; NaN where there is no observation
    scales: Array  # of all series; zero for one that is constant or never observed

    @classmethod
    def of(cls, table: Array) -> Standardized:
        observed = ~np.isnan(table)
        counts = observed.sum(axis=0)
        first = table[observed.argmax(axis=0), np.arange(len(counts))]
        values = np.where(observed, table - first, 0.0)
        sizes = np.abs(values).max(axis=0)  # in which no square overflows
        values /= np.where(sizes > 0.0, sizes, 1.0)
        means = values.sum(axis=0) / np.maximum(counts, 1)
        values -= observed * means
        scales = sizes * np.sqrt(np.einsum("ti,ti->i", values, values) / np.maximum(counts - 1, 1))
        if (typical := scales[(counts >= _FEWEST_FOR_SCALE) & (scales > 0.0)]).size:
            few = (counts > 0) & (counts < _FEWEST_FOR_SCALE)
            scales[few] = np.maximum(scales[few], np.median(typical))
        elif np.all(counts < _FEWEST_FOR_SCALE):
            raise ValueError(
                f"ys has too little data to learn from: no series has {_FEWEST_FOR_SCALE} values"
            )
        if not scales.max() < SMALLEST**-0.5:
            raise ValueError("the variances of ys overflow float64; rescale it")
        columns = np.flatnonzero(scales)
        values = np.ascontiguousarray(values[:, columns]) * (sizes[columns] / scales[columns])
        return cls(values, observed.take(columns, 1), columns, first + sizes * means, scales)

    @classmethod
    def by(cls, table: Array, centres: Array, scales: Array) -> Standardized:
        """With the centres and scales of another table."""
        columns = np.flatnonzero(scales)
        values = table.take(columns, 1)
        values -= centres[columns]
        values /= scales[columns]
        values[gaps := np.isnan(values)] = 0.0
        return cls(values, ~gaps, columns, centres, scales)

    def without(self, heldout: Array) -> Standardized:
        values = np.where(heldout, 0.0, self.values)
        return replace(self, values=values, observed=self.observed & ~heldout)


def held_out(observed: Array, rng: np.random.Generator) -> Array:
    """A mask of validation cells. It copies real gaps, so that the cells are as hard to fill."""
    steps, gaps = len(observed), ~observed
    typical = gaps.sum() / max(gaps[0].sum() + (gaps[1:] & observed[:-1]).sum(), 1)
    heldout = np.zeros_like(observed)
    if typical >= _OUTAGE:  # the time matters too: at either end, a fill is an extrapolation
        series = np.flatnonzero(rng.permutation(observed.shape[1]) % _FOLDS == 0)
        donors = rng.choice(np.flatnonzero(gaps.any(axis=0)), len(series))
        heldout[:, series] = gaps[:, donors] & observed[:, series]
        heldout &= (observed & ~heldout).sum(axis=0) >= _FEWEST_FOR_SCALE
    if heldout.sum() < _LEAST_HELD_OUT * observed.sum():
        length = int(np.clip(_STRETCH * typical, 1, steps // (2 * _FOLDS) or 1))
        chosen = (np.arange(steps) // length + rng.integers(_FOLDS)) % _FOLDS == 0
        lag = rng.integers(steps // _FOLDS, steps - steps // _FOLDS)
        heldout |= np.roll(gaps, lag, axis=0) & chosen[:, None] & observed
    lacking = _LEAST_HELD_OUT - heldout.sum() / observed.sum()
    if lacking > 0.0 or heldout.sum() < _FEWEST_STEPS:
        share = max(lacking, _FEWEST_STEPS / observed.sum())
        heldout |= observed & (rng.random(observed.shape, np.float32) < share)
    kept = heldout & ((observed & ~heldout).sum(axis=0) >= _FEWEST_FOR_SCALE)
    if kept.any():
        return kept
    return heldout if heldout.any() else observed & (observed.cumsum(axis=0) == _FEWEST_FOR_SCALE)


def stretches(cells: Array) -> int:
    """The number of runs of marked cells along time."""
    return int(np.sum(cells[1:] & ~cells[:-1]) + np.sum(cells[0]))


@dataclass(frozen=True, eq=False)
class LearningStats:
    """The statistics of `learn_model`, on observations held out in the shapes of the gaps."""

    history: Array
    """The held-out error after each iteration, in standard deviations of its series."""
    ranks: Array
    """The rank in each iteration."""
    held_out: int
    """The number of held-out observations."""
    rmse: float
    """Their root mean square error in the chosen iteration, in the units of `ys`."""
    coverage: float
    """The share of them within its 95% intervals."""


def rms(errors: Array) -> float:
    return small.norm(errors) / math.sqrt(len(errors))


def coverage(errors: Array, variances: Array) -> float:
    """The share of the errors within their 95% intervals."""
    return float(np.mean(errors**2 <= _WIDTH_95**2 * variances))


def mean_squares(table: Array) -> Array:
    """For each column, over its entries that are not NaN."""
    return np.nansum(table**2, axis=0) / np.maximum((~np.isnan(table)).sum(axis=0), 1)
