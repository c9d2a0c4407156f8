"""Inverses of operators, as operators. Factoring happens once, here; solving is `apply`."""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np
import scipy

from ..._caching import cached_property
from ..._types import Array
from ...linalg.precision import EPS, LOOSE_ROUNDING, MANY_ROUNDINGS
from ...linalg.rows import share, whole
from ...linalg.small import largest, plus_identity
from ...linalg.sweep import inner
from ...linalg.tall import Tall, hstack, tall
from ...processes.team import Team
from ..base import Operator
from ..composite import Product, add, parts_of
from ..explicit import Dense, Explicit, Scaling, Sparse
from ..factored import Factored
from ..opaque import Opaque
from ..split import SplitSparse, of_square
from .krylov import BiCGStab
from .lu import SparseLU, crowded, singular, sparse_lu

# An operator of no usable structure is inverted as a dense matrix up to this size.
_DENSE_LIMIT = 512
_WIDEST_BAND = 4096  # a dense block of this size takes a second to factor
_TWO_DIGITS = 0.01  # a relative error of an inverse beyond which it is of no use
_ROUGH_RTOL = 1e-5  # for a solve that only proposes directions
_RESTARTS = 200  # of 30 products each


def invert(operator: Operator, name: str, *, rough: bool = False) -> Operator:
    """Raises LinAlgError if `operator` is singular. `rough` lets iterative solves stop early."""
    explicit, factored, other = parts_of(operator)
    if not other and not fills_in(explicit):
        try:
            inverse = _invert_explicit(explicit, name)
        except np.linalg.LinAlgError:
            if not factored:
                raise
        else:
            return _woodbury(inverse, factored, name) if factored else inverse
    if operator.size <= _DENSE_LIMIT:
        return of_square(
            share(_dense_inverse(whole(operator.to_dense(operator.size)), name), operator.size)
        )
    if not other and isinstance(explicit, Scaling):
        nonzero = np.count_nonzero(explicit.diagonal.entries(operator.size))
        if nonzero + sum(term.left.cols for term in factored) < operator.size:
            raise singular(name)
    return _iterative_inverse(operator, name, rough)


def fills_in(operator: Operator) -> bool:
    """Whether this is a sparse matrix whose factors would hold a large dense block.

    That block is no wider than the narrowest band that a reordering can give, nor than the number
    of independent cycles in the matrix's graph.
    """
    if isinstance(operator, SplitSparse):  # no process could hold the factors
        return True
    if not isinstance(operator, Sparse) or operator.size <= _WIDEST_BAND:
        return False
    sizes = abs(operator.matrix)
    graph = scipy.sparse.csr_array(sizes + sizes.T)  # in which nothing cancels
    sparse_rows = np.flatnonzero(np.diff(graph.indptr) <= crowded(operator.size))
    if (border := operator.size - len(sparse_rows)) > 0:  # which the ordering puts last
        if border > _WIDEST_BAND:
            return True
        graph = graph[sparse_rows][:, sparse_rows]
    graph.indices, graph.indptr = graph.indices.astype(np.intc), graph.indptr.astype(np.intc)
    parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[0]
    if scipy.sparse.triu(graph, 1).nnz - len(sparse_rows) + parts <= _WIDEST_BAND:
        return False
    place = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    entries = graph.tocoo()
    return bool(np.abs(place[entries.row] - place[entries.col]).max(initial=0) > _WIDEST_BAND)


def _invert_explicit(operator: Explicit, name: str) -> Operator:
    if isinstance(operator, Sparse):
        return SparseInverse(operator.matrix, name)
    if isinstance(operator, Dense):
        return Dense(_dense_inverse(operator.entries(0), name))
    if np.abs(operator.diagonal.weights).min() < np.finfo(np.float64).tiny:
        raise singular(name)
    return Scaling(1.0 / operator.diagonal)


def _dense_inverse(matrix: Array, name: str) -> Array:
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        raise singular(name) from None
    # Skeel's condition number, which the units of the rows do not change.
    if not (np.abs(inverse) @ np.abs(matrix).sum(axis=1)).max() < _TWO_DIGITS / EPS:
        raise singular(name)
    return inverse


def _woodbury(inverse: Operator, terms: list[Factored], name: str) -> Operator:
    """(X + L Rᵀ)⁻¹ = X⁻¹ − X⁻¹ L (I + Rᵀ X⁻¹ L)⁻¹ Rᵀ X⁻¹"""
    right = hstack(term.right for term in terms)
    left = inverse.apply(hstack(term.weighted_left for term in terms)).stored()
    coupling = inner(right, left)
    core = _dense_inverse(plus_identity(coupling, 1.0), name)
    if largest(core) * EPS > _TWO_DIGITS:  # I + coupling cancelled to rounding error
        raise singular(name)
    return add(inverse, Factored(left, -core, inverse.T.apply(right).stored()))


class SparseInverse(Operator):
    """The inverse of a sparse matrix, through its LU factors."""

    def __init__(self, matrix: Any, name: str) -> None:
        self.shape = matrix.shape
        explicit = Sparse(matrix)
        self._is_symmetric = explicit.T is explicit
        # Rows of equal weight make the size of a pivot meaningful.
        weights = np.ravel(abs(matrix).sum(axis=1))
        if not weights.all():
            raise singular(name)
        lu = sparse_lu(Scaling(1.0 / weights).entries(self.size) @ matrix, name)
        self._factors = SparseLU.of(lu, 1.0 / weights, self._is_symmetric)
        pivots = np.abs(self._factors.upper.diagonal)
        if pivots.min() < MANY_ROUNDINGS * self.size**0.5:
            raise singular(name)
        self.log_abs_determinant = float(np.log(pivots).sum() + np.log(weights).sum())

    def apply(self, X: Tall) -> Tall:
        return self._factors.solve(X)

    @cached_property
    def _transpose(self) -> Operator | None:
        if self._is_symmetric:
            return None
        twin = copy(self)
        twin._factors = self._factors.T
        return twin

    @property
    def T(self) -> Operator:
        return self._transpose or self

    def scaled(self, by: float) -> Operator:
        return Product([Scaling(by), self])


def _iterative_inverse(operator: Operator, name: str, rough: bool) -> Operator:
    if isinstance(operator.size, Team):
        return BiCGStab(operator, name, rough)
    jacobi = None
    if not operator.estimated and np.all(operator.diagonal.weights):
        jacobi = Scaling(1.0 / operator.diagonal).entries(operator.size)

    def solve(matrix: Operator, B: Array) -> Array:
        system = scipy.sparse.linalg.LinearOperator(
            (len(B), len(B)), matvec=lambda x: matrix.apply(tall(x)).new_array(), dtype=np.float64
        )
        for column in B.T:
            scale = largest(column) or 1.0
            column[:], failed = scipy.sparse.linalg.lgmres(
                system,
                column / scale,
                rtol=_ROUGH_RTOL if rough else LOOSE_ROUNDING,
                atol=0.0,
                maxiter=_RESTARTS,
                M=jacobi,
            )
            if failed and not rough:
                raise np.linalg.LinAlgError(
                    f"an iterative solve with {name} did not converge: it is singular or badly "
                    "conditioned; if it is a LinearOperator, pass it as a sparse matrix"
                )
            column *= scale
        return B

    shape = (operator.size, operator.size)
    return Opaque(name, shape, lambda B: solve(operator, B), lambda B: solve(operator.T, B))
