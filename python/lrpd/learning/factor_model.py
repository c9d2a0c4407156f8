"""Series that share a few factors: y = offset + L z + e + v, in standard units.

The factors z and each series' own part e are chains with one persistence, and v is white. This is
the model with F = φ, C = 1 and Q in the FA form, whose smoother needs no cut of rank. The loadings
are learnt by variational EM with a prior that fades out the factors that the data do not need
(Ilin and Raiko 2010).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .data import Standard

_AT_ONCE = 2**21  # numbers in the temporaries of a run of series
_VOTES = 2.0  # readings that the typical remainder counts for in each series' own
_LEAST = 1e-9  # of a series' variance, which its remainder keeps so that p × p solves stay regular
_FEWEST_APART = 40  # independent steps that a series counts as, or its loadings would vanish
_FADED = 1e-12  # the prior variance of the loadings of a factor that is not needed
_POWERS, _GUARDS = 3, 4  # of the search for new factors


def _prior(steps: int, persistence: float) -> tuple[Array, float]:
    """The diagonal of that precision, and the entries beside it."""
    rest = 1.0 - persistence**2
    diagonal = np.full(steps, (1.0 + persistence**2) / rest)
    diagonal[[0, -1]] = 1.0 / rest
    return diagonal, -persistence / rest


def smooth_jointly(
    information: Array, pulls: Array, persistence: float
) -> tuple[Array, Array, float]:
    """Means (T, p) and covariances (T, p, p), and the log of the evidence that the chain adds."""
    steps, rank = pulls.shape
    diagonal, beside = _prior(steps, persistence)
    spreads, means = information + diagonal[:, None, None] * np.eye(rank), pulls.copy()
    spreads[0] = np.linalg.inv(spreads[0])
    for t in range(1, steps):
        means[t] -= beside * spreads[t - 1].dot(means[t - 1])
        spreads[t] = np.linalg.inv(spreads[t] - beside**2 * spreads[t - 1])
    logdet = np.linalg.slogdet(spreads)[1].sum() - (steps - 1) * rank * np.log1p(-(persistence**2))
    means[-1] = spreads[-1].dot(means[-1])
    for t in reversed(range(steps - 1)):
        means[t] = spreads[t].dot(means[t] - beside * means[t + 1])
        spreads[t] += beside**2 * spreads[t].dot(spreads[t + 1]).dot(spreads[t])
    return means, spreads, 0.5 * float(np.vdot(pulls, means) + logdet)


def smooth_apart(information: Array, pulls: Array, persistence: float) -> tuple[Array, Array]:
    """Means and variances (T, m) of m independent chains."""
    diagonal, beside = _prior(len(pulls), persistence)
    spreads, means = information + diagonal[:, None], pulls.copy()
    spreads[0] = 1.0 / spreads[0]
    for t in range(1, len(pulls)):
        gain = beside * spreads[t - 1]
        means[t] -= gain * means[t - 1]
        spreads[t] = 1.0 / (spreads[t] - beside * gain)
    means[-1] *= spreads[-1]
    for t in reversed(range(len(pulls) - 1)):
        means[t] = spreads[t] * (means[t] - beside * means[t + 1])
        spreads[t] += (beside * spreads[t]) ** 2 * spreads[t + 1]
    return means, spreads


class Settings(NamedTuple):
    persistence: float = 0.0  # φ
    lasting: float = 0.5  # the share of e in the remainder e + v
    # What the factors leave is correlated between neighbours, so many readings count as fewer.
    caution: float = 1.0


class Path(NamedTuple):
    """The factors, given the readings."""

    means: Array
    covariances: Array
    evidence: float


class Prediction(NamedTuple):
    """For some series, at every step."""

    means: Array
    shared: Array  # the variances that are due to the factors
    own: Array  # and those due to the remainder


@dataclass(frozen=True, eq=False)
class FactorModel:
    offsets: Array
    loadings: Array  # (m, p)
    remainders: Array  # the variances of e + v
    doubts: Array  # the share that the error of a series' loadings adds to that

    @classmethod
    def blank(cls, count: int) -> FactorModel:
        return cls(np.zeros(count), np.zeros((count, 0)), np.ones(count), np.zeros(count))

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    def information(self, data: Standard) -> tuple[Array, Array]:
        """What the readings of each step say of z: Lᵀ R⁻¹ L and Lᵀ R⁻¹ (y − offset)."""
        packed, pulls = np.zeros((len(data.seen), _pairs(self.rank))), 0.0
        for run in _runs(data, self.rank):
            weights, L = data.seen[:, run] / self.remainders[run], self.loadings[run]
            packed += weights @ _products(L)
            pulls += (weights * (data.values[:, run] - self.offsets[run])) @ L
        return _unpacked(packed, self.rank), np.asarray(pulls)

    def residuals(self, data: Standard, means: Array, series: Any = np.s_[:]) -> Array:
        fitted = means @ self.loadings[series].T + self.offsets[series]
        return np.where(data.seen[:, series], data.values[:, series] - fitted, 0.0)

    def smoothed(
        self, data: Standard, path: Path, settings: Settings, series: Any
    ) -> tuple[Array, Array]:
        """The means of some series, and the variances that are due to their remainders."""
        persistence, lasting, _ = settings
        fitted = path.means @ self.loadings[series].T + self.offsets[series]
        weights = lasting / (1.0 - lasting) * data.seen[:, series]
        own, spreads = smooth_apart(
            weights, weights * (data.values[:, series] - fitted), persistence
        )
        left = self.remainders[series] * (lasting * spreads + (1.0 - lasting + self.doubts[series]))
        return fitted + own, left

    def predicted(self, data: Standard, path: Path, settings: Settings, series: Any) -> Prediction:
        means, own = self.smoothed(data, path, settings, series)
        rows, cols = np.triu_indices(self.rank)
        doubled = path.covariances[:, rows, cols] * (2.0 - (rows == cols))
        return Prediction(means, np.maximum(doubled @ _products(self.loadings[series]).T, 0.0), own)

    def predictions(
        self, data: Standard, path: Path, settings: Settings
    ) -> Iterator[tuple[slice, Prediction]]:
        return ((run, self.predicted(data, path, settings, run)) for run in _runs(data, self.rank))

    def loglik(self, data: Standard, persistence: float) -> float:
        """Where the remainders are taken as white."""
        squares = np.square(self.residuals(data, np.zeros((1, self.rank)))).sum(axis=0)
        logs = data.seen.sum(axis=0) @ np.log(2.0 * np.pi * self.remainders)
        evidence = smooth_jointly(*self.information(data), persistence)[2]
        return evidence - 0.5 * float(logs + squares @ (1.0 / self.remainders))

    def refitted(self, data: Standard, path: Path, settings: Settings) -> FactorModel:
        """Each series regressed on the factors, and on a constant."""
        (steps, rank), (persistence, lasting, caution) = path.means.shape, settings
        # A remainder that persists as the factors do makes so many steps count as one.
        alike = 1.0 + 2.0 * lasting * persistence**2 / (1.0 - persistence**2)
        alike = min(alike, max(steps / _FEWEST_APART, 1.0))
        z = np.hstack([path.means, np.ones((steps, 1))])
        rows, cols = np.triu_indices(rank + 1)
        unsure = np.pad(path.covariances, ((0, 0), (0, 1), (0, 1)))[:, rows, cols]
        moments = _products(z) + unsure
        sizes = np.append(np.maximum(np.square(self.loadings).mean(axis=0), _FADED), np.inf)
        fits, (squares, used) = (
            np.empty((len(self.offsets), rank + 1)),
            np.empty((2, len(self.offsets))),
        )
        for run in _runs(data, rank + 1):
            seen, values = data.seen[:, run].astype(float), data.values[:, run]
            prior = alike * self.remainders[run, None] / sizes + _FADED
            gram = _unpacked(seen.T @ moments, rank + 1)
            gram[:, range(rank + 1), range(rank + 1)] += prior
            spreads = np.linalg.inv(gram)
            fit = fits[run] = (spreads @ (values.T @ z)[:, :, None])[:, :, 0]
            used[run] = rank + 1 - np.einsum("ikk,ik->i", spreads, prior)
            hidden = np.einsum(
                "ik,ik->i", seen.T @ (unsure * (2.0 - (rows == cols))), _products(fit)
            )
            squares[run] = np.square(seen * (values - z @ fit.T)).sum(axis=0) + hidden / caution
        counts = np.maximum(data.seen.sum(axis=0), 1)
        free = np.maximum(counts - used, 0.0)
        typical = np.median(squares / np.maximum(free, 1.0))
        remainders = np.maximum((squares + _VOTES * typical) / (free + _VOTES), _LEAST)
        # Back to factors of unit variance, which EM alone would approach only slowly.
        second = _unpacked(moments.mean(axis=0, keepdims=True), rank + 1)[0, :rank, :rank]
        L = fits[:, :rank] @ np.linalg.cholesky(second)
        return FactorModel(fits[:, rank], _on_axes(L), remainders, used / counts)

    def widened(
        self, data: Standard, means: Array, rank: int, rng: np.random.Generator
    ) -> FactorModel:
        """With the leading patterns of what it leaves."""
        left, more = self.residuals(data, means), rank - self.rank
        V = rng.standard_normal((len(left), more + _GUARDS))
        for _ in range(_POWERS):
            V = np.linalg.qr(left @ (left.T @ V))[0]
        new = _on_axes(left.T @ V)[:, :more] / np.sqrt(len(left) * data.seen.mean())
        new = np.pad(new, ((0, 0), (0, more - new.shape[1])))
        return replace(self, loadings=np.hstack([self.loadings, new]))


def path_of(information: tuple[Array, Array], settings: Settings) -> Path:
    precision, pulls = (part / settings.caution for part in information)
    return Path(*smooth_jointly(precision, pulls, settings.persistence))


def _on_axes(L: Array) -> Array:
    """Turned to orthogonal columns, the longest first."""
    return L @ np.linalg.eigh(L.T @ L)[1][:, ::-1]


def _runs(data: Standard, rank: int) -> Iterator[slice]:
    steps, count = data.seen.shape
    length = max(_AT_ONCE // max(steps, rank**2), 1)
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
