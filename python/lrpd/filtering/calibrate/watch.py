"""How long a covariance at rest must be audited.

Its actual error need not be at rest. But once a repeated step has forgotten any error that it began
with, it is, and further steps would only repeat the same tests.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...linalg.draws import probes
from ...linalg.precision import LEAST_SQUARE
from ...linalg.sweep import squared_norm
from ...linalg.tall import Tall

_COLUMNS = 2
# The squared length that is left of random entries of size 1. A pattern that lasts holds about 1 of
# it, at any d, and less than this in both columns only with about this probability.
_FADED = math.log(1e-10)
_TESTS = 16  # of the errors at rest; a departure that passes so many is within their scatter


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


class Watch(NamedTuple):
    """Over the steps of one rest."""

    steps: int = 0
    tests: int = 0  # the steps since the `echo` faded
    echo: Echo | None = None

    @property
    def is_over(self) -> bool:
        return self.tests == _TESTS

    def after(self, step: Callable[[Tall], Tall], variances: Array) -> Watch:
        """`step` takes errors through it, without noise."""
        if self.tests:
            return Watch(self.steps + 1, self.tests + 1)
        echo = (self.echo or Echo.of(variances)).through(step)
        return Watch(self.steps + 1, 1) if echo.has_faded else Watch(self.steps + 1, 0, echo)
