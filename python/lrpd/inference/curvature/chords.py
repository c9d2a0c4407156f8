"""Expected derivatives from the gradients at the two ends of long chords.

In m dimensions, let a chord pass through the centre in a uniform direction, with a half-length that
is χ-distributed with m + 2 degrees of freedom. A uniform point in that ball is standard normal. So
the slope over the chord has no bias, rounding in the gradient is not magnified, and a kink in V
counts as the curvature that it is. The chords come in orthonormal sets, as in Genz and Monahan's
(1999) spherical-radial rule, so 2m gradients give the Hessian exactly where ∇V is quadratic.
"""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ...linalg.tall import combined_rows
from ..ensemble import batches
from ..target import Gradients, mirrored

_TOGETHER = 6  # chords that share a pass over the steps, however large d is


class Chords:
    """Sums over sets of chords in the span of the rows of `steps`, which are one deviation long."""

    def __init__(
        self,
        target: Gradients,
        steps: Array,
        rng: np.random.Generator,
        central: Array | None = None,
    ) -> None:
        """`excess` is kept only if all chords share a centre, whose gradient is `central`."""
        self._target, self._steps, self._rng, self._central = target, steps, rng, central
        self._products: Array | None = None
        self.excess: Array | float = 0.0  # each set adds E[∇V/ε] − `central`

    def add(self, centres: Array) -> None:
        """Takes one set through each row."""
        (count, dim), sets = self._steps.shape, len(centres)
        turns = np.linalg.qr(self._rng.standard_normal((sets, count, count)))[0].reshape(-1, count)
        reach = np.sqrt(self._rng.chisquare(count + 2, (len(turns), 1)))
        owner = np.repeat(np.arange(sets), count)
        for part in batches(len(turns), dim, least=_TOGETHER):
            chords = combined_rows(reach[part] * turns[part], self._steps)
            for few in batches(len(chords), dim):
                centre = centres[0] if sets == 1 else centres[owner[part][few]]
                self._cross(centre, chords[few], reach[part][few, 0])
            weights = (0.5 * turns[part] / reach[part]).T
            self._products = combined_rows(weights, chords, self._products)
            del chords  # before the next are made

    @property
    def products(self) -> Array:
        """Each set has added E[∇²V/ε] times each step."""
        assert self._products is not None
        return self._products

    def _cross(self, centre: Array, chords: Array, reach: Array) -> None:
        """Overwrites each half-chord with the rise of the gradient over the whole of it."""
        ahead, behind = mirrored(self._target, centre, chords)
        np.subtract(ahead, behind, out=chords)
        if self._central is not None:
            self.excess += reach**-2.0 @ (0.5 * (ahead + behind) - self._central)
