"""Conditioning on sensors that each read one coordinate. The posterior keeps its form exactly."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from ..._caching import cached_property
from ..._kernels import kernels
from ..._types import Array
from ...diagonals.diagonal import DiagonalMatrix
from ...factors.factors import Factors, conditioned_core
from ...linalg.memory import empty, zeros
from ...linalg.rows import anywhere, first_row, held, holding, local, own, summed
from ...linalg.sweep import Sweep, column_dots, inner
from ...linalg.tall import Csr, tall
from ...processes.layout import Delivery, RowLayout
from .conditioning import LEAST_NOISE, Update, Weighed, nonsingular, singular_innovation


class Points:
    """y[i] = gains[i] · x[cells[i]], restated with one sensor for each cell.

    Sensors that share a cell tell no more than their weighted mean. Raises LinAlgError if there
    are such, and some sensor has no noise. Each process has the sensors of its own cells.
    """

    def __init__(self, dim: int, cells: Array, gains: Array, noise: Array) -> None:
        self._deliver, self.count = None, cells.shape[0]
        cells, gains, noise, first = local(cells), local(gains), local(noise), first_row(dim)
        if isinstance(dim, RowLayout) and anywhere(
            np.any(dim.owners(cells) != dim.channel.rank), dim
        ):
            self._deliver = Delivery(dim, cells)
            cells, gains, noise = map(self._deliver, (cells, gains, noise))
        self.logdet = 0.0  # of the scaling that merged them
        self._repeats: tuple[Any, Array] | None = None
        cells = cells - first
        if anywhere(not np.all(cells[1:] > cells[:-1]) and np.bincount(cells).max() > 1, dim):
            cells, gains, noise = self._merge(cells, gains, noise, dim)
        if self._deliver or self._repeats:
            self.count = holding(len(cells), dim)
        self.cells, self.gains, self.noise = cells, gains, noise
        self.rows: Csr = (
            np.arange(len(cells) + 1, dtype=np.int64),
            cells.astype(np.int32),
            gains,
            held(dim),
        )

    def _merge(
        self, cells: Array, gains: Array, noise: Array, dim: int
    ) -> tuple[Array, Array, Array]:
        if anywhere(not np.all(noise > 0.0), dim):
            raise singular_innovation()
        cells, group = np.unique(cells, return_inverse=True)
        length = np.sqrt(np.bincount(group, gains**2 / noise))
        direction = gains / np.sqrt(noise) / np.where(length > 0.0, length, 1.0)[group]
        merging = scipy.sparse.csr_array(
            (direction, (group, np.arange(len(group)))), (len(cells), len(group))
        )
        self._repeats = merging, noise[:, None] ** -0.5
        self.logdet = float(summed(np.log(noise).sum(), dim))
        return cells, length, np.ones(len(cells))

    def merged(self, innovations: Array) -> tuple[Array, Array | float]:
        """The innovations of each cell, and the squared scatter of the sensors about them."""
        innovations = local(innovations) if self._deliver is None else self._deliver(innovations)
        if self._repeats is None:
            return own(innovations, self.count), 0.0
        merging, whiten = self._repeats
        white = whiten * innovations
        innovations = merging @ white
        scatter = tall(white - merging.T @ innovations)
        return own(innovations, self.count), summed(column_dots(scatter, scatter), self.count)

    @cached_property
    def columns(self) -> Csr:
        """The transpose of `rows`."""
        order = np.argsort(self.cells, kind="stable")
        lengths = np.diff(self.cells[order], prepend=-1, append=self.rows[3])
        starts = np.repeat(np.arange(len(order) + 1, dtype=np.int64), lengths)
        return starts, order.astype(np.int32), self.gains[order], len(order)


class PointUpdate(Update):
    """D − D Cᵀ W⁻¹ C D is diagonal."""

    def __init__(self, P: Factors, points: Points) -> None:
        self._prior, self._points = P, points
        L, K, D = P
        self._precision, left, lowered = empty(points.count), empty(L.rows), empty(L.rows)
        logdet = kernels.condition_diagonal(
            D.values, points.rows, points.noise, self._precision, left, lowered
        )
        self.logdet = points.logdet + nonsingular(logdet)

        H = L.premultiplied(points.rows, points.count)
        with Sweep(H.rows) as sweep:
            self._H = tall(sweep.store(H))
            J = sweep.inner(H, H, self._precision)
        core, self._shrink, growth = conditioned_core(K, J)
        self.logdet += nonsingular(growth)
        self.posterior = Factors(L.scaled(left), core, DiagonalMatrix(lowered))

    def weigh(self, innovations: Array) -> Weighed:
        innovations, scatter = self._points.merged(innovations)
        along = self._shrink.T.dot(inner(self._H, tall(innovations), self._precision))
        latent = self._prior.K.dot(along)
        rest = tall(innovations) + self._H @ -latent
        with Sweep(rest.rows) as sweep:
            stored, squared = sweep.store(rest), sweep.column_dots(rest, rest, self._precision)
        squared += scatter + (along * latent).sum(axis=0)
        weights = tall(stored).scaled(self._precision)
        return Weighed(weights.premultiplied(self._points.columns, self._prior.dim), along, squared)

    def information(self) -> Factors:
        points, dim = self._points, self._prior.L.rows
        noise = np.where(points.noise > 0.0, points.noise, LEAST_NOISE / local(self._precision))
        diagonal = zeros(dim)
        local(diagonal)[points.cells] = points.gains**2 / noise
        return Factors.of_diagonal(DiagonalMatrix(diagonal), dim)
