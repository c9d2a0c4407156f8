"""A caller's own rows of a matrix, marked as their part of the whole."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .._types import MatrixLike
from ..arguments.arrays import is_sparse
from ..arguments.matrices import Layout
from ..linalg.rows import local
from ..processes.boundary import inward
from ..processes.part import Part, unsupported
from ..processes.team import Team
from .convert import is_linear_operator
from .expressions import Structured, with_rows
from .split import OwnOperator, OwnRows


def bound(value: MatrixLike, name: str, layout: Layout, rows: int | None) -> MatrixLike:
    """For a `snapshot`. The columns of C count the `rows`, whether it is dense or sparse."""
    if not isinstance(rows, Team) or isinstance(value, float | Part | OwnRows | OwnOperator):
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


def _bound_sparse(matrix: Any, name: str, layout: Layout, rows: Team) -> OwnRows:
    count, cols = matrix.shape
    if name.startswith("N") and cols == count == rows.held:  # among this process's own sensors
        indices = matrix.indices.astype(np.int64) + rows.first
        matrix, cols = (
            scipy.sparse.csr_array((matrix.data, indices, matrix.indptr), (count, int(rows))),
            rows,
        )
    if cols != rows or (layout != "rows" and count != rows.held):
        wanted = "k" if layout == "rows" else rows.held
        raise ValueError(
            f"{name} must be this process's rows with all their columns, ({wanted}, {rows}), but "
            f"has shape {matrix.shape}"
        )
    return OwnRows(matrix, (rows.holding(count) if layout == "rows" else rows, rows))


def _bound_operator(value: Any, name: str, layout: Layout, rows: Team) -> OwnOperator:
    if layout not in ("square", "symmetric"):
        raise unsupported(f"a LinearOperator for {name}")
    if value.shape != (rows.held, rows.held):
        raise ValueError(
            f"the LinearOperator {name} must take this process's {rows.held} rows to as many, but "
            f"has shape {value.shape}"
        )
    return OwnOperator(value, (rows, rows))


def unbound(value: MatrixLike) -> MatrixLike:
    """As the caller gave it."""
    if isinstance(value, OwnRows | OwnOperator):
        return value.matrix
    return with_rows(value, None, "") if isinstance(value, Structured) else local(value)
