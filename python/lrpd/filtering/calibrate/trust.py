"""How far to take an update, judged by what it does to the simulated errors.

A right filter's error is orthogonal to the update's shift, and to the sum of all shifts so far.
Where it is not, shortening the one and then the other lessens it. The error is then no longer than
it would be without any readings, so the filter cannot run away from a stable model.
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..._errors import Overflow
from ..._types import Array
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from .evidence import slope

# A shortening takes a second pass, which is not made for less than this share of the squared error.
_WORTH = 0.002
# What the readings gained is cut back to the first multiple of the error when it passes the second.
# In an unstable model it would otherwise overflow.
_MEMORY, _MOST_MEMORY = 10.0, 20.0


class Trust(NamedTuple):
    """How an update is taken. The plain filter has ones."""

    gain: float = 1.0  # the share of this update's shift
    past: float = 1.0  # the share of the shifts so far, with this one
    memory: float = 1.0  # the share of those that is remembered

    def shift(self, proposed: Tall, gained: Tall) -> Tall:
        return proposed.scaled(self.past * self.gain) + gained.scaled(self.past - 1.0)

    def gained(self, proposed: Tall, gained: Tall) -> Tall:
        return (gained + proposed.scaled(self.gain)).scaled(self.past * self.memory)


class Trial(NamedTuple):
    trust: Trust
    refuted: bool  # whether the plain filter is, by this update or before it
    error: float  # the mean squared length of the errors after it
    blind: float  # the same, without the readings so far
    shortfall: float  # by how much the update lessened it less than a right one of its size would


class Attempt:
    """The errors under the whole of a `proposed` shift. They are ready when the `sweep` ends."""

    def __init__(self, errors: Array, blind: Array, proposed: Tall, sweep: Sweep) -> None:
        parts = tall(errors) - proposed, tall(errors), tall(blind)
        self.errors = sweep.store(parts[0])
        pairs = combinations_with_replacement(range(3), 2)
        self._dots = {(i, j): sweep.column_dots(parts[i], parts[j]) for i, j in pairs}

    def judged(self, refuted: bool) -> Trial:
        gram = np.array([[self._dots[min(i, j), max(i, j)] for j in range(3)] for i in range(3)])
        if not np.isfinite(gram).all():
            raise Overflow
        left, before, blind = np.eye(3)  # as combinations of the parts
        shift, earlier = before - left, blind - before

        def dot(x: Array, y: Array) -> Array:
            return y @ (x @ gram)

        def size(x: Array) -> float:
            return max(float(dot(x, x).mean()), 0.0)

        def share_of(along: Array) -> float:
            nonlocal left, refuted
            excess = slope(dot(left, along), dot(along, along))
            shortened = left + (1.0 - excess.share) * along
            worth = size(shortened) < (1.0 - _WORTH) * size(left)
            if not (worth and (refuted or excess.is_certain)):
                return 1.0
            left, refuted = shortened, True
            return excess.share

        shortfall = -2.0 * float(dot(left, shift).mean())
        gain = share_of(shift)
        past = share_of(earlier + gain * shift)
        error, gained = size(left), size(past * (earlier + gain * shift))
        memory = _MEMORY * math.sqrt(error / gained) if gained > _MOST_MEMORY**2 * error else 1.0
        return Trial(Trust(gain, past, memory), refuted, error, size(blind), shortfall)
