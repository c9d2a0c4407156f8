"""Exact solutions of Riccati equations with constant coefficients: small ones and diagonal ones."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from .._checks import largest
from .._errors import Overflow
from .._kernels import kernels
from .._types import Array, Diag
from ..linalg import small

# Doubling squares the growth of an unstable mode, and with it the rounding error. Past this
# growth the map is applied repeatedly instead, since the solution itself may well be bounded.
_MAX_GROWTH = 1e4
_MAX_REPEATS = 4096


class Rates(NamedTuple):
    """The diagonal equation ẋ = q + 2 a x − s x², with q ≥ 0 and s ≥ 0."""

    a: Diag = 0.0
    q: Diag = 0.0
    s: Diag = 0.0

    def slope(self, x: Diag) -> Diag:
        return self.q + x * (2.0 * self.a - x * self.s)

    def advance(self, x: Diag, h: float) -> Diag:
        """x after the time h."""
        parts = np.broadcast_arrays(*map(np.atleast_1d, (x, *self)))
        out = np.empty(len(parts[0]))
        if not kernels.scalar_riccati(parts[0], parts[1], parts[2], parts[3], h, out):
            raise Overflow
        return float(out[0]) if all(isinstance(part, float) for part in (x, *self)) else out


class Flow(NamedTuple):
    """X ↦ W + F (X⁻¹ + G)⁻¹ Fᵀ, a Kalman filter's step. It keeps X semi-definite."""

    F: Array
    G: Array
    W: Array

    def __call__(self, X: Array) -> Array:
        root = small.square_root(X)
        values, vectors = small.eigh(root.T @ self.G @ root)
        shrunk = 1.0 / (1.0 + np.maximum(values, 0.0))
        return self.W + small.from_spectrum(shrunk, self.F @ root @ vectors)

    def doubled(self) -> Flow:
        F, G, W = self
        solved = np.linalg.solve(small.plus_identity(W @ G, 1.0), np.hstack([F, W]))
        carried, noise = solved[:, : len(F)], solved[:, len(F) :]
        return Flow(
            F @ carried,
            small.symmetrize(G + F.T @ G @ carried),
            small.symmetrize(W + F @ noise @ F.T),
        )


def short_flow(a: Array, q: Array, s: Array, h: float) -> tuple[Flow, int]:
    """The flow of Ẋ = a X + X aᵀ + q − X s X over h / 2ⁿ, and the n that makes that time short."""
    size = len(a)
    drift, noise, gain = (float(np.abs(part).sum(axis=0).max()) for part in (a, q, s))
    rate = drift + math.sqrt(noise) * math.sqrt(gain)
    if not math.isfinite(rate * h):
        raise Overflow
    doublings = max(math.frexp(rate * h)[1], 0)
    h = math.ldexp(h, -doublings)
    # In this unit of variance no block of the Hamiltonian dwarfs another.
    unit = noise * h if not gain else math.sqrt(noise) / math.sqrt(gain) if noise else 1 / gain / h
    unit = unit or 1.0
    hamiltonian = np.empty((2 * size, 2 * size))
    hamiltonian[:size, :size], hamiltonian[:size, size:] = h * a, h / unit * q
    hamiltonian[size:, :size], hamiltonian[size:, size:] = h * unit * s, -h * a.T
    exponential = scipy.linalg.expm(hamiltonian)
    inverse = np.linalg.inv(exponential[size:, size:])
    G = small.symmetrize(inverse @ exponential[size:, :size]) / unit
    W = small.symmetrize(exponential[:size, size:] @ inverse) * unit
    return Flow(inverse.T, G, W), doublings


def advance_matrix(X: Array, a: Array, q: Array, s: Array, h: float) -> Array:
    """X after the time h under Ẋ = a X + X aᵀ + q − X s X, in O(m³ log h)."""
    flow, doublings = short_flow(a, q, s, h)
    while doublings and (0.0 < largest(flow.F) < _MAX_GROWTH or 2**doublings > _MAX_REPEATS**2):
        flow, doublings = flow.doubled(), doublings - 1
        if not largest(flow.F) < _MAX_GROWTH**2:
            break
    for _ in range(min(2**doublings, _MAX_REPEATS)):
        X, previous = flow(X), X
        if largest(X - previous) <= 1e-14 * largest(X):
            return X
    if 2**doublings > _MAX_REPEATS:
        raise Overflow
    return X
