"""The covariance during a fit, kept as a square root that whitens vectors in O(d p)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._caching import cached_property
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_with, factors_of, form_of, spectrum_of
from ..diagonals.base import Diag
from ..diagonals.diagonal import DiagonalMatrix, Isotropic
from ..factors.forms import Form
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.draws import alignment
from ..linalg.precision import EPS, HALF_DIGITS, SUM_ROUNDING
from ..linalg.rows import full, identity, share, whole
from ..linalg.sweep import inner
from ..linalg.tall import Tall, as_rows, hstack, tall
from ..processes.agreement import shared

_ILL_CONDITIONED = 1e6  # a ratio of variances that leaves the smaller only ten digits in a sum


@dataclass(frozen=True, eq=False)
class Whitened:
    """P = L Lᵀ with L = S (I + Q (Λ^½ − I) Qᵀ), for a (block-)diagonal S and an orthonormal Q.

    So S⁻¹ P S⁻¹ has the variances Λ along the columns of Q, and 1 in all other directions. Every
    variance keeps its relative accuracy, and P is positive definite by construction.
    """

    form: Form
    scale: Diag  # S
    basis: Array  # Q, (d, p)
    variances: Array  # Λ, (p,)

    @staticmethod
    def of(P: Covariance) -> Whitened:
        """P in this representation, with any zero variance raised to a small positive one."""
        return (IsotropicWhitened if form_of(P).is_isotropic else Whitened)._factorized(P)

    @classmethod
    def _factorized(cls, P: Covariance) -> Whitened:
        U, K, D = factors_of(P)
        marginal = P.diagonal()
        psi = np.maximum(D.weights, HALF_DIGITS * marginal)
        psi = np.where(psi > 0.0, psi, marginal.mean() or 1.0)
        scale = D.with_variances(psi * (1.0 + HALF_DIGITS * (D.block - 1)), full(P.dim, 1.0)) ** 0.5
        Q, T = qr(U.scaled(1.0 / scale))
        excess, vectors = small.eigh(small.symmetrize(T @ K @ T.T))
        return cls(form_of(P), scale, (tall(Q) @ vectors).new_array(Q), _definite(1.0 + excess))

    @property
    def dim(self) -> int:
        return self.basis.shape[0]

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def root(self) -> Array:
        """A square root of Λ, (p, p), whose draws along Q do not depend on the signs of Q."""
        root = np.diag(np.sqrt(self.variances))
        return root @ alignment(tall(self.basis), root)

    def covariance(self) -> Covariance:
        """P in its public form, in O(d p²)."""
        factor = tall(self.basis).scaled(self.scale)
        U, T = (
            qr(factor) if self.rank < self.dim else (identity(self.dim), whole(factor.new_array()))
        )
        least, most = self.scale.extent()
        if self.rank < self.dim and most > math.sqrt(_ILL_CONDITIONED) * least:
            # With columns sorted by size, rounding in the large entries of R spares the small.
            rotation = shared(np.linalg.svd)(T)[2]
            U, T = qr(factor @ rotation.T)
            T = T @ rotation
        R = small.from_spectrum(self.variances - 1.0, T)
        return covariance_with(self.form, U, R, self.scale * self.scale.T)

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
        """(I + Q (Λ^power − I) Qᵀ) X"""
        Q = tall(self.basis)
        return X + Q @ ((self.variances**power - 1.0)[:, None] * inner(Q, X))

    def narrowed(self, by: float) -> Whitened:
        """by² P"""
        return replace(self, scale=by * self.scale)

    def rescaled(self, by: Diag) -> Whitened:
        """The covariance with the scale S · `by`, changed as little as possible along Q.

        A column with Λ < 1 is a constraint: it transforms as a gradient, and keeps its marginal
        variance. One with Λ ≥ 1 transforms as a direction, and keeps its curvature. The two
        groups therefore stay orthogonal.
        """
        scale, rotation = (self.scale * by).polar()
        if np.all(self.variances == 1.0):  # Q holds nothing yet
            return replace(self, scale=scale)
        parts, variances = [], []
        for chosen, power in ((self.variances < 1.0, -1.0), (self.variances >= 1.0, 1.0)):
            if chosen.any():
                Q, T = qr((tall(self.basis) @ np.eye(self.rank)[:, chosen]).scaled(by**-power))
                values, vectors = gram_spectrum(T * self.variances[chosen] ** (0.5 * power))
                parts.append(tall(Q) @ vectors)
                variances.append(values**power)
        basis = qr(hstack(parts).scaled(rotation))[0]
        return Whitened(self.form, scale, basis, representable(np.concatenate(variances)))

    def equilibrated(self) -> Whitened:
        """The same P at full rank, where S is free, with S chosen so that Λ is centred on 1."""
        factor = self.basis * np.sqrt(self.variances)
        by = np.sqrt(np.square(factor).sum(axis=1))
        variances, basis = gram_spectrum(whole(factor / by[:, None]))
        scale = DiagonalMatrix(by) * self.scale
        return Whitened(self.form, scale, share(basis, self.dim), representable(variances))


class IsotropicWhitened(Whitened):
    """The PPCA form. S is one number, so Q is the covariance's own U and never needs a QR."""

    @classmethod
    def _factorized(cls, P: Covariance) -> Whitened:
        (U, _, D), (values, vectors) = factors_of(P), spectrum_of(P)
        s = D.mean() or float(values[-1]) or 1.0
        return cls(form_of(P), Isotropic(s**0.5), (U @ vectors).new_array(), _definite(values / s))

    def covariance(self) -> Covariance:
        D = self.scale * self.scale
        return covariance_with(self.form, self.basis.copy(), np.diag(D.mean() * self.variances), D)

    def rescaled(self, by: Diag) -> Whitened:
        variances = representable(self.variances / by.mean() ** 2)
        return replace(self, scale=by * self.scale, variances=variances)

    def equilibrated(self) -> Whitened:
        return self.rescaled(Isotropic(math.exp(0.5 * float(np.log(self.variances).mean()))))


@shared
def gram_spectrum(factor: Array) -> tuple[Array, Array]:
    """The ascending, positive eigenvalues of F Fᵀ for a square F, and their eigenvectors.

    If F is ill-conditioned, its SVD is used, which keeps the small eigenvalues accurate.
    """
    values, vectors = small.eigh(factor @ factor.T)
    if values[0] > values[-1] / _ILL_CONDITIONED:
        return values, vectors
    vectors, roots, _ = np.linalg.svd(factor)
    return np.maximum(roots[::-1], EPS * roots[0]) ** 2, vectors[:, ::-1].copy()


def representable(variances: Array) -> Array:
    """Λ, clipped to the range in which the public forms can tell P from a singular matrix."""
    ratio = 1.0 / (SUM_ROUNDING * len(variances))
    lowest = min(max(float(variances.min()), 1.0 / ratio), 1.0)
    return np.clip(variances, lowest, ratio * lowest)


def _definite(variances: Array) -> Array:
    return representable(np.where(variances > 0.0, variances, HALF_DIGITS))
