"""ẋ = M x + b for a large M that may be stiff, by exponentials on Krylov spaces."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from .._types import Array
from ..linalg import small
from ..linalg.bases import new_directions
from ..linalg.tall import Tall, hstack, inner, tall
from ..models.equation import Equation
from ..operators.base import Operator
from ..riccati.resolvent import Resolvents
from ..riccati.stepping import (
    CONSTANT,
    SIMPSON,
    TRAPEZOID,
    AdaptiveSteps,
    Breakdown,
    Proposal,
    march,
)

_MAX_WIDTH = 30
_KRYLOV_RTOL = 1e-9
_VARYING_RTOL = 1e-6


class Field(NamedTuple):
    equation: Equation  # whose A is the stiff part of M, if any is
    M: Operator
    b: Tall | None


def exponential_step(
    field: Field, x: Array, h: float, resolvents: Resolvents, rtol: float = _KRYLOV_RTOL
) -> tuple[Array, Array]:
    """x after h / 2 and after h. Raises `Breakdown` if the step is too long."""
    equation, M, b = field
    slope = M.apply(tall(x))
    slope = (slope if b is None else slope + b).stored()
    speed = small.norm(slope.array())
    if not speed:
        return x, x
    if len(x) <= _MAX_WIDTH:
        half, full = _responses(M.to_dense(len(x)), slope.array()[:, 0], h)
        return x + half, x + full
    resolvent = resolvents.find(equation, 0.2 * h) if h * equation.spread > 20.0 else None
    size, last = small.norm(x), np.zeros(0)
    V = newest = slope.scaled(1.0 / speed).stored()
    while True:
        whole = V.cols == V.rows
        half, full = _responses(inner(V, M.apply(V)), speed * np.eye(V.cols)[0], h)
        change = small.norm(full - np.r_[last, np.zeros(len(full) - len(last))])
        if whole or change <= rtol * max(size, small.norm(full)):
            break
        if V.cols >= _MAX_WIDTH:
            raise Breakdown("the mean changes too fast to follow")
        last, width = full, V.cols
        for _ in range(1 + width // 3):
            image = M.apply(newest)
            extra = new_directions(V, image if resolvent is None else resolvent.apply(image))
            if extra is None:
                break
            V, newest = hstack([V, extra]), extra
        V = V.stored()
        if V.cols == width:
            break
    both = (tall(x) @ np.ones((1, 2)) + V @ np.column_stack([half, full])).new_array()
    return both[:, 0].copy(), both[:, 1].copy()


def _responses(m: Array, slope: Array, h: float) -> tuple[Array, Array]:
    """z(h / 2) and z(h), where ż = m z + slope and z(0) = 0."""
    size, speed = len(m), small.norm(slope)
    generator = np.zeros((size + 1, size + 1))
    generator[:size, :size], generator[:size, size] = 0.5 * h * m, slope / speed
    step = scipy.linalg.expm(generator)
    half = 0.5 * h * speed * step[:size, size]
    return half, half + step[:size, :size] @ half


class _Stepper(NamedTuple):
    field: Callable[[float], Field]
    varies: bool
    resolvents: Resolvents

    def step(self, t: float, state: Array, h: float) -> Proposal[Array]:
        def through(pieces: tuple[tuple[float, float], ...]) -> Array:
            x = state
            for where, share in pieces:
                x = exponential_step(self.field(t + where * h), x, share * h, self.resolvents)[1]
            return x

        if not self.varies:
            return Proposal(through(CONSTANT))
        rough, fine = through(TRAPEZOID), through(SIMPSON)
        allowed = _VARYING_RTOL * max(small.norm(state), small.norm(fine))
        return Proposal(fine, small.norm(fine - rough) / allowed if allowed else 0.0)


def follow(
    field: Callable[[float], Field], varies: bool, x: Array, span: float, resolvents: Resolvents
) -> Array:
    """x after the time `span`."""
    for _, step in march(_Stepper(field, varies, resolvents), AdaptiveSteps(span), 0.0, x, [span]):
        x = step.state
    return x
