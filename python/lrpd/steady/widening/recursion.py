"""The Riccati recursion in discrete time, at a working rank. It is the plain filter's."""

from __future__ import annotations

import numpy as np

from ...diagonals.diagonal import ABSENT
from ...factors.factors import Factors
from ...factors.forms import FA_FORM, LOW_RANK_FORM
from ...filtering.low_rank import LowRankFilter
from ...filtering.predict.noise import noise_of
from ...filtering.predict.transition import DiscreteTransition, LinearMap
from ...filtering.update.sensors import sensors_of
from ...linalg import small
from ...linalg.draws import probes
from ...linalg.tall import tall
from ...models.algebraic import Algebraic
from ...operators.composite import Factored
from ...operators.norms import signed_root
from ...riccati.stepping import Breakdown, overflow_as_breakdown

_MOST_STEPS = 2000  # enough for a pole at 0.995
_PATIENCE = 50  # steps without a smaller change, after which the cuts only stir the solution
_UNBOUNDED = 1e13  # a growth at which rounding would seem to observe the mode
_GROWS = "grows without bound"
_PROBES = 4  # which measure a change to within a factor of two
_SLOWEST_FALL = 1e-6  # of the changes that the steps could follow
_GROWING = 1.5  # over the second half of the steps; linear growth gives 2


class Recursion:
    def __init__(self, equation: Algebraic, width: int) -> None:
        plain, dim, self._width = equation.uncorrelated, equation.dim, width
        self._sensors = sensors_of(plain.C, plain.N, dim)
        root = signed_root(plain.Q, dim)
        Q = Factored(tall(root[0]), 1.0) if root and root[1].size and root[1].min() > 0 else plain.Q
        self._noise = noise_of(Q, dim, max(width, 0 if root is None else root[1].size))
        self._jump = DiscreteTransition(
            LinearMap(plain.A, dim, width, reused=True), self._noise, None
        )

    def following(self, P: Factors) -> Factors:
        """For a P of the working rank or more."""
        mean = np.zeros(P.L.rows)
        has_diagonal = P.D.any() or self._noise.factors.D.any()
        P = P if has_diagonal else P._replace(D=ABSENT)
        belief = LowRankFilter(
            mean, P, FA_FORM if has_diagonal else LOW_RANK_FORM, self._width, False
        )
        with overflow_as_breakdown(_GROWS):
            belief = belief.update(self._sensors, np.zeros(self._sensors.count))[0]
            return belief.predict(self._jump, mean, 1.0).factors

    def settled(self, P: Factors, rtol: float) -> Factors:
        """Raises `Breakdown` if there is no limit."""
        Z = probes(P.L.rows, _PROBES)
        image, sizes, changes = P.apply(Z).array(), [], []
        for step in range(_MOST_STEPS):
            P = self.following(P)
            image, before = P.apply(Z).array(), image
            sizes.append(small.norm(image))
            changes.append(small.norm(image - before))
            if sizes[-1] > _UNBOUNDED * sizes[0]:
                raise Breakdown(_GROWS)
            # If the changes fall geometrically, those to come sum to this over the share they fall.
            fall = 1.0 - changes[-1] / changes[-2] if step and changes[-2] else 0.0
            if changes[-1] <= rtol * sizes[-1] * max(fall, _SLOWEST_FALL):
                return P
            earlier = step - _PATIENCE
            if earlier >= np.argmin(changes) and abs(sizes[-1] - sizes[earlier]) <= changes[-1]:
                return P
        if sizes[-1] > _GROWING * sizes[_MOST_STEPS // 2]:
            raise Breakdown(_GROWS)
        return P
