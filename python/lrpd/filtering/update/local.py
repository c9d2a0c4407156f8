"""Conditioning on sensors that each read one state, or one block of D.

D − D Cᵀ W⁻¹ C D then has the blocks of D, so the posterior keeps its form exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..._caching import cached_property
from ..._kernels import kernels
from ..._types import Array
from ...diagonals.diagonal import DiagonalMatrix
from ...factors.factors import Factors
from ...linalg import cores
from ...linalg.rows import anywhere, empty, first_row, held, holding, local, own, summed, zeros
from ...linalg.sweep import Sweep, inner
from ...linalg.tall import Csr, Tall, tall
from ...operators.explicit import Explicit, Scaling, Sparse, kernel_csr
from ...operators.split import as_sparse_rows
from ...processes.layout import delivery
from .conditioning import LEAST_NOISE, Prior, Solved, Update, nonsingular, singular_innovation

_MOST_CORRELATED = 64  # sensors of one block, whose noise is then factored as a dense matrix


class Points:
    """y[i] = coefficients[i] · x[cells[i]], restated with one sensor for each cell.

    Sensors that share a cell tell no more than their weighted mean. Raises LinAlgError if there
    are such, and some sensor has no noise. Each process has the sensors of its own cells.
    """

    def __init__(self, dim: int, cells: Array, coefficients: Array, noise: Array) -> None:
        self.count, first = cells.shape[0], first_row(dim)
        cells, coefficients, noise = local(cells), local(coefficients), local(noise)
        self._deliver = delivery(dim, cells)
        if self._deliver is not None:
            cells, coefficients, noise = map(self._deliver, (cells, coefficients, noise))
        self.logdet = 0.0  # of the scaling that merged them
        self._repeats: tuple[Any, Array] | None = None
        cells = cells - first
        if anywhere(not np.all(cells[1:] > cells[:-1]) and np.bincount(cells).max() > 1, dim):
            cells, coefficients, noise = self._merge(cells, coefficients, noise, dim)
        if self._deliver or self._repeats:
            self.count = holding(len(cells), dim)
        self.cells, self.coefficients, self.noise = cells, coefficients, noise
        self.rows: Csr = (
            np.arange(len(cells) + 1, dtype=np.int64),
            cells.astype(np.int32),
            coefficients,
            held(dim),
        )

    def _merge(
        self, cells: Array, coefficients: Array, noise: Array, dim: int
    ) -> tuple[Array, Array, Array]:
        if anywhere(not np.all(noise > 0.0), dim):
            raise singular_innovation()
        cells, group = np.unique(cells, return_inverse=True)
        length = np.sqrt(np.bincount(group, coefficients**2 / noise))
        direction = coefficients / np.sqrt(noise) / np.where(length > 0.0, length, 1.0)[group]
        places = group, np.arange(len(group))
        merging = scipy.sparse.csr_array((direction, places), (len(cells), len(group)))
        self._repeats = merging, noise[:, None] ** -0.5
        self.logdet = float(summed(np.log(noise).sum(), dim))
        return cells, length, np.ones(len(cells))

    def condition(self, P: Factors) -> Update:
        return PointUpdate(P, self)

    def merged(self, innovations: Array) -> tuple[Array, Array | float]:
        """The innovations of each cell, and the squared scatter of the sensors about them."""
        innovations = local(innovations) if self._deliver is None else self._deliver(innovations)
        if self._repeats is None:
            return own(innovations, self.count), 0.0
        merging, whiten = self._repeats
        white = whiten * innovations
        innovations = merging @ white
        scatter = np.square(white - merging.T @ innovations).sum(axis=0)
        return own(innovations, self.count), summed(scatter, self.count)

    def expanded(self, weights: Array, innovations: Array) -> Array:
        """Σ⁻¹ r for the sensors' `innovations` r, given the same for the `merged` ones."""
        weights, count = local(weights), innovations.shape[0]
        if self._repeats is not None:
            merging, whiten = self._repeats
            white = whiten * (self._deliver or local)(innovations)
            weights = whiten * (white + merging.T @ (weights - merging @ white))
        return own(weights if self._deliver is None else self._deliver.back(weights), count)

    @cached_property
    def columns(self) -> Csr:
        """The transpose of `rows`."""
        order = np.argsort(self.cells, kind="stable")
        lengths = np.diff(self.cells[order], prepend=-1, append=self.rows[3])
        starts = np.repeat(np.arange(len(order) + 1, dtype=np.int64), lengths)
        return starts, order.astype(np.int32), self.coefficients[order], len(order)


