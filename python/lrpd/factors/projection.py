"""The diagonal part of the projection onto the tangent space of the FA form."""

from __future__ import annotations

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import Diagonal
from ..linalg.memory import empty
from ..linalg.tall import Sweep, tall
from ..operators.base import Action


def fit_diagonal(U: Array, action: Action) -> tuple[Array, Diag, Array]:
    """The x of least norm that minimises ‖Π (H − diag(x)) Π‖, with Π = I − U Uᵀ.

    Returns W = H U − ½ U UᵀHU, x and Uᵀ diag(x) U. It costs O(d p²) for each of a few iterations.
    """
    dim, rank = U.shape
    basis = tall(U)
    W = action.product - basis @ (0.5 * action.core)
    with Sweep(dim) as sweep:
        stored = sweep.store(W)
        inside = sweep.row_dots(basis, W)  # diag(Π H Π) = diag(H) − 2 diag(W Uᵀ)
        leverages = sweep.row_dots(basis, basis)
    along = np.zeros((rank, rank))
    if rank == dim:
        return stored, Diagonal(np.zeros(dim)), along
    x, diagonal = empty(dim), np.ascontiguousarray(action.diagonal.entries(dim))
    kernels.solve_diagonal(U, leverages, diagonal, inside, empty(dim), x, along)
    return stored, Diagonal(x), along
