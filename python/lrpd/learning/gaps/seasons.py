"""Seasonal terms: their periods, from the lines in the spectrum, and each series' harmonics."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from ..._types import Array
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.small import reciprocal
from ..data import rms
from ..series import predicted

_FEWEST_CYCLES, _FEWEST_HINTED = 2.5, 1.9  # of a period in the record; if its dates suggest it
_MOST_HARMONICS = 64  # of one period
_MOST_MULTIPLE = 12  # a line may be this harmonic of its period, as a day is the 7th of a week
_PADDING = 8  # frequencies in the spectrum, for each that the record resolves
_NEIGHBOURS = 8  # resolved frequencies on either side, which give the background of a line
_FALSE_LINE = 2e-3  # the chance that noise gives a period a trial
_CLEAR = 4.0  # times its noise, beyond which a series' own harmonic needs no pooling
_MOST_TRIALS, _MOST_PERIODS = 5, 3
_WORTH = 0.02  # the share of the held-out error that a period must save
_MOST_SERIES, _MOST_CELLS = 256, 2**17  # the series that choose the periods, and their cells
_CONVERGED = 1e-30  # a squared residual, of a standardised series
_RIDGE = 0.1  # of a first fit, for each harmonic: a noise of that share of the seasons' variance
_PASSES, _ITERATIONS = 2, 10  # between the level and the seasons; of conjugate gradients in each


@dataclass(frozen=True, eq=False)
class Seasons:
    periods: tuple[float, ...]
    frequencies: Array  # (n,), in cycles a step
    coefficients: Array  # (2 n, m): of the cosines, and then of the sines
    variances: Array  # (m,): what the errors of those add to a prediction

    @classmethod
    def fitted(cls, values: Array, periods: tuple[float, ...]) -> Seasons:
        """Least squares about a moving average, with each harmonic shrunk by Wiener's factor."""
        (steps, count), frequencies = values.shape, _harmonics(periods, len(values))
        coefficients = np.zeros((2 * len(frequencies), count))
        if not periods:
            return cls(periods, frequencies, coefficients, np.zeros(count))
        observed, X = ~np.isnan(values), _design(frequencies, np.arange(steps))
        values = np.where(observed, values, 0.0)
        for _ in range(_PASSES):
            level = _moving_average(values - X @ coefficients, observed, round(max(periods)))
            coefficients = _regression(X, observed, values - level, _RIDGE * len(frequencies))
        noise = _noise(observed * (values - level - X @ coefficients), observed, frequencies)
        excess = 0.5 * np.sum(coefficients.reshape(2, -1, count) ** 2, axis=0) - noise
        signal = _pooled(excess, noise)
        weights = signal * reciprocal(signal + noise)
        ridge = 0.5 * observed.sum(axis=0) * (1.0 / np.maximum(weights, LOOSE_ROUNDING) - 1.0)
        coefficients = _regression(X, observed, values - level, np.tile(ridge + 0.5, (2, 1)))
        # Twice, since the residuals from which the other variances come lack as much.
        variances = 2.0 * np.sum(weights * noise, axis=0)
        return cls(periods, frequencies, coefficients, variances)

    def at(self, steps: Array, series: slice = slice(None)) -> Array:
        return _design(self.frequencies, steps) @ self.coefficients[:, series]


def _harmonics(periods: tuple[float, ...], steps: int) -> Array:
    """Their frequencies, but for those that the record cannot tell from an earlier one."""
    found = np.empty(0)
    for period in periods:
        new = np.arange(1, min(int(period / 2), _MOST_HARMONICS) + 1) / period
        found = np.r_[found, new[np.all(np.abs(new[:, None] - found) > 0.5 / steps, axis=1)]]
    return found


def _design(frequencies: Array, steps: Array) -> Array:
    angles = 2.0 * np.pi * np.outer(steps, frequencies)
    return np.hstack([np.cos(angles), np.sin(angles)])


