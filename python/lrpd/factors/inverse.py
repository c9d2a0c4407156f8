"""The inverse of a covariance, which is again a diagonal plus a low-rank matrix."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array
from ..arguments import checks
from ..arguments.checks import real_array
from ..diagonals.base import Diag
from ..diagonals.diagonal import DiagonalMatrix
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.precision import FEW_ROUNDINGS, HALF_DIGITS, LEAST_VARIANCE, WELL_SCALED
from ..linalg.rows import axes, empty, lowest, places_where, whole
from ..linalg.small import largest
from ..linalg.sweep import Sweep, column_dots, inner, row_dots
from ..linalg.tall import Tall, hstack, tall
from ..processes.agreement import agreed, shared
from ..processes.boundary import inward
from .factors import Factors

# (diagonal, weights, factor, core), as in `Inverse`. They can hold a covariance too.
Parts: TypeAlias = tuple[Diag, Array | None, Array, Array]

_SWAMPED = 1.0 / HALF_DIGITS  # a ratio of eigenvalues that leaves the least one half of its digits
_GRAM_RANGE = 1e-3  # of its eigenvalues, within which it costs only three digits
_TINY_SHARE = 0.01  # of the usual one: a row that would cost two digits


class Inverse(NamedTuple):
    """P⁻¹ = diagonal + W L core Lᵀ W with W = diag(weights), and log det P."""

    diagonal: Diag
    weights: Array | None
    factor: Array
    core: Array
    logdet: float

    @property
    def parts(self) -> Parts:
        return self.diagonal, self.weights, self.factor, self.core

    @property
    def left(self) -> Tall:
        """W L"""
        return tall(self.factor).scaled(1.0 if self.weights is None else self.weights)

    def excess_trace(self, P: Factors) -> float:
        """tr(self · P − I), in one pass over the two factors."""
        (U, K, D), left = P, self.left
        with Sweep(U.rows) as sweep:
            along, spread = self.diagonal.between(U, U, sweep), D.between(left, left, sweep)
            cross = sweep.inner(U, left)
        low_rank = np.vdot(K, along) + np.vdot(self.core, spread + cross.T.dot(K).dot(cross))
        return (self.diagonal * D - 1.0).trace(U.rows) + float(low_rank)

    def squared_distances(self, points: Array, mean: Array) -> Array:
        """(x − mean)ᵀ P⁻¹ (x − mean) for each row x, in one pass where a solve would take two."""
        squared = np.empty(len(points))
        if len(points):
            if self.diagonal.block == 1:
                kernels.quadratic_form(_raw(self.parts), points, mean, squared)
            else:
                apart = tall(points.T) - tall(mean) @ np.ones((1, len(points)))
                squared = column_dots(apart, _formula(self.parts, apart))
            if math.isnan(kernels.max_abs(squared)):
                checks.require_finite(points, "x")
                raise ValueError("the squared distance from the mean overflows float64")
        return squared


def apply(matrix: Parts, x: ArrayLike, name: str) -> Array:
    """The product with a caller's vector, or with its columns."""
    dim = matrix[2].shape[0]
    vectors = inward(real_array(x, name), dim, name)
    if vectors.ndim not in (1, 2) or len(vectors) != dim:
        raise ValueError(
            f"{name} must have shape ({dim},) or ({dim}, m), but has shape {vectors.shape}"
        )
    out = empty(*vectors.shape)
    if out.size and not _multiplied(matrix, vectors, out):
        checks.require_finite(vectors, name)
        raise ValueError(f"the result overflows float64; rescale {name}")
    return out


def _raw(matrix: Parts) -> tuple[Any, ...]:
    return matrix[0].values, *matrix[1:]


def _formula(matrix: Parts, X: Tall) -> Tall:
    """The product of X with a matrix whose D has blocks, and which so has no weights."""
    D, _, factor, core = matrix
    return Factors(tall(factor), core, D).apply(X)


def _multiplied(matrix: Parts, vectors: Array, out: Array) -> bool:
    """Whether the result is finite."""
    if matrix[0].block == 1:
        return kernels.apply(_raw(matrix), vectors, out)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            _formula(matrix, tall(vectors)).new_array(out if out.ndim == 2 else out[:, None])
    except Overflow:
        return False
    return True


def _gram_spectrum(U: Tall, precision: Array) -> tuple[Array, Array] | None:
    """The spectrum of ZᵀZ, or None if forming that product costs too much accuracy."""
    values, vectors = small.eigh(inner(U, U.scaled(precision), symmetric=True))
    return (values, vectors) if values[0] > _GRAM_RANGE * values[-1] else None


def inverse_of(U: Array, K: Array, D: Diag) -> Inverse | None:
    """`woodbury` for any D. Blocks are first diagonalised."""
    turn, psi = D.diagonalized(U.shape[0])
    if not isinstance(turn, Diag):
        return woodbury(U, K, psi)
    # A singular block has rounding errors in place of its zeros.
    sizes = (turn.like(np.abs(turn.values)).T.sandwich(turn.like(np.abs(D.values)))).weights
    psi = np.where(psi > FEW_ROUNDINGS * sizes, psi, 0.0)
    if (inverse := woodbury(tall(U).scaled(turn.T).new_array(), K, psi)) is None:
        return None
    factor = inverse.left.scaled(turn).new_array()
    return Inverse(turn.sandwich(inverse.diagonal), None, factor, inverse.core, inverse.logdet)


