"""A dynamic factor model of standardised series: y = offset + L z + e + v.

Each factor z is an AR(1) process with its own persistence. A series' specific part e is one too,
and v is white noise. With one persistence φ for all, this is the model with F = φ, C = 1 and Q in
the FA form. The loadings L are learnt by variational EM, with automatic relevance determination to
shrink the factors that the data do not need (Ilin and Raiko 2010).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..linalg import cores
from ..linalg.draws import SPARE_COLUMNS
from ..linalg.precision import LOOSE_ROUNDING
from .data import Standardized
from .series import autoregression, smoothed

_CHUNK_NUMBERS = 2**21  # in the temporaries for one chunk of series
_PRIOR_COUNT = 2.0  # pseudo-observations, which shrink a specific variance to the median one
_LEAST_VARIANCE = 1e-9  # of e + v, so that the p × p systems stay regular
_LEAST_SAMPLE_SIZE = 40  # the least effective length of a series, or its loadings would vanish
MOST_PERSISTENCE = 0.999
_COUPLED = 3.0  # standard errors, within which a lagged covariance of two factors is chance
_HIDDEN = 2.5  # the autocorrelation of a fit's errors, over what its residuals show of it
_LAGS = 12  # of the residuals' autocorrelation; beyond, its estimate is mostly noise
_POWER_ITERATIONS = 3  # of the randomised SVD that finds new factors


def smooth_coupled(information: Array, eta: Array, persistence: Array) -> FactorPosterior:
    """The posterior of p AR(1) processes of unit variance, under exp(ηᵀz − zᵀJ z / 2) at each step.

    `information` is J, (T, p, p). It is a block tridiagonal elimination, in O(T p³).
    """
    (steps, rank), rest = eta.shape, 1.0 - persistence**2
    diagonal, off = np.tile((2.0 - rest) / rest, (steps, 1)), -persistence / rest
    diagonal[0] -= persistence**2 / rest
    diagonal[-1] -= persistence**2 / rest
    blocks = information.reshape(-1, rank)
    means, cov, lagged, logdet = cores.solve_block_tridiagonal(blocks, diagonal, off, eta)
    cov, logdet = cov.reshape(information.shape), logdet - (steps - 1) * np.log(rest).sum()
    lagged = (lagged + means[:-1].T @ means[1:]) / max(steps - 1, 1)
    return FactorPosterior(means, cov, lagged, 0.5 * float(np.vdot(eta, means) + logdet))


class Hyperparameters(NamedTuple):
    persistence: float = 0.0  # of e
    share: float = 0.5  # the share of e in the variance of e + v
    # Divides the log-likelihood, since the residuals of neighbouring series are correlated.
    tempering: float = 1.0


class FactorPosterior(NamedTuple):
    """The posterior of the factors z at every step."""

    means: Array
    covariances: Array
    lagged: Array  # the mean of z zᵀ between each step and the next
    evidence: float  # the log of the marginal likelihood


class SeriesMoments(NamedTuple):
    """The predictive distribution of some series at every step."""

    means: Array
    common: Array  # the variances that are due to the factors
    specific: Array  # and those due to e + v


@dataclass(frozen=True, eq=False)
class FactorModel:
    offsets: Array
    loadings: Array  # (m, p)
    persistence: Array  # of each factor
    variances: Array  # the variances of e + v
    loading_errors: Array  # the share that the uncertainty of the loadings adds to those

    @classmethod
    def blank(cls, count: int) -> FactorModel:
        return cls(
            np.zeros(count), np.zeros((count, 0)), np.zeros(0), np.ones(count), np.zeros(count)
        )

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
        residuals = np.where(data.observed[:, series], data.values[:, series] - fitted, np.nan)
        specific, cov = smoothed(residuals, autoregression(persistence, 1.0 - share))
        rest = self.variances[series] * (cov + (1.0 - share + self.loading_errors[series]))
        return fitted + specific, rest

    def predicted(
        self, data: Standardized, posterior: FactorPosterior, hyper: Hyperparameters, series: Any
    ) -> SeriesMoments:
        means, specific = self.smoothed(data, posterior, hyper, series)
        return SeriesMoments(means, self.common_variances(posterior, series), specific)

    def common_variances(self, posterior: FactorPosterior, series: Any) -> Array:
        rows, cols = np.triu_indices(self.rank)
        doubled = posterior.covariances[:, rows, cols] * (2.0 - (rows == cols))
        return np.maximum(doubled @ _products(self.loadings[series]).T, 0.0)

    def posterior(self, information: tuple[Array, Array], tempering: float) -> FactorPosterior:
        precision, eta = (part / tempering for part in information)
        return smooth_coupled(precision, eta, self.persistence)

    def loglik(self, data: Standardized) -> float:
        """The log-likelihood of the data, with e + v taken as white noise."""
        squares = np.square(self.residuals(data, np.zeros((1, self.rank)))).sum(axis=0)
        logs = data.observed.sum(axis=0) @ np.log(2.0 * np.pi * self.variances)
        evidence = self.posterior(self.information(data), 1.0).evidence
        return evidence - 0.5 * float(logs + squares @ (1.0 / self.variances))

    def refitted(
        self, data: Standardized, posterior: FactorPosterior, hyper: Hyperparameters
    ) -> FactorModel:
        """The M-step: a Bayesian regression of each series on the factors and a constant."""
        (steps, rank), tempering = posterior.means.shape, hyper.tempering
        thinning = min(self._thinning(data, posterior), max(steps / _LEAST_SAMPLE_SIZE, 1.0))
        axes = _principal_axes(self.loadings)  # in which the relevance is determined
        z = np.hstack([posterior.means @ axes, np.ones((steps, 1))])
        rows, cols = np.triu_indices(rank + 1)
        z_cov = np.pad(axes.T @ posterior.covariances @ axes, ((0, 0), (0, 1), (0, 1)))[
            :, rows, cols
        ]
        moments = _products(z) + z_cov
        relevance = np.maximum(np.square(self.loadings @ axes).mean(axis=0), LOOSE_ROUNDING)
        relevance = np.append(relevance, np.inf)
        fits = np.empty((len(self.offsets), rank + 1))
        squares, dof, errors = np.empty((3, len(self.offsets)))
        second = _unpacked(moments.mean(axis=0, keepdims=True), rank + 1)[0]
        for chunk in _chunks(data, rank + 1):
            observed, values = data.observed[:, chunk].astype(float), data.values[:, chunk]
            prior = thinning * self.variances[chunk, None] / relevance + LOOSE_ROUNDING
            gram = _unpacked(observed.T @ moments, rank + 1)
            gram[:, range(rank + 1), range(rank + 1)] += prior
            cov = np.linalg.inv(gram)
            fit = fits[chunk] = (cov @ (values.T @ z)[:, :, None])[:, :, 0]
            dof[chunk] = rank + 1 - np.einsum("ikk,ik->i", cov, prior)
            errors[chunk] = np.einsum("ijk,jk->i", cov, second)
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
        root = np.linalg.cholesky(second[:rank, :rank])
        L = fits[:, :rank] @ root
        whitening = np.linalg.solve(root.T, turn := _principal_axes(L)).T @ axes.T
        persistence, modes = _modes(whitening @ posterior.lagged @ whitening.T, steps)
        return FactorModel(fits[:, rank], L @ turn @ modes, persistence, variances, errors)

    def _thinning(self, data: Standardized, posterior: FactorPosterior) -> float:
        """Autocorrelated residuals make so many steps count as one, by Bartlett's formula."""
        some = np.s_[:: max(data.observed.size // _CHUNK_NUMBERS, 1)]
        rest = self.residuals(data, posterior.means, some) / np.sqrt(self.variances[some])
        seen, total, decay = data.observed[:, some], 1.0, np.abs(self.persistence).max()
        power = max(np.sum(rest**2) / max(seen.sum(), 1), LOOSE_ROUNDING)
        for lag in range(1, min(_LAGS, len(rest) // 4) + 1):
            pairs = max(np.count_nonzero(seen[lag:] & seen[:-lag]), 1)
            total += 2.0 * _HIDDEN * decay**lag * np.vdot(rest[lag:], rest[:-lag]) / pairs / power
        return max(float(total), 1.0)

    def widened(
        self, data: Standardized, means: Array, rank: int, rng: np.random.Generator
    ) -> FactorModel:
        """The model at a higher `rank`, with the principal components of its residuals added."""
        rest, more = self.residuals(data, means), rank - self.rank
        V = rng.standard_normal((len(rest), more + SPARE_COLUMNS))
        for _ in range(_POWER_ITERATIONS):
            V = np.linalg.qr(rest @ (rest.T @ V))[0]
        new = rest.T @ V
        turn = _principal_axes(new)[:, :more]
        z = np.pad(V @ turn, ((0, 0), (0, more - turn.shape[1])))
        new = new @ turn / np.sqrt(len(rest) * data.observed.mean())
        new = np.pad(new, ((0, 0), (0, more - new.shape[1])))
        lagged = np.clip(np.sum(z[1:] * z[:-1], axis=0), -MOST_PERSISTENCE, MOST_PERSISTENCE)
        loadings = np.hstack([self.loadings, new])
        return replace(self, loadings=loadings, persistence=np.r_[self.persistence, lagged])


def _principal_axes(L: Array) -> Array:
    """The rotation of L to orthogonal columns of descending length."""
    return np.linalg.eigh(L.T @ L)[1][:, ::-1]


def _modes(lagged: Array, steps: int) -> tuple[Array, Array]:
    """The persistences of white factors with this lagged covariance, and the rotation to them."""
    lagged = 0.5 * (lagged + lagged.T)
    is_kept = (np.abs(lagged) > _COUPLED / np.sqrt(steps)) | np.eye(len(lagged), dtype=bool)
    values, vectors = np.linalg.eigh(lagged * is_kept)
    return np.clip(values, -MOST_PERSISTENCE, MOST_PERSISTENCE), vectors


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
