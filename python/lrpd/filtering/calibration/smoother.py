"""The calibrated backward pass.

The smoother is linear in the innovations, so simulated errors go back through it as the mean does.
They are new ones, sent through the filter's recorded gains, which are therefore independent of
them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...factors.factors import Factors
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.rows import zeros
from ...linalg.small import reciprocal
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, hstack, tall
from ..backward import CovarianceStep, InformationFilter
from ..base import ForwardPass
from ..low_rank import replay
from ..update.conditioning import LEAST_NOISE
from .ensemble import ErrorEnsemble, new_seed
from .statistics import Deviation, VarianceTest, slope

# The information filter's variances are given up once the errors scatter about them by this factor
# more than about the forward filter's.
_MISLEADING = 1.25
_REPLAY_SIZE = 4  # a replayed step holds about so many times the numbers of a checkpoint


class _Replayed(NamedTuple):
    step: CovarianceStep
    before: ErrorEnsemble
    innovations: Array | None  # that of the mean, and beside it those of the errors
    after: ErrorEnsemble


class _Increments(NamedTuple):
    """The adjoints λ of a step, and what P λ adds to the mean and takes from each error."""

    adjoints: Tall
    of_mean: Tall
    of_errors: Tall

    def towards(self, other: _Increments, share: float) -> _Increments:
        pairs = zip(self, other, strict=True)
        return _Increments(*(a.scaled(1.0 - share) + b.scaled(share) for a, b in pairs))


def calibrated_backward(
    forward: ForwardPass, seed: int, rejected: bool, requested: int = 0
) -> Iterator[CalibratedSmoother]:
    """`rejected` says whether the plain filter was. `requested` is as for `ErrorEnsemble.drawn`."""
    seed = new_seed(np.random.default_rng([seed, 1]))
    ensemble = ErrorEnsemble.drawn(forward.prior.factors, seed, requested)
    if all(step.damping.total == 1.0 for step in forward.steps):
        ensemble = replace(ensemble, has_open_loop=False)
    smoother = None
    for replayed in _in_reverse(forward, ensemble):
        if smoother is None:
            yield (smoother := CalibratedSmoother(forward, replayed.after.errors, rejected))
        if not smoother.n:
            return
        smoother.step_back(replayed)
        yield smoother


class CalibratedSmoother:
    """Stands at step n. It damps P λ, and corrects the variances, as the errors show."""

    def __init__(self, forward: ForwardPass, errors: Array, rejected: bool) -> None:
        last = forward.steps[-1].filter
        self._forward, self.n, self.mean = forward, len(forward.steps) - 1, last.mean
        self._variances = self._filtered = last.variances()
        self._estimator = SmoothedVariances(forward, rejected)
        self._errors: Callable[[], Array] = lambda: errors
        # λ for the mean, and beside it for each error.
        self._adjoints = tall(zeros(last.factors.dim, 1 + errors.shape[1]))

    def variances(self) -> Array:
        return self._variances

    @property
    def rejected(self) -> bool:
        return self._estimator.rejected

    def errors(self) -> Array:
        """Draws of the truth less `mean`, (d, m)."""
        return self._errors()

    def step_back(self, replayed: _Replayed) -> None:
        step, ensemble, innovations, _ = replayed
        later, earlier = self._forward.steps[self.n], self._forward.before(self.n)
        errors, P, filtered = ensemble.errors, earlier.factors, earlier.variances()
        # Each state counts in its own units, or one that is unknown would hide all the others.
        units = np.sqrt(filtered + LEAST_NOISE * step.prior.flattened().variances())
        regress = partial(_slope, reciprocal(units))

        def moved_back(adjoints: Tall) -> _Increments:
            adjoints = step.predict_adjoint(step.update_adjoint(adjoints, innovations)[0])
            increments = P.apply(adjoints).array()
            return _Increments(adjoints, tall(increments[:, :1]), tall(increments[:, 1:]))

        transferred = step.transfer_adjoint(self._adjoints, later.filter.factors, self._filtered)
        back = moved_back(transferred)
        if self._estimator.rejected:  # λ may be better without the transfer, or anywhere between
            direct = moved_back(self._adjoints)
            share = regress(tall(errors) - back.of_errors, direct.of_errors - back.of_errors)
            back = back.towards(direct, min(max(share.estimate, 0.0), 1.0))

        # The factor on P λ that leaves the least error. Zero would leave the filter's.
        residual_slope = regress(tall(errors) - back.of_errors, back.of_errors)
        self._estimator.rejected |= residual_slope.is_significant and residual_slope.estimate < 0.0
        damping = residual_slope.damping if self._estimator.rejected else 1.0
        self._adjoints = back.adjoints.scaled(damping).stored()
        mean = (tall(earlier.mean) + back.of_mean.scaled(damping)).new_array()[:, 0]
        smoothed = (tall(errors) - back.of_errors.scaled(damping)).new_array()
        variances = self._estimator.step_back(self.n, step, smoothed, filtered)

        # A state that smoothing has made worse keeps the filter's estimate.
        is_worse = variances > (1.0 + LOOSE_ROUNDING) * filtered
        self.n, self.mean = self.n - 1, np.where(is_worse, earlier.mean, mean)
        self._errors = lambda: np.where(is_worse[:, None], errors, smoothed)
        self._filtered, self._variances = filtered, np.minimum(variances, filtered)


class SmoothedVariances:
    """A smoother's variances: those of the two-filter formula, as simulated errors correct them."""

    def __init__(self, forward: ForwardPass, rejected: bool) -> None:
        last, self._forward, self.rejected = forward.steps[-1].filter, forward, rejected
        self._information: InformationFilter | None
        self._information = InformationFilter(last.factors, last.rank, forward.model.inflation)

    def step_back(self, n: int, step: CovarianceStep, errors: Array, filtered: Array) -> Array:
        """The variances before the `step` n, given the smoothed `errors` and the filter's there."""
        is_steady, P = self._forward.steps[n].steady is not None, self._forward.before(n).factors
        return self._corrected(errors, self._stated(step, is_steady, P, filtered), filtered)

    def _stated(
        self, step: CovarianceStep, is_steady: bool, P: Factors, filtered: Array
    ) -> Array | None:
        """The plain smoother's variances, or None if it has none."""
        if self._information is None:
            return None
        try:
            self._information.step_back(step, is_steady)
            return self._information.smoothed_variances(P, filtered)
        except (FloatingPointError, np.linalg.LinAlgError):  # truncation has made it unstable
            return None

    def _corrected(self, errors: Array, stated: Array | None, filtered: Array) -> Array:
        """The variances of the smoothed errors, as a correction of the better guess at them."""
        test = None
        if stated is not None:
            test = VarianceTest(errors, stated)
            self.rejected |= test.rejects
            if not self.rejected:
                return stated
        other = VarianceTest(errors, filtered)
        if test is None or test.scatter > _MISLEADING * other.scatter:
            test, self._information, self.rejected = other, None, True
        return test.variances()


