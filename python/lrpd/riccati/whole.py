"""The default step at full rank, where there is no basis to find and nothing to cut.

It stays on the coordinate axes. Any other basis would mix states that differ in their units, and
lose the small ones to the rounding errors of the large.
"""

from __future__ import annotations

import numpy as np

from .._checks import largest
from .._types import Array
from ..covariance.base import Covariance
from ..linalg import small
from ..models.equation import Equation
from .galerkin import without_noise


def coefficients(equation: Equation, dim: int) -> tuple[Array, Array, Array]:
    """A, Q and S as dense matrices."""
    A, Q, S = (H.to_dense(dim) for H in (equation.A, equation.Q, equation.S))
    return A, _cleaned(Q), _cleaned(S)


def on_axes(like: Covariance, X: Array) -> Covariance:
    """The dense X, as a covariance of the same form as `like`."""
    P = like._trusted(np.eye(len(X)), X, 0.0 * like._base)
    values = P._spectrum[0]
    # A repair goes through the eigenvectors, so it is made only where it outweighs their rounding.
    return P if values[0] >= -1e-14 * values[-1] else P._assemble(P.U, X, P._base)


def _cleaned(matrix: Array) -> Array:
    """Rounding is judged against each coordinate's own entry, unless that is rounding itself."""
    matrix = small.symmetrize(matrix)
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    inverse = 1.0 / np.where(scale > 0.0, scale, np.inf)
    correlations = matrix * inverse * inverse[:, None]
    if largest(correlations) > 1.0 + 1e-9:
        return without_noise(matrix)
    return without_noise(correlations) * np.outer(scale, scale)
