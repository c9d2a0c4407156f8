"""Resolvents (I − γA)⁻¹ of a stiff A, factored on demand and reused for similar step sizes."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..linalg.draws import probes
from ..linalg.precision import SUM_ROUNDING
from ..linalg.sweep import squared_norm
from ..models.equation import Equation
from ..operators.base import Operator
from ..operators.composite import Product, add
from ..operators.explicit import Scaling
from ..operators.inverse import invert
from ..operators.krylov import ritz_values
from ..operators.norms import largest_gain

_STIFF_STEP = 3.0  # h ‖A‖ up to which products with A do as well as solves
_STIFF_RATIO = 25.0  # they do at any h if the fastest decay is within this factor of the slowest
_GRID = 4.0  # the ratio of neighbouring shifts γ
_REUSE = 5.0  # a factorisation serves steps this much longer or shorter than its own
_KEPT = 2  # factorisations, as the step size goes back and forth between two shifts
_OFF_GRID = 0.77  # times a shift that is singular, for another within the grid's spacing
_LIKE_INVERSE = 0.2  # the norm of a resolvent, below which it is nearly a multiple of A⁻¹
_NEAR = 0.25  # the squared relative change in A, within which its old factors still help
_SOLVED = 1e-4  # a squared relative residual, far above that of a solve that converges

FactorCache = Callable[[Equation, float], Operator]


class _Factorization(NamedTuple):
    shift: float
    largest_shift: float  # that it can stand in for
    A: Operator
    resolvent: Operator


class Resolvents:
    """The resolvents of one run. They only propose directions, so an outdated one will do."""

    def __init__(self, cache: FactorCache | None = None, unit: float = 1.0) -> None:
        """The shifts lie on a geometric grid through `unit`, so that factors can be shared."""
        self.factorizations = 0
        self._unit = unit
        self._cache = cache
        self._kept: list[_Factorization] = []
        self._decay: tuple[Operator, float] | None = None

    def find(self, equation: Equation, h: float) -> Operator | None:
        """A resolvent for steps of about h, or None if A is not stiff at that step size."""
        if h * equation.spread < _STIFF_STEP:
            return None
        shift, A = 0.5 * h, equation.A
        for kept in sorted(self._kept, key=lambda kept: abs(math.log(kept.shift / shift))):
            if kept.shift / _REUSE < shift < kept.largest_shift and _is_near(kept.A, A):
                return kept.resolvent
        if self._decay is None or not _is_near(self._decay[0], A):
            self._decay = A, _slowest_decay(A)
        if equation.spread < _STIFF_RATIO * self._decay[1]:
            return None

        shift = self._unit * _GRID ** round(math.log(shift / self._unit, _GRID))
        self._kept = self._kept[1 - _KEPT :]
        for gamma in (shift, _OFF_GRID * shift):  # 1 / γ may be an eigenvalue of an unstable A
            try:
                resolvent = (self._cache or resolvent_of)(equation, gamma)
            except np.linalg.LinAlgError:
                continue
            self.factorizations += not isinstance(resolvent, Scaling)
            # If it is nearly a multiple of A⁻¹, so is the resolvent of any larger shift.
            limit = math.inf if largest_gain(resolvent, A.size) < _LIKE_INVERSE else _REUSE * shift
            self._kept.append(_Factorization(gamma, limit, A, resolvent))
            return resolvent
        return None

    def exact(self, equation: Equation, shift: float) -> Operator:
        """(I − γA)⁻¹ for exactly this A and γ. Raises LinAlgError if its solves do not converge."""
        matching = (
            kept.resolvent
            for kept in self._kept
            if kept.A is equation.A and math.isclose(kept.shift, shift, rel_tol=SUM_ROUNDING)
        )
        resolvent = next(matching, None) or resolvent_of(equation, shift)
        if equation.A.shape is not None:
            x = resolvent.apply(z := probes(equation.A.size, 1).stored()).stored()
            if squared_norm(x - equation.A.apply(x).scaled(shift) - z) > _SOLVED * squared_norm(z):
                raise np.linalg.LinAlgError("a solve with E − γA did not converge")
        return resolvent


def resolvent_of(equation: Equation, shift: float) -> Operator:
    """(I − γA)⁻¹, from a factorisation of the pencil E − γA."""
    A, E = equation.pencil
    inverse = invert(add(E, A.scaled(-shift)), "E − γA", rough=True)
    if E.shape is None:
        return inverse
    return Product([inverse, E] if equation.mass_first else [E, inverse])


def factor_cache() -> FactorCache:
    """A cache of resolvents of A and Aᵀ for a filter's many short runs. It changes no result."""
    return lru_cache(maxsize=2 * _KEPT)(resolvent_of)


def _is_near(old: Operator, new: Operator) -> bool:
    if old is new:
        return True
    z = probes(new.size, 1)
    product = new.apply(z).stored()
    return squared_norm(product - old.apply(z)) < _NEAR * squared_norm(product)


def _slowest_decay(A: Operator) -> float:
    """An upper estimate of the slowest rate of decay, −max Re λ(A)."""
    if isinstance(A, Scaling):
        return -A.diagonal.extent()[1]
    return -float(ritz_values(A).real.max())