class PointUpdate(Update):
    """W is diagonal, so that each observed state is a scalar update."""

    def __init__(self, P: Factors, points: Points) -> None:
        self.prior, self._points = Prior(P), points
        L, K, D = P
        self._precision, left, lowered = empty(points.count), empty(L.rows), empty(L.rows)
        outputs = self._precision, left, lowered
        logdet = kernels.condition_diagonal(D.values, points.rows, points.noise, *outputs)
        self.logdet = points.logdet + nonsingular(logdet)

        H = L.premultiplied(points.rows, points.count)
        with Sweep(H.rows) as sweep:
            self._H = tall(sweep.store(H))
            J = sweep.inner(H, H, self._precision)
        core, self._shrink, growth = cores.conditioned_core(K, J)
        self.logdet += nonsingular(growth)
        self.posterior = Factors(L.scaled(left), core, DiagonalMatrix(lowered))

    def solve(self, innovations: Array) -> Solved:
        merged, scatter = self._points.merged(innovations)
        projected = self._shrink.T.dot(inner(self._H, tall(merged), self._precision))
        latent = self.prior.factors.K.dot(projected)
        rest = tall(merged) + self._H @ -latent
        with Sweep(rest.rows) as sweep:
            stored, squared = sweep.store(rest), sweep.column_dots(rest, rest, self._precision)
        squared += scatter + (projected * latent).sum(axis=0)
        weights = tall(stored).scaled(self._precision)
        adjoint = weights.premultiplied(self._points.columns, self.posterior.dim)
        expand = self._points.expanded
        return Solved(
            adjoint, projected, squared, lambda: tall(expand(weights.array(), innovations))
        )

    def information(self) -> Factors:
        points, dim = self._points, self.posterior.dim
        noise = np.where(points.noise > 0.0, points.noise, LEAST_NOISE / local(self._precision))
        diagonal = zeros(dim)
        local(diagonal)[points.cells] = points.coefficients**2 / noise
        return Factors.of_diagonal(DiagonalMatrix(diagonal), dim)