def _moving_average(values: Array, observed: Array, length: int) -> Array:
    sums, counts = (
        scipy.ndimage.uniform_filter1d(x, length, axis=0, mode="constant")
        for x in (observed * values, observed.astype(float))
    )
    return sums / np.maximum(counts, 0.5 / length)


def _regression(X: Array, observed: Array, values: Array, ridge: Array | float) -> Array:
    """Of each series on X at its own steps, by preconditioned conjugate gradients."""
    scaling = 1.0 / (0.5 * observed.sum(axis=0) + ridge)
    residual = X.T @ (observed * values)
    solution, direction = np.zeros_like(residual), scaling * residual
    size = np.sum(direction * residual, axis=0)
    for _ in range(_ITERATIONS):
        image = X.T @ (observed * (X @ direction)) + ridge * direction
        step = size / (np.sum(direction * image, axis=0) + _CONVERGED)
        solution, residual = solution + step * direction, residual - step * image
        before, size = size, np.sum(scaling * residual**2, axis=0)
        direction = scaling * residual + size / (before + _CONVERGED) * direction
    return solution


def _noise(residuals: Array, observed: Array, frequencies: Array) -> Array:
    """The variance of each coefficient, from the spectrum of the residuals about its frequency."""
    power = np.abs(scipy.fft.rfft(residuals, axis=0)) ** 2
    power = scipy.ndimage.uniform_filter1d(power, 2 * _NEIGHBOURS + 1, axis=0)
    near = np.maximum(power[(frequencies * len(residuals)).astype(int)], 0.0)
    counts = np.maximum(observed.sum(axis=0), 1)
    free = counts - 2.0 * len(frequencies)
    # A series with too few values for a fit has no residuals to speak of, and keeps no seasons.
    return np.where(free > 0.25 * counts, 2.0 * near / (counts * np.maximum(free, 1.0)), 1e6)


def _pooled(excess: Array, noise: Array) -> Array:
    """The variance of each true coefficient: a harmonic's share times a series' strength, or its
    own estimate where that is clear."""
    weights = reciprocal(noise.mean(axis=0) + LOOSE_ROUNDING)
    shape = np.maximum(excess @ weights, 0.0)
    precision = reciprocal(noise + LOOSE_ROUNDING) * (shape > 0.0)[:, None]
    strength = np.sum(excess * precision, axis=0) * reciprocal(shape @ precision)
    return np.maximum(np.outer(shape, np.maximum(strength, 0.0)), excess - _CLEAR * noise).clip(0.0)


