"""(I − γA)⁻¹, which finds the directions that a stiff A lets survive a step."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...linalg.draws import probes
from ...linalg.precision import SUM_ROUNDING
from ...linalg.sweep import squared_norm
from ...models.equation import Equation
from ...operators.base import Operator
from ...operators.composite import Product, add
from ...operators.explicit import Scaling
from ...operators.inverse import invert
from ...operators.krylov import ritz_values
from ...operators.norms import largest_gain

_STIFF_STEP = 3.0  # h ‖A‖ up to which products with A do as well
_STIFF_RATIO = 25.0  # they do at any h if the fastest decay is within this factor of the slowest
_REUSE = 5.0  # a factorisation serves steps this much longer or shorter than its own
_KEPT = 2  # factorisations, as steps go back and forth between two lengths

FactorCache = Callable[[Equation, float], Operator]
_GRID = 4.0  # the ratio of neighbouring shifts, which is below `_REUSE`
_NUDGE = 0.77  # off the grid, and within its spacing
_DAMPING = 0.2  # the largest gain of a resolvent that is much like A⁻¹
_SHARED = 4  # factorisations: two shifts, forwards and back
_NEAR = 0.25  # the squared relative distance within which old factors still help
_SOLVED = 1e-4  # a squared relative residual, far above that of a solve that converges


class _Entry(NamedTuple):
    shift: float
    longest: float  # the largest shift that it can stand in for
    A: Operator
    resolvent: Operator


class Resolvents:
    """Factors on demand. A resolvent only proposes directions, so a stale one will do."""

    def __init__(self, cache: FactorCache | None = None, unit: float = 1.0) -> None:
        """The shifts lie on a grid through the `unit`, so that others can share their factors."""
        self.factorizations = 0
        self._unit = unit
        self._cache = cache
        self._entries: list[_Entry] = []
        self._decay: tuple[Operator, float] | None = None

    def find(self, equation: Equation, h: float) -> Operator | None:
        """A resolvent for steps of about h, or None if A is not stiff at that size."""
        if h * equation.spread < _STIFF_STEP:
            return None
        shift, A = 0.5 * h, equation.A
        for entry in sorted(self._entries, key=lambda entry: abs(math.log(entry.shift / shift))):
            if entry.shift / _REUSE < shift < entry.longest and _is_near(entry.A, A):
                return entry.resolvent
        if self._decay is None or not _is_near(self._decay[0], A):
            self._decay = A, _slowest_decay(A)
        if equation.spread < _STIFF_RATIO * self._decay[1]:
            return None

        shift = self._unit * _GRID ** round(math.log(shift / self._unit, _GRID))
        self._entries = self._entries[1 - _KEPT :]
        for nudge in (1.0, _NUDGE):  # 1 / γ may be an eigenvalue of an unstable A
            try:
                resolvent = (self._cache or resolvent_of)(equation, nudge * shift)
            except np.linalg.LinAlgError:
                continue
            self.factorizations += not isinstance(resolvent, Scaling)
            # Once it damps every mode, it is much like A⁻¹, and so is any with a larger shift.
            longest = math.inf if largest_gain(resolvent, A.size) < _DAMPING else _REUSE * shift
            self._entries.append(_Entry(nudge * shift, longest, A, resolvent))
            return resolvent
        return None

    def exact(self, equation: Equation, shift: float) -> Operator:
        """(I − γA)⁻¹ for this very A and γ. Raises LinAlgError if its solves do not converge."""
        own = (
            entry.resolvent
            for entry in self._entries
            if entry.A is equation.A and math.isclose(entry.shift, shift, rel_tol=SUM_ROUNDING)
        )
        resolvent = next(own, None) or resolvent_of(equation, shift)
        if equation.A.shape is not None:
            x = resolvent.apply(z := probes(equation.A.size, 1).stored()).stored()
            if squared_norm(x - equation.A.apply(x).scaled(shift) - z) > _SOLVED * squared_norm(z):
                raise np.linalg.LinAlgError("a solve with E − γA did not converge")
        return resolvent


def resolvent_of(equation: Equation, shift: float) -> Operator:
    A, E = equation.pencil
    inverse = invert(add(E, A.scaled(-shift)), "E − γA", rough=True)
    if E.shape is None:
        return inverse
    return Product([inverse, E] if equation.mass_first else [E, inverse])


def factor_cache() -> FactorCache:
    """For the many short runs of a filter. It changes their cost, and not their results."""
    return lru_cache(maxsize=_SHARED)(resolvent_of)


def _is_near(old: Operator, new: Operator) -> bool:
    if old is new:
        return True
    z = probes(new.size, 1)
    image = new.apply(z).stored()
    return squared_norm(image - old.apply(z)) < _NEAR * squared_norm(image)


def _slowest_decay(A: Operator) -> float:
    """An estimate from above."""
    if isinstance(A, Scaling):
        return -A.diagonal.extent()[1]
    return -float(ritz_values(A).real.max())
