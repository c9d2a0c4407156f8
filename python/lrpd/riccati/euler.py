"""The explicit scheme of the paper: project the derivative, then retract."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import factors_of, form_of, retract, retract_core, spectrum_of
from ..diagonals.base import Diag
from ..linalg import small
from ..linalg.precision import DOUBLE_ROUNDING
from ..linalg.small import largest
from ..models.equation import Equation
from .resolvent import Resolvents
from .stepping import Breakdown, Proposal

_ADVICE = 'lower dt, or use method="auto", which is stable at any step'
_SLACK = 0.1  # of the largest variance: smaller ones that overshoot do no harm


class Euler:
    """A `Stepper` of first order, without an error estimate."""

    def __init__(self, equation: Callable[[float], Equation]) -> None:
        self._equation = equation
        self.resolvents = Resolvents()  # only the check of its result uses them

    def release(self) -> None:
        """Does nothing, since no arrays are kept between steps."""

    def step(self, t: float, state: Covariance, h: float) -> Proposal[Covariance]:
        try:
            velocity = self._equation(t).derivative(state, h)
            if not math.isfinite(largest(velocity.dR) + velocity.dD.trace(1)):
                raise FloatingPointError
            R = retract_core(state, velocity.dR, h)
            _require_stable(state, h * velocity.dR, velocity.dD, h, R)
            return Proposal(retract(state, velocity, h, R))
        except FloatingPointError as error:
            raise Breakdown(f"Euler's scheme overflowed; {_ADVICE}") from error


def _require_stable(P: Covariance, dR: Array, dD: Diag, h: float, R: Array) -> None:
    """Raises `Breakdown` if the step is unstable, which the retraction would otherwise hide."""
    D = factors_of(P).D
    (least, highest), (fall, rise) = D.extent(), (h * end for end in dD.extent())
    values = spectrum_of(P)[0].tolist()
    size = max(-values[0], values[-1], highest)
    # Past the limit of stability, a decaying variance would end below minus its own value.
    linear, change = P.R + dR, small.norm(dR)
    room = 2.0 * (highest - form_of(P).shift(D)) + max(rise, 0.0) + _SLACK * size
    lowest = 2.0 * least + fall + _SLACK * highest
    if lowest < 0.0:
        lowest = (2.0 * D + h * dD).extent()[0] + _SLACK * highest
    if 2.0 * values[0] + room < change:  # else no eigenvalue can have moved that far
        lowest = min(lowest, small.lowest_eigenvalue(P.R + linear) + room)
    if lowest < -DOUBLE_ROUNDING * max(change, abs(rise)):
        raise Breakdown(f"Euler's scheme is unstable at this step size; {_ADVICE}")
    gap = small.norm(R - linear)
    if gap > size and gap > max(small.norm(linear), small.norm(P.R)):
        raise Breakdown(f"R is too close to singular for its exponential retraction; {_ADVICE}")
