"""The pass over the rows of tall matrices, in which all sums over those rows are taken."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels import kernels
from .._types import Array, Weights
from .rows import empty
from .small import symmetrize
from .tall import STORE, Tall, Term

_INNER, _SYMMETRIC_INNER, _ROW_DOTS, _SQUARES, _COLUMN_DOTS, _QUADRATIC = range(
    STORE + 1, STORE + 7
)


class Sweep:
    """Collects requests in a `with` block. The arrays they return are filled when it ends.

    An inner block on the same sweep takes the requests so far along on its pass.
    """

    __slots__ = ("_afterwards", "_requests", "_rows")

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._requests: list[tuple[int, tuple[Term, ...], tuple[Term, ...], Array, Any]] = []
        self._afterwards: list[Callable[[], object]] = []

    def __enter__(self) -> Sweep:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if error is not None:
            return
        requests, afterwards = tuple(self._requests), self._afterwards
        self._requests, self._afterwards = [], []
        if requests:
            kernels.sweep(self._rows, requests)
        for finish in afterwards:
            finish()

    def then(self, finish: Callable[[], object]) -> None:
        """Calls it once the earlier requests are filled."""
        self._afterwards.append(finish)

    def store(self, X: Tall, out: Array | None = None) -> Array:
        """X, in new memory or in `out`, which may be one of its own dense sources."""
        return self._request(STORE, X, X, empty(X.rows, X.cols) if out is None else out)

    def inner(
        self, X: Tall, Y: Tall, weights: Array | None = None, *, symmetric: bool = False
    ) -> Array:
        """Xᵀ diag(weights) Y. A result known to be symmetric takes half the work."""
        symmetric, out = symmetric or X is Y, np.empty((X.cols, Y.cols))
        if X.mix is None and Y.mix is None:
            return self._request(_SYMMETRIC_INNER if symmetric else _INNER, X, Y, out, weights)
        raw = self.inner(X.raw, Y.raw, weights, symmetric=symmetric and X.mix is Y.mix)
        self.then(lambda: np.copyto(out, mixed_inner(X, raw, Y, symmetric)))
        return out

    def row_dots(self, X: Tall, Y: Tall, plus: Weights = 0.0, floor: float = -math.inf) -> Array:
        """diag(X Yᵀ) + plus, raised to `floor`."""
        return self._request(_ROW_DOTS, X, Y, empty(X.rows), (plus, floor, None))

    def quadratic(self, X: Tall, K: Array, plus: Weights = 0.0, floor: float = -math.inf) -> Array:
        """diag(X K Xᵀ) + plus, raised to `floor`. It skips half of K, and the blocks of zeros."""
        if X.mix is not None:
            K, X = X.mix @ K @ X.mix.T, X.raw
        return self._request(_QUADRATIC, X, X, empty(X.rows), (plus, floor, K))

    def column_dots(self, X: Tall, Y: Tall, weights: Array | None = None) -> Array:
        """diag(Xᵀ diag(weights) Y)"""
        return self._request(_COLUMN_DOTS, X, Y, np.empty(X.cols), weights)

    def squared_norm(self, X: Tall) -> Array:
        """‖X‖², Frobenius, as an array of no dimensions."""
        return self._request(_SQUARES, X, X, np.empty(()))

    def _request(self, kind: int, X: Tall, Y: Tall, out: Array, more: Any = None) -> Array:
        self._requests.append((kind, X.terms, Y.terms, out, more))
        return out


def mixed_inner(X: Tall, raw: Array, Y: Tall, symmetric: bool) -> Array:
    """XᵀH Y, given that of their `raw` matrices."""
    with np.errstate(over="ignore", invalid="ignore"):
        raw = raw if X.mix is None else X.mix.T.dot(raw)
        raw = raw if Y.mix is None else raw.dot(Y.mix)
    return symmetrize(raw) if symmetric else raw


# Each of these is a pass of its own.


def inner(X: Tall, Y: Tall, weights: Array | None = None, *, symmetric: bool = False) -> Array:
    if X.mix is not None or Y.mix is not None:
        with Sweep(X.rows) as sweep:
            return sweep.inner(X, Y, weights, symmetric=symmetric)
    kind, out = _SYMMETRIC_INNER if symmetric or X is Y else _INNER, np.empty((X.cols, Y.cols))
    kernels.sweep(X.rows, ((kind, X.terms, Y.terms, out, weights),))
    return out


def row_dots(X: Tall, Y: Tall, plus: Weights = 0.0, floor: float = -math.inf) -> Array:
    with Sweep(X.rows) as sweep:
        return sweep.row_dots(X, Y, plus, floor)


def quadratic(X: Tall, K: Array, plus: Weights = 0.0, floor: float = -math.inf) -> Array:
    with Sweep(X.rows) as sweep:
        return sweep.quadratic(X, K, plus, floor)


def column_dots(X: Tall, Y: Tall, weights: Array | None = None) -> Array:
    with Sweep(X.rows) as sweep:
        return sweep.column_dots(X, Y, weights)


def squared_norm(X: Tall) -> float:
    with Sweep(X.rows) as sweep:
        squares = sweep.squared_norm(X)
    return float(squares)
