"""The way onto the tangent space of a covariance, and along it back onto its form."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._types import Array
from ..factors.projection import Read
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.tall import Tall
from ..operators.base import Action
from .tangent import Velocity

if TYPE_CHECKING:
    from .base import Covariance, Self


def project(
    P: Covariance, action: Action, step: float | None = None, read: Read | None = None
) -> Velocity:
    """With a `step`, the diagonal's rate is held back so that the step keeps it positive."""
    return P._project(action, step, read)


def plus_turning(P: Covariance, velocity: Velocity, B: Tall, along: Array, core: Array) -> Velocity:
    """With B K Uᵀ + U K Bᵀ − U K `core` K Uᵀ added, which is a tangent. `along` is UᵀB."""
    (dU, dR, dD, spare), K = velocity, P._core
    if P.rank < P.dim:
        (inverse, null), outside = P._core_inverse, B + P._basis @ -along
        dU += outside @ K.dot(inverse) if null.size else outside
    return Velocity(dU, dR + small.symmetrize((along + along - K.dot(core)).dot(K)), dD, spare)


def spectrum_of(P: Covariance) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of R."""
    return P._spectrum


def retract_core(P: Covariance, dR: Array, step: float) -> Array:
    """R^½ exp(step · R^−½ δR R^−½) R^½ if R is positive definite, and else R + step · δR."""
    if not P._R_is_definite:
        return P.R + step * dR
    values, vectors = P._spectrum
    root, inverse_root = vectors * np.sqrt(values), vectors / np.sqrt(values)
    rates, axes = small.eigh(inverse_root.T @ dR @ inverse_root)
    return small.from_spectrum(np.exp(step * rates), root @ axes)


def retract(P: Self, velocity: Velocity, step: float, R: Array, turn: Array | None = None) -> Self:
    """The QR retraction of U, or of U `turn`, with the new core R. It uses up the `spare` space."""
    moved = P._basis + velocity.dU.scaled(step)
    U = qr(moved if turn is None else moved @ turn, velocity.spare)[0]
    return P._assemble(U, R, P._base + step * velocity.dD)
