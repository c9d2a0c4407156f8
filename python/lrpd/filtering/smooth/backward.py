"""The smoother's way back, below full rank.

The smoothed mean is the filtered one plus P λ, where λ follows Bryson and Frazier's recursion. The
variances combine the filter with one that carries information backwards. Neither needs a regular
covariance.
"""

from __future__ import annotations

from ..._types import Array
from ...linalg.memory import zeros
from ...linalg.sweep import Sweep, column_dots
from ...linalg.tall import tall
from ..belief import Belief
from ..prepared import PreparedModel
from ..series import Step
from .information import Information
from .link import Link

_LONGER = 1.01  # allows for rounding, and for the shift in `Link.before_cut`


class Backward:
    """The way back for a filter that has no simulated errors."""

    def __init__(self, prepared: PreparedModel, last: Belief) -> None:
        self._prepared, self._belief, self.mean = prepared, last, last.mean
        self._pull = tall(zeros(prepared.dim))
        self._filtered = last.variances()
        self.information = Information(prepared, last)
        self.was_shortened = False

    def variances(self) -> Array:
        return self.information.variances(self._belief.factors, self._filtered)

    def step_back(self, step: Step, earlier: Belief) -> None:
        """Takes in the observation of `step`, and moves to the step before it."""
        link, (L, K, D) = Link(self._prepared, step, earlier), earlier.factors
        pull = link.before_cut(self._pull, self._belief.factors, self._filtered)
        pull, along = link.before_update(pull, link.innovation)
        allowed = abs(_length(link.prior.K, along, column_dots(pull, pull.scaled(link.prior.D))))
        pull = link.before_prediction(pull)
        with Sweep(L.rows) as sweep:
            along, own = sweep.inner(L, pull), sweep.column_dots(pull, pull.scaled(D))
            filtered = sweep.quadratic(L, K, D.weights, floor=0.0)
        # In exact arithmetic, a step back cannot lengthen the shift, counted in standard
        # deviations. A prediction that has forgotten correlations can, and again at every step.
        if (length := _length(K, along, own)) > _LONGER * allowed:
            pull, along = pull.scaled(allowed / length), allowed / length * along
            self.was_shortened = True
        self.information.step_back(link)
        self._belief, self._pull, self._filtered = earlier, pull, filtered
        self.mean = (tall(earlier.mean) + L @ (K @ along) + pull.scaled(D)).new_array()[:, 0]


def _length(K: Array, along: Array, own: Array) -> float:
    """λᵀ (L K Lᵀ + D) λ, from Lᵀλ and λᵀD λ."""
    return float(along[:, 0] @ K @ along[:, 0] + own[0])
