"""Stabilises a closed loop by mirroring its unstable poles. The residual stays as it is."""

from __future__ import annotations

import numpy as np
import scipy

from ..._types import Array
from ...diagonals.diagonal import ABSENT
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.draws import probes
from ...linalg.precision import SUM_ROUNDING
from ...linalg.sweep import inner
from ...linalg.tall import tall
from ...models.algebraic import Algebraic
from ..goal import Found
from .pole_search import poles_of

_MOST_ROUNDS = 20  # each mirrors all the poles that a search finds
_UNSEEN = 1e-11  # of C: a mode that the sensors see less of cannot be moved
_PROBES = 4  # for a length to within a factor of two
_DISTINCT = 1e-7  # a defective pair of eigenvectors has only half the digits


def stabilised(equation: Algebraic, P: Factors) -> Found:
    """The poles say whether that has worked."""
    poles = poles_of(equation, P)
    for _ in range(_MOST_ROUNDS):
        if not poles.vectors.size or (added := _mirror(equation, P, poles.vectors)) is None:
            break
        P = P.plus(added).orthonormalized()
        poles = poles_of(equation, P)
    return Found(P, poles)


def unseen_pole(equation: Algebraic) -> complex | None:
    """An unstable pole of A that the sensors do not see, if a search meets one."""
    poles = poles_of(equation, Factors.of_diagonal(ABSENT, equation.dim), thorough=False)
    for vector in poles.vectors.T:
        z = np.column_stack([vector.real, vector.imag]) / np.linalg.norm(vector)
        if small.norm(equation.C.apply(tall(z)).array()) <= _UNSEEN * _strength(equation):
            moved, mass = (X.apply(tall(z)).array() @ [1, 1j] for X in (equation.A, equation.E))
            return complex(np.vdot(mass, moved) / np.vdot(mass, mass))
    return None


def _strength(equation: Algebraic) -> float:
    """About the length of a row of C."""
    return (
        small.norm(equation.C.T.apply(probes(equation.count, _PROBES)).array())
        / (_PROBES * equation.count) ** 0.5
    )


def _mirror(equation: Algebraic, P: Factors, vectors: Array) -> Factors | None:
    """Z Y⁻¹ Zᵀ, where the closed loop acts on Z as Λ, and Y is the Gramian of C Z under −Λ."""
    Z = tall(scipy.linalg.orth(np.hstack([vectors.real, vectors.imag]), rcond=_DISTINCT))
    moved, mass = equation.closed_loop(P).apply(Z).array(), equation.E.apply(Z).array()
    rates = np.linalg.lstsq(mass, moved, rcond=None)[0]
    H = equation.C.apply(Z).stored()
    seen = small.symmetrize(inner(H, equation.weights(P).apply(H)))
    try:
        if equation.discrete:
            Y = -scipy.linalg.solve_discrete_lyapunov(rates.T, seen)
        else:
            Y = scipy.linalg.solve_continuous_lyapunov(rates.T, seen)
    except np.linalg.LinAlgError:
        return None
    values, axes = small.eigh(small.symmetrize(Y))
    faintest = small.norm(equation.C.apply(Z @ axes[:, :1]).array())
    if values[0] <= SUM_ROUNDING * values[-1] or faintest <= _UNSEEN * _strength(equation):
        return None
    return Factors((Z @ axes).stored(), np.diag(1.0 / values), ABSENT)
