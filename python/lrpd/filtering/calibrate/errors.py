"""Simulated errors, which go through the same transitions and gains as the mean.

For any gains K, the truth less the mean follows e⁺ = F e + w and e⁺ = e − K (C e + v). That needs
no data, and gives samples of the actual error however crude the covariance behind K was.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...factors.factors import Factors
from ...factors.sampling import sampler
from ...linalg.draws import NormalSource
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from ..predict.transition import Transition
from ..update.sensors import Sensors
from .trust import Trust

# Few coordinates give little to pool, so they get more errors, up to this many numbers in all.
_BUDGET = 2**17
_FEWEST, _MOST = 8, 64  # with 8, an interval from the errors alone still covers 91%
_SEEDS = 2**53  # which any reader of JSON holds exactly


@dataclass(frozen=True)
class Errors:
    samples: Array  # (d, m)
    blind: Array  # (d, m): what they would be without the readings
    seed: int  # of the next draws
    source: type[np.random.Generator] = np.random.Generator
    is_paired: bool = True  # if not, nothing will read `blind`, and it is not kept up

    @classmethod
    def drawn(cls, P: Factors, seed: int, shown: int = 0) -> Errors:
        """For a filter whose error has exactly the covariance P.

        If some are to be `shown` to a caller, they are normal, and as many as one run can take.
        """
        count = min(max(shown or _BUDGET // P.dim // _FEWEST * _FEWEST, _FEWEST), _MOST)
        source = NormalSource if shown else np.random.Generator
        rng, seed = _split(seed, source)
        samples = sampler(P)(count, rng).new_array()
        return cls(samples, samples, seed, source)

    def predicted(self, transition: Transition, sweep: Sweep) -> Errors:
        """They are ready when the `sweep` ends."""
        rng, seed = _split(self.seed, self.source)
        dim, count = self.samples.shape
        noise = transition.noise(dim, count, rng)
        samples = blind = sweep.store(transition.move(tall(self.samples)) + noise)
        if self.is_paired:
            blind = sweep.store(transition.move(tall(self.blind)) + noise)
        return replace(self, samples=samples, blind=blind, seed=seed)

    def observed(self, sensors: Sensors) -> tuple[Errors, Array]:
        """Their innovations C e + v, (k, m)."""
        rng, seed = _split(self.seed, self.source)
        noise = sensors.noise_sampler(self.samples.shape[1], rng)
        return replace(self, seed=seed), (tall(sensors.measure(self.samples)) + noise).new_array()

    def updated(self, proposed: Tall, trust: Trust, sweep: Sweep) -> Errors:
        """Likewise."""
        gained = tall(self.blind) - tall(self.samples)
        samples, blind = tall(self.samples) - trust.shift(proposed, gained), self.blind
        if trust.memory != 1.0 and self.is_paired:
            blind = sweep.store(samples + trust.gained(proposed, gained))
        return replace(self, samples=sweep.store(samples), blind=blind)


def _split(seed: int, source: type[np.random.Generator]) -> tuple[np.random.Generator, int]:
    """A generator for one operation, and the seed of the next. So one number is all their state."""
    rng = source(np.random.PCG64(seed))
    return rng, new_seed(rng)


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(_SEEDS))
