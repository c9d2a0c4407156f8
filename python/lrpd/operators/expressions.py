"""The factored symmetric matrices that callers write: `Gram`, `Outer`, `Diagonal` and sums."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import Overflow
from .._types import Array
from ..arguments import checks
from ..arguments.checks import labels_of, real_array
from ..arguments.matching import Order, rearranged
from ..linalg.rows import local
from ..linalg.small import symmetrize
from ..linalg.tall import tall
from ..processes.boundary import collective, inward, require_same_split
from ..processes.channel import Channel
from ..processes.layout import RowLayout
from .base import Operator
from .composite import Factored, Sum, add
from .explicit import Scaling

# Scanning a larger array would cost a good part of a projection. A NaN in one is found in the
# results of the first pass over it instead.
_SCAN_LIMIT = 2**22


class Structured(ABC):
    """A symmetric matrix that is never formed. Sums and scalar multiples stay factored."""

    __array_ufunc__ = None  # so that numpy.float64(2) * self comes to __rmul__

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix, (d, d)."""

    @abstractmethod
    def _operator(self) -> Operator: ...

    def _borrowed(self) -> list[tuple[str, Array]]:
        """The caller's arrays, by name."""
        return []

    @property
    def _order(self) -> Order | None:
        """The order of the rows, if they came with labels."""
        return None

    def _in_order(self, order: Order | None, name: str) -> Structured:
        return self

    def _with_rows(self, rows: int | None, name: str) -> Structured:
        """The matrix with its arrays split by these rows, or as a caller holds them."""
        if rows is not None:
            require_same_split(self.shape[0], rows, name, "the rest")
        return self

    @property
    def __rows__(self) -> int | None:
        return self.shape[0]

    @collective
    def __matmul__(self, x: ArrayLike) -> Array:
        """The product with x, of shape (d,) or (d, m), in time linear in d."""
        dim = self.shape[0]
        vectors = inward(real_array(x, "x"), dim, "x")
        if vectors.ndim not in (1, 2) or len(vectors) != dim:
            raise ValueError(
                f"x must have shape ({dim},) or ({dim}, m), but has shape {vectors.shape}"
            )
        if (order := self._order) is not None and (labels := labels_of(x)) is not None:
            places = order.places(labels.along([0]), "x")
            vectors = vectors if places is None else vectors[places]
        if not vectors.size:
            return np.empty(vectors.shape)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._operator().apply(tall(vectors)).new_array().reshape(vectors.shape)
        except Overflow:
            checks.require_finite(vectors, "x")
            require_finite_factors(self, "the matrix")
            raise ValueError("the result overflows float64; rescale x") from None

    def __rmatmul__(self, x: ArrayLike) -> Array:
        rows, labels = checks.labelled_array(x, "x")
        if labels is not None and rows.ndim and self._order is not None:
            rows = rearranged(rows, self._order.places(labels.along([rows.ndim - 1]), "x"))
        return (self @ rows.T).T

    __pandas_priority__ = 5000  # so that a frame times this comes to __rmatmul__ too

    def to_dense(self) -> Array:
        """The matrix as a (d, d) array."""
        return symmetrize(self @ np.eye(self.shape[0]), in_place=True)

    def __add__(self, other: Structured) -> Structured:
        if not isinstance(other, Structured):
            return NotImplemented
        if isinstance(rows := self.shape[0], RowLayout) != isinstance(other.shape[0], RowLayout):
            rows = rows if isinstance(rows, RowLayout) else other.shape[0]
            return self._with_rows(rows, "the sum") + other._with_rows(rows, "the sum")
        if other.shape != self.shape:
            raise ValueError(f"cannot add matrices of shapes {self.shape} and {other.shape}")
        other = other._in_order(self._order, "a term of the sum")
        return Combination([*self._weighted(), *other._weighted()])

    def __radd__(self, other: int) -> Structured:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: Structured) -> Structured:
        return self + -other if isinstance(other, Structured) else NotImplemented

    def __neg__(self) -> Structured:
        return self * -1.0

    def __mul__(self, scalar: float) -> Structured:
        if isinstance(scalar, Structured):
            return NotImplemented
        by = checks.number(scalar, "the multiplier of a matrix")
        return Combination([(by * weight, term) for weight, term in self._weighted()])

    __rmul__ = __mul__

    def __truediv__(self, scalar: float) -> Structured:
        return self * (1.0 / checks.number(scalar, "the divisor of a matrix"))

    def _weighted(self) -> list[tuple[float, Structured]]:
        return [(1.0, self)]

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {array.shape}" for name, array in self._borrowed())
        return f"{type(self).__name__}({shapes})"


