"""EM for any F and C. The smoother gives the mean path, and its simulated errors the spread.

It stops, and checks its variances, on readings that are held out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import muted
from .._types import Array, MatrixLike
from ..covariance.factor_analysis import FA
from ..covariance.gaussian import Gaussian
from ..filtering.calibration.ensemble import new_seed
from ..filtering.simulation import smoothed_with_errors
from ..linalg import small
from ..linalg.tall import tall
from ..models.model import DiscreteModel
from .data import CONSTANT, WIDTH_95, LearningStats, held_out

_ERRORS = 8  # paths; the sums over time make up for their small number
_MOST_ROUNDS, _PATIENCE = 30, 3
_GAIN = 1e-3  # of the held-out error, which is worth more rounds
_TIED = 3e-3  # within that, a later round is taken: it has a likelier share of N
_LEAP = 2.0  # EM's steps in the logs of the variances are too short; beyond 2 they may diverge
_LARGEST_LEAP = 3.0  # the factor that it may add to a step
_INNER_ROUNDS = 4  # of factor analysis
_LEAST_OWN = 1e-6  # of a variance, which stays on the diagonal


class Guess(NamedTuple):
    F: MatrixLike
    Q: FA
    N: MatrixLike
    start: FA  # the covariance of the first state

    def problem(self, C: MatrixLike) -> tuple[DiscreteModel, Gaussian]:
        return DiscreteModel(self.F, self.Q, C, self.N), Gaussian(0.0, self.start)


class Refinement:
    """`ys` is centred, in the order of the rows of C. The matrices that are `free` are learnt."""

    def __init__(self, ys: Array, C: MatrixLike, free: str, rng: np.random.Generator) -> None:
        self._ys, self._C, self._free, self._rng = ys, C, free, rng
        self._seed = new_seed(rng)  # the same in each round, so that the rounds can be compared
        self._hidden = held_out(~np.isnan(ys), rng)
        self._units = np.sqrt(_mean_squares(ys))
        self._units[self._units == 0.0] = CONSTANT * self._units.max() or 1.0

    def run(self, guess: Guess, report: Callable[[float], None]) -> tuple[Guess, LearningStats]:
        fewer, history = np.where(self._hidden, np.nan, self._ys), list[float]()
        units = np.broadcast_to(self._units, fewer.shape)[self._hidden]
        for n in range(_MOST_ROUNDS):
            better, errors, variances = self._round(guess, fewer)
            history.append(small.norm(errors / units) / math.sqrt(len(errors)))
            if history[-1] <= (1.0 + _TIED) * min(history):
                chosen = guess, errors, variances
            if n > _PATIENCE and min(history) > (1.0 - _GAIN) * min(history[:-_PATIENCE]):
                break
            guess = better
            report((n + 1) / (_MOST_ROUNDS + 1))
        guess, errors, variances = chosen
        guess = self._round(guess, self._ys)[0]
        excess = max(float(np.mean((errors / units) ** 2) / np.mean(variances / units**2)), 1.0)
        if "N" in self._free:  # a common factor changes no mean
            Q, start = (FA(P.U, excess * P.R, excess * P.psi) for P in (guess.Q, guess.start))
            guess, variances = Guess(guess.F, Q, excess * guess.N, start), excess * variances
        covered = float(np.mean(errors**2 <= WIDTH_95**2 * variances))
        rmse, ranks = small.norm(errors) / math.sqrt(len(errors)), [guess.Q.rank] * len(history)
        report(1.0)
        return guess, LearningStats(np.array(history), np.array(ranks), len(errors), rmse, covered)

    def _round(self, guess: Guess, ys: Array) -> tuple[Guess, Array, Array]:
        """The next guess, and this one's errors and variances at the held-out readings."""
        with muted():
            prepared, means, errors = smoothed_with_errors(
                *guess.problem(self._C), ys, _ERRORS, self._seed
            )
        # The second moments of a state are the sums over these columns.
        X = np.concatenate([means[:, :, None], errors / math.sqrt(_ERRORS)], axis=2)
        misses, spreads, noises = np.empty((3, *ys.shape))
        for t, columns in enumerate(X):
            sensors = prepared.sensors(t)
            seen = sensors.measure(columns)
            misses[t], spreads[t] = self._ys[t] - seen[:, 0], np.square(seen[:, 1:]).sum(axis=1)
            noises[t] = sensors.operators()[1].diagonal.weights
        F, N = guess.F, guess.N
        if "N" in self._free:
            wanted = _mean_squares(np.where(np.isnan(ys), np.nan, np.sqrt(misses**2 + spreads)))
            N = np.maximum(
                _leapt(N, np.where(wanted > 0.0, wanted, N)), _LEAST_OWN * self._units**2
            )
        start = _factor_analysis(X, len(X), guess.start, self._rng)
        if "F" in self._free:
            weights = 1.0 / guess.start.diagonal()
            F = float(np.einsum("tik,tik->i", X[1:], X[:-1]) @ weights)
            F /= float(np.einsum("tik,tik->i", X[:-1], X[:-1]) @ weights)
        for t in reversed(range(1, len(X))):
            step = None if "F" in self._free else prepared.transition(t - 1, 1)
            X[t] -= F * X[t - 1] if step is None else step.move(tall(X[t - 1])).array()
        Q = _factor_analysis(X[1:], len(X) - 1, guess.Q, self._rng)
        Q = FA(Q.U, Q.R, _leapt(guess.Q.psi, Q.psi))
        return Guess(F, Q, N, start), misses[self._hidden], (spreads + noises)[self._hidden]


def _mean_squares(table: Array) -> Array:
    return np.nansum(table**2, axis=0) / np.maximum((~np.isnan(table)).sum(axis=0), 1)


def _leapt(old: Array, new: Array) -> Array:
    return new * np.clip((new / old) ** (_LEAP - 1.0), 1.0 / _LARGEST_LEAP, _LARGEST_LEAP)


def _factor_analysis(X: Array, count: int, near: FA, rng: np.random.Generator) -> FA:
    """Towards the likeliest FA for the sum of X[t] X[t]ᵀ over `count`, from one that is `near`."""
    G = X.transpose(1, 0, 2).reshape(X.shape[1], -1) / math.sqrt(count)
    variances, psi = np.einsum("ij,ij->i", G, G), near.psi
    floor = _LEAST_OWN * np.where(variances > 0.0, variances, near.diagonal())
    L = np.hstack([near.U, rng.standard_normal(near.U.shape) * np.sqrt(psi)[:, None]])
    for _ in range(_INNER_ROUNDS):
        units = np.sqrt(psi)[:, None]
        V = np.linalg.qr(G @ (G.T @ (L / units**2)) / units)[0]
        along = G.T @ (V / units)
        values, vectors = np.linalg.eigh(along.T @ along)
        L = units * (V @ vectors[:, ::-1])
        factor = L[:, : near.rank] * np.sqrt(np.maximum(values[::-1][: near.rank] - 1.0, 0.0))
        psi = np.maximum(variances - np.square(factor).sum(axis=1), floor)
    return FA.from_factor(factor, psi)
