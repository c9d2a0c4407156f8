"""The Riccati equation restricted to V K Vᵀ + D for a fixed basis V, and solved exactly there.

Where D is a multiple of I, X = K + D obeys a small Riccati equation with the coefficients VᵀA V,
VᵀQ V and VᵀS V, and D obeys a scalar one with what those leave of A, Q and S. Both keep their
solutions semi-definite at any step. Any other D is first brought near the identity by a change of
units, which is frozen during the step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, DiagonalMatrix, Isotropic, Rates
from ...factors.factors import Factors
from ...factors.forms import Form
from ...linalg import small
from ...linalg.precision import CHAIN_ROUNDING, FEW_ROUNDINGS, LOOSE_ROUNDING
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall
from ...models.equation import Equation
from ...operators.base import Operator
from ...operators.explicit import Scaling
from ..flows import advance_matrix
from .sections import Sections
from .whitened_basis import Restricted, WhitenedBasis

_LEAST_UNIT = 1e-3  # of the low-rank part's mean size, whose errors swamp anything less
_RESOLVING = 10.0  # how far below the variance that sensors leave the units may go
_NO_UNIT = 1e-250  # its reciprocal would overflow in the sums
_EVENING = 10.0  # of the least unit, each time that they prove too uneven
_HELD = 0.95  # the leverage at which W holds an axis
_SPREADING = 0.01  # h ‖A‖, below which A moves little of a coordinate's variance


class Terms(NamedTuple):
    A: Operator
    Q: Operator
    S: Operator


class Course(NamedTuple):
    """What a step does to the diagonal."""

    rates: Rates
    last: Diag
    is_straight: bool = False  # whether the `typical` diagonal lies halfway to the last


def advance_on_basis(
    form: Form,
    P: Factors,
    equation: Equation,
    h: float,
    typical: Diag,
    sections: Sections,
    known: Course | None = None,
) -> tuple[Factors, Rates]:
    """P after the time h, and the equation that its diagonal followed. P.L is orthonormal.

    `typical` is a guess at the diagonal during the step. An uneven one may follow a course that
    is `known`.
    """
    V, _, D = P
    if V.cols < V.rows and not form.is_isotropic:
        return _advance_uneven(P, equation, h, typical, sections, known)
    terms = Terms(equation.A, equation.Q, equation.S)
    with Sweep(V.rows) as sweep:
        a, q, s = (
            H.diagonal.along(V) if H.shape is None else sections.of(H, V, sweep, symmetric=n > 0)
            for n, H in enumerate(terms)
        )
    coefficients, rates = (a, _without_noise(q), _without_noise(s)), Rates()
    if form.has_diagonal and V.cols < V.rows:
        rates = Rates(*(_mean_outside(*pair, V) for pair in zip(terms, coefficients, strict=True)))
        rates = Rates(rates.a, rates.q.at_least(0.0), rates.s.at_least(0.0))
    last = rates.advance(D, h)
    X = advance_matrix(P.section(), *coefficients, h)
    return Factors(V, X - last.along(V), last), rates


def units_for(K: Array, D: Diag, equation: Equation, h: float) -> Diag:
    """Positive units of variance for the coordinates. They are D itself, if that will do.

    Accurate sensors need units in which D is the identity. An A that couples the coordinates needs
    even ones, or it would be far from normal. The faster of the two has its way. Variances far
    below those of the low-rank part are mostly its rounding error, unless sensors resolve them.
    """
    mean, contrast = D.mean(), math.inf
    if not isinstance(equation.A, Scaling) and equation.spread:
        contrast = 1.0 + mean * equation.sensitivity / equation.spread
    floor = _LEAST_UNIT * small.norm(K) / D.size**0.5
    floor = floor / (1.0 + _RESOLVING * floor * h * equation.sensitivity) + LOOSE_ROUNDING * mean
    if not floor > _NO_UNIT:
        return 0.0 * D + 1.0
    lowest, highest = max(mean / contrast, floor), max(mean * contrast if mean else 0.0, floor)
    least, most = D.extent()
    return (
        D
        if lowest <= least and most <= highest
        else D.mapped(lambda x: np.clip(x, lowest, highest))
    )


def _advance_uneven(
    P: Factors,
    equation: Equation,
    h: float,
    typical: Diag,
    sections: Sections,
    known: Course | None,
) -> tuple[Factors, Rates]:
    V, K, D = P
    terms = Terms(equation.A, equation.Q, equation.S)
    units = units_for(K, typical, equation, h)
    equations, diagonals = [terms], [D]
    is_halfway = known is not None and known.is_straight and units is typical
    if known is not None:
        equations.append(Terms(*map(Scaling, known.rates)))
        diagonals += [] if is_halfway else [known.last]
    while True:
        basis = WhitenedBasis(V, units, typical, sections, equations, diagonals)
        coefficients = _denoised(basis.restricted(*terms))
        least, most = units.extent()
        if least == most or not _is_spurious(coefficients[0], terms.A, V, h):
            break
        units = units.at_least(_EVENING * least)

    if known is None:
        rates = _rates_outside(basis, P, equation, h)
        known = Course(rates, rates.advance(D, h))
    # Freezing the units costs accuracy. The same step for the diagonal alone, whose answer is
    # known, shows how much; with that taken off, a diagonal model is solved exactly.
    own, last = Terms(*map(Scaling, known.rates)), known.last
    if is_halfway and units is typical:
        (before,) = basis.variances(D)
        after = small.plus_identity(-before, 2.0)
    else:
        with Sweep(V.rows) as sweep:
            basis.prepare([own], [D, last], sweep)
        before, after = basis.variances(D, last)
    alone = _denoised(basis.restricted(*own))
    X = advance_matrix(small.symmetrize(basis.T @ K @ basis.T.T) + before, *coefficients, h)
    core = _corrected(X, advance_matrix(before, *alone, h), after) - after
    back = np.linalg.inv(basis.T)
    return Factors(V, small.symmetrize(back @ core @ back.T), last), known.rates


def _rates_outside(basis: WhitenedBasis, P: Factors, equation: Equation, h: float) -> Rates:
    (V, _, D), A = P, equation.A
    rates, leverages = basis.outside(A, equation.Q, equation.S)
    if isinstance(A, Scaling) or leverages is None or not (held := leverages > _HELD).any():
        return rates
    # Where W holds a coordinate's axis, K can have its variance and let A spread it. Left in D, it
    # would have to be cancelled by a negative K, which no cut keeps precisely enough.
    singled_out = 2 * V.cols < V.rows and h * equation.spread > _SPREADING
    q = DiagonalMatrix(1.0 * ~held).sandwich(rates.q) if singled_out else rates.q
    return Rates(rates.a + DiagonalMatrix(1.0 * held) * (A.part(D.block) - rates.a), q, rates.s)


def _denoised(restricted: Restricted) -> tuple[Array, Array, Array]:
    a, q, s, turning, noise = restricted
    return a + turning, _without_noise(q) + noise, _without_noise(s)


def _without_noise(matrix: Array) -> Array:
    """Rounding would otherwise seem to observe, or to disturb, every direction a little."""
    if small.is_clearly_definite(matrix) or not matrix.any():
        return matrix
    values, vectors = small.eigh(matrix)
    noise = values < FEW_ROUNDINGS * len(values) ** 0.5 * values[-1]
    return small.from_spectrum(np.where(noise, 0.0, values), vectors)


def _corrected(X: Array, rough: Array, exact: Array) -> Array:
    """X + exact − rough, except where X is so far below `rough` that this would swamp it."""
    values, vectors = small.eigh(rough)
    floor = LOOSE_ROUNDING * max(values[-1], _LEAST_UNIT)
    lift = np.maximum(floor - values, 0.0)
    root, inverse_root = vectors * np.sqrt(values + lift), vectors / np.sqrt(values + lift)
    ratios, axes = small.eigh(inverse_root.T @ X @ inverse_root + np.diag(lift / floor))
    damping = (root @ axes * np.clip(ratios, 0.0, 1.0)) @ (inverse_root @ axes).T
    return X + small.symmetrize(damping @ (exact - rough) @ damping.T)


def _mean_outside(H: Operator, core: Array, V: Tall) -> Diag:
    """The mean eigenvalue of H outside V, given VᵀH V."""
    trace = H.diagonal.trace(V.rows)
    outside = trace - float(core.trace())
    is_rounding = abs(outside) <= CHAIN_ROUNDING * abs(trace)
    return ABSENT if is_rounding else Isotropic(outside / (V.rows - V.cols))


def _is_spurious(a: Array, A: Operator, V: Tall, h: float) -> bool:
    """Whether uneven units have given a stiff A a growing mode that it does not have."""
    if isinstance(A, Scaling) or h * small.eigh(small.symmetrize(a))[0][-1] < 0.5:
        return False
    plain = small.eigh(A.action(V, with_diagonal=False).core)[0][-1]
    return bool(h * (np.linalg.eigvals(a).real.max() - plain) > 0.5)