def woodbury(U: Array, K: Array, psi: Array) -> Inverse | None:
    """The inverse and the log-determinant in O(d p²), or None if the matrix is singular."""
    precision, core = empty(U.shape[0]), np.empty(K.shape)
    logdet = kernels.invert(U, np.ascontiguousarray(K), psi, precision, core)
    if logdet is not None:
        return Inverse(DiagonalMatrix(precision), precision, U, core, logdet)

    L = tall(U)
    least = psi.min()
    if not least > WELL_SCALED * largest(psi):
        L, K, psi = _lift_tiny_rows(L, K, psi)
        least = psi.min()
    if least < LEAST_VARIANCE:
        return None
    own_logdet = np.log(psi, out=precision).sum()
    np.divide(1.0, psi, out=precision)
    spectrum = _gram_spectrum(L, precision) if L.cols == U.shape[1] else None
    if spectrum is None:
        weights = np.sqrt(precision)
        factor, T = qr(L.scaled(weights))
        to_factor = np.eye(len(T))
    else:
        factor, weights = U, precision
        roots = np.sqrt(spectrum[0])
        T, to_factor = (spectrum[1] * roots).T, spectrum[1] / roots

    excess, axes = small.eigh(T @ K @ T.T)
    if excess[-1] > _SWAMPED * (1.0 + excess[0]) and (found := _graded(T, K)) is not None:
        core = small.symmetrize(agreed(to_factor @ found[0] @ to_factor.T))
        logdet = float(own_logdet + found[1])
        return Inverse(DiagonalMatrix(precision), weights, factor, core, logdet)
    # The unit eigenvalues outside Q count too, since rounding in the largest can swamp them.
    if 1.0 + excess[0] <= 2.0 * FEW_ROUNDINGS * len(T) * max(1.0, excess[-1]):
        return None
    core = small.from_spectrum(-excess / (1.0 + excess), to_factor @ axes)
    logdet = float(own_logdet + np.log1p(excess).sum())
    return Inverse(DiagonalMatrix(precision), weights, factor, core, logdet)


@shared
def _graded(T: Array, K: Array) -> tuple[Array, float] | None:
    """(I + T K Tᵀ)⁻¹ − I and the log-determinant, from K + (TᵀT)⁻¹ in the units of its diagonal.

    T would mix the large entries of K into the small. None if those units do not help either.
    """
    if T.shape != K.shape or not np.linalg.cond(T) < _SWAMPED:
        return None
    back = np.linalg.inv(T)
    share = back @ back.T
    units = np.sqrt(np.abs(K.diagonal()) + share.diagonal())
    values, vectors = small.eigh((K + share) / units / units[:, None])
    if not values[0] * _SWAMPED > values[-1]:
        return None
    inverse = small.from_spectrum(1.0 / values, back.T @ (vectors / units[:, None]))
    logdet = np.log(values).sum() + 2.0 * (np.log(units).sum() + np.linalg.slogdet(T)[1])
    return small.plus_identity(inverse, -1.0), float(logdet)


def _lift_tiny_rows(U: Tall, K: Array, psi: Array) -> tuple[Tall, Array, Array]:
    """Equal factors, in which the few entries of psi far below the others are raised.

    What is added to the diagonal is taken off again by a column along each such coordinate. An
    invertible matrix has at most p zeros in psi, so p columns are enough.
    """
    dim, rank = U.rows, U.cols
    variances = np.maximum(row_dots(U @ K, U, psi), psi)
    share = psi / np.maximum(variances, LEAST_VARIANCE)
    usual = float(lowest(share, rank + 1)[-1]) if rank < dim else 1.0
    tiny = share < _TINY_SHARE * usual
    if not tiny.any():
        return U, K, psi
    lifted = np.where(tiny, usual * variances, psi)
    core = small.block_diagonal(K, np.diag(whole((psi - lifted)[tiny])))
    return hstack([U, tall(axes(dim, places_where(tiny)))]), core, lifted


def share_along(U: Tall, D: Diag, K: Array) -> tuple[Array, Diag]:
    """B = (Uᵀ psi⁻¹ U)⁻¹, and the psi⁻¹ that was used, for an orthonormal U.

    U B Uᵀ is the largest part of diag(psi) that lies in the span of U, so U K Uᵀ + diag(psi) is
    positive semi-definite exactly when K + B is. Zeros in psi are raised to the rounding error of
    their entry of U K Uᵀ.
    """
    turn, psi = D.diagonalized(U.rows)
    if isinstance(turn, Diag):
        share, precision = share_along(U.scaled(turn.T).stored(), DiagonalMatrix(psi), K)
        return share, turn.sandwich(precision)
    if D.extent()[0] < FEW_ROUNDINGS * largest(K) + LEAST_VARIANCE:
        sizes = tall(np.abs(U.array()))
        psi = np.maximum(psi, row_dots(sizes @ (FEW_ROUNDINGS * np.abs(K)), sizes, LEAST_VARIANCE))
    weights = 1.0 / psi
    spectrum = _gram_spectrum(U, weights)
    if spectrum is not None:
        return small.from_spectrum(1.0 / spectrum[0], spectrum[1]), DiagonalMatrix(weights)
    inverse = shared(np.linalg.inv)(qr(U.scaled(np.sqrt(weights)))[1])
    return small.symmetrize(agreed(inverse @ inverse.T)), DiagonalMatrix(weights)
