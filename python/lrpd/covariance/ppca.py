"""The form of probabilistic principal component analysis."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Seed
from ..arguments import checks
from ..linalg import small
from ..linalg.draws import random_basis
from ..linalg.small import largest
from ..operators.base import Action
from .isotropic import Isotropic
from .parts import checked_parts, factor_parts


class PPCA(Isotropic):
    """P = U R Uᵀ + s (I − U Uᵀ): the covariance R on the span of U, and the variance s elsewhere.

    U, (d, p), is orthonormal, R, (p, p), is positive semi-definite, and s ≥ 0. R may have
    eigenvalues on either side of s. The arrays are copied.
    """

    _has_diagonal = True

    def __init__(self, U: ArrayLike, R: ArrayLike, s: float) -> None:
        level = checks.non_negative(s, "s")
        basis, core, rounding = checked_parts(U, R, "PPCA")
        self._adopt(basis, core, level)
        self._require_semidefinite(rounding)

    @classmethod
    def identity(cls, dim: int, rank: int, scale: float = 1.0, *, rng: Seed = None) -> PPCA:
        """scale · I, on a random basis."""
        dim = checks.count(dim, "dim")
        rank = checks.count(rank, "rank", most=dim)
        scale = checks.non_negative(scale, "scale")
        U = random_basis(dim, rank, checks.generator(rng))
        return cls._trusted(U, scale * np.eye(rank), scale)

    @classmethod
    def from_factor(cls, L: ArrayLike, s: float) -> PPCA:
        """L Lᵀ + s I for any L, (d, p), in O(d p²)."""
        level = checks.non_negative(s, "s")
        U, core = factor_parts(L)
        return cls._trusted(U, small.plus_identity(core, level), level)

    @property
    def s(self) -> float:
        """The variance outside the span of U."""
        return self._base

    def _diagonal_rate(self, action: Action) -> float:
        dim, rank = self._U.shape
        outside = small.trace_of(action.diagonal, dim) - float(action.core.trace())
        return outside / (dim - rank) if rank < dim else 0.0

    @classmethod
    def _select(cls, values: Array, rest: float, dim: int, rank: int) -> tuple[Array, float]:
        """The best choice takes some values from the top and the others from the bottom."""
        count = len(values)
        if rank == dim:
            return np.arange(count), 0.0
        unlisted = dim - count
        outside = rest / unlisted if unlisted else 0.0
        merged = np.lib.stride_tricks.sliding_window_view(values, count - rank)
        levels = (merged.sum(axis=1) + unlisted * outside) / (dim - rank)
        scale = max(largest(values), abs(outside)) or 1.0
        errors = np.square((merged - levels[:, None]) / scale).sum(axis=1)
        lowest = int(np.argmin(errors + unlisted * np.square((levels - outside) / scale)))
        keep = np.r_[count - 1 : count - 1 - (rank - lowest) : -1, :lowest]
        return keep, max(float(levels[lowest]), 0.0)
