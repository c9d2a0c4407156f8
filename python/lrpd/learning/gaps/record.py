"""A table with the model that was fitted to it, which fills its gaps and those of later rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import warn
from ..._types import Array
from ...arguments.matching import Order, rearranged
from ...arguments.results import Labelling
from ...covariance.factor_analysis import FA
from ...covariance.gaussian import Gaussian, with_labels
from ...filtering.estimates import Estimates
from ...linalg.precision import MOST_ENTRIES
from ..data import ObservationTable, Standardized
from ..outliers import without_outliers
from . import dates
from .table_model import TableModel

_GROWTH, _FEWEST_BENDS = 10.0, 8  # of a series' roughness from its first quarter to its last
_MOST_MATCHES = 64  # steps of the record that are tried as the start of other rows
_FEWEST_REPEATED = 5  # different values, so that counts or zeros do not match by chance


@dataclass(frozen=True, eq=False)
class Record:
    table: ObservationTable  # without its outliers
    bounds: tuple[Array, Array] | None
    centres: Array
    scales: Array
    model: TableModel | None  # None if every series is constant

    @classmethod
    def fitted(
        cls,
        table: ObservationTable,
        rank: int | None,
        periods: tuple[float, ...] | None,
        bounds: tuple[Array, Array] | None,
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> Record:
        table = replace(table, values=without_outliers(table, bounds))
        table.require_enough()
        data, model = Standardized.of(table.values), None
        if data.columns.size:
            hints = dates.usual_periods(table.times)
            model = TableModel.fitted(data, rank, periods, hints, rng, report)
        return cls(table, bounds, data.centres, data.scales, model)

    @property
    def order(self) -> Order | None:
        return Order.of(self.table.labels, "the data of the fit")

    def own_estimates(self) -> Estimates:
        return self._estimates(self.table.values, 0, np.s_[:], self.table)

    def forecast(self, count: int) -> Estimates:
        values = np.pad(self.table.values, ((0, count), (0, 0)), constant_values=np.nan)
        like = replace(self.table, times=dates.following(self.table.times, count))
        return replace(self._estimates(values, 0, np.s_[-count:], like), steps=1 + np.arange(count))

    def estimates(self, table: ObservationTable) -> Estimates:
        """For other rows of the same series, in their own order."""
        known, order = self.table.values, self.order
        places = order and order.places(table.labels, "ys", fewer=True)
        marked = replace(table, values=rearranged(table.values, places))
        if marked.values.shape[1] != known.shape[1]:
            raise ValueError(f"ys must have {known.shape[1]} series, not {table.values.shape[1]}")
        if (steps := dates.steps_of(table.times, self.table.times)) is None:
            steps = self._first_step(marked.values) + np.arange(len(marked.values))
        first, last = min(int(steps.min()), 0), max(int(steps.max()), len(known) - 1)
        if (last - first) * known.shape[1] > MOST_ENTRIES + known.size + marked.values.size:
            raise ValueError("ys lies too far from the times of the fit; fit the imputer anew")
        values = np.full((last + 1 - first, known.shape[1]), np.nan)
        values[-first : len(known) - first] = known
        values[steps - first] = np.nan
        marked = replace(marked, labels=self.table.labels, shape=self.table.shape)
        values[steps - first] = new = without_outliers(marked, self.bounds, values)
        if (unlearnt := (self.scales == 0.0) & (new != self.centres) & ~np.isnan(new)).any():
            warn(
                f"series {unlearnt.any(axis=0).argmax()} was constant or empty in the fit, but "
                "has other values in ys, which its fills ignore; fit the imputer anew"
            )
        columns = np.s_[:] if places is None else np.argsort(places)[np.sum(places < 0) :]
        like = (
            table if table.labels and table.labels.has_keys else replace(marked, times=table.times)
        )
        return self._estimates(values[: last + 1 - first], first, steps - first, like, columns)

    def _first_step(self, values: Array) -> int:
        """Where rows without times repeat the record, or else the step after it."""
        known = self.table.values
        if (seen := ~np.isnan(values)).any():
            step = int(seen.any(axis=1).argmax())
            agrees = (known == values[step]).any(axis=1)
            for first in np.flatnonzero(agrees)[:_MOST_MATCHES] - step:
                if first >= 0 and _repeats(known[first : first + len(values)], values):
                    return int(first)
        return len(known)

    def _estimates(
        self,
        values: Array,
        first: int,
        rows: Array | slice,
        like: ObservationTable,
        columns: Array | slice = slice(None),
    ) -> Estimates:
        data, loglik = Standardized.by(values, self.centres, self.scales), 0.0
        count, scales = len(values[rows]), self.scales[data.columns]
        factor = np.zeros((len(self.centres), 1 if self.model is None else self.model.factors.rank))
        if self.model is not None:
            _check_growth(values)
            filled = self.model.filled(data, first)
            if np.arange(len(values))[rows][-1] == len(values) - 1:
                factor[data.columns] = scales[:, None] * filled.factor
            loglik = filled.loglik - float(data.observed.sum(axis=0) @ np.log(scales))
        del data  # its memory serves the result
        means, variances = (np.tile(row, (count, 1)) for row in (self.centres, 0.0 * self.centres))
        if self.model is not None:
            varying = self.scales > 0.0
            means[:, varying] += scales * filled.means[rows]
            variances[:, varying] = scales**2 * filled.variances[rows]
            del filled
        if self.bounds is not None:
            np.clip(means, *self.bounds, out=means)
        means, variances, factor = means[:, columns], variances[:, columns], factor[columns]
        specific = np.maximum(np.nan_to_num(variances[-1]) - np.sum(factor**2, axis=1), 0.0)
        P = FA.from_factor(factor[:, : len(factor)], specific)
        return Estimates(
            means.reshape(count, *like.shape),
            variances.reshape(count, *like.shape),
            loglik,
            with_labels(Gaussian(np.nan_to_num(means[-1]), P), like.labels),
            np.arange(count),
            _labelling=Labelling(like.times, like.labels),
        )


def _check_growth(values: Array) -> None:
    """Trends are carried on by a step, and so fall short of a series that grows by a factor."""
    ended = np.flatnonzero(np.isnan(values[-2:]).all(axis=0) & ~(values <= 0.0).any(axis=0))
    bends = np.abs(np.diff(values[:, ended], 2, axis=0))
    ranks = np.cumsum(seen := ~np.isnan(bends), axis=0)
    quarter = seen.sum(axis=0) // 4
    early = np.sum(bends, axis=0, where=seen & (ranks <= quarter))
    late = np.sum(bends, axis=0, where=seen & (ranks > seen.sum(axis=0) - quarter))
    if (grows := (late > _GROWTH * early) & (early > 0.0) & (quarter >= _FEWEST_BENDS)).any():
        warn(
            f"series {ended[grows.argmax()]} seems to grow by a factor, so its intervals at the "
            "end may be too narrow; use its logarithm"
        )


def _repeats(known: Array, values: Array) -> bool:
    values = values[: len(known)]
    both = ~np.isnan(known) & ~np.isnan(values)
    is_telling = len(np.unique(known[both])) >= _FEWEST_REPEATED or both.sum() == both.size > 64
    return bool(np.array_equal(known[both], values[both]) and is_telling)
