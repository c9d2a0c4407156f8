"""The Riccati equation on a basis, in units u that make an uneven diagonal nearly the identity.

W = u^−½ V T⁻¹ is orthonormal. It is never formed: the solution is sought along `trial` = u^½ W,
and the equation is tested on u⁻¹ `trial`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, DiagonalMatrix, Rates
from ...linalg import small
from ...linalg.bases import qr
from ...linalg.precision import CHAIN_ROUNDING
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from ...operators.base import Operator
from .sections import Sections

_LEAST_ROOM = 1e-6  # outside W, below which a weighted mean is noise
_GRAM_RANGE = 0.05  # of its eigenvalues, within which T costs no more than a digit


class Restricted(NamedTuple):
    a: Array
    q: Array
    s: Array
    # What the part of P W outside W adds to a and to q, if the diagonal is not u.
    turning: Array | float = 0.0
    noise: Array | float = 0.0


class _Term(NamedTuple):
    """How the units enter one of A, Q and S: as u⁻¹ on the left, and on the right."""

    left: bool
    right: bool

    @property
    def is_symmetric(self) -> bool:
        return self.left == self.right


_A, _Q, _S = _TERMS = _Term(True, False), _Term(True, True), _Term(False, False)


Wanted = tuple[Diag | Operator, _Term]


class WhitenedBasis:
    def __init__(
        self,
        V: Tall,
        units: Diag,
        typical: Diag,
        sections: Sections,
        equations: Iterable[Sequence[Operator]],
        diagonals: Iterable[Diag],
    ) -> None:
        """What `prepare` would find of the `equations` and `diagonals` shares the first pass."""
        self._units, self._inverse, self._sections = units, 1.0 / units, sections
        self._known: dict[Wanted, Array] = {}
        self._trial = V
        with Sweep(V.rows) as sweep:
            gram = self._inverse.between(V, V, sweep)
            self.prepare(equations, diagonals, sweep)
        values = small.eigh(gram)[0]
        if values[0] > _GRAM_RANGE * values[-1]:
            self.T: Array = np.linalg.cholesky(gram).T
            back = np.linalg.inv(self.T)
            self._trial = V.mixed(back)
            for (H, term), section in self._known.items():
                turned = back.T @ section @ back
                self._known[H, term] = small.symmetrize(turned) if term.is_symmetric else turned
        else:
            W, self.T = qr(V.scaled(units**-0.5))
            self._trial, self._known = tall(W).scaled(units**0.5), {}
        self._rest = None
        if typical is not units:
            excess = (typical - units) * self._inverse
            along = (self._inverse * excess).gram(self._trial)
            self._rest = (self._trial.scaled(excess) - self._trial @ along).stored()

    def prepare(
        self, equations: Iterable[Sequence[Operator]], diagonals: Iterable[Diag], sweep: Sweep
    ) -> None:
        """Takes the sums that `restricted` and `variances` will need of these."""
        for equation in equations:
            self._sections_of(equation, sweep)
        for D in diagonals:
            self._section(D, _Q, sweep)

    def _sections_of(self, equation: Sequence[Operator], sweep: Sweep) -> list[list[Array]]:
        return [
            [
                self._section(part, term, sweep)
                for part in H.parted_by(self._units.block)
                if part is not None
            ]
            for H, term in zip(equation, _TERMS, strict=True)
        ]

    def restricted(self, A: Operator, Q: Operator, S: Operator) -> Restricted:
        trial, rest = self._trial, self._rest
        with Sweep(trial.rows) as sweep:
            parts = self._sections_of((A, Q, S), sweep)
            if rest is not None:
                seen = S.apply(rest)
                pushed = self._inverse.between(trial, A.apply(rest), sweep)
                cross, lost = sweep.inner(trial, seen), sweep.inner(rest, seen, symmetric=True)
        a, q, s = (sum(each[1:], each[0]) for each in parts)
        return (
            Restricted(a, q, s)
            if rest is None
            else Restricted(a, q, s, -cross.T, pushed + pushed.T - lost)
        )

    def variances(self, *diagonals: Diag) -> list[Array]:
        """Each of them along W, in the units."""
        with Sweep(self._trial.rows) as sweep:
            return [self._section(D, _Q, sweep) for D in diagonals]

    def _section(self, H: Diag | Operator, term: _Term, sweep: Sweep) -> Array:
        if H is self._units and term is _Q:
            return np.eye(self._trial.cols)
        if isinstance(H, Diag) and (H.is_absent or (term is _A and not H.size)):
            return H.along(self._trial)
        if (H, term) not in self._known:
            self._known[H, term] = self._new_section(H, term, sweep)
        return self._known[H, term]

    def _new_section(self, H: Diag | Operator, term: _Term, sweep: Sweep) -> Array:
        trial, inverse = self._trial, self._inverse
        if isinstance(H, Diag):
            H = inverse * H if term.left else H
            H = H * inverse if term.right else H
            return H.between(trial, trial, sweep, symmetric=term.is_symmetric)
        if term == _S:
            return self._sections.of(H, trial, sweep, symmetric=True)
        test = trial.scaled(inverse)
        return sweep.inner(test, H.apply(test if term.right else trial), symmetric=term.right)

    def outside(self, A: Operator, Q: Operator, S: Operator) -> tuple[Rates, Array | None]:
        """Diagonals that stand for the three outside W, and W's leverages if they took any work.

        Each entry is a weighted mean of the part outside W. The least-squares fit would be no more
        accurate, and is unstable where W nearly holds a coordinate axis.
        """
        trial, inverse = self._trial, self._inverse
        raw = trial.raw
        dual = raw if trial.mix is None else raw @ (trial.mix @ trial.mix.T)
        parted = [H.parted_by(inverse.block) for H in (A, Q, S)]
        covered: list[tuple[Diag, Diag, Diag] | None] = []
        if all(H is None for _, H in parted):
            return Rates(*(known for known, _ in parted)), None
        with Sweep(raw.rows) as sweep:
            squares = inverse.part_of(raw, dual, sweep)
            for (_, H), term in zip(parted, _TERMS, strict=True):
                if H is None:
                    covered.append(None)
                    continue
                test = raw.scaled(inverse) if term.left else raw
                right = inverse.part_of(H.apply(test if term.right else raw), dual, sweep)
                left = right if term.is_symmetric else inverse.part_of(H.T.apply(test), dual, sweep)
                covered.append(
                    (
                        right,
                        left,
                        inverse.holding(ABSENT).plus_part(trial, self._known[H, term], sweep),
                    )
                )
        leverages = (squares * inverse).weights
        room = np.maximum(1.0 - leverages, _LEAST_ROOM)
        rates = [
            known
            if H is None or parts is None
            else known
            + _mean(inverse.holding(H.part(inverse.block)), self._covered(term, *parts), room)
            for (known, H), term, parts in zip(parted, _TERMS, covered, strict=True)
        ]
        return Rates(rates[0], rates[1].at_least(0.0), rates[2].at_least(0.0)), cast(
            Array, leverages
        )

    def _covered(self, term: _Term, right: Diag, left: Diag, both: Diag) -> Diag:
        """The diagonal of what lies along W on either side."""
        inverse = self._inverse
        right = right if term.right else right * inverse
        if term.is_symmetric:
            return right + right.T - (both if term.right else inverse.sandwich(both))
        return right + left.T - both * inverse


def _mean(diagonal: Diag, covered: Diag, room: Array) -> Diag:
    target = (diagonal - covered).values
    target = np.where(np.abs(target) <= CHAIN_ROUNDING * np.abs(covered.values), 0.0, target)
    bound, mean = (
        2.0 * diagonal.values,
        DiagonalMatrix(1.0 / np.sqrt(room)).sandwich(covered.like(target)).values,
    )
    return covered.like(np.clip(mean, np.minimum(bound, 0.0), np.maximum(bound, 0.0)))
