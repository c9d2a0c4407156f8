"""What a few independent simulations show, and how far that may be chance."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ..._errors import Overflow
from ..._types import Array

# The chance, in one test, of taking a filter that is right for one that is wrong.
FALSE_ALARM = 1e-5
# A departure below this share is not worth a correction, and a quadrature can cause it.
_NEGLIGIBLE = 0.05
_DOUBTED = 2.0  # standard errors, within which an estimate is put down to chance
_VANISHED = 1e-100  # of the products: the slope would overflow when squared


class Departure(NamedTuple):
    """An estimate of a share by which a filter is off. It is zero for one that is right."""

    estimate: float
    error: float  # its standard error
    simulations: int
    rivals: int = 1  # estimates, of which this may be the largest by chance

    @property
    def is_certain(self) -> bool:
        critical = _critical(self.simulations, self.rivals)
        return abs(self.estimate) > max(critical * self.error, _NEGLIGIBLE)

    @property
    def believed(self) -> float:
        """Breiman's garrote: nothing of a doubtful estimate, and nearly all of a clear one."""
        doubt = _DOUBTED * self.error
        if abs(self.estimate) <= doubt:
            return 0.0
        return self.estimate - doubt * (doubt / self.estimate)

    @property
    def share(self) -> float:
        """How much to take of a shift, where this is the slope of what it leaves against it."""
        return min(max(1.0 + self.believed, 0.0), 1.0)


def log_mean(ratios: Array) -> Departure:
    """Of non-negative ratios that should be 1 on average."""
    mean, count = float(ratios.mean()), len(ratios)
    if not mean > 0.0:
        return Departure(0.0, math.inf, count)
    return Departure(math.log(mean), _standard_error(ratios / mean), count)


def slope(products: Array, squares: Array) -> Departure:
    """The g for which g x comes nearest to y, given each simulation's xᵀy and xᵀx."""
    size, count = float(squares.mean()), len(squares)
    if not math.isfinite(size):
        raise Overflow
    if not size > _VANISHED * float(np.abs(products).max()):
        return Departure(0.0, math.inf, count)
    estimate = float(products.mean()) / size
    return Departure(estimate, _standard_error((products - estimate * squares) / size), count)


def _standard_error(values: Array) -> float:
    centred = values - values.mean()
    return math.sqrt(float(centred @ centred) / (len(values) * (len(values) - 1)))


@cache
def _critical(count: int, rivals: int) -> float:
    return -float(scipy.special.stdtrit(count - 1, 0.5 * FALSE_ALARM / rivals))
