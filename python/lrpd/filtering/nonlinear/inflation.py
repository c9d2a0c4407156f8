"""Inflation that follows the innovations, by relaxation to the prior (Whitaker and Hamill 2012).

It gives back a part of what an update took from each variance. So it cannot act in a forecast, nor
on a state that the observations do not reach.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.diagonal import DiagonalMatrix
from ...factors.compression import made_definite
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.draws import uniform
from ...linalg.sweep import column_dots
from ...linalg.tall import hstack, tall
from ...processes.agreement import agreed
from ..update.conditioning import Update
from ..update.sensors import Sensors
from .constants import unexplained

# These were chosen together on twins of Lorenz-96 and Kuramoto–Sivashinsky. With less or slower
# inflation the latter loses track for a while, and with more the error on the former grows.
_LEAST, _MOST = 0.15, 3.0
_RATE, _DIAGONAL_RATE = 0.08, 0.3  # per standard deviation of the score
_MEMORY = 50.0  # updates
_LARGEST_SCORE = 4.0  # standard deviations, so that an outlier moves a part only so far
_LEAST_INFORMATION = 0.1  # an update that can tell less than this counts for less
_PROBES = 8  # for the trace and the information of the score for D


class Relaxation(NamedTuple):
    """The part that is given back to all of P, and the part that D gets on top."""

    whole: float = _LEAST
    diagonal: float = 0.0

    def after(
        self,
        update: Update,
        sensors: Sensors,
        innovation: Array,
        rng: np.random.Generator,
        *,
        is_calibrated: bool,
    ) -> Relaxation:
        """Moved by the score of the innovation's likelihood, for a factor on either term of P.

        A filter that `is_calibrated` makes up for its truncation itself, and needs only the rest.
        """
        L, K, D = update.prior.flattened()
        K = K + small.negative_part(K)  # where it is negative, a factor would shrink P
        errors = hstack([L, uniform(L.rows, _PROBES, rng).scaled(D.root)])
        seen = hstack([tall(innovation), sensors.operators()[0].apply(errors.stored())])
        solved = update.solve(seen.new_array())
        a, M = solved.projected[:, 0], small.product(K, solved.projected[:, 1 : 1 + L.cols])
        step = _RATE * _standardized(agreed(a @ K @ a) - M.trace(), np.sum(M * M.T))
        if is_calibrated:
            return Relaxation(_moved(self.whole, step, 0.0), 0.0)
        adjoint = solved.adjoint.stored()
        own, probes = column_dots(adjoint, adjoint.scaled(D)), slice(1 + L.cols, None)
        score = _standardized(own[0] - solved.squared[probes].mean(), own[probes].mean())
        return Relaxation(
            _moved(self.whole, step, _LEAST), _moved(self.diagonal, _DIAGONAL_RATE * score, 0.0)
        )

    def applied(self, P: Factors, reduction: Array, constants: tuple[int, ...]) -> Factors:
        """P, of which each variance has just fallen by the share `reduction`."""
        L, K, D = P
        growth = np.sqrt(1.0 + self.whole * reduction) - 1.0
        if not D.is_absent:
            more = DiagonalMatrix(np.sqrt(self.diagonal * reduction)).sandwich(D)
            D = DiagonalMatrix(1.0 + growth).sandwich(D) + more
        P = Factors((L + unexplained(P, constants).scaled(growth)).stored(), K, D)
        return made_definite(P) if constants and not D.is_absent else P


def _standardized(excess: float, square: float) -> float:
    """The score of a factor on a term S of Σ, from rᵀΣ⁻¹SΣ⁻¹r − tr Σ⁻¹S and from tr (Σ⁻¹S)²."""
    information = 0.5 * max(square, 0.0) + _LEAST_INFORMATION
    return min(max(0.5 * excess / math.sqrt(information), -_LARGEST_SCORE), _LARGEST_SCORE)


def _moved(part: float, step: float, least: float) -> float:
    return float(min(max(part + step - (part - least) / _MEMORY, least), _MOST))
