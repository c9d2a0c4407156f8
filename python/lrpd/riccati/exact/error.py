"""The error of an approximation, from products of the exact solution with random signs."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...factors.factors import Factors
from ...linalg import small
from ...linalg.draws import signs
from ...linalg.sweep import inner
from ...linalg.tall import Tall, tall
from ...operators.base import Operator
from .sweeps import ExactSolution, Tolerance

_FEWEST_COLUMNS, _MOST_COLUMNS = 4, 32  # at once
_CACHED_NUMBERS = 2**16  # columns that hold no more cost little beside the calls that move them
_MOST_PROBES = 64  # which bring the worst case, an error of rank one, to a deviation of 9%
_DEVIATION = 0.1  # of the estimate, at which no more probes are drawn
_FAR_BELOW = 0.25  # of the least error that matters: below it, neither are they
_SHARE = 0.3  # of the error, for that of the products. Being unrelated, it adds about 4%
_LOOSEST = 0.25  # of the solution, for the same
_SLACK = 1.5  # of either: the errors of steps and of iterations add up to 1.2 at the most


class Estimate(NamedTuple):
    """Both are relative, in the Frobenius norm."""

    measured: float  # the distance from the computed products
    uncertainty: float  # and their own error

    @property
    def is_resolved(self) -> bool:
        """Whether the products were about as accurate as was asked."""
        return self.uncertainty <= _SLACK * accuracy_for(self.measured, 0.0)

    @property
    def error(self) -> float:
        return self.measured if self.is_resolved else math.hypot(*self)


def accuracy_for(error: float, least: float) -> float:
    """The relative accuracy of products that tell an error of this size, or one of the `least`."""
    return min(_SHARE * max(error, least), _LOOSEST)


def error_of(P: Factors, exact: ExactSolution, least: float) -> Estimate:
    """‖P − truth‖ / ‖truth‖. Errors below the `least` are not told apart."""
    return estimate_error(P.operator(), (P.dim, P.dim), exact, least, P.norm())


def estimate_error(
    own: Operator, shape: tuple[int, int], exact: ExactSolution, least: float, norm: float = 0.0
) -> Estimate:
    """The same for any matrix, whose `norm` makes the estimate steadier if it is known."""
    rng, probes, unit = np.random.default_rng(0), 0, 0.0
    width = min(max(_CACHED_NUMBERS // shape[0], _FEWEST_COLUMNS), _MOST_COLUMNS)
    squares, overlaps = np.zeros(4), np.zeros(2)
    while probes < _MOST_PROBES:
        Z = tall(signs(shape[1], width, rng))
        image = own.apply(Z).stored()
        value, error = exact.apply(Z, Tolerance(partial(_allowed, image, least)))
        if error == math.inf:
            return Estimate(0.0, math.inf)
        apart = (image - value).stored()
        sizes = [*(small.norm(X.array()) for X in (apart, value, image)), error]
        unit, probes = unit or max(sizes) or 1.0, probes + width
        squares += np.square(np.divide(sizes, unit))
        overlaps += _overlaps(apart.scaled(1.0 / unit))
        is_steady = overlaps[0] <= 2.0 * probes * _DEVIATION**2 * overlaps[1]
        if is_steady or squares[0] <= (_FAR_BELOW * least) ** 2 * squares[1]:
            break
    wrong, right, ours, unknown = squares.tolist()
    if not right:
        return Estimate(math.inf if wrong else 0.0, 0.0)
    if norm and ours:  # as far as the two matrices are alike, the probes misjudge both norms alike
        squared_cosine = min(max(ours + right - wrong, 0.0) ** 2 / (4.0 * ours * right), 1.0)
        right *= (probes * (norm / unit) ** 2 / ours) ** squared_cosine
    return Estimate(math.sqrt(wrong / right), math.sqrt(unknown / right))


def _allowed(image: Tall, least: float, value: Tall) -> float:
    size = small.norm(value.array())
    return size and size * accuracy_for(small.norm((image - value).array()) / size, least)


def _overlaps(images: Tall) -> tuple[float, float]:
    """Their ratio estimates ‖EᵀE‖² / ‖E‖⁴, which sets the variance of one probe of E."""
    gram = inner(images, images)
    own = float(np.square(gram.diagonal()).sum())
    return float(np.square(gram).sum()) - own, float(gram.trace()) ** 2 - own
