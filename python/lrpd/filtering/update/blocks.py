"""Conditioning on sensors that each read within one block. The posterior keeps its form exactly."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..._kernels import kernels
from ..._types import Array
from ...factors.factors import Factors, conditioned_core
from ...linalg.memory import empty
from ...linalg.rows import anywhere, first_row, held, local, own, summed
from ...linalg.sweep import Sweep, inner
from ...linalg.tall import Csr, Tall, tall
from ...operators.explicit import Explicit, Scaling, Sparse, kernel_csr
from ...processes.layout import RowLayout
from .conditioning import LEAST_NOISE, Update, Weighed, nonsingular

_MOST_CORRELATED = 64  # sensors of one block, whose noise is then factored as a dense matrix


@dataclass(frozen=True, eq=False)
class BlockSensors:
    """Independent sensors in the order of their blocks. `restate` takes readings to theirs."""

    rows: Csr
    owners: Array
    noise: Array
    restate: Any = None  # a sparse matrix
    logdet: float = 0.0  # of N, where that was whitened

    @classmethod
    def of_points(
        cls, cells: Array, gains: Array, noise: Array, dim: int, block: int
    ) -> BlockSensors | None:
        cells, count = local(cells) - first_row(dim), len(local(cells))
        if anywhere(count and not 0 <= cells.min() <= cells.max() < held(dim), dim):
            return None
        rows = np.arange(count + 1, dtype=np.int64), cells.astype(np.int32), local(gains), held(dim)
        return cls(rows, (cells // block).astype(np.int64, copy=False), local(noise))._sorted()

    @classmethod
    def of(cls, C: Explicit, N: Explicit, dim: int, block: int) -> BlockSensors | None:
        """None unless each sensor, with all that share its noise, reads one local block."""
        if not isinstance(C, Sparse):
            if isinstance(dim, RowLayout) or np.count_nonzero(C.entries(dim)) > block * C.size:
                return None
            C = Sparse.of(C.entries(dim))
        starts, columns, values, _ = C.csr if type(C) is Sparse else kernel_csr(C.matrix)
        lengths = np.diff(starts)
        owners = np.append(columns // block, 0).astype(np.int64)[starts[:-1]] * (lengths > 0)
        strays = (columns // block != owners.repeat(lengths)).any() or (columns >= held(dim)).any()
        if anywhere(strays or (len(owners) and not held(dim)), dim):
            return None
        self = cls((starts, columns, values, held(dim)), owners, local(N.diagonal.entries(C.size)))
        if isinstance(N, Scaling):
            return self._sorted()
        whitened = self._whitened(
            scipy.sparse.coo_array(N.matrix if isinstance(N, Sparse) else N.entries(0))
        )
        return None if anywhere(whitened is None, dim) else whitened and whitened._sorted()

    def _restated(self, by: Any, owners: Array, noise: Array, logdet: float) -> BlockSensors:
        starts, columns, values, dim = self.rows
        rows = by @ scipy.sparse.csr_array((values, columns, starts), (len(owners), dim))
        restate = by if self.restate is None else by @ self.restate
        return BlockSensors(kernel_csr(rows), owners, noise, restate, logdet)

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
        places[np.argsort(groups, kind="stable")] = np.arange(count) - (
            sizes.cumsum() - sizes
        ).repeat(sizes)
        stack, sensors = np.tile(np.eye(most), (len(sizes), 1, 1)), np.full((len(sizes), most), -1)
        stack[groups, places, places], sensors[groups, places] = 0.0, np.arange(count)
        stack[groups[N.row], places[N.row], places[N.col]] = N.data
        try:
            roots = np.linalg.cholesky(stack)
        except np.linalg.LinAlgError:
            return None
        rows, columns = np.linalg.inv(roots)[groups, places], sensors[groups]
        real = columns >= 0
        by = scipy.sparse.csr_array(
            (rows[real], (real.nonzero()[0], columns[real])), (count, count)
        )
        return self._restated(
            by, owners, np.ones(count), 2.0 * np.log(roots.diagonal(0, 1, 2)).sum()
        )


class BlockUpdate(Update):
    """D − D Cᵀ W⁻¹ C D has the blocks of D."""

    def __init__(self, P: Factors, sensors: BlockSensors, count: int) -> None:
        self._prior, self._sensors, self._count = P, sensors, count
        (L, K, D), self._given = P, (sensors.rows, sensors.owners)
        self._gains, self._seen = empty(count, D.block), empty(count, D.block)
        self._precision, left, lowered = empty(count), *(empty(P.dim, D.block) for _ in range(2))
        outputs = self._gains, self._seen, self._precision, left, lowered
        logdet = kernels.condition_blocks(self._given, D.values, sensors.noise, *outputs)
        self.logdet = nonsingular(float(summed(logdet + sensors.logdet, P.dim)))
        L = L.gatherable()
        self._H = self._decorrelated(L.premultiplied(sensors.rows, count))
        core, self._shrink, growth = conditioned_core(K, inner(self._H, self._H, self._precision))
        self.logdet += nonsingular(growth)
        moved = L.scaled(D.like(left)).stored() if K.any() else L
        self.posterior = Factors(moved, core, D.like(lowered))

    def _decorrelated(self, X: Tall) -> Tall:
        kernels.decorrelate(self._given, self._prior.D.values, self._gains, values := X.new_array())
        return tall(values)

    def weigh(self, innovations: Array) -> Weighed:
        if (restate := self._sensors.restate) is not None:
            innovations = own(restate @ local(innovations), self._count)
        apart = self._decorrelated(tall(innovations))
        along = self._shrink.T @ inner(self._H, apart, self._precision)
        latent = self._prior.K @ along
        rest = apart + self._H @ -latent
        with Sweep(rest.rows) as sweep:
            weights = sweep.store(rest.scaled(self._precision))
            squared = sweep.column_dots(rest, rest, self._precision)
        pull = empty(self._prior.dim, rest.cols)
        kernels.spread_back(self._given, self._prior.D.values, self._seen, weights, pull)
        return Weighed(tall(pull), along, squared + (along * latent).sum(axis=0))

    def information(self) -> Factors:
        (starts, columns, values, dim), noise, D = (
            self._sensors.rows,
            self._sensors.noise,
            self._prior.D,
        )
        noise = np.where(noise > 0.0, noise, LEAST_NOISE / local(self._precision))
        C = Sparse(scipy.sparse.csr_array((values, columns, starts), (len(noise), dim)))
        blocks = C.gram(1.0 / noise).part(D.block).values
        return Factors.of_diagonal(D.like(own(blocks, D.size)), D.size)
