"""The default step at full rank, where there is no basis to find and nothing to cut.

It judges rounding against each state's own size. An orthonormal basis would mix states that differ
in their units, and lose the small ones to the rounding errors of the large.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...linalg import small
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.roots import square_root
from ...linalg.rows import whole
from ...linalg.small import largest
from ...models.equation import Equation
from ..flows import advance_matrix

_FAR = 1e4  # a ratio of variances or of times that magnifies rounding errors noticeably


class Coefficients(NamedTuple):
    """A, and square roots of Q and S."""

    A: Array
    noise: Array
    gain: Array

    @classmethod
    def of(cls, equation: Equation, dim: int) -> Coefficients:
        A, Q, S = (whole(H.to_dense(dim)) for H in (equation.A, equation.Q, equation.S))
        return cls(A, square_root(Q), square_root(S))

    def advance(self, X: Array, h: float) -> Array:
        """X after the time h."""
        with suppress(FloatingPointError, np.linalg.LinAlgError):
            if (aligned := self._aligned(X, h)) is not None:
                return aligned
        return self._plain(X, h)

    def _plain(self, X: Array, h: float) -> Array:
        return advance_matrix(X, self.A, self.noise @ self.noise.T, self.gain @ self.gain.T, h)

    def _aligned(self, X: Array, h: float) -> Array | None:
        """The step on the eigenvectors of the correlations, where that is needed and safe.

        Over a long step, rounding in A and S would seem to damp a direction that grows unseen,
        unless that direction is an axis.
        """
        scale = np.sqrt(np.maximum(X.diagonal(), 0.0))
        live = scale > 0.0
        if not live.any():
            return None
        scale[~live] = scale[live].min()
        A, gain = self.A * scale / scale[:, None], self.gain * scale[:, None]
        if h * (largest(A) + largest(gain) ** 2) < _FAR:
            return None
        values, vectors = small.eigh(X / scale / scale[:, None])
        # A negative eigenvalue shows that some of the diagonal is only rounding error.
        if values[-1] < _FAR * values[-live.sum()] or values[0] < -LOOSE_ROUNDING * values[-1]:
            return None
        to = vectors.T
        turned = Coefficients(to @ A @ vectors, to @ (self.noise / scale[:, None]), to @ gain)
        end = small.symmetrize(vectors @ turned._plain(np.diag(values), h) @ to)
        # The states were mixed in the units of the start, which must suit the end too.
        if end.diagonal().max() > _FAR or end.diagonal()[live].min() < 1.0 / _FAR:
            return None
        return end * np.outer(scale, scale)
