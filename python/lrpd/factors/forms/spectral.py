"""The forms whose U holds eigenvectors, while the other eigenvalues are equal."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.isotropic import ABSENT, Isotropic
from ...linalg import small
from ...linalg.bases import qr, widened
from ...linalg.rows import axes, places_where, thinned_out
from ...linalg.small import largest
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from ...operators.base import Operator
from ..factors import Factors
from .base import Cut, Form, padded
from .eigenpairs import Iteration, exact_spectrum, patience

_SAMPLED = 4096  # entries, whose median is the usual one
_SPIKES = 1e-9, 0.5  # of the largest deviation from it: all beyond rounding, or else the large ones


class SpectralForm(Form):
    is_even = True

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
        if rounds := patience(H, dim, rank):
            trace = H.diagonal.trace(dim) if self.has_diagonal else 0.0
            iteration = Iteration(H, dim, rank, both_ends=self.has_diagonal)
        while rounds > 0:
            values = iteration.ritz_values(ABSENT)
            keep, s = self.select(values, trace - float(values.sum()), dim, rank)
            if iteration.advance(keep):
                return _of_eigenpairs(tall(iteration.basis), values[keep], s)
            rounds -= 1
        values, vectors = exact_spectrum(H, dim, rank)
        keep, s = self.select(values, 0.0, dim, rank)
        return _of_eigenpairs(tall(qr(vectors @ np.eye(len(values))[:, keep])[0]), values[keep], s)

    def cut(self, uncut: Factors, rank: int) -> Cut:
        V, K, D = uncut
        (values, vectors), shift = small.eigh(K), D.mean()
        keep, s = self.select(values + shift, (V.rows - V.cols) * shift, V.rows, rank)
        others = np.delete(np.arange(V.cols), keep)
        kept = _of_eigenpairs(V @ vectors[:, keep], values[keep] + shift, s)

        lost = values.copy()
        lost[keep] = s - shift
        values += shift - s
        order = np.concatenate([keep, others[np.argsort(-np.abs(values[others]))]])
        rest = Factors(V, small.from_spectrum(lost, vectors), Isotropic(shift - s))
        return Cut(kept, rest, rest.norm(), values[order], vectors[:, order])

    def best_cut(self, uncut: Factors, rank: int) -> Factors:
        return self.cut(padded(with_even_diagonal(uncut, rank), rank), rank).kept.stored()

    def reduce(self, P: Factors, rank: int, sweep: Sweep | None = None) -> Factors:
        return self.best_cut(P.orthonormalized(), rank)

    def compress_exactly(self, P: Factors, rank: int) -> Factors | None:
        cut, (least, most) = self.reduce(P, rank), P.D.extent()
        fits = P.rank == rank and least == most
        return cut if fits or cut.matches(P.apply, P.variances()) else None


class LowRankForm(SpectralForm):
    name = "LowRank"
    has_diagonal = False

    def select(self, values: Array, rest: float, dim: int, rank: int) -> tuple[Array, float]:
        return np.arange(len(values))[: -rank - 1 : -1], 0.0

    def confine(self, P: Factors, rank: int) -> Factors:
        if P.D.is_absent:
            return P
        P = with_even_diagonal(P.orthonormalized(), rank)
        return Factors(P.L if P.L.mix is None else P.L.stored(), P.section(), ABSENT)


class PPCAForm(SpectralForm):
    name = "PPCA"

    def select(self, values: Array, rest: float, dim: int, rank: int) -> tuple[Array, float]:
        """The best choice takes some values from the top and the others from the bottom."""
        count = len(values)
        if rank == dim:
            return np.arange(count), 0.0
        unlisted = dim - count
        outside = rest / unlisted if unlisted else 0.0
        merged = values[np.add.outer(np.arange(rank + 1), np.arange(count - rank))]
        means = (merged.sum(axis=1) + unlisted * outside) / (dim - rank)
        scale = max(largest(values), abs(outside)) or 1.0
        errors = np.square((merged - means[:, None]) / scale).sum(axis=1)
        lowest = int(np.argmin(errors + unlisted * np.square((means - outside) / scale)))
        keep = np.array([*range(count - 1, count - 1 - (rank - lowest), -1), *range(lowest)])
        return keep, max(float(means[lowest]), 0.0)


LOW_RANK_FORM, PPCA_FORM = LowRankForm(), PPCAForm()


def _of_eigenpairs(U: Tall, values: Array, s: float) -> Factors:
    return Factors(U, np.diag(np.maximum(values, 0.0) - s), Isotropic(s))


def with_even_diagonal(P: Factors, rank: int) -> Factors:
    """Nearly P, whose basis is orthonormal, with a multiple of I as its diagonal.

    The trace is kept, and the basis gains the directions in which an uneven diagonal acts most.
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
