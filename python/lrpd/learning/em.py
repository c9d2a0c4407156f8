"""Monte Carlo EM for a state-space model with any F and C.

In the E-step the smoother gives the mean path, and a few simulated errors of it give the second
moments. Held-out observations decide when to stop, and calibrate the variances.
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
from ..filtering.calibration.ensemble import FEWEST_ERRORS, new_seed
from ..filtering.simulation import smoothed_with_errors
from ..linalg.draws import POWER_ITERATIONS
from ..linalg.tall import tall
from ..models.model import DiscreteModel
from .data import CONSTANT_STD, SIGNIFICANT, LearningStats, coverage, held_out, mean_squares, rms

_MOST_ITERATIONS, _PATIENCE = 30, 3
_LEAST_GAIN = 1e-3  # of the held-out error within the patience, which is worth more iterations
_MOST_OVERRELAXATION = 3.0  # the factor by which a variance's step may be lengthened
_LEAST_DIAGONAL = 1e-6  # of a variance, which stays on the diagonal


class Parameters(NamedTuple):
    F: MatrixLike
    Q: FA
    N: MatrixLike
    start: FA  # the covariance of the first state

    def problem(self, C: MatrixLike) -> tuple[DiscreteModel, Gaussian]:
        return DiscreteModel(self.F, self.Q, C, self.N), Gaussian(0.0, self.start)


class MonteCarloEM:
    """Learns Q, and those of F and N that are `free`. `ys` is centred, and ordered as C's rows."""

    def __init__(self, ys: Array, C: MatrixLike, free: str, rng: np.random.Generator) -> None:
        self._ys, self._C, self._free, self._rng = ys, C, free, rng
        self._seed = new_seed(rng)  # common random numbers, so that iterations compare
        self._heldout = held_out(~np.isnan(ys), rng)
        self._scales = np.sqrt(mean_squares(ys))
        self._scales[self._scales == 0.0] = CONSTANT_STD * self._scales.max() or 1.0

    def run(
        self, guess: Parameters, report: Callable[[float], None]
    ) -> tuple[Parameters, LearningStats]:
        training, history = np.where(self._heldout, np.nan, self._ys), list[float]()
        scales = np.broadcast_to(self._scales, training.shape)[self._heldout]
        for n in range(_MOST_ITERATIONS):
            better, errors, variances = self._iterate(guess, training)
            history.append(rms(errors / scales))
            # Of two that tie, the later has the likelier split of the variance between Q and N.
            if history[-1] <= (1.0 + SIGNIFICANT) * min(history):
                chosen = guess, errors, variances
            if n > _PATIENCE and min(history) > (1.0 - _LEAST_GAIN) * min(history[:-_PATIENCE]):
                break
            guess = better
            report((n + 1) / (_MOST_ITERATIONS + 1))
        guess, errors, variances = chosen
        guess = self._iterate(guess, self._ys)[0]
        excess = max(float(np.mean((errors / scales) ** 2) / np.mean(variances / scales**2)), 1.0)
        if "N" in self._free:  # a common factor changes no mean
            Q, start = (FA(P.U, excess * P.R, excess * P.psi) for P in (guess.Q, guess.start))
            guess, variances = (Parameters(guess.F, Q, excess * guess.N, start), excess * variances)
        ranks, covered = np.array([guess.Q.rank] * len(history)), coverage(errors, variances)
        report(1.0)
        return guess, LearningStats(np.array(history), ranks, len(errors), rms(errors), covered)

    def _iterate(self, guess: Parameters, ys: Array) -> tuple[Parameters, Array, Array]:
        """One EM iteration, and the held-out errors and variances of the `guess` before it."""
        with muted():
            prepared, means, errors = smoothed_with_errors(
                *guess.problem(self._C), ys, FEWEST_ERRORS, self._seed
            )
        # The second moments of a state are the sums over these columns.
        X = np.concatenate([means[:, :, None], errors / math.sqrt(FEWEST_ERRORS)], axis=2)
        residuals, variances, noises = np.empty((3, *ys.shape))
        for t, columns in enumerate(X):
            sensors = prepared.sensors(t)
            measured = sensors.measure(columns)
            residuals[t] = self._ys[t] - measured[:, 0]
            variances[t] = np.square(measured[:, 1:]).sum(axis=1)
            noises[t] = sensors.operators()[1].diagonal.weights
        F, N = guess.F, guess.N
        if "N" in self._free:
            wanted = mean_squares(np.where(np.isnan(ys), np.nan, np.sqrt(residuals**2 + variances)))
            N = _overrelaxed(N, np.where(wanted > 0.0, wanted, N))
            N = np.maximum(N, _LEAST_DIAGONAL * self._scales**2)
        start = _factor_analysis(X, len(X), guess.start, self._rng)
        if "F" in self._free:
            weights = 1.0 / guess.start.diagonal()
            F = float(np.einsum("tik,tik->i", X[1:], X[:-1]) @ weights)
            F /= float(np.einsum("tik,tik->i", X[:-1], X[:-1]) @ weights)
        for t in reversed(range(1, len(X))):
            step = None if "F" in self._free else prepared.transition(t - 1, 1)
            X[t] -= F * X[t - 1] if step is None else step.move(tall(X[t - 1])).array()
        Q = _factor_analysis(X[1:], len(X) - 1, guess.Q, self._rng)
        Q = FA(Q.U, Q.R, _overrelaxed(guess.Q.psi, Q.psi))
        variances += noises
        return Parameters(F, Q, N, start), residuals[self._heldout], variances[self._heldout]


def _overrelaxed(old: Array, new: Array) -> Array:
    """Variances after twice EM's step in their logarithms. Longer steps may diverge."""
    return new * np.clip(new / old, 1.0 / _MOST_OVERRELAXATION, _MOST_OVERRELAXATION)


def _factor_analysis(X: Array, count: int, near: FA, rng: np.random.Generator) -> FA:
    """A few maximum-likelihood iterations from `near`, for the covariance Σ X[t] X[t]ᵀ / count."""
    G = X.transpose(1, 0, 2).reshape(X.shape[1], -1) / math.sqrt(count)
    variances, psi = np.einsum("ij,ij->i", G, G), near.psi
    floor = _LEAST_DIAGONAL * np.where(variances > 0.0, variances, near.diagonal())
    L = np.hstack([near.U, rng.standard_normal(near.U.shape) * np.sqrt(psi)[:, None]])
    for _ in range(POWER_ITERATIONS):
        scales = np.sqrt(psi)[:, None]
        V = np.linalg.qr(G @ (G.T @ (L / scales**2)) / scales)[0]
        along = G.T @ (V / scales)
        values, vectors = np.linalg.eigh(along.T @ along)
        L = scales * (V @ vectors[:, ::-1])
        factor = L[:, : near.rank] * np.sqrt(np.maximum(values[::-1][: near.rank] - 1.0, 0.0))
        psi = np.maximum(variances - np.square(factor).sum(axis=1), floor)
    return FA.from_factor(factor, psi)
