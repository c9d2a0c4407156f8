"""Conditioning on sensors that each read one coordinate. The posterior keeps its form exactly."""

from __future__ import annotations

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..covariance.factors import Factors
from ..linalg import small
from ..linalg.memory import empty, filled
from ..linalg.tall import Csr, Sweep, inner, tall
from .conditioning import (
    LEAST_NOISE,
    Update,
    Weighed,
    conditioned_core,
    nonsingular,
    singular_innovation,
)


class Points:
    """y[i] = gains[i] · x[cells[i]], restated with one sensor for each cell.

    Sensors that share a cell tell no more than their weighted mean. Raises LinAlgError if there
    are such, and some sensor has no noise.
    """

    def __init__(self, dim: int, cells: Array, gains: Array, noise: Array) -> None:
        self.logdet = 0.0  # of the scaling that merged them
        self._repeats: tuple[Array, Array, Array] | None = None
        if not np.all(cells[1:] > cells[:-1]) and np.bincount(cells).max() > 1:
            cells, gains, noise = self._merge(cells, gains, noise)
        self.cells, self.gains, self.noise = cells, gains, noise
        self.rows: Csr = (
            np.arange(len(cells) + 1, dtype=np.int64),
            cells.astype(np.int32),
            gains,
            dim,
        )

    def _merge(self, cells: Array, gains: Array, noise: Array) -> tuple[Array, Array, Array]:
        if not noise.min() > 0.0:
            raise singular_innovation()
        cells, group = np.unique(cells, return_inverse=True)
        length = np.sqrt(np.bincount(group, gains**2 / noise))
        direction = gains / np.sqrt(noise) / np.where(length > 0.0, length, 1.0)[group]
        self._repeats = group, direction, noise**-0.5
        self.logdet = float(np.log(noise).sum())
        return cells, length, np.ones(len(cells))

    def merged(self, innovation: Array) -> tuple[Array, float]:
        """The innovation of each cell, and the squared scatter of the sensors about it."""
        if self._repeats is None:
            return innovation, 0.0
        group, direction, whiten = self._repeats
        white = whiten * innovation
        innovation = np.bincount(group, direction * white)
        return innovation, small.norm(white - direction * innovation[group]) ** 2


class PointUpdate(Update):
    """D − D Cᵀ W⁻¹ C D is diagonal."""

    def __init__(self, P: Factors, points: Points) -> None:
        self._prior, self._points = P, points
        L, K, D = P
        self._precision, left, lowered = empty(len(points.cells)), empty(L.rows), empty(L.rows)
        own = kernels.condition_diagonal(
            D, points.rows, points.noise, self._precision, left, lowered
        )
        self.logdet = points.logdet + nonsingular(own)

        H = L.premultiplied(points.rows)
        with Sweep(H.rows) as sweep:
            self._H = tall(sweep.store(H))
            J = sweep.inner(H, H.scaled(self._precision), symmetric=True)
        core, self._shrink, growth = conditioned_core(K, J)
        self.logdet += nonsingular(growth)
        self.posterior = Factors(L.scaled(left), core, lowered)

    def weigh(self, innovation: Array) -> Weighed:
        innovation, scatter = self._points.merged(innovation)
        column = tall(innovation)
        along = self._shrink.T.dot(inner(self._H, column.scaled(self._precision)))
        latent = self._prior.K.dot(along)
        rest = (column + self._H @ -latent).new_array(empty(len(innovation)))
        weights = self._precision * rest
        pull = filled(self._prior.L.rows, 0.0)
        pull[self._points.cells] = self._points.gains * weights
        return Weighed(
            pull, along, scatter + small.dot(rest, weights) + float(np.vdot(along, latent))
        )

    def information(self) -> Factors:
        points, dim = self._points, self._prior.L.rows
        noise = np.where(points.noise > 0.0, points.noise, LEAST_NOISE / self._precision)
        diagonal = np.zeros(dim)
        diagonal[points.cells] = points.gains**2 / noise
        return Factors.of_diagonal(diagonal, dim)
