"""The sensors of one update, sorted by which way of conditioning on them is cheapest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, cast

import numpy as np
import scipy

from ..._caching import cached_property
from ..._types import Array
from ...arguments.observations import present
from ...diagonals.diagonal import DiagonalMatrix
from ...factors.factors import Factors
from ...factors.sampling import Sampler, dense_sampler, diagonal_sampler
from ...factors.triangular import root_of
from ...linalg.precision import COLUMNS_AT_ONCE, LARGE_DENSE, MOST_ENTRIES
from ...linalg.rows import numbers, share
from ...linalg.sweep import column_dots
from ...linalg.tall import tall
from ...operators.base import Operator
from ...operators.composite import Factored, add, parts_of
from ...operators.explicit import Dense, Explicit, Scaling, Sparse
from ...operators.split import scaled_columns, sparse_of_points
from ...processes.boundary import serial
from ..predict.noise import WORKING_RANKS, noise_of, symmetric_factors
from .conditioning import (
    DenseUpdate,
    Prior,
    Reduced,
    ReducedUpdate,
    Update,
    reduced,
    singular_innovation,
    unreduced,
)
from .local import BlockSensors, Points, local_points
from .sparse import SparseUpdate

# The entries of a LinearOperator are read with one product for each sensor.
MAX_OPAQUE_SENSORS = LARGE_DENSE
_FEW = 32  # sensors, whose columns cost little at any rank
_DENSE_SHARE = 4  # with more entries than one in so many, dense products are faster


class Unreadable(ValueError):
    """An operator has too many rows for its entries to be read."""


class Sensors(ABC):
    """y = C x + v, where v has the covariance N."""

    count: int
    _C: Explicit
    # Raises ValueError if N has no variance for one of these rows.
    require_known: Callable[[Array | None], None] = staticmethod(lambda rows: None)

    def measure(self, x: Array) -> Array:
        """C x, for a vector or a matrix."""
        return self._C.apply(tall(x)).new_array().reshape(self.count, *x.shape[1:])

    def variances(self, prior: Prior) -> Array:
        """diag(C P Cᵀ)"""
        C, ((L, K, D), Q) = self._C, prior
        if isinstance(C, Sparse):
            own = cast(Sparse, scaled_columns(C, D**0.5, L.rows).squared()).row_sums()
            if Q is not None:
                own += C.product(Q.product(cast(Sparse, C.T))).diagonal.weights
        else:
            rows = tall(C.T.to_dense(self.count))
            own = column_dots(rows, prior.sparse_times(rows))
        return Factors(C.apply(L).stored(), K, DiagonalMatrix(own)).variances()

    @abstractmethod
    def condition(self, prior: Prior, rank: int) -> Update:
        """The cheapest update that is right. Raises LinAlgError if C P Cᵀ + N is singular."""

    @abstractmethod
    def select(self, rows: Array) -> Sensors:
        """The sensors that a `selection` picks."""

    @abstractmethod
    def operators(self) -> tuple[Explicit, Operator]:
        """C and N"""

    @abstractmethod
    def noisier(self, factor: float) -> Sensors:
        """The same sensors, with the noise `factor` · N."""

    @property
    @abstractmethod
    def noise_sampler(self) -> Sampler: ...

    @cached_property
    def reduced(self) -> Reduced:
        """The sensors as a filter at full rank takes them."""
        return self._reduce()

    @abstractmethod
    def _reduce(self) -> Reduced: ...


class PointSensors(Sensors):
    """y[i] = coefficients[i] · x[cells[i]], with independent noises."""

    def __init__(self, dim: int, cells: Array, coefficients: Array, noise: Array) -> None:
        self.dim, self.count = dim, cells.shape[0]
        self.cells, self.coefficients, self.noise = cells, coefficients, noise
        self._local = cache(partial(local_points, dim, cells, coefficients, noise))

    @cached_property
    def _C(self) -> Sparse:  # type: ignore[override]
        return sparse_of_points(self.cells, self.coefficients, self.dim)

    def noisier(self, factor: float) -> Sensors:
        return PointSensors(self.dim, self.cells, self.coefficients, factor * self.noise)

    @cached_property
    def noise_sampler(self) -> Sampler:
        return diagonal_sampler(DiagonalMatrix(self.noise), self.count)

    def select(self, rows: Array) -> Sensors:
        return PointSensors(self.dim, self.cells[rows], self.coefficients[rows], self.noise[rows])

    def condition(self, prior: Prior, rank: int) -> Update:
        P, Q = prior
        with suppress(np.linalg.LinAlgError):  # a sensor without noise, where D has no variance
            if Q is None and (sensors := self._local(P.D.block)):
                return sensors.condition(P)
        return GeneralSensors(*self.operators(), None).condition(prior, rank)

    def _reduce(self) -> Reduced:
        try:
            points = Points(self.dim, self.cells, self.coefficients, self.noise)
        except np.linalg.LinAlgError:  # some share a cell, and some have no noise
            return GeneralSensors(*self.operators(), None).reduced
        count = len(points.cells)
        C = np.zeros((count, self.dim))
        C[np.arange(count), points.cells] = points.coefficients
        noise = root_of(Factors.of_diagonal(DiagonalMatrix(points.noise), count))
        return Reduced(C, noise, points.merged, points.logdet, points.expanded)

    def operators(self) -> tuple[Sparse, Scaling]:
        return self._C, Scaling(self.noise)


class GeneralSensors(Sensors):
    """Any C. The noise is N plus a `shared` part of low rank."""

    def __init__(self, C: Explicit, N: Explicit, shared: Factors | None) -> None:
        self.count = C.size
        self._C, self._N, self._shared = C, N, shared
        self._in_blocks = cache(partial(BlockSensors.of, C, N))

    def noisier(self, factor: float) -> Sensors:
        shared = self._shared and self._shared.times(factor)
        return GeneralSensors(self._C, self._N.scaled(factor), shared)

    @cached_property
    def noise_sampler(self) -> Sampler:
        N = self.operators()[1]
        if isinstance(self._N, Dense):
            return dense_sampler(N.to_dense(self.count))
        return noise_of(N, self.count, 1).sampler

    def select(self, rows: Array) -> Sensors:
        N = self._N.taken(rows, self.count, square=True)
        shared = self._shared and self._shared._replace(L=tall(self._shared.L.array()[rows]))
        return GeneralSensors(self._C.taken(rows, self.count), N, shared)

    def condition(self, prior: Prior, rank: int) -> Update:
        C, count, (P, Q) = self._C, self.count, prior
        if Q is not None:
            sparse = C if isinstance(C, Sparse) else Sparse.of(C.entries(P.dim))
            with suppress(np.linalg.LinAlgError):
                return SparseUpdate(prior, sparse, self._N, self._shared)
            raise singular_innovation()
        if not self._shared and (sensors := self._in_blocks(P.dim, P.D.block)):
            with suppress(np.linalg.LinAlgError):
                return sensors.condition(P)
        if isinstance(C, Dense) and count > max(_few(rank), P.dim):
            few = self.reduced
            return ReducedUpdate(
                DenseUpdate(P, share(few.C.T, P.dim), few.noise @ few.noise.T), few
            )
        if isinstance(C, Sparse) and count > _few(rank):
            try:
                return SparseUpdate(prior, C, self._N, self._shared)
            except np.linalg.LinAlgError:
                if count * max(P.dim, count) > MOST_ENTRIES:
                    raise
        # Dense rows took d × k numbers to give, so as many more can be spent on them.
        return DenseUpdate(P, C.T.to_dense(count), self.operators()[1].to_dense(count))

    def _reduce(self) -> Reduced:
        assert self._C.shape is not None
        count, dim = self._C.shape
        # A correlated noise costs a sparse factorisation, which pays only for more sensors.
        if count > (max(_FEW, dim) if isinstance(self._N, Scaling) else _few(dim)):
            if (few := reduced(self._C, self._N, self._shared)) is not None:
                return few
            if count * count > MOST_ENTRIES:
                raise singular_innovation()
        return unreduced(self._C, self._N, self._shared)

    def operators(self) -> tuple[Explicit, Operator]:
        shared = self._shared
        return self._C, add(self._N, Factored(shared.L, shared.K)) if shared else self._N


def _few(rank: int) -> int:
    """Up to this many sensors, the whole posterior is worked out before it is truncated."""
    return max(_FEW, WORKING_RANKS * rank)


def sensors_of(C: Operator, N: Operator, dim: int) -> Sensors:
    count = C.size or dim
    noise, factored, other = parts_of(N)
    if other or noise.diagonal.extent()[0] < 0.0:
        noise, factored = _entries(N, "N", count), []
    if not isinstance(C, Explicit):
        C = _entries(C, "C", dim)
    is_independent = isinstance(noise, Scaling) and not factored
    if isinstance(C, Scaling):
        if is_independent:
            coefficients = C.diagonal.entries(dim)
            return PointSensors(dim, numbers(dim), coefficients, noise.diagonal.entries(dim))
        C = sparse_of_points(numbers(dim), C.diagonal.entries(dim), dim)
    elif isinstance(C, Sparse) and is_independent and C.row_lengths().max() <= 1:
        cells, coefficients = C.first_entries()
        return PointSensors(dim, cells, coefficients, noise.diagonal.entries(count))
    return GeneralSensors(C, noise, symmetric_factors(factored) if factored else None)


def _entries(matrix: Operator, name: str, cols: int) -> Explicit:
    serial(rows := matrix.size, f"reading the entries of {name} from its products")
    if rows > MAX_OPAQUE_SENSORS:
        raise Unreadable(
            f"{name} has {rows} rows, but a filter reads at most {MAX_OPAQUE_SENSORS} from an "
            "operator or a function; pass it as a sparse matrix"
        )
    strips: list[Any] = []
    for first in range(0, rows, COLUMNS_AT_ONCE):
        axes = np.eye(rows, min(COLUMNS_AT_ONCE, rows - first), -first)
        strips.append(scipy.sparse.csr_array(matrix.T.apply(tall(axes)).array().T))
    entries = scipy.sparse.csr_array(scipy.sparse.vstack(strips))
    if name == "N" and entries.nnz == np.count_nonzero(entries.diagonal()):
        return Scaling(entries.diagonal())
    sparse = entries.nnz <= max(rows, rows * cols // _DENSE_SHARE)
    return Sparse(entries) if sparse else Dense(entries.toarray())


def innovation_of(
    mean: Array, y: Array, name: str, sensors: Sensors, expected: Array | None = None
) -> tuple[Sensors, Array]:
    """The sensors that reported, and how far they are from what was expected."""
    rows = present(y, name, sensors.count)
    sensors.require_known(rows)
    if rows is not None:
        sensors, y = sensors.select(rows), y[rows]
        expected = None if expected is None else expected[rows]
    return sensors, y - (sensors.measure(mean) if expected is None else expected)
