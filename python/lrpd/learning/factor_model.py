"""A dynamic factor model of standardised series: y = offset + L z + e + v.

The factors z and each series' specific part e are AR(1) processes with one coefficient φ, and
v is white noise. This is the model with F = φ, C = 1 and Q in the FA form, whose smoother needs no
truncation. The loadings L are learnt by variational EM, with automatic relevance determination to
shrink the factors that the data do not need (Ilin and Raiko 2010).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..linalg.draws import SPARE_COLUMNS
from ..linalg.precision import LOOSE_ROUNDING
from .data import Standardized

_CHUNK_NUMBERS = 2**21  # in the temporaries for one chunk of series
_PRIOR_COUNT = 2.0  # pseudo-observations, which shrink a specific variance to the median one
_LEAST_VARIANCE = 1e-9  # of e + v, so that the p × p systems stay regular
_LEAST_SAMPLE_SIZE = 40  # the least effective length of a series, or its loadings would vanish
_POWER_ITERATIONS = 3  # of the randomised SVD that finds new factors


def _ar1_precision(steps: int, persistence: float) -> tuple[Array, float]:
    """The diagonal and off-diagonal of the precision of an AR(1) process of unit variance."""
    rest = 1.0 - persistence**2
    diagonal = np.full(steps, (1.0 + persistence**2) / rest)
    diagonal[[0, -1]] = 1.0 / rest
    return diagonal, -persistence / rest


def smooth_coupled(
    information: Array, eta: Array, persistence: float
) -> tuple[Array, Array, float]:
    """The posterior of p AR(1) processes under the likelihood exp(ηᵀz − zᵀJ z / 2) at each step.

    `information` is J, (T, p, p). Returns the means, (T, p), the covariances, (T, p, p), and the
    log of the marginal likelihood, by a block tridiagonal elimination in O(T p³).
    """
    steps, rank = eta.shape
    diagonal, off = _ar1_precision(steps, persistence)
    cov, means = information + diagonal[:, None, None] * np.eye(rank), eta.copy()
    cov[0] = np.linalg.inv(cov[0])
    for t in range(1, steps):
        means[t] -= off * cov[t - 1].dot(means[t - 1])
        cov[t] = np.linalg.inv(cov[t] - off**2 * cov[t - 1])
    logdet = np.linalg.slogdet(cov)[1].sum() - (steps - 1) * rank * np.log1p(-(persistence**2))
    means[-1] = cov[-1].dot(means[-1])
    for t in reversed(range(steps - 1)):
        means[t] = cov[t].dot(means[t] - off * means[t + 1])
        cov[t] += off**2 * cov[t].dot(cov[t + 1]).dot(cov[t])
    return means, cov, 0.5 * float(np.vdot(eta, means) + logdet)


def smooth_independent(information: Array, eta: Array, persistence: float) -> tuple[Array, Array]:
    """The posterior means and variances, (T, m), of m AR(1) processes with diagonal J."""
    diagonal, off = _ar1_precision(len(eta), persistence)
    cov, means = information + diagonal[:, None], eta.copy()
    cov[0] = 1.0 / cov[0]
    for t in range(1, len(eta)):
        gain = off * cov[t - 1]
        means[t] -= gain * means[t - 1]
        cov[t] = 1.0 / (cov[t] - off * gain)
    means[-1] *= cov[-1]
    for t in reversed(range(len(eta) - 1)):
        means[t] = cov[t] * (means[t] - off * means[t + 1])
        cov[t] += (off * cov[t]) ** 2 * cov[t + 1]
    return means, cov


class Hyperparameters(NamedTuple):
    persistence: float = 0.0  # φ
    share: float = 0.5  # the share of e in the variance of e + v
    # Divides the log-likelihood, since the residuals of neighbouring series are correlated.
    tempering: float = 1.0


class FactorPosterior(NamedTuple):
    """The posterior of the factors z at every step."""

    means: Array
    covariances: Array
    evidence: float


class SeriesMoments(NamedTuple):
    """The predictive distribution of some series at every step."""

    means: Array
    common: Array  # the variances that are due to the factors
    specific: Array  # and those due to e + v


@dataclass(frozen=True, eq=False)
class FactorModel:
    offsets: Array
    loadings: Array  # (m, p)
    variances: Array  # the variances of e + v
    loading_errors: Array  # the share that the uncertainty of the loadings adds to those

    @classmethod
    def blank(cls, count: int) -> FactorModel:
        return cls(np.zeros(count), np.zeros((count, 0)), np.ones(count), np.zeros(count))

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    def information(self, data: Standardized) -> tuple[Array, Array]:
        """Each step's J = Lᵀ R⁻¹ L and η = Lᵀ R⁻¹ (y − offset), for the variances R of e + v."""
        packed, eta = np.zeros((len(data.observed), _pairs(self.rank))), 0.0
        for chunk in _chunks(data, self.rank):
            weights, L = data.observed[:, chunk] / self.variances[chunk], self.loadings[chunk]
            packed += weights @ _products(L)
            eta += (weights * (data.values[:, chunk] - self.offsets[chunk])) @ L
        return _unpacked(packed, self.rank), np.asarray(eta)

    def residuals(self, data: Standardized, means: Array, series: Any = np.s_[:]) -> Array:
        fitted = means @ self.loadings[series].T + self.offsets[series]
        return np.where(data.observed[:, series], data.values[:, series] - fitted, 0.0)

    def smoothed(
        self, data: Standardized, posterior: FactorPosterior, hyper: Hyperparameters, series: Any
    ) -> tuple[Array, Array]:
        """The means of some series, and the variances that are due to e + v."""
        persistence, share, _ = hyper
        fitted = posterior.means @ self.loadings[series].T + self.offsets[series]
        weights = share / (1.0 - share) * data.observed[:, series]
        residuals = data.values[:, series] - fitted
        specific, cov = smooth_independent(weights, weights * residuals, persistence)
        rest = self.variances[series] * (share * cov + (1.0 - share + self.loading_errors[series]))
        return fitted + specific, rest

    def predicted(
        self, data: Standardized, posterior: FactorPosterior, hyper: Hyperparameters, series: Any
    ) -> SeriesMoments:
        means, specific = self.smoothed(data, posterior, hyper, series)
        rows, cols = np.triu_indices(self.rank)
        doubled = posterior.covariances[:, rows, cols] * (2.0 - (rows == cols))
        common = np.maximum(doubled @ _products(self.loadings[series]).T, 0.0)
        return SeriesMoments(means, common, specific)

    def predictions(
        self, data: Standardized, posterior: FactorPosterior, hyper: Hyperparameters
    ) -> Iterator[tuple[slice, SeriesMoments]]:
        for chunk in _chunks(data, self.rank):
            yield chunk, self.predicted(data, posterior, hyper, chunk)

    def loglik(self, data: Standardized, persistence: float) -> float:
        """The log-likelihood of the data, with e + v taken as white noise."""
        squares = np.square(self.residuals(data, np.zeros((1, self.rank)))).sum(axis=0)
        logs = data.observed.sum(axis=0) @ np.log(2.0 * np.pi * self.variances)
        evidence = smooth_coupled(*self.information(data), persistence)[2]
        return evidence - 0.5 * float(logs + squares @ (1.0 / self.variances))

    def refitted(
        self, data: Standardized, posterior: FactorPosterior, hyper: Hyperparameters
    ) -> FactorModel:
        """The M-step: a Bayesian regression of each series on the factors and a constant."""
        (steps, rank), (persistence, share, tempering) = posterior.means.shape, hyper
        # Autocorrelated residuals make so many steps count as one, by Bartlett's formula.
        thinning = 1.0 + 2.0 * share * persistence**2 / (1.0 - persistence**2)
        thinning = min(thinning, max(steps / _LEAST_SAMPLE_SIZE, 1.0))
        z = np.hstack([posterior.means, np.ones((steps, 1))])
        rows, cols = np.triu_indices(rank + 1)
        z_cov = np.pad(posterior.covariances, ((0, 0), (0, 1), (0, 1)))[:, rows, cols]
        moments = _products(z) + z_cov
        relevance = np.maximum(np.square(self.loadings).mean(axis=0), LOOSE_ROUNDING)
        relevance = np.append(relevance, np.inf)
        fits = np.empty((len(self.offsets), rank + 1))
        squares, dof = np.empty((2, len(self.offsets)))
        for chunk in _chunks(data, rank + 1):
            observed, values = data.observed[:, chunk].astype(float), data.values[:, chunk]
            prior = thinning * self.variances[chunk, None] / relevance + LOOSE_ROUNDING
            gram = _unpacked(observed.T @ moments, rank + 1)
            gram[:, range(rank + 1), range(rank + 1)] += prior
            cov = np.linalg.inv(gram)
            fit = fits[chunk] = (cov @ (values.T @ z)[:, :, None])[:, :, 0]
            dof[chunk] = rank + 1 - np.einsum("ikk,ik->i", cov, prior)
            summed = observed.T @ (z_cov * (2.0 - (rows == cols)))
            uncertainty = np.einsum("ik,ik->i", summed, _products(fit))
            residuals = observed * (values - z @ fit.T)
            squares[chunk] = np.square(residuals).sum(axis=0) + uncertainty / tempering
        counts = np.maximum(data.observed.sum(axis=0), 1)
        free = np.maximum(counts - dof, 0.0)
        typical = np.median(squares / np.maximum(free, 1.0))
        shrunk = (squares + _PRIOR_COUNT * typical) / (free + _PRIOR_COUNT)
        variances = np.maximum(shrunk, _LEAST_VARIANCE)
        # Parameter expansion: EM alone would approach factors of unit variance only slowly.
        second = _unpacked(moments.mean(axis=0, keepdims=True), rank + 1)[0, :rank, :rank]
        L = fits[:, :rank] @ np.linalg.cholesky(second)
        return FactorModel(fits[:, rank], _principal_axes(L), variances, dof / counts)

    def widened(
        self, data: Standardized, means: Array, rank: int, rng: np.random.Generator
    ) -> FactorModel:
        """The model at a higher `rank`, with the principal components of its residuals added."""
        rest, more = self.residuals(data, means), rank - self.rank
        V = rng.standard_normal((len(rest), more + SPARE_COLUMNS))
        for _ in range(_POWER_ITERATIONS):
            V = np.linalg.qr(rest @ (rest.T @ V))[0]
        new = _principal_axes(rest.T @ V)[:, :more] / np.sqrt(len(rest) * data.observed.mean())
        new = np.pad(new, ((0, 0), (0, more - new.shape[1])))
        return replace(self, loadings=np.hstack([self.loadings, new]))


def posterior_of(information: tuple[Array, Array], hyper: Hyperparameters) -> FactorPosterior:
    precision, eta = (part / hyper.tempering for part in information)
    return FactorPosterior(*smooth_coupled(precision, eta, hyper.persistence))


def _principal_axes(L: Array) -> Array:
    """L, rotated to orthogonal columns of descending length."""
    return L @ np.linalg.eigh(L.T @ L)[1][:, ::-1]


def _chunks(data: Standardized, rank: int) -> Iterator[slice]:
    steps, count = data.observed.shape
    length = max(_CHUNK_NUMBERS // max(steps, rank**2), 1)
    return (slice(first, first + length) for first in range(0, count, length))


def _pairs(rank: int) -> int:
    return rank * (rank + 1) // 2


def _products(A: Array) -> Array:
    """The upper triangle of a aᵀ, for each row a."""
    rows, cols = np.triu_indices(A.shape[1])
    columns = np.ascontiguousarray(A.T)
    return (columns[rows] * columns[cols]).T


def _unpacked(triangles: Array, size: int) -> Array:
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = range(_pairs(size))
    return triangles.take(np.maximum(places, places.T), 1)
