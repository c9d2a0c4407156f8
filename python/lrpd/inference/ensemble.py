"""Samples that can be visited many times, in batches of bounded size."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._types import Array
from ..linalg.draws import normal
from ..linalg.tall import as_rows
from .whitened import Whitened

TOGETHER = 4  # vectors that share a pass over the basis, however large d is
_BATCH = 2**17  # numbers
_KEPT = 2**22  # a larger ensemble is drawn again from its seed at each visit


def batches(count: int, size: int, least: int = 1) -> Iterator[slice]:
    """Splits `count` items of `size` numbers each into runs that stay in cache."""
    length = max(_BATCH // size, least)
    return (slice(first, min(first + length, count)) for first in range(0, count, length))


def draws(cov: Whitened, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """Batches of standard normal z and of L z, as rows that must not be written to."""
    for part in batches(count, cov.dim, TOGETHER):
        white = normal(cov.dim, part.stop - part.start, rng).stored()
        yield white.array().T, as_rows(cov.colored(white))


class Ensemble:
    """`pairs` draws L z from N(0, P). Each stands for itself and its mirror image."""

    def __init__(self, cov: Whitened, pairs: int, rng: np.random.Generator) -> None:
        self.pairs = pairs
        self._cov = cov
        self._seed = rng.bit_generator.random_raw()
        self._kept: list[tuple[Array, Array]] | None = None
        if pairs * cov.dim <= _KEPT or pairs <= TOGETHER:
            self._kept = list(self)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        if self._kept is None:
            return draws(self._cov, self.pairs, np.random.default_rng(self._seed))
        return iter(self._kept)
