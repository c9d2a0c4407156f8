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
        weights = W.diagonal.entries(C.size)
        if C.has_short_rows():
            return _compact(C.gram(weights))
        return Product([C.T, W, C], Diagonal(C.squared().T.apply(tall(weights)).new_array()[:, 0]))
    if isinstance(C, Sparse) and isinstance(W, Dense):
        return Product([C.T, W, C], Diagonal(quadratic_forms(C.matrix.T.tocsr(), W.entries(0))))
    return Product([C.T, W, C])


def _compact(matrix: Sparse) -> Operator:
    is_diagonal = np.count_nonzero(matrix.diagonal.weights) == matrix.row_lengths().sum()
    return Scaling(matrix.diagonal) if is_diagonal else matrix


def quadratic_forms(vectors: Any, W: Array) -> Array:
    """vᵀ W v for each sparse row v."""
    forms = np.zeros(vectors.shape[0])
    occupied = np.flatnonzero(np.diff(vectors.indptr))
    for first in range(0, len(occupied), _STRIP):
        rows = occupied[first : first + _STRIP]
        forms[rows] = np.ravel(vectors[rows].multiply(vectors[rows] @ W).sum(axis=1))
    return forms
