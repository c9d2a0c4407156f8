"""The dual control problem in continuous time, by the implicit midpoint rule on a given mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...linalg.tall import Tall
from ...models.equation import IDENTITY, Equation, Equations, vanishes
from ...operators.base import Operator
from ...operators.composite import Product
from ...operators.explicit import Scaling
from .step import Controls, Step

EXPLICIT_STEP = 1.5  # h ‖A‖ up to which a polynomial serves, and nothing has to be factored
_DEGREE = 6  # of that polynomial: the order that two extrapolations reach
# Steps of a varying model are kept for the next sweep while they hold so many states in all.
_KEPT_STATES, _FEWEST_KEPT = 2**18, 16
_PARTS = 5  # that each of them leaves in the cache


class Interval(NamedTuple):
    start: float
    length: float
    damped: bool = False  # by the implicit Euler rule, in place of the midpoint rule

    def split(self, parts: int) -> list[Interval]:
        h = self.length / parts
        return [Interval(self.start + n * h, h) for n in range(parts)]


class _HalfWay(Operator):
    """(I + exp(h A)) / 2, by Taylor's series.

    In place of (I − h A / 2)⁻¹ it leaves the midpoint rule symmetric, and without phase error.
    """

    def __init__(self, A: Operator, h: float) -> None:
        self._A, self._h, self.shape = A, h, A.shape

    def apply(self, X: Tall) -> Tall:
        image = X = X.stored()
        for power in range(_DEGREE, 1, -1):
            image = (X + self._A.apply(image).scaled(self._h / power)).stored()
        return X + self._A.apply(image).scaled(0.5 * self._h)

    @property
    def T(self) -> Operator:
        return _HalfWay(self._A.T, self._h)

    def scaled(self, by: float) -> Operator:
        return Product([Scaling(by), self])


class Midpoint(Sequence[Step]):
    """The steps on a mesh, which are made as the sweeps ask for them."""

    def __init__(
        self,
        mesh: list[Interval],
        equations: Equations,
        guess: Callable[[float], Operator],
        resolvent: Callable[[Equation, float], Operator],
        dim: int,
    ) -> None:
        self._mesh, self._equations, self._guess = mesh, equations, guess
        self._resolvent, self._dim = resolvent, dim
        self._shared: dict[Any, Any] = {}
        self._room = _PARTS * max(_KEPT_STATES // dim, _FEWEST_KEPT) if equations.vary else math.inf

    def __len__(self) -> int:
        return len(self._mesh)

    def __getitem__(self, n: Any) -> Any:
        return self._once(n, lambda: self._step(n))

    def _step(self, n: int) -> Step:
        start, h, damped = self._mesh[n]
        equation, guess = self._equations(start + 0.5 * h), self._guess(start)
        theta, seen = 1.0 if damped else 0.5, equation.observation
        F = self._once((equation.A, theta * h), lambda: self._transition(equation, theta * h))
        controls = seen and self._once(
            (F, seen, h), lambda: Controls(seen, F[0], h, theta, self._dim)
        )
        Q = self._once(("Q", equation.Q, h), lambda: equation.Q.scaled(h))
        return self._once((F, Q, controls, guess), lambda: Step(F, theta, Q, controls, guess))

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        """Steps of one length share whatever derives from constant matrices."""
        self._shared[key] = value = self._shared.pop(key, None) or make()
        if len(self._shared) > self._room:
            del self._shared[next(iter(self._shared))]
        return value

    def _transition(self, equation: Equation, shift: float) -> tuple[Operator, Operator]:
        if vanishes(equation.A):
            return IDENTITY, IDENTITY
        if 2.0 * shift * equation.radius <= EXPLICIT_STEP:
            forward: Operator = _HalfWay(equation.A, 2.0 * shift)
        else:
            forward = self._resolvent(equation, shift)
        return forward.T, forward
