"""Norms of operators, and the test that one is a covariance."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from .._types import Array
from ..diagonals.diagonal import DiagonalMatrix
from ..linalg.bases import complement, qr, widened
from ..linalg.draws import OVERSAMPLING, POWER_ITERATIONS, probes
from ..linalg.precision import (
    COLUMNS_AT_ONCE,
    FEW_ROUNDINGS,
    LEAST_SQUARE,
    LOOSE_ROUNDING,
    SMALL_DENSE,
)
from ..linalg.rows import full, summed, whole
from ..linalg.small import dot, eigh, largest, lowest_eigenvalue, norm, plus_identity, symmetrize
from ..linalg.sweep import Sweep, inner, squared_norm
from ..linalg.tall import Tall, hstack, tall
from ..processes.agreement import agreed, alone, shared
from .base import Operator
from .composite import Factored, parts_of
from .explicit import Dense, Explicit, Scaling, Sparse
from .probing import EXACT_PROBING_LIMIT, probe_blocks

_LOW_RANK = 64  # the most that is looked for in a matrix that is not given by its factors
_FACTORED_RANK = 4 * _LOW_RANK  # the most, where the factors are given
_KRYLOV_ROUNDS = 8  # which find an eigenvalue that is clearly negative
_SLACK = 10  # roundings, since an eigenvalue sums those of many entries


def squared_frobenius(H: Operator, dim: int) -> float | None:
    """‖H‖² of a symmetric H in time linear in d, or None if its structure does not allow that."""
    explicit, factored, other = parts_of(H)
    if other:
        return None
    if isinstance(explicit, Scaling):
        result = (explicit.diagonal * explicit.diagonal).trace(dim)
    else:
        entries = explicit.matrix.data if isinstance(explicit, Sparse) else explicit.entries(dim)
        result = summed(alone(squared_norm, tall(entries)), dim)
    if not factored:
        return result
    first = factored[0]
    if len(factored) == 1 and first.is_gram:
        root = first.left.scaled(math.sqrt(abs(float(first.core))))
        with Sweep(dim) as sweep:
            crossed, gram = sweep.row_dots(root, explicit.apply(root)), sweep.inner(root, root)
        return result + _vdot(gram, gram) + math.copysign(2.0, first.core) * float(crossed.sum())
    pairs = [(term.weighted_left, term.right) for term in factored]
    squares, in_range = _factored_squares(pairs, explicit)
    if not in_range:
        squares = _factored_squares([_balanced(*pair) for pair in pairs], explicit)[0]
    return result + squares


def _factored_squares(pairs: list[tuple[Tall, Tall]], E: Explicit) -> tuple[float, bool]:
    """‖E + Σ left rightᵀ‖² − ‖E‖², and whether no factor's own squares left float64's range."""
    left, right = map(hstack, zip(*pairs, strict=True))
    with Sweep(left.rows) as sweep:
        crossed = sweep.row_dots(left, E.apply(right))
        grams = sweep.inner(left, left), sweep.inner(right, right)
    extents = [DiagonalMatrix(gram.diagonal()).extent() for gram in grams]
    in_range = all(least > LEAST_SQUARE and most < 1.0 / LEAST_SQUARE for least, most in extents)
    return _vdot(*grams) + 2.0 * float(crossed.sum()), in_range


def _balanced(left: Tall, right: Tall) -> tuple[Tall, Tall]:
    """Factors of about equal size with the same product left rightᵀ."""
    mix = np.cos(np.arange(left.cols))[:, None] / left.cols
    sizes = [math.sqrt(largest((side @ mix).array()) or 1.0) for side in (left, right)]
    return left.scaled(sizes[1] / sizes[0]), right.scaled(sizes[0] / sizes[1])


def _vdot(X: Array, Y: Array) -> float:
    return dot(X.ravel(), Y.ravel())


def squared_normal_part(H: Operator, U: Tall, product: Tall, core: Array) -> float:
    """‖Π H Π‖² with Π = I − U Uᵀ, for a symmetric H with the `product` H U and the `core` UᵀH U."""
    total_square = squared_frobenius(H, U.rows)
    if total_square is None:
        images = (H.apply(complement(U, Z)).stored() for Z in probe_blocks(H.apply, U.rows))
        return sum(squared_norm(complement(U, image)) for image in images)
    return max(total_square - 2.0 * squared_norm(product) + float(np.vdot(core, core)), 0.0)


def frobenius(H: Operator, known: Tall) -> float:
    """‖H‖ of a symmetric H, without a difference of squares.

    It is exact up to the limit of probing. Beyond it, it is exact on the `known` columns and on
    the leading directions of H, and probes the rest.
    """
    dim = known.rows
    if H.shape is None or isinstance(H, Scaling):
        return H.diagonal.norm(dim)
    if dim <= EXACT_PROBING_LIMIT:
        return _norm_of(H.apply(Z) for Z in probe_blocks(H.apply, dim))
    V = qr(hstack([known, H.apply(probes(dim, OVERSAMPLING))]))[0]

    def outside(Z: Tall) -> Tall:
        return H.apply(complement(tall(V), Z).stored())

    strips = (
        tall(V[:, first : first + COLUMNS_AT_ONCE]).stored()
        for first in range(0, V.shape[1], COLUMNS_AT_ONCE)
    )
    inside = _norm_of(map(H.apply, strips))
    return math.hypot(inside, _norm_of(map(outside, probe_blocks(outside, dim))))


def rough_frobenius(H: Operator, dim: int) -> float:
    """‖H‖ of a symmetric H to about a tenth, by Hutch++ (Meyer, Musco, Musco and Woodruff)."""
    if dim <= 3 * OVERSAMPLING or isinstance(H, Scaling):
        return frobenius(H, probes(dim, 1))
    V = tall(qr(H.apply(probes(dim, OVERSAMPLING)))[0])
    Z = probes(dim, OVERSAMPLING, np.random.default_rng(0))
    Z = complement(V, Z).scaled(OVERSAMPLING**-0.5)
    return _norm_of([H.apply(hstack([V, Z]).stored())])


def _norm_of(blocks: Iterable[Tall]) -> float:
    return math.hypot(*(norm(block.array()) for block in blocks))


def signed_root(H: Operator, dim: int) -> tuple[Array, Array] | None:
    """G and signs with H = G diag(signs) Gᵀ, or None unless the symmetric H has a low rank."""
    explicit, factored, other = parts_of(H)
    spans, entries = [term.left for term in factored], explicit.entries(dim)
    rows = np.flatnonzero(abs(entries).sum(axis=1))
    is_gram = len(factored) == 1 and factored[0].is_gram and not (other or rows.size)
    if is_gram and spans[0].cols <= COLUMNS_AT_ONCE:  # as given, however small some columns are
        weight = float(factored[0].core)
        signs = np.full(spans[0].cols, math.copysign(1.0, weight))
        return spans[0].new_array() * abs(weight) ** 0.5, signs
    # A rank of r on n rows takes at least n² / r entries.
    if len(rows) > _LOW_RANK and entries.size * _LOW_RANK < len(rows) ** 2:
        return None
    sketched = other or len(rows) > _LOW_RANK or sum(span.cols for span in spans) > _FACTORED_RANK
    if sketched:
        spans = [H.apply(probes(dim, _LOW_RANK + OVERSAMPLING))]
    elif rows.size or not spans:
        axes = np.zeros((dim, max(len(rows), 1)))
        axes[rows, np.arange(len(rows))] = 1.0
        spans.append(tall(axes))
    V = tall(qr(hstack(spans))[0])
    values, vectors = eigh(symmetrize(inner(V, H.apply(V))))
    real = np.abs(values) > FEW_ROUNDINGS * V.cols**0.5 * np.abs(values).max()
    if real.sum() > (_LOW_RANK if sketched else _FACTORED_RANK):
        return None
    return V.array() @ (vectors[:, real] * np.sqrt(np.abs(values[real]))), np.sign(values[real])


def magnitude(H: Operator, dim: int) -> float:
    """The rough size of the entries of H, found without squaring them."""
    return largest(H.apply(probes(dim, 2)).array())


def largest_gain(H: Operator, dim: int) -> float:
    """The rough size of the largest eigenvalue of H, by a few power iterations."""
    x = probes(dim, 1).array()
    for _ in range(POWER_ITERATIONS):
        x = H.apply(tall(x).scaled(1.0 / (norm(x) or 1.0))).array()
    return norm(x)


def gershgorin_bound(H: Sparse) -> float:
    """No eigenvalue has a larger real part."""
    diagonal = H.diagonal.weights
    return DiagonalMatrix(H.absolute().row_sums() + diagonal - np.abs(diagonal)).extent()[1]


def spectral_radius(multiply: Callable[..., list[Tall]], *start: Tall) -> float:
    """The rough growth in one product, of a matrix that acts on a vector in several parts.

    It is the mean over several powers, as one product can be far off in badly scaled units.
    """
    parts, growth = [part.array() for part in start], []
    for _ in range(2 * POWER_ITERATIONS):
        if not (size := math.hypot(*map(norm, parts))):
            return 0.0
        parts = [part.array() for part in multiply(*(tall(x).scaled(1.0 / size) for x in parts))]
        growth.append(math.hypot(*map(norm, parts)) ** (1.0 / POWER_ITERATIONS))
    return agreed(math.prod(growth[POWER_ITERATIONS:]))


def require_semidefinite(H: Operator, name: str, rounding: float) -> None:
    if is_semidefinite(H, rounding):
        return
    if isinstance(H, Scaling):
        raise ValueError(
            f"{name} has a negative variance, {H.diagonal.extent()[0]:g}; use values ≥ 0"
        )
    raise ValueError(
        f"{name} has a negative eigenvalue; a covariance must be positive semi-definite"
    )


def is_semidefinite(H: Operator, rounding: float) -> bool:
    """Whether no negative eigenvalue of the symmetric H is found.

    The test is complete for diagonal, dense and small matrices. For a large matrix of no helpful
    structure it searches a Krylov space, which can miss a slightly negative eigenvalue.
    """
    explicit, factored, other = parts_of(H)
    if not other and all(map(_is_square, factored)) and _is_dominant(explicit):
        return True
    if isinstance(H, Scaling):
        return False
    if isinstance(explicit, Dense) or H.size <= SMALL_DENSE:
        projected = whole(H.to_dense(H.size))
    else:
        start = probes(H.size, 2)
        basis = widened(tall(full(H.size, H.size**-0.5)), start)
        for term in factored:
            basis = basis if _is_square(term) else widened(basis, term.left)
        for _ in range(_KRYLOV_ROUNDS):
            basis = widened(basis, H.apply(basis @ np.eye(basis.cols)[:, -2:]))
        projected = inner(basis, H.apply(basis))
    scale = largest(projected) or 1.0
    try:
        shared(np.linalg.cholesky)(plus_identity(symmetrize(projected) / scale, _SLACK * rounding))
    except np.linalg.LinAlgError:
        return False
    return bool(other or H.diagonal.extent()[0] >= -rounding * scale)


def _is_square(term: Factored) -> bool:
    """Whether the term is L K Lᵀ with K semi-definite."""
    return term.left is term.right and lowest_eigenvalue(np.atleast_2d(term.core)) >= 0.0


def _is_dominant(matrix: Explicit) -> bool:
    if isinstance(matrix, Sparse):
        row_sums = matrix.absolute().row_sums()
        return bool(np.all(2.0 * matrix.diagonal.weights >= (1.0 - LOOSE_ROUNDING) * row_sums))
    return isinstance(matrix, Scaling) and matrix.diagonal.extent()[0] >= 0.0
