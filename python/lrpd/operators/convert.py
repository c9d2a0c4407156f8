"""The one place that asks what kind of matrix a caller passed."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy

from .._caching import cached_property
from .._kernels import kernels
from .._types import Array, MatrixLike
from ..arguments import checks
from ..arguments.checks import is_sparse, real_array
from ..arguments.matching import Layout, with_columns_as_rows
from ..diagonals.base import Diag
from ..diagonals.diagonal import DiagonalMatrix
from ..linalg.draws import FEW_PROBES, probes
from ..linalg.precision import DOUBLE_ROUNDING
from ..linalg.rows import local
from ..linalg.small import largest
from ..linalg.sweep import inner
from ..linalg.tall import Tall, tall
from ..processes.array import DistributedArray, unsupported
from ..processes.boundary import call_out, inward
from ..processes.layout import RowLayout
from .base import Operator
from .composite import Product
from .explicit import MAX_SPARSE_SIZE, Dense, Scaling, Sparse
from .expressions import Structured, operator_of, with_rows
from .split import OwnOperator, OwnRows, SplitSparse

_CHAINED = 100  # an operator may hold so many roundings in a row


class Opaque(Operator):
    """`forward` and `backward` multiply a 2-D array by the matrix and by its transpose."""

    def __init__(
        self,
        name: str,
        shape: tuple[int, int],
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
        diagonal: Diag | None = None,
    ) -> None:
        self.name = name
        self.shape = shape
        self._forward = forward
        self._backward = backward
        self._given_diagonal = diagonal

    def apply(self, X: Tall) -> Tall:
        # Copies both ways: the function may write into its argument, or reuse its result.
        result = call_out(X.rows, self._forward, X.new_array())
        result = inward(real_array(result, name := f"a product with {self.name}"), self.size, name)
        if result.shape != (self.size, X.cols):
            raise ValueError(
                f"a product with {self.name} has shape {result.shape}; "
                f"expected {(self.size, X.cols)}"
            )
        checks.require_finite(result, f"a product with {self.name}")
        return tall(result.astype(np.float64, order="C"))

    @property
    def T(self) -> Operator:
        assert self.shape is not None
        shape = (self.shape[1], self.shape[0])
        return Opaque(self.name, shape, self._backward, self._forward, self._given_diagonal)

    def scaled(self, by: float) -> Operator:
        diagonal = None if self._given_diagonal is None else by * self._given_diagonal
        return Product([Scaling(by), self], diagonal)

    @cached_property
    def diagonal(self) -> Diag:
        return super().diagonal if self._given_diagonal is None else self._given_diagonal

    @property
    def estimated(self) -> bool:
        return self._given_diagonal is None and super().estimated


def is_linear_operator(value: Any) -> bool:
    # No LinearOperator exists before its module is imported, and importing it is slow.
    module = sys.modules.get("scipy.sparse.linalg")
    return module is not None and isinstance(value, module.LinearOperator)


def snapshot(value: MatrixLike, name: str, rows: int | None = None) -> MatrixLike:
    """A copy of an array or sparse matrix. Other kinds are borrowed as they are."""
    if isinstance(value, Structured) or is_linear_operator(value):
        return value
    if is_sparse(value):
        return _clean_sparse(value, name, rows)
    array = real_array(value, name)
    precision = np.float16 if getattr(value, "dtype", None) == np.dtype(np.float16) else array.dtype
    return float(array) if array.ndim == 0 else checks.frozen(array.astype(precision, order="K"))


def as_operator(value: MatrixLike, name: str, layout: Layout, *, clean: bool = False) -> Operator:
    """`value` as an operator. `clean` says that it is a `snapshot` already."""
    if isinstance(value, Structured):
        return operator_of(value)
    if isinstance(value, OwnRows):
        return _from_own_rows(value, name, layout)
    if isinstance(value, OwnOperator):
        return _from_linear_operator(value.matrix, value.shape, name, layout)
    if is_linear_operator(value):
        shape = int(value.shape[0]), int(value.shape[1])
        return _from_linear_operator(value, shape, name, layout)
    if is_sparse(value):
        return _from_sparse(value if clean else _clean_sparse(value, name), name, layout)
    array = real_array(value, name)
    if layout in ("square", "symmetric") and array is not value:
        array = with_columns_as_rows(value, array, name)
    return _from_array(array, name, layout, value)


def require_shape(operator: Operator, name: str, rows: int | None, cols: int | None) -> None:
    """Raises ValueError unless the operator has this shape. None stands for any size."""
    if operator.shape is None:
        return
    if rows not in (None, operator.shape[0]) or cols not in (None, operator.shape[1]):
        wanted = f"({rows or 'k'}, {cols or 'm'})"
        raise ValueError(f"{name} must have shape {wanted}, but has shape {operator.shape}")


def _require_layout(shape: tuple[int, ...], name: str, layout: Layout) -> None:
    square = layout in ("square", "symmetric")
    if len(shape) != 2 or 0 in shape or (square and shape[0] != shape[1]):
        wanted = "a diagonal or a square matrix" if square else "a vector or a matrix"
        raise ValueError(f"{name} must be a scalar, {wanted}, but has shape {shape}")


def _unsymmetric(name: str) -> ValueError:
    return ValueError(
        f"{name} must be symmetric, but is not; use ({name} + {name}.T) / 2 if rounding is the "
        "cause, and flatten a field of variances to a vector"
    )


def require_symmetric(array: Array, name: str, out: Array | None = None, given: Any = None) -> None:
    """Also requires the square array to be finite. `out` gets its symmetric part.

    It may have been `given` in a lower precision.
    """
    gap = kernels.symmetrize(array, out)
    if not (gap <= DOUBLE_ROUNDING or gap <= max(map(checks.rounding, (array, given)))):
        checks.require_finite(array, name)
        raise _unsymmetric(name)


def _from_array(array: Array, name: str, layout: Layout, given: Any = None) -> Operator:
    if array.shape in ((), (1, 1)):
        return Scaling(checks.number(array, name))
    if layout in ("square", "symmetric"):
        if checks.flat(array).ndim == 1 and array.size:
            return Scaling(checks.vector(array, name, array.size))
    elif array.ndim == 1:
        array = array[None, :] if layout == "rows" else array[:, None]
    _require_layout(array.shape, name, layout)
    if layout == "symmetric":
        require_symmetric(array, name, given=given)
    else:
        checks.require_finite(array, name)
    if type(array) is DistributedArray:
        return Dense(array)
    if array.shape[0] == array.shape[1] and _is_diagonal(array):
        return _from_diagonal(array.diagonal())
    if layout == "rows" and np.count_nonzero(array, axis=1).max() <= 1:  # point sensors
        return Sparse.of(array)
    return Dense(array)


def _is_diagonal(square: Array) -> bool:
    if np.count_nonzero(square[0]) > 1:  # which settles it for most
        return False
    return bool(np.count_nonzero(square) == np.count_nonzero(square.diagonal()))


def _from_diagonal(values: Array) -> Operator:
    return Scaling(np.array(values, dtype=np.float64))


def _clean_sparse(value: Any, name: str, rows: int | None = None) -> Any:
    """A float64 CSR copy, with sorted, distinct and valid indices."""
    if value.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass real values, such as {name}.real")
    if max(value.shape) > MAX_SPARSE_SIZE and rows is None:
        raise ValueError(
            f"{name} has shape {value.shape}; a sparse matrix may have at most "
            f"{MAX_SPARSE_SIZE} rows and columns"
        )
    if value.ndim == 1:
        return value.toarray()
    # The type changes first: duplicates summed as small integers could wrap around.
    matrix = value.copy()
    if matrix.format in ("coo", "csr", "csc"):
        matrix.data = matrix.data.astype(np.float64, copy=False)
    try:
        if matrix.format in ("csr", "csc"):
            matrix.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    matrix = scipy.sparse.csr_array(matrix, dtype=np.float64)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _from_sparse(matrix: Any, name: str, layout: Layout) -> Operator:
    if isinstance(matrix, np.ndarray):
        return _from_array(matrix, name, layout)
    _require_layout(matrix.shape, name, layout)
    checks.require_finite(matrix.data, name)
    if matrix.shape[0] == matrix.shape[1] and matrix.nnz <= matrix.shape[0]:
        diagonal = matrix.diagonal()
        if np.count_nonzero(diagonal) == matrix.nnz:
            return _from_diagonal(diagonal)
    if layout == "symmetric":
        tolerance = checks.rounding(matrix)
        if largest((matrix - matrix.T).data) > tolerance * largest(matrix.data):
            raise _unsymmetric(name)
    return Sparse(matrix, symmetric=layout == "symmetric")


def _from_own_rows(given: OwnRows, name: str, layout: Layout) -> Operator:
    _require_layout(given.shape, name, layout)
    checks.require_finite(given.matrix.data, name)
    matrix = SplitSparse.of_rows(given)
    is_square = given.shape[0].matches(given.shape[1])
    if is_square and np.count_nonzero(matrix.diagonal.weights) == matrix.row_lengths().sum():
        return Scaling(matrix.diagonal)
    if layout != "symmetric":
        return matrix
    apart = cast(Sparse, matrix.plus(cast(Sparse, matrix.T).scaled(-1.0), matrix.size)).matrix.data
    rounding = checks.rounding(given.matrix) * bool(given.matrix.nnz)
    sizes = [largest(apart), largest(given.matrix.data), rounding]
    gap, size, rounding = given.shape[0].greatest(sizes)
    if gap > rounding * size:
        raise _unsymmetric(name)
    return SplitSparse.of_rows(given, symmetric=True)


def _from_linear_operator(
    value: Any, shape: tuple[int, int], name: str, layout: Layout
) -> Operator:
    _require_layout(shape, name, layout)
    if np.dtype(value.dtype).kind == "c":
        raise TypeError(f"{name} is complex; pass a real operator")

    def backward(X: Array) -> Array:
        try:
            return value.rmatmat(X)
        except (NotImplementedError, TypeError) as error:
            raise TypeError(
                f"products with the transpose of {name} are needed; give its LinearOperator "
                "an rmatvec"
            ) from error

    known = getattr(value, "diagonal", None)
    if known is not None:
        known = known() if callable(known) else known
        known = DiagonalMatrix(checks.vector(known, f"the diagonal of {name}", min(shape)))
    symmetric = layout == "symmetric"
    operator = Opaque(name, shape, value.matmat, value.matmat if symmetric else backward, known)
    if symmetric:
        Z = probes(shape[0], FEW_PROBES)
        product = operator.apply(Z)
        sample = inner(Z, product)
        tolerance = _CHAINED * checks.rounding(value) * shape[0] ** 0.5
        if largest(sample - sample.T) > tolerance * largest(product.array()):
            raise _unsymmetric(name)
    return operator


def bound(value: MatrixLike, name: str, layout: Layout, rows: int | None) -> MatrixLike:
    """A `snapshot`, marked as this process's part. The columns of C count the `rows`."""
    if not isinstance(rows, RowLayout) or isinstance(
        value, float | DistributedArray | OwnRows | OwnOperator
    ):
        return value
    if isinstance(value, Structured):
        return with_rows(value, rows, name)
    if is_linear_operator(value):
        return _bound_operator(value, name, layout, rows)
    is_square = layout in ("square", "symmetric")
    if is_sparse(value):
        if layout != "columns":
            return _bound_sparse(value, name, layout, rows)
        if value.shape[1] == rows:
            return _bound_sparse(value, name, "square", rows)
        value = value.toarray()
    if value.ndim > 2:
        raise unsupported(f"a stack for {name}, in place of a function of the step,")
    if is_square and value.ndim == 2:
        return _bound_sparse(scipy.sparse.csr_array(value), name, layout, rows)
    return inward(value, rows, name, -1 if layout == "rows" else 0)


