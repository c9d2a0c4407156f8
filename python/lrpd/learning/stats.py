"""The course of a fit."""

from __future__ import annotations

from dataclasses import dataclass

from .._types import Array


@dataclass(frozen=True, eq=False)
class LearningStats:
    """How `learn_model` went, as judged on readings that were hidden in the shapes of the gaps."""

    history: Array
    """The error on those readings after each round, in standard deviations of their series."""
    ranks: Array
    """The rank in each round."""
    held_out: int
    """Their number."""
    rmse: float
    """Their root mean square error for the chosen round, in the units of `ys`."""
    coverage: float
    """The share of them within its 95% intervals."""


WIDTH_95 = 1.959964  # standard deviations
