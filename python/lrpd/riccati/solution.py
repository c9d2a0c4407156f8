"""What a Riccati run returns."""

from __future__ import annotations

from dataclasses import dataclass, field

from .._types import Array
from ..covariance.base import Covariance


@dataclass(frozen=True, eq=False)
class RiccatiStats:
    """The course of a run. The arrays have one entry for each accepted step."""

    steps: int
    """Steps accepted."""
    rejections: int
    """Steps rejected and tried again."""
    factorizations: int
    """Shifted matrices that were factored because A is stiff."""
    estimated_diagonal: bool
    """Whether the diagonal of A, Q or CᵀN⁻¹C had to be estimated by probing."""
    t: Array = field(repr=False)
    """The time at the end of each step."""
    rank: Array = field(repr=False)
    """The rank after each step."""
    form: Array = field(repr=False)
    """The name of the form after each step."""
    discarded: Array = field(repr=False)
    """The norm of what the form could not hold in each step, over ‖P‖. NaN for Euler's scheme."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve_riccati`."""

    t: Array
    """The times of `covariances`: `t_eval`, or else the last time alone."""
    covariances: list[Covariance]
    """The solution at those times."""
    final: Covariance
    """The solution where the run ended."""
    stats: RiccatiStats
    """The course of the run."""
    error: float | None = None
    """The estimated ‖final − truth‖ / ‖truth‖ in the Frobenius norm, or None if not checked."""

    @property
    def __rows__(self) -> int:
        return self.final.dim

    def __repr__(self) -> str:
        return f"Solution({len(self.t)} times, final={self.final!r}, steps={self.stats.steps})"
