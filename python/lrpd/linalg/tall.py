"""Tall matrices as formulas, and the pass over their rows that evaluates them.

Writing `(G @ M - U @ R).scaled(w)` only records small factors. A `Sweep` then computes any number
of results from such formulas in one pass through memory, with no d × m temporaries.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array, Weights
from .memory import empty
from .small import plus_identity

# (row starts as int64, column indices as int32, values, number of columns)
Csr: TypeAlias = tuple[Array, Array, Array, int]

# (source, row weights, factor, first column) stands for diag(weights) · source · factor. A source
# is an array, or `Drawn`, or (csr, weights, array) for their product. A factor is a number or a
# small matrix.
Term: TypeAlias = tuple[Any, Array | None, float | Array, int]

_STORE, _INNER, _SYMMETRIC_INNER, _ROW_DOTS, _SQUARES, _COLUMN_DOTS = range(6)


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

    def __add__(self, other: Tall) -> Tall:
        if self.terms[-1][3] or other.terms[-1][3]:
            return self._summed() + other._summed()
        return Tall(self.rows, self.cols, _merged(self.terms + other.terms))

    def __sub__(self, other: Tall) -> Tall:
        return self + other.scaled(-1.0)

    def scaled(self, by: Weights | Multiplier) -> Tall:
        """diag(by) · self, or by · self"""
        terms: Iterable[Term]
        if isinstance(by, float):
            if by == 1.0:
                return self
            terms = [(x, w, by * f, first) for x, w, f, first in self.terms]
        elif not isinstance(by, np.ndarray):
            return by.times(self)
        else:
            terms = [(x, by if w is None else by * w, f, first) for x, w, f, first in self.terms]
        return Tall(self.rows, self.cols, tuple(terms))

    def premultiplied(self, csr: Csr) -> Tall:
        """csr · self. It is gathered row by row in each sweep that needs it."""
        products: list[Term] = []
        gathered = 0
        for x, w, f, first in self.terms:
            gathered += _width(x)
            if gathered > self.cols or not _is_row_major(x):
                return tall(self.new_array()).premultiplied(csr)
            products.append(((csr, w, x), None, f, first))
        return Tall(len(csr[0]) - 1, self.cols, tuple(products))

    def new_array(self, out: Array | None = None) -> Array:
        """The value, in new memory or in `out`, which may be one of its own dense sources.

        Raises `Overflow` if it is not finite.
        """
        if out is None:
            out = empty(self.rows, self.cols)
        if not kernels.sweep(self.rows, ((_STORE, self.terms, self.terms, out),)):
            raise Overflow
        return out

    def array(self) -> Array:
        """The value as a row-major float64 array, which may be borrowed."""
        source = self._bare_source()
        return source if source is not None and _is_row_major(source) else self.new_array()

    def stored(self) -> Tall:
        """The same matrix, evaluated once so that later sweeps only read it."""
        return tall(self.array())

    def reading(self, product: Tall, value: Array) -> Tall:
        """The same matrix, with a bare sparse `product` read from its stored `value`."""
        key = _identity(product.terms[0][0])
        terms = [(value if _identity(x) == key else x, w, f, at) for x, w, f, at in self.terms]
        return Tall(self.rows, self.cols, tuple(terms))

    @property
    def is_gathered(self) -> bool:
        """Whether this is a bare sparse product, of more than one entry for each row."""
        source = self._bare_source()
        return isinstance(source, tuple) and len(source[0][1]) > self.rows

    def _bare_source(self) -> Any:
        """The source, if the formula does nothing to it; else None."""
        source, weights, factor, _ = self.terms[0]
        bare = len(self.terms) == 1 and weights is None and isinstance(factor, float)
        return source if bare and factor == 1.0 else None

    def _summed(self) -> Tall:
        """The same matrix as one sum, with nothing side by side."""
        return self @ np.eye(self.cols) if self.terms[-1][3] else self


def tall(array: Array) -> Tall:
    """A float64 or float32 matrix of any layout, borrowed. A vector is one column."""
    if array.ndim == 1:
        array = array[:, None]
    rows, cols = array.shape
    return Tall(rows, cols, ((array, None, 1.0, 0),))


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


class Sweep:
    """Collects requests in a `with` block. The arrays they return are filled when it ends."""

    __slots__ = ("_requests", "_rows")

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._requests: list[tuple[int, tuple[Term, ...], tuple[Term, ...], Any]] = []

    def __enter__(self) -> Sweep:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if error is None and self._requests:
            kernels.sweep(self._rows, tuple(self._requests))

    def store(self, X: Tall, out: Array | None = None) -> Array:
        """X, in new memory or in `out`, which may be one of its own dense sources."""
        return self._request(_STORE, X, X, empty(X.rows, X.cols) if out is None else out)

    def inner(self, X: Tall, Y: Tall, *, symmetric: bool = False) -> Array:
        """XᵀY. A result known to be symmetric takes half the work."""
        kind = _SYMMETRIC_INNER if symmetric or X is Y else _INNER
        return self._request(kind, X, Y, np.empty((X.cols, Y.cols)))

    def row_dots(self, X: Tall, Y: Tall, plus: Weights = 0.0, floor: float = -math.inf) -> Array:
        """diag(X Yᵀ) + plus, raised to `floor`."""
        out = empty(X.rows)
        self._requests.append((_ROW_DOTS, X.terms, Y.terms, (out, plus, floor)))
        return out

    def column_dots(self, X: Tall, Y: Tall) -> Array:
        """diag(XᵀY)"""
        return self._request(_COLUMN_DOTS, X, Y, np.empty(X.cols))

    def squared_norm(self, X: Tall) -> Array:
        """‖X‖², Frobenius, as an array of no dimensions."""
        return self._request(_SQUARES, X, X, np.empty(()))

    def _request(self, kind: int, X: Tall, Y: Tall, out: Array) -> Array:
        self._requests.append((kind, X.terms, Y.terms, out))
        return out


def inner(X: Tall, Y: Tall, *, symmetric: bool = False) -> Array:
    """XᵀY, in a pass of its own."""
    kind, out = _SYMMETRIC_INNER if symmetric or X is Y else _INNER, np.empty((X.cols, Y.cols))
    kernels.sweep(X.rows, ((kind, X.terms, Y.terms, out),))
    return out


def row_dots(X: Tall, Y: Tall, plus: Weights = 0.0, floor: float = -math.inf) -> Array:
    """diag(X Yᵀ) + plus, raised to `floor`, in a pass of its own."""
    out = empty(X.rows)
    kernels.sweep(X.rows, ((_ROW_DOTS, X.terms, Y.terms, (out, plus, floor)),))
    return out


def column_dots(X: Tall, Y: Tall) -> Array:
    """diag(XᵀY), in a pass of its own."""
    out = np.empty(X.cols)
    kernels.sweep(X.rows, ((_COLUMN_DOTS, X.terms, Y.terms, out),))
    return out


def squared_norm(X: Tall) -> float:
    """‖X‖², Frobenius."""
    squares = np.empty(())
    kernels.sweep(X.rows, ((_SQUARES, X.terms, X.terms, squares),))
    return float(squares)


def as_rows(X: Tall) -> Array:
    """Xᵀ as a new row-major array."""
    rows = empty(X.cols, X.rows)
    X.new_array(rows.T)
    return rows
