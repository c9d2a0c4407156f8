"""Sums and products of operators."""

from __future__ import annotations

from functools import reduce
from operator import add as plus
from typing import NamedTuple

from .._caching import cached_property
from ..diagonals.base import Diag
from ..diagonals.isotropic import ABSENT
from ..linalg.rows import full
from ..linalg.tall import Tall, total
from .base import Action, Operator
from .explicit import Dense, Explicit, Scaling, Sparse, from_entries
from .factored import Factored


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

    def action(self, U: Tall, with_diagonal: bool, *, evened: bool = False) -> Action:
        actions = [term.action(U, with_diagonal, evened=evened) for term in self.terms]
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
