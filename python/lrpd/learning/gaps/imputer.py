"""`Imputer` and `fill_gaps`."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
import scipy

from ..._errors import muted
from ..._progress import progress_bar
from ..._types import Array, Seed
from ...arguments import checks
from ...arguments.matching import Order, rearranged
from ...arguments.observations import Row
from ...arguments.tables import collected
from ...filtering.estimates import Estimates
from ..data import ObservationTable
from .filled import filled_like
from .record import Record

_PARAMETERS = "rank", "period", "bounds", "rng"
_OUTPUTS = "default", "pandas", "polars"


def fill_gaps(
    ys: Any,
    rank: int | None = None,
    *,
    period: Any = "auto",
    bounds: Any = None,
    rng: Seed = 0,
    progress: bool = False,
) -> Estimates:
    """Estimates every cell of a table with gaps, by a model of the table itself.

    `ys` is (T, k) or a field with a time axis, and NaN, None or a mask marks a gap. `means` and
    `variances` have time first, and then the shape of a step. The variances are those of an
    observation, noise included. A series that is never observed stays NaN, and is zero in `final`.

    The model has seasons, up to `rank` common factors, and each series' own dynamics. Each part is
    kept if it helps on held-out observations, as `rng` picks them. `period` is a number of steps,
    several of them, None for no seasons, or "auto" to find them from the data and their dates.
    `bounds` is a pair (lower, upper) for the means; each is None, a number or one for each series.
    A value outside them, or far from the rest of its series, gets a warning and counts as a gap.

    `loglik` is that of the factors with white noise. An iteration costs O(T k p² + k p³).
    """
    return _fitted(ObservationTable.of(ys), rank, period, bounds, rng, progress).own_estimates()


def _fitted(
    table: ObservationTable, rank: Any, period: Any, bounds: Any, rng: Seed, progress: bool
) -> Record:
    rank = None if rank is None else checks.count(rank, "rank")
    options = _periods(period, len(table.values)), _bounds(bounds, table), checks.generator(rng)
    with progress_bar(progress, "Filling gaps", 1.0) as report:
        return Record.fitted(table, rank, *options, report)


def _periods(period: Any, steps: int) -> tuple[float, ...] | None:
    if isinstance(period, str):
        if period != "auto":
            raise ValueError(f'period must be "auto", None or numbers of steps, not {period!r}')
        return None
    periods = () if period is None else np.ravel(checks.real_array(period, "period"))
    if not all(2.0 <= each <= steps for each in periods):
        raise ValueError(f"period must lie between 2 and the {steps} steps of ys, not at {period}")
    return tuple(map(float, periods))


def _bounds(bounds: Any, table: ObservationTable) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), such as (0, None), not {bounds!r}")
    order, count, sides = Order.of(table.labels, "ys"), table.values.shape[1], []
    for given, default in zip(bounds, (-math.inf, math.inf), strict=True):
        row = Row.of(default if given is None else given, "bounds")
        side = rearranged(row.values, order and order.places(row.labels, "bounds", more=True))
        if len(side) not in (1, count):
            raise ValueError(f"bounds must have 1 or {count} entries a side, not {len(side)}")
        sides.append(np.broadcast_to(side, count).copy())
    if not np.all(sides[0] <= sides[1]):
        raise ValueError("bounds must have no NaN, and no lower side above its upper one")
    return sides[0], sides[1]


class Imputer:
    """Learns from a table once, and then fills gaps in it and in other rows, or forecasts.

    The options are those of `fill_gaps`. It is a scikit-learn transformer, but needs no
    scikit-learn. It keeps the table, which is the past of all later rows. Those are placed by their
    times if they have any. Else they follow the table at once, unless they repeat a stretch of it.
    Labelled series may come in any order, and some may be left out.
    """

    def __init__(
        self, rank: int | None = None, *, period: Any = "auto", bounds: Any = None, rng: Seed = 0
    ) -> None:
        self.rank, self.period, self.bounds, self.rng = rank, period, bounds, rng

    def fit(self, ys: Any, y: Any = None) -> Imputer:
        """Learns from `ys`, as for `fill_gaps`, but an array needs two axes. `y` is ignored."""
        table = _table(ys, None)
        self._record = _fitted(table, self.rank, self.period, self.bounds, self.rng, False)
        return self

    def transform(self, ys: Any) -> Any:
        """A copy of `ys`, of its type, with the gaps filled and all other cells as they are."""
        estimates = self.estimate(given := collected(ys))
        with muted():  # `estimate` has warned of the same data
            filled = filled_like(given, estimates)
            wanted = getattr(self, "_sklearn_output_config", {}).get("transform", "default")
            if wanted == "default":
                return filled if given is ys else filled.lazy()
            if isinstance(filled, frame := import_module(wanted).DataFrame):
                return filled
            values, labels = checks.labelled_array(filled, "ys")
        names = self.get_feature_names_out(labels and labels.along([1]).feature_names)
        return frame(dict(zip(names, values.T, strict=True)))

    def fit_transform(self, ys: Any, y: Any = None) -> Any:
        """`fit`, and then `transform`."""
        self.fit(ys)
        with warnings.catch_warnings():  # `fit` has named the outliers
            warnings.filterwarnings("ignore", "ys has the value")
            return self.transform(ys)

    def estimate(self, ys: Any) -> Estimates:
        """The mean and the variance of every cell of `ys`, as from `fill_gaps`."""
        record = self._fitted
        table = _table(ys, record)
        count, expected = table.values.shape[1], len(record.centres)
        if count != expected and not (record.order and table.labels and table.labels.has_keys):
            raise ValueError(
                f"X has {count} features, but Imputer is expecting {expected} features as input"
            )
        return record.estimates(table)

    def forecast(self, steps: int) -> Estimates:
        """The means and variances of so many steps after the table of the fit."""
        return self._fitted.forecast(checks.count(steps, "steps"))

    @property
    def periods_(self) -> tuple[float, ...]:
        """Those of the seasons, in steps."""
        model = self._fitted.model
        return tuple(sorted(model.seasons.periods)) if model else ()

    @property
    def rank_(self) -> int:
        """The number of factors, which is 0 if they did not help."""
        model = self._fitted.model
        return model.factors.rank if model and model.blend.uses_factors else 0

    @property
    def n_features_in_(self) -> int:
        """The number of series."""
        return len(self._fitted.centres)

    @property
    def feature_names_in_(self) -> Array:
        """The names of the series, if they had any."""
        labels = self._fitted.table.labels
        if labels is None or (names := labels.feature_names) is None:
            raise AttributeError("the data of the fit had no names for their series")
        return names

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the series, as scikit-learn asks for them."""
        names = (
            getattr(self, "feature_names_in_", None) if input_features is None else input_features
        )
        names = [f"x{n}" for n in range(self.n_features_in_)] if names is None else names
        return np.asarray(names, object)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options."""
        return {name: getattr(self, name) for name in _PARAMETERS}

    def set_params(self, **options: Any) -> Imputer:
        """Changes options, for the next fit."""
        if unknown := set(options) - set(_PARAMETERS):
            raise ValueError(f"Imputer has no option {unknown.pop()!r}, only {_PARAMETERS}")
        vars(self).update(options)
        return self

    def set_output(self, *, transform: str | None = None) -> Imputer:
        """With "pandas" or "polars", `transform` gives such a DataFrame for an array too."""
        if transform not in (None, *_OUTPUTS):
            raise ValueError(f"transform must be one of {_OUTPUTS}, not {transform!r}")
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}
        return self

    @property
    def _fitted(self) -> Record:
        if not self.__sklearn_is_fitted__():
            raise AttributeError("this Imputer is not fitted yet; call fit first")
        return self._record

    def __sklearn_is_fitted__(self) -> bool:
        return "_record" in vars(self)

    def __sklearn_tags__(self) -> Any:
        utils = import_module("sklearn.utils")
        return utils.Tags(
            None,
            utils.TargetTags(required=False),
            transformer_tags=utils.TransformerTags(),
            input_tags=utils.InputTags(allow_nan=True),
        )

    def __repr__(self) -> str:
        return f"Imputer({', '.join(f'{k}={v!r}' for k, v in self.get_params().items())})"


def record_of(imputer: Imputer) -> Record | None:
    return vars(imputer).get("_record")


def with_record(imputer: Imputer, record: Record | None) -> Imputer:
    if record is not None:
        imputer._record = record
    return imputer


def _table(ys: Any, record: Record | None) -> ObservationTable:
    """The messages are those that scikit-learn's users know."""
    if scipy.sparse.issparse(ys):
        raise TypeError("ys is sparse, whose zeros would be no gaps; give it as a dense array")
    if not hasattr(ys, "shape") and hasattr(ys, "__array__"):
        ys = np.asarray(ys)
    if isinstance(ys, np.ndarray):
        if ys.dtype.kind == "c":
            raise ValueError("Complex data not supported; ys must be real")
        if ys.ndim == 1:
            raise ValueError("Reshape your data: ys[:, None] is one series, and ys[None] one step")
        if ys.ndim == 2 and not ys.shape[1]:
            raise ValueError(f"0 feature(s) (shape={ys.shape}) while a minimum of 1 is required.")
        ys = ys.astype(float) if ys.dtype == object else ys
    if record is not None and getattr(ys, "ndim", None) == len(record.table.shape) > 0:
        ys = [ys]  # a labelled step
    table = ObservationTable.of(ys, record.order if record else None)
    if not len(table.values):
        raise ValueError("ys has no steps")
    if record is not None and not table.values.size:  # nothing but None
        return replace(
            record.table,
            values=np.full((len(table.values), len(record.centres)), np.nan),
            times=None,
        )
    return table
