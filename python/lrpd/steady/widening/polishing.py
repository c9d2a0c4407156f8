"""Galerkin steps to the steady state, on bases that the closed loop's resolvents enrich.

Time stepping finds the solution's slow directions slowly, and stalls before it has them. A
resolvent of the closed loop leads to them at once.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...factors.factors import Factors
from ...factors.forms import Form, padded
from ...linalg import small
from ...linalg.bases import qr, widened
from ...linalg.draws import probes
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.tall import Tall, hstack, tall
from ...models.algebraic import Algebraic
from ...operators.composite import add
from ...operators.inverse import invert
from ...operators.norms import largest_gain
from ...riccati.galerkin import advance_on_basis
from ...riccati.projection import ProjectionCache
from ...riccati.stepping import Breakdown, overflow_as_breakdown

_MOST_ROUNDS = 8  # each gains about a digit
_SETTLED = 0.15  # the change in a round, over what the cut to the working rank loses
_SHIFTS, _PROBES = 3, 4  # over the time scales, and for the slowest modes
_SLOWEST = 1e-9  # of the fastest rate: the shift that finds the slowest
_LONG = 1e3  # slowest time constants, which make a step to the steady state


def polished(equation: Algebraic, P: Factors, form: Form, width: int) -> Factors:
    """A solution of about four times the `width`. It is P if that cannot be improved."""
    rng, untruncated, cut = np.random.default_rng(width), P, form.truncate(padded(P, width), width)
    try:
        with overflow_as_breakdown(""):
            for _ in range(_MOST_ROUNDS):
                before = cut.kept.stored()
                V, slowest = _enriched(equation, before, rng)
                untruncated = before.on(V)
                for _ in range(1 if form.is_isotropic else 2):  # an uneven diagonal sets the units
                    untruncated = advance_on_basis(
                        form,
                        untruncated,
                        equation.flow,
                        _LONG / slowest,
                        untruncated.D,
                        ProjectionCache(),
                    )[0]
                cut = form.truncate(untruncated, width)
                change = before.distance(cut.kept.stored())
                if change <= _SETTLED * cut.loss + LOOSE_ROUNDING * untruncated.norm():
                    break
    except (Breakdown, np.linalg.LinAlgError):
        return P
    return untruncated


def _enriched(equation: Algebraic, P: Factors, rng: np.random.Generator) -> tuple[Tall, float]:
    """The basis, and about the slowest rate of the closed loop."""
    dim, E, loop = equation.dim, equation.E, equation.closed_loop(P)
    pencil = equation.closed_pencil(P)

    def resolvent(shift: float) -> Callable[[Tall], Tall]:
        if pencil is None:
            return invert(add(loop, E.scaled(-shift)), "A − σE", rough=True).apply
        solve = pencil.solver(shift, 0.5)[1]
        return lambda X: tall(solve(X.array()).real).stored()

    fastest = largest_gain(loop, dim) / largest_gain(E, dim) or 1.0
    inverse, slow = resolvent(_SLOWEST * fastest), probes(dim, _PROBES, rng)
    for _ in range(2):
        slow = inverse(E.apply(tall(qr(slow)[0])))
    slowest = min(1.0 / small.norm(slow.array()), fastest)
    V = widened(P.L, slow)
    pushed = equation.mismatch(P).apply(hstack([V, probes(dim, _PROBES, rng)]).stored()).stored()
    for shift in np.geomspace(slowest, fastest, 2 * _SHIFTS + 1)[:-1:2].tolist():
        V = widened(V, resolvent(shift)(pushed))
    return V.stored(), slowest
