"""The four forms, as the algorithms see them: how each is truncated, fitted and kept valid."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.blocks import Blocks
from ..diagonals.diagonal import ABSENT, DiagonalMatrix, Isotropic
from ..linalg import cores, small
from ..linalg.bases import qr, widened
from ..linalg.draws import probes
from ..linalg.precision import EPS, SUM_ROUNDING
from ..linalg.rows import axes, places_where, thinned_out
from ..linalg.small import largest
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall, tall
from ..operators.base import Action, Operator
from .compression import Compression, keeping_variances
from .eigenpairs import RitzIteration, exact_spectrum, rounds_before_dense
from .factors import Factors
from .inverse import share_along
from .projection import ProjectionSums, fit_blocks, fit_diagonal

_SAMPLED = 4096  # entries, whose median is the usual one
_SPIKES = 1e-9, 0.5  # of the largest deviation from it: all beyond rounding, or else the large ones

# Rounds of the search for the nearest matrix, and of one that only improves on a truncation. The
# large gains come within these; the rest is a slow descent that only small problems can afford.
_NEAREST_ROUNDS, _IMPROVING_ROUNDS = 80, 30
_AFFORDABLE = 10_000  # rounds times rows
_LEAST_FREE = 1e-3  # of 1 − leverage, whose reciprocal lengthens a step
_ALTERNATIONS = 12  # one is enough unless the basis spans much of the space
_MOSTLY_DIAGONAL = 0.99  # of a norm, beyond which a difference of squares would lose digits
_SLIGHT_MOVE = 0.05  # of what is lost: a move of the diagonal that is not worth another round


class Truncation(NamedTuple):
    """A matrix V K Vᵀ + D with orthonormal V, split into what a lower rank keeps and loses."""

    kept: Factors  # valid, on an orthonormal basis that is still a formula in V
    lost: Factors  # the difference, on V
    loss: float  # its norm
    values: Array  # the eigenvalues of K, given the new diagonal; the kept ones come first
    vectors: Array  # their eigenvectors, in the coordinates of V


@dataclass(frozen=True)
class Form(ABC):
    """Its covariances are U (R − shift · I) Uᵀ + D, with an orthonormal U.

    There are two ways to a lower rank. `truncate` loses the least in the Frobenius norm, as an
    equation for P asks. `compress` loses the least of a Gaussian, in any units, as a filter asks.
    Both tell what was lost.
    """

    name: ClassVar[str]  # of the public class
    has_diagonal: ClassVar[bool] = True
    is_isotropic: ClassVar[bool]  # whether D is one number, which then commutes with everything

    @property
    def block(self) -> int:
        return 1

    @property
    def per_state(self) -> Form:
        """The nearest form that gives each state a variance of its own."""
        return FA_FORM if self.is_isotropic else self

    @property
    def carries_sparse_noise(self) -> bool:
        """Whether a filter can keep a sparse Q whole beside D, until the next update."""
        return not self.is_isotropic and self.block == 1

    def holding(self, D: Diag, dim: int) -> Diag:
        """D, converted to this form's blocks."""
        return D

    def own(self, P: Factors) -> Factors:
        return P._replace(D=self.holding(P.D, P.dim))

    def shift(self, D: Diag) -> float:
        return 0.0

    @abstractmethod
    def diagonal(self, D: Diag, dim: int) -> Diag:
        """D as this form holds it, with what rounding left below zero removed."""

    @abstractmethod
    def repaired(self, U: Tall, R: Array, D: Diag, spectrum: tuple[Array, Array]) -> Array:
        """R, which has this `spectrum`, or the nearest that leaves the covariance valid."""

    @abstractmethod
    def nearest(self, H: Operator, dim: int, rank: int) -> Factors:
        """The matrix of this form and rank that is nearest to a symmetric H (Frobenius norm)."""

    @abstractmethod
    def truncate(self, untruncated: Factors, rank: int) -> Truncation:
        """The best matrix of a rank within the orthonormal `untruncated.L`. D is of this form."""

    @abstractmethod
    def best_approximation(self, untruncated: Factors, rank: int) -> Factors:
        """`truncate` for any D and a basis of any width, at more cost and without the loss."""

    @abstractmethod
    def compress(self, P: Factors, rank: int, sweep: Sweep | None = None) -> Compression:
        """P with `rank` newly stored columns, as a filter carries it on. P may have any columns.

        The last pass over the rows may be shared with an open `sweep`.
        """

    def absorb_diagonal(self, P: Factors, rank: int) -> Factors:
        """P, with its D absorbed into the columns if this form has no diagonal."""
        return P

    def valid(self, P: Factors) -> Factors:
        """The nearest to a P on an orthonormal basis that rounding left slightly invalid."""
        D = self.diagonal(P.D, P.dim)
        R = small.plus_identity(P.K, self.shift(P.D))
        R = self.repaired(P.L, R, D, small.eigh(R))
        return Factors(P.L, small.plus_identity(R, -self.shift(D)), D)


