"""Monte Carlo EM for a state-space model with any F and C.

The exact smoother gives the disturbances that the data suggest, and beside them those of a few
simulated data sets, which show what the present model expects (Koopman and Shephard 1992). The
low-rank part of Q takes EM's step. Each variance is multiplied by the ratio of the two mean
squares, as in MacKay's (1992) rule, since EM hardly moves one that is small beside the other noise.
Held-out observations decide when to stop, and calibrate the variances.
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
from ..filtering.batch import Batch
from ..filtering.calibration.ensemble import FEWEST_ERRORS, new_seed
from ..filtering.exact.smoother import ExactSmoother
from ..filtering.run import FilterRun
from ..linalg.draws import POWER_ITERATIONS
from ..linalg.precision import SMALLEST
from ..models.model import DiscreteModel
from .data import CONSTANT_STD, SIGNIFICANT, LearningStats, coverage, held_out, mean_squares, rms

_MOST_ITERATIONS, _PATIENCE = 30, 3
_LEAST_GAIN = 1e-3  # of the held-out error within the patience, which is worth more iterations
_MOST_CHANGE = 3.0  # the factor by which one step may change a variance
_STANDS_OUT = 3.0  # standard errors
# The smoother may be rough, as its error is alike for the data and for the simulations.
_RTOL, _SMOOTHER_ITERATIONS = 0.3, 20
_LEAST_DIAGONAL = 1e-6  # of a variance, which stays on the diagonal


class Parameters(NamedTuple):
    F: MatrixLike
    Q: FA
    N: MatrixLike
    states: FA  # their covariance over all steps
    spread: float = 1.0  # the factor on its diagonal for the first state, which may not be typical

    def problem(self, C: MatrixLike) -> tuple[DiscreteModel, Gaussian]:
        P = self.states
        first = FA(P.U, P.R, self.spread * P.psi)
        return DiscreteModel(self.F, self.Q, C, self.N), Gaussian(0.0, first)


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
            Q, states = (FA(P.U, excess * P.R, excess * P.psi) for P in (guess.Q, guess.states))
            guess = guess._replace(Q=Q, N=excess * guess.N, states=states)
            variances = excess * variances
        ranks, covered = np.array([guess.Q.rank] * len(history)), coverage(errors, variances)
        report(1.0)
        return guess, LearningStats(np.array(history), ranks, len(errors), rms(errors), covered)

    def _iterate(self, guess: Parameters, ys: Array) -> tuple[Parameters, Array, Array]:
        """One EM iteration, and the held-out errors and variances of the `guess` before it."""
        with muted():
            run = FilterRun.begun(*guess.problem(self._C), 0, "auto", None, self._seed)
            (batch := Batch(run, ys, None, None, None, None)).filter_all()
            smoother = ExactSmoother(run.filter, _RTOL, False, _SMOOTHER_ITERATIONS)
            rng = np.random.default_rng(self._seed)
            with batch.going_back():
                (means, errors), adjoints = smoother.disturbances(batch.kept, rng)
        # The second moments of a state are the sums over these columns.
        X = np.dstack([np.array(means), np.array(errors) / math.sqrt(FEWEST_ERRORS)])
        del means, errors
        residuals, variances, noises = np.empty((3, *ys.shape))
        for t, columns in enumerate(X):
            sensors = run.model.sensors(t)
            measured = sensors.measure(columns)
            residuals[t] = self._ys[t] - measured[:, 0]
            variances[t] = np.square(measured[:, 1:]).sum(axis=1)
            noises[t] = sensors.operators()[1].diagonal.weights
        F, N = guess.F, guess.N
        if "N" in self._free:
            squares = np.zeros((ys.shape[1], X.shape[2]))
            for y, (_, of_sensors) in zip(ys, adjoints, strict=True):
                if of_sensors is not None:
                    squares[~np.isnan(y)] += np.square(of_sensors.array())
            N = N * _ratio(squares)
            N = np.maximum(N, _LEAST_DIAGONAL * self._scales**2)
        states = _state_covariance(X, guess.states, self._rng)
        if "F" in self._free:
            weights = 1.0 / guess.states.diagonal()
            F = float(np.einsum("tik,tik->i", X[1:], X[:-1]) @ weights)
            F /= float(np.einsum("tik,tik->i", X[:-1], X[:-1]) @ weights)
        Q = _process_noise(
            np.array([each.state.array() for each in adjoints[1:]]), guess.Q, states, self._rng
        )
        variances += noises
        first = guess.states.psi @ np.square(adjoints[0].state.array())
        spread = max(guess.spread * float(_ratio(first[None])[0]), 1.0)
        better = Parameters(F, Q, N, states, spread)
        return better, residuals[self._heldout], variances[self._heldout]


def _ratio(squares: Array) -> Array:
    """For each row, the data's sum of squares in column 0 over the mean of the simulations'.

    The ratios are shrunk towards their mean as far as the simulations' own scatter explains them.
    """
    seen, ratios = squares.min(axis=1) > 0.0, np.ones(len(squares))
    if seen.any():
        logs = np.log(squares[seen] / squares[seen, 1:].mean(axis=1, keepdims=True))
        mean = math.log(np.mean(np.exp(np.minimum(logs[:, 0], math.log(_MOST_CHANGE)))))
        centred = logs - logs.mean(axis=0)
        own, chance = centred[:, 0], float(np.mean(centred[:, 1:] ** 2))
        # James and Stein's factor, or for a row that stands out on its own, Breiman's garrote.
        signal = np.maximum(np.mean(own**2), (own / _STANDS_OUT) ** 2)
        ratios[seen] = np.exp(mean + own * (1.0 - chance / np.maximum(signal, chance + SMALLEST)))
    return np.clip(ratios, 1.0 / _MOST_CHANGE, _MOST_CHANGE)


def _process_noise(adjoints: Array, Q: FA, states: FA, rng: np.random.Generator) -> FA:
    """The next Q, from the (T, d, 1 + m) `adjoints` b, for which Q b is the smoothed noise."""
    steps, dim, columns = adjoints.shape
    B = adjoints.transpose(1, 0, 2).reshape(dim, -1)
    weights = np.tile(np.r_[1.0, np.full(columns - 1, -1.0 / (columns - 1))], steps) / steps

    def moments(X: Array) -> Array:
        """E[w wᵀ] X. The posterior covariance of w is Q, less that of a simulation's Q b."""
        X = Q @ X
        return X + Q @ (B @ (weights[:, None] * (B.T @ X)))

    psi = Q.psi * _ratio(np.square(adjoints).sum(axis=0))
    factor = _loadings(moments, Q.U, Q.psi, rng)
    return FA.from_factor(factor, np.maximum(psi, _LEAST_DIAGONAL * states.diagonal()))


