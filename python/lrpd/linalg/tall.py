"""Tall matrices as formulas.

Writing `(G @ M - U @ R).scaled(w)` only records small factors. A `Sweep` then computes any number
of results from such formulas in one pass through memory, with no d × m temporaries.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._caching import cached_property
from .._errors import Overflow
from .._kernels import kernels
from .._types import Array, Weights
from ..processes.layout import RowLayout
from .rows import empty
from .small import plus_identity

# (row starts as int64, column indices as int32, values, number of columns)
Csr: TypeAlias = tuple[Array, Array, Array, int]

# (source, row weights, factor, first column) stands for diag(weights) · source · factor. A source
# is an array, or `Drawn`, or (csr, weights, array) for their product. A factor is a number or a
# small matrix.
Term: TypeAlias = tuple[Any, Array | None, float | Array, int]

STORE = 0  # the kind of request to a sweep


@dataclass(frozen=True, slots=True)
class Drawn:
    """Independent entries with mean 0 and variance 1, which a sweep makes as it needs them."""

    seed: int
    shape: tuple[int, int]
    normal: bool  # else uniform


class Multiplier(Protocol):
    def times(self, X: Tall) -> Tall: ...


class Tall:
    """A d × m matrix: terms that share a first column add up, and the sums stand side by side."""

    __slots__ = ("cols", "rows", "terms")
    __array_ufunc__ = None
    mix: Array | None = None  # see `Mixed`

    def __init__(self, rows: int, cols: int, terms: tuple[Term, ...]) -> None:
        self.rows = rows
        self.cols = cols
        self.terms = terms

    def __matmul__(self, small: Array) -> Tall:
        side_by_side = self.terms[-1][3] > 0
        terms: list[Term] = []
        for source, weights, factor, first in self.terms:
            if isinstance(factor, float):
                part = small[first : first + _width(source)] if side_by_side else small
                part = part if factor == 1.0 else factor * part
            else:
                part = factor.dot(small[first : first + factor.shape[1]] if side_by_side else small)
            terms.append((source, weights, part, 0))
        # Terms that were summed already are distinct.
        return Tall(self.rows, small.shape[1], _merged(terms) if side_by_side else tuple(terms))

    @property
    def raw(self) -> Tall:
        """The matrix before its `mix`."""
        return self

    @property
    def unmixed(self) -> Tall:
        """An equal matrix, whose sums over the rows are taken after the `mix`."""
        return Tall(self.rows, self.cols, self.terms)

    def mixed(self, small: Array) -> Tall:
        """self @ small, for a small matrix that is about square."""
        return Mixed(self.raw, small if self.mix is None else self.mix @ small)

    def __add__(self, other: Tall) -> Tall:
        if self.terms[-1][3] or other.terms[-1][3]:
            return self._summed() + other._summed()
        return Tall(self.rows, self.cols, _merged(self.terms + other.terms))

    def __sub__(self, other: Tall) -> Tall:
        return self + other.scaled(-1.0)

    def scaled(self, by: Weights | Multiplier) -> Tall:
        """diag(by) · self, or by · self"""
        terms: list[Term]
        if isinstance(by, float):
            if by == 1.0:
                return self
            terms = [(x, w, by * f, first) for x, w, f, first in self.terms]
        elif not isinstance(by, np.ndarray):
            return by.times(self)
        else:
            terms, products = [], {id(None): by}
            for x, w, f, first in self.terms:
                if w is not None and id(w) not in products:
                    products[id(w)] = np.multiply(by, w, out=empty(self.rows))
                terms.append((x, products[id(w)], f, first))
        return Tall(self.rows, self.cols, tuple(terms))

    def premultiplied(self, csr: Csr, rows: int | None = None) -> Tall:
        """csr · self, on this process's rows. It is gathered anew in each sweep that needs it."""
        terms = self.gatherable().terms
        products = tuple(((csr, w, x), None, f, first) for x, w, f, first in terms)
        return Tall(len(csr[0]) - 1 if rows is None else rows, self.cols, products)

    def gatherable(self) -> Tall:
        """An equal matrix, stored if a sparse product with its terms would cost more."""
        gathered = 0
        for x, _, _, _ in self.terms:
            gathered += _width(x)
            if gathered > self.cols or not _is_row_major(x):
                return tall(self._quietly_stored())
        return self

    def _quietly_stored(self) -> Array:
        """Whether this is needed depends on layouts, which may differ between processes."""
        if type(self.rows) is not RowLayout:
            return self.new_array()
        out = empty(self.rows, self.cols)
        kernels.sweep(self.rows.silent, ((STORE, self.terms, self.terms, out, None),))
        return out

    def new_array(self, out: Array | None = None) -> Array:
        """The value, in new memory or in `out`, which may be one of its own dense sources.

        Raises `Overflow` if it is not finite.
        """
        if out is None:
            out = empty(self.rows, self.cols)
        if not kernels.sweep(self.rows, ((STORE, self.terms, self.terms, out, None),)):
            raise Overflow
        return out

    def array(self) -> Array:
        """The value as a row-major float64 array, which may be borrowed."""
        source = self._bare_source()
        if not isinstance(source, np.ndarray):
            return self.new_array()
        return source if _is_row_major(source) else self._quietly_stored()

    def stored(self) -> Tall:
        """An equal matrix, evaluated once so that later sweeps only read it."""
        return tall(self.array())

    def with_stored(self, product: Tall, value: Array) -> Tall:
        """An equal matrix, with a bare sparse `product` read from its stored `value`."""
        key = _identity(product.terms[0][0])
        terms = [(value if _identity(x) == key else x, w, f, at) for x, w, f, at in self.terms]
        return Tall(self.rows, self.cols, tuple(terms))

    @property
    def arrays(self) -> list[Array] | None:
        """The arrays that it consists of, if it is just arrays side by side."""
        terms = self.terms
        plain = all(w is None and isinstance(f, float) and f == 1.0 for _, w, f, _ in terms)
        apart = plain and len({term[3] for term in terms}) == len(terms)
        sources = [term[0] for term in terms]
        return sources if apart and all(isinstance(x, np.ndarray) for x in sources) else None

    @property
    def is_gathered(self) -> bool:
        """Whether this is a bare sparse product, of more than one entry for each row."""
        source = self._bare_source()
        return isinstance(source, tuple) and len(source[0][1]) >= len(source[0][0])

    def _bare_source(self) -> Any:
        """The source, if the formula does nothing to it; else None."""
        source, weights, factor, _ = self.terms[0]
        bare = len(self.terms) == 1 and weights is None and isinstance(factor, float)
        return source if bare and factor == 1.0 else None

    def _summed(self) -> Tall:
        """An equal matrix that is one sum, with nothing side by side."""
        return self @ np.eye(self.cols) if self.terms[-1][3] else self


