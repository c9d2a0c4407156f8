"""Random tall matrices.

An entry is a function of a seed and of its place alone, so that threads and processes make the same
matrix however they share its rows. A generator gives only the seed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..processes.agreement import agreed
from .bases import qr
from .rows import first_row, held, own
from .sweep import inner
from .tall import Tall, as_rows, from_terms, tall

FEW_PROBES = 4  # random vectors, which estimate a norm to within a factor of two
MANY_PROBES = 16  # which estimate a norm or a trace to about a fifth
STOCHASTIC_RTOL = 1e-4  # for solves with random vectors, whose chance scatter is far larger
# Random columns beyond the rank: for one sketch, and where an iteration improves them.
OVERSAMPLING, SPARE_COLUMNS = 8, 4
POWER_ITERATIONS = 4  # after which the leading directions dominate a random block

_FIXED_SEED = 0xA30FEBCFD9C2825F


@dataclass(slots=True)
class Drawn:
    """Independent entries with mean 0 and variance 1, which a sweep makes as it needs them."""

    seed: int
    shape: tuple[int, int]
    normal: bool  # else uniform


def uniform(rows: int, cols: int, rng: np.random.Generator | None) -> Tall:
    """Uniform entries of mean 0 and variance 1, as a formula. Without `rng` they are fixed."""
    return _drawn(rows, cols, _FIXED_SEED if rng is None else rng.bit_generator.random_raw(), False)


def normal(rows: int, cols: int, rng: np.random.Generator) -> Tall:
    """Standard normal, as a formula."""
    return _drawn(rows, cols, rng.bit_generator.random_raw(), True)


class NormalSource(np.random.Generator):
    """A generator that asks `white` for normal draws, since a caller will see them."""


def white(rows: int, cols: int, rng: np.random.Generator) -> Tall:
    """Uniform where that will do, as normal draws would take longer than a filter's step."""
    return normal(rows, cols, rng) if isinstance(rng, NormalSource) else uniform(rows, cols, rng)


def probes(rows: int, cols: int, rng: np.random.Generator | None = None) -> Tall:
    """`uniform`, and stored: for finding out what an operator does."""
    return uniform(rows, cols, rng).stored()


def normal_rows(count: int, dim: int, rng: np.random.Generator) -> Array:
    """The transpose of `normal`, as a new (count, dim) array."""
    return as_rows(normal(dim, count, rng))


def signs(rows: int, cols: int, rng: np.random.Generator | None = None) -> Array:
    """±1"""
    return np.copysign(1.0, uniform(rows, cols, rng).new_array())


def simplex_probes(rows: int, cols: int, block: int, rng: np.random.Generator) -> Array:
    """Rows of unit length that each sum to zero, and are orthonormal within stretches of rows.

    A stretch is as many whole blocks as fit into `cols` − 1 rows. All stretches are one random
    matrix, each with its columns in an order of its own.
    """
    length = (cols - 1) // block * block
    draws = rng.standard_normal((cols, length))
    pattern = qr(tall(draws - draws.mean(axis=0)))[0].T
    start = first_row(rows) + block * int(rng.integers(length // block))
    (first, skipped), count = divmod(start, length), held(rows)
    keys = np.random.PCG64(rng.bit_generator.random_raw()).advance(first * cols)
    orders = keys.random_raw(((skipped + count) // length + 1, cols)).argsort(axis=1)
    stretches = pattern[:, orders].swapaxes(0, 1).reshape(-1, cols)
    return own(stretches[skipped : skipped + count], rows)


def random_basis(rows: int, cols: int, rng: np.random.Generator) -> Array:
    return qr(normal(rows, cols, rng))[0]


def leading_subspace(apply: Callable[[Tall], Tall], start: Tall) -> tuple[Tall, Tall]:
    """An orthonormal V near a matrix's leading directions, by subspace iteration, and its image."""
    image = start
    for _ in range(POWER_ITERATIONS):
        V = tall(qr(image)[0])
        image = apply(V).stored()
    return V, image


def alignment(L: Tall, root: Array) -> Array:
    """A rotation O such that G O, for G = L root, depends on G Gᵀ alone.

    Rounding decides the signs of eigenvectors, and their directions where eigenvalues tie. Without
    this, one seed would give other draws on another number of threads or processes.
    """
    left, _, right = np.linalg.svd(root.T @ inner(L, uniform(L.rows, root.shape[1], None)))
    return agreed(left @ right)


def _drawn(rows: int, cols: int, seed: int, is_normal: bool) -> Tall:
    return from_terms(rows, [(Drawn(seed, (rows, cols), is_normal), None, None, 1.0, 0)])
