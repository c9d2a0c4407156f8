"""The way from a covariance along a tangent, back onto its form."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._types import Array
from ..linalg import small
from ..linalg.bases import qr
from .tangent import Tangent

if TYPE_CHECKING:
    from .base import Covariance, Form


def retract_core(P: Covariance, dR: Array, step: float) -> Array:
    """R^½ exp(step · R^−½ δR R^−½) R^½ if R is positive definite, and else R + step · δR."""
    if not P._R_is_definite:
        return P.R + step * dR
    values, vectors = P._spectrum
    root, inverse_root = vectors * np.sqrt(values), vectors / np.sqrt(values)
    rates, axes = small.eigh(inverse_root.T @ dR @ inverse_root)
    return small.from_spectrum(np.exp(step * rates), root @ axes)


def retract(P: Form, tangent: Tangent, step: float, R: Array) -> Form:
    """The QR retraction of U, with the new core R. It uses up a tangent that is not evaluated."""
    U = qr(P._basis + tangent._dU.scaled(step), tangent._spare)[0]
    return P._assemble(U, R, P._base + step * tangent._rate)
