"""Exact solutions of small dense Riccati equations, in units that suit `cpp/lrpd/cores/riccati`."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from .._types import Array
from ..linalg import cores, small
from ..linalg.precision import LOOSE_ROUNDING, MOST_MAGNIFICATION
from ..linalg.roots import square_root
from ..linalg.rows import whole
from ..linalg.small import largest
from ..models.equation import Equation
from ..processes.agreement import shared

_MOST_EXPONENT = 200  # of two: a fifth of the range of float64
_BALANCE_ABOVE = 64.0  # rate times step, below which poor scaling costs neither time nor digits


@shared
def advance_matrix(
    X: Array, a: Array, q: Array, s: Array, h: float, *, rotated: bool = False
) -> Array:
    """X after the time h under Ẋ = a X + X aᵀ + q − X s X.

    On a basis that is `rotated`, entries far below the others need not be accurate.
    """
    a, q, s, scale = balanced(a, q, s, h)
    flow, doublings = cores.short_flow(a, q, s, h, rotated)
    return cores.repeated_flow(flow, X, doublings, scale)


@shared
def balanced(a: Array, q: Array, s: Array, h: float) -> tuple[Array, Array, Array, Array | None]:
    """The coefficients after a symplectic balancing (Benner 2001), and its scale factors, if any.

    With poor scaling, a large entry would be mistaken for a fast mode, or for growth of the flow.
    """
    if cores.riccati_stiffness(a, q, s, h) <= _BALANCE_ABOVE:
        return a, q, s, None
    sizes = small.plus_identity(np.abs(cores.hamiltonian(a, q, s, h)[0]), 1.0)
    exponents = balancing_exponents(sizes)
    scale = powers_of_two(exponents - exponents.mean())
    outer = np.outer(scale, scale)
    return a / scale[:, None] * scale, q / outer, s * outer, scale


def balancing_exponents(sizes: Array) -> Array:
    """log₂ of the states' units that balance a Hamiltonian matrix with entries of these sizes."""
    upper, lower = np.split(np.log2(scipy.linalg.lapack.dgebal(sizes, scale=1)[3]), 2)
    return 0.5 * (upper - lower)  # which keeps it Hamiltonian


def powers_of_two(exponents: Array) -> Array:
    """The nearest scale factors that round nothing, and whose squares are far from overflow."""
    return np.exp2(np.clip(np.rint(exponents), -_MOST_EXPONENT, _MOST_EXPONENT))


class DenseCoefficients(NamedTuple):
    """A, and square roots of Q and S, for steps at full rank.

    These steps stay on the coordinate axes if they can. Another orthonormal basis would mix states
    of different scales, and lose the small ones to the rounding errors of the large.
    """

    A: Array
    noise: Array
    gain: Array

    @classmethod
    def of(cls, equation: Equation, dim: int) -> DenseCoefficients:
        A, Q, S = (whole(H.to_dense(dim)) for H in equation.coefficients)
        return cls(A, square_root(Q), square_root(S))

    def advance(self, X: Array, h: float) -> Array:
        """X after the time h."""
        with suppress(FloatingPointError, np.linalg.LinAlgError):
            if (end := self._on_eigenvectors(X, h)) is not None:
                return end
        return self._on_axes(X, h)

    def _on_axes(self, X: Array, h: float) -> Array:
        return advance_matrix(X, self.A, self.noise @ self.noise.T, self.gain @ self.gain.T, h)

    def _on_eigenvectors(self, X: Array, h: float) -> Array | None:
        """The step in the eigenbasis of X's correlations, or None if that is needless or unsafe.

        Over a long step, rounding in A and S would damp an unobserved direction of large variance,
        unless that direction is a basis vector.
        """
        scale = np.sqrt(np.maximum(X.diagonal(), 0.0))
        nonzero = scale > 0.0
        if not nonzero.any():
            return None
        scale[~nonzero] = scale[nonzero].min()
        A, gain = self.A * scale / scale[:, None], self.gain * scale[:, None]
        if h * (largest(A) + largest(gain) ** 2) < MOST_MAGNIFICATION:
            return None
        values, V = small.eigh(X / scale / scale[:, None])
        # A negative eigenvalue shows that some of the variances are only rounding error.
        is_indefinite = values[0] < -LOOSE_ROUNDING * values[-1]
        if is_indefinite or values[-1] < MOST_MAGNIFICATION * values[-nonzero.sum()]:
            return None
        rotated = DenseCoefficients(V.T @ A @ V, V.T @ (self.noise / scale[:, None]), V.T @ gain)
        end = small.symmetrize(V @ rotated._on_axes(np.diag(values), h) @ V.T)
        # The states were mixed on the scales of the start, which must suit the end too.
        growth = end.diagonal()
        if growth.max() > MOST_MAGNIFICATION or growth[nonzero].min() < 1.0 / MOST_MAGNIFICATION:
            return None
        return end * np.outer(scale, scale)
