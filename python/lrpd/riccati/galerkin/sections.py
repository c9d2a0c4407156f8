"""Operators restricted to a basis that grows."""

from __future__ import annotations

from operator import is_

import numpy as np

from ..._types import Array
from ...linalg.sweep import Sweep, mixed_section
from ...linalg.tall import Tall, hstack, tall
from ...operators.base import Operator


class Sections:
    """Remembers VᵀH V on the arrays of V, so that a wider basis pays for its new arrays alone."""

    def __init__(self) -> None:
        self._known: dict[Operator, tuple[list[Array], Array]] = {}

    def of(self, H: Operator, V: Tall, sweep: Sweep, *, symmetric: bool) -> Array:
        """VᵀH V, once the sweep ends."""
        if (arrays := V.raw.arrays) is None:
            return sweep.inner(V, H.apply(V), symmetric=symmetric)
        known, corner = self._known.get(H, ([], np.zeros((0, 0))))
        if len(known) > len(arrays) or not all(map(is_, known, arrays)):
            known, corner = [], corner[:0, :0]
        size, raw, out = len(corner), np.empty((V.raw.cols,) * 2), np.empty((V.cols, V.cols))
        raw[:size, :size] = corner
        old, new = np.s_[:size], np.s_[size:]
        parts = []
        if len(known) < len(arrays):
            X = hstack(map(tall, arrays[len(known) :]))
            image = H.apply(X)
            parts.append((raw[new, new], sweep.inner(X, image, symmetric=symmetric)))
            if known:
                Y = hstack(map(tall, known))
                above = sweep.inner(Y, image)
                below = above.T if symmetric else sweep.inner(X, H.apply(Y))
                parts += [(raw[old, new], above), (raw[new, old], below)]

        def finish() -> None:
            for place, part in parts:
                place[:] = part
            self._known[H] = arrays, raw
            out[:] = mixed_section(V, raw, V, symmetric)

        sweep.then(finish)
        return out
