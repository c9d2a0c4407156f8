"""A D that ties each b consecutive states together, as in the BlockFA form."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from .._caching import cached_property
from .._errors import Overflow
from .._kernels import kernels
from .._types import Array, Weights
from ..linalg import small
from ..linalg.precision import CHAIN_ROUNDING
from ..linalg.roots import nonzero_columns, square_root
from ..linalg.rows import anywhere, empty, greatest, held, local, own, share, whole, zeros
from ..linalg.small import largest
from ..linalg.sweep import Sweep
from ..linalg.tall import Csr, Tall
from .base import Diag, Operation, values_of
from .diagonal import DiagonalMatrix

_SHORT = 0.25  # the norm of a Hamiltonian times a step, for which so many terms of its series
_TERMS = 12  # are right to rounding


class Blocks(Diag):
    """Row i of `values`, (d, b), is the row of state i within its block."""

    generality = 2
    values: Array

    @classmethod
    def of(cls, D: Diag | float, dim: int, block: int) -> Blocks:
        """D as blocks of this size. It must have such blocks already, or be diagonal."""
        if isinstance(D, Blocks):
            return D
        self = cls(zeros(dim, block))
        self._add_to_diagonal(values_of(D))
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Blocks, (self.values,)

    @property
    def stack(self) -> Array:
        """This process's blocks, (n, b, b)."""
        return stack_of(self)

    @property
    def block(self) -> int:
        return self.values.shape[1]

    @property
    def size(self) -> int:
        return self.values.shape[0]

    @property
    def _diagonal(self) -> Array:
        return self.stack.reshape(-1, self.block**2)[:, :: self.block + 1]

    def _add_to_diagonal(self, weights: Weights) -> None:
        self._diagonal[...] += self._by_block(weights)

    def _by_block(self, weights: Weights) -> Any:
        return local(weights).reshape(-1, self.block) if np.ndim(weights) else weights

    def _new(self) -> Blocks:
        return Blocks(empty(self.size, self.block))

    def like(self, values: Array) -> Diag:
        return Blocks(values)

    def holding(self, other: Diag) -> Blocks:
        return Blocks.of(other, self.size, self.block)

    def combined(self, operation: Operation, left: Diag | float, right: Diag | float) -> Diag:
        if operation is operator.truediv:
            inverse = right._inverse if isinstance(right, Blocks) else 1.0 / right
            return inverse if isinstance(left, float) and left == 1.0 else left * inverse  # type: ignore[return-value]
        out = self._new()
        if operation is operator.mul:
            if isinstance(left, Blocks) and isinstance(right, Blocks):
                kernels.multiply_blocks(left.values, right.values, out.values)
                return out
            by = self._by_block(values_of(right if left is self else left))
            by = np.expand_dims(by, 1 if left is self else 2) if np.ndim(by) else by
            np.multiply(self.stack, by, out=out.stack)
            return out
        ufunc = np.add if operation is operator.add else np.subtract
        first, second = (x.stack if isinstance(x, Blocks) else 0.0 for x in (left, right))
        ufunc(first, second, out.stack)
        if not isinstance(right, Blocks):
            ufunc(out._diagonal, self._by_block(values_of(right)), out._diagonal)
        elif not isinstance(left, Blocks):
            out._add_to_diagonal(values_of(left))
        return out

    @property
    def _inverse(self) -> Blocks:
        out = self._new()
        if anywhere(not kernels.invert_blocks(self.values, out.values), self.size):
            raise Overflow
        return out

    @property
    def T(self) -> Blocks:
        out = self._new()
        out.stack[...] = self.stack.transpose(0, 2, 1)
        return out

    @property
    def symmetric(self) -> Diag:
        out = self._new()
        np.add(self.stack, self.stack.transpose(0, 2, 1), out=out.stack)
        out.stack[...] *= 0.5
        return out

    def sandwich_plus(self, middle: Diag, extra: Diag) -> Diag:
        out = self.sandwich(middle)
        if isinstance(extra, Blocks):
            out.stack[...] += extra.stack
        else:
            out._add_to_diagonal(extra.values)
        return out

    def sandwich(self, middle: Diag) -> Blocks:
        out = self._new()
        kernels.sandwich_blocks(self.values, self.holding(middle).values, out.values)
        return out

    def diagonalized(self, dim: int) -> tuple[Blocks, Array]:
        vectors, values = self._new(), empty(self.size)
        kernels.diagonalize_blocks(self.values, values, vectors.values)
        return vectors, values

    def mapped(self, function: Callable[[Any], Any]) -> Diag:
        vectors, values = self.diagonalized(self.size)
        return vectors.sandwich(DiagonalMatrix(function(values)))

    def __pow__(self, power: float) -> Diag:
        """Rounding leaves the zeros of a singular block on either side."""
        return self.mapped(lambda values: np.maximum(values, 0.0) ** power)

    @property
    def root(self) -> Diag:
        out = self._new()
        kernels.root_blocks(self.values, out.values)
        return out

    def at_least(self, floor: float) -> Diag:
        """A positive floor is raised until the rounding of its block leaves it visible."""
        least, most = self.extent()
        if least >= (max(floor, CHAIN_ROUNDING * most) if floor > 0.0 else floor):
            return self
        floors = np.full(held(self.size), floor)
        if floor > 0.0:
            sizes = self._diagonal.max(axis=1).repeat(self.block)
            floors = np.maximum(floors, CHAIN_ROUNDING * sizes)
        vectors, values = self.diagonalized(self.size)
        lacking = np.maximum(own(floors, self.size) - values, 0.0)
        return self + vectors.sandwich(DiagonalMatrix(lacking))

    def polar(self) -> tuple[Diag, Diag]:
        root = (self * self.T) ** 0.5
        return root, (1.0 / root) * self

    def clipped(self, near: Diag, factor: float) -> Diag:
        return near

    def with_variances(self, variances: Array, scale: Array) -> Diag:
        out, by = self._new(), self._by_block(scale)
        np.einsum("ni,nj->nij", by, by, out=out.stack)
        out.stack[...] *= self.stack
        np.maximum(out._diagonal, self._by_block(variances), out=out._diagonal)
        return out

    @property
    def csr(self) -> Csr:
        return *pattern(held(self.size), self.block), self.stack.reshape(-1), held(self.size)

    def times(self, X: Tall) -> Tall:
        return X.premultiplied(self.csr, self.size)

    def between(self, X: Tall, Y: Tall, sweep: Sweep, *, symmetric: bool = True) -> Array:
        return sweep.inner(X, self.times(Y), symmetric=symmetric and X is Y and X.mix is None)

    def _plus_outer(self, base: Array | None, X: Tall, Y: Tall) -> Blocks:
        out = self._new()
        kernels.outer_blocks(X.array(), Y.array(), base, out.values)
        return out

    def part_of(self, X: Tall, Y: Tall, sweep: Sweep) -> Diag:
        return self._plus_outer(None, X, Y)

    def plus_part(self, L: Tall, K: Array, sweep: Sweep, *, definite: bool = False) -> Diag:
        L = L.stored()
        result = self._plus_outer(self.values, L @ K, L)
        return result.symmetric.at_least(0.0) if definite else result

    @cached_property
    def weights(self) -> Array:
        out = empty(self.size)
        self._by_block(out)[...] = self._diagonal
        return out

    @cached_property
    def _extent(self) -> tuple[float, float]:
        least, most = kernels.block_extent(self.values)
        negated, most = greatest([-least, most], self.size)
        return -negated, most

    def extent(self) -> tuple[float, float]:
        return self._extent

    def magnitude(self) -> float:
        return largest(self.values)

    def mean(self) -> float:
        return float(self.weights.sum()) / self.size

    def norm(self, dim: int) -> float:
        return small.norm(self.values)

    def add_to(self, dense: Array) -> None:
        places = np.arange(len(dense)).reshape(-1, self.block)
        blocks = whole(self.values).reshape(-1, *self.stack.shape[1:])
        dense[places[:, :, None], places[:, None]] += blocks

    def dense_root(self, dim: int) -> Array:
        dense = np.zeros((dim, dim))
        self.add_to(dense)
        return nonzero_columns(square_root(dense))

    def congruent(self, middle: Diag) -> Diag:
        return (self**0.5).sandwich(middle)

    def taken(self, places: Array) -> Diag:
        return DiagonalMatrix(self.weights[places])

    def freeze(self) -> None:
        self.values.setflags(write=False)

    def _flow(self, a: Diag, q: Diag, s: Diag, h: float) -> tuple[Diag, Diag, Diag]:
        """F, W and G of x ↦ W + F (x⁻¹ + G)⁻¹ Fᵀ: those of a short step, doubled up to h."""
        a, q, s = self.holding(a), self.holding(q), self.holding(s)
        rate = largest(a.values) + (largest(q.values) * largest(s.values)) ** 0.5
        fastest = h * self.block * rate
        if not math.isfinite(fastest):
            raise Overflow
        doublings = max(math.frexp(fastest / _SHORT)[1], 0)
        F, W, G = _short_flow(a, q, s, math.ldexp(h, -doublings))
        for _ in range(doublings):
            left = 1.0 / (1.0 + W * G)
            F, W, G = F * left * F, W + F.sandwich(left * W), G + F.T.sandwich(G * left)
        return F, W, G

    def discretized(self, a: Diag, q: Diag, h: float) -> tuple[Diag, Diag]:
        F, W, _ = self._flow(a, q, 0.0 * q, h)
        return F, W.symmetric

    def advanced(self, x: Diag, a: Diag, q: Diag, s: Diag, h: float) -> Diag:
        F, W, G = self._flow(a, q, s, h)
        result = W + F.sandwich((1.0 / (1.0 + x * G) * x).symmetric)
        if math.isnan(result.extent()[0]):
            raise Overflow
        return result.symmetric.at_least(0.0)


