"""What a file holds of an `Imputer`. These names are the file format, and must never change."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arguments import checks
from ..learning.data import ObservationTable
from ..learning.factor_model import FactorModel, Hyperparameters
from ..learning.gaps.imputer import Imputer, record_of, with_record
from ..learning.gaps.record import Record
from ..learning.gaps.seasons import Seasons
from ..learning.gaps.table_model import Blend, TableModel
from .fields import Fields, Schema, checked_labels, require, table


def _split_imputer(imputer: Imputer) -> Fields:
    record, options = record_of(imputer), imputer.get_params()
    if options["bounds"] is not None:  # labelled sides are kept in the order of the fit
        sides = zip(
            options["bounds"],
            record.bounds if record and record.bounds else (None, None),
            strict=True,
        )
        options["bounds"] = [
            given if np.ndim(given) == 0 else np.asarray(given if fitted is None else fitted, float)
            for given, fitted in sides
        ]
    if not isinstance(options["rng"], int | np.integer):
        options["rng"] = None
    if np.ndim(options["period"]):
        options["period"] = np.ravel(options["period"]).tolist()
    return options | {"record": record}


def _imputer(record: Any, rank: Any, period: Any, bounds: Any, rng: Any) -> Imputer:
    require(isinstance(record, Record | None), "the record is damaged")
    period, bounds = (tuple(x) if isinstance(x, list) else x for x in (period, bounds))
    return with_record(Imputer(rank, period=period, bounds=bounds, rng=rng), record)


def _split_record(record: Record) -> Fields:
    return vars(record.table) | {name: x for name, x in vars(record).items() if name != "table"}


def _record(values: Any, times: Any, labels: Any, shape: Any, model: Any, **rest: Any) -> Record:
    shape = tuple(checks.count(size, "shape") for size in shape)
    steps, count = table(values, "values", (None, math.prod(shape)), gaps=True).shape
    require(steps > 1 and not np.isinf(values).any(), "the values are damaged")
    data = ObservationTable(
        values, checked_labels(times, steps), checked_labels(labels, count), shape
    )
    centres, scales = (
        table(rest["centres"], "centres", (count,), gaps=True),
        _variances(rest["scales"], "scales", (count,)),
    )
    require(np.isfinite(centres[scales > 0.0]).all(), "a centre is missing")
    bounds = rest["bounds"] and tuple(
        table(x, "bounds", (count,), gaps=True) for x in rest["bounds"]
    )
    require(bounds is None or (len(bounds) == 2 and np.all(bounds[0] <= bounds[1])), "bad bounds")
    series = len(model.factors.offsets) if isinstance(model, TableModel) else 0
    require(
        series == np.count_nonzero(scales) and (series or model is None), "the model does not fit"
    )
    return Record(data, bounds, centres, scales, model)


def _variances(value: Any, name: str, shape: tuple[int | None, ...]) -> Any:
    require(np.all((values := table(value, name, shape)) >= 0.0), f"{name} is negative")
    return values


def _split_model(model: TableModel) -> Fields:
    seasons = {f"seasonal_{name}": x for name, x in vars(model.seasons).items()}
    parts = vars(model.factors) | seasons
    return parts | {"hyper": list(model.hyper), "blend": list(model.blend)}


def _model(loadings: Any, hyper: Any, blend: Any, **rest: Any) -> TableModel:
    count, rank = table(loadings, "loadings", (None, None)).shape
    offsets = table(rest["offsets"], "offsets", (count,))
    persistence = table(rest["persistence"], "persistence", (rank,))
    names = "variances", "loading_errors", "seasonal_variances"
    variances, errors, seasonal = (_variances(rest[name], name, (count,)) for name in names)
    hyper = Hyperparameters(*(checks.number(x, "hyper") for x in hyper))
    blend = Blend(*(checks.number(x, "blend") for x in blend))
    require(rank and np.all(np.abs([*persistence, *hyper[:2]]) < 1.0), "a factor is unstable")
    require(min(*hyper[1:], *blend, variances.min()) > 0.0, "a weight is not positive")
    frequencies = table(rest["seasonal_frequencies"], "frequencies", (None,))
    harmonics = table(rest["seasonal_coefficients"], "coefficients", (2 * len(frequencies), count))
    periods = tuple(checks.number(x, "a period") for x in rest["seasonal_periods"])
    factors = FactorModel(offsets, loadings, persistence, variances, errors)
    return TableModel(Seasons(periods, frequencies, harmonics, seasonal), factors, hyper, blend)


IMPUTER_SCHEMAS = {
    "Imputer": Schema(Imputer, _split_imputer, _imputer),
    "Record": Schema(Record, _split_record, _record),
    "TableModel": Schema(TableModel, _split_model, _model),
}
