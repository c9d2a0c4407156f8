"""The Riccati equation, followed in ever longer steps until it comes to rest."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ...covariance.base import Covariance
from ...covariance.conversion import covariance_of, factors_of, form_of
from ...diagonals.diagonal import Isotropic
from ...factors.factors import Factors
from ...linalg.precision import EPS
from ...linalg.small import dot, plus_identity
from ...models.equation import Equation, Equations
from ...operators.base import Operator
from ...operators.composite import Product, multiply
from ...operators.norms import largest_gain
from ...riccati.galerkin import Galerkin
from ...riccati.stepping import AdaptiveSteps, Breakdown, march

_PATH_RTOL = 0.03  # the way there does not matter, as long as it is not lost
_MAX_STEPS = 400  # growing fivefold, some thirty span all time scales
_WINDOW = 5  # steps, over which the probes' stirring averages out
_SETTLED = 1e6  # steps this many times the fastest time scale let the slow modes show
_FOREVER = 1e12  # a mode this much slower than the fastest is taken as standing still
_MAX_REJECTIONS = 200  # half the steps
_NUDGE = 1e-9  # of a typical variance, which an unstable mode makes up in 20 time constants
_VANISHED = 1e-6  # of the start
_STEP_ROUNDING = 1e-11  # what a long step's doublings leave
_GROWING = 1.5  # over the second half of the steps; linear growth gives 2
_LAST_STEPS = 20  # of the longest kind, after which a drift will not end
_DRIFTING = 100  # one part in so many, in such a step
_MARGIN = 10  # between what the slowest mode does and what counts as that
_TOO_SHORT = 40 * EPS  # a change below this shows nothing
_STALLED = 0.7  # of the last window's changes


class NoLimit(Exception):
    def __init__(self, cause: str, last: Factors) -> None:
        super().__init__(cause)
        self.last = last


def settle(equation: Equation, P0: Covariance, rtol: float, *, nudge: bool) -> Covariance:
    """Where P0 is zero it stays so on an unstable mode that Q does not drive, without a `nudge`."""
    dim = P0.dim
    drift, noise, gain = (largest_gain(H, dim) for H in (equation.A, equation.Q, equation.S))
    if nudge and drift and gain:
        least = _NUDGE * min(drift / gain, noise / drift or math.inf)
        P0 = _nudged(P0, least)
    start = factors_of(P0).norm()
    bound = drift + math.sqrt(noise) * math.sqrt(gain) or gain * start or 1.0
    usual = max(start, noise / (drift or bound), bound / gain if gain else 0.0)
    rate = min(drift + _feedback_rate(equation.Q, equation.S, P0), bound) or bound

    stepper = Galerkin(Equations(lambda t: equation, vary=False), _PATH_RTOL)
    controller = AdaptiveSteps(1.0 / bound, longest=_FOREVER / rate)
    P, before = P0, 0.0
    sizes: list[float] = []
    changes: list[float] = []
    cause = "the solution grows without bound"
    with suppress(Breakdown):
        for t, step in march(stepper, controller, 0.0, P0, [math.inf]):
            change, size = (
                factors_of(P).distance(factors_of(step.state)),
                factors_of(step.state).norm(),
            )
            length, before = (t - before) * rate, t
            settled = change <= rtol * size and (
                length >= _SETTLED or _stood_still(P, step.state, change, size, length)
            )
            P = step.state
            sizes.append(size)
            changes.append(change)
            if size > _MARGIN * _FOREVER * usual:
                cause = f"the solution grows without bound, or at least past {size:.0e}"
                break
            if settled:
                return P
            if t * rate > _FOREVER and size <= _VANISHED * start and not noise:
                return P  # on its way to zero, like 1 / t
            blur = (2.0 * step.discarded + _STEP_ROUNDING) * size
            # In uneven units the first steps are far too short to move P, which is no stall.
            if change <= blur and (t * rate >= 1.0 if P.rank < dim else length >= _SETTLED):
                if _has_stalled(sizes, changes, blur):
                    return P
                if len(sizes) >= _MAX_STEPS and size <= _GROWING * sizes[_MAX_STEPS // 2]:
                    return P
            if (
                len(sizes) >= _MAX_STEPS
                or controller.rejected > _MAX_REJECTIONS
                or (t * rate > _LAST_STEPS * _FOREVER and change > blur + size / _DRIFTING)
            ):
                cause = "the solution keeps changing"
                break
    raise NoLimit(cause, factors_of(P))


def _nudged(P: Covariance, least: float) -> Covariance:
    """With R raised by so much, and the diagonal too."""
    form, (U, K, D) = form_of(P), factors_of(P)
    raised = Isotropic(least * form.has_diagonal)
    return covariance_of(form, Factors(U, plus_identity(K, least - form.shift(raised)), D + raised))


def _feedback_rate(Q: Operator, S: Operator, P: Covariance) -> float:
    """The rate that Q and S set together. Unlike their norms, uneven units do not inflate it."""
    if P.rank < P.dim:
        product = Product([Q, S]) if Q.shape and S.shape else multiply(Q, S)
        return math.sqrt(largest_gain(product, P.dim))
    # Terms that cancel in Q S still leave their rounding errors, which must not pass for a drift.
    noise, gain = (np.sqrt(np.abs(H.diagonal.entries(P.dim))) for H in (Q, S))
    return dot(noise, gain)


def _stood_still(
    previous: Covariance, P: Covariance, change: float, size: float, length: float
) -> bool:
    """Whether a step of `length` fastest time scales moved P by no more than rounding would."""
    rounding = length / (_MARGIN * _FOREVER)
    if rounding < _TOO_SHORT or change > rounding * size:  # too short to tell, or moved
        return False
    if P.rank < P.dim:
        return True
    variances = P.diagonal()  # each in its own units, which the norm would hide
    return bool(np.all(np.abs(variances - previous.diagonal()) <= _MARGIN * rounding * variances))


def _has_stalled(sizes: list[float], changes: list[float], blur: float) -> bool:
    """Whether the last steps only stirred what the rank cannot hold, as their probes do."""
    if len(sizes) < 2 * _WINDOW or max(changes[-_WINDOW:]) > blur:
        return False
    recent, earlier = slice(-_WINDOW, None), slice(-2 * _WINDOW, -_WINDOW)
    trend = abs(sum(sizes[recent]) - sum(sizes[earlier])) / _WINDOW
    return sum(changes[recent]) > _STALLED * sum(changes[earlier]) and trend <= 1.0 / _MARGIN * max(
        changes[recent]
    )