def _bound_sparse(matrix: Any, name: str, layout: Layout, rows: RowLayout) -> OwnRows:
    count, cols = matrix.shape
    if name.startswith("N") and cols == count == rows.held:  # among this process's own sensors
        indices = matrix.indices.astype(np.int64) + rows.first
        matrix = scipy.sparse.csr_array((matrix.data, indices, matrix.indptr), (count, int(rows)))
        cols = rows
    if cols != rows or (layout != "rows" and count != rows.held):
        wanted = "k" if layout == "rows" else rows.held
        raise ValueError(
            f"{name} must be this process's rows with all their columns, ({wanted}, {rows}), but "
            f"has shape {matrix.shape}"
        )
    return OwnRows(matrix, (rows.holding(count) if layout == "rows" else rows, rows))


def _bound_operator(value: Any, name: str, layout: Layout, rows: RowLayout) -> OwnOperator:
    if layout not in ("square", "symmetric"):
        raise unsupported(f"a LinearOperator for {name}")
    if value.shape != (rows.held, rows.held):
        raise ValueError(
            f"the LinearOperator {name} must take this process's {rows.held} rows to as many, but "
            f"has shape {value.shape}"
        )
    return OwnOperator(value, (rows, rows))


def unbound(value: MatrixLike) -> MatrixLike:
    """The matrix as the caller gave it, without the marks of `bound`."""
    if isinstance(value, OwnRows | OwnOperator):
        return value.matrix
    return with_rows(value, None, "") if isinstance(value, Structured) else local(value)
