"""The calibrated backward pass.

The smoother is linear in the innovations, so simulated errors go back through it as the mean does.
They are new ones, sent through the filter's recorded gains, which are therefore independent of
them.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._errors import Overflow
from ..._types import Array
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.rows import zeros
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, hstack, tall, total
from ..backward import CovarianceStep, InformationFilter
from ..base import ForwardPass
from ..low_rank import replay
from ..update.conditioning import LEAST_NOISE
from .ensemble import ErrorEnsemble, new_seed
from .statistics import VarianceTest, slope

# The information filter's variances are given up once the errors scatter about them by this factor
# more than about the forward filter's.
_MISLEADING = 1.25
_REPLAY_SIZE = 4  # a replayed step holds about so many times the numbers of a checkpoint


class _Replayed(NamedTuple):
    step: CovarianceStep
    before: ErrorEnsemble
    innovations: Tall | None  # that of the mean, and beside it those of the errors
    after: Callable[[], ErrorEnsemble]


class _Blend(NamedTuple):
    """Sets of adjoints λ side by side, each for the mean and the errors, at a step with this P."""

    P: Factors
    adjoints: Array
    latent: Array  # K Lᵀλ
    size: int  # of a set

    def of(self, weights: Sequence[float], first: int = 0, end: int = 0) -> tuple[Tall, Tall]:
        """A weighted sum of the sets, from their `first` column to an `end`, and P times it."""
        starts = range(0, self.latent.shape[1], self.size)
        columns = (np.s_[:, n + first : n + (end or self.size)] for n in starts)
        sets = list(zip(columns, weights, strict=False))
        adjoints = total(tall(self.adjoints[each]).scaled(weight) for each, weight in sets)
        latent = reduce(np.add, (weight * self.latent[each] for each, weight in sets))
        return adjoints, self.P.L @ latent + adjoints.scaled(self.P.D)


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
            yield (smoother := CalibratedSmoother(forward, replayed.after().errors, rejected))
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
        sets = [step.transfer_adjoint(self._adjoints, later.filter.factors, self._filtered)]
        if self.rejected:  # λ may be better without the transfer, or anywhere between
            sets.append(self._adjoints)
        repeated = None if innovations is None else hstack([innovations] * len(sets)).array()
        moved = step.predict_adjoint(step.update_adjoint(hstack(sets), repeated)[0])
        with Sweep(P.dim) as sweep:
            adjoints, projected = sweep.store(moved), sweep.inner(P.L, moved)
        blend = _Blend(P, adjoints, small.product(P.K, projected), self._adjoints.cols)
        del sets, moved

        # Each state counts in its own units, or one that is unknown would hide all the others.
        units = np.sqrt(filtered + LEAST_NOISE * step.prior.flattened().variances())
        weights = self._best_weights(blend, tall(errors), small.reciprocal(units))
        with Sweep(P.dim) as sweep:
            self._adjoints = tall(sweep.store(blend.of(weights)[0]))
            mean = sweep.store(tall(earlier.mean) + blend.of(weights, 0, 1)[1])[:, 0]
            smoothed = sweep.store(tall(errors) - blend.of(weights, 1)[1])
        if math.isnan(small.largest(mean)):
            raise Overflow
        variances = self._estimator.step_back(self.n, step, smoothed, filtered)

        # A state that smoothing has made worse keeps the filter's estimate.
        is_worse = variances > (1.0 + LOOSE_ROUNDING) * filtered
        self.n, self.mean = self.n - 1, np.where(is_worse, earlier.mean, mean)
        self._errors = lambda: np.where(is_worse[:, None], errors, smoothed)
        self._filtered, self._variances = filtered, np.minimum(variances, filtered)

    def _best_weights(self, blend: _Blend, errors: Tall, scale: Array) -> tuple[float, float]:
        """Those that leave the least error, by regression. Zeros would leave the filter's."""
        e, x = errors.scaled(scale), blend.of([1.0], 1)[1].scaled(scale)
        pairs = [(e, x), (x, x)]
        if self.rejected:
            y = blend.of([-1.0, 1.0], 1)[1].scaled(scale)  # the change without the transfer
            pairs += [(e, y), (x, y), (y, y)]
        with Sweep(e.rows) as sweep:
            ex, xx, *others = (sweep.column_dots(*pair) for pair in pairs)
        share = 0.0
        if others:
            ey, xy, yy = others
            share = min(max(slope(ey - xy, yy).estimate, 0.0), 1.0)
            ex, xx = ex + share * ey, xx + share * (2.0 * xy + share * yy)
        residual_slope = slope(ex - xx, xx)
        self._estimator.rejected |= residual_slope.is_significant and residual_slope.estimate < 0.0
        damping = residual_slope.damping if self.rejected else 1.0
        return damping * (1.0 - share), damping * share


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
        self._information.is_diagonal = self.rejected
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


def _in_reverse(forward: ForwardPass, ensemble: ErrorEnsemble) -> Iterator[_Replayed]:
    """The filter's steps with the ensemble, from the last to the first, from O(√T) checkpoints."""
    count = len(forward.steps)
    stride = max(math.isqrt(count // _REPLAY_SIZE), 1)

    def segment(first: int, ensemble: ErrorEnsemble) -> Iterator[_Replayed]:
        for n in range(first, end := min(first + stride, count)):
            yield (replayed := _replayed(forward, n, ensemble))
            if n + 1 < end:
                ensemble = replayed.after()

    firsts, checkpoints = range(0, count, stride), [ensemble]
    for first in firsts[:-1]:
        checkpoints.append(deque(segment(first, checkpoints[-1]), 1)[0].after())
    for first in reversed(firsts):
        steps = list(segment(first, checkpoints.pop()))
        while steps:
            yield steps.pop()


def _replayed(forward: ForwardPass, n: int, before: ErrorEnsemble) -> _Replayed:
    (step, innovation), ensemble = replay(forward, n), before
    if step.transition is not None:
        with Sweep(forward.model.dim) as sweep:
            ensemble = ensemble.predict(step.transition, sweep)
    if step.sensors is None or (update := step.update) is None or innovation is None:
        return _Replayed(step, before, None, lambda: ensemble)
    ensemble, simulated = ensemble.observe(step.sensors)

    def updated() -> ErrorEnsemble:
        increments = update.increment(update.solve(simulated))
        with Sweep(forward.model.dim) as sweep:
            return ensemble.update(increments, forward.steps[n].damping, sweep)

    return _Replayed(step, before, hstack([tall(innovation), tall(simulated)]), updated)
