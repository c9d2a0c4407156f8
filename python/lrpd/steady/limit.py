"""The limit of a covariance of fixed rank, found by following it in time.

`continuous_limit` integrates the Riccati differential equation in ever longer steps, and
`Recursion.limit` repeats the Kalman filter's step. Both raise `NoLimit` if there is none.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of
from ..diagonals.diagonal import ABSENT, Isotropic
from ..factors.factors import Factors
from ..factors.forms import FA_FORM, LOW_RANK_FORM
from ..filtering.low_rank import LowRankFilter
from ..filtering.predict.noise import noise_of
from ..filtering.predict.transition import DiscreteTransition, LinearMap
from ..filtering.update.sensors import sensors_of
from ..linalg import small
from ..linalg.draws import FEW_PROBES, probes
from ..linalg.precision import EPS, LONG_ROUNDING
from ..linalg.tall import tall
from ..models.algebraic import Algebraic
from ..models.equation import Equation, Equations
from ..operators.base import Operator
from ..operators.composite import Factored, Product, multiply
from ..operators.norms import largest_gain
from ..riccati.galerkin import Galerkin
from ..riccati.stepping import AdaptiveSteps, Breakdown, march, overflow_as_breakdown

MAX_RECURSIONS = 2000  # enough for a pole at 0.995

_UNBOUNDED = 1e13  # a growth of P at which rounding errors would seem to observe the mode
_GROWING = 1.5  # its growth over the second half of the steps; linear growth gives 2
_NEGLIGIBLE = 1e-6  # of the start, for a P that tends to zero; or as a rate of convergence
_PATIENCE = 50  # recursions without a smaller change, after which only truncation noise is left

_PATH_RTOL = 0.03  # the way to the limit does not matter, as long as it is not lost
_MAX_STEPS = 400  # growing fivefold, some thirty span all time scales
_WINDOW = 5  # steps, over which truncation noise averages out
_STALLED = 0.7  # of the previous window's changes
# Step lengths, in units of the fastest time scale. The first lets the slow modes show, and a mode
# that is slower than the second is taken as constant.
_LONG_STEP, _LONGEST_STEP = 1e6, 1e12
_LAST_STEPS, _DRIFT = 20, 0.01  # after so many of the longest steps, such a change will not end
_PERTURBATION = 1e-9  # of a typical variance, which an unstable mode makes up in 20 time constants
_MARGIN = 10  # the factor by which a change must be below a bound to count as none

_GROWS = "grows without bound"


class NoLimit(Exception):
    def __init__(self, cause: str, last: Factors) -> None:
        super().__init__(f"the solution {cause}")
        self.last = last


class Recursion:
    """The Riccati recursion of discrete time at a fixed rank, by the steps of `LowRankFilter`."""

    def __init__(self, equation: Algebraic, rank: int) -> None:
        plain, dim, self._rank = equation.uncorrelated, equation.dim, rank
        self._sensors, root = sensors_of(plain.C, plain.N, dim), plain.noise_root
        Q = Factored(tall(root[0]), 1.0) if root and root[1].size and root[1].min() > 0 else plain.Q
        self._noise = noise_of(Q, dim, max(rank, 0 if root is None else root[1].size))
        F = LinearMap(plain.A, dim, rank, reused=True)
        self._transition = DiscreteTransition(F, self._noise, None)

    def step(self, P: Factors) -> Factors:
        """A P of at least the rank, after an update and a prediction. May raise `Breakdown`."""
        mean, has_diagonal = np.zeros(P.dim), P.D.any() or self._noise.factors.D.any()
        form, P = (FA_FORM, P) if has_diagonal else (LOW_RANK_FORM, P._replace(D=ABSENT))
        state = LowRankFilter(mean, P, form, self._rank, False)
        with overflow_as_breakdown(_GROWS):
            state = state.update(self._sensors, np.zeros(self._sensors.count))[0]
            return state.predict(self._transition, mean, 1.0).factors

    def limit(self, start: Factors, rtol: float) -> Factors:
        """The limit from `start`. Sizes and changes are measured on a few random vectors."""
        P, Z = start, probes(start.dim, FEW_PROBES)
        image, sizes, changes = P.apply(Z).array(), [], []
        for step in range(MAX_RECURSIONS):
            try:
                P = self.step(P)
            except Breakdown as cause:
                raise NoLimit(str(cause), start) from None
            image, before = P.apply(Z).array(), image
            sizes.append(small.norm(image))
            changes.append(small.norm(image - before))
            if sizes[-1] > _UNBOUNDED * sizes[0]:
                raise NoLimit(_GROWS, start)
            # Changes that fall geometrically at this rate sum to the last one over the rate.
            rate = 1.0 - changes[-1] / changes[-2] if step and changes[-2] else 0.0
            if changes[-1] <= rtol * sizes[-1] * max(rate, _NEGLIGIBLE):
                return P
            earlier = step - _PATIENCE
            if earlier >= np.argmin(changes) and abs(sizes[-1] - sizes[earlier]) <= changes[-1]:
                return P
        if _is_growing(sizes):
            raise NoLimit(_GROWS, start)
        return P


def continuous_limit(equation: Equation, P: Covariance, rtol: float, *, perturb: bool) -> Factors:
    """The limit from P, at its form and rank.

    A zero variance stays zero on an unstable mode that Q does not drive. `perturb` adds a little
    to the start, so that the limit is the stabilising solution.
    """
    dim = P.dim
    drift, noise, gain = (largest_gain(H, dim) for H in (equation.A, equation.Q, equation.S))
    if perturb and drift and gain:
        P = _plus_identity(P, _PERTURBATION * min(drift / gain, noise / drift or math.inf))
    start = factors_of(P).norm()
    bound = drift + math.sqrt(noise) * math.sqrt(gain) or gain * start or 1.0  # on the rates
    fastest = min(drift + _feedback_rate(equation.Q, equation.S, P), bound) or bound
    typical_size = max(start, noise / (drift or bound), bound / gain if gain else 0.0)

    stepper = Galerkin(Equations(lambda t: equation, vary=False), _PATH_RTOL)
    controller = AdaptiveSteps(1.0 / bound, longest=_LONGEST_STEP / fastest)
    sizes, changes, before, cause = list[float](), list[float](), 0.0, _GROWS
    with suppress(Breakdown):
        for t, step in march(stepper, controller, 0.0, P, [math.inf]):
            previous, P, length, before = P, step.state, (t - before) * fastest, t
            elapsed, limit = t * fastest, factors_of(P)
            sizes.append(size := limit.norm())
            changes.append(change := factors_of(previous).distance(limit))
            if size > _UNBOUNDED * typical_size:
                cause = f"{_GROWS}, or at least past {size:.0e}"
                break
            moved = change / (size or 1.0)
            is_telling = length >= _LONG_STEP or _is_constant(previous, P, moved, length)
            if change <= rtol * size and is_telling:
                return limit
            if elapsed > _LONGEST_STEP and size <= _NEGLIGIBLE * start and not noise:
                return limit  # it tends to zero like 1 / t
            truncation_noise = (2.0 * step.discarded + LONG_ROUNDING) * size
            is_last = len(sizes) >= _MAX_STEPS
            # In badly scaled units the first steps are far too short to move P, which is no stall.
            may_stall = elapsed >= 1.0 if P.rank < dim else length >= _LONG_STEP
            if (
                change <= truncation_noise
                and may_stall
                and (
                    _has_stalled(sizes, changes, truncation_noise)
                    or (is_last and not _is_growing(sizes))
                )
            ):
                return limit
            is_drifting = change > truncation_noise + _DRIFT * size
            is_endless = is_drifting and elapsed > _LAST_STEPS * _LONGEST_STEP
            if is_last or is_endless or controller.rejected > _MAX_STEPS // 2:
                cause = "keeps changing"
                break
    raise NoLimit(cause, factors_of(P))


def _plus_identity(P: Covariance, shift: float) -> Covariance:
    """P + shift · I, or as much of it as the form can hold."""
    form, (U, K, D) = form_of(P), factors_of(P)
    added = Isotropic(shift * form.has_diagonal)
    core = small.plus_identity(K, shift - form.shift(added))
    return covariance_of(form, Factors(U, core, D + added))


def _feedback_rate(Q: Operator, S: Operator, P: Covariance) -> float:
    """About √‖Q S‖. Unlike the product of their norms, it does not depend on the states' units."""
    if P.rank < P.dim:
        product = Product([Q, S]) if Q.shape and S.shape else multiply(Q, S)
        return math.sqrt(largest_gain(product, P.dim))
    # Terms that cancel in Q S still leave their rounding errors, which must not pass for a drift.
    noise, gain = (np.sqrt(np.abs(H.diagonal.entries(P.dim))) for H in (Q, S))
    return small.dot(noise, gain)