@dataclass(frozen=True, eq=False)
class BlockSensors:
    """Independent sensors, sorted by the block that `owners` names for each."""

    rows: Csr
    owners: Array
    noise: Array
    count: int  # on all processes
    restate: Any = None  # a sparse matrix that takes the given innovations to theirs
    logdet: float = 0.0  # of N, where that was whitened

    @classmethod
    def of_points(
        cls, cells: Array, coefficients: Array, noise: Array, dim: int, block: int
    ) -> BlockSensors | None:
        total, count = cells.shape[0], len(local(cells))
        cells = local(cells) - first_row(dim)
        if anywhere(count and not 0 <= cells.min() <= cells.max() < held(dim), dim):
            return None
        rows = (
            np.arange(count + 1, dtype=np.int64),
            cells.astype(np.int32),
            local(coefficients),
            held(dim),
        )
        owners = (cells // block).astype(np.int64, copy=False)
        return cls(rows, owners, local(noise), total)._sorted()

    @classmethod
    def of(cls, C: Explicit, N: Explicit, dim: int, block: int) -> BlockSensors | None:
        """None unless each sensor, with all that share its noise, reads one local block."""
        if block == 1 or (sparse := as_sparse_rows(C, block)) is None:
            return None
        starts, columns, values, _ = kernel_csr(sparse.matrix)
        lengths = np.diff(starts)
        owners = np.append(columns // block, np.int64(0))[starts[:-1]] * (lengths > 0)
        strays = (columns // block != owners.repeat(lengths)).any() or (columns >= held(dim)).any()
        if anywhere(strays or (len(owners) and not held(dim)), dim):
            return None
        noise = local(N.diagonal.entries(C.size))
        self = cls((starts, columns, values, held(dim)), owners, noise, C.size)
        if isinstance(N, Scaling):
            return self._sorted()
        entries = N.matrix if isinstance(N, Sparse) else N.entries(0)
        whitened = self._whitened(scipy.sparse.coo_array(entries))
        return None if anywhere(whitened is None, dim) else whitened and whitened._sorted()

    def condition(self, P: Factors) -> Update:
        return BlockUpdate(P, self)

    def _restated(self, by: Any, owners: Array, noise: Array, logdet: float) -> BlockSensors:
        starts, columns, values, dim = self.rows
        rows = by @ scipy.sparse.csr_array((values, columns, starts), (len(owners), dim))
        restate = by if self.restate is None else by @ self.restate
        return BlockSensors(kernel_csr(rows), owners, noise, self.count, restate, logdet)

    def _sorted(self) -> BlockSensors:
        if np.all(self.owners[1:] >= self.owners[:-1]):
            return self
        order = np.argsort(self.owners, kind="stable")
        by = scipy.sparse.eye_array(len(order), format="csr")[order]
        return self._restated(by, self.owners[order], self.noise[order], self.logdet)

    def _whitened(self, N: Any) -> BlockSensors | None:
        owners, count = self.owners, len(self.owners)
        N.eliminate_zeros()
        if (N.col >= count).any() or (owners[N.row] != owners[N.col]).any():
            return None
        _, groups, sizes = np.unique(owners, return_inverse=True, return_counts=True)
        if (most := sizes.max(initial=1)) > _MOST_CORRELATED:
            return None
        places = np.empty(count, int)
        firsts = (sizes.cumsum() - sizes).repeat(sizes)
        places[np.argsort(groups, kind="stable")] = np.arange(count) - firsts
        stack, sensors = np.tile(np.eye(most), (len(sizes), 1, 1)), np.full((len(sizes), most), -1)
        stack[groups, places, places], sensors[groups, places] = 0.0, np.arange(count)
        stack[groups[N.row], places[N.row], places[N.col]] = N.data
        try:
            roots = np.linalg.cholesky(stack)
        except np.linalg.LinAlgError:
            return None
        rows, columns = np.linalg.inv(roots)[groups, places], sensors[groups]
        real = columns >= 0
        entries = rows[real], (real.nonzero()[0], columns[real])
        by = scipy.sparse.csr_array(entries, (count, count))
        logdet = 2.0 * np.log(roots.diagonal(0, 1, 2)).sum()
        return self._restated(by, owners, np.ones(count), logdet)


class BlockUpdate(Update):
    """The sensors of each block are taken one at a time, in Joseph's form."""

    def __init__(self, P: Factors, sensors: BlockSensors) -> None:
        (L, K, D), count = P, sensors.count
        self.prior, self._sensors, self._D = Prior(P), sensors, D
        self._given = sensors.rows, sensors.owners
        self._gains, self._seen = empty(count, D.block), empty(count, D.block)
        self._precision, left, lowered = empty(count), *(empty(P.dim, D.block) for _ in range(2))
        outputs = self._gains, self._seen, self._precision, left, lowered
        logdet = kernels.condition_blocks(self._given, D.values, sensors.noise, *outputs)
        self.logdet = nonsingular(float(summed(logdet + sensors.logdet, P.dim)))
        L = L.gatherable()
        self._H = self._decorrelated(L.premultiplied(sensors.rows, count))
        core, self._shrink, growth = cores.conditioned_core(
            K, inner(self._H, self._H, self._precision)
        )
        self.logdet += nonsingular(growth)
        moved = L.scaled(D.like(left)).stored() if K.any() else L
        self.posterior = Factors(moved, core, D.like(lowered))

    def _decorrelated(self, X: Tall, *, transposed: bool = False) -> Tall:
        values = X.new_array()
        kernels.decorrelate(self._given, self._D.values, self._gains, values, transposed)
        return tall(values)

    def _expanded(self, weights: Array) -> Tall:
        """Σ⁻¹ r, given the same for the restated and decorrelated sensors."""
        X, restate = self._decorrelated(tall(weights), transposed=True), self._sensors.restate
        return X if restate is None else tall(own(restate.T @ local(X.array()), X.rows))

    def solve(self, innovations: Array) -> Solved:
        if (restate := self._sensors.restate) is not None:
            innovations = own(restate @ local(innovations), self._sensors.count)
        apart = self._decorrelated(tall(innovations))
        projected = self._shrink.T @ inner(self._H, apart, self._precision)
        latent = self.prior.factors.K @ projected
        rest = apart + self._H @ -latent
        with Sweep(rest.rows) as sweep:
            weights = sweep.store(rest.scaled(self._precision))
            squared = sweep.column_dots(rest, rest, self._precision)
        adjoint = empty(self.posterior.dim, rest.cols)
        kernels.spread_back(self._given, self._D.values, self._seen, weights, adjoint)
        squared += (projected * latent).sum(axis=0)
        return Solved(tall(adjoint), projected, squared, lambda: self._expanded(weights))

    def information(self) -> Factors:
        (starts, columns, values, dim), noise, D = self._sensors.rows, self._sensors.noise, self._D
        noise = np.where(noise > 0.0, noise, LEAST_NOISE / local(self._precision))
        C = Sparse(scipy.sparse.csr_array((values, columns, starts), (len(noise), dim)))
        blocks = C.gram(1.0 / noise).part(D.block).values
        return Factors.of_diagonal(D.like(own(blocks, D.size)), D.size)


def local_points(
    dim: int, cells: Array, coefficients: Array, noise: Array, block: int
) -> Points | BlockSensors | None:
    """Point sensors, arranged for the kernel that suits a D with blocks of this size."""
    if block == 1:
        return Points(dim, cells, coefficients, noise)
    return BlockSensors.of_points(cells, coefficients, noise, dim, block)
