"""The Riccati equation restricted to V K Vᵀ + D for a fixed basis V, and solved exactly there.

Where D is a multiple of I, X = K + D obeys a small Riccati equation with the coefficients VᵀA V,
VᵀQ V and VᵀS V, and D obeys a scalar one with what those leave of A, Q and S. Both keep their
solutions semi-definite at any step. Any other D is first made the identity by a change of units,
which is frozen during the step.
"""

from __future__ import annotations

import numpy as np

from .._types import Array, Diag
from ..covariance.base import Covariance
from ..covariance.factors import Factors, compressed
from ..covariance.whitening import share_along
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.tall import Sweep, Tall, inner, tall
from ..models.equation import Equation, vanishes
from ..operators.base import Operator
from ..operators.composite import add, summands
from ..operators.explicit import Scaling
from .exact import Rates, advance_matrix

# Variances far below those of the low-rank part are mostly its rounding error, and would make
# absurd units.
_LEAST_UNIT = 1e-3


def advance(
    form: type[Covariance], P: Factors, equation: Equation, h: float, typical: Diag
) -> tuple[Factors, Rates]:
    """P after the time h, and the equation that its diagonal followed. P.L is orthonormal.

    `typical` is a guess at the diagonal during the step.
    """
    V, K, D = P
    if V.cols == V.rows:
        along = compressed(D, V)
        X = advance_matrix(K + along, *_restricted(equation, V, 1.0), h)
        return Factors(V, X - along, D), Rates()
    if isinstance(typical, float):
        coefficients = _restricted(equation, V, 1.0)
        rates = Rates()
        if form._has_diagonal:
            operators = equation.A, equation.Q, equation.S
            a, q, s = (
                _mean_outside(*pair, V) for pair in zip(operators, coefficients, strict=True)
            )
            rates = Rates(a, max(q, 0.0), max(s, 0.0))
        end = float(rates.advance(D, h))
        X = advance_matrix(small.plus_identity(K, float(D)), *coefficients, h)
        return Factors(V, small.plus_identity(X, -end), end), rates

    units = units_for(K, typical)
    while True:
        basis, T = qr(V.scaled(units**-0.5))
        W = tall(basis)
        coefficients = _restricted(equation, W, units)
        if np.ptp(units) == 0.0 or not _is_spurious(coefficients[0], equation.A, V, h):
            break
        units = np.maximum(units, 10.0 * units.min())
    root, inverse = np.sqrt(units), units**-0.5
    rates = Rates(
        _diagonal_outside(equation.A, W, inverse, root),
        small.positive_part(_diagonal_outside(equation.Q, W, inverse, inverse)),
        small.positive_part(_diagonal_outside(equation.S, W, root, root)),
    )
    last = rates.advance(D, h)
    core = small.symmetrize(T @ K @ T.T)
    before = share_along(W, D / units, small.norm(core))[0]
    X = advance_matrix(core + before, *coefficients, h)
    after = share_along(W, last / units, small.norm(X))[0]
    # Freezing the units costs accuracy. The same step for the diagonal alone, whose answer is
    # known, shows how much; with that taken off, a diagonal model is solved exactly.
    alone = (compressed(rate, W) for rate in (rates.a, rates.q / units, rates.s * units))
    core = _corrected(X, advance_matrix(before, *alone, h), after) - after
    back = np.linalg.inv(T)
    return Factors(V, small.symmetrize(back @ core @ back.T), last), rates


def _corrected(X: Array, rough: Array, exact: Array) -> Array:
    """X + exact − rough, except where X is so far below `rough` that this would swamp it."""
    values, vectors = small.eigh(rough)
    values = np.maximum(values, 1e-12 * max(values[-1], 1e-3))
    root, inverse_root = vectors * np.sqrt(values), vectors / np.sqrt(values)
    ratios, axes = small.eigh(inverse_root.T @ X @ inverse_root)
    damping = (root @ axes * np.clip(ratios, 0.0, 1.0)) @ (inverse_root @ axes).T
    return X + small.symmetrize(damping @ (exact - rough) @ damping.T)


def units_for(K: Array, D: Array) -> Array:
    """Positive units of variance in which D is the identity wherever it matters."""
    floor = _LEAST_UNIT * small.norm(K) / len(D) ** 0.5 + 1e-12 * float(D.max())
    return np.maximum(D, floor) if floor > 1e-250 else np.ones(len(D))


def _restricted(equation: Equation, W: Tall, units: Diag) -> tuple[Array, Array, Array]:
    """A, Q and S on the orthonormal W, where each variance is counted in its `units`."""
    root = units**0.5
    trial, test = W.scaled(root), W.scaled(1.0 / root)
    even = isinstance(units, float)
    with Sweep(W.rows) as sweep:

        def section(left: Tall, H: Operator, right: Tall, symmetric: bool) -> Array:
            if vanishes(H) or (H.shape is None and (even or left is not right)):
                return H.diagonal * np.eye(W.cols)
            return sweep.inner(left, H.apply(right), symmetric=symmetric)

        a = section(test, equation.A, trial, False)
        q = section(test, equation.Q, test, True)
        s = section(trial, equation.S, trial, True)
    return a, _without_noise(q), _without_noise(s)


def _without_noise(matrix: Array) -> Array:
    """Rounding would otherwise seem to observe, or to disturb, every direction a little."""
    values, vectors = small.eigh(matrix)
    noise = values < 8 * small.EPS * len(values) ** 0.5 * values[-1]
    return small.from_spectrum(np.where(noise, 0.0, values), vectors) if noise.any() else matrix


def _mean_outside(H: Operator, core: Array, V: Tall) -> float:
    """The mean eigenvalue of H outside V, given VᵀH V."""
    whole = small.trace_of(H.diagonal, V.rows)
    outside = whole - float(core.trace())
    return 0.0 if abs(outside) <= 1e-13 * abs(whole) else outside / (V.rows - V.cols)


def _diagonal_outside(H: Operator, W: Tall, left: Array, right: Array) -> Diag:
    """A diagonal that stands for H outside W, in the units that `left` and `right` give H.

    Each entry is a weighted mean of the part of H outside W. The least-squares fit would be no
    more accurate, and is unstable where W nearly holds a coordinate axis.
    """
    known = sum((term.diagonal for term in summands(H) if isinstance(term, Scaling)), 0.0)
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
    weights = left * right
    target = rest.diagonal * weights - covered
    target[np.abs(target) <= 1e-13 * np.abs(covered)] = 0.0
    x = target / np.maximum(1.0 - leverages, 1e-6)
    bound = 2.0 * rest.diagonal
    return known + np.clip(x / weights, np.minimum(bound, 0.0), np.maximum(bound, 0.0))


def _is_spurious(a: Array, A: Operator, V: Tall, h: float) -> bool:
    """Whether uneven units have given a stiff A a growing mode that it does not have."""
    if isinstance(A, Scaling) or h * small.eigh(small.symmetrize(a))[0][-1] < 0.5:
        return False
    plain = small.eigh(A.action(V, with_diagonal=False).core)[0][-1]
    return bool(h * (np.linalg.eigvals(a).real.max() - plain) > 0.5)
