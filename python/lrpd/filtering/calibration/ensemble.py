"""An ensemble of simulated errors, which go through the same transitions and gains as the mean.

For any gain G, the truth less the mean follows e ← F e + w and e ← e − G (C e + v). That needs no
data, and gives samples of the actual error however crude the covariance behind G was.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..._errors import Overflow
from ..._types import Array
from ...factors.factors import Factors
from ...factors.sampling import sampler
from ...linalg.draws import NormalSource
from ...linalg.precision import MOST_COLUMNS_AT_ONCE
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from ..base import GainDamping
from ..predict.transition import Transition
from ..update.sensors import Sensors
from .statistics import slope

# Few states give little to pool, so they get more errors, up to this many numbers in all.
_BUDGET = 2**17
FEWEST_ERRORS = 8  # with 8, an interval from the errors alone still covers 91%
_SEEDS = 2**53  # which any reader of JSON holds exactly

# Damping takes a second pass, which is not made for less than this share of the squared error.
_WORTH_DAMPING = 0.002
# The remembered sum of increments is scaled down to this multiple of the error whenever it reaches
# twice that. In an unstable model it would otherwise overflow.
_MEMORY = 10.0

_WINDOW = 20.0  # updates, over which `RankMonitor` averages. It leaves the first to the start-up
# The rank is of no use if this share of the open-loop variance is left, although each update falls
# short of its promise by that share. Where the sensors just tell little, it does not fall short.
_USELESS, _SHORTFALL = 0.8, 0.02
# The error diverges once its variance has grown by this factor more than a fourth power of time
# would, which a chain of integrators can reach.
_DIVERGED, _POWER = math.log(1e3), 4.0
_MOST_RISE = _DIVERGED / 6  # in one update, so that a single outage is no divergence
ADVICE = {  # by verdict, which is saved in files
    "wasted": "is too low to be of use: the filter's error is nearly that of ignoring the "
    "observations",
    "diverging": "does not keep the filter's error from growing without bound, unless the sensors "
    "miss an unstable direction",
}


@dataclass(frozen=True)
class ErrorEnsemble:
    errors: Array  # (d, m)
    open_loop: Array  # (d, m): what the same noise leaves without observations
    seed: int  # of the next draws
    source: type[np.random.Generator] = np.random.Generator
    has_open_loop: bool = True  # if not, nothing will read it, and it is not kept up

    @classmethod
    def drawn(cls, P: Factors, seed: int, requested: int = 0) -> ErrorEnsemble:
        """A new ensemble, for a filter whose error has exactly the covariance P.

        If a caller has `requested` draws, they are normal, and as many as one run can take.
        """
        count = in_one_block(requested or affordable_errors(P.dim))
        source = NormalSource if requested else np.random.Generator
        rng, seed = _split(seed, source)
        errors = sampler(P)(count, rng).new_array()
        return cls(errors, errors, seed, source)

    def predict(self, transition: Transition, sweep: Sweep) -> ErrorEnsemble:
        """F e + w, once the `sweep` ends."""
        rng, seed = _split(self.seed, self.source)
        dim, count = self.errors.shape
        noise = transition.noise(dim, count, rng)
        errors = open_loop = sweep.store(transition.move(tall(self.errors)) + noise)
        if self.has_open_loop:
            open_loop = sweep.store(transition.move(tall(self.open_loop)) + noise)
        return replace(self, errors=errors, open_loop=open_loop, seed=seed)

    def observe(self, sensors: Sensors) -> tuple[ErrorEnsemble, Array]:
        """The ensemble with its next seed, and its innovations C e + v, (k, m)."""
        rng, seed = _split(self.seed, self.source)
        noise = sensors.noise_sampler(self.errors.shape[1], rng)
        return replace(self, seed=seed), (tall(sensors.measure(self.errors)) + noise).new_array()

    def update(self, increments: Tall, damping: GainDamping, sweep: Sweep) -> ErrorEnsemble:
        """e less its damped increment G (C e + v), once the `sweep` ends."""
        earlier = tall(self.open_loop) - tall(self.errors)
        errors = tall(self.errors) - damping.increment(increments, earlier)
        open_loop = self.open_loop
        if damping.memory != 1.0 and self.has_open_loop:
            open_loop = sweep.store(errors + damping.remembered(increments, earlier))
        return replace(self, errors=sweep.store(errors), open_loop=open_loop)

    def scaled(self, by: Array) -> ErrorEnsemble:
        """With larger errors. The open loop gains as much, as it would from more noise."""
        gained = tall(self.errors).scaled(by - 1.0)
        with Sweep(gained.rows) as sweep:
            errors, open_loop = (
                sweep.store(tall(x) + gained) for x in (self.errors, self.open_loop)
            )
        return replace(self, errors=errors, open_loop=open_loop)


def affordable_errors(dim: int) -> int:
    return in_one_block(_BUDGET // dim // FEWEST_ERRORS * FEWEST_ERRORS)


def in_one_block(count: int) -> int:
    """The number of errors nearest to `count` that one ensemble can have."""
    return min(max(count, FEWEST_ERRORS), MOST_COLUMNS_AT_ONCE)


def _split(seed: int, source: type[np.random.Generator]) -> tuple[np.random.Generator, int]:
    """A generator for one operation, and the seed of the next. So one number is all their state."""
    rng = source(np.random.PCG64(seed))
    return rng, rng.bit_generator.random_raw() * _SEEDS >> 64


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(_SEEDS))


class GainVerdict(NamedTuple):
    damping: GainDamping
    rejected: bool  # whether the plain filter is, by this update or before it
    error: float  # the mean squared length of the errors after the damped update
    open_loop: float  # that of the open-loop errors
    shortfall: float  # by how much the update lowered it less than a right one of its size would


class GainTest:
    """Finds by regression how far to damp an update, from what it does to the ensemble.

    An optimal filter's error is orthogonal to the update's increment, and to the sum of all
    increments so far. Where it is not, shortening the one and then the other lowers it. That aims
    to keep the mean squared error, summed in the states' own units, below the open-loop one.
    """

    def __init__(self, ensemble: ErrorEnsemble, increments: Tall, sweep: Sweep) -> None:
        """Once the `sweep` ends, `errors` holds those after the undamped update."""
        before = tall(ensemble.errors)
        parts = before - increments, before, tall(ensemble.open_loop)
        self.errors = sweep.store(parts[0])
        pairs = combinations_with_replacement(parts, 2)
        self._dots = [sweep.column_dots(*pair) for pair in pairs]

    def verdict(self, rejected: bool) -> GainVerdict:
        """Unless the plain filter is `rejected` already, only a significant slope counts."""
        ee, eb, eo, bb, bo, oo = self._dots  # of the errors after, before, and in open loop
        if not math.isfinite(_mean(ee) + _mean(bb) + (open_loop := _mean(oo))):
            raise Overflow
        # The increment is i = b − e, and the sum of the earlier ones z = o − b.
        ei, ez, ib, io = eb - ee, eo - eb, bb - eb, bo - eo
        ii, iz, zz = ib - ei, io - ib, (oo - bo) - (bo - bb)
        left, shortfall = _mean(ee), -2.0 * _mean(ei)

        def damp(products: Array, squares: Array) -> float:
            nonlocal left, rejected
            residual_slope = slope(products, squares)
            undone = 1.0 - residual_slope.damping
            damped = max(left + undone * (2.0 * _mean(products) + undone * _mean(squares)), 0.0)
            is_worth = damped < (1.0 - _WORTH_DAMPING) * left
            if not (is_worth and (rejected or residual_slope.is_significant)):
                return 1.0
            left, rejected = damped, True
            return residual_slope.damping

        current = damp(ei, ii)
        along = iz + current * ii  # of i with the new sum z + current · i, which has these squares:
        squares = zz + current * (iz + along)
        total = damp(ez + current * ei + (1.0 - current) * along, squares)
        summed = total**2 * _mean(squares)
        memory = _MEMORY * math.sqrt(left / summed) if summed > (2.0 * _MEMORY) ** 2 * left else 1.0
        damping = GainDamping(current, total, memory)
        return GainVerdict(damping, rejected, left, open_loop, shortfall)


def _mean(values: Array) -> float:
    return sum(values.tolist()) / len(values)


class RankMonitor(NamedTuple):
    """Judges over many updates whether the rank is of any use. Files have these field names."""

    updates: float = 0.0
    left: float = 0.0  # the average of the squared error, over the open-loop one
    shortfall: float = 0.0  # the average of `GainVerdict.shortfall`, over the same
    error: float = 0.0  # the squared error after the last update
    growth: float = 0.0  # its logarithm, over the least that it has been
    verdict: str = ""  # a key of `ADVICE`; the first one stands

    def after(self, update: GainVerdict, weight: float) -> RankMonitor:
        """The update may count as only a `weight` of one."""
        if not (update.error > 0.0 and update.open_loop > 0.0):
            return self
        updates = self.updates + weight
        rate = weight / min(updates, _WINDOW)
        left = self.left + rate * (update.error / update.open_loop - self.left)
        shortfall = update.shortfall / update.open_loop / weight
        shortfall = self.shortfall + rate * (shortfall - self.shortfall)
        rise = math.log(update.error) - math.log(self.error or update.error)
        growth = max(self.growth + min(rise - _POWER * weight / updates, _MOST_RISE), 0.0)
        verdict = self.verdict
        if update.rejected and not verdict:
            if growth > _DIVERGED:
                verdict = "diverging"
            elif updates >= 2.0 * _WINDOW and left > _USELESS and shortfall > _SHORTFALL:
                verdict = "wasted"
        return RankMonitor(updates, left, shortfall, update.error, growth, verdict)

    @property
    def has_diverged(self) -> bool:
        return self.growth > _DIVERGED

    def advice(self, rank: int) -> str:
        return (
            f"the rank {rank} {ADVICE[self.verdict]}. The variances allow for that. Try a prior "
            f"of rank {4 * rank}, or of full rank if there are only a few thousand states"
        )
