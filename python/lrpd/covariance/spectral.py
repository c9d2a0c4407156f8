"""What `LowRank` and `PPCA` share: U holds eigenvectors, and the other eigenvalues are equal."""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from .._caching import cached_property
from .._types import Array
from ..diagonals.isotropic import Isotropic
from ..factors.inverse import Inverse
from ..factors.projection import Read
from ..factors.sampling import Root
from ..linalg import small
from ..linalg.draws import alignment
from ..linalg.roots import correlations
from ..linalg.sweep import inner
from ..linalg.tall import Tall
from ..operators.base import Action
from ..processes.boundary import collective
from .base import Covariance
from .tangent import Velocity

Self = TypeVar("Self", bound="Spectral")
_SAME_LOGDET = 1e-8  # by two methods, which shows that both are accurate


class Spectral(Covariance):
    """U R Uᵀ + s (I − U Uᵀ)"""

    def _require_semidefinite(self, rounding: float) -> None:
        values = self._spectrum[0]
        if values[0] < -rounding * max(values[-1], 0.0):
            raise ValueError(
                f"R must be positive semi-definite, but has the eigenvalue {values[0]:g}"
            )

    @property
    def _shift(self) -> float:
        return self._base.values

    @cached_property
    def _core(self) -> Array:
        return small.plus_identity(self._R, -self._shift) if self._shift else self._R

    @cached_property
    def _inverse(self) -> Inverse:
        spare = self.dim - self.rank
        if spare and self._shift == 0.0:
            raise self._singular(f"it has no variance outside its {self.rank} directions")
        if not (self._R_is_definite or self._is_graded):
            raise self._singular("R has a zero eigenvalue")
        values, vectors = self._spectrum
        outside = 1.0 / self._shift if spare else 0.0
        logdet = float(np.log(values).sum()) + (spare * math.log(self._shift) if spare else 0.0)
        core = small.from_spectrum(1.0 / values - outside, vectors)
        return Inverse(Isotropic(outside), None, self._U, core, logdet)

    @property
    def _is_graded(self) -> bool:
        """Whether R is about s or more, and its least eigenvalues owe nothing to rounding."""
        values, (scaled, units) = self._spectrum[0], correlations(self._R)
        if not (values[0] > 0.5 * self._shift > 0.0 and small.is_clearly_definite(scaled)):
            return False
        logdet = np.linalg.slogdet(scaled)[1] + 2.0 * np.log(units).sum()
        return bool(abs(logdet - np.log(values).sum()) < _SAME_LOGDET)

    @collective
    def inv(self: Self) -> Self:
        """P⁻¹, in the same form. Raises `numpy.linalg.LinAlgError` if P is singular."""
        outside = self._inverse.diagonal
        values, vectors = self._spectrum
        return self._trusted(self._U, small.from_spectrum(1.0 / values, vectors), outside)

    @cached_property
    def _root(self) -> tuple[float, Array]:
        """The diagonal part and the core of the symmetric square root."""
        values, vectors = self._spectrum
        outside = math.sqrt(self._shift)
        return outside, small.from_spectrum(np.sqrt(np.maximum(values, 0.0)) - outside, vectors)

    @cached_property
    def _parts_root(self) -> Root:
        values, vectors = self._spectrum
        core = vectors * np.sqrt(values - self._shift)
        return Root(self._basis, self._base**0.5, core @ alignment(self._basis, core), None)

    def _color(self, white: Tall, rng: np.random.Generator) -> Tall:
        if self._spectrum[0][0] >= self._shift:  # then one pass will do
            return self._parts_root.color(white, rng)
        (outside, core), white = self._root, white.stored()
        return white.scaled(outside) + self._basis @ core.dot(inner(self._basis, white))

    def _project(
        self, action: Action, step: float | None = None, read: Read | None = None
    ) -> Velocity:
        return self._velocity(action.product, action.core, self._diagonal_rate(action))