def padded(P: Factors, width: int) -> Factors:
    """Equal factors on an orthonormal basis of at least this width."""
    rng = np.random.default_rng(width)
    while P.L.cols < width:
        P = P.on(widened(P.L, probes(P.L.rows, width - P.L.cols, rng)))
    return P


class SpectralForm(Form):
    is_isotropic = True

    @abstractmethod
    def select(self, values: Array, rest: float, dim: int, rank: int) -> tuple[Array, float]:
        """Which of some ascending eigenvalues to keep, and the s that stands for all others.

        `rest` is the sum of the `dim − len(values)` eigenvalues that are not listed.
        """

    def shift(self, D: Diag) -> float:
        return D.mean()

    def diagonal(self, D: Diag, dim: int) -> Diag:
        return Isotropic(max(D.mean(), 0.0))

    def repaired(self, U: Tall, R: Array, D: Diag, spectrum: tuple[Array, Array]) -> Array:
        values, vectors = spectrum
        return R if values[0] >= 0.0 else small.from_spectrum(np.maximum(values, 0.0), vectors)

    def nearest(self, H: Operator, dim: int, rank: int) -> Factors:
        if rounds := rounds_before_dense(H, dim, rank):
            trace = H.diagonal.trace(dim) if self.has_diagonal else 0.0
            iteration = RitzIteration(H, dim, rank, both_ends=self.has_diagonal)
        while rounds > 0:
            values = iteration.ritz_values(ABSENT)
            keep, s = self.select(values, trace - float(values.sum()), dim, rank)
            if iteration.advance(keep):
                return _of_eigenpairs(tall(iteration.basis), values[keep], s)
            rounds -= 1
        values, vectors = exact_spectrum(H, dim, rank)
        keep, s = self.select(values, 0.0, dim, rank)
        return _of_eigenpairs(tall(qr(vectors @ np.eye(len(values))[:, keep])[0]), values[keep], s)

    def truncate(self, untruncated: Factors, rank: int) -> Truncation:
        V, K, D = untruncated
        (values, vectors), shift = small.eigh(K), D.mean()
        keep, s = self.select(values + shift, (V.rows - V.cols) * shift, V.rows, rank)
        kept = _of_eigenpairs(V @ vectors[:, keep], values[keep] + shift, s)

        values += shift - s
        lost, priority = values.copy(), np.abs(values)
        lost[keep], priority[keep] = 0.0, -1.0
        order = np.concatenate([keep, (-priority).argsort()[: V.cols - rank]])
        core = small.plus_identity(small.from_spectrum(lost, vectors), s - shift)
        loss = math.hypot(small.norm(lost), math.sqrt(V.rows - V.cols) * (shift - s))
        rest = Factors(V, core, Isotropic(shift - s))
        return Truncation(kept, rest, loss, values[order], vectors[:, order])

    def best_approximation(self, untruncated: Factors, rank: int) -> Factors:
        isotropic = with_isotropic_diagonal(untruncated, rank)
        return self.truncate(padded(isotropic, rank), rank).kept.stored()

    def compress(self, P: Factors, rank: int, sweep: Sweep | None = None) -> Compression:
        least, most = P.D.extent()
        fits = P.rank == rank and least == most
        return Compression(P, self.best_approximation(P.orthonormalized(), rank), fits or None)


class LowRankForm(SpectralForm):
    name = "LowRank"
    has_diagonal = False

    def select(self, values: Array, rest: float, dim: int, rank: int) -> tuple[Array, float]:
        return np.arange(len(values))[: -rank - 1 : -1], 0.0

    def absorb_diagonal(self, P: Factors, rank: int) -> Factors:
        if P.D.is_absent:
            return P
        P = with_isotropic_diagonal(P.orthonormalized(), rank)
        return Factors(P.L if P.L.mix is None else P.L.stored(), P.projected(), ABSENT)


class PPCAForm(SpectralForm):
    name = "PPCA"

    def select(self, values: Array, rest: float, dim: int, rank: int) -> tuple[Array, float]:
        if rank == dim:
            return np.arange(len(values)), 0.0
        keep, s = cores.isotropic_truncation(values, rest, dim - len(values), rank)
        return np.array(keep), s


