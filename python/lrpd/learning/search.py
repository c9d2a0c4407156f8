"""The choice of the rank, the hyperparameters and the number of iterations, by validation.

The likelihood would choose badly: it rewards factors that fit the noise of neighbouring series.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from .._types import Array
from ..linalg.precision import SMALLEST
from .data import SIGNIFICANT, LearningStats, Standardized, coverage, held_out, rms, stretches
from .factor_model import (
    MOST_PERSISTENCE,
    FactorModel,
    FactorPosterior,
    Hyperparameters,
    SeriesMoments,
)
from .series import autoregression, scores

_DEFAULT_MAX_RANK = 64  # an iteration costs its square, and for short series its cube
_VALIDATION_CELLS = 2**18  # in the series that judge a fit; more would hardly change a choice
_MOST_ITERATIONS = 25  # at one rank
_LEAST_GAIN = 5e-4  # in the loss, the log of an error, that is worth a change of a hyperparameter
_MOST_MOVES = 3  # of one hyperparameter in one iteration
_TEMPERING_STEP, _MOST_TEMPERING = 2.0, 1e3
_ODDS_STEP, _MOST_ODDS = 2.5, 100.0  # of the persistent share
_PERSISTENCE_STEP, _PERSISTENCE_TOLERANCE = 0.25, 0.02  # of artanh φ
_SHARES = 1.0 / (1.0 + 2.0 ** np.arange(-6.0, 7.0))  # persistent ones, at odds that double
_CHANCE = 0.1  # by how much the losses of two ranks differ at random, in one held-out stretch
_FINAL_ITERATIONS = 2  # on all observations


class FactorFit(NamedTuple):
    loss: float
    model: FactorModel
    hyper: Hyperparameters
    posterior: FactorPosterior


class Validation(NamedTuple):
    """The best fit to the observations that were not held out."""

    fit: FactorFit
    series: Array  # that judged it
    heldout: Array  # their cells that did


class SelectedModel(NamedTuple):
    model: FactorModel
    hyper: Hyperparameters
    stats: LearningStats
    validation: Validation


class ValidationSearch:
    """Minimises the squared error on held-out observations, at ranks that double.

    If the model itself must be `calibrated`, it minimises their negative log predictive density.
    """

    def __init__(self, data: Standardized, rng: np.random.Generator, *, calibrated: bool) -> None:
        self._all, self._rng, self._calibrated = data, rng, calibrated
        heldout = held_out(data.observed, rng)
        self._data, series = data.without(heldout), np.flatnonzero(heldout.any(axis=0))
        self._series = np.sort(rng.permutation(series)[: max(_VALIDATION_CELLS // len(heldout), 1)])
        self._heldout = heldout[:, self._series]
        self._truth = data.values[:, self._series][self._heldout]
        self._history: list[tuple[float, int]] = []

    def run(self, rank: int | None, report: Callable[[float], None]) -> SelectedModel:
        """`report` is told the share of the work that is done."""
        steps, count = self._data.observed.shape
        ranks = _rank_schedule(min(rank or _DEFAULT_MAX_RANK, max(min(steps, count) - 1, 1)))
        none = FactorPosterior(np.zeros((steps, 0)), np.zeros((steps, 0, 0)), np.zeros((0, 0)), 0.0)
        best = last = FactorFit(math.inf, FactorModel.blank(count), Hyperparameters(), none)
        worth = max(SIGNIFICANT, _CHANCE / math.sqrt(stretches(self._heldout)))
        for n, each in enumerate(ranks):
            before, last = last, self._fitted(last, each)
            report(sum(ranks[: n + 1]) / (sum(ranks) + ranks[-1]))
            if last.loss < best.loss - worth:
                best = last
            elif before is not best:  # the second rank in a row that did not help
                break
        found = self._finished(best)
        report(1.0)
        return found

    def _fitted(self, start: FactorFit, rank: int) -> FactorFit:
        """EM at a higher `rank`, with early stopping."""
        model = start.model.widened(self._data, start.posterior.means, rank, self._rng)
        hyper = start.hyper if start.model.rank else Hyperparameters(float(model.persistence[0]))
        best = trial = self._tuned(model, hyper)
        for _ in range(_MOST_ITERATIONS):
            model = trial.model.refitted(self._data, trial.posterior, trial.hyper)
            before, trial = trial, self._tuned(model, trial.hyper)
            self._history.append((rms(self._errors(trial)[0]), rank))
            # The start has no fitted variances and offsets, so it cannot be chosen.
            if before.model.loading_errors is start.model.loading_errors:
                best = trial
                continue
            best = min(best, trial, key=lambda each: each.loss)
            if not trial.loss < before.loss - SIGNIFICANT:
                break
        return best

    def _with_one_persistence(
        self, data: Standardized, model: FactorModel, hyper: Hyperparameters
    ) -> tuple[FactorModel, Hyperparameters]:
        """The likeliest one for the factors and the specific parts together, and the share."""
        information, series = model.information(data), self._series
        residuals = model.residuals(data, model.posterior(information, 1.0).means, series)
        residuals = np.where(data.observed[:, series], residuals, np.nan)
        counts = np.maximum(data.observed[:, series].sum(axis=0) - 1, 0)
        weight = (len(model.offsets) - model.rank) / len(series)

        def shared(persistence: float) -> FactorModel:
            return replace(model, persistence=np.full(model.rank, persistence))

        def specific(persistence: float) -> Array:
            rows = np.array([autoregression(persistence, 1.0 - share) for share in _SHARES])
            squares, logs = scores(residuals, rows)
            return -0.5 * weight * np.sum(logs + counts * np.log(squares + SMALLEST), axis=1)

        def loss(x: float) -> float:
            evidence = shared(math.tanh(x)).posterior(information, 1.0).evidence
            return -evidence - specific(math.tanh(x)).max()

        most = math.atanh(MOST_PERSISTENCE)
        best = math.tanh(scipy.optimize.fminbound(loss, -most, most, xtol=_PERSISTENCE_TOLERANCE))
        return shared(best), hyper._replace(
            persistence=best, share=_SHARES[specific(best).argmax()]
        )

    def _tuned(self, model: FactorModel, hyper: Hyperparameters) -> FactorFit:
        """A coordinate search: a few moves of each hyperparameter in turn."""
        moves = [_move_tempering, _move_share, _move_persistence]
        if self._calibrated:  # held-out cells are filled from other series, and hardly test those
            (model, hyper), moves = self._with_one_persistence(self._data, model, hyper), moves[:1]
        information = model.information(self._data)

        def tried(hyper: Hyperparameters, posterior: FactorPosterior | None = None) -> FactorFit:
            trial = FactorFit(
                0.0, model, hyper, posterior or model.posterior(information, hyper.tempering)
            )
            return trial._replace(loss=self._loss(trial))

        best = tried(hyper)
        for move in moves:
            for direction in (1, -1):
                start = best
                for _ in range(_MOST_MOVES):
                    if (moved := move(best.hyper, direction)) == best.hyper:
                        break
                    trial = tried(moved, None if move is _move_tempering else best.posterior)
                    if not trial.loss < best.loss - _LEAST_GAIN:
                        break
                    best = trial
                if best is not start:
                    break
        return best

    def _errors(self, trial: FactorFit) -> SeriesMoments:
        """The moments at the held-out cells, with the errors in place of the means."""
        parts = trial.model.predicted(self._data, trial.posterior, trial.hyper, self._series)
        means, common, specific = (part[self._heldout] for part in parts)
        return SeriesMoments(self._truth - means, common, specific)

    def _loss(self, trial: FactorFit) -> float:
        if self._calibrated:
            errors, common, specific = self._errors(trial)
            return nlpd(errors, common + trial.hyper.tempering * specific)
        means = trial.model.smoothed(self._data, trial.posterior, trial.hyper, self._series)[0]
        return math.log(rms(self._truth - means[self._heldout]) + SMALLEST)

    def _finished(self, best: FactorFit) -> SelectedModel:
        """Refits the best fit to all observations."""
        _, model, hyper, _ = best
        errors, common, specific = self._errors(best)
        covered = coverage(errors, common + hyper.tempering * specific)
        scales = self._all.scales[self._all.columns[self._series]]
        scales = np.broadcast_to(scales, self._heldout.shape)
        history, ranks = map(np.array, zip(*self._history, strict=True))
        rmse = rms(errors * scales[self._heldout])
        stats = LearningStats(history, ranks, len(errors), rmse, covered)
        for _ in range(_FINAL_ITERATIONS):
            posterior = model.posterior(model.information(self._all), hyper.tempering)
            model = model.refitted(self._all, posterior, hyper)
            if self._calibrated:
                model, hyper = self._with_one_persistence(self._all, model, hyper)
        return SelectedModel(model, hyper, stats, Validation(best, self._series, self._heldout))


def _rank_schedule(highest: int) -> list[int]:
    return [*(2**n for n in range(1, (highest - 1).bit_length())), highest]


def _move_tempering(hyper: Hyperparameters, direction: int) -> Hyperparameters:
    tempering = hyper.tempering * _TEMPERING_STEP**direction
    return hyper._replace(tempering=min(max(tempering, 1.0), _MOST_TEMPERING))


def _move_share(hyper: Hyperparameters, direction: int) -> Hyperparameters:
    odds = hyper.share / (1.0 - hyper.share) * _ODDS_STEP**direction
    fits = 1.0 / _MOST_ODDS < odds < _MOST_ODDS
    return hyper._replace(share=odds / (1.0 + odds)) if fits else hyper


def _move_persistence(hyper: Hyperparameters, direction: int) -> Hyperparameters:
    moved = math.tanh(math.atanh(hyper.persistence) + direction * _PERSISTENCE_STEP)
    return hyper._replace(persistence=min(max(moved, -MOST_PERSISTENCE), MOST_PERSISTENCE))


def nlpd(errors: Array, variances: Array) -> float:
    """The mean negative log predictive density, up to a constant."""
    return 0.5 * float(np.mean(np.log(variances) + errors**2 / variances))
