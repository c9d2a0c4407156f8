"""Nonlinear functions, linearised at the mean."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array, MatrixLike
from ..arguments import checks
from ..arguments.labels import labels_of
from ..arguments.matching import Layout, Order, rearranged
from ..arguments.observations import Row
from ..linalg.rows import held, local
from ..models.schedule import Given
from ..operators.base import Operator
from ..operators.convert import Opaque, as_operator, require_shape
from ..processes.boundary import call_out, serial
from ..processes.layout import RowLayout

Function = Callable[[Array], Any]
Product = Callable[[Array, Array], Any]
Residual = Callable[[Array, Array], Any]


def require_derivative(
    function: Function | None, name: str, product: Product | None, kind: str, jacobian: object
) -> None:
    for value, label in ((function, name), (product, kind), (jacobian, "jacobian")):
        checks.optional_function(value, label)
    given = (product is not None) + (jacobian is not None)
    if given != (function is not None):
        raise ValueError(f"{name} goes with exactly one of {kind} and jacobian, and they with it")


def value_at(function: Function, name: str, x: Array, size: int, order: Order | None) -> Array:
    """In this `order`, if it has labels."""
    row = Row.of(call_out(x.shape[0], function, x.copy()), name := f"{name}(x)")
    values = rearranged(row.values, order and order.places(row.labels, name))
    return checks.exact_vector(values, name, size)


def residual_of(residual: Residual, y: Array, predicted: Array, dim: int) -> Array:
    """With NaN where y has it, though the function sees none."""
    missing = np.isnan(y)
    result = call_out(dim, residual, np.where(missing, predicted, y), predicted.copy())
    return np.where(
        missing, np.nan, checks.exact_vector(result, "residual(y, predicted)", y.shape[0])
    )


def derivative_at(
    x: Array,
    rows: int,
    layout: Layout,
    jacobian: Callable[[Array], MatrixLike] | None,
    product: Product | None,
    *orders: Order | None,
) -> Operator:
    """The Jacobian. `product` is with it if it is square, and else with its transpose.

    A labelled matrix is brought into the `orders` of its rows and of its columns.
    """
    dim = x.shape[0]
    if jacobian is not None:
        value = call_out(dim, jacobian, x.copy())
        if labels_of(value) is not None or isinstance(dim, RowLayout):
            value = (
                Given.of(value, "jacobian(x)", layout, dim)
                .in_order("jacobian(x)", layout, *orders)
                .value
            )
        matrix = as_operator(value, "jacobian(x)", layout)
        require_shape(matrix, "jacobian(x)", None if isinstance(dim, RowLayout) else rows, dim)
        return matrix
    assert product is not None
    if layout != "square":
        serial(dim, "vjp, in place of jacobian,")
    name = "jvp(x, v)" if layout == "square" else "vjp(x, w)"

    def columns(X: Array) -> Array:
        results = [
            checks.exact_vector(product(local(x).copy(), v.copy()), name, held(dim)) for v in X.T
        ]
        return np.column_stack(results)

    # A filter multiplies by F and reads C through its transpose, so one of the two is enough.
    return Opaque(name, (rows, dim), columns, columns)
