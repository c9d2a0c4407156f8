"""The Riccati equation restricted to V K Vᵀ + D for a fixed basis V, and solved exactly there.

Where D is a multiple of I, X = K + D obeys a small Riccati equation with the coefficients VᵀA V,
VᵀQ V and VᵀS V, and D obeys a scalar one with what those leave of A, Q and S. Both keep their
solutions semi-definite at any step. Any other D is first brought near the identity by a change of
units, which is frozen during the step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import Diagonal
from ...diagonals.isotropic import ABSENT, Isotropic
from ...diagonals.rates import Rates
from ...factors.factors import Factors
from ...factors.forms.base import Form
from ...linalg import small
from ...linalg.bases import qr
from ...linalg.precision import CHAIN_ROUNDING, FEW_ROUNDINGS, LOOSE_ROUNDING
from ...linalg.tall import Sweep, Tall, inner, row_dots, tall
from ...models.equation import Equation, vanishes
from ...operators.base import Operator
from ...operators.composite import add, summands
from ...operators.explicit import Scaling
from ..flows import advance_matrix

_LEAST_UNIT = 1e-3  # of the low-rank part's mean size, whose errors swamp anything less
_RESOLVING = 10.0  # how far below the variance that sensors leave the units may go
_NO_UNIT = 1e-250  # its reciprocal would overflow in the sums
_EVENING = 10.0  # of the least unit, each time that they prove too uneven
_HELD = 0.95  # the leverage at which W holds an axis
_SPREADING = 0.01  # h ‖A‖, below which A moves little of a coordinate's variance
_LEAST_ROOM = 1e-6  # outside W, below which a weighted mean is noise


class Terms(NamedTuple):
    A: Operator
    Q: Operator
    S: Operator


def advance_on_basis(
    form: Form, P: Factors, equation: Equation, h: float, typical: Diag
) -> tuple[Factors, Rates]:
    """P after the time h, and the equation that its diagonal followed. P.L is orthonormal.

    `typical` is a guess at the diagonal during the step.
    """
    V, _, D = P
    if V.cols < V.rows and not form.is_even:
        return _advance_uneven(P, equation, h, typical)
    terms = Terms(equation.A, equation.Q, equation.S)
    coefficients, rates = _restricted(terms, V, Isotropic(1.0)), Rates()
    if form.has_diagonal and V.cols < V.rows:
        a, q, s = (_mean_outside(*pair, V) for pair in zip(terms, coefficients, strict=True))
        rates = Rates(*map(Isotropic, (a, max(q, 0.0), max(s, 0.0))))
    last = rates.advance(D, h)
    X = advance_matrix(P.section(), *coefficients, h)
    return Factors(V, X - last.along(V), last), rates


def units_for(K: Array, diagonal: Diag, equation: Equation, h: float) -> Diag:
    """Positive units of variance for the coordinates.

    Accurate sensors need units in which D is the identity. An A that couples the coordinates needs
    even ones, or it would be far from normal. The faster of the two has its way. Variances far
    below those of the low-rank part are mostly its rounding error, unless sensors resolve them.
    """
    D, mean = diagonal.values, diagonal.mean()
    if not isinstance(equation.A, Scaling) and equation.spread:
        contrast = 1.0 + mean * equation.sensitivity / equation.spread
        D = np.clip(D, mean / contrast, mean * contrast)
    floor = _LEAST_UNIT * small.norm(K) / len(D) ** 0.5
    floor = floor / (1.0 + _RESOLVING * floor * h * equation.sensitivity) + LOOSE_ROUNDING * mean
    return Diagonal(np.maximum(D, floor) if floor > _NO_UNIT else np.ones(len(D)))


def _advance_uneven(
    P: Factors, equation: Equation, h: float, typical: Diag
) -> tuple[Factors, Rates]:
    V, K, D = P
    terms = Terms(equation.A, equation.Q, equation.S)
    units = units_for(K, typical, equation, h)
    while True:
        basis, T = qr(V.scaled(units**-0.5))
        W, rest = tall(basis), None
        if (short := typical / units - 1.0).any():
            rest = (W.scaled(short) - W @ short.along(W)).stored()
        coefficients = _restricted(terms, W, units, rest)
        least, most = units.extent()
        if least == most or not _is_spurious(coefficients[0], terms.A, V, h):
            break
        units = units.at_least(_EVENING * least)

    root, inverse = units**0.5, units**-0.5
    rates = Rates(
        _diagonal_outside(terms.A, W, inverse, root),
        _diagonal_outside(terms.Q, W, inverse, inverse).at_least(0.0),
        _diagonal_outside(terms.S, W, root, root).at_least(0.0),
    )
    if not isinstance(terms.A, Scaling):
        # Where W holds a coordinate's axis, K can have its variance and let A spread it. Left in
        # D, it would have to be cancelled by a negative K, which no cut keeps precisely enough.
        held = row_dots(W, W) > _HELD
        if held.any():
            singled_out = 2 * W.cols < W.rows and h * equation.spread > _SPREADING
            q = Diagonal(~held * rates.q.weights) if singled_out else rates.q
            rates = Rates(
                Diagonal(np.where(held, terms.A.diagonal.weights, rates.a.weights)), q, rates.s
            )
    last = rates.advance(D, h)
    before, after = (D / units).along(W), (last / units).along(W)
    X = advance_matrix(small.symmetrize(T @ K @ T.T) + before, *coefficients, h)
    # Freezing the units costs accuracy. The same step for the diagonal alone, whose answer is
    # known, shows how much; with that taken off, a diagonal model is solved exactly.
    alone = _restricted(Terms(*map(Scaling, rates)), W, units, rest)
    core = _corrected(X, advance_matrix(before, *alone, h), after) - after
    back = np.linalg.inv(T)
    return Factors(V, small.symmetrize(back @ core @ back.T), last), rates


def _restricted(
    terms: Terms, W: Tall, units: Diag, rest: Tall | None = None
) -> tuple[Array, Array, Array]:
    """The small equation on the orthonormal W, where each variance is counted in its `units`.

    `rest` is the part of P W outside W, if the diagonal is not the identity in those units.
    """
    A, Q, S = terms
    root = units**0.5
    trial, test = W.scaled(root), W.scaled(1.0 / root)
    even = not units.size
    with Sweep(W.rows) as sweep:

        def section(left: Tall, H: Operator, right: Tall, symmetric: bool = False) -> Array:
            if vanishes(H):
                return np.zeros((W.cols, W.cols))
            if H.shape is None and right is not outside and (even or left is not right):
                return H.diagonal.along(W)
            return sweep.inner(left, H.apply(right), symmetric=symmetric)

        outside = rest and rest.scaled(root)
        a, q, s = (
            section(test, A, trial),
            section(test, Q, test, True),
            section(trial, S, trial, True),
        )
        if outside:
            pushed, cross = section(test, A, outside), section(trial, S, outside)
            seen = section(outside, S, outside, True)
    q, s = _without_noise(q), _without_noise(s)
    return (a - cross.T, q + pushed + pushed.T - seen, s) if outside else (a, q, s)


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


def _mean_outside(H: Operator, core: Array, V: Tall) -> float:
    """The mean eigenvalue of H outside V, given VᵀH V."""
    trace = H.diagonal.trace(V.rows)
    outside = trace - float(core.trace())
    return 0.0 if abs(outside) <= CHAIN_ROUNDING * abs(trace) else outside / (V.rows - V.cols)


def _diagonal_outside(H: Operator, W: Tall, left: Diag, right: Diag) -> Diag:
    """A diagonal that stands for H outside W, in the units that `left` and `right` give H.

    Each entry is a weighted mean of the part of H outside W. The least-squares fit would be no
    more accurate, and is unstable where W nearly holds a coordinate axis.
    """
    known = sum((term.diagonal for term in summands(H) if isinstance(term, Scaling)), ABSENT)
    terms = [term for term in summands(H) if not isinstance(term, Scaling)]
    if not terms:
        return known
    rest = add(*terms)
    image = rest.apply(W.scaled(right)).scaled(left)
    mirrored = image if left is right else rest.T.apply(W.scaled(left)).scaled(right)
    core = inner(W, image, symmetric=left is right)
    with Sweep(W.rows) as sweep:
        covered = sweep.row_dots(W, image + mirrored - W @ core)
        leverages = sweep.row_dots(W, W)
    weights = (left * right).weights
    target = rest.diagonal.weights * weights - covered
    target[np.abs(target) <= CHAIN_ROUNDING * np.abs(covered)] = 0.0
    x = target / np.maximum(1.0 - leverages, _LEAST_ROOM)
    bound = 2.0 * rest.diagonal.weights
    return known + Diagonal(np.clip(x / weights, np.minimum(bound, 0.0), np.maximum(bound, 0.0)))


def _is_spurious(a: Array, A: Operator, V: Tall, h: float) -> bool:
    """Whether uneven units have given a stiff A a growing mode that it does not have."""
    if isinstance(A, Scaling) or h * small.eigh(small.symmetrize(a))[0][-1] < 0.5:
        return False
    plain = small.eigh(A.action(V, with_diagonal=False).core)[0][-1]
    return bool(h * (np.linalg.eigvals(a).real.max() - plain) > 0.5)
