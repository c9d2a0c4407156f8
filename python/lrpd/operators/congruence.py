"""Cᵀ W C, with an exact diagonal wherever the structure of C and W gives one."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Array
from ..diagonals.diagonal import Diagonal
from ..linalg.tall import tall
from .base import Operator
from .composite import Product, Sum, add, multiply
from .explicit import Dense, Scaling, Sparse
from .factored import Factored

# The product is formed only if it has at most this many entries for each entry of C. One long
# row, such as a sensor that averages the state, would make it dense.
_MAX_FILL = 8
_STRIP = 1024  # rows at once, which bounds the dense product


def congruence(C: Operator, W: Operator) -> Operator:
    """Cᵀ W C for a symmetric W."""
    if isinstance(C, Scaling):
        return multiply(C, multiply(W, C))
    if isinstance(C, Dense) and C.size < C.matrix.shape[1]:
        left = tall(C.matrix.T).stored()
        if isinstance(W, Scaling) and W.diagonal.extent()[0] >= 0:
            return Factored(tall(C.matrix.T * np.sqrt(W.diagonal.weights)).stored(), 1.0)
        return Factored(left, W.to_dense(C.size))
    if isinstance(C, Dense):
        return Dense(C.T.apply(W.apply(tall(C.matrix))).new_array())
    if isinstance(W, Sum):
        return add(*(congruence(C, term) for term in W.terms))
    if isinstance(W, Factored):
        left = C.T.apply(W.left).stored()
        return Factored(left, W.core, left if W.right is W.left else C.T.apply(W.right).stored())
    if isinstance(C, Sparse) and isinstance(W, Scaling):
        matrix = C.matrix
        weighted = W.entries(C.size) @ matrix
        if has_short_rows(matrix):
            return _compact((matrix.T @ weighted).tocsr())
        return Product([C.T, W, C], Diagonal(np.ravel(matrix.multiply(weighted).sum(axis=0))))
    if isinstance(C, Sparse) and isinstance(W, Dense):
        return Product([C.T, W, C], Diagonal(quadratic_forms(C.matrix.T.tocsr(), W.entries(0))))
    return Product([C.T, W, C])


def has_short_rows(matrix: Any) -> bool:
    """Whether the product of a CSR array's transpose with itself is about as sparse as it is."""
    return bool(np.square(np.diff(matrix.indptr), dtype=np.float64).sum() <= _MAX_FILL * matrix.nnz)


def _compact(matrix: Any) -> Operator:
    diagonal = matrix.diagonal()
    if np.count_nonzero(diagonal) == matrix.nnz:
        return Scaling(diagonal)
    matrix.sort_indices()
    return Sparse(matrix, symmetric=True)


def quadratic_forms(vectors: Any, W: Array) -> Array:
    """vᵀ W v for each sparse row v."""
    forms = np.zeros(vectors.shape[0])
    occupied = np.flatnonzero(np.diff(vectors.indptr))
    for first in range(0, len(occupied), _STRIP):
        rows = occupied[first : first + _STRIP]
        forms[rows] = np.ravel(vectors[rows].multiply(vectors[rows] @ W).sum(axis=1))
    return forms
