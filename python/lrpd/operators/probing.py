"""Diagonals of a square matrix F that is known only by its products.

A probe of period p has random signs on every p-th coordinate. Such probes are exact unless a row of
F reads two coordinates of one probe, so the period is chosen from a few columns of F.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import DiagonalMatrix, Isotropic
from ..linalg.draws import normal, signs, uniform
from ..linalg.precision import CHAIN_ROUNDING, COLUMNS_AT_ONCE, LOOSE_ROUNDING
from ..linalg.rows import axes, first_row, joined, local, numbers, zeros
from ..linalg.sweep import Sweep, row_dots
from ..linalg.tall import Tall, tall

Apply = Callable[[Tall], Tall]

# Up to this size, an unknown diagonal is read off from products with every coordinate axis.
EXACT_PROBING_LIMIT = 2048
# The same for F D Fᵀ, which is needed at every step. All axes then cost under three times the
# probes.
_EXACT_PRODUCTS = 256
_WIDEST_BAND = 96  # the longest period, and so about the most products
# In order of preference. With the samples and the guards, the first takes 95 products. A long prime
# is the least likely to divide a distance that the samples have missed.
_PERIODS = np.array([73, 71, 67, 61, 79, 83, 89, *range(_WIDEST_BAND, 47, -1)])
_SCATTERED = 84  # probes for a matrix without a pattern, which bring it to about as many products
# Where the columns are sampled: at irrational shares, so that they seldom lie on a grid's edge.
_PLACES = (0.5 + np.arange(1, 5) * (5**0.5 - 1) / 2) % 1.0
_TWIN = 12  # a column this much further on belongs to the same of up to 4, or 6, interleaved fields
_LARGEST = 256  # entries of a column that count; beyond them, no period makes much difference
_CORNER = 0.1  # the weight of a corner, which stands for fewer rows than an inner column does
_GUESS = 1e-3  # the weight of a pair of entries that were never seen in one column
# The mean of 12 squared normals is over 6 with a chance of 1e-10, so a right value is left alone.
_GUARDS, _TOO_LOW = 12, 1 / 6


def probe_blocks(F: Apply, size: int, limit: int = EXACT_PROBING_LIMIT) -> Iterator[Tall]:
    """Blocks Z whose sum of Z Zᵀ is I: exactly up to the size `limit`, else in expectation."""
    return _blocks(size, size if size <= limit else _period(F, size))


def _row_squares(F: Apply, size: int, D: Diag) -> Array:
    """diag(F D Fᵀ)"""

    def squares_of(blocks: Iterator[Tall]) -> Array:
        images = (F(Z.scaled(D**0.5)).stored() for Z in blocks)
        return sum((row_dots(image, image) for image in images), zeros(size))

    period = size if size <= _EXACT_PRODUCTS else _period(F, size)
    squares = squares_of(_blocks(size, period))
    if period in (None, size):
        return squares
    # In a row unlike the samples, two entries may share a probe and cancel.
    guards = normal(size, _GUARDS, np.random.default_rng(1))
    rough = squares_of(iter([guards.stored()])) / _GUARDS
    return np.where(squares < _TOO_LOW * rough, rough, squares)


def row_products(F: Apply, size: int, D: Diag) -> Diag:
    """The part of F D Fᵀ in the blocks of D, which is exact for a small F."""
    if D.block == 1:
        return DiagonalMatrix(_row_squares(F, size, D))
    root, total = D**0.5, 0.0 * D
    for Z in probe_blocks(F, size, _EXACT_PRODUCTS):
        with Sweep(size) as sweep:
            total = total.plus_part(F(Z.scaled(root)), np.eye(Z.cols), sweep)
    return total


def as_diagonal(F: Apply, size: int) -> Diag | None:
    """The diagonal of F, if it has no other entries."""
    Z = uniform(size, 2, np.random.default_rng(2)).new_array()
    Z[:, 0] = np.copysign(1.0, Z[:, 0])  # signs, so that the entries are read without rounding
    image = F(tall(Z)).array()
    values = image[:, 0] * Z[:, 0]
    if np.any(np.abs(image[:, 1] - values * Z[:, 1]) > CHAIN_ROUNDING * np.abs(values)):
        return None
    least, most = DiagonalMatrix(values).extent()
    return Isotropic(least) if least == most else DiagonalMatrix(values)


def _blocks(size: int, period: int | None) -> Iterator[Tall]:
    """Probes of this period. Without one, each has a sign on every coordinate.

    The error is as large in the mean square, but it is spread evenly over the rows.
    """
    rng = np.random.default_rng(0)
    if period is None:
        for first in range(0, _SCATTERED, COLUMNS_AT_ONCE):
            yield tall(signs(size, min(COLUMNS_AT_ONCE, _SCATTERED - first), rng) / _SCATTERED**0.5)
        return
    flips, phases = signs(size, 1, rng), numbers(size)[:, None] % period
    for first in range(0, period, COLUMNS_AT_ONCE):
        yield tall(flips * (phases == np.arange(first, min(first + COLUMNS_AT_ONCE, period))))


def _period(F: Apply, size: int) -> int | None:
    """The period that best keeps the entries of a row apart, or None if they have no pattern.

    In a stencil, the entries of a row are as far apart as those of a column. The first column and
    the last are corners of a grid, and show the distances across its periodic edges.
    """
    inner = (_PLACES * (size - _TWIN)).astype(np.intp)
    places = np.r_[0, size - 1, inner, inner + _TWIN]
    images = F(tall(axes(size, places))).array().T
    columns = [_entries(*pair) for pair in zip(images, places, strict=True)]

    every = np.concatenate([offsets for offsets, _ in columns])
    offsets, group, counts = np.unique(every, return_inverse=True, return_counts=True)
    weights = np.bincount(group, np.concatenate([weights for _, weights in columns]))
    far = np.minimum(np.abs(offsets), size - np.abs(offsets)) >= _WIDEST_BAND
    sightings = np.concatenate([offsets for offsets, _ in columns[2:]])
    stray = np.isin(offsets, sightings) & (counts == 1)
    if weights[far & stray].sum() > weights[~stray & (offsets != 0)].sum():
        return None

    costs = _GUESS * _aliasing(offsets, weights / len(columns))
    for n, column in enumerate(columns):
        costs += (_CORNER if n < 2 else 1.0) * _aliasing(*column)
    return int(_PERIODS[np.argmin(costs)])


def _entries(column: Array, place: int) -> tuple[Array, Array]:
    """The offsets from the diagonal, and the squared entries there, as shares of the largest.

    The diagonal always counts in full, since whatever shares its probe is taken for it.
    """
    dim, sizes = column.shape[0], np.abs(column)
    largest = sizes.max() or 1.0
    sizes, first = local(np.where(numbers(dim) == place, largest, sizes)), first_row(dim)
    rows = np.flatnonzero(sizes > LOOSE_ROUNDING * largest)
    rows = rows[np.argsort(-sizes[rows], kind="stable")[:_LARGEST]]
    rows, sizes = joined(first + rows, dim), joined(sizes[rows], dim)
    kept = np.argsort(-sizes, kind="stable")[:_LARGEST]
    return rows[kept] - place, (sizes[kept] / largest) ** 2


def _aliasing(offsets: Array, weights: Array) -> Array:
    """For each period, the sum of the products of weights that share a probe."""
    bins = offsets % _PERIODS[:, None] + _WIDEST_BAND * np.arange(len(_PERIODS))[:, None]
    totals = np.bincount(bins.ravel(), np.tile(weights, len(_PERIODS)))
    return ((totals[bins] - weights) * weights).sum(axis=1)
