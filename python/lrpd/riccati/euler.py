"""The explicit scheme of the paper: project the derivative, then retract."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..covariance.base import Covariance
from ..linalg import small
from ..models.equation import Equation
from .stepping import Breakdown, Proposal

_ADVICE = 'lower dt, or use method="auto", which is stable at any step'


class Euler:
    factorizations = 0

    def __init__(self, equation: Callable[[float], Equation]) -> None:
        self._equation = equation

    def step(self, t: float, state: Covariance, h: float) -> Proposal[Covariance]:
        try:
            tangent = self._equation(t).derivative(state, h)
            if not math.isfinite(np.sum(tangent.dR) + np.sum(tangent._rate)):
                raise FloatingPointError
            R = state._retract_core(tangent.dR, h)
            _require_stable(state, h * tangent.dR, h * tangent._rate, R)
            return Proposal(state._retract(tangent, h, R))
        except FloatingPointError as error:
            raise Breakdown(f"Euler's scheme overflowed; {_ADVICE}") from error


def _require_stable(P: Covariance, dR: np.ndarray, dD: float | np.ndarray, R: np.ndarray) -> None:
    """The retraction keeps any step valid, so an unstable one would give garbage in silence."""
    level, rise = float(np.max(P._base)), float(np.max(dD))
    values = P._spectrum[0]
    size = max(-values[0], values[-1], level)
    # Past the limit of stability, a decaying variance would end below minus its own value.
    room = 2.0 * P.R + (2.0 * (level - P._shift) + max(rise, 0.0) + 0.1 * size) * np.eye(P.rank)
    lowest = min(small.lowest_eigenvalue(room + dR), np.min(2.0 * P._base + dD) + 0.1 * level)
    if lowest < -1e-9 * max(small.norm(dR), abs(rise)):
        raise Breakdown(f"Euler's scheme is unstable at this step size; {_ADVICE}")
    linear = P.R + dR
    if small.norm(R - linear) > max(small.norm(linear), small.norm(P.R), level):
        raise Breakdown(f"R is too close to singular for its exponential retraction; {_ADVICE}")
