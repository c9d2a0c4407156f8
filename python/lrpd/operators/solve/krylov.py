"""Krylov spaces."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ...linalg.bases import new_directions, qr
from ...linalg.draws import probes
from ...linalg.sweep import inner
from ...linalg.tall import Tall, hstack, tall
from ..base import Operator

_RITZ_WIDTH = 16  # which finds the rim of a spectrum to about a tenth


def ritz_values(A: Operator) -> Array:
    """Estimates of the outer eigenvalues, from a Krylov space."""
    V = krylov(tall(qr(probes(A.size, 1))[0]), A, _RITZ_WIDTH)
    return np.linalg.eigvals(inner(V, A.apply(V)))


def krylov(V: Tall, M: Operator, count: int) -> Tall:
    """The orthonormal V, and up to `count` directions that powers of M make of its last column."""
    newest = (V @ np.eye(V.cols)[:, -1:]).stored()
    for _ in range(count):
        extra = new_directions(V, M.apply(newest))
        if extra is None:
            break
        V, newest = hstack([V, extra]), extra
    return V.stored()
