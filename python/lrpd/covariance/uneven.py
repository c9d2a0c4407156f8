"""What the forms with a variance of its own for each state share."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._caching import cached_property
from ..diagonals.base import Diag
from ..factors.inverse import Inverse
from ..factors.projection import Read, fit_diagonal
from ..factors.sampling import Root
from ..factors.whitening import inverse_of, share_along
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.rows import full
from ..linalg.tall import Tall, tall
from ..operators.base import Action
from ..processes.boundary import collective
from .base import Covariance
from .tangent import Velocity

# While integrating, psi is not lowered below this share of the marginal variance.
_LEAST_SHARE = 1e-3


class Uneven(Covariance):
    _base_name: str  # of D, as its constructor calls it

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
                f"the covariance must be positive semi-definite, but {self._base_name} is too "
                f"small to make up for the eigenvalue {values[0]:g} of R"
            )

    @collective
    def inv(self) -> Any:
        """P⁻¹, in the same form. Raises `numpy.linalg.LinAlgError` if P is singular.

        The rank grows by one for each variance in D that is zero or far below all others.
        """
        inverse = self._inverse
        U, T = qr(inverse.left)
        return self._trusted(U, small.symmetrize(T @ inverse.core @ T.T), inverse.diagonal)

    @cached_property
    def _inverse(self) -> Inverse:
        inverse = inverse_of(self._U, self._R, self._base)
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
        psi, slope = self._base.entries(self.dim), rate.entries(self.dim)
        least, top = self._base.extent()[0], max(self._spectrum[0][-1], 0.0)
        if least + step * rate.extent()[0] >= _LEAST_SHARE * (least + top):
            return rate
        # The marginal variance is at most psi + ‖R‖, which spares most steps a pass over U.
        bound = _LEAST_SHARE * (psi + top)
        if not np.any((slope < 0.0) & (psi + step * slope < bound)):
            return rate
        floor = np.minimum(psi, _LEAST_SHARE * self._factors.variances())
        return rate.with_variances(np.maximum(slope, (floor - psi) / step), full(self.dim, 1.0))

    def _diagonal_rate(self, action: Action) -> Diag:
        return fit_diagonal(self._U, action)[1]
