"""Inverses of operators, as operators. Factoring happens once, here; solving is `apply`."""

from __future__ import annotations

from copy import copy
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._caching import cached_property
from .._kernels import kernels
from .._types import Array
from ..linalg.precision import EPS, LARGE_DENSE, LOOSE_ROUNDING, MANY_ROUNDINGS, SMALL_DENSE
from ..linalg.rows import share, whole
from ..linalg.small import largest, plus_identity
from ..linalg.sweep import inner
from ..linalg.tall import Csr, Tall, hstack, tall
from ..processes.agreement import shared
from ..processes.layout import RowLayout
from .base import Operator
from .composite import Factored, Product, add, parts_of
from .convert import Opaque
from .explicit import Dense, Explicit, Scaling, Sparse, kernel_csr
from .krylov import BiCGStab
from .split import of_square

_PIVOT = 0.05  # a diagonal entry is the pivot if it is this share of the largest in its column
_DOMINANT = 0.25  # and is likely to stay so if it starts at this share
_PANEL, _RELAX = 8, 1  # SuperLU's block sizes; its own are a tenth to a quarter slower on grids
_CROWDED = 10  # times √d, as in COLAMD
_NEVER_CROWDED = 1000  # entries, which cost little in any order

_TWO_DIGITS = 0.01  # a relative error of an inverse beyond which it is of no use
_ROUGH_RTOL = 1e-5  # for a solve that only proposes directions
_RESTARTS = 200  # of 30 products each


def singular(name: str) -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(f"{name} is singular to working precision; it must be invertible")


def crowded(size: int) -> float:
    """The entries beyond which a row counts as dense, as in COLAMD."""
    return max(_CROWDED * size**0.5, _NEVER_CROWDED)


def sparse_lu(matrix: Any, name: str) -> Any:
    matrix = scipy.sparse.csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    lengths = np.diff(matrix.indptr)
    if not lengths.all():
        raise singular(name)
    # Finite-element and finite-difference matrices are symmetric in structure, and minimum degree
    # halves their fill as long as the pivots stay on the diagonal. It takes quadratic time on a
    # dense row or column, which COLAMD sets aside.
    is_crowded = max(lengths.max(), np.bincount(matrix.indices).max()) > crowded(len(lengths))
    largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    is_dominant = bool(np.all(np.abs(matrix.diagonal()) >= _DOMINANT * largest))
    try:
        return scipy.sparse.linalg.splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A" if is_dominant and not is_crowded else "COLAMD",
            diag_pivot_thresh=_PIVOT if is_dominant or is_crowded else 1.0,
            relax=_RELAX,
            panel_size=_PANEL,
            options={"SymmetricMode": bool(is_dominant or is_crowded)},
        )
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(f"the sparse factors of {name} do not fit in memory") from None
        raise singular(name) from None


class _Triangle(NamedTuple):
    """A triangular matrix, or the transpose of one, as the kernel reads it."""

    csr: Csr
    is_lower: bool
    transposed: bool
    diagonal: Array

    @classmethod
    def of(cls, matrix: Any, is_lower: bool) -> _Triangle:
        """A triangle from a CSC array, whose columns are the rows of its transpose."""
        return cls(kernel_csr(matrix.T), not is_lower, True, matrix.diagonal())

    @property
    def T(self) -> _Triangle:
        return self._replace(transposed=not self.transposed)


class SparseLU(NamedTuple):
    """The inverse of a real matrix, as after · upper⁻¹ · diag(middle) · lower⁻¹ · before.

    `before` and `after` reorder and scale. A symmetric matrix stores one triangle for both.
    """

    before: Csr
    lower: _Triangle
    middle: Array | None
    upper: _Triangle
    after: Csr

    @classmethod
    def of(cls, lu: Any, row_scale: Array, is_symmetric: bool = False) -> SparseLU:
        """The inverse of M, from SuperLU's factors of diag(row_scale) M."""
        rows, upper = np.argsort(lu.perm_r), _Triangle.of(lu.U, is_lower=False)
        ones, scale = np.ones(len(rows)), row_scale[rows]
        after = _selection(lu.perm_c, ones)
        if is_symmetric and np.array_equal(lu.perm_r, lu.perm_c):
            return cls(_selection(rows, ones), upper.T, scale * upper.diagonal, upper, after)
        return cls(_selection(rows, scale), _Triangle.of(lu.L, is_lower=True), None, upper, after)

    @property
    def entries(self) -> int:
        return len(self.upper.csr[1]) + (len(self.lower.csr[1]) if self.middle is None else 0)

    @property
    def T(self) -> SparseLU:
        before, after = _transposed(self.after), _transposed(self.before)
        return SparseLU(before, self.upper.T, self.middle, self.lower.T, after)

    def solve(self, X: Tall) -> Tall:
        work = X.premultiplied(self.before).new_array()
        kernels.solve_triangle(*self.lower, work)
        if self.middle is not None:
            tall(work).scaled(self.middle).new_array(work)
        kernels.solve_triangle(*self.upper, work)
        return tall(work).premultiplied(self.after).stored()


def _selection(rows: Array, scale: Array) -> Csr:
    """The matrix that picks a permutation of the `rows`, and scales them."""
    size = len(rows)
    return np.arange(size + 1, dtype=np.int64), rows.astype(np.int32), scale, size


def _transposed(selection: Csr) -> Csr:
    rows = np.argsort(selection[1])
    return _selection(rows, selection[2][rows])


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
    if operator.size <= SMALL_DENSE:
        dense = _dense_inverse(whole(operator.to_dense(operator.size)), name)
        return of_square(share(dense, operator.size))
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
    if isinstance(operator, Sparse) and not operator.can_be_factored:
        return True
    if not isinstance(operator, Sparse) or operator.size <= LARGE_DENSE:
        return False
    sizes = abs(operator.matrix)
    graph = scipy.sparse.csr_array(sizes + sizes.T)  # in which nothing cancels
    sparse_rows = np.flatnonzero(np.diff(graph.indptr) <= crowded(operator.size))
    if (border := operator.size - len(sparse_rows)) > 0:  # which the ordering puts last
        if border > LARGE_DENSE:
            return True
        graph = graph[sparse_rows][:, sparse_rows]
    graph.indices, graph.indptr = graph.indices.astype(np.intc), graph.indptr.astype(np.intc)
    parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[0]
    if scipy.sparse.triu(graph, 1).nnz - len(sparse_rows) + parts <= LARGE_DENSE:
        return False
    place = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    entries = graph.tocoo()
    return bool(np.abs(place[entries.row] - place[entries.col]).max(initial=0) > LARGE_DENSE)


def _invert_explicit(operator: Explicit, name: str) -> Operator:
    if isinstance(operator, Sparse):
        return SparseInverse(operator.matrix, name)
    if isinstance(operator, Dense):
        return Dense(_dense_inverse(operator.entries(0), name))
    if np.abs(operator.diagonal.weights).min() < np.finfo(np.float64).tiny:
        raise singular(name)
    return Scaling(1.0 / operator.diagonal)


@shared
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
    if isinstance(operator.size, RowLayout):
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
