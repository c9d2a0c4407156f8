"""Tall matrices as formulas.

Writing `(G @ M - U @ R).scaled(w)` only records small factors. A `Sweep` then computes any number
of results from such formulas in one pass through memory, with no d × m temporaries. Both classes
are compiled, and `_kernels/_baseline.pyi` describes their methods.
"""

from __future__ import annotations

import copyreg
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._kernels import kernels
from .._types import Array
from .rows import empty

# (row starts as int64, column indices as int32, values, number of columns)
Csr: TypeAlias = tuple[Array, Array, Array, int]

# (source, row weights, small factor, scale, first column) stands for their product. A source is an
# array, or `Drawn`, or (csr, weights, array) for their product.
Term: TypeAlias = tuple[Any, Array | None, Array | None, float, int]

if TYPE_CHECKING:
    from .._kernels._baseline import Tall as Tall
else:
    Tall = kernels.Tall

tall, hstack, total = kernels.tall, kernels.hstack, kernels.total


def from_terms(rows: int, terms: Iterable[Term]) -> Tall:
    return kernels.from_terms(rows, terms)


copyreg.pickle(Tall, lambda X: (from_terms, (X.rows, X.terms)))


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