def _short_flow(a: Blocks, q: Blocks, s: Blocks, h: float) -> tuple[Diag, Diag, Diag]:
    """F, W and G of a short step, from exp(h [[−aᵀ, s], [q, a]]) by Horner's rule."""
    count, b = len(a.stack), a.block
    H = h * np.block([[-a.T.stack, s.stack], [q.stack, a.stack]]).reshape(-1, 2 * b)
    flow, product = H / _TERMS, np.empty(H.shape)
    for n in reversed(range(1, _TERMS)):
        kernels.multiply_blocks(H, flow, product)
        np.add(product, H, out=flow)
        flow /= n
    quarters = flow.reshape(count, 2, b, 2, b)
    first, above, below = (
        Blocks(own(np.ascontiguousarray(quarters[:, i, :, j]).reshape(-1, b), a.size))
        for i, j in ((0, 0), (0, 1), (1, 0))
    )
    inverse = 1.0 / (1.0 + first)
    return inverse.T, (below * inverse).symmetric, (inverse * above).symmetric


@lru_cache(maxsize=2)
def pattern(rows: int, block: int) -> tuple[Array, Array]:
    """The row starts and the columns of blocks, as the kernels read them."""
    columns = np.arange(rows, dtype=np.int32).reshape(-1, 1, block).repeat(block, axis=1)
    return block * np.arange(rows + 1, dtype=np.int64), columns.reshape(-1)


def stack_of(D: Diag) -> Array:
    """This process's blocks, (n, b, b), of a D with values for all states."""
    return local(D.values).reshape(-1, D.block, D.block)


def diagonal_blocks(dense: Array, dim: int, block: int) -> Diag:
    """The blocks of this size on the diagonal of a whole d × d matrix."""
    rows = np.arange(len(dense))[:, None]
    values = share(dense[rows, rows // block * block + np.arange(block)], dim)
    return Blocks(values) if block > 1 else DiagonalMatrix(values[:, 0])
