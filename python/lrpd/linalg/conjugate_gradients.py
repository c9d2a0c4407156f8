"""Block conjugate gradients (O'Leary, 1980), for unknowns that are spread over time steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from .._types import Array
from . import small
from .precision import LOOSE_ROUNDING
from .sweep import Sweep
from .tall import Tall, tall

# A matrix with one column for each right-hand side, as blocks of rows that stand above each other.
Stack: TypeAlias = list[Tall]


class System(Protocol):
    """H v = b with a positive definite H, of whose solution only some outputs G v are wanted."""

    def multiply(self, v: Stack) -> tuple[Stack, Sequence[Tall]]:
        """H v and G v"""

    def precondition(self, index: int, residual: Tall) -> Tall:
        """One block of M⁻¹ r, for a block-diagonal M that resembles H."""


class Iterate(NamedTuple):
    increments: list[Tall]  # what this iteration adds to the outputs
    reduction: float  # the norm of the residual over that of b, both weighted by M⁻¹
    bound: float  # on the relative error in the norm of H, if H is at least M


def conjugate_gradients(system: System, residual: Stack) -> Iterator[Iterate]:
    """From v = 0, so that the `residual` is b. It is overwritten.

    The columns share one Krylov space. The iteration goes on for as long as the caller asks, or
    until it finds no direction of descent.
    """
    direction, first, energy = [], 0.0, 0.0
    for index, block in enumerate(residual):
        with Sweep(block.rows) as sweep:
            z = system.precondition(index, block)
            direction.append(tall(sweep.store(z)))
            squares = sweep.column_dots(block, z)
        first += float(squares.sum())
    while first > 0.0:
        image, outputs = system.multiply(direction)
        curvature, slope = _products(direction, image, residual)
        inverse = _pseudoinverse(curvature)
        if not inverse.any():
            return
        step, overlap, left = inverse @ slope, 0.0 * slope, 0.0
        for index, block in enumerate(image):
            updated = residual[index] - block @ step
            z = system.precondition(index, updated)
            with Sweep(block.rows) as sweep:
                residual[index] = tall(sweep.store(updated))
                crossed, squares = sweep.inner(block, z), sweep.column_dots(updated, z)
            overlap, left = overlap + crossed, left + float(squares.sum())
        del image
        energy += float(np.vdot(slope, step))
        reduction, bound = ((max(left, 0.0) / (unit or first)) ** 0.5 for unit in (first, energy))
        yield Iterate([output @ step for output in outputs], reduction, bound)
        for index, block in enumerate(residual):
            conjugate = system.precondition(index, block) - direction[index] @ (inverse @ overlap)
            direction[index] = conjugate.stored()


def _products(left: Stack, first: Stack, second: Stack) -> tuple[Array, Array]:
    """leftᵀ first and leftᵀ second"""
    products = []
    for X, Y, Z in zip(left, first, second, strict=True):
        with Sweep(X.rows) as sweep:
            products.append((sweep.inner(X, Y), sweep.inner(X, Z)))
    return tuple(np.sum(products, axis=0))


def _pseudoinverse(gram: Array) -> Array:
    """It leaves out directions that depend on the others, as they do once some have converged."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0.0, gram.diagonal(), np.inf))
    values, vectors = small.eigh(small.symmetrize(gram / lengths / lengths[:, None]))
    kept = values > LOOSE_ROUNDING * len(values)
    root = vectors[:, kept] / lengths[:, None] / np.sqrt(values[kept])
    return root @ root.T
