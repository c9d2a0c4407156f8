"""Discrete time as continuous time, so that the same methods serve both."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..linalg import small
from ..linalg.draws import probes
from ..linalg.tall import tall
from ..models.algebraic import Algebraic
from ..operators.composite import add
from ..operators.explicit import Dense, Scaling

_WORST = 1e4  # the size of (F + I)⁻¹, whose square multiplies the rounding errors


def as_continuous(equation: Algebraic) -> Algebraic:
    """The equation in continuous time that has the same solution, by Cayley's transform.

    It takes (F + I)⁻¹. Since −F has the same solution too, that may be (I − F)⁻¹ instead.
    An equation that has no such twin, or is continuous already, comes back as it is.
    """
    if not (equation.discrete and equation.has_few_sensors) or equation.open_loop is None:
        return equation
    choices, probe = [], probes(equation.dim, 1).array()
    for sign in (1.0, -1.0):
        with suppress(np.linalg.LinAlgError):
            shift, solve = equation.open_loop.T.solver(-sign)
            if shift == -sign and (size := small.norm(solve(probe))) <= _WORST * small.norm(probe):
                choices.append((size, sign, solve(equation.rows)))
    if not choices:
        return equation
    (_, sign, W), count = min(choices, key=lambda choice: choice[0]), equation.count
    F, W = equation.A.scaled(sign), sign * W
    M = np.zeros(W.shape) if equation.M is None else sign * equation.M.to_dense(count)
    pushed = equation.Q.apply(tall(W)).array()
    N = Dense(small.symmetrize(equation.N.to_dense(count) + W.T @ (pushed - 2.0 * M)))
    A, E = add(F, Scaling(-1.0)).scaled(0.5), add(F, Scaling(1.0))
    return replace(equation, A=A, C=Dense(W.T), N=N, E=E, M=Dense(M - pushed), discrete=False)
