"""What `LowRank` and `PPCA` share: U holds eigenvectors, and the other eigenvalues are equal."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TypeVar

import numpy as np

from .._caching import cached_property
from .._types import Array, Diag
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.roots import correlations
from ..linalg.tall import Tall, inner, tall
from ..operators.base import Action, Operator
from .base import Covariance
from .compression import with_even_diagonal
from .factors import Cut, Factors
from .fitting import Iteration, exact_spectrum, patience
from .inverse import Inverse
from .tangent import Tangent

Form = TypeVar("Form", bound="Isotropic")
_SAME_LOGDET = 1e-8  # by two methods, which shows that both are accurate


class Isotropic(Covariance):
    """U R Uᵀ + s (I − U Uᵀ)"""

    _base: float

    @classmethod
    @abstractmethod
    def _select(cls, values: Array, rest: float, dim: int, rank: int) -> tuple[Array, float]:
        """Which of some ascending eigenvalues to keep, and the s that stands for all others.

        `rest` is the sum of the `dim − len(values)` eigenvalues that are not listed.
        """

    def _require_semidefinite(self, rounding: float) -> None:
        values = self._spectrum[0]
        if values[0] < -rounding * max(values[-1], 0.0):
            raise ValueError(
                f"R must be positive semi-definite, but has the eigenvalue {values[0]:g}"
            )

    @classmethod
    def _shift_of(cls, D: Diag) -> float:
        return float(D)

    @cached_property
    def _core(self) -> Array:
        return small.plus_identity(self._R, -self._base) if self._base else self._R

    @cached_property
    def _inverse(self) -> Inverse:
        spare = self.dim - self.rank
        if spare and self._base == 0.0:
            raise self._singular(f"it has no variance outside its {self.rank} directions")
        if not (self._R_is_definite or self._is_graded):
            raise self._singular("R has a zero eigenvalue")
        values, vectors = self._spectrum
        outside = 1.0 / self._base if spare else 0.0
        logdet = float(np.log(values).sum()) + (spare * math.log(self._base) if spare else 0.0)
        core = small.from_spectrum(1.0 / values - outside, vectors)
        return Inverse(outside, None, self._U, core, logdet)

    @property
    def _is_graded(self) -> bool:
        """Whether R is about s or more, and its least eigenvalues owe nothing to rounding."""
        values, (scaled, units) = self._spectrum[0], correlations(self._R)
        if not (values[0] > 0.5 * self._base > 0.0 and small.is_clearly_definite(scaled)):
            return False
        logdet = np.linalg.slogdet(scaled)[1] + 2.0 * np.log(units).sum()
        return bool(abs(logdet - np.log(values).sum()) < _SAME_LOGDET)

    def inv(self: Form) -> Form:
        """P⁻¹, in the same form. Raises `numpy.linalg.LinAlgError` if P is singular."""
        outside = self._inverse.diagonal
        values, vectors = self._spectrum
        return self._trusted(self._U, small.from_spectrum(1.0 / values, vectors), outside)

    @cached_property
    def _root(self) -> tuple[float, Array]:
        """The diagonal part and the core of the symmetric square root."""
        values, vectors = self._spectrum
        outside = math.sqrt(self._base)
        return outside, small.from_spectrum(np.sqrt(np.maximum(values, 0.0)) - outside, vectors)

    def _color(self, noise: Array, rng: np.random.Generator) -> Tall:
        (outside, core), white = self._root, tall(noise)
        return white.scaled(outside) + self._basis @ core.dot(inner(self._basis, white))

    def _project(self, action: Action, step: float | None = None) -> Tangent:
        return self._tangent(action.product, action.core, self._diagonal_rate(action))

    @classmethod
    def _assemble(cls: type[Form], U: Array, R: Array, base: Diag) -> Form:
        result = cls._trusted(U, R, max(float(base), 0.0))
        values, vectors = result._spectrum
        if values[0] >= 0.0:
            return result
        return cls._trusted(U, small.from_spectrum(np.maximum(values, 0.0), vectors), result._base)

    @classmethod
    def _nearest(cls: type[Form], H: Operator, dim: int, rank: int) -> Form:
        if rounds := patience(H, dim, rank):
            trace = small.trace_of(H.diagonal, dim) if cls._has_diagonal else 0.0
            iteration = Iteration(H, dim, rank, both_ends=cls._has_diagonal)
        while rounds > 0:
            values = iteration.ritz_values(0.0)
            keep, level = cls._select(values, trace - float(values.sum()), dim, rank)
            if iteration.advance(keep):
                return cls._assemble(iteration.basis, np.diag(values[keep]), level)
            rounds -= 1
        values, vectors = exact_spectrum(H, dim, rank)
        keep, level = cls._select(values, 0.0, dim, rank)
        U = qr(vectors @ np.eye(len(values))[:, keep])[0]
        return cls._assemble(U, np.diag(values[keep]), level)

    @classmethod
    def _cut(cls, whole: Factors, rank: int) -> Cut:
        V, K, D = whole
        values, vectors = small.eigh(K)
        shift = float(D)
        keep, level = cls._select(values + shift, (V.rows - V.cols) * shift, V.rows, rank)
        others = np.setdiff1d(np.arange(V.cols), keep, assume_unique=True)
        variances = np.maximum(values[keep] + shift, 0.0)
        kept = cls._trusted((V @ vectors[:, keep]).new_array(), np.diag(variances), level)

        lost = values.copy()
        lost[keep] = level - shift
        values += shift - level
        order = np.r_[keep, others[np.argsort(-np.abs(values[others]))]]
        rest = Factors(V, small.from_spectrum(lost, vectors), shift - level)
        return Cut(kept, rest, values[order], vectors[:, order])

    @classmethod
    def _reduce(cls, P: Factors, rank: int) -> Factors:
        return cls._cut(with_even_diagonal(P, rank), rank).kept._factors

    @classmethod
    def _compress_exactly(cls, P: Factors, rank: int) -> Factors | None:
        cut, (least, most) = cls._reduce(P, rank), small.extent(P.D)
        fits = P.L.cols == rank and least == most
        return cut if fits or cut.matches(P.apply, P.variances()) else None
