"""The choice of the rank, the settings and the number of rounds, on readings that are held out.

The likelihood would choose badly: it rewards factors that fit the neighbours of a reading.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..linalg import small
from ..linalg.precision import EPS, SMALLEST
from .data import WIDTH_95, LearningStats, Standard, held_out
from .factor_model import FactorModel, Path, Prediction, Settings, path_of

_HIGHEST = 64  # rank that is tried unasked; a round costs its square, and for short series its cube
_JUDGED = 2**18  # cells in the series that judge a fit; more would hardly change a choice
_MOST_ROUNDS = 25  # at one rank
_GAIN = 3e-3  # in the loss, which is the log of an error: what is worth another round or rank
_SLIGHT = 5e-4  # and what is worth a change of the settings
_MOST_MOVES = 3  # of one setting in one round
_CAUTION_STEP, _MOST_CAUTION = 2.0, 1e3
_ODDS_STEP, _MOST_ODDS = 2.5, 100.0  # of the lasting share
_PERSISTENCE_STEP, _MOST_PERSISTENCE = 0.25, 0.999  # the step is one of artanh φ
_FINAL_ROUNDS = 2  # on all readings
_BALANCES = 2.0 ** np.arange(-6.0, 4.0, 0.5)  # of the shared variance against the own one


class Trial(NamedTuple):
    loss: float
    model: FactorModel
    settings: Settings
    path: Path


@dataclass(frozen=True, eq=False)
class Found:
    model: FactorModel
    settings: Settings
    path: Path
    weights: tuple[float, float]  # that make `shared` and `own` add up to an honest variance
    stats: LearningStats


class Search:
    """It minimises the squared error, or else the surprise, for a model that must be `honest`."""

    def __init__(self, data: Standard, rng: np.random.Generator, *, honest: bool) -> None:
        self._all, self._rng, self._honest = data, rng, honest
        hidden = held_out(data.seen, rng)
        self._data, series = data.without(hidden), np.flatnonzero(hidden.any(axis=0))
        self._series = np.sort(rng.permutation(series)[: max(_JUDGED // len(hidden), 1)])
        self._hidden = hidden[:, self._series]
        self._truth = data.values[:, self._series][self._hidden]
        self._history: list[tuple[float, int]] = []

    def run(self, rank: int | None, report: Callable[[float], None]) -> Found:
        """`report` is told the share of the work that is done."""
        steps, count = self._data.seen.shape
        ranks = _ladder(min(rank or _HIGHEST, max(min(steps, count) - 1, 1)))
        none = Path(np.zeros((steps, 0)), np.zeros((steps, 0, 0)), 0.0)
        best = last = Trial(math.inf, FactorModel.blank(count), Settings(), none)
        for n, each in enumerate(ranks):
            before, last = last, self._fitted(last, each)
            report(sum(ranks[: n + 1]) / (sum(ranks) + ranks[-1]))
            if last.loss < best.loss - _GAIN:
                best = last
            elif before is not best:  # the second rank in a row that did not help
                break
        found = self._finished(best)
        report(1.0)
        return found

    def _fitted(self, start: Trial, rank: int) -> Trial:
        model = start.model.widened(self._data, start.path.means, rank, self._rng)
        settings = start.settings if start.model.rank else self._first_settings(model)
        best = trial = self._tuned(model, settings)
        for _ in range(_MOST_ROUNDS):
            model = trial.model.refitted(self._data, trial.path, trial.settings)
            before, trial = trial, self._tuned(model, trial.settings)
            self._history.append((_rms(self._errors(trial)[0]), rank))
            # The start has not had its remainders and offsets fitted, so it only leads the way.
            if before.model.doubts is start.model.doubts:
                best = trial
                continue
            best = min(best, trial, key=lambda each: each.loss)
            if not trial.loss < before.loss - _GAIN:
                break
        return best

    def _first_settings(self, model: FactorModel) -> Settings:
        z = path_of(model.information(self._data), Settings()).means[:, 0]
        ratio = float(z[1:] @ z[:-1]) / max(float(z @ z), SMALLEST)
        return Settings(float(np.clip(ratio, -_MOST_PERSISTENCE, _MOST_PERSISTENCE)))

    def _tuned(self, model: FactorModel, settings: Settings) -> Trial:
        """A few moves of each setting in turn."""
        information = model.information(self._data)

        def tried(settings: Settings, path: Path | None = None) -> Trial:
            trial = Trial(0.0, model, settings, path or path_of(information, settings))
            return trial._replace(loss=self._loss(trial))

        best = tried(settings)
        for move in (_cautious, _lasting, _persistent):
            for direction in (1, -1):
                start = best
                for _ in range(_MOST_MOVES):
                    if (moved := move(best.settings, direction)) == best.settings:
                        break
                    trial = tried(moved, best.path if move is _lasting else None)
                    if not trial.loss < best.loss - _SLIGHT:
                        break
                    best = trial
                if best is not start:
                    break
        return best

    def _errors(self, trial: Trial) -> Prediction:
        """With the errors of the held-out readings in place of their means."""
        parts = trial.model.predicted(self._data, trial.path, trial.settings, self._series)
        means, shared, own = (part[self._hidden] for part in parts)
        return Prediction(self._truth - means, shared, own)

    def _loss(self, trial: Trial) -> float:
        if self._honest:
            errors, shared, own = self._errors(trial)
            return _surprise(errors, shared + trial.settings.caution * own)
        means = trial.model.smoothed(self._data, trial.path, trial.settings, self._series)[0]
        return math.log(_rms(self._truth - means[self._hidden]) + SMALLEST)

    def _finished(self, best: Trial) -> Found:
        _, model, settings, _ = best
        errors, shared, own = self._errors(best)
        weights = (1.0, settings.caution) if self._honest else _calibrated(errors, shared, own)
        covered = np.abs(errors) <= WIDTH_95 * np.sqrt(weights[0] * shared + weights[1] * own)
        units = np.broadcast_to(
            self._all.scales[self._all.columns[self._series]], self._hidden.shape
        )
        history, ranks = map(np.array, zip(*self._history, strict=True))
        rmse = _rms(errors * units[self._hidden])
        stats = LearningStats(history, ranks, len(errors), rmse, float(covered.mean()))
        for _ in range(_FINAL_ROUNDS):
            path = path_of(model.information(self._all), settings)
            model = model.refitted(self._all, path, settings)
        return Found(
            model, settings, path_of(model.information(self._all), settings), weights, stats
        )


def _ladder(highest: int) -> list[int]:
    return [*(2**n for n in range(1, (highest - 1).bit_length())), highest]


def _cautious(settings: Settings, direction: int) -> Settings:
    caution = settings.caution * _CAUTION_STEP**direction
    return settings._replace(caution=min(max(caution, 1.0), _MOST_CAUTION))


def _lasting(settings: Settings, direction: int) -> Settings:
    odds = settings.lasting / (1.0 - settings.lasting) * _ODDS_STEP**direction
    fits = 1.0 / _MOST_ODDS < odds < _MOST_ODDS
    return settings._replace(lasting=odds / (1.0 + odds)) if fits else settings


def _persistent(settings: Settings, direction: int) -> Settings:
    moved = math.tanh(math.atanh(settings.persistence) + direction * _PERSISTENCE_STEP)
    return settings._replace(persistence=min(max(moved, -_MOST_PERSISTENCE), _MOST_PERSISTENCE))


def _rms(errors: Array) -> float:
    return small.norm(errors) / math.sqrt(len(errors))


def _surprise(errors: Array, variances: Array) -> float:
    return 0.5 * float(np.mean(np.log(variances) + errors**2 / variances))


def _calibrated(errors: Array, shared: Array, own: Array) -> tuple[float, float]:
    """The weights of the two variances that make these errors likeliest."""

    def weights(balance: float) -> tuple[float, float]:
        factor = max(float(np.mean(errors**2 / (balance * shared + own))), EPS)
        return factor * balance, factor

    candidates = map(weights, _BALANCES)
    return min(candidates, key=lambda w: _surprise(errors, w[0] * shared + w[1] * own))
