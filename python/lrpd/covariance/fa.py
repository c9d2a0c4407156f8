"""The form of factor analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._caching import cached_property
from .._types import Array, Seed
from ..arguments import checks
from ..arguments.labels import labels_of, vector_labels
from ..arguments.matching import Order, rearranged
from ..diagonals.base import Diag
from ..diagonals.diagonal import Diagonal
from ..factors.forms.factor_analysis import FA_FORM
from ..factors.inverse import Inverse
from ..factors.projection import Read, fit_diagonal
from ..factors.sampling import Root
from ..factors.whitening import share_along, woodbury
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.tall import Tall, tall
from ..operators.base import Action
from ..processes.boundary import collective, outward, team_of
from .base import Covariance
from .parts import checked_parts, factor_parts
from .ppca import PPCA
from .tangent import Velocity

# While integrating, psi is not lowered below this share of the marginal variance.
_LEAST_SHARE = 1e-3


class FA(Covariance):
    """P = U R Uᵀ + diag(psi), for an orthonormal U, (d, p), a symmetric R, (p, p), and psi ≥ 0.

    R may be indefinite as long as P is positive semi-definite: that is how a diagonal minus a
    low-rank matrix is held. The arrays are copied.
    """

    _form = FA_FORM

    @collective
    def __init__(self, U: ArrayLike, R: ArrayLike, psi: ArrayLike, *, rows: Any = None) -> None:
        basis, core, rounding = checked_parts(U, R, "FA", team_of(rows))
        self._adopt(basis, core, _psi_beside(U, psi, basis.shape[0]))
        self._require_semidefinite(rounding)

    def _require_semidefinite(self, rounding: float) -> None:
        if small.definite_inverse(self._R) is not None:
            return
        values = self._spectrum[0]
        tolerance = rounding * max(-values[0], values[-1])
        if (
            values[0] < -tolerance
            and small.lowest_eigenvalue(self._R + share_along(self._basis, self._base, self._R)[0])
            < -tolerance
        ):
            raise ValueError(
                "U R Uᵀ + diag(psi) must be positive semi-definite, but psi is too small to make "
                f"up for the eigenvalue {values[0]:g} of R"
            )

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

    @collective
    def inv(self) -> FA:
        """P⁻¹, in the same form. Raises `numpy.linalg.LinAlgError` if P is singular.

        The rank grows by one for each entry of psi that is zero or far below all others.
        """
        inverse = self._inverse
        U, T = qr(inverse.left)
        return self._trusted(U, small.symmetrize(T @ inverse.core @ T.T), inverse.diagonal)

    @cached_property
    def _inverse(self) -> Inverse:
        inverse = woodbury(self._U, self._R, self._base.values)
        if inverse is None:
            raise self._singular("some direction has no variance, to working precision")
        return inverse

    @cached_property
    def _root(self) -> Root:
        return Root.of(self._factors, self._spectrum[0])

    def _color(self, white: Tall, rng: np.random.Generator) -> Tall:
        return self._root.color(white, rng)

    def _project(
        self, action: Action, step: float | None = None, read: Read | None = None
    ) -> Velocity:
        U = self._basis
        spare, rate, along = fit_diagonal(self._U, action, read)
        if step is not None and (held := self._held_back(rate, step)) is not rate:
            rate, along = held, held.along(U)
        product = tall(spare) - U.scaled(rate)
        return self._velocity(product, action.core - along, rate, spare)

    def _held_back(self, rate: Diag, step: float) -> Diag:
        psi, slope = self._base.values, rate.values
        least, top = self._base.extent()[0], max(self._spectrum[0][-1], 0.0)
        if least + step * rate.extent()[0] >= _LEAST_SHARE * (least + top):
            return rate
        # The marginal variance is at most psi + ‖R‖, which spares most steps a pass over U.
        bound = _LEAST_SHARE * (psi + top)
        if not np.any((slope < 0.0) & (psi + step * slope < bound)):
            return rate
        floor = np.minimum(psi, _LEAST_SHARE * self._factors.variances())
        return Diagonal(np.maximum(slope, (floor - psi) / step))

    def _diagonal_rate(self, action: Action) -> Diag:
        return fit_diagonal(self._U, action)[1]


def _psi_beside(factor: ArrayLike, psi: ArrayLike, dim: int) -> Diag:
    """In the order of the factor's rows, if both have labels."""
    values = checks.variances(psi, "psi", dim)
    if (labels := vector_labels(psi)) is None or (rows := labels_of(factor)) is None:
        return Diagonal(values)
    order = Order.of(rows.along([0]), "the factor")
    return Diagonal(rearranged(values, order and order.places(labels, "psi")))