class Mixed(Tall):
    """raw @ mix, where sums over the rows are taken of `raw` and then mixed.

    So a basis need not be made orthonormal in memory, and its small factor costs no pass.
    """

    def __init__(self, raw: Tall, mix: Array) -> None:
        self.rows, self.cols, self._raw, self.mix = raw.rows, mix.shape[1], raw, mix

    mix: Array

    @property
    def raw(self) -> Tall:
        return self._raw

    @cached_property
    def terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        return (self._raw @ self.mix).terms

    def __matmul__(self, small: Array) -> Tall:
        return self._raw @ self.mix.dot(small)

    def scaled(self, by: Weights | Multiplier) -> Tall:
        raw = self._raw.scaled(by)
        return self if raw is self._raw else Mixed(raw, self.mix)

    def premultiplied(self, csr: Csr, rows: int | None = None) -> Tall:
        return Mixed(self._raw.premultiplied(csr, rows), self.mix)


def tall(array: Array) -> Tall:
    """A float64 or float32 matrix of any layout, borrowed. A vector is one column."""
    if array.ndim == 1:
        array = array[:, None]
    rows, cols = array.shape
    return Tall(rows, int(cols), ((array, None, 1.0, 0),))


def hstack(parts: Iterable[Tall]) -> Tall:
    terms: list[Term] = []
    rows = cols = 0
    for part in parts:
        terms += [(x, w, f, cols + first) for x, w, f, first in part.terms]
        rows, cols = part.rows, cols + part.cols
    return Tall(rows, cols, tuple(terms))


def total(parts: Iterable[Tall]) -> Tall:
    """The sum of one or more matrices."""
    terms: list[Term] = []
    for part in parts:
        terms += part._summed().terms
    return Tall(part.rows, part.cols, _merged(terms))


def _width(source: Any) -> int:
    return (source[2] if isinstance(source, tuple) else source).shape[1]


def _identity(source: Any) -> Any:
    if isinstance(source, tuple):
        return id(source[0]), id(source[1]), id(source[2])
    return id(source)


def _is_row_major(source: Any) -> bool:
    return isinstance(source, np.ndarray) and source.flags.c_contiguous and source.itemsize == 8


def _merged(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Adds the factors of terms that differ in nothing else, and drops terms that vanish."""
    unique: dict[Any, Term] = {}
    for term in terms:
        source, weights, factor, _ = term
        if isinstance(factor, float) and factor == 0.0:
            continue
        key = _identity(source) if type(source) is tuple else id(source), id(weights)
        if key in unique:
            term = source, weights, _sum_of_factors(factor, unique[key][2]), 0
        unique[key] = term
    return tuple(unique.values()) or (terms[0],)


def _sum_of_factors(first: float | Array, second: float | Array) -> float | Array:
    if isinstance(first, float):
        return first + second if isinstance(second, float) else plus_identity(second, first)
    return plus_identity(first, second) if isinstance(second, float) else first + second


def as_rows(X: Tall) -> Array:
    """Xᵀ as a new row-major array."""
    rows = empty(X.cols, X.rows)
    X.new_array(rows.T)
    return rows


def combined_rows(weights: Array, rows: Array, total: Array | None = None) -> Array:
    """weights · rows for a few long rows, added to the `total` if there is one."""
    out = empty(len(weights), rows.shape[1]) if total is None else total
    kernels.combine_rows(np.ascontiguousarray(weights), rows, out, total is not None)
    return out
