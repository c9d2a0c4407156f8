"""The differences of a function at sigma points, which give its moments for a Gaussian x.

Along each column of L they are the central differences of Nørgaard, Poulsen and Ravn (2000). D has
too many directions for that, and gets a few probes that displace all states at once.
"""

from __future__ import annotations

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.draws import simplex_probes
from ...linalg.tall import Tall, hstack, tall
from .functions import ModelFunction

KURTOSIS = 3.0  # of a normal distribution: the squared step that matches its fourth moment
_SPARE_PROBES = 8  # beyond the two for each state of a block


class Differences(NamedTuple):
    """Each is scaled as a column of a square root."""

    centre: Array  # the value at the mean
    first: Tall  # along the columns
    second: Tall  # along the same
    probed: Tall  # along the probes
    shift: Tall  # of the expected value from the centre


class SigmaPoints:
    """For P = columns · diag(signs) · columnsᵀ + D, where probes · probesᵀ has the blocks of D."""

    def __init__(self, mean: Array, P: Factors, rng: np.random.Generator, spared: int = 0) -> None:
        """With a D, they are 2p + 2b + 9 less the `spared`. For those, the last and least columns
        do with one side, and then the probes are fewer."""
        L, K, self.D = P
        values, vectors = (K.diagonal(), np.eye(len(K))) if _is_diagonal(K) else small.eigh(K)
        self.mean, self.signs = mean, np.where(values < 0.0, -1.0, 1.0)
        self.columns = (L @ (vectors * np.sqrt(np.abs(values)))).stored()
        self.probes, self._two_sided = self.columns @ np.zeros((L.cols, 1)), L.cols
        if not self.D.is_absent:
            self._two_sided -= (one_sided := min(spared, L.cols // 3))
            count = 2 * self.D.block + _SPARE_PROBES - spared + one_sided
            white = simplex_probes(L.rows, count, self.D.block, rng)
            self.probes = tall(white).scaled(self.D.root).stored()

    def differences(self, function: ModelFunction, *more: Tall) -> tuple[Differences, list[Tall]]:
        """From one call, which also gives the changes of the function over `more` offsets."""
        p, q, n, step = self.columns.cols, self._two_sided, self.probes.cols, math.sqrt(KURTOSIS)
        ahead, behind = self.columns.scaled(step), self.columns @ (-step * np.eye(p, q))
        groups = [ahead, behind, self.probes.scaled(math.sqrt(n)), *more]
        mean, offsets = tall(self.mean), hstack(groups)
        values = function.at(hstack([mean, offsets + mean @ np.ones((1, offsets.cols))])).array()
        centre, ends = values[:, :1], pairwise(accumulate((x.cols for x in groups), initial=1))
        plus, minus, probed, *others = (tall(values[:, a:b] - centre) for a, b in ends)
        if q < p:
            minus = hstack([minus, plus @ -np.eye(p, p - q, -q)])
        curvature = (plus + minus).scaled(0.5 / KURTOSIS)
        return Differences(
            centre[:, 0].copy(),
            (plus - minus).scaled(0.5 / step).stored(),
            curvature.scaled(math.sqrt(KURTOSIS - 1.0)).stored(),
            (probed @ ((np.eye(n) - 1.0 / n) / math.sqrt(n))).stored(),
            (curvature @ self.signs[:, None] + probed @ np.full((n, 1), 1.0 / n)).stored(),
        ), others


def _is_diagonal(K: Array) -> bool:
    return np.count_nonzero(K) == np.count_nonzero(K.diagonal())
