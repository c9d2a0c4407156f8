"""Low-rank matrices, and sums and products of operators."""

from __future__ import annotations

from functools import reduce
from operator import add as plus
from typing import Any, NamedTuple, cast

import numpy as np

from .._caching import cached_property
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.blocks import Blocks
from ..diagonals.diagonal import ABSENT, DiagonalMatrix, as_diag
from ..linalg.rows import full
from ..linalg.small import symmetrize
from ..linalg.sweep import Sweep, inner, row_dots
from ..linalg.tall import Tall, tall, total
from .base import Action, Operator
from .explicit import Dense, Explicit, Scaling, Sparse, from_entries
from .probing import row_products
from .split import scaled_columns

_STRIP = 1024  # rows at once, which bounds the dense product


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
        core = self.core
        return self.left.scaled(core) if isinstance(core, float) else self.left @ core

    @property
    def T(self) -> Operator:
        core = self.core if isinstance(self.core, float) else self.core.T
        return Factored(self.right, core, self.left)

    def scaled(self, by: float) -> Operator:
        return Factored(self.left, by * self.core, self.right)

    @cached_property
    def diagonal(self) -> Diag:
        return DiagonalMatrix(row_dots(self.weighted_left, self.right))

    def _blocks(self, block: int) -> Diag:
        with Sweep(self.size) as sweep:
            return Blocks.of(0.0, self.size, block).part_of(self.weighted_left, self.right, sweep)

    def action(self, U: Tall, with_diagonal: bool, *, trace_only: bool = False) -> Action:
        """One pass over the factors: the product stays a formula, and the core is small algebra."""
        diagonal = squares = None
        with Sweep(U.rows) as sweep:
            right = sweep.inner(self.right, U)
            left = right if self.left is self.right else sweep.inner(self.left, U)
            if with_diagonal and "diagonal" not in vars(self):
                if trace_only and self.is_gram:
                    squares = sweep.squared_norm(self.left)
                else:
                    diagonal = sweep.row_dots(self.weighted_left, self.right)
        if diagonal is not None:
            self.diagonal = DiagonalMatrix(diagonal)
        mixed = self.mix(right)
        product, core = self.left @ mixed, left.T.dot(mixed)
        core = core if mixed is left else symmetrize(core)  # NumPy mirrors a product Aᵀ A
        if squares is not None:
            return Action(product, core, as_diag(self.core * float(squares) / U.rows))
        return Action(product, core, self.diagonal if with_diagonal else ABSENT)


class Sum(Operator):
    def __init__(self, terms: list[Operator]) -> None:
        self.terms = terms
        self.shape = next(term.shape for term in terms if term.shape)

    def apply(self, X: Tall) -> Tall:
        image = total(term.apply(X.raw) for term in self.terms)
        return image if X.mix is None else image.mixed(X.mix)

    @cached_property
    def T(self) -> Operator:
        return Sum([term.T for term in self.terms])

    def scaled(self, by: float) -> Operator:
        return Sum([term.scaled(by) for term in self.terms])

    @cached_property
    def diagonal(self) -> Diag:
        return reduce(plus, (term.diagonal for term in self.terms))

    def _blocks(self, block: int) -> Diag:
        return reduce(plus, (term.part(block) for term in self.terms))

    def parted_by(self, block: int) -> tuple[Diag, Operator | None]:
        if block == 1:
            return self._parted
        known = vars(self).setdefault("_partings", {})
        if block not in known:
            parts = [term.parted_by(block) for term in self.terms]
            others = [rest for _, rest in parts if rest is not None]
            known[block] = sum((D for D, _ in parts), ABSENT), add(*others) if others else None
        return known[block]

    @cached_property
    def _parted(self) -> tuple[Diag, Operator | None]:
        known = [term.diagonal for term in self.terms if isinstance(term, Scaling)]
        others = [term for term in self.terms if not isinstance(term, Scaling)]
        return sum(known, ABSENT), add(*others) if others else None

    @property
    def parted(self) -> tuple[Diag, Operator | None]:
        return self._parted

    @property
    def estimated(self) -> bool:
        return any(term.estimated for term in self.terms)

    def action(self, U: Tall, with_diagonal: bool, *, trace_only: bool = False) -> Action:
        actions = [term.action(U, with_diagonal, trace_only=trace_only) for term in self.terms]
        return Action(*(reduce(plus, parts) for parts in zip(*actions, strict=True)))


class Product(Operator):
    """The product of `factors`. Its diagonal is probed unless it is given."""

    def __init__(self, factors: list[Operator], diagonal: Diag | None = None) -> None:
        self.factors = factors
        shapes = [factor.shape for factor in factors if factor.shape]
        self.shape = (shapes[0][0], shapes[-1][1]) if shapes else None
        self._given_diagonal = diagonal
        if diagonal is not None:
            self.diagonal = diagonal

    def apply(self, X: Tall) -> Tall:
        for factor in reversed(self.factors):
            X = factor.apply(X)
        return X

    @cached_property
    def T(self) -> Operator:
        return Product([factor.T for factor in reversed(self.factors)], self._given_diagonal)

    def scaled(self, by: float) -> Operator:
        diagonal = None if self._given_diagonal is None else by * self._given_diagonal
        return Product([Scaling(by), *self.factors], diagonal)

    @property
    def estimated(self) -> bool:
        return self._given_diagonal is None and super().estimated


def summands(operator: Operator) -> list[Operator]:
    return operator.terms if isinstance(operator, Sum) else [operator]


