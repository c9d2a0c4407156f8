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
    """Estimate every cell of a table with gaps, by a model of the table itself.

    The model has seasons, common factors, and each series' own dynamics. Each part is kept if it
    helps on held-out observations. An iteration costs O(T k p² + k p³).

    Parameters
    ----------
    ys : array_like
        (T, k), or a field with a time axis. NaN, None or a mask marks a gap.
    rank : int, optional
        The limit on the number p of common factors, 64 by default.
    period : float, sequence of float, None or "auto", default "auto"
        The periods of the seasons, in steps. None means no seasons, and "auto" finds them from the
        data and their dates.
    bounds : (lower, upper), optional
        Limits for the means. Each is None, a number, or one for each series.
    rng : int or numpy.random.Generator, default 0
        Picks the held-out observations.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Estimates
        `means` and `variances` have time first, and then the shape of a step. The variances are
        those of an observation, noise included. A series that is never observed stays NaN, and is
        zero in `final`. `loglik` is that of the factors with white noise.

    Warns
    -----
    UserWarning
        If a value is outside `bounds`, or far from the rest of its series. It counts as a gap.
    AccuracyWarning
        If a series that ends in a gap seems to grow by a factor, so that its intervals there may
        be too narrow.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> rng = np.random.default_rng(0)
    >>> ys = np.sin(np.arange(60) / 5)[:, None] + 0.1 * rng.standard_normal((60, 4))
    >>> ys[20:25, 0] = np.nan
    >>> filled = lrpd.fill_gaps(ys, rank=1, period=None)
    >>> bool(abs(filled.means[22, 0] - np.sin(22 / 5)) < 0.3)
    True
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
    """Learn from a table once, and then fill gaps in it and in other rows, or forecast.

    It is a scikit-learn transformer, but needs no scikit-learn. It keeps the table, which is the
    past of all later rows. Those are placed by their times if they have any. Else they follow the
    table at once, unless they repeat a stretch of it. Labelled series may come in any order, and
    some may be left out.

    Parameters
    ----------
    rank
        As in `fill_gaps`.
    period
        As in `fill_gaps`.
    bounds
        As in `fill_gaps`.
    rng
        As in `fill_gaps`.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> rng = np.random.default_rng(0)
    >>> ys = np.sin(np.arange(60) / 5)[:, None] + 0.1 * rng.standard_normal((60, 4))
    >>> ys[20:25, 0] = np.nan
    >>> imputer = lrpd.Imputer(rank=1, period=None).fit(ys)
    >>> bool(np.isnan(imputer.transform(ys)).any())
    False
    >>> imputer.forecast(3).means.shape
    (3, 4)
    """

    def __init__(
        self, rank: int | None = None, *, period: Any = "auto", bounds: Any = None, rng: Seed = 0
    ) -> None:
        self.rank, self.period, self.bounds, self.rng = rank, period, bounds, rng

    def fit(self, ys: Any, y: Any = None) -> Imputer:
        """Learn from a table.

        Parameters
        ----------
        ys : array_like
            As in `fill_gaps`, but an array needs two axes.
        y : object, optional
            Ignored.

        Returns
        -------
        Imputer
            This imputer.
        """
        table = _table(ys, None)
        self._record = _fitted(table, self.rank, self.period, self.bounds, self.rng, False)
        return self

    def transform(self, ys: Any) -> Any:
        """Fill the gaps in rows of the fitted series.

        Parameters
        ----------
        ys : array_like
            The table of the fit, or other rows.

        Returns
        -------
        array_like
            A copy of `ys`, of its type, with the gaps filled and all other cells as they are.
        """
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
        """Learn from a table, and then fill its gaps.

        Parameters
        ----------
        ys
            As in `fit`.
        y
            As in `fit`.

        Returns
        -------
        array_like
            The filled copy, as from `transform`.
        """
        self.fit(ys)
        with warnings.catch_warnings():  # `fit` has named the outliers
            warnings.filterwarnings("ignore", "ys has the value")
            return self.transform(ys)

    def estimate(self, ys: Any) -> Estimates:
        """Estimate the mean and the variance of every cell.

        Parameters
        ----------
        ys : array_like
            The table of the fit, or other rows.

        Returns
        -------
        Estimates
            As from `fill_gaps`.
        """
        record = self._fitted
        table = _table(ys, record)
        count, expected = table.values.shape[1], len(record.centres)
        if count != expected and not (record.order and table.labels and table.labels.has_keys):
            raise ValueError(
                f"X has {count} features, but Imputer is expecting {expected} features as input"
            )
        return record.estimates(table)

    def forecast(self, steps: int) -> Estimates:
        """Predict the steps after the table of the fit.

        Parameters
        ----------
        steps : int
            The number of steps.

        Returns
        -------
        Estimates
            Their means and variances.
        """
        return self._fitted.forecast(checks.count(steps, "steps"))

    @property
    def periods_(self) -> tuple[float, ...]:
        """The periods of the fitted seasons, in steps."""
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
        """Get the names of the series, as scikit-learn asks for them.

        Parameters
        ----------
        input_features : sequence of str, optional
            The names to return. By default those of the fit, or else "x0", "x1", …

        Returns
        -------
        ndarray
            The names, as objects.
        """
        names = (
            getattr(self, "feature_names_in_", None) if input_features is None else input_features
        )
        names = [f"x{n}" for n in range(self.n_features_in_)] if names is None else names
        return np.asarray(names, object)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the options.

        Parameters
        ----------
        deep : bool, default True
            Ignored, as there are no nested estimators.

        Returns
        -------
        dict
            The arguments of the constructor, by name.
        """
        return {name: getattr(self, name) for name in _PARAMETERS}

    def set_params(self, **options: Any) -> Imputer:
        """Change options, for the next fit.

        Parameters
        ----------
        **options
            Arguments of the constructor.

        Returns
        -------
        Imputer
            This imputer.
        """
        if unknown := set(options) - set(_PARAMETERS):
            raise ValueError(f"Imputer has no option {unknown.pop()!r}, only {_PARAMETERS}")
        vars(self).update(options)
        return self

    def set_output(self, *, transform: str | None = None) -> Imputer:
        """Choose the type that `transform` returns.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            With "pandas" or "polars", it gives such a DataFrame for an array too. None changes
            nothing.

        Returns
        -------
        Imputer
            This imputer.
        """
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
