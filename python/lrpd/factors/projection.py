"""The diagonal part of the projection onto the tangent space of the FA form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import Diagonal
from ..linalg.memory import empty, zeros
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall, tall
from ..operators.base import Action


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
    if read is None:
        with Sweep(dim) as sweep:
            read = Read.of(tall(U), action.product, sweep)
    along = np.zeros((rank, rank))
    if rank == dim:
        return read.product, Diagonal(zeros(dim)), along
    x, diagonal = empty(dim), np.ascontiguousarray(action.diagonal.entries(dim))
    core = np.ascontiguousarray(action.core)
    kernels.solve_diagonal(U, read.leverages, diagonal, read.overlaps, core, empty(dim), x, along)
    return read.product, Diagonal(x), along
