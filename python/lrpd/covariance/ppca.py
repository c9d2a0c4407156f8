"""The form of probabilistic principal component analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Seed
from ..arguments import checks
from ..diagonals.base import Diag
from ..diagonals.isotropic import ABSENT, Isotropic
from ..factors.forms.spectral import PPCA_FORM
from ..linalg import small
from ..linalg.draws import random_basis
from ..operators.base import Action
from ..processes.boundary import collective, team_of
from .parts import checked_parts, factor_parts
from .spectral import Spectral


class PPCA(Spectral):
    """P = U R Uᵀ + s (I − U Uᵀ): the covariance R on the span of U, and the variance s elsewhere.

    U, (d, p), is orthonormal, R, (p, p), is positive semi-definite, and s ≥ 0. R may have
    eigenvalues on either side of s. The arrays are copied.
    """

    _form = PPCA_FORM

    @collective
    def __init__(self, U: ArrayLike, R: ArrayLike, s: float, *, rows: Any = None) -> None:
        base = Isotropic(checks.non_negative(s, "s"))
        basis, core, rounding = checked_parts(U, R, "PPCA", team_of(rows))
        self._adopt(basis, core, base)
        self._require_semidefinite(rounding)

    @classmethod
    @collective
    def identity(
        cls, dim: int, rank: int, scale: float = 1.0, *, rng: Seed = None, rows: Any = None
    ) -> PPCA:
        """scale · I, on a random basis."""
        dim = checks.dimension(dim, rows)
        rank = checks.count(rank, "rank", most=dim)
        scale = checks.non_negative(scale, "scale")
        U = random_basis(dim, rank, checks.generator(rng, dim))
        return cls._trusted(U, scale * np.eye(rank), Isotropic(scale))

    @classmethod
    @collective
    def from_factor(cls, L: ArrayLike, s: float, *, rows: Any = None) -> PPCA:
        """L Lᵀ + s I for any L, (d, p), in O(d p²)."""
        s = checks.non_negative(s, "s")
        U, core = factor_parts(L, team_of(rows))
        return cls._trusted(U, small.plus_identity(core, s), Isotropic(s))

    @property
    def s(self) -> float:
        """The variance outside the span of U."""
        return self._shift

    def _diagonal_rate(self, action: Action) -> Diag:
        dim, rank = self._U.shape
        outside = action.diagonal.trace(dim) - float(action.core.trace())
        return Isotropic(outside / (dim - rank)) if rank < dim else ABSENT
