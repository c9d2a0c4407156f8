"""The form of factor analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Seed
from ..arguments import checks
from ..arguments.labels import labels_of, vector_labels
from ..arguments.matching import Order, rearranged
from ..diagonals.base import Diag
from ..diagonals.diagonal import Diagonal
from ..factors.forms.factor_analysis import FA_FORM
from ..processes.boundary import collective, outward, team_of
from .parts import checked_parts, factor_parts
from .ppca import PPCA
from .uneven import Uneven


class FA(Uneven):
    """P = U R Uᵀ + diag(psi), for an orthonormal U, (d, p), a symmetric R, (p, p), and psi ≥ 0.

    R may be indefinite as long as P is positive semi-definite: that is how a diagonal minus a
    low-rank matrix is held. The arrays are copied.
    """

    _form, _base_name = FA_FORM, "psi"

    @collective
    def __init__(self, U: ArrayLike, R: ArrayLike, psi: ArrayLike, *, rows: Any = None) -> None:
        basis, core, rounding = checked_parts(U, R, "FA", team_of(rows))
        self._adopt(basis, core, _psi_beside(U, psi, basis.shape[0]))
        self._require_semidefinite(rounding)

    @classmethod
    @collective
    def identity(
        cls, dim: int, rank: int, scale: float = 1.0, *, rng: Seed = None, rows: Any = None
    ) -> FA:
        """scale · I, on a random basis, with R = 0."""
        P = PPCA.identity(dim, rank, scale, rng=rng, rows=rows)
        return cls._trusted(P.U, np.zeros_like(P.R), cls._form.diagonal(P._base, P.dim))

    @classmethod
    @collective
    def from_factor(cls, L: ArrayLike, psi: ArrayLike, *, rows: Any = None) -> FA:
        """L Lᵀ + diag(psi) for any L, (d, p), in O(d p²)."""
        U, core = factor_parts(L, team_of(rows))
        return cls._trusted(U, core, _psi_beside(L, psi, U.shape[0]))

    @property
    def psi(self) -> Array:
        """The diagonal part, (d,), read-only."""
        return outward(self._base.values)


def _psi_beside(factor: ArrayLike, psi: ArrayLike, dim: int) -> Diag:
    """In the order of the factor's rows, if both have labels."""
    values = checks.variances(psi, "psi", dim)
    if (labels := vector_labels(psi)) is None or (rows := labels_of(factor)) is None:
        return Diagonal(values)
    order = Order.of(rows.along([0]), "the factor")
    return Diagonal(rearranged(values, order and order.places(labels, "psi")))
