"""Structural models of single series: a level, a slope and white noise (Harvey 1989).

A series is scored under each of a fixed set of models, from white noise to a smooth trend. How
common each model is comes from all series together, so that a short one borrows from the others.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..linalg.precision import LOOSE_ROUNDING

_FLAT = 1e4  # the variance of an unknown level, in those of the series' noises
_AVERAGED = 3  # the likeliest models of a series, whose spread stands for the doubt about them
_POOLING_ITERATIONS = 20
_FEWEST = 6  # innovations for a scale of one's own; the other series make up what is lacking
_LEAST_SQUARE = 1e-24  # of an innovation, in a standardised series
_ROOTS = {0.6: (0.6,), 0.8: (0.3, 0.8), 0.9: (0.5, 0.9), 0.96: (0.3, 0.7), 0.97: (0.97,)}  # AR(2)
# A favoured model is kept unless another gains so many nats, and so many more for each observation.
_FAVOUR, _FAVOUR_EACH = 3.0, 0.1
_FIELDS, _WHITE = 8, 4  # in a row for the kernels, and the place of the white noise there


def autoregression(persistence: float, white: float, unknown_mean: float = 0.0) -> Array:
    """An AR(1) process and noise, of the variances 1 − white and white, as a row of dynamics."""
    own, pull = 1.0 - white, 1.0 - persistence
    noises = own * (1.0 - persistence**2), 0.0, white
    prior = own + unknown_mean, pull * unknown_mean, pull**2 * unknown_mean
    return np.array([persistence, 1.0, *noises, *prior])


def _trend(damping: float, level: float, slope: float, white: float, drift: float) -> Array:
    """From the variances of the steps of level and slope, of the noise, and of the first slope."""
    return np.array([1.0, damping, level, slope, white, _FLAT * (1.0 + white), 0.0, drift])


def _smooth_autoregression(persistence: float, damping: float, white: float) -> Array:
    """An AR(2) process with these roots and innovations of unit variance, and noise."""
    slope = 1.0 / (1.0 - damping**2)
    cross = damping * slope / (1.0 - persistence * damping)
    level = (2.0 * persistence * cross + slope) / (1.0 - persistence**2)
    return np.array([persistence, damping, 0.0, 1.0, white, level, cross, slope])


def _candidates() -> Array:
    persistences, shares = (-0.5, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98), (0.01, 0.1, 0.3, 0.6, 0.85)
    rows = [autoregression(*pair, _FLAT) for pair in [(0.0, 0.5), *product(persistences, shares)]]
    for white, drift in product((1e-3, 0.3, 3.0, 30.0, 1e3), (0.0, 0.05, 3.0, 300.0)):
        rows.append(_trend(1.0, 1.0, 0.0, white, drift))  # random walks
    for damping, white in product((0.6, 0.9, 1.0), (1e-3, 0.3, 10.0, 300.0, 1e4)):
        rows.append(_trend(damping, 0.0, 1.0, white, 1.0 / max(1.0 - damping**2, 3e-3)))
    for (first, seconds), white in product(_ROOTS.items(), (1e-3, 0.3, 10.0)):
        rows += [_smooth_autoregression(first, second, white) for second in seconds]
    rows += [_trend(1.0, 1.0, slope, 1e-3, 3.0) for slope in (1e-3, 0.02, 0.3)]
    return np.array(rows)


_CANDIDATES = _candidates()
_ROUGHNESS = _trend(1.0, 1.0, 0.0, 150.0, 0.0)  # it averages over some 25 steps on either side
_CHANCE = 0.6  # twice the standard error of such an average


def scores(values: Array, candidates: Array) -> tuple[Array, Array]:
    """Under each candidate, each series' sums of squared innovations and of their log variances."""
    squares, logs = np.empty((2, len(candidates), values.shape[1]))
    kernels.score_series(np.ascontiguousarray(values), candidates, squares, logs)
    return squares, logs


def smoothed(values: Array, dynamics: Array) -> tuple[Array, Array]:
    """The means and variances of the levels. `dynamics` has one row, or one for each series."""
    rows = np.ascontiguousarray(np.broadcast_to(dynamics, (values.shape[1], _FIELDS)))
    means, variances = np.empty(values.shape), np.empty(values.shape)
    kernels.smooth_series(np.ascontiguousarray(values), rows, means, variances)
    return means, variances


def predicted(values: Array, favoured: Array | None = None) -> tuple[Array, Array]:
    """The mean and the variance of an observation at each step, by each series' likeliest models.

    `values` is (T, m), with NaN in the gaps.
    """
    centres = np.nansum(values, axis=0) / np.maximum(np.sum(~np.isnan(values), axis=0), 1)
    values, parts, misfits = values - centres, [], np.zeros(values.shape)
    for dynamics, weights, scales in zip(*_likeliest(values, favoured), strict=True):
        (means, variances), white = smoothed(values, dynamics), dynamics[:, _WHITE]
        parts.append((weights, means, scales * (variances + white)))
        # Each value's squared error if it had been left out, over the variance of that.
        left = scales * np.maximum(white - variances, LOOSE_ROUNDING * white)
        misfits += weights * (values - means) ** 2 / left
    mean = sum(weights * means for weights, means, _ in parts)
    variance = sum(w * (variances + (means - mean) ** 2) for w, means, variances in parts)
    return centres + mean, variance * _local_excess(misfits)


def _likeliest(values: Array, favoured: Array | None) -> tuple[Array, Array, Array]:
    """For each series, a few dynamics, their probabilities, and the factors on their variances."""
    candidates = _CANDIDATES if favoured is None else np.vstack([_CANDIDATES, favoured])
    counts = np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0)
    squares, logs = scores(values, candidates)
    squares += _LEAST_SQUARE * (1 + counts)
    logliks = -0.5 * (logs + counts * np.log(squares))
    if favoured is not None:
        logliks[-1] += _FAVOUR + _FAVOUR_EACH * counts
    likelihoods, shares = np.exp(logliks - logliks.max(axis=0)), np.ones(len(candidates))
    for _ in range(_POOLING_ITERATIONS):  # with one more series, spread over all models
        shares = shares * (likelihoods @ (1.0 / (shares @ likelihoods))) + 1.0 / len(shares)
    posterior = shares[:, None] * likelihoods
    best = np.argpartition(-posterior, _AVERAGED, axis=0)[:_AVERAGED]
    weights = np.take_along_axis(posterior, best, 0)
    known, lacking = counts >= min(counts.max(), _FEWEST), np.maximum(_FEWEST - counts, 0)
    typical = np.median(squares[:, known] / np.maximum(counts[known], 1), axis=1)
    squares = np.take_along_axis(squares, best, 0) + lacking * typical[best]
    # Student's variance allows for the error of the scale.
    return candidates[best], weights / weights.sum(axis=0), squares / (counts + lacking - 2)


def _local_excess(misfits: Array) -> Array:
    """Their mean about each step, where that is clearly above 1: the series is rougher there."""
    excess = smoothed(misfits - 1.0, _ROUGHNESS)[0]
    return 1.0 + np.maximum(excess - _CHANCE**2 / np.maximum(excess, _CHANCE), 0.0)