def _slope(weights: Array, Y: Tall, X: Tall) -> Deviation:
    X, Y = X.scaled(weights), Y.scaled(weights)
    with Sweep(X.rows) as sweep:
        products, squares = sweep.column_dots(X, Y), sweep.column_dots(X, X)
    return slope(products, squares)


def _in_reverse(forward: ForwardPass, ensemble: ErrorEnsemble) -> Iterator[_Replayed]:
    """The filter's steps with the ensemble, from the last to the first, from O(√T) checkpoints."""
    count, dim = len(forward.steps), forward.model.dim
    stride = max(math.isqrt(count // _REPLAY_SIZE), 1)

    def segment(first: int, ensemble: ErrorEnsemble) -> Iterator[_Replayed]:
        for n in range(first, min(first + stride, count)):
            (step, innovations), before = replay(forward, n), ensemble
            if step.transition is not None:
                with Sweep(dim) as sweep:
                    ensemble = ensemble.predict(step.transition, sweep)
            if step.sensors is not None and step.update is not None and innovations is not None:
                ensemble, simulated = ensemble.observe(step.sensors)
                increments = step.update.increment(step.update.solve(simulated))
                with Sweep(dim) as sweep:
                    ensemble = ensemble.update(increments, forward.steps[n].damping, sweep)
                innovations = hstack([tall(innovations), tall(simulated)]).new_array()
            yield _Replayed(step, before, innovations, ensemble)

    firsts, checkpoints = range(0, count, stride), [ensemble]
    for first in firsts[:-1]:
        for replayed in segment(first, ensemble):
            ensemble = replayed.after
        checkpoints.append(ensemble)
    for first in reversed(firsts):
        steps = list(segment(first, checkpoints.pop()))
        while steps:
            yield steps.pop()
