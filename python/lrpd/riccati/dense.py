"""Exact solutions of small dense Riccati equations with constant coefficients.

The exponential of the Hamiltonian matrix gives the flow over a short time, and doubling (Anderson
1978) extends that to any time in O(m³ log h). The flow has the form of a Kalman filter's step, so
it keeps a solution semi-definite.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from .._errors import Overflow
from .._types import Array
from ..linalg import small
from ..linalg.precision import LOOSE_ROUNDING, MOST_MAGNIFICATION, SUM_ROUNDING
from ..linalg.roots import square_root
from ..linalg.rows import whole
from ..linalg.small import largest
from ..models.equation import Equation

_MOST_EXPONENT = 200  # of two: a fifth of the range of float64
_MOST_REPEATED = 6  # doublings that are replaced by repetition, which is sure to stay semi-definite
_BALANCE_ABOVE = 64.0  # rate times step, below which poor scaling costs neither time nor digits


class RiccatiFlow(NamedTuple):
    """The map X ↦ W + F (X⁻¹ + G)⁻¹ Fᵀ, for semi-definite G and W."""

    F: Array
    G: Array
    W: Array

    def __call__(self, X: Array) -> Array:
        root = square_root(X)
        values, vectors = small.eigh(root.T @ self.G @ root)
        shrunk = 1.0 / (1.0 + np.maximum(values, 0.0))
        return self.W + small.from_spectrum(shrunk, self.F @ root @ vectors)

    def doubled(self) -> RiccatiFlow:
        """The map composed with itself."""
        F, G, W = self
        solved = np.linalg.solve(small.plus_identity(W @ G, 1.0), np.hstack([F, W]))
        carried, noise = solved[:, : len(F)], solved[:, len(F) :]
        return RiccatiFlow(
            F @ carried,
            small.symmetrize(G + F.T @ G @ carried),
            small.symmetrize(W + F @ noise @ F.T),
        )

    def about(self, X: Array) -> RiccatiFlow:
        """The map Δ ↦ flow(X + Δ) − X, whose F is the closed loop at X."""
        F, G, W = self
        left = np.linalg.inv(small.plus_identity(X @ G, 1.0))
        return RiccatiFlow(
            F @ left, small.symmetrize(G @ left), small.symmetrize(W + F @ left @ X @ F.T - X)
        )

    def unscaled(self, scale: Array) -> RiccatiFlow:
        """The map in the original coordinates, if this one is for the states divided by `scale`."""
        outer = np.outer(scale, scale)
        return RiccatiFlow(self.F * scale[:, None] / scale, self.G / outer, self.W * outer)


def advance_matrix(X: Array, a: Array, q: Array, s: Array, h: float) -> Array:
    """X after the time h under Ẋ = a X + X aᵀ + q − X s X."""
    a, q, s, scale = balanced(a, q, s, h)
    flow, doublings = short_flow(a, q, s, h)
    return repeated(flow, X, doublings, scale)


def balanced(a: Array, q: Array, s: Array, h: float) -> tuple[Array, Array, Array, Array | None]:
    """The coefficients after a symplectic balancing (Benner 2001), and its scale factors, if any.

    With poor scaling, a large entry would be mistaken for a fast mode, or for growth of the flow.
    """
    rate, noise, gain = _norms(a, q, s, h)
    if rate * h <= _BALANCE_ABOVE:
        return a, q, s, None
    sizes = small.plus_identity(np.abs(_hamiltonian(a, q, s, h, noise, gain)[0]), 1.0)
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


def _norms(a: Array, q: Array, s: Array, h: float) -> tuple[float, float, float]:
    """A bound on the fastest rate, and the 1-norms of q and s."""
    drift, noise, gain = np.abs([a, q, s]).sum(axis=1).max(axis=1).tolist()
    rate = drift + math.sqrt(noise) * math.sqrt(gain)
    if not math.isfinite(rate * h):
        raise Overflow
    return rate, noise, gain


def _hamiltonian(
    a: Array, q: Array, s: Array, h: float, noise: float, gain: float
) -> tuple[Array, float]:
    """h times the Hamiltonian matrix, and the unit of variance that equilibrates its blocks."""
    size = len(a)
    unit = noise * h if not gain else math.sqrt(noise) / math.sqrt(gain) if noise else 1 / gain / h
    unit = unit or 1.0
    hamiltonian = np.empty((2 * size, 2 * size))
    hamiltonian[:size, :size], hamiltonian[:size, size:] = h * a, h / unit * q
    hamiltonian[size:, :size], hamiltonian[size:, size:] = h * unit * s, -h * a.T
    return hamiltonian, unit


def short_flow(a: Array, q: Array, s: Array, h: float) -> tuple[RiccatiFlow, int]:
    """The flow of Ẋ = a X + X aᵀ + q − X s X over h / 2ⁿ, and the n that makes that time short."""
    size = len(a)
    rate, noise, gain = _norms(a, q, s, h)
    doublings = max(math.frexp(rate * h)[1], 0)
    hamiltonian, unit = _hamiltonian(a, q, s, math.ldexp(h, -doublings), noise, gain)
    exponential = small.exponential(hamiltonian)
    inverse = np.linalg.inv(exponential[size:, size:])
    G = small.symmetrize(inverse @ exponential[size:, :size]) / unit
    W = small.symmetrize(exponential[:size, size:] @ inverse) * unit
    return RiccatiFlow(inverse.T, G, W), doublings


def repeated(flow: RiccatiFlow, X: Array, doublings: int, scale: Array | None = None) -> Array:
    """X after 2ⁿ applications of a flow, which may be that of the states divided by `scale`.

    Doubling squares the growth of an unstable mode. Once that is large, the flow is repeated.
    """
    while doublings and 0.0 < largest(flow.F) < MOST_MAGNIFICATION:
        flow, doublings = flow.doubled(), doublings - 1
    flow = flow if scale is None else flow.unscaled(scale)
    replaced = min(doublings, _MOST_REPEATED)
    for _ in range(2**replaced):
        X, previous = flow(X), X
        if largest(X - previous) <= SUM_ROUNDING * largest(X):
            return X
    if replaced == doublings:
        return X
    flow = flow.about(X)  # the closed loop need not grow, although the open loop does
    for _ in range(replaced):
        flow = flow.doubled()
    for _ in range(doublings - replaced):
        X, change = X + flow.W, flow.W
        if largest(change) <= SUM_ROUNDING * largest(X):
            break
        if not largest(flow.F) < MOST_MAGNIFICATION**2:
            raise Overflow
        flow = flow.about(change).doubled()
    return X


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
