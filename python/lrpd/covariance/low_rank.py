"""The low-rank form."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..linalg.small import is_zero
from ..operators.base import Action
from .compression import with_even_diagonal
from .factors import Factors
from .isotropic import Isotropic
from .parts import checked_parts, factor_parts


class LowRank(Isotropic):
    """P = U R Uᵀ, for an orthonormal U, (d, p), and a positive semi-definite R, (p, p).

    It is singular unless p = d. The arrays are copied.
    """

    _has_diagonal = False

    def __init__(self, U: ArrayLike, R: ArrayLike) -> None:
        basis, core, rounding = checked_parts(U, R, "LowRank")
        self._adopt(basis, core, 0.0)
        self._require_semidefinite(rounding)

    @classmethod
    def from_factor(cls, L: ArrayLike) -> LowRank:
        """L Lᵀ for any L, (d, p), in O(d p²)."""
        return cls._trusted(*factor_parts(L), 0.0)

    def _diagonal_rate(self, action: Action) -> float:
        return 0.0

    @classmethod
    def _select(cls, values: Array, rest: float, dim: int, rank: int) -> tuple[Array, float]:
        return np.arange(len(values))[: -rank - 1 : -1], 0.0

    @classmethod
    def _confine(cls, P: Factors, rank: int) -> Factors:
        if is_zero(P.D):
            return P
        P = with_even_diagonal(P, rank)
        return Factors(P.L, P.section(), 0.0)
