"""What an algorithm asks of the form that its result is to have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...linalg import small
from ...linalg.bases import widened
from ...linalg.draws import probes
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall
from ...operators.base import Operator
from ..compression import at_full_rank
from ..factors import Factors


class Cut(NamedTuple):
    """A matrix V K Vᵀ + D, with orthonormal V, after it was cut to a lower rank."""

    kept: Factors  # valid, on an orthonormal basis that is still a formula in V
    lost: Factors  # the difference, on V
    loss: float  # its norm
    values: Array  # the eigenvalues of K, given the new diagonal; the kept ones come first
    vectors: Array  # their eigenvectors, in the coordinates of V


@dataclass(frozen=True)
class Form(ABC):
    """Its covariances are U (R − shift · I) Uᵀ + D, with an orthonormal U.

    There are two ways to a lower rank. `cut` loses the least in the Frobenius norm, as an equation
    for P asks. `compress` loses the least of a Gaussian, in any units, as a filter asks.
    """

    name: ClassVar[str]  # of the public class
    has_diagonal: ClassVar[bool] = True
    is_even: ClassVar[bool]  # whether D is one number, which then commutes with everything

    @property
    def block(self) -> int:
        return 1

    def holding(self, D: Diag, dim: int) -> Diag:
        """D, with this form's blocks."""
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
        """To a symmetric H, in the Frobenius norm."""

    @abstractmethod
    def cut(self, uncut: Factors, rank: int) -> Cut:
        """The best matrix of a rank that the orthonormal `uncut.L` offers. D is of this form."""

    @abstractmethod
    def best_cut(self, uncut: Factors, rank: int) -> Factors:
        """The same at more cost, for any D and a basis of any width."""

    def compress(self, P: Factors, rank: int, sweep: Sweep | None = None) -> Factors:
        """Nearly P, with `rank` newly stored columns and this form's kind of diagonal.

        It may share its last pass with an open `sweep`.
        """
        return at_full_rank(P) if rank == P.dim else self.reduce(P, rank, sweep)

    @abstractmethod
    def reduce(self, P: Factors, rank: int, sweep: Sweep | None = None) -> Factors:
        """`compress`, below full rank."""

    @abstractmethod
    def compress_exactly(self, P: Factors, rank: int) -> Factors | None:
        """`reduce`, or None if that loses something."""

    def confine(self, P: Factors, rank: int) -> Factors:
        """P as a filter of this form carries it to the next update, below full rank."""
        return P

    def valid(self, P: Factors) -> Factors:
        """The nearest to a P on an orthonormal basis that rounding left slightly invalid."""
        D = self.diagonal(P.D, P.dim)
        R = small.plus_identity(P.K, self.shift(P.D))
        R = self.repaired(P.L, R, D, small.eigh(R))
        return Factors(P.L, small.plus_identity(R, -self.shift(D)), D)


def padded(P: Factors, width: int) -> Factors:
    """On an orthonormal basis of at least this width."""
    rng = np.random.default_rng(width)
    while P.L.cols < width:
        P = P.on(widened(P.L, probes(P.L.rows, width - P.L.cols, rng)))
    return P
