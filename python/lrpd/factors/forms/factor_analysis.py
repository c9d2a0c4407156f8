"""The form that puts the variances of whatever it cuts on its diagonal."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.blocks import Blocks
from ...diagonals.diagonal import Diagonal
from ...diagonals.isotropic import ABSENT
from ...linalg import small
from ...linalg.precision import EPS, SUM_ROUNDING
from ...linalg.small import largest
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from ...operators.base import Action, Operator
from ..compression import keeping_variances
from ..factors import Factors
from ..projection import fit_diagonal
from ..whitening import share_along
from .base import Cut, Form, padded
from .eigenpairs import Iteration
from .spectral import PPCA_FORM

_MOST_ROUNDS = 1000  # of the search for the nearest matrix, which converges linearly
_POLISHING_ROUNDS = 30  # of the same from a cut, after which it gains little
_NEWTON_REACH = 30.0  # plain steps: a longer Gauss–Newton step has left the range of its model
_SETTLING_ROUNDS = 12  # one is enough unless the basis spans much of the space
_MOSTLY_DIAGONAL = 0.99  # of a norm, beyond which a difference of squares would lose digits
_SETTLED = 0.05  # of what the cut loses: a move of the diagonal that is not worth another round


class FAForm(Form):
    name = "FA"
    is_even = False

    def diagonal(self, D: Diag, dim: int) -> Diag:
        return self.holding(D if D.block > 1 else Diagonal(D.entries(dim)), dim).at_least(0.0)

    def repaired(self, U: Tall, R: Array, D: Diag, spectrum: tuple[Array, Array]) -> Array:
        if spectrum[0][0] >= -EPS * spectrum[0][-1]:
            return R
        missing = small.negative_part(R + share_along(U, D, R)[0])
        return R + missing if missing.any() else R

    def nearest(self, H: Operator, dim: int, rank: int) -> Factors:
        even = PPCA_FORM.nearest(H, dim, rank)
        candidates = [self.valid(even)]
        if rank < dim:
            for psi in (H.part(self.block).symmetric, even.D):
                candidates.append(self._descend(H, self.diagonal(psi, dim), even.L, _MOST_ROUNDS))
        scale = max(largest(even.section()), even.D.mean()) or 1.0
        return min(reversed(candidates), key=lambda P: _misfit(P, H, scale))

    def _descend(self, H: Operator, psi: Diag, start: Tall, rounds: int) -> Factors:
        """Alternates between the best low-rank part for psi and the best psi for that part."""
        dim, rank = start.rows, start.cols
        iteration = Iteration(H, dim, rank, both_ends=True, start=start)
        change, part = math.inf, self.holding(H.part(self.block), dim)
        for _ in range(rounds):
            values = iteration.ritz_values(psi)
            keep = np.argsort(-np.abs(values), kind="stable")[:rank]
            done = iteration.advance(keep, change)
            U, R = tall(iteration.basis), np.diag(values[keep])
            plain = Factors(U, -R, part).part()
            if done:
                break
            # A Gauss–Newton step is far faster, but is trusted only while it is not much longer.
            rest = Action(H.apply(U) - U.scaled(psi), R, part - psi)
            newton = psi + fit_diagonal(iteration.basis, rest)[1]
            change = (plain - psi).norm(dim)
            is_near = (newton - psi).norm(dim) <= _NEWTON_REACH * change
            psi = newton if is_near and newton.extent()[0] >= 0.0 else plain
        return self.valid(Factors(U, R, plain))

    def best_cut(self, uncut: Factors, rank: int) -> Factors:
        """Variances may belong on the diagonal that the low-rank part holds, and a cut on its basis
        cannot move them there."""
        uncut = self.own(uncut)
        cut = self.cut(padded(uncut, rank), rank).kept.stored()
        rival = self._descend(uncut.operator(), uncut.part(), cut.L, _POLISHING_ROUNDS)
        return min(cut, rival, key=uncut.distance)

    def cut(self, uncut: Factors, rank: int) -> Cut:
        """The diagonal of what is cut goes to psi, so that the marginal variances are kept."""
        V, _, D = uncut = self.own(uncut)
        if rank == V.rows:
            return self._settle(uncut, ABSENT, rank)
        starts = [D]
        if V.cols == V.rows:  # the split between K and D is then arbitrary
            even = PPCA_FORM.cut(Factors(V, uncut.section(), ABSENT), rank).kept.D
            starts += [even, uncut.part()]
        cuts = [self._settle(uncut, start, rank) for start in starts]
        return cuts[0] if len(cuts) == 1 else min(cuts, key=lambda cut: cut.loss)

    def _settle(self, uncut: Factors, psi: Diag, rank: int) -> Cut:
        """Alternates between the best low-rank part for psi and the best psi for that part."""
        V, K, D = uncut
        for _ in range(_SETTLING_ROUNDS):
            values, vectors = small.eigh(K if psi is D else K + (D - psi).along(V))
            order = np.argsort(-np.abs(values), kind="stable")
            values, vectors = values[order], vectors[:, order]
            core = np.diag(values[:rank])
            rest = K - small.from_spectrum(values[:rank], vectors[:, :rank])
            if rank == V.rows:
                break
            previous, psi = psi, Factors(V, rest, D).part()
            allowed = _SETTLED * small.norm(values[rank:]) + SUM_ROUNDING * psi.extent()[1]
            if (psi - previous).norm(V.rows) <= allowed:
                break
        kept = self.valid(Factors(V @ vectors[:, :rank], core, psi))
        repair = kept.K - core
        if repair.any() and rank < V.rows:  # a negative part that psi could not carry is cut too
            rest = rest - vectors[:, :rank] @ repair @ vectors[:, :rank].T
            psi = Factors(V, rest, D).part()
            kept = self.valid(kept._replace(D=psi))
        lost = Factors(V, rest, D - psi)
        # Unless a variance was raised to zero, what is lost has no diagonal.
        whole, diagonal = small.norm(rest), lost.D.norm(V.rows)
        is_plain = rank < V.rows and diagonal < _MOSTLY_DIAGONAL * whole and psi.extent()[0] > 0.0
        loss = whole * math.sqrt(1.0 - (diagonal / whole) ** 2) if is_plain else lost.norm()
        return Cut(kept, lost, loss, values, vectors)

    def reduce(self, P: Factors, rank: int, sweep: Sweep | None = None) -> Factors:
        return keeping_variances(self.own(P), rank, sweep=sweep)[0]

    def compress_exactly(self, P: Factors, rank: int) -> Factors | None:
        cut, exact = keeping_variances(self.own(P), rank)
        if exact is None:
            exact = cut.matches(P.apply, P.variances())
        return cut if exact else None


@dataclass(frozen=True)
class BlockForm(FAForm):
    """The same, with blocks in place of single variances."""

    name = "BlockFA"
    size: int

    @property
    def block(self) -> int:
        return self.size

    def holding(self, D: Diag, dim: int) -> Diag:
        return D if self.size == 1 else Blocks.of(D, dim, self.size)


FA_FORM = FAForm()


def form_for(D: Diag) -> Form:
    """One that can keep all of it."""
    return FA_FORM if D.block == 1 else BlockForm(D.block)


def _misfit(P: Factors, H: Operator, scale: float) -> float:
    """(‖H − P‖² − ‖H‖²) / scale²"""
    core, diagonal = H.action(P.L, with_diagonal=False).core, H.part(P.D.block)
    R, psi = P.K / scale, P.D / scale
    along = R + 2.0 * (P.D.along(P.L) - core) / scale
    return float(np.sum(R * along)) + (psi * (psi - 2.0 * diagonal / scale)).trace(P.dim)