def _is_constant(previous: Covariance, P: Covariance, change: float, length: float) -> bool:
    """Whether a step's relative `change` is less than even the slowest mode would make."""
    allowed = length / (_MARGIN * _LONGEST_STEP)
    if allowed < 4 * _MARGIN * EPS or change > allowed:  # the step is too short to tell, or P moved
        return False
    if P.rank < P.dim:
        return True
    variances = P.diagonal()  # each in its own units, which the norm would hide
    return bool(np.all(np.abs(variances - previous.diagonal()) <= _MARGIN * allowed * variances))


def _has_stalled(sizes: list[float], changes: list[float], truncation_noise: float) -> bool:
    """Whether the recent changes are only truncation noise: they neither fall nor add up."""
    recent, earlier = slice(-_WINDOW, None), slice(-2 * _WINDOW, -_WINDOW)
    if len(sizes) < 2 * _WINDOW or (largest := max(changes[recent])) > truncation_noise:
        return False
    trend = abs(sum(sizes[recent]) - sum(sizes[earlier])) / _WINDOW
    return sum(changes[recent]) > _STALLED * sum(changes[earlier]) and trend <= largest / _MARGIN


def _is_growing(sizes: list[float]) -> bool:
    return sizes[-1] > _GROWING * sizes[len(sizes) // 2]
