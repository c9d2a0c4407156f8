"""How long a covariance at rest must be audited.

Its actual error need not be at rest. But once a repeated step has forgotten any error that it began
with, it is. If the errors then bear out every variance, further steps would show nothing new.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array, Weights
from ...linalg.draws import probes
from ...linalg.precision import LEAST_SQUARE
from ...linalg.sweep import row_dots, squared_norm
from ...linalg.tall import Tall, tall

_COLUMNS = 2
# The squared length that is left of random entries of size 1. A pattern that lasts holds about 1 of
# it, at any d, and less than this in both columns only with about this probability.
_FADED = math.log(1e-10)
_TESTS = 16  # at least, so that a wrong variance does not agree by chance
_NEAR = 1.25  # as a ratio of variances: a 95% interval then still covers 92%


class Echo(NamedTuple):
    """Random columns that a linear map is applied to again and again."""

    columns: Tall  # in their units, and at length 1 after any step
    units: Array
    inverse: Array  # zero where they are
    size: float = 0.0  # the logarithm of the square of the factor that they lack

    @classmethod
    def of(cls, variances: Array, *, dual: bool = False) -> Echo:
        """Errors of states with these variances, or `dual` vectors that P turns into such."""
        units = np.sqrt(variances)
        inverse = 1.0 / np.where(units > 0.0, units, np.inf)
        columns = probes(units.shape[0], _COLUMNS)
        return cls(columns, inverse, units) if dual else cls(columns, units, inverse)

    @property
    def has_faded(self) -> bool:
        return self.size < _FADED

    def through(self, step: Callable[[Tall], Tall]) -> Echo:
        moved = step(self.columns.scaled(self.units)).scaled(self.inverse).stored()
        squared = max(squared_norm(moved), LEAST_SQUARE)
        size = self.size + math.log(squared)
        return self._replace(columns=moved.scaled(squared**-0.5), size=size)


class Tally(NamedTuple):
    """For each state, its mean square errors and its stated variances, summed over some steps."""

    actual: Weights = 0.0
    stated: Weights = 0.0

    def plus(self, errors: Array, variances: Array) -> Tally:
        X = tall(errors)
        return Tally(row_dots(X, X, self.actual), self.stated + X.cols * variances)

    @property
    def agrees(self) -> bool:
        return not np.any((self.actual > _NEAR * self.stated) | (self.stated > _NEAR * self.actual))


class Watch(NamedTuple):
    """Over the steps of one rest."""

    steps: int = 0
    echo: Echo | None = None  # until it has faded
    tests: int = 0  # the steps since then
    tally: Tally = Tally()  # of those
    is_over: bool = False

    def after(self, step: Callable[[Tall], Tall], errors: Array, variances: Array) -> Watch:
        """One more `step`, which takes errors through it without noise, has left these."""
        if not self.tests:
            echo = (self.echo or Echo.of(variances)).through(step)
            if not echo.has_faded:
                return Watch(self.steps + 1, echo)
        tests, tally = self.tests + 1, self.tally.plus(errors, variances)
        if tests >= _TESTS and tally.agrees:
            return Watch(self.steps + 1, tests=tests, is_over=True)
        return Watch(self.steps + 1, None, tests, tally)
