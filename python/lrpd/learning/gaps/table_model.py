"""The model by which gaps are filled: seasons, common factors, and each series' own dynamics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...linalg.roots import square_root
from ...linalg.small import reciprocal
from ..data import Standardized, mean_squares, rms, stretches
from ..factor_model import FactorModel, FactorPosterior, Hyperparameters
from ..search import Validation, ValidationSearch, nlpd
from ..series import autoregression, predicted
from .seasons import Seasons, find_periods

_CHUNK_CELLS = 2**18  # of the series whose own dynamics are fitted together
# Of the common variance against the specific one. What exceeds the former is an error of the model,
# which does not fall with it when the held-out cells are put back.
_BALANCES = 2.0 ** np.arange(-2.0, 0.1, 0.5)
# A series goes alone where that leaves less than this share of the variance. The first is usual,
# since the two variances are estimates. Another takes its place if it saves `_WORTH` of the error.
_MARGINS, _WORTH = (0.5, 0.1, 2.0), 0.01
_ALWAYS = 1e100  # the margin if the factors do not help
_CHANCE = 0.7  # the standard error of the logarithm of the error in one stretch
_LEAST_WEIGHT = 0.5  # on the specific variance, which a lucky validation would lower further


class Predictions(NamedTuple):
    """Two predictions of some cells: by the factors and what they leave, and by a series alone."""

    means: Array
    common: Array  # the variances that are due to the factors
    specific: Array
    lone_means: Array
    lone_variances: Array

    @classmethod
    def of(
        cls,
        values: Array,
        model: FactorModel,
        posterior: FactorPosterior,
        hyper: Hyperparameters,
        series: Any,
    ) -> Predictions:
        """For the `values` of these `series`, to which their own dynamics are fitted."""
        shared = posterior.means @ model.loadings[series].T + model.offsets[series]
        rest, usual = values - shared, autoregression(hyper.persistence, 1.0 - hyper.share)
        means, specific = predicted(rest, usual)
        # The residuals of a fit are smaller than its errors.
        specific *= np.maximum(model.variances[series] * reciprocal(mean_squares(rest)), 1.0)
        specific += model.variances[series] * model.loading_errors[series]
        common = model.common_variances(posterior, series)
        return cls(shared + means, common, specific, *predicted(values))


class Blend(NamedTuple):
    """How the two predictions make one, as held-out cells have shown."""

    common: float  # the factors on those two variances
    specific: float
    margin: float

    @classmethod
    def validated(cls, values: Array, validation: Validation) -> Blend:
        (_, model, hyper, posterior), series, heldout = validation
        truth, rest = values[:, series][heldout], np.where(heldout, np.nan, values[:, series])
        cells = Predictions(
            *(x[heldout] for x in Predictions.of(rest, model, posterior, hyper, series))
        )
        errors = truth - cells.means

        def weights(balance: float) -> tuple[float, float]:
            variances = balance * cells.common + cells.specific
            factor = max(float(np.mean(errors**2 / variances)), _LEAST_WEIGHT)
            return factor * balance, factor

        best = min(
            map(weights, _BALANCES),
            key=lambda w: nlpd(errors, w[0] * cells.common + w[1] * cells.specific),
        )
        blends = [cls(*best, margin) for margin in _MARGINS]
        losses = np.array([rms(truth - blend.of(cells, False)[0]) for blend in blends])
        losses[0] *= 1.0 - _WORTH
        # Series that merely wander seem related, and a few held-out stretches may agree by chance.
        chance = np.exp(-_CHANCE / np.sqrt(stretches(heldout)))
        if losses.min() >= chance * rms(truth - cells.lone_means):
            return cls(*best, _ALWAYS)
        return blends[losses.argmin()]

    @property
    def uses_factors(self) -> bool:
        return self.margin < _ALWAYS

    def of(self, cells: Predictions, is_empty: Array | bool) -> tuple[Array, Array, Array]:
        """The means, the variances and their common parts. Few held-out steps are empty, so at
        those the models count as they are."""
        common = np.where(is_empty, 1.0, self.common) * cells.common
        variances = (
            common + np.where(is_empty, max(self.specific, 1.0), self.specific) * cells.specific
        )
        margins = np.where(is_empty, max(self.margin, 1.0), self.margin)
        is_alone = cells.lone_variances < margins * variances
        return (
            np.where(is_alone, cells.lone_means, cells.means),
            np.where(is_alone, cells.lone_variances, variances),
            np.where(is_alone, 0.0, common),
        )


class Filled(NamedTuple):
    means: Array
    variances: Array
    factor: Array  # the part of the last step's covariance that the series share, as a root
    loglik: float  # of the factors with white noise


@dataclass(frozen=True, eq=False)
class TableModel:
    """A cell takes the prediction that is surer of it. So the factors fill a gap while other series
    report, and a series' own trend carries it through an outage."""

    seasons: Seasons
    factors: FactorModel
    hyper: Hyperparameters
    blend: Blend

    @classmethod
    def fitted(
        cls,
        data: Standardized,
        rank: int | None,
        periods: tuple[float, ...] | None,
        hints: tuple[float, ...],
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> TableModel:
        """Without `periods`, it tries the `hints` and those that it finds."""
        values = np.where(data.observed, data.values, np.nan)
        seasons = Seasons.fitted(
            values, find_periods(values, hints) if periods is None else periods
        )
        if seasons.periods:
            values -= seasons.at(np.arange(len(values)))
            data = replace(data, values=np.nan_to_num(values))
        model, hyper, _, validation = ValidationSearch(data, rng, calibrated=False).run(
            rank, report
        )
        return cls(seasons, model, hyper, Blend.validated(values, validation))

    def filled(self, data: Standardized, first: int) -> Filled:
        """For data whose `first` step may be another than that of the fit."""
        model, steps = self.factors, first + np.arange(len(data.values))
        if self.seasons.periods:
            data = replace(data, values=data.observed * (data.values - self.seasons.at(steps)))
        posterior = model.posterior(model.information(data), self.hyper.tempering)
        is_empty = np.logical_not(data.observed.any(axis=1, keepdims=True))
        means, variances = np.empty((2, *data.values.shape))
        shared = np.empty(len(model.offsets))
        width = max(_CHUNK_CELLS // max(len(steps), model.rank**2 // 8), 16)
        for series in (np.s_[n : n + width] for n in range(0, len(shared), width)):
            values = np.where(data.observed[:, series], data.values[:, series], np.nan)
            cells = Predictions.of(values, model, posterior, self.hyper, series)
            mean, variance, common = self.blend.of(cells, is_empty)
            means[:, series] = mean + self.seasons.at(steps, series)
            variances[:, series] = variance + self.seasons.variances[series]
            shared[series] = common[-1]
        L = model.loadings @ square_root(posterior.covariances[-1])
        L *= np.sqrt(shared * reciprocal(np.sum(L**2, axis=1)))[:, None]
        return Filled(means, variances, L, model.loglik(data))
