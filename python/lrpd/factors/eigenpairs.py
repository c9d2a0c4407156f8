"""The eigenvalues behind `approximate`."""

from __future__ import annotations

import math
from typing import TypeGuard

import numpy as np

from .._types import Array
from ..diagonals.base import Diag
from ..linalg import small
from ..linalg.bases import qr, widened
from ..linalg.draws import probes
from ..linalg.precision import LONG_ROUNDING
from ..linalg.rows import identity, share, whole
from ..linalg.sweep import inner, squared_norm
from ..linalg.tall import Tall, tall
from ..operators.base import Operator
from ..operators.composite import Factored
from ..operators.norms import magnitude
from ..processes.agreement import agreed

_DENSE_LIMIT = 96  # up to this dimension the search space is the whole space
_GUARDS = 3  # extra vectors, which speed up the last ones that are wanted
_DIRECT_LIMIT = 400  # up to this dimension, H may be decomposed as a dense matrix
_FEWEST_ROUNDS = 8  # that the iteration takes, even across a wide gap
_EIGH_COST = 6  # multiply-adds over n³
_ROUND_COST = 6  # products with H, and their like, for each vector
_CALLS_COST = 1e7  # the many small calls of a round
_SPACES = 4  # blocks of vectors that the search would hold
_EASING = 10.0 ** (1 / 40)  # of that tolerance in each round


def rounds_before_dense(H: Operator, dim: int, rank: int) -> float:
    """How many rounds to iterate before turning to `exact_spectrum`: as many as cost the same.

    Which is faster depends on the gaps in the spectrum, and those are not known in advance.
    """
    size = H.left.cols if _is_gram(H) and _is_thin(H.left, rank) else dim
    if size == dim > _DIRECT_LIMIT:
        return math.inf
    entries = dim * (H.left.cols if _is_gram(H) else dim)
    one_round = _ROUND_COST * (rank + _GUARDS) * entries + _CALLS_COST
    rounds = (entries * size / 2 + _EIGH_COST * size**3) / one_round
    return rounds if rounds > _FEWEST_ROUNDS else 0.0


def exact_spectrum(H: Operator, dim: int, rank: int) -> tuple[Array, Tall]:
    """Ascending eigenvalues and orthogonal eigenvectors.

    The eigenvalues that are left out are zero, and so many that a fit would keep none of them.
    """
    if not _is_gram(H):
        dense = small.symmetrize(whole(H.to_dense(dim)), in_place=True)
    elif _is_thin(H.left, rank):
        G = H.left.scaled(math.sqrt(H.core))
        values, vectors = small.eigh(inner(G, G))
        return values, G @ vectors
    else:
        rows = tall(whole(H.left.array()).T).scaled(math.sqrt(H.core))
        dense = inner(rows, rows)
    values, vectors = small.eigh(dense)
    return values, tall(share(vectors, dim))


def _is_gram(H: Operator) -> TypeGuard[Factored]:
    """Whether H is known to be a positive multiple of G Gᵀ."""
    return isinstance(H, Factored) and H.is_gram and float(H.core) > 0.0


def _is_thin(G: Tall, rank: int) -> bool:
    return rank < G.cols <= G.rows // 2


class RitzIteration:
    """Finds extreme eigenpairs of H − D, for a diagonal D that may change between rounds.

    A round searches the span of the current vectors, their residuals and the previous vectors, as
    in LOBPCG. The caller picks the Ritz values that it wants, and so steers the search.
    """

    def __init__(
        self, H: Operator, dim: int, rank: int, *, both_ends: bool, start: Tall | None = None
    ) -> None:
        self.scale = magnitude(H, dim) or 1.0
        self._H = H
        self._both_ends = both_ends
        self._rounds = 0
        self._previous: Tall | None = None
        if dim <= max(_DENSE_LIMIT, _SPACES * (rank + _GUARDS)):
            self._space = tall(identity(dim))
        else:
            guess = probes(dim, rank + _GUARDS)
            space = tall(qr(guess)[0]) if start is None else widened(start, guess)
            self._space = widened(space, H.apply(space).scaled(1.0 / self.scale))

    def ritz_values(self, D: Diag) -> Array:
        """The eigenvalues of H − D on the search space, ascending."""
        V = self._space
        self._image = (self._H.apply(V) - V.scaled(D)).stored()
        self._values, self._vectors = small.eigh(small.symmetrize(inner(V, self._image)))
        return self._values

    def advance(self, keep: Array, other_change: float = 0.0) -> bool:
        """Sets `basis` to the chosen Ritz vectors. Returns whether the search is over."""
        V, values, vectors = self._space, self._values, self._vectors
        size = max(abs(values[0]), abs(values[-1]), self.scale)
        # The longer the search takes, the flatter the spectrum and the less the choice matters.
        tolerance = LONG_ROUNDING * agreed(_EASING**self._rounds)
        self._rounds += 1
        if V.cols == V.rows:
            self.basis = (V @ vectors[:, keep]).new_array()
            return other_change / size <= tolerance
        others = np.setdiff1d(np.arange(len(values)), keep)
        guards = np.unique(np.r_[others[-_GUARDS:], others[: _GUARDS * self._both_ends]])
        followed = np.r_[keep, guards]
        X = tall(qr(V @ vectors[:, followed])[0])
        self.basis = (X @ np.eye(X.cols)[:, : len(keep)]).new_array()

        unit = vectors[:, followed] / size
        residual = self._image @ unit - V @ (unit * values[followed])
        error = math.sqrt(squared_norm(residual @ np.eye(X.cols)[:, : len(keep)]))
        if max(error, other_change / size) <= tolerance:
            return True
        space = widened(X, residual)
        self._space = space if self._previous is None else widened(space, self._previous)
        self._previous = X
        return False
