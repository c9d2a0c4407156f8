"""Points of the state space, one or many, as the rows of an array."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._errors import warn_of_input
from .._types import Array
from ..processes.boundary import inward
from ..processes.team import Team
from .arrays import is_sequence, real_array
from .labels import Labels, labels_of, vector_labels
from .matching import Order, rearranged
from .times import time_axis

_SAMPLE_NAMES = ("sample", "samples", "draw", "member", "ensemble", "realization", "realisation")


def as_samples(value: Any, name: str) -> Array:
    """(n, d), where each sample may be a field."""
    if (rows := _labelled_rows(value, name, None)) is not None:
        return rows
    array, labels = real_array(value, name), labels_of(value)
    axis = (labels and _sample_axis(labels, name)) or 0
    if axis and array.ndim == 2:
        _warn_of_layout(name)
        return array
    return _as_rows(array, axis) if array.ndim > 2 else array


def points(value: Any, name: str, dim: int, order: Order | None) -> Array:
    """(d,) or (n, d), in the `order` of a mean."""
    if isinstance(dim, Team):
        part = inward(real_array(value, name), dim, name, -1)
        if part.ndim not in (1, 2):
            raise ValueError(f"{name} must be a vector or a matrix, but has {part.ndim} axes")
        return part
    array, labels = _labelled_rows(value, name, order), labels_of(value)
    if array is None:
        array = real_array(value, name)
    is_field = order is not None and len(order.labels.shape) == array.ndim > 1
    if array.ndim == 1 or (array.size == dim > 1 and (is_field or array.shape == (dim, 1))):
        rows, labels = array.reshape(-1), labels and labels.squeezed()
    elif array.ndim:
        axis = (labels and _axis_of_points(labels, name, dim, order)) or 0
        rows, labels = _as_rows(array, axis), labels and labels.without(axis)
    if array.ndim and order is not None:
        rows = rearranged(rows, order.places(labels, name))
    if not array.ndim or rows.shape[-1] != dim:
        raise ValueError(
            f"{name} must have shape ({dim},) or (n, {dim}), but has shape {array.shape}"
        )
    return rows


def _axis_of_points(labels: Labels, name: str, dim: int, order: Order | None) -> int | None:
    if order is not None:
        others = [n for n, title in enumerate(labels.names) if title not in order.labels.names]
        if len(others) == 1 and None not in order.labels.names:
            return others[0]
        if len(labels.shape) == 2 and order.shares_keys(labels, 0) != order.shares_keys(labels, 1):
            return int(order.shares_keys(labels, 0))
    axis = _sample_axis(labels, name)
    if not axis or math.prod(labels.shape[1:]) != dim:
        return axis
    if labels.without(axis).size == dim:
        _warn_of_layout(name)
    return 0


def _sample_axis(labels: Labels, name: str) -> int | None:
    named = [n for n, title in enumerate(labels.names) if str(title).lower() in _SAMPLE_NAMES]
    return named[0] if named else time_axis(labels, name)


def _warn_of_layout(name: str) -> None:
    warn_of_input(
        f"the rows of {name} are taken as the samples, though its time or its samples are labelled "
        "along another axis; transpose it, or pass a plain array if that is meant"
    )


def _as_rows(array: Array, axis: int) -> Array:
    array = np.moveaxis(array, axis, 0)
    return array.reshape(len(array), math.prod(array.shape[1:]))


def _labelled_rows(value: Any, name: str, order: Order | None) -> Array | None:
    """A sequence of labelled samples, in the `order`, or else in that of the first."""
    if not (is_sequence(value) and len(value) and vector_labels(value[0])):
        return None
    order = order or Order.of(vector_labels(value[0]), f"{name}[0]")
    rows = [
        rearranged(
            real_array(row, name).reshape(-1),
            order and order.places(vector_labels(row), f"{name}[{n}]"),
        )
        for n, row in enumerate(value)
    ]
    return real_array(rows, name)
