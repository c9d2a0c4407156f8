"""Exact solutions of small Riccati equations with constant coefficients."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from .._errors import Overflow
from .._types import Array
from ..linalg import small
from ..linalg.precision import SUM_ROUNDING
from ..linalg.roots import square_root
from ..linalg.small import largest

# Doubling squares the growth of an unstable mode, and with it the rounding error. Past this
# growth the map is applied repeatedly instead, since the solution itself may well be bounded.
_MAX_GROWTH = 1e4
_PLAIN_DOUBLINGS = 6  # are made up for by repeats, which keep the solution semi-definite
_BALANCE_ABOVE = 64.0  # rate times step, below which uneven units cost neither time nor digits
_MOST_EXPONENT = 100  # of two, so that the square of a unit is far from overflow


class Flow(NamedTuple):
    """X ↦ W + F (X⁻¹ + G)⁻¹ Fᵀ, a Kalman filter's step. It keeps X semi-definite."""

    F: Array
    G: Array
    W: Array

    def __call__(self, X: Array) -> Array:
        root = square_root(X)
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

    def about(self, X: Array) -> Flow:
        """The flow of the difference from X."""
        F, G, W = self
        left = np.linalg.inv(small.plus_identity(X @ G, 1.0))
        return Flow(
            F @ left, small.symmetrize(G @ left), small.symmetrize(W + F @ left @ X @ F.T - X)
        )

    def out_of(self, units: Array) -> Flow:
        """For a flow that counts each coordinate in its unit."""
        areas = np.outer(units, units)
        return Flow(self.F * units[:, None] / units, self.G / areas, self.W * areas)


def balanced(a: Array, q: Array, s: Array, h: float) -> tuple[Array, Array, Array, Array | None]:
    """The coefficients in units that make them about as small as their rates, and those units.

    In uneven units, a large entry would pass for a fast mode, and for growth of the flow.
    """
    rate, noise, gain = _sizes(a, q, s, h)
    if rate * h <= _BALANCE_ABOVE:
        return a, q, s, None
    sizes = small.plus_identity(np.abs(_hamiltonian(a, q, s, h, noise, gain)[0]), 1.0)
    exponents = np.log2(scipy.linalg.lapack.dgebal(sizes, scale=1)[3])
    exponents = 0.5 * (exponents[: len(a)] - exponents[len(a) :])  # which keeps it Hamiltonian
    units = np.exp2(np.clip(np.rint(exponents - exponents.mean()), -_MOST_EXPONENT, _MOST_EXPONENT))
    areas = np.outer(units, units)
    return a / units[:, None] * units, q / areas, s * areas, units


def _sizes(a: Array, q: Array, s: Array, h: float) -> tuple[float, float, float]:
    """A bound on the fastest rate, and the norms of q and s."""
    drift, noise, gain = np.abs([a, q, s]).sum(axis=1).max(axis=1).tolist()
    rate = drift + math.sqrt(noise) * math.sqrt(gain)
    if not math.isfinite(rate * h):
        raise Overflow
    return rate, noise, gain


def _hamiltonian(
    a: Array, q: Array, s: Array, h: float, noise: float, gain: float
) -> tuple[Array, float]:
    """h times the Hamiltonian, and its unit of variance, in which no block dwarfs another."""
    size = len(a)
    unit = noise * h if not gain else math.sqrt(noise) / math.sqrt(gain) if noise else 1 / gain / h
    unit = unit or 1.0
    hamiltonian = np.empty((2 * size, 2 * size))
    hamiltonian[:size, :size], hamiltonian[:size, size:] = h * a, h / unit * q
    hamiltonian[size:, :size], hamiltonian[size:, size:] = h * unit * s, -h * a.T
    return hamiltonian, unit


def short_flow(a: Array, q: Array, s: Array, h: float) -> tuple[Flow, int]:
    """The flow of Ẋ = a X + X aᵀ + q − X s X over h / 2ⁿ, and the n that makes that time short."""
    size = len(a)
    rate, noise, gain = _sizes(a, q, s, h)
    doublings = max(math.frexp(rate * h)[1], 0)
    hamiltonian, unit = _hamiltonian(a, q, s, math.ldexp(h, -doublings), noise, gain)
    exponential = small.exponential(hamiltonian)
    inverse = np.linalg.inv(exponential[size:, size:])
    G = small.symmetrize(inverse @ exponential[size:, :size]) / unit
    W = small.symmetrize(exponential[:size, size:] @ inverse) * unit
    return Flow(inverse.T, G, W), doublings


def advance_matrix(X: Array, a: Array, q: Array, s: Array, h: float) -> Array:
    """X after the time h under Ẋ = a X + X aᵀ + q − X s X, in O(m³ log h)."""
    a, q, s, units = balanced(a, q, s, h)
    flow, doublings = short_flow(a, q, s, h)
    return repeated(flow, X, doublings, units)


def repeated(flow: Flow, X: Array, doublings: int, units: Array | None = None) -> Array:
    """X after 2ⁿ steps of a flow, which may count each coordinate in its unit."""
    while doublings and 0.0 < largest(flow.F) < _MAX_GROWTH:
        flow, doublings = flow.doubled(), doublings - 1
    flow = flow if units is None else flow.out_of(units)
    plain = min(doublings, _PLAIN_DOUBLINGS)
    for _ in range(2**plain):
        X, previous = flow(X), X
        if largest(X - previous) <= SUM_ROUNDING * largest(X):
            return X
    if plain == doublings:
        return X
    # As the way from X, the flow has the closed loop for its F, which need not grow.
    flow = flow.about(X)
    for _ in range(plain):
        flow = flow.doubled()
    for _ in range(doublings - plain):
        X, change = X + flow.W, flow.W
        if largest(change) <= SUM_ROUNDING * largest(X):
            break
        if not largest(flow.F) < _MAX_GROWTH**2:
            raise Overflow
        flow = flow.about(change).doubled()
    return X
