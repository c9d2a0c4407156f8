"""The smoother's way back, with simulated errors that say how far to trust it.

The smoother is linear in the innovations, so the errors go back through it as the mean does. They
are new ones, sent through the filter's recorded gains, which therefore owe nothing to them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...linalg.memory import zeros
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, hstack, tall
from ..belief import Belief
from ..calibrate.errors import Errors, new_seed
from ..calibrate.evidence import Departure, slope
from ..calibrate.trust import Trust
from ..calibrate.variances import Comparison
from ..prepared import PreparedModel
from ..series import Step
from ..update.conditioning import LEAST_NOISE
from .information import Information
from .link import Link

# The variances from the backward information are given up once the errors scatter about them by
# this factor more than about the filter's.
_MISLEADING = 1.25
_REPLAY_SIZE = 4  # a replayed step holds about so many times the numbers of a start


class Passed(NamedTuple):
    """A step of the filter, as the smoother keeps it."""

    step: Step
    belief: Belief
    trust: Trust


class _Replayed(NamedTuple):
    link: Link
    before: Errors  # those of the earlier belief
    innovations: Array | None
    after: Errors


class AuditedBackward:
    def __init__(
        self,
        prepared: PreparedModel,
        prior: Belief,
        history: Sequence[Passed],
        seed: int,
        refuted: bool,
        shown: int = 0,
    ) -> None:
        """`shown` is as for `Errors.drawn`."""
        last = history[-1].belief
        self._belief, self.mean, self._variances = last, last.mean, last.variances()
        self._information: Information | None = Information(prepared, last)
        self.refuted, self._filtered = refuted, self._variances
        errors = Errors.drawn(prior.factors, new_seed(np.random.default_rng([seed, 1])), shown)
        if all(passed.trust.past == 1.0 for passed in history):
            errors = replace(errors, is_paired=False)
        self._replays = _in_reverse(prepared, prior, history, errors)
        self._errors: tuple[Array, Array, Array] | None = None
        # λ for the mean, and beside it for each error.
        self._pulls = tall(zeros(prepared.dim, 1 + errors.samples.shape[1]))

    def variances(self) -> Array:
        return self._variances

    def errors(self) -> Array:
        """Draws of the truth less `mean`, (d, m)."""
        if self._errors is None:
            self._replays = chain([last := next(self._replays)], self._replays)
            return last.after.samples
        astray, filtered, smoothed = self._errors
        return np.where(astray[:, None], filtered, smoothed)

    def step_back(self, step: Step, earlier: Belief) -> None:
        link, errors, innovations, _ = next(self._replays)
        truth, P = tall(errors.samples), earlier.factors
        filtered = earlier.variances()
        # Each state counts in its own units, or one that is unknown would hide all the others.
        units = np.sqrt(filtered + LEAST_NOISE * link.prior.variances())
        slope_of = partial(_slope, 1.0 / np.where(units > 0.0, units, np.inf))
        if link.innovation is not None and innovations is not None:
            innovations = hstack([tall(link.innovation), tall(innovations)]).new_array()

        def carried(pulls: Tall) -> tuple[Tall, Tall, Tall]:
            """With the shifts that they give the mean and the errors."""
            pulls = link.before_prediction(link.before_update(pulls, innovations)[0])
            shifts = P.apply(pulls).array()
            return pulls, tall(shifts[:, :1]), tall(shifts[:, 1:])

        untruncated = link.before_cut(self._pulls, self._belief.factors, self._filtered)
        pulls, shift, shifts = parts = carried(untruncated)
        if self.refuted:  # λ may be better kept as it is through the cut, or anywhere between
            kept = carried(self._pulls)
            share = min(max(slope_of(truth - shifts, kept[2] - shifts).estimate, 0.0), 1.0)
            pulls, shift, shifts = (
                a.scaled(1.0 - share) + b.scaled(share) for a, b in zip(parts, kept, strict=True)
            )
        # The share of the shift that leaves the least error. None of it would leave the filter's.
        excess = slope_of(truth - shifts, shifts)
        self.refuted |= excess.is_certain and excess.estimate < 0.0
        share = excess.share if self.refuted else 1.0
        self._pulls = pulls.scaled(share).stored()
        self._belief, self._filtered = earlier, filtered
        mean = (tall(earlier.mean) + shift.scaled(share)).new_array()[:, 0]
        smoothed = (truth - shifts.scaled(share)).new_array()
        variances = self._corrected(link, smoothed, filtered)
        # Where the way back has gone astray, a state keeps the filter's estimate.
        astray = variances > (1.0 + LOOSE_ROUNDING) * filtered
        self.mean = np.where(astray, earlier.mean, mean)
        self._errors = astray, errors.samples, smoothed
        self._variances = np.minimum(variances, filtered)

    def _corrected(self, link: Link, errors: Array, filtered: Array) -> Array:
        """The variances of these smoothed errors."""
        comparison = None
        if (stated := self._stated(link, filtered)) is not None:
            comparison = Comparison(errors, stated)
            self.refuted |= comparison.refutes
            if not self.refuted:
                return stated
        rival = Comparison(errors, filtered)
        if comparison is None or comparison.scatter > _MISLEADING * rival.scatter:
            comparison, self._information, self.refuted = rival, None, True
        return comparison.variances()

    def _stated(self, link: Link, filtered: Array) -> Array | None:
        if self._information is None:
            return None
        try:
            self._information.step_back(link)
            return self._information.variances(self._belief.factors, filtered)
        except (FloatingPointError, np.linalg.LinAlgError):  # cutting it to a diagonal is unstable
            return None


def _slope(weights: Array, Y: Tall, X: Tall) -> Departure:
    X, Y = X.scaled(weights), Y.scaled(weights)
    with Sweep(X.rows) as sweep:
        products, squares = sweep.column_dots(X, Y), sweep.column_dots(X, X)
    return slope(products, squares)


def _in_reverse(
    prepared: PreparedModel, prior: Belief, history: Sequence[Passed], errors: Errors
) -> Iterator[_Replayed]:
    """The steps from the last to the first. Only O(√T) sets of errors are held at a time."""

    def replay(first: int, errors: Errors) -> Iterator[_Replayed]:
        for n in range(first, min(first + stride, len(history))):
            step, _, trust = history[n]
            link = Link(prepared, step, history[n - 1].belief if n else prior)
            before, innovations = errors, None
            if link.transition is not None:
                with Sweep(prepared.dim) as sweep:
                    errors = errors.predicted(link.transition, sweep)
            if link.observation is not None:
                errors, innovations = errors.observed(link.observation.sensors)
                shifts = link.observation.update.weigh(innovations).shift(link.prior)
                with Sweep(prepared.dim) as sweep:
                    errors = errors.updated(shifts, trust, sweep)
            yield _Replayed(link, before, innovations, errors)

    # A replayed step holds about four times the numbers that a start does.
    stride = max(math.isqrt(len(history) // _REPLAY_SIZE), 1)
    firsts, starts = range(0, len(history), stride), [errors]
    for first in firsts[:-1]:
        for replayed in replay(first, errors):
            errors = replayed.after
        starts.append(errors)
    for first in reversed(firsts):
        stretch = list(replay(first, starts.pop()))
        while stretch:
            yield stretch.pop()
