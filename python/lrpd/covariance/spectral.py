"""`LowRank` and `PPCA`: U holds eigenvectors, and the other eigenvalues are equal."""

from __future__ import annotations

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._caching import cached_property
from .._types import Array, Seed
from ..arguments import checks
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT, Isotropic
from ..factors.forms import LOW_RANK_FORM, PPCA_FORM
from ..factors.inverse import Inverse
from ..factors.projection import ProjectionSums
from ..factors.sampling import Root
from ..linalg import small
from ..linalg.draws import alignment, random_basis
from ..linalg.precision import HALF_DIGITS
from ..linalg.roots import correlations
from ..linalg.sweep import inner
from ..linalg.tall import Tall
from ..operators.base import Action
from ..processes.agreement import agreed
from ..processes.boundary import collective, row_layout_of
from .base import Covariance
from .parts import checked_parts, factor_parts
from .tangent import Velocity

Self = TypeVar("Self", bound="Spectral")


class Spectral(Covariance):
    """U R Uᵀ + s (I − U Uᵀ)"""

    def _require_semidefinite(self, rounding: float) -> None:
        values = self._spectrum[0]
        if values[0] < -rounding * max(values[-1], 0.0):
            raise ValueError(
                f"R must be positive semi-definite, but has the eigenvalue {values[0]:g}"
            )

    @property
    def _shift(self) -> float:
        return self._base.values

    @cached_property
    def _core(self) -> Array:
        return small.plus_identity(self._R, -self._shift) if self._shift else self._R

    @cached_property
    def _inverse(self) -> Inverse:
        spare = self.dim - self.rank
        if spare and self._shift == 0.0:
            raise self._singular(f"it has no variance outside its {self.rank} directions")
        if not (self._R_is_definite or self._is_graded):
            raise self._singular("R has a zero eigenvalue")
        values, vectors = self._spectrum
        outside = 1.0 / self._shift if spare else 0.0
        logdet = float(np.log(values).sum()) + (spare * math.log(self._shift) if spare else 0.0)
        core = small.from_spectrum(1.0 / values - outside, vectors)
        return Inverse(Isotropic(outside), None, self._U, core, logdet)

    @property
    def _is_graded(self) -> bool:
        """Whether R is about s or more, and its least eigenvalues owe nothing to rounding."""
        values, (scaled, units) = self._spectrum[0], correlations(self._R)
        if not (values[0] > 0.5 * self._shift > 0.0 and small.is_clearly_definite(scaled)):
            return False
        logdet = np.linalg.slogdet(scaled)[1] + 2.0 * np.log(units).sum()
        return agreed(bool(abs(logdet - np.log(values).sum()) < HALF_DIGITS))

    @collective
    def inv(self: Self) -> Self:
        """Invert P.

        Returns
        -------
        PPCA or LowRank
            P⁻¹, in the same form.

        Raises
        ------
        numpy.linalg.LinAlgError
            If P is singular.
        """
        outside = self._inverse.diagonal
        values, vectors = self._spectrum
        return self._trusted(self._U, small.from_spectrum(1.0 / values, vectors), outside)

    @cached_property
    def _root(self) -> tuple[float, Array]:
        """The diagonal part and the core of the symmetric square root."""
        values, vectors = self._spectrum
        outside = math.sqrt(self._shift)
        return outside, small.from_spectrum(np.sqrt(np.maximum(values, 0.0)) - outside, vectors)

    @cached_property
    def _parts_root(self) -> Root:
        values, vectors = self._spectrum
        core = vectors * np.sqrt(values - self._shift)
        return Root(self._basis, self._base**0.5, core @ alignment(self._basis, core), None)

    def _color(self, white: Tall, rng: np.random.Generator) -> Tall:
        if self._spectrum[0][0] >= self._shift:  # then one pass will do
            return self._parts_root.color(white, rng)
        (outside, core), white = self._root, white.stored()
        return white.scaled(outside) + self._basis @ core.dot(inner(self._basis, white))

    def _project(
        self, action: Action, step: float | None = None, read: ProjectionSums | None = None
    ) -> Velocity:
        return self._velocity(action.product, action.core, self._diagonal_rate(action))


