"""Low-rank matrices, kept as their tall factors."""

from __future__ import annotations

from .._caching import cached_property
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.blocks import Blocks
from ..diagonals.diagonal import Diagonal
from ..diagonals.isotropic import ABSENT, as_diag
from ..linalg.small import symmetrize
from ..linalg.sweep import Sweep, inner, row_dots
from ..linalg.tall import Tall
from .base import Action, Operator


class Factored(Operator):
    """left · core · rightᵀ, where the core is a small matrix or a number."""

    estimated = False

    def __init__(self, left: Tall, core: float | Array, right: Tall | None = None) -> None:
        self.left = left
        self.core = core
        self.right = right or left
        self.shape = (left.rows, self.right.rows)
        self.is_gram = self.left is self.right and isinstance(core, float)  # times a number

    def apply(self, X: Tall) -> Tall:
        return self.left @ self.mix(inner(self.right, X))

    def mix(self, small: Array) -> Array:
        """core · small"""
        if isinstance(self.core, float):
            return small if self.core == 1.0 else self.core * small
        return self.core @ small

    @property
    def weighted_left(self) -> Tall:
        """left · core"""
        return (
            self.left.scaled(self.core) if isinstance(self.core, float) else self.left @ self.core
        )

    @property
    def T(self) -> Operator:
        core = self.core if isinstance(self.core, float) else self.core.T
        return Factored(self.right, core, self.left)

    def scaled(self, by: float) -> Operator:
        return Factored(self.left, by * self.core, self.right)

    @cached_property
    def diagonal(self) -> Diag:
        return Diagonal(row_dots(self.weighted_left, self.right))

    def _blocks(self, block: int) -> Diag:
        with Sweep(self.size) as sweep:
            return Blocks.of(0.0, self.size, block).part_of(self.weighted_left, self.right, sweep)

    def action(self, U: Tall, with_diagonal: bool, *, evened: bool = False) -> Action:
        """One pass over the factors: the product stays a formula, and the core is small algebra."""
        diagonal = squares = None
        with Sweep(U.rows) as sweep:
            right = sweep.inner(self.right, U)
            left = right if self.left is self.right else sweep.inner(self.left, U)
            if with_diagonal and "diagonal" not in vars(self):
                if evened and self.is_gram:
                    squares = sweep.squared_norm(self.left)
                else:
                    diagonal = sweep.row_dots(self.weighted_left, self.right)
        if diagonal is not None:
            self.diagonal = Diagonal(diagonal)
        mixed = self.mix(right)
        product, core = self.left @ mixed, left.T.dot(mixed)
        core = core if mixed is left else symmetrize(core)  # NumPy mirrors a product Aᵀ A
        if squares is not None:
            return Action(product, core, as_diag(self.core * float(squares) / U.rows))
        return Action(product, core, self.diagonal if with_diagonal else ABSENT)
