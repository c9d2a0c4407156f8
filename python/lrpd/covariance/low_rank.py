"""The low-rank form."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ..diagonals.base import Diag
from ..diagonals.isotropic import ABSENT
from ..factors.forms.spectral import LOW_RANK_FORM
from ..operators.base import Action
from ..processes.boundary import collective, team_of
from .parts import checked_parts, factor_parts
from .spectral import Spectral


class LowRank(Spectral):
    """P = U R Uᵀ, for an orthonormal U, (d, p), and a positive semi-definite R, (p, p).

    It is singular unless p = d. The arrays are copied.
    """

    _form = LOW_RANK_FORM

    @collective
    def __init__(self, U: ArrayLike, R: ArrayLike, *, rows: Any = None) -> None:
        basis, core, rounding = checked_parts(U, R, "LowRank", team_of(rows))
        self._adopt(basis, core, ABSENT)
        self._require_semidefinite(rounding)

    @classmethod
    @collective
    def from_factor(cls, L: ArrayLike, *, rows: Any = None) -> LowRank:
        """L Lᵀ for any L, (d, p), in O(d p²)."""
        return cls._trusted(*factor_parts(L, team_of(rows)), ABSENT)

    def _diagonal_rate(self, action: Action) -> Diag:
        return ABSENT