def add(*operators: Operator) -> Operator:
    """The sum, flattened, with its diagonal terms merged."""
    terms = [term for operator in operators for term in summands(operator)]
    diagonals = [term.diagonal for term in terms if isinstance(term, Scaling)]
    diagonal = reduce(plus, diagonals) if diagonals else ABSENT
    terms = [term for term in terms if not isinstance(term, Scaling)]
    if not terms or not diagonal.is_absent:
        terms.append(Scaling(diagonal))
    return terms[0] if len(terms) == 1 else Sum(terms)


def multiply(left: Operator, right: Operator) -> Operator:
    """left · right, kept as simple as its factors allow."""
    for number, other in ((left, right), (right, left)):
        if number.shape is None:
            by = number.diagonal.mean()
            return other if by == 1.0 else other.scaled(by) if by else Scaling(0.0)
    if isinstance(left, Sum) or isinstance(right, Sum):
        return add(*(multiply(a, b) for a in summands(left) for b in summands(right)))
    if isinstance(right, Factored):
        return Factored(left.apply(right.left).stored(), right.core, right.right)
    if isinstance(left, Factored):
        return Factored(left.left, left.core, right.T.apply(left.right).stored())
    if isinstance(left, Scaling) and isinstance(right, Scaling):
        return Scaling(left.diagonal * right.diagonal)
    if isinstance(left, Scaling) and isinstance(right, Sparse):
        return right.rescaled(left.diagonal.entries(left.size))
    if isinstance(left, Sparse) and isinstance(right, Scaling):
        return left.rescaled(full(left.size, 1.0), right.diagonal.entries(right.size))
    if isinstance(left, Scaling) and isinstance(right, Dense):
        return Dense(left.diagonal.entries(left.size)[:, None] * right.matrix)
    if isinstance(left, Explicit) and isinstance(right, Explicit):
        cheap = isinstance(left, Scaling) or isinstance(right, Scaling)
        if cheap or (isinstance(left, Dense) and isinstance(right, Dense)):
            return from_entries(left.entries(left.size) @ right.entries(right.size))
    return Product([left, right])


class Parts(NamedTuple):
    """An operator, sorted by structure."""

    explicit: Explicit
    factored: list[Factored]
    other: list[Operator]


def parts_of(operator: Operator) -> Parts:
    terms = summands(operator)
    stored = [term for term in terms if isinstance(term, Explicit)] or [Scaling(0.0)]
    if len(stored) > 1:
        stored.sort(key=lambda term: isinstance(term, Scaling))
        stored = [reduce(lambda total, term: total.plus(term, operator.size), stored)]
    factored = [term for term in terms if isinstance(term, Factored)]
    other = [term for term in terms if not isinstance(term, Explicit | Factored)]
    return Parts(stored[0], factored, other)


def congruence(C: Operator, W: Operator) -> Operator:
    """Cᵀ W C for a symmetric W."""
    if isinstance(C, Scaling):
        return multiply(C, multiply(W, C))
    if isinstance(C, Dense) and C.size < C.matrix.shape[1]:
        left = tall(C.matrix.T).stored()
        if isinstance(W, Scaling) and W.diagonal.extent()[0] >= 0:
            return Factored(tall(C.entries(0).T * np.sqrt(W.diagonal.weights)).stored(), 1.0)
        return Factored(left, W.to_dense(C.size))
    if isinstance(C, Dense):
        return Dense(C.T.apply(W.apply(tall(C.matrix))).new_array())
    if isinstance(W, Sum):
        return add(*(congruence(C, term) for term in W.terms))
    if isinstance(W, Factored):
        left = C.T.apply(W.left).stored()
        return Factored(left, W.core, left if W.right is W.left else C.T.apply(W.right).stored())
    if isinstance(C, Sparse) and isinstance(W, Scaling):
        weights = W.diagonal.entries(C.size)
        if C.has_short_rows():
            return _compact(C.gram(weights))
        diagonal = C.squared().T.apply(tall(weights)).new_array()[:, 0]
        return Product([C.T, W, C], DiagonalMatrix(diagonal))
    if isinstance(C, Sparse) and isinstance(W, Dense):
        diagonal = quadratic_forms(C.matrix.T.tocsr(), W.entries(0))
        return Product([C.T, W, C], DiagonalMatrix(diagonal))
    return Product([C.T, W, C])


def _compact(matrix: Sparse) -> Operator:
    is_diagonal = np.count_nonzero(matrix.diagonal.weights) == matrix.row_lengths().sum()
    return Scaling(matrix.diagonal) if is_diagonal else matrix


def quadratic_forms(vectors: Any, W: Array) -> Array:
    """vᵀ W v for each sparse row v."""
    forms = np.zeros(vectors.shape[0])
    occupied = np.flatnonzero(np.diff(vectors.indptr))
    for first in range(0, len(occupied), _STRIP):
        rows = occupied[first : first + _STRIP]
        forms[rows] = np.ravel(vectors[rows].multiply(vectors[rows] @ W).sum(axis=1))
    return forms


def blocks_of_congruence(F: Operator, D: Diag, dim: int) -> Diag:
    """The part of F D Fᵀ in the blocks of D. It is probed unless the entries of F are known."""
    if D.block == 1 and isinstance(F, Explicit):
        return DiagonalMatrix(F.squares.apply(tall(D.entries(dim))).new_array()[:, 0])
    if isinstance(F, Sparse):
        return scaled_columns(F, D**0.5, dim).row_products(D.block)
    return row_products(F.apply, dim, D)


def keeps_blocks(F: Operator, block: int) -> bool:
    """Whether F D Fᵀ is known to have the blocks of D, for every D with blocks of this size."""
    if F.as_blocks(block) is not None:
        return True
    if block > 1 or not isinstance(F, Sparse) or F.row_lengths().sum() > F.size:
        return False
    return bool(cast(Sparse, F.T).row_lengths().max() <= 1)  # as in a shift
