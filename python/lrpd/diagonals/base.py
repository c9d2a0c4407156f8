"""What the algorithms ask of the D in L K Lᵀ + D."""

from __future__ import annotations

import math
import operator
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias, cast

import numpy as np

from .._types import Abstract, Array, Weights
from ..linalg.roots import nonzero_columns
from ..linalg.rows import whole
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall


def _arithmetic(operation: Operation) -> Callable[[Diag, Diag | float], Diag]:
    def method(self: Diag, other: Diag | float) -> Diag:
        if isinstance(other, Diag) and other.generality > self.generality:
            return other.combined(operation, self, other)
        return self.combined(operation, self, other)

    return method


class Diag(metaclass=Abstract):
    """An immutable d × d matrix that costs O(d) to hold, to multiply and to invert.

    Sums and products are those of matrices, and of the more general kind. A number stands for its
    multiple of I, and A / B is A B⁻¹. What speaks of eigenvalues is for a symmetric D.
    """

    __slots__ = ("values",)
    __array_ufunc__ = None

    generality: ClassVar[int]  # a kind can hold those with less
    values: Any  # as NumPy holds it

    def __init__(self, values: Any) -> None:
        self.values = values

    @abstractmethod
    def combined(self, operation: Operation, left: Diag | float, right: Diag | float) -> Diag:
        """+, −, × or ÷, as a D of this kind."""

    __add__, __sub__ = _arithmetic(operator.add), _arithmetic(operator.sub)
    __mul__, __truediv__ = _arithmetic(operator.mul), _arithmetic(operator.truediv)
    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, number: float) -> Diag:
        return self.combined(operator.sub, number, self)

    def __rtruediv__(self, number: float) -> Diag:
        return self.combined(operator.truediv, number, self)

    def __neg__(self) -> Diag:
        return self * -1.0

    def __pow__(self, power: float) -> Diag:
        return self.mapped(lambda values: values**power)

    @property
    def root(self) -> Diag:
        """Some S with S Sᵀ = D, for a semi-definite D."""
        return self**0.5

    @property
    def block(self) -> int:
        """The number of consecutive states that it ties together."""
        return 1

    def holding(self, other: Diag) -> Diag:
        """Another D, converted to blocks of the same size as this one's."""
        return other

    def plus_part(self, L: Tall, K: Array, sweep: Sweep, *, definite: bool = False) -> Diag:
        """D plus the entries of L K Lᵀ that lie in its blocks, once the sweep ends.

        If the sum is `definite`, what rounding left below zero is removed.
        """
        return self.like(sweep.quadratic(L, K, self.weights, 0.0 if definite else -math.inf))

    def part_of(self, X: Tall, Y: Tall, sweep: Sweep) -> Diag:
        """The entries of X Yᵀ that lie in its blocks, once the sweep ends."""
        return self.like(sweep.row_dots(X, Y))

    @abstractmethod
    def like(self, values: Array) -> Diag:
        """A D with blocks of the same size, and these `values` for all states."""

    def with_variances(self, variances: Array, scale: Array) -> Diag:
        """Scaled on both sides, and then raised to these entries on its diagonal."""
        return self.like(variances)

    def diagonalized(self, dim: int) -> tuple[Diag | float, Array]:
        """An orthogonal V, and the eigenvalues for which it is V diag(values) Vᵀ."""
        return 1.0, self.entries(dim)

    def polar(self) -> tuple[Diag, Diag | float]:
        """A symmetric S and an orthogonal V with the product S V."""
        return self, 1.0

    def clipped(self, near: Diag, factor: float) -> Diag:
        """Brought within a `factor` of another."""
        return near.like(np.clip(self.weights, near.weights / factor, factor * near.weights))

    @property
    def T(self) -> Diag:
        return self

    @property
    def symmetric(self) -> Diag:
        """(D + Dᵀ) / 2"""
        return self

    @abstractmethod
    def mapped(self, function: Callable[[Any], Any]) -> Diag:
        """f(D), for a NumPy function f of the eigenvalues."""

    def at_least(self, floor: float) -> Diag:
        return self.mapped(lambda values: np.maximum(values, floor))

    def times(self, X: Tall) -> Tall:
        """D X, which `X.scaled(D)` also gives."""
        return X.scaled(self.values)

    @property
    def weights(self) -> Weights:
        """The entries on its diagonal."""
        return self.values

    @property
    def size(self) -> int:
        """d, or 0 if it fits any size."""
        return 0

    @property
    def is_absent(self) -> bool:
        """Whether D is known to be zero without a look at d numbers."""
        return False

    def entries(self, dim: int) -> Array:
        """`weights`, as an array that may be its own."""
        return cast(Array, self.weights)

    @abstractmethod
    def extent(self) -> tuple[float, float]:
        """The least eigenvalue and the greatest, or NaN twice if any is not finite."""

    def magnitude(self) -> float:
        """The largest absolute entry, or NaN if any is not finite."""
        return max(map(abs, self.extent()))

    def any(self) -> bool:
        return self.magnitude() != 0.0

    @abstractmethod
    def mean(self) -> float:
        """tr(D) / d"""

    def trace(self, dim: int) -> float:
        return dim * self.mean()

    @abstractmethod
    def norm(self, dim: int) -> float:
        """The Frobenius norm."""

    def along(self, V: Tall) -> Array:
        """Vᵀ D V for an orthonormal V."""
        with Sweep(V.rows) as sweep:
            return self.between(V, V, sweep)

    @abstractmethod
    def between(self, X: Tall, Y: Tall, sweep: Sweep, *, symmetric: bool = True) -> Array:
        """Xᵀ D Y, once the sweep ends. Where X is Y, it says whether D is `symmetric`."""

    def gram(self, X: Tall) -> Array:
        """Xᵀ D X"""
        return Diag.along(self, X)

    def sandwich(self, middle: Diag) -> Diag:
        """D · middle · Dᵀ"""
        return self * middle * self.T

    def sandwich_plus(self, middle: Diag, extra: Diag) -> Diag:
        return self.sandwich(middle) + extra

    def add_to(self, dense: Array) -> None:
        """Adds D to a row-major d × d array."""
        dense.ravel()[:: len(dense) + 1] += whole(self.weights)

    def dense_root(self, dim: int) -> Array:
        """A dense G with G Gᵀ = D, and no column of zeros."""
        root = np.zeros((dim, dim))
        (self**0.5).add_to(root)
        return nonzero_columns(root)

    def congruent(self, middle: Diag) -> Diag:
        """D^½ · middle · D^½"""
        return self * middle

    def taken(self, places: Array) -> Diag:
        """The rows and columns of D at these places."""
        return self

    def freeze(self) -> None:
        """Makes its arrays read-only."""
        return

    def discretized(self, a: Diag, q: Diag, h: float) -> tuple[Diag, Diag]:
        """exp(a h), and the covariance that noise of intensity q builds up over the time h."""
        widest, zero = max(a, q, key=lambda part: part.generality), 0.0 * q
        return (a * h).mapped(np.exp), widest.advanced(zero, a, q, zero, h)

    @abstractmethod
    def advanced(self, x: Diag, a: Diag, q: Diag, s: Diag, h: float) -> Diag:
        """x after the time h under ẋ = a x + x aᵀ + q − x s x, as a D of this kind."""


Operation: TypeAlias = Callable[[Any, Any], Any]


def values_of(term: Diag | float) -> Any:
    return getattr(term, "values", term)
