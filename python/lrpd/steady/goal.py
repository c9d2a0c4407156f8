"""What a search for a steady state is asked for, and what a method finds."""

from __future__ import annotations

from typing import NamedTuple

from ..covariance.base import Covariance
from ..factors.factors import Factors
from ..riccati.adapt import Adapt
from .closed_loop.poles import Poles

DENSE_LIMIT = 256  # up to this dimension a dense solve takes less time than a search
DENSE_IF_CHEAP = 600  # up to this one, less than a search at a wider rank
DENSE_IF_NEED_BE = 2048  # and up to this one, a minute at most


class Goal(NamedTuple):
    start: Covariance | None  # without it, the form and the rank are chosen to meet rtol
    rtol: float
    adapt: Adapt | None
    stabilising: bool  # whether that solution is wanted, or else the limit from `start`
    advice: str  # for when there is none

    @property
    def rank(self) -> int | None:
        """None if it is to be chosen."""
        return None if self.start is None or self.adapt is not None else self.start.rank


class Found(NamedTuple):
    untruncated: Factors  # on an orthonormal basis, and before any cut
    poles: Poles | None = None
    doubt: str = ""  # a warning

    @property
    def is_unstable(self) -> bool:
        return self.poles is not None and self.poles.vectors.size > 0
