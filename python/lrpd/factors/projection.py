"""The diagonal part of the projection onto the tangent space of the FA form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import DiagonalMatrix
from ..linalg.precision import SUM_ROUNDING
from ..linalg.rows import empty, zeros
from ..linalg.small import largest
from ..linalg.sweep import Sweep, inner
from ..linalg.tall import Tall, tall
from ..operators.base import Action
from ..operators.krylov import solve_by_columns


class ProjectionSums(NamedTuple):
    """What the projection needs from one pass over U and H U."""

    product: Array  # H U
    overlaps: Array  # diag(H U Uᵀ)
    leverages: Array  # diag(U Uᵀ)

    @classmethod
    def of(cls, U: Tall, product: Tall, sweep: Sweep) -> ProjectionSums:
        return cls(sweep.store(product), sweep.row_dots(U, product), sweep.row_dots(U, U))


def fit_diagonal(
    U: Array, action: Action, read: ProjectionSums | None = None
) -> tuple[Array, Diag, Array]:
    """The x of least norm that minimises ‖Π (H − diag(x)) Π‖, with Π = I − U Uᵀ.

    Returns H U, x and Uᵀ diag(x) U. It costs O(d p²) for each of a few iterations.
    """
    dim, rank = U.shape
    if read is None:
        with Sweep(dim) as sweep:
            read = ProjectionSums.of(tall(U), action.product, sweep)
    along = np.zeros((rank, rank))
    if rank == dim:
        return read.product, DiagonalMatrix(zeros(dim)), along
    x, diagonal = empty(dim), np.ascontiguousarray(action.diagonal.entries(dim))
    core = np.ascontiguousarray(action.core)
    kernels.solve_diagonal(U, read.leverages, diagonal, read.overlaps, core, empty(dim), x, along)
    return read.product, DiagonalMatrix(x), along


def fit_blocks(U: Tall, action: Action) -> tuple[Array, Diag, Array]:
    """`fit_diagonal` for a block-diagonal X: the blocks of Π X Π are to be those of Π H Π."""
    product, dim, like = action.product.new_array(), U.rows, action.diagonal

    def outside(X: Diag, image: Tall, core: Array) -> Tall:
        """The blocks of Π M Π as one column, from those of M, its `image` M U and UᵀM U."""
        with Sweep(dim) as sweep:
            blocks = (X + X.part_of(U @ core - image.scaled(2.0), U, sweep)).symmetric
        return tall(blocks.values.reshape(-1))

    def as_blocks(column: Tall) -> Diag:
        return like.like(column.array().reshape(dim, -1))

    def multiply(column: Tall) -> Tall:
        image = U.scaled(X := as_blocks(column)).stored()
        return outside(X, image, inner(U, image, symmetric=True))

    size = max(largest(like.values), largest(product))
    if U.cols == dim or not size:
        return product, 0.0 * like, np.zeros((U.cols, U.cols))
    target = outside(like, tall(product), action.core).scaled(1.0 / size)
    X = size * as_blocks(solve_by_columns(multiply, target, 0.0, SUM_ROUNDING * dim**0.5).X)
    return product, X, X.along(U)
