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
from ..arguments.arrays import real_array
from ..diagonals.base import Diag
from ..linalg.memory import empty
from ..linalg.sweep import Sweep, column_dots
from ..linalg.tall import Tall, tall
from ..processes.boundary import inward
from .factors import Factors

# (diagonal, weights, factor, core), as in `Inverse`. They can hold a covariance too.
Parts: TypeAlias = tuple[Diag, Array | None, Array, Array]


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
    """For blocks, which have no weights."""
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
