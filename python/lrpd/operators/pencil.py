"""Solves with A − σ E for many shifts σ, real or complex, where both are sparse plus low rank."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._types import Array
from ..linalg.precision import SMALLEST
from ..linalg.tall import tall
from .base import Operator
from .composite import Factored, Product, Sum
from .convert import Opaque
from .explicit import Explicit, from_entries, thinned
from .inverse import SparseLU, fills_in, singular, sparse_lu
from .probing import EXACT_PROBING_LIMIT

Solve = Callable[[Array], Array]

_MAX_FILL = 16  # a product of sparse matrices is formed up to this multiple of their entries
_KEPT_ENTRIES = 2**26  # of factors that are kept for another use: about 800 MB
_KEPT_FACTORS = 64  # more shifts than that are for lightly damped modes, each of which is used once
_NUDGE = 1.03  # moves a shift off an eigenvalue


class Bordered(NamedTuple):
    """matrix + left rightᵀ, for a sparse or a dense matrix."""

    matrix: Any
    left: Array
    right: Array

    @classmethod
    def of(cls, matrix: Any) -> Bordered:
        return cls(matrix, *(np.zeros((size, 0)) for size in matrix.shape))

    @property
    def T(self) -> Bordered:
        return Bordered(self.matrix.T, self.right, self.left)

    def apply(self, X: Array) -> Array:
        product = self.matrix @ X
        return product + self.left @ (self.right.T @ X) if self.left.size else product

    def plus(self, other: Bordered) -> Bordered:
        left, right = np.hstack([self.left, other.left]), np.hstack([self.right, other.right])
        return Bordered(self.matrix + other.matrix, left, right)

    def times(self, other: Bordered) -> Bordered | None:
        """The product, or None if that would fill the matrix."""
        first, second = self.matrix, other.matrix
        if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
            return None
        entries = np.diff(second.tocsr().indptr)[first.tocsr().indices].sum(dtype=np.float64)
        if entries > _MAX_FILL * (first.nnz + second.nnz):
            return None
        left = np.hstack([first @ other.left, self.left])
        return Bordered(first @ second, left, np.hstack([other.right, other.T.apply(self.right)]))


def bordered(operator: Operator, cols: int) -> Bordered | None:
    """The operator as sparse plus low rank, or None if that cannot be had at a linear cost."""
    if isinstance(operator, Opaque) and operator.size == cols <= EXACT_PROBING_LIMIT:
        operator = thinned(operator.to_dense(cols))
    if isinstance(operator, Explicit):
        return Bordered.of(operator.entries(cols))
    if isinstance(operator, Factored):
        zero = scipy.sparse.csr_array((operator.size, cols))
        return Bordered(zero, operator.weighted_left.array(), operator.right.array())
    if isinstance(operator, Sum):
        terms = [term for part in operator.terms if (term := bordered(part, cols)) is not None]
        return reduce(Bordered.plus, terms) if len(terms) == len(operator.terms) else None
    if not isinstance(operator, Product):
        return None
    product = bordered(operator.factors[-1], cols)
    for factor in reversed(operator.factors[:-1]):
        left = product and bordered(factor, len(product.left))
        product = left and product and left.times(product)
    return product


class _Factors(NamedTuple):
    solve: Callable[[Array, bool], Array]  # with the matrix, or with its transpose
    entries: int


@dataclass(frozen=True)
class Pencil:
    """Pencils that derive from one another share their factors."""

    A: Bordered
    E: Bordered
    _both: Any  # the first pencil's matrices as A + i E, which gives them one pattern
    _transposed: bool = False
    _factors: dict[complex, _Factors] = field(default_factory=dict)

    @classmethod
    def of(cls, A: Operator, E: Operator, dim: int) -> Pencil | None:
        """The pencil A − σ E, or None if it cannot be factored."""
        first = bordered(A, dim)
        second = first and bordered(E, dim)
        if first is None or second is None:
            return None
        pattern = from_entries(abs(first.matrix) + abs(second.matrix))
        if fills_in(pattern):
            return None
        both = first.matrix + 1j * second.matrix
        return cls(first, second, both if isinstance(both, np.ndarray) else both.tocsc())

    @property
    def T(self) -> Pencil:
        return replace(self, A=self.A.T, E=self.E.T, _transposed=not self._transposed)

    def plus(self, left: Array, right: Array) -> Pencil:
        """The pencil with left rightᵀ added to A."""
        left, right = np.hstack([self.A.left, left]), np.hstack([self.A.right, right])
        return replace(self, A=Bordered(self.A.matrix, left, right))

    def solver(self, shift: complex, reach: float = 0.0) -> tuple[complex, Solve]:
        """(A − σ E)⁻¹, for this σ or one that is factored and within `reach` of it.

        The distance is |σ − τ| / |σ + τ̄|, which is what an ADI step at τ leaves of a mode at −σ.
        """
        known = list(self._factors)
        sums = np.maximum(np.abs(shift + np.conj(known)), SMALLEST)
        distances = np.abs(shift - np.array(known)) / sums
        if known and distances.min() <= reach:
            nearest = known[distances.argmin()]
            shift, factors = nearest, self._factors.pop(nearest)
        else:
            shift, factors = self._factored(shift)
        self._factors[shift] = factors
        while len(self._factors) > min(max(_KEPT_ENTRIES // factors.entries, 1), _KEPT_FACTORS):
            del self._factors[next(iter(self._factors))]
        left = np.hstack([self.A.left, -shift * self.E.left])
        right = np.hstack([self.A.right, self.E.right])
        return shift, _woodbury(lambda B: factors.solve(B, self._transposed), left, right)

    def _factored(self, shift: complex) -> tuple[complex, _Factors]:
        shift = shift if shift.imag else float(shift.real)
        try:
            return shift, _lu(self._shifted(shift))
        except np.linalg.LinAlgError:
            return _NUDGE * shift, _lu(self._shifted(_NUDGE * shift))

    def _shifted(self, shift: complex) -> Any:
        both = self._both
        if isinstance(both, np.ndarray):
            return both.real - shift * both.imag
        values = both.data.real - shift * both.data.imag
        return scipy.sparse.csc_array((values, both.indices, both.indptr), both.shape)


def _lu(matrix: Any) -> _Factors:
    width = 2 if np.iscomplexobj(matrix) else 1
    if not isinstance(matrix, np.ndarray):
        lu = sparse_lu(matrix, "A − σE")
        if np.iscomplexobj(matrix):
            return _Factors(lambda B, T: lu.solve(B, "T" if T else "N"), width * lu.nnz)
        factors = SparseLU.of(lu, np.ones(matrix.shape[0]))
        both = factors, factors.T
        return _Factors(
            lambda B, T: both[T].solve(tall(B)).array().reshape(B.shape), factors.entries
        )
    routines: Any = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factor, solve = routines
    packed, pivots, failed = factor(matrix)
    if failed:
        raise singular("A − σE")
    return _Factors(lambda B, T: solve(packed, pivots, B, trans=int(T))[0], width * matrix.size)


def _woodbury(solve: Solve, left: Array, right: Array) -> Solve:
    if not left.size:
        return solve
    solved = solve(left)
    coupling = np.eye(left.shape[1]) + right.T @ solved

    def corrected(B: Array) -> Array:
        X = solve(B)
        return X - solved @ np.linalg.solve(coupling, right.T @ X)

    return corrected
