"""The diagonal part of the projection onto the tangent space of the FA form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import DiagonalMatrix
from ..linalg.memory import empty, zeros
from ..linalg.precision import CHAIN_ROUNDING
from ..linalg.small import dot, largest
from ..linalg.sweep import Sweep, inner
from ..linalg.tall import Tall, tall
from ..operators.base import Action

_MOST_ROUNDS = 2000  # of conjugate gradients, which take about p² at the worst
_SOLVED = 1e-14  # of the blocks of H, which is what rounding leaves of the right side


class Read(NamedTuple):
    """What the projection needs from one pass over U and H U."""

    product: Array  # H U
    overlaps: Array  # diag(H U Uᵀ)
    leverages: Array  # diag(U Uᵀ)

    @classmethod
    def of(cls, U: Tall, product: Tall, sweep: Sweep) -> Read:
        return cls(sweep.store(product), sweep.row_dots(U, product), sweep.row_dots(U, U))


def fit_diagonal(U: Array, action: Action, read: Read | None = None) -> tuple[Array, Diag, Array]:
    """The x of least norm that minimises ‖Π (H − diag(x)) Π‖, with Π = I − U Uᵀ.

    Returns H U, x and Uᵀ diag(x) U. It costs O(d p²) for each of a few iterations.
    """
    dim, rank = U.shape
    if action.diagonal.block > 1:
        return _fit_blocks(tall(U), action)
    if read is None:
        with Sweep(dim) as sweep:
            read = Read.of(tall(U), action.product, sweep)
    along = np.zeros((rank, rank))
    if rank == dim:
        return read.product, DiagonalMatrix(zeros(dim)), along
    x, diagonal = empty(dim), np.ascontiguousarray(action.diagonal.entries(dim))
    core = np.ascontiguousarray(action.core)
    kernels.solve_diagonal(U, read.leverages, diagonal, read.overlaps, core, empty(dim), x, along)
    return read.product, DiagonalMatrix(x), along


def _fit_blocks(U: Tall, action: Action) -> tuple[Array, Diag, Array]:
    """The blocks of Π X Π are to be those of Π H Π. From zero, conjugate gradients stay least."""
    product, dim = action.product.new_array(), U.rows

    def outside(blocks: Diag, image: Tall, core: Array) -> Diag:
        with Sweep(dim) as sweep:
            return (blocks + blocks.part_of(U @ core - image.scaled(2.0), U, sweep)).symmetric

    size = max(largest(action.diagonal.values), largest(product))
    x, along = 0.0 * action.diagonal, np.zeros((U.cols, U.cols))
    if U.cols == dim or not size:
        return product, x, along
    direction = residual = outside(action.diagonal, tall(product), action.core) * (1.0 / size)
    squared, goal = residual.norm(dim) ** 2, _SOLVED**2 * dim
    for _ in range(_MOST_ROUNDS):
        if squared <= goal:
            break
        image = U.scaled(direction).stored()
        core = inner(U, image, symmetric=True)
        moved = outside(direction, image, core)
        curvature = dot(direction.values.reshape(-1), moved.values.reshape(-1))
        if curvature <= CHAIN_ROUNDING * direction.norm(dim) ** 2:  # what is left is rounding
            break
        step = squared / curvature
        x, along, residual = x + step * direction, along + step * core, residual - step * moved
        before, squared = squared, residual.norm(dim) ** 2
        direction = residual + (squared / before) * direction
    return product, size * x, size * along