class _Borrower(Structured):
    """A matrix made of a caller's arrays."""

    def __init__(self, arrays: dict[str, Array], *given: Any) -> None:
        """The arrays were `given` so, perhaps with labels."""
        self._arrays, self._rows = arrays, None
        for (name, array), labels in zip(arrays.items(), map(labels_of, given), strict=True):
            if array.size <= _SCAN_LIMIT and not Channel.any_is_open:  # or else all scan together
                checks.require_finite(array, name)
            labels = labels and (labels.squeezed() if array.ndim == 1 else labels).along([0])
            self._rows = self._rows or Order.of(labels, name)
            if self._rows and (places := self._rows.places(labels, name)) is not None:
                arrays[name] = array[places]

    @property
    def _order(self) -> Order | None:
        return self._rows

    def _in_order(self, order: Order | None, name: str) -> Structured:
        places = order and self._rows and order.places(self._rows.labels, name)
        if places is None:
            return self
        twin = copy.copy(self)
        twin._arrays, twin._rows = {key: x[places] for key, x in self._arrays.items()}, order
        return twin

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix, (d, d)."""
        dim = next(iter(self._arrays.values())).shape[0]
        return dim, dim

    def _with_rows(self, rows: int | None, name: str) -> Structured:
        twin = copy.copy(self)
        twin._arrays = {
            key: inward(local(x), rows, f"{key} in {name}") for key, x in self._arrays.items()
        }
        return twin

    def _borrowed(self) -> list[tuple[str, Array]]:
        return list(self._arrays.items())


def _factor(value: ArrayLike, name: str) -> Array:
    """A process may hold none of its rows."""
    array = real_array(value, name)
    if Channel.any_is_open and array.ndim in (1, 2) and not len(array):
        return array if array.ndim == 2 else array[:, None]
    return checks.matrix(array, name, "(d, r)")


class Gram(_Borrower):
    """The matrix G Gᵀ, which is never formed.

    Parameters
    ----------
    G : (d, r) array_like
        The factor. It is read in place, in any order, as float64 or float32.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> Q = lrpd.Gram(np.ones((2, 1))) + lrpd.Diagonal([1.0, 2.0])
    >>> Q.to_dense().tolist()
    [[2.0, 1.0], [1.0, 3.0]]
    """

    def __init__(self, G: ArrayLike) -> None:
        super().__init__({"G": _factor(G, "G")}, G)

    def _operator(self) -> Operator:
        return Factored(tall(self._arrays["G"]), 1.0)


class Outer(_Borrower):
    """The matrix D Bᵀ + B Dᵀ, which is never formed.

    Parameters
    ----------
    D, B : (d, r) array_like
        The factors, which are read in place.

    Examples
    --------
    >>> import lrpd
    >>> lrpd.Outer([[1.0], [2.0]], [[1.0], [1.0]]).to_dense().tolist()
    [[2.0, 3.0], [3.0, 4.0]]
    """

    def __init__(self, D: ArrayLike, B: ArrayLike) -> None:
        left, right = _factor(D, "D"), _factor(B, "B")
        if left.shape != right.shape:
            raise ValueError(
                f"D and B must have one shape, but have {left.shape} and {right.shape}"
            )
        super().__init__({"D": left, "B": right}, D, B)

    def _operator(self) -> Operator:
        half = Factored(tall(self._arrays["D"]), 1.0, tall(self._arrays["B"]))
        return Sum([half, half.T])


class Diagonal(_Borrower):
    """The matrix diag(v), which is never formed.

    Sums and scalar multiples of `Diagonal`, `Gram` and `Outer` stay factored.

    Parameters
    ----------
    v : (d,) array_like
        The diagonal.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> (2.0 * lrpd.Diagonal([1.0, 2.0, 3.0]) @ np.ones(3)).tolist()
    [2.0, 4.0, 6.0]
    """

    def __init__(self, v: ArrayLike) -> None:
        values = checks.flat(real_array(v, "v"))
        if values.ndim != 1 or not (values.size or Channel.any_is_open):
            raise ValueError(f"v must be a non-empty vector, but has shape {values.shape}")
        super().__init__({"v": values}, v)

    def _operator(self) -> Operator:
        return Scaling(self._arrays["v"].astype(np.float64, order="C", copy=False))


class Combination(Structured):
    """A weighted sum of structured matrices."""

    def __init__(self, terms: list[tuple[float, Structured]]) -> None:
        self._terms = terms

    @property
    def shape(self) -> tuple[int, int]:
        return self._terms[0][1].shape

    def _operator(self) -> Operator:
        return add(*(term._operator().scaled(weight) for weight, term in self._terms))

    @property
    def _order(self) -> Order | None:
        return next(filter(None, (term._order for _, term in self._terms)), None)

    def _in_order(self, order: Order | None, name: str) -> Structured:
        if order is None or self._order is None or order.places(self._order.labels, name) is None:
            return self
        if any(term._order is None for _, term in self._terms):
            raise ValueError(
                f"{name} is in another order than {order.source}, and only some of its terms have "
                "labels; give all of them labels, or put them in one order"
            )
        return Combination([(weight, term._in_order(order, name)) for weight, term in self._terms])

    def _with_rows(self, rows: int | None, name: str) -> Structured:
        return Combination([(weight, term._with_rows(rows, name)) for weight, term in self._terms])

    def _weighted(self) -> list[tuple[float, Structured]]:
        return self._terms

    def _borrowed(self) -> list[tuple[str, Array]]:
        return [named for _, term in self._terms for named in term._borrowed()]

    def __repr__(self) -> str:
        return " + ".join(f"{weight:g} * {term!r}" for weight, term in self._terms)


def require_finite_factors(value: Any, name: str) -> None:
    """Scans every array that `value` borrows, however large."""
    if isinstance(value, Structured):
        for part, array in value._borrowed():
            checks.require_finite(array, f"{part} in {name}")


def operator_of(H: Structured) -> Operator:
    return H._operator()


def order_of_rows(H: Structured) -> Order | None:
    return H._order


def with_rows_in_order(H: Structured, order: Order | None, name: str) -> Structured:
    return H._in_order(order, name)


def with_rows(H: Structured, rows: int | None, name: str) -> Structured:
    return H._with_rows(rows, name)


def weighted_terms(H: Structured) -> list[tuple[float, Structured]]:
    return H._weighted()


def borrowed_arrays(H: Structured) -> dict[str, Array]:
    return dict(H._borrowed())