LOW_RANK_FORM, PPCA_FORM = LowRankForm(), PPCAForm()


def _of_eigenpairs(U: Tall, values: Array, s: float) -> Factors:
    return Factors(U, np.diag(np.maximum(values, 0.0) - s), Isotropic(s))


def with_isotropic_diagonal(P: Factors, rank: int) -> Factors:
    """Nearly P, whose basis is orthonormal, with a multiple of I as its diagonal.

    The trace is kept, and the basis gains the directions in which the diagonal acts most.
    """
    V, K, D = P
    least, most = D.extent()
    if least == most:
        return Factors(V, K, Isotropic(least))
    if V.cols < V.rows:
        entries = D.entries(V.rows)
        deviation = np.abs(entries - np.median(thinned_out(entries, 1 + V.rows // _SAMPLED)))
        peak = deviation.max()
        for share in _SPIKES:
            if (spikes := deviation > share * peak).sum() <= 2 * rank:
                V = widened(V, tall(axes(V.rows, places_where(spikes))))
                break
        values, vectors = small.eigh(K)
        V = widened(V, (P.L @ vectors[:, np.argsort(-np.abs(values))[:rank]]).scaled(D))
    along = D.along(V)
    spare = V.rows - V.cols
    s = max(float(D.trace(V.rows) - along.trace()) / spare, 0.0) if spare else 0.0
    return Factors(V, small.plus_identity(P.on(V).K + along, -s), Isotropic(s))


class FAForm(Form):
    name = "FA"
    is_isotropic = False

    def diagonal(self, D: Diag, dim: int) -> Diag:
        return self.holding(D if D.block > 1 else DiagonalMatrix(D.entries(dim)), dim).at_least(0.0)

    def repaired(self, U: Tall, R: Array, D: Diag, spectrum: tuple[Array, Array]) -> Array:
        if spectrum[0][0] >= -EPS * spectrum[0][-1]:
            return R
        missing = small.negative_part(R + share_along(U, D, R)[0])
        return R + missing if missing.any() else R

    def nearest(self, H: Operator, dim: int, rank: int) -> Factors:
        isotropic = PPCA_FORM.nearest(H, dim, rank)
        candidates = [self.valid(isotropic), *self._descents(H, isotropic, _NEAREST_ROUNDS)]
        scale = max(largest(isotropic.projected()), isotropic.D.mean()) or 1.0
        return min(reversed(candidates), key=lambda P: _misfit(P, H, scale))

    def fit_diagonal(
        self, U: Array, action: Action, read: ProjectionSums | None = None
    ) -> tuple[Array, Diag, Array]:
        """H U, the diagonal part X of H's projection at the basis U, and UᵀX U."""
        return fit_diagonal(U, action, read) if self.block == 1 else fit_blocks(tall(U), action)

    def _descents(self, H: Operator, isotropic: Factors, rounds: int) -> list[Factors]:
        """Local minima from H's best PPCA basis, with psi starting as H's diagonal, and as s."""
        starts = (
            (H.part(self.block).symmetric, isotropic.D) if isotropic.rank < isotropic.dim else ()
        )
        return [
            self._descend(H, self.diagonal(psi, isotropic.dim), isotropic.L, rounds)
            for psi in starts
        ]

    def _descend(self, H: Operator, psi: Diag, start: Tall, rounds: int) -> Factors:
        """Accelerated projected gradient descent in psi, with the best low-rank part for each.

        The curvature is at most Π ∘ Π ≤ diag(Π), for Π = I − U Uᵀ, which therefore scales the step.
        Nesterov's momentum restarts whenever it points uphill (O'Donoghue and Candès).
        """
        dim, rank = start.rows, start.cols
        iteration = RitzIteration(H, dim, rank, both_ends=True, start=start)
        change, part, ahead, run = math.inf, self.holding(H.part(self.block), dim), psi, 0
        for _ in range(max(rounds, _AFFORDABLE // dim)):
            values = iteration.ritz_values(ahead)
            keep = np.argsort(-np.abs(values), kind="stable")[:rank]
            done = iteration.advance(keep, change)
            U, R = tall(iteration.basis), np.diag(values[keep])
            with Sweep(dim) as sweep:
                fitted = part.plus_part(U, -R, sweep)
                leverages = part.holding(ABSENT).plus_part(U, np.eye(rank), sweep)
            if done:
                break
            step = (1.0 / (1.0 - leverages).at_least(_LEAST_FREE)).congruent(fitted - ahead)
            new = (ahead + step).symmetric.at_least(0.0)
            step, momentum = (new - ahead) / iteration.scale, new - psi
            run = 0 if (step * momentum).trace(dim) < 0.0 else run + 1
            change, psi = iteration.scale * step.norm(dim), new
            ahead = (psi + run / (run + 3) * momentum).at_least(0.0)
        return self.valid(Factors(U, R, fitted))

    def best_approximation(self, untruncated: Factors, rank: int) -> Factors:
        """The truncation, improved by alternating least squares.

        Variances that the low-rank part holds may belong on the diagonal, and a truncation within
        the basis cannot move them there.
        """
        untruncated = self.own(untruncated)
        truncated = self.truncate(padded(untruncated, rank), rank).kept.stored()
        isotropic = PPCA_FORM.best_approximation(untruncated, rank)
        improved = self._descents(untruncated.operator(), isotropic, _IMPROVING_ROUNDS)
        return min([truncated, *improved], key=untruncated.distance)

    def truncate(self, untruncated: Factors, rank: int) -> Truncation:
        """The diagonal of what is dropped goes to psi, so that the marginal variances are kept."""
        V, _, D = untruncated = self.own(untruncated)
        if rank == V.rows:
            return self._alternate(untruncated, ABSENT, rank)
        starts = [D]
        if V.cols == V.rows:  # the split between K and D is then arbitrary
            isotropic = PPCA_FORM.truncate(Factors(V, untruncated.projected(), ABSENT), rank).kept.D
            starts += [isotropic, untruncated.part()]
        candidates = [self._alternate(untruncated, start, rank) for start in starts]
        return min(candidates, key=lambda truncation: truncation.loss)

    def _alternate(self, untruncated: Factors, psi: Diag, rank: int) -> Truncation:
        """Alternates between the best low-rank part for psi and the best psi for that part."""
        V, K, D = untruncated
        for _ in range(_ALTERNATIONS):
            values, vectors = small.eigh(K if psi is D else K + (D - psi).along(V))
            order = np.argsort(-np.abs(values), kind="stable")
            values, vectors = values[order], vectors[:, order]
            core = np.diag(values[:rank])
            rest = K - small.from_spectrum(values[:rank], vectors[:, :rank])
            if rank == V.rows:
                break
            previous, psi = psi, Factors(V, rest, D).part()
            allowed = _SLIGHT_MOVE * small.norm(values[rank:]) + SUM_ROUNDING * psi.extent()[1]
            if (psi - previous).norm(V.rows) <= allowed:
                break
        kept = self.valid(Factors(V @ vectors[:, :rank], core, psi))
        repair = kept.K - core
        if (
            repair.any() and rank < V.rows
        ):  # a negative part that psi could not carry is dropped too
            rest = rest - vectors[:, :rank] @ repair @ vectors[:, :rank].T
            psi = Factors(V, rest, D).part()
            kept = self.valid(kept._replace(D=psi))
        lost = Factors(V, rest, D - psi)
        # Unless a variance was raised to zero, what is lost has no diagonal.
        whole, diagonal = small.norm(rest), lost.D.norm(V.rows)
        is_plain = rank < V.rows and diagonal < _MOSTLY_DIAGONAL * whole and psi.extent()[0] > 0.0
        loss = whole * math.sqrt(1.0 - (diagonal / whole) ** 2) if is_plain else lost.norm()
        return Truncation(kept, lost, loss, values, vectors)

    def compress(self, P: Factors, rank: int, sweep: Sweep | None = None) -> Compression:
        return keeping_variances(self.own(P), rank, sweep)


@dataclass(frozen=True)
class BlockForm(FAForm):
    """`FAForm` with blocks in place of single variances."""

    name = "BlockFA"
    size: int

    @property
    def block(self) -> int:
        return self.size

    def holding(self, D: Diag, dim: int) -> Diag:
        return D if self.size == 1 else Blocks.of(D, dim, self.size)


FA_FORM = FAForm()


def form_for(D: Diag) -> Form:
    """The form that can hold all of D."""
    return FA_FORM if D.block == 1 else BlockForm(D.block)


def _misfit(P: Factors, H: Operator, scale: float) -> float:
    """(‖H − P‖² − ‖H‖²) / scale²"""
    core, diagonal = H.action(P.L, with_diagonal=False).core, H.part(P.D.block)
    R, psi = P.K / scale, P.D / scale
    along = R + 2.0 * (P.D.along(P.L) - core) / scale
    return float(np.sum(R * along)) + (psi * (psi - 2.0 * diagonal / scale)).trace(P.dim)
