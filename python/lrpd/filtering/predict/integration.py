"""The way from one observation to the next, for a large continuous model with no closed form."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..._caching import cached_property
from ..._types import Array
from ...covariance.conversion import covariance_of, factors_of
from ...diagonals.blocks import Blocks
from ...diagonals.diagonal import ABSENT
from ...factors.factors import Factors
from ...factors.forms import FA_FORM, Form, form_for
from ...factors.sampling import Sampler
from ...factors.triangular import root_of
from ...linalg.bases import widened
from ...linalg.draws import probes
from ...linalg.memory import zeros
from ...linalg.tall import Tall, tall
from ...models.equation import Equation, Equations, vanishes
from ...operators.base import Operator
from ...operators.explicit import Scaling
from ...operators.krylov import ritz_values
from ...operators.split import diag_operator
from ...riccati.driver import automatic
from ...riccati.resolvent import FactorCache, Resolvents
from ...riccati.stepping import march
from .exponential import Field, follow
from .noise import Noise
from .transition import Cutter, Jump, Map

Inputs = Callable[[float], Operator | None]

_RTOL = 1e-3  # that of `solve_riccati`
_LOSSLESS = 1e-9  # of the covariance: what rounding alone seems to discard
_ROUGH_RTOL = 1e-4  # for simulated errors, whose chance scatter is far larger
# The noise of an interval is a sum of impulses, at Gauss's two nodes in each of some pieces.
_NODES = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_GRADING = 3.0  # from one piece to the next, which gets each decaying mode to about 2%
_MOST_PIECES = 16  # of equal length, for a model that turns or varies


def outer_rates(A: Operator) -> Array:
    """About the eigenvalues on the rim of A's spectrum."""
    return np.array(A.diagonal.extent()) if isinstance(A, Scaling) else ritz_values(A)


class Integration:
    """Integrates the mean and the covariance, at twice the rank: the cut comes after the update."""

    def __init__(
        self,
        equations: Equations,
        inputs: Inputs,
        draws: Callable[[float], Sampler],
        varies: bool,
        start: float,
        h: float,
        rank: int,
        cache: FactorCache,
    ) -> None:
        self._equations, self._inputs, self._draws, self._varies = equations, inputs, draws, varies
        self._start, self._h, self._rank, self._cache = start, h, rank, cache
        self._jump: Jump | None = None

    def mean(self, x: Array, u: Array | None) -> Array:
        """Without a control, x may be a matrix."""

        def field(time: float) -> Field:
            equation, B = self._forward(time), self._inputs(self._start + time)
            push = None if u is None or B is None else B.apply(tall(u))
            return Field(equation, equation.A, push)

        return follow(field, self._varies, x, self._h, Resolvents(self._cache))

    def covariance(self, P: Factors, form: Form) -> Factors:
        if (jump := self._decoupled(P)) is not None:
            return jump.covariance(P, form)
        return self._integrate(form, P, self._forward)[0]

    def exact_covariance(self, P: Factors, form: Form) -> Factors | None:
        if (jump := self._decoupled(P)) is not None:
            return jump.exact_covariance(P, form)
        moved, exact = self._integrate(form, P, self._forward)
        return moved if exact else None

    def move(self, X: Tall) -> Tall:
        return self._carried(X, self._forward, 0.0, self._h, _ROUGH_RTOL)

    def noise(self, dim: int, count: int, rng: np.random.Generator) -> Tall:
        X, now = tall(zeros(dim, count)), 0.0
        for time, weight in self._impulses:
            noise = self._draws(self._start + time)(count, rng).scaled(math.sqrt(weight))
            X, now = self._carried(X, self._forward, now, time, _ROUGH_RTOL) + noise, time
        return self._carried(X, self._forward, now, self._h, _ROUGH_RTOL)

    def roots(self, root: Array) -> tuple[Array, Array]:
        dim = len(root)
        noise = self.covariance(Factors(tall(np.eye(dim)), np.zeros((dim, dim)), ABSENT), FA_FORM)
        return self.mean(np.eye(dim), None) @ root, root_of(noise)

    def pull_back(self, X: Tall) -> Tall:
        return self._carried(X, self._backward, 0.0, self._h)

    def information(self, later: Factors, cut: Cutter | None) -> tuple[Factors, bool]:
        if (jump := self._decoupled(later)) is not None:
            return jump.information(later, cut)
        return self._integrate(
            form_for(later.D), later if cut is None else cut(later), self._backward
        )

    def _decoupled(self, P: Factors) -> Jump | None:
        """The closed form, for a constant model that fits the blocks of P."""
        block, equation = P.D.block, self._forward(0.0)
        if block > 1 and not self._equations.vary and self._jump is None:
            a, q = equation.A.as_blocks(block), equation.Q.as_blocks(block)
            if a is not None and q is not None:
                F, W, _ = Blocks.of(0.0, P.dim, block).flow(a, q, ABSENT, self._h)
                motion = Map(diag_operator(F), P.dim, self._rank, reused=False)
                self._jump = Jump(motion, Noise(Factors.of_diagonal(W.symmetric, P.dim)), None)
        return self._jump

    def _forward(self, time: float) -> Equation:
        return self._equations(self._start + time)

    def _backward(self, time: float) -> Equation:
        return self._forward(self._h - time).adjoint

    def _carried(
        self, X: Tall, equation: Callable[[float], Equation], start: float, end: float, *rtol: float
    ) -> Tall:
        def field(time: float) -> Field:
            at = equation(start + time)
            return Field(at, at.A, None)

        resolvents, varies = Resolvents(self._cache), self._equations.vary
        return tall(follow(field, varies, X.array(), end - start, resolvents, *rtol))

    @cached_property
    def _impulses(self) -> list[tuple[float, float]]:
        """Their times and weights. The pieces shorten towards the end, as fast modes forget."""
        equation, h, varies = self._forward(self._h), self._h, self._equations.vary
        if vanishes(equation.Q) and not varies:
            return []
        rates = h * outer_rates(equation.A)
        turns = np.abs(rates.imag).max() + max(rates.real.max(), 0.0)
        count = min(max(math.ceil(turns), _MOST_PIECES // 2 if varies else 1), _MOST_PIECES)
        ages = np.linspace(1.0, 0.0, count + 1)[:-1].tolist()
        while ages[-1] * np.abs(rates).max() > 1.0:
            ages.append(ages[-1] / _GRADING)
        return [
            (h * (1.0 - old + node * (old - young)), 0.5 * h * (old - young))
            for old, young in pairwise([*ages, 0.0])
            for node in _NODES
        ]

    def _integrate(
        self, form: Form, P: Factors, equation: Callable[[float], Equation]
    ) -> tuple[Factors, bool]:
        """The end, and whether nothing was discarded."""
        P = P.orthonormalized()
        room = probes(P.L.rows, self._rank)
        state, exact = covariance_of(form, P.on(widened(P.L, room)).orthonormalized()), True
        equations = Equations(equation, self._equations.vary)
        stepper, controller = automatic(equations, self._h, _RTOL, cache=self._cache, brief=True)
        for _, step in march(stepper, controller, 0.0, state, [self._h]):
            state, exact = step.state, exact and step.discarded <= _LOSSLESS
        return factors_of(state), exact
