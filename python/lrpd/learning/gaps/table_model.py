"""The model by which gaps are filled: seasons, common factors, and each series' own dynamics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...linalg.roots import square_root
from ...linalg.small import reciprocal
from ..data import Standardized, rms, stretches
from ..factor_model import FactorModel, FactorPosterior, Hyperparameters, chunks
from ..search import Validation, ValidationSearch, nlpd
from ..series import SeriesModels, autoregression
from .seasons import Seasons, find_periods

_BALANCES = 2.0 ** np.arange(-2.0, 4.0, 0.5)  # of the common variance against the specific one
# A series goes alone where that leaves less than this share of the variance. The first is usual,
# since the two variances are estimates. Another takes its place if it saves `_WORTH` of the error.
_MARGINS, _WORTH = (0.5, 0.1, 2.0), 0.01
_ALWAYS = 1e100
_CHANCE = 0.7  # the standard error of the logarithm of the error in one stretch
_LEAST_WEIGHT = 0.5  # on the specific variance, which a lucky validation would lower further


class Accounts(NamedTuple):
    """Two predictions of some cells: by the factors and what they leave, and by a series alone."""

    means: Array
    common: Array  # the variances that are due to the factors
    specific: Array
    lone_means: Array
    lone_variances: Array


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Those of some series, alone and beside the factors."""

    alone: SeriesModels
    specific: SeriesModels
    shortfall: Array  # the factor by which the residuals of the fit are smaller than its errors

    @classmethod
    def fitted(
        cls, values: Array, model: FactorModel, z: Array, hyper: Hyperparameters, series: Any
    ) -> Dynamics:
        rest = values - z @ model.loadings[series].T - model.offsets[series]
        squares = np.nansum(rest**2, axis=0) / np.maximum(np.sum(~np.isnan(rest), axis=0), 1)
        shared = autoregression(hyper.persistence, 1.0 - hyper.share)
        shortfall = np.maximum(model.variances[series] * reciprocal(squares), 1.0)
        return cls(SeriesModels.fitted(values), SeriesModels.fitted(rest, shared), shortfall)

    def accounts(
        self, values: Array, model: FactorModel, posterior: FactorPosterior, series: Any, own: slice
    ) -> Accounts:
        """For the `values` of the model's `series`, which are its `own`."""
        shared = posterior.means @ model.loadings[series].T
        means, specific = self.specific.predicted(values - shared, own)
        specific *= self.shortfall[own]
        specific += model.variances[series] * model.loading_errors[series]
        common = model.common_variances(posterior, series)
        return Accounts(shared + means, common, specific, *self.alone.predicted(values, own))


class Blend(NamedTuple):
    """How the accounts make one prediction, as held-out cells have shown."""

    common: float  # the factors on those two variances
    specific: float
    margin: float

    @classmethod
    def validated(cls, values: Array, validation: Validation) -> Blend:
        (_, model, hyper, posterior), series, heldout = validation
        truth, rest = values[:, series][heldout], np.where(heldout, np.nan, values[:, series])
        dynamics = Dynamics.fitted(rest, model, posterior.means, hyper, series)
        cells = Accounts(
            *(x[heldout] for x in dynamics.accounts(rest, model, posterior, series, np.s_[:]))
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

    def of(self, cells: Accounts, is_empty: Array | bool) -> tuple[Array, Array, Array]:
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
    """A cell takes the account that is surer of it. So the factors fill a gap while other series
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
        model, hyper, _, _, validation = ValidationSearch(data, rng, calibrated=False).run(
            rank, report
        )
        return cls(seasons, model, hyper, Blend.validated(values, validation))

    def filled(self, data: Standardized, first: int) -> Filled:
        """For data whose `first` step may be another than that of the fit."""
        model, steps = self.factors, first + np.arange(len(data.values))
        if self.seasons.periods:
            data = replace(data, values=data.observed * (data.values - self.seasons.at(steps)))
        posterior = model.posterior(model.information(data), self.hyper.tempering)
        values = np.where(data.observed, data.values, np.nan)
        # These follow the data at hand, in which a series may have taken another turn.
        dynamics = Dynamics.fitted(values, model, posterior.means, self.hyper, np.s_[:])
        is_empty = np.logical_not(data.observed.any(axis=1, keepdims=True))
        means, variances = np.empty((2, *data.values.shape))
        shared = np.empty(len(model.offsets))
        for series in chunks(data, model.rank):
            cells = dynamics.accounts(values[:, series], model, posterior, series, series)
            mean, variance, common = self.blend.of(cells, is_empty)
            means[:, series] = mean + self.seasons.at(steps, series)
            variances[:, series] = variance + self.seasons.variances[series]
            shared[series] = common[-1]
        L = model.loadings @ square_root(posterior.covariances[-1])
        L *= np.sqrt(shared * reciprocal(np.sum(L**2, axis=1)))[:, None]
        return Filled(means, variances, L, model.loglik(data))
