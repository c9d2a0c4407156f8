"""The eigenvalues behind `approximate`."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array, Diag
from ..linalg import small
from ..linalg.bases import probes, qr, widened
from ..linalg.tall import Tall, inner, squared_norm, tall
from ..operators.base import Operator
from ..operators.factored import Factored
from ..operators.norms import magnitude

_DENSE_LIMIT = 96  # up to this dimension the search space is the whole space
_GUARDS = 3  # extra vectors, which speed up the last ones that are wanted
_DIRECT_LIMIT = 400  # up to this dimension, one full decomposition beats the iteration


def exact_spectrum(H: Operator, dim: int, rank: int) -> tuple[Array, Tall] | None:
    """Ascending eigenvalues and orthogonal eigenvectors, where they cost less than iterating.

    The eigenvalues that are left out are zero, and so many that a fit would keep none of them.
    """
    if isinstance(H, Factored) and H.is_gram and H.core > 0.0:
        G = H.left
        if rank < G.cols <= min(dim // 2, 100 * (rank + _GUARDS)):
            values, vectors = small.eigh(H.mix(inner(G, G)))
            return values, G @ vectors
    if dim > _DIRECT_LIMIT:
        return None
    values, vectors = small.eigh(small.symmetrize(H.to_dense(dim), in_place=True))
    return values, tall(vectors)


class Iteration:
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
        if dim <= max(_DENSE_LIMIT, 4 * (rank + _GUARDS)):
            self._space = tall(np.eye(dim))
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
        others = np.setdiff1d(np.arange(len(values)), keep)
        guards = np.unique(np.r_[others[-_GUARDS:], others[: _GUARDS * self._both_ends]])
        followed = np.r_[keep, guards]
        X = tall(qr(V @ vectors[:, followed])[0])
        self.basis = (X @ np.eye(X.cols)[:, : len(keep)]).new_array()

        size = max(abs(values[0]), abs(values[-1]), self.scale)
        unit = vectors[:, followed] / size
        residual = self._image @ unit - V @ (unit * values[followed])
        error = math.sqrt(squared_norm(residual @ np.eye(X.cols)[:, : len(keep)]))
        # The longer the search takes, the flatter the spectrum and the less the choice matters.
        tolerance = 1e-11 * 10.0 ** (self._rounds / 40)
        self._rounds += 1
        if max(error, other_change / size) <= tolerance:
            return True
        if V.cols < V.rows:
            space = widened(X, residual)
            self._space = space if self._previous is None else widened(space, self._previous)
            self._previous = X
        return False