def find_periods(values: Array, hints: tuple[float, ...]) -> tuple[float, ...]:
    """Those of the `hints` and of the strongest lines that help to fill held-out steps."""
    steps, count = values.shape
    sampled = min(max(_MOST_CELLS // steps, 4), _MOST_SERIES)
    values = values[:, np.unique(np.linspace(0, count - 1, sampled).astype(int))]
    observed, periods = ~np.isnan(values), tuple[float, ...]()
    ratios = _line_ratios(predicted(values)[0], values)
    hints, tried = tuple(x for x in hints if 2.0 <= x <= steps / _FEWEST_HINTED), 0
    for period in _candidates(ratios, steps, hints):
        if len(_harmonics((*periods, period), steps)) == len(_harmonics(periods, steps)):
            continue
        length = max(int(min(period / 6, steps / 16)), 2)
        # Whole steps, where other series cannot help. These fall on all phases of the period.
        hidden = observed & (np.arange(steps) // length % 5 == 2)[:, None]
        before, after = (_error(values, hidden, x) for x in (periods, (*periods, period)))
        if after < (1.0 - _WORTH) * before:
            periods = (*periods, period)
        if (tried := tried + 1) == len(hints) + _MOST_TRIALS or len(periods) == _MOST_PERIODS:
            break
    return periods


def _error(values: Array, hidden: Array, periods: tuple[float, ...]) -> float:
    rest = np.where(hidden, np.nan, values)
    seasonal = Seasons.fitted(rest, periods).at(np.arange(len(rest)))
    means = seasonal + predicted(rest - seasonal)[0]
    return rms((values - means)[hidden]) if hidden.any() else 0.0


def _line_ratios(fills: Array, values: Array) -> Array:
    """The power of the steps of all series over its background, on a fine grid of frequencies."""
    changes = np.diff(np.where(np.isnan(values), fills, values), axis=0)
    changes -= changes.mean(axis=0)
    power = np.abs(scipy.fft.rfft(changes, _PADDING * len(values), axis=0)) ** 2
    width = 2 * _NEIGHBOURS + 1
    background = scipy.ndimage.median_filter(power[::_PADDING], (width, 1), mode="mirror")
    background = scipy.ndimage.uniform_filter1d(background, width, axis=0, mode="mirror")
    background = background.repeat(_PADDING, axis=0)[: len(power)]
    ratios = np.mean(power * reciprocal(np.maximum(background, 0.0)), axis=1)
    return ratios / max(np.median(ratios), LOOSE_ROUNDING)


def _significance(ratios: Array) -> Array:
    """Minus the logarithm of each ratio's p-value, in a gamma distribution of their spread."""
    lower, upper = np.quantile(np.log(ratios + LOOSE_ROUNDING), [0.25, 0.75])
    shape = 0.26 + (1.35 / max(float(upper - lower), 0.1)) ** 2  # nearly, from a shape of 1 on
    chances = scipy.special.gammaincc(shape, ratios * float(scipy.special.gammaincinv(shape, 0.5)))
    return -np.log(np.maximum(chances, LOOSE_ROUNDING**3))


def _candidates(ratios: Array, steps: int, hints: tuple[float, ...]) -> Iterator[float]:
    """The significant `hints`. Then for each line in turn, its period, and the multiple of that
    which explains most other lines."""
    size, left = _PADDING * steps, _significance(ratios)

    def places(period: float) -> Array:
        return np.rint(size * _harmonics((period,), steps)).astype(int)

    def chance(period: float) -> float:
        """That of its unexplained harmonics, by Fisher's method or by the strongest one."""
        lines = left[places(period)]
        if not len(lines := lines[lines > 0.0]):
            return 1.0
        together = scipy.special.gammaincc(len(lines), lines.sum())
        return float(min(together, len(lines) * np.exp(-lines.max())))

    def explained(period: float) -> float:
        for place in places(period):
            left[max(place - 2 * _PADDING, 0) : place + 2 * _PADDING + 1] = 0.0
        return period

    yield from (explained(period) for period in hints if chance(period) < _FALSE_LINE)
    left[: int(_FEWEST_CYCLES * _PADDING)] = 0.0
    while (significant := left > np.log(steps / _FALSE_LINE)).any():
        peak = int((ratios * significant).argmax())
        period = _refined(ratios, size / peak, steps)
        left[max(peak - 2 * _PADDING, 0) : peak + 2 * _PADDING + 1] = 0.0
        yield explained(period)
        longest = min(int(steps / _FEWEST_CYCLES / period), _MOST_MULTIPLE)
        multiples = [_refined(ratios, m * period, steps) for m in range(2, longest + 1)]
        if multiples and chance(best := min(multiples, key=chance)) < _FALSE_LINE**2:
            yield explained(best)


def _refined(ratios: Array, period: float, steps: int) -> float:
    """The period nearby whose harmonics have most power. A whole number is favoured."""
    size = _PADDING * steps

    def power(period: float) -> float:
        places = size * _harmonics((period,), steps)
        return float(np.interp(places, np.arange(len(ratios)), ratios - 1.0).clip(0.0).sum())

    nearby = 1.0 / (1.0 / period + np.linspace(-0.25, 0.25, 33) / steps)
    best = max(np.maximum(nearby, 2.0), key=power)
    return float(round(best) if power(round(best)) > 0.9 * power(best) else best)
