"""Whether f is linear, and which states it leaves as they are, as far as its values have shown."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...factors.factors import Factors
from ...linalg.draws import uniform
from ...linalg.precision import CHAIN_ROUNDING
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from ...riccati.stepping import Breakdown
from .functions import ModelFunction

# Shares of a state's deviation. Less curvature than this changes no result by as much. Less change
# than that is what single precision leaves of a parameter that is known to three digits.
_STRAIGHT, _UNCHANGED = 1e-6, 1e-4
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)


class Character(NamedTuple):
    """What f was seen to do to the errors."""

    is_linear: bool
    constant: Array  # marks the states that it leaves as they are, such as parameters

    @classmethod
    def of(cls, offsets: Tall, first: Tall, second: Tall, mean: Array, value: Array) -> Character:
        """From the `first` and `second` differences of f at these `offsets` from the mean."""
        change = first - offsets
        with Sweep(offsets.rows) as sweep:
            spread, curved = sweep.row_dots(first, first), sweep.row_dots(second, second)
            changed = sweep.row_dots(change, change)
        is_linear = np.all(curved <= _STRAIGHT**2 * spread + (CHAIN_ROUNDING * value) ** 2)
        stays = np.abs(value - mean) <= _SINGLE_ROUNDING * np.abs(mean)
        return cls(bool(is_linear), stays & (changed <= _UNCHANGED**2 * spread))

    @classmethod
    def probed(cls, mean: Array, P: Factors, f: ModelFunction, value: Array) -> Character:
        """From two more calls of an f that has this `value` at the mean."""
        offset = uniform(P.dim, 1, None).scaled(np.sqrt(P.variances())).stored()
        try:
            plus, minus = (
                f.at(tall(mean) + offset.scaled(sign)) - tall(value) for sign in (1.0, -1.0)
            )
        except Breakdown:  # which no linear function has
            return cls(False, np.zeros_like(mean) > 0.0)
        return cls.of(offset, (plus - minus).scaled(0.5), plus + minus, mean, value)

    def __and__(self, other: Character) -> Character:
        return Character(self.is_linear and other.is_linear, self.constant & other.constant)
