"""An array for one step of some data, which keeps their labels for arithmetic with them."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from ..arguments import checks
from ..arguments.labels import Labels
from ..arguments.matching import Order, rearranged
from ..arguments.netcdf import is_variable, labels_of_variable
from ..arguments.results import Labelling
from ..arguments.tables import collected, is_table
from .gaps.filled import as_table


class Offset(np.ndarray):
    """A plain array, but that labelled data are matched by label when it is added or subtracted."""

    labels: Labels | None = None  # which no view or result inherits
    __pandas_priority__ = 5000  # so that a table leaves the arithmetic to it

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __reduce__(self) -> tuple[Any, ...]:
        return labelled, (np.asarray(self), self.labels)

    def __deepcopy__(self, memo: Any) -> Any:
        return labelled(np.array(self), self.labels)

    # What xarray looks for in an operand. It aligns only its own arrays, and never hands an
    # operation over, so the other operand is found as the `self` of the method that asks. Should
    # that fail, xarray refuses coordinates in another order.
    @property
    def variable(self) -> Any:
        return self._field(sys._getframe(1).f_locals.get("self")).variable

    @property
    def coords(self) -> Any:
        return self._field(sys._getframe(1).f_locals.get("self")).coords

    def _field(self, other: Any) -> Any:
        xarray, own = sys.modules.get("xarray"), self.labels
        if own is not None and xarray is not None and isinstance(other, xarray.DataArray):
            dims = own.names if set(own.names) <= set(other.dims) else other.dims[-len(own.shape) :]
            if len(dims) == len(own.shape):
                given = labels_of_variable(other).along(map(other.dims.index, dims))
                return xarray.DataArray(self._following(given).reshape(given.shape), dims=dims)
        if own is None or None in own.names or xarray is None:
            raise AttributeError("this offset is no field")
        table = np.asarray(self).reshape(1, -1)
        field = Labelling(None, own).to_xarray(np.arange(1), None, mean=table)["mean"]
        return field.isel({field.dims[0]: 0}, drop=True)

    def _following(self, given: Labels) -> Array:
        places = Order(given, "the data").places(self.labels, "offset", more=True)
        return rearranged(np.asarray(self).reshape(-1), places)

    @staticmethod
    def _in_same_order(variable: Any, own: Labels) -> Array:
        """The values of a file's variable, which lose their labels in arithmetic."""
        values, given = checks.real_array(variable, "the data"), labels_of_variable(variable)
        step = given.along(range(len(given.shape))[-len(own.shape) :])
        if Order(own, "offset").places(step, "the data") is not None:
            raise ValueError(
                "the data have their coordinates in another order than offset, and a file's "
                "variable cannot keep its labels; open it with xarray"
            )
        return values

    def _combined(self, other: Any, operation: Callable[[Any, Any], Any]) -> Any:
        """operation(offset, other), where a table keeps its type and its column of dates."""
        if self.labels is not None and is_variable(other) and not is_table(other):
            if hasattr(other, "coords"):
                return operation(self._field(other), other)
            return operation(np.asarray(self), self._in_same_order(other, self.labels))
        if self.labels is None or not is_table(other):
            return operation(np.asarray(self), other)
        values, labels = checks.labelled_array(other := collected(other), "the data")
        assert labels is not None
        if values.ndim == 1:  # one step, or else one series
            is_step = Order(labels, "").is_shuffled(self.labels)
            return operation(self._following(labels) if is_step else np.asarray(self), other)
        offset = self._following(labels.along([1]))
        if hasattr(other, "isna") and other.shape == values.shape:
            return operation(offset, other)
        return as_table(operation(offset, values), np.ones(values.shape, bool), labels, other)


def _delegate(name: str, operation: Callable[[Any, Any], Any]) -> None:
    setattr(Offset, f"__{name}__", lambda x, other: x._combined(other, operation))
    setattr(Offset, f"__r{name}__", lambda x, y: x._combined(y, lambda a, b: operation(b, a)))


for _name in ("add", "sub", "mul", "truediv"):
    _delegate(_name, getattr(operator, _name))


def labelled(values: Array, labels: Labels | None) -> Array:
    if labels is None or not labels.has_keys:
        return checks.frozen(values)
    offset = checks.frozen(values).view(Offset)
    offset.labels = labels
    return offset