def _state_covariance(X: Array, near: FA, rng: np.random.Generator) -> FA:
    """A step of factor analysis from `near`, for the mean of X[t] X[t]ᵀ."""
    G = X.transpose(1, 0, 2).reshape(X.shape[1], -1) / math.sqrt(len(X))
    variances = np.einsum("ij,ij->i", G, G)
    floor = _LEAST_DIAGONAL * np.where(variances > 0.0, variances, near.diagonal())
    factor = _loadings(lambda V: G @ (G.T @ V), near.U, near.psi, rng)
    return FA.from_factor(factor, np.maximum(variances - np.square(factor).sum(axis=1), floor))


def _loadings(
    moments: Callable[[Array], Array], near: Array, psi: Array, rng: np.random.Generator
) -> Array:
    """The likeliest L for L Lᵀ + diag(psi), by subspace iteration from the basis `near`."""
    rank, scales = near.shape[1], np.sqrt(psi)[:, None]
    image = np.hstack([near / scales, rng.standard_normal(near.shape)])
    for _ in range(POWER_ITERATIONS):
        V = np.linalg.qr(image)[0]
        image = moments(V / scales) / scales
    values, vectors = (part[..., : -rank - 1 : -1] for part in np.linalg.eigh(V.T @ image))
    return scales * (V @ vectors) * np.sqrt(np.maximum(values - 1.0, 0.0))
