"""A covariance in the coordinates where its diagonal part is the identity."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._caching import cached_property
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_with, factors_of, form_of, spectrum_of
from ..diagonals.base import Diag
from ..diagonals.diagonal import Isotropic
from ..factors.forms import Form
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.draws import alignment
from ..linalg.precision import EPS, HALF_DIGITS
from ..linalg.rows import full, identity, whole
from ..linalg.sweep import inner
from ..linalg.tall import Tall, as_rows, hstack, tall

# The widest ratio of variances, times the rank, that the forms still tell from a singular matrix.
_WIDEST_RATIO = 1e14
_UNEVEN = 1e3  # deviations, whose squares then leave the small entries of R ten digits
_GRAM_RANGE = 1e-6  # of eigenvalues, beyond which the product loses too many digits


@dataclass(frozen=True, eq=False)
class Whitened:
    """P = L Lᵀ with L = S (I + Q (Λ^½ − I) Qᵀ), for a diagonal S and an orthonormal Q.

    S is one number in the PPCA form and d numbers in the FA form. Every variance keeps its relative
    accuracy here, however far it is from the others, and P is definite by construction.
    """

    form: Form
    scale: Diag  # S
    basis: Array  # Q, (d, p)
    variances: Array  # Λ, (p,)

    @classmethod
    def of(cls, P: Covariance) -> Whitened:
        """P itself, with any variance that is zero raised to a small share of the others."""
        form, (U, K, D) = form_of(P), factors_of(P)
        if form.is_isotropic:
            values, vectors = spectrum_of(P)
            s = D.mean() or float(values[-1]) or 1.0
            return cls(form, Isotropic(s**0.5), (U @ vectors).new_array(), _definite(values / s))
        marginal = P.diagonal()
        psi = np.maximum(D.weights, HALF_DIGITS * marginal)
        psi = np.where(psi > 0.0, psi, marginal.mean() or 1.0)
        scale = D.with_variances(psi * (1.0 + HALF_DIGITS * (D.block - 1)), full(P.dim, 1.0)) ** 0.5
        Q, T = qr(U.scaled(1.0 / scale))
        excess, vectors = small.eigh(small.symmetrize(T @ K @ T.T))
        return cls(form, scale, (tall(Q) @ vectors).new_array(Q), _definite(1.0 + excess))

    @property
    def dim(self) -> int:
        return self.basis.shape[0]

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def root(self) -> Array:
        """Of Λ, for draws along Q."""
        root = np.diag(np.sqrt(self.variances))
        return root @ alignment(tall(self.basis), root)

    def covariance(self) -> Covariance:
        """P, in O(d p²)."""
        form, D = self.form, self.scale * self.scale.T
        if form.is_isotropic:
            return covariance_with(form, self.basis.copy(), np.diag(D.mean() * self.variances), D)
        factor = tall(self.basis).scaled(self.scale)
        U, T = (
            qr(factor) if self.rank < self.dim else (identity(self.dim), whole(factor.new_array()))
        )
        least, most = self.scale.extent()
        if self.rank < self.dim and most > _UNEVEN * least:
            # With columns sorted by size, rounding in the large entries of R spares the small.
            turn = np.linalg.svd(T)[2]
            U, T = qr(factor @ turn.T)
            T = T @ turn
        return covariance_with(form, U, small.from_spectrum(self.variances - 1.0, T), D)

    def logdet(self) -> float:
        logs = 2.0 * self.scale.mapped(np.log).trace(self.dim)
        return logs + float(np.log(self.variances).sum())

    def color(self, rows: Array) -> Array:
        """L z for each row z."""
        return as_rows(self.colored(tall(rows.T)))

    def colored(self, X: Tall) -> Tall:
        """L X"""
        return self._stretched(X).scaled(self.scale)

    def whiten(self, rows: Array) -> Array:
        """L⁻¹ x for each row x."""
        return as_rows(self._stretched(tall(rows.T).scaled(1.0 / self.scale), -0.5))

    def whiten_gradients(self, rows: Array) -> Array:
        """Lᵀ g for each row g."""
        return as_rows(self._stretched(tall(rows.T).scaled(self.scale)))

    def _stretched(self, X: Tall, power: float = 0.5) -> Tall:
        Q = tall(self.basis)
        return X + Q @ ((self.variances**power - 1.0)[:, None] * inner(Q, X))

    def narrowed(self, by: float) -> Whitened:
        """by² P"""
        return replace(self, scale=by * self.scale)

    def rescaled(self, by: Diag) -> Whitened:
        """The frame with the scale `by` · S that keeps what is known along the axes.

        A narrow axis is a constraint, so it moves as a gradient does and keeps its marginal
        variance. A wide one is a direction, and keeps its curvature. They stay orthogonal.
        """
        if not by.size:
            return replace(
                self, scale=by * self.scale, variances=bounded(self.variances / by.mean() ** 2)
            )
        parts, variances = [], []
        for chosen, power in ((self.variances < 1.0, -1.0), (self.variances >= 1.0, 1.0)):
            if chosen.any():
                Q, T = qr((tall(self.basis) @ np.eye(self.rank)[:, chosen]).scaled(by**-power))
                values, vectors = gram_spectrum(T * self.variances[chosen] ** (0.5 * power))
                parts.append(tall(Q) @ vectors)
                variances.append(values**power)
        scale, turn = (self.scale * by).polar()
        basis = qr(hstack(parts).scaled(turn))[0]
        return Whitened(self.form, scale, basis, bounded(np.concatenate(variances)))


def gram_spectrum(factor: Array) -> tuple[Array, Array]:
    """The ascending, positive spectrum of F Fᵀ for a square F, accurate at both ends."""
    values, vectors = small.eigh(factor @ factor.T)
    if values[0] > _GRAM_RANGE * values[-1]:
        return values, vectors
    vectors, roots, _ = np.linalg.svd(factor)
    return np.maximum(roots[::-1], EPS * roots[0]) ** 2, vectors[:, ::-1].copy()


def bounded(variances: Array) -> Array:
    """The variances, with their range cut to what float64 can hold beside a unit level."""
    ratio = _WIDEST_RATIO / len(variances)
    lowest = min(max(float(variances.min()), 1.0 / ratio), 1.0)
    return np.clip(variances, lowest, ratio * lowest)


def _definite(variances: Array) -> Array:
    return bounded(np.where(variances > 0.0, variances, HALF_DIGITS))
