"""Low rank plus diagonal of any width and sign: a covariance between two truncations."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import Overflow
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.blocks import diagonal_blocks
from ..diagonals.diagonal import ABSENT
from ..linalg import cores, small
from ..linalg.bases import qr, widened
from ..linalg.draws import probes
from ..linalg.memory import require_memory
from ..linalg.precision import AMPLIFIED_ROUNDING, LOOSE_ROUNDING
from ..linalg.rows import held, identity, own, whole
from ..linalg.small import largest, reciprocal
from ..linalg.sweep import Sweep, column_dots, inner, quadratic
from ..linalg.tall import Tall, hstack, tall
from ..operators.base import Operator
from ..operators.composite import Factored, add
from ..operators.split import diag_operator

SAME_CORRELATION = 1e-7  # about what a square root of a singular matrix leaves of its rounding


class Factors(NamedTuple):
    """L K Lᵀ + D, with a symmetric K and any kind of D."""

    L: Tall
    K: Array
    D: Diag

    @classmethod
    def of_diagonal(cls, D: Diag, dim: int) -> Factors:
        """D alone, with one column of zeros that `plus` leaves out."""
        return cls(tall(own(np.broadcast_to(0.0, (held(dim), 1)), dim)), np.zeros((1, 1)), D)

    @classmethod
    def of_dense(cls, matrix: Array, block: int = 1) -> Factors:
        """A dense matrix as factors with L = I. A process passes its own rows of it."""
        dim, K = matrix.shape[0], small.symmetrize(whole(matrix))
        D = diagonal_blocks(K, dim, block).at_least(0.0)
        (-D).add_to(K)
        return cls(tall(identity(dim)), K, D)

    @property
    def dim(self) -> int:
        return self.L.rows

    @property
    def rank(self) -> int:
        return self.L.cols

    def apply(self, X: Tall) -> Tall:
        return self.L @ (self.K @ inner(self.L, X)) + X.scaled(self.D)

    def operator(self) -> Operator:
        return add(Factored(self.L, self.K), diag_operator(self.D))

    def diagonal(self) -> Array:
        return quadratic(self.L, self.K, self.D.weights)

    def variances(self) -> Array:
        """The diagonal, with what rounding left below zero removed."""
        return quadratic(self.L, self.K, self.D.weights, floor=0.0)

    def part(self) -> Diag:
        """The diagonal, or its blocks, with what rounding left below zero removed."""
        with Sweep(self.dim) as sweep:
            return self.D.plus_part(self.L, self.K, sweep, definite=True)

    def stored(self) -> Factors:
        return self._replace(L=self.L.stored())

    def to_dense(self) -> Array:
        """The whole d × d matrix, on every process."""
        require_memory(self.dim**2, "a dense matrix", "use products with @, or diagonal()")
        L = whole(self.L.array())
        dense = small.symmetrize(L.dot(self.K) @ L.T, in_place=True)
        self.D.add_to(dense)
        return dense

    def require_finite(self) -> None:
        if not math.isfinite(largest(self.K) + self.D.magnitude()):
            raise Overflow

    def plus(self, other: Factors) -> Factors:
        D = self.D if other.D.is_absent else self.D + other.D
        if largest(other.K) == 0.0:
            return Factors(self.L, self.K, D)
        return Factors(hstack([self.L, other.L]), small.block_diagonal(self.K, other.K), D)

    def times(self, number: float) -> Factors:
        return self if number == 1.0 else Factors(self.L, number * self.K, number * self.D)

    def matches(self, times: Callable[[Tall], Tall], variances: Array) -> bool:
        """Whether this is, but for rounding, the matrix with these products and variances."""
        weights = 1.0 / np.sqrt(np.where(variances > 0.0, variances, np.inf))
        z = probes(self.L.rows, 1).scaled(weights).stored()
        image = times(z).scaled(weights).array()
        apart = (self.apply(z).scaled(weights) - tall(image)).array()
        return largest(apart) <= SAME_CORRELATION * max(largest(image), 1.0)

    def agrees_with(self, other: Factors) -> bool:
        """Whether L, K and D each agree to rounding, but for the signs of the columns.

        Each entry counts in its own units, so that no small variance can differ unseen.
        """
        (L, K, D), sizes = self, np.sqrt(np.abs(self.K.diagonal()))
        allowed = LOOSE_ROUNDING * sizes[:, None] * sizes
        if K.shape != other.K.shape or np.any(abs(abs(K) - abs(other.K)) > allowed):
            return False
        if D.generality != other.D.generality:
            return False
        if np.any(abs(D.values - other.D.values) > LOOSE_ROUNDING * abs(D.values)):
            return False
        weights = reciprocal(np.sqrt(self.variances()))
        X, Y = L.scaled(weights), other.L.scaled(weights)
        signs = np.where(column_dots(X, Y) < 0.0, -1.0, 1.0)
        difference = X - Y @ np.diag(signs)
        with Sweep(self.dim) as sweep:
            moved, lengths = sweep.column_dots(difference, difference), sweep.column_dots(X, X)
        is_same_core = np.all(abs(K - signs[:, None] * other.K * signs) <= allowed)
        return bool(is_same_core and np.all(moved <= AMPLIFIED_ROUNDING**2 * lengths))

    def narrowed(self) -> Factors:
        """Equal factors with no more columns than rows."""
        if self.L.cols <= self.L.rows:
            return self
        core = small.congruence(whole(self.L.array()), self.K)
        return Factors(tall(identity(self.dim)), core, self.D)

    def orthonormalized(self) -> Factors:
        V, T = qr(self.L)
        return Factors(tall(V), small.congruence(T, self.K), self.D)

    # The rest is for an orthonormal L.

    def on(self, V: Tall) -> Factors:
        """Equal factors on a basis V that begins with the columns of L."""
        K = np.zeros((V.cols, V.cols))
        K[: len(self.K), : len(self.K)] = self.K
        return Factors(V, K, self.D)

    def minus(self, narrower: Factors) -> Factors:
        """The difference from a matrix whose basis is the beginning of L."""
        return Factors(self.L, self.K - narrower.on(self.L).K, self.D - narrower.D)

    def distance(self, other: Factors) -> float:
        """‖self − other‖ in the Frobenius norm, without a difference of squares."""
        V = widened(self.L, other.L)
        T = inner(V, other.L)
        return Factors(V, T @ other.K @ T.T, other.D).minus(self).norm()

    def projected(self) -> Array:
        """The Galerkin projection Lᵀ (L K Lᵀ + D) L."""
        return self.K + self.D.along(self.L)

    def norm(self) -> float:
        """The Frobenius norm."""
        along = self.D.along(self.L)
        overall = self.D.norm(self.L.rows)
        outside = 0.0
        if overall and self.L.cols < self.L.rows:
            outside = overall * math.sqrt(max(1.0 - (small.norm(along) / overall) ** 2, 0.0))
        return math.hypot(small.norm(self.K + along), outside)


def combine(P: Factors, information: Factors) -> Factors:
    """(P⁻¹ + information)⁻¹, exactly, for two semi-definite matrices that may be singular."""
    L, K, D = P
    left, rows = 1.0 / (1.0 + D * information.D), information.L
    D = (left * D).symmetric
    with Sweep(L.rows) as sweep:
        J = (information.D * left).between(L, L, sweep)
        H, W = left.between(rows, L, sweep), D.between(rows, rows, sweep)
    L, spread = L.scaled(left), rows.scaled(D)
    precision = cores.shrunk_core(information.K, W)
    if largest(K) == 0.0 and D.any():
        return Factors(spread, -precision, D)
    core = cores.shrunk_core(K, J + small.congruence(H.T, precision))
    if not D.any():
        return Factors(L, core, D.holding(ABSENT))
    columns = hstack([L - spread @ small.product(precision, H), spread])
    return Factors(columns, small.block_diagonal(core, -precision), D)
