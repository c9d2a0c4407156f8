"""Samples that can be visited many times, in batches of bounded size."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._types import Array
from .frame import Frame

_BATCH = 2**18  # numbers
_KEPT = 2**22  # a larger cloud is drawn again from its seed at each visit


def batches(count: int, size: int) -> Iterator[slice]:
    """Splits `count` items of `size` numbers each into runs that stay in cache."""
    length = max(_BATCH // size, 1)
    return (slice(first, min(first + length, count)) for first in range(0, count, length))


class Cloud:
    """`pairs` draws L z from N(0, P). Each stands for itself and its mirror image."""

    def __init__(self, frame: Frame, pairs: int, rng: np.random.Generator) -> None:
        self.pairs = pairs
        self._frame = frame
        self._seed = int(rng.integers(2**63))
        self._kept = list(self._draw()) if pairs * frame.dim <= _KEPT else None

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """Batches of z and of L z, as rows that must not be written to."""
        return self._draw() if self._kept is None else iter(self._kept)

    def _draw(self) -> Iterator[tuple[Array, Array]]:
        rng, dim = np.random.default_rng(self._seed), self._frame.dim
        for part in batches(self.pairs, dim):
            white = rng.standard_normal((part.stop - part.start, dim))
            yield white, self._frame.color(white)
