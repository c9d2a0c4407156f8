"""A covariance in the coordinates where its diagonal part is the identity."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array, Diag
from ..covariance.base import Covariance, Form
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.tall import Tall, hstack, inner, tall

# The widest ratio of variances, times the rank, that the forms still tell from a singular matrix.
_WIDEST_RATIO = 1e14


@dataclass(frozen=True, eq=False)
class Frame:
    """P = L Lᵀ with L = S (I + Q (Λ^½ − I) Qᵀ), for a diagonal S and an orthonormal Q.

    S is one number in the PPCA form and d numbers in the FA form. Every variance keeps its relative
    accuracy here, however far it is from the others, and P is definite by construction.
    """

    scale: Diag  # S
    axes: Array  # Q, (d, p)
    variances: Array  # Λ, (p,)

    @classmethod
    def of(cls, P: Covariance) -> Frame:
        """P itself, with any variance that is zero raised to a small share of the others."""
        if isinstance(P._base, float):
            values, vectors = P._spectrum
            level = P._base or float(values[-1]) or 1.0
            return cls(level**0.5, (P._basis @ vectors).new_array(), _definite(values / level))
        marginal = P.diagonal()
        psi = np.maximum(P._base, 1e-8 * marginal)
        scale = np.sqrt(np.where(psi > 0.0, psi, marginal.mean() or 1.0))
        Q, T = qr(P._basis.scaled(1.0 / scale))
        excess, vectors = small.eigh(small.symmetrize(T @ P._core @ T.T))
        return cls(scale, (tall(Q) @ vectors).new_array(Q), _definite(1.0 + excess))

    @property
    def dim(self) -> int:
        return self.axes.shape[0]

    @property
    def rank(self) -> int:
        return self.axes.shape[1]

    def covariance(self, form: type[Form]) -> Form:
        """P in the given form, in O(d p²)."""
        if isinstance(self.scale, float):
            level = self.scale**2
            return form._trusted(self.axes.copy(), np.diag(level * self.variances), level)
        factor = tall(self.axes).scaled(self.scale)
        U, T = qr(factor) if self.rank < self.dim else (np.eye(self.dim), factor.new_array())
        if self.rank < self.dim and self.scale.max() > 1e3 * self.scale.min():
            # With columns sorted by size, rounding in the large entries of R spares the small.
            turn = np.linalg.svd(T)[2]
            U, T = qr(factor @ turn.T)
            T = T @ turn
        return form._trusted(U, small.from_spectrum(self.variances - 1.0, T), self.scale**2)

    def logdet(self) -> float:
        logs = small.trace_of(2.0 * np.log(self.scale), self.dim)
        return logs + float(np.log(self.variances).sum())

    def color(self, rows: Array) -> Array:
        """L z for each row z."""
        return as_rows(self._stretched(tall(rows.T)).scaled(self.scale))

    def whiten(self, rows: Array) -> Array:
        """L⁻¹ x for each row x."""
        return as_rows(self._stretched(tall(rows.T).scaled(1.0 / self.scale), -0.5))

    def whiten_gradients(self, rows: Array) -> Array:
        """Lᵀ g for each row g."""
        return as_rows(self._stretched(tall(rows.T).scaled(self.scale)))

    def _stretched(self, X: Tall, power: float = 0.5) -> Tall:
        Q = tall(self.axes)
        return X + Q @ ((self.variances**power - 1.0)[:, None] * inner(Q, X))

    def narrowed(self, by: float) -> Frame:
        """by² P"""
        return replace(self, scale=by * self.scale)

    def rescaled(self, by: Diag) -> Frame:
        """The frame with the scale `by` · S that keeps what is known along the axes.

        A narrow axis is a constraint, so it moves as a gradient does and keeps its marginal
        variance. A wide one is a direction, and keeps its curvature. They stay orthogonal.
        """
        if isinstance(by, float):
            return Frame(by * self.scale, self.axes, bounded(self.variances / by**2))
        parts, variances = [], []
        for chosen, power in ((self.variances < 1.0, -1.0), (self.variances >= 1.0, 1.0)):
            if chosen.any():
                Q, T = qr((tall(self.axes) @ np.eye(self.rank)[:, chosen]).scaled(by**-power))
                values, vectors = gram_spectrum(T * self.variances[chosen] ** (0.5 * power))
                parts.append(tall(Q) @ vectors)
                variances.append(values**power)
        return Frame(by * self.scale, qr(hstack(parts))[0], bounded(np.concatenate(variances)))


def as_rows(X: Tall) -> Array:
    """Xᵀ as a new row-major array."""
    rows = np.empty((X.cols, X.rows))
    X.new_array(rows.T)
    return rows


def gram_spectrum(factor: Array) -> tuple[Array, Array]:
    """The ascending, positive spectrum of F Fᵀ for a square F, accurate at both ends."""
    values, vectors = small.eigh(factor @ factor.T)
    if values[0] > 1e-6 * values[-1]:
        return values, vectors
    vectors, roots, _ = np.linalg.svd(factor)
    return np.maximum(roots[::-1], small.EPS * roots[0]) ** 2, vectors[:, ::-1].copy()


def bounded(variances: Array) -> Array:
    """The variances, with their range cut to what float64 can hold beside a unit level."""
    ratio = _WIDEST_RATIO / len(variances)
    lowest = min(max(float(variances.min()), 1.0 / ratio), 1.0)
    return np.clip(variances, lowest, ratio * lowest)


def _definite(variances: Array) -> Array:
    return bounded(np.where(variances > 0.0, variances, 1e-8))
