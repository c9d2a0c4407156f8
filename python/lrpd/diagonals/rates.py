"""The Riccati equation of a D alone."""

from __future__ import annotations

from typing import NamedTuple

from .base import Diag
from .isotropic import ABSENT


class Rates(NamedTuple):
    """ẋ = a x + x aᵀ + q − x s x, with q ≥ 0 and s ≥ 0."""

    a: Diag = ABSENT
    q: Diag = ABSENT
    s: Diag = ABSENT

    def slope(self, x: Diag) -> Diag:
        return self.q + ((2.0 * self.a - x * self.s) * x).symmetric

    def advance(self, x: Diag, h: float) -> Diag:
        """x after the time h."""
        return max(x, *self, key=lambda part: part.generality).advanced(x, *self, h)
