"""An array for one step of some data, which keeps their labels for arithmetic with them."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from ..arguments import checks
from ..arguments.labels import Labels, labels_of
from ..arguments.matching import Order, rearranged
from ..arguments.results import Labelling


class Offset(np.ndarray):
    """A plain array, but that pandas data are matched by label when it is added or subtracted."""

    labels: Labels | None = None  # which no view or result inherits
    __pandas_priority__ = 5000  # so that a table leaves the arithmetic to it

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __reduce__(self) -> tuple[Any, ...]:
        return labelled, (np.asarray(self), self.labels)

    def __deepcopy__(self, memo: Any) -> Any:
        return labelled(np.array(self), self.labels)

    @property
    def variable(self) -> Any:
        """With `coords`, what xarray looks for in an operand. It matches axes by name, and refuses
        coordinates in another order."""
        return self._field().variable

    @property
    def coords(self) -> Any:
        return self._field().coords

    def _field(self) -> Any:
        if self.labels is None or None in self.labels.names or "xarray" not in sys.modules:
            raise AttributeError("this offset is no field")
        table = np.asarray(self).reshape(1, -1)
        field = Labelling(None, self.labels).to_xarray(np.arange(1), None, mean=table)["mean"]
        return field.isel({field.dims[0]: 0}, drop=True)

    def _matched(self, other: Any) -> Array:
        values, given = np.asarray(self), labels_of(other)
        if self.labels is None or given is None or not hasattr(other, "isna"):
            return values
        order, own = Order.of(given.along([other.ndim - 1]), "the data"), self.labels
        if order is None or (other.ndim == 1 and not order.is_shuffled(own)):
            return values
        return rearranged(values.reshape(-1), order.places(own, "offset", more=True))


def _delegate(name: str, operation: Callable[[Any, Any], Any]) -> None:
    setattr(Offset, f"__{name}__", lambda x, other: operation(x._matched(other), other))
    setattr(Offset, f"__r{name}__", lambda x, other: operation(other, x._matched(other)))


for _name in ("add", "sub", "mul", "truediv"):
    _delegate(_name, getattr(operator, _name))


def labelled(values: Array, labels: Labels | None) -> Array:
    if labels is None or not labels.has_keys:
        return checks.frozen(values)
    offset = checks.frozen(values).view(Offset)
    offset.labels = labels
    return offset