class LowRank(Spectral):
    """The covariance P = U R Uᵀ, which is singular unless p = d.

    The arrays are copied. See `Covariance` for the methods that all forms share.

    Parameters
    ----------
    U : (d, p) array_like
        An orthonormal basis.
    R : (p, p) array_like
        The positive semi-definite core, or its diagonal.
    rows : lrpd.mpi.Rows, optional
        The split of the states over processes. By default one process holds them all.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> P = lrpd.LowRank(np.eye(4, 2), [9.0, 4.0])
    >>> P.rank, round(float(P.trace()), 2)
    (2, 13.0)
    """

    _form = LOW_RANK_FORM

    @collective
    def __init__(self, U: ArrayLike, R: ArrayLike, *, rows: Any = None) -> None:
        basis, core, rounding = checked_parts(U, R, "LowRank", row_layout_of(rows))
        self._adopt(basis, core, ABSENT)
        self._require_semidefinite(rounding)

    @classmethod
    @collective
    def from_factor(cls, L: ArrayLike, *, rows: Any = None) -> LowRank:
        """Build L Lᵀ, in O(d p²).

        Parameters
        ----------
        L : (d, p) array_like
            Any factor.
        rows : lrpd.mpi.Rows, optional
            The split of the states over processes. By default one process holds them all.

        Returns
        -------
        LowRank
            The covariance, of rank p.
        """
        return cls._trusted(*factor_parts(L, row_layout_of(rows)), ABSENT)

    def _diagonal_rate(self, action: Action) -> Diag:
        return ABSENT


class PPCA(Spectral):
    """The probabilistic-PCA covariance P = U R Uᵀ + s (I − U Uᵀ).

    The arrays are copied. See `Covariance` for the methods that all forms share.

    Parameters
    ----------
    U : (d, p) array_like
        An orthonormal basis.
    R : (p, p) array_like
        The positive semi-definite covariance on the span of U, or its diagonal. It may have
        eigenvalues on either side of s.
    s : float
        The variance outside the span of U, at least 0.
    rows : lrpd.mpi.Rows, optional
        The split of the states over processes. By default one process holds them all.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> P = lrpd.PPCA(np.eye(4, 2), [9.0, 4.0], 0.5)
    >>> P.diagonal().round(2).tolist()
    [9.0, 4.0, 0.5, 0.5]
    """

    _form = PPCA_FORM

    @collective
    def __init__(self, U: ArrayLike, R: ArrayLike, s: float, *, rows: Any = None) -> None:
        base = Isotropic(checks.non_negative(s, "s"))
        basis, core, rounding = checked_parts(U, R, "PPCA", row_layout_of(rows))
        self._adopt(basis, core, base)
        self._require_semidefinite(rounding)

    @classmethod
    @collective
    def identity(
        cls, dim: int, rank: int, scale: float = 1.0, *, rng: Seed = None, rows: Any = None
    ) -> PPCA:
        """Build scale · I, on a random basis.

        Parameters
        ----------
        dim : int
            The dimension d.
        rank : int
            The rank p, at most d.
        scale : float, default 1.0
            The variance of every state.
        rng : int or numpy.random.Generator, optional
            The source of the basis. By default it differs from call to call.
        rows : lrpd.mpi.Rows, optional
            The split of the states over processes. By default one process holds them all.

        Returns
        -------
        PPCA
            The scaled identity.
        """
        dim = checks.dimension(dim, rows)
        rank = checks.count(rank, "rank", most=dim)
        scale = checks.non_negative(scale, "scale")
        U = random_basis(dim, rank, checks.generator(rng, dim))
        return cls._trusted(U, scale * np.eye(rank), Isotropic(scale))

    @classmethod
    @collective
    def from_factor(cls, L: ArrayLike, s: float, *, rows: Any = None) -> PPCA:
        """Build L Lᵀ + s I, in O(d p²).

        Parameters
        ----------
        L : (d, p) array_like
            Any factor.
        s : float
            The isotropic variance, at least 0.
        rows : lrpd.mpi.Rows, optional
            The split of the states over processes. By default one process holds them all.

        Returns
        -------
        PPCA
            The covariance, of rank p.
        """
        s = checks.non_negative(s, "s")
        U, core = factor_parts(L, row_layout_of(rows))
        return cls._trusted(U, small.plus_identity(core, s), Isotropic(s))

    @property
    def s(self) -> float:
        """The variance outside the span of U."""
        return self._shift

    def _diagonal_rate(self, action: Action) -> Diag:
        dim, rank = self._U.shape
        outside = action.diagonal.trace(dim) - float(action.core.trace())
        return Isotropic(outside / (dim - rank)) if rank < dim else ABSENT
