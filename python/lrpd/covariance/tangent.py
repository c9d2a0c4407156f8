"""Tangent vectors, kept factored."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._types import Array, Diag
from ..arguments import checks
from ..linalg.small import plus_identity
from ..linalg.tall import Tall, tall

if TYPE_CHECKING:
    from .base import Covariance


class Tangent:
    """A direction in which a covariance can move and keep its form, as `project` returns it.

    With K the core (R, or R − sI in PPCA) and D the diagonal part, it is the matrix
    δU K Uᵀ + U K δUᵀ + U δK Uᵀ + δD, where Uᵀ δU = 0.
    """

    __slots__ = ("_dR", "_dU", "_point", "_rate", "_spare")

    def __init__(
        self, point: Covariance, dU: Tall, dR: Array, rate: Diag, spare: Array | None = None
    ) -> None:
        self._point = point
        self._dU = dU
        self._dR = dR
        self._rate = rate  # δD
        self._spare = spare  # work space that δU may be written over

    def _evaluated(self) -> Tangent:
        """Computes δU now, so that the tangent no longer depends on borrowed arrays."""
        self._dU, self._spare = tall(checks.frozen(self._dU.new_array(self._spare))), None
        checks.frozen(self._dR)
        return self

    @property
    def dU(self) -> Array:
        """The change of U, (d, p)."""
        return self._dU.array()

    @property
    def dR(self) -> Array:
        """The change of R, (p, p)."""
        return self._dR

    @property
    def ds(self) -> float:
        """The change of s, in the PPCA form."""
        self._require("s")
        return float(self._rate)

    @property
    def dpsi(self) -> Array:
        """The change of psi, (d,), in the FA form."""
        self._require("psi")
        return checks.frozen(np.asarray(self._rate))

    def _require(self, part: str) -> None:
        if not hasattr(self._point, part):
            raise AttributeError(f"a tangent to {self._point!r} has no d{part}")

    def to_dense(self) -> Array:
        """The tangent as a (d, d) array."""
        U = self._point.U
        shift = self._rate if isinstance(self._rate, float) else 0.0
        half = (self.dU @ self._point._core + 0.5 * U @ plus_identity(self._dR, -shift)) @ U.T
        dense = half + half.T
        dense.flat[:: len(U) + 1] += self._rate
        return dense

    def __repr__(self) -> str:
        return f"Tangent(at {self._point!r})"
