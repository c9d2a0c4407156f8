"""The filter that runs backwards, whose precision combines with the forward one's covariance."""

from __future__ import annotations

import numpy as np
import scipy

from ..._types import Array
from ...diagonals.diagonal import ABSENT
from ...factors.factors import Factors, combine
from ...factors.forms import form_for
from ...linalg.memory import zeros
from ...linalg.roots import quick_root
from ...linalg.rows import share, whole
from ...linalg.tall import tall
from ..belief import Belief
from ..predict.noise import is_small
from ..predict.transition import Transition
from ..prepared import PreparedModel
from ..settling import Lap, is_same
from .link import Link


class Information:
    """What the observations after a step say about its state, as a precision."""

    def __init__(self, prepared: PreparedModel, last: Belief) -> None:
        self._inflation = prepared.inflation
        self._precision = Factors(
            tall(zeros(prepared.dim)), np.zeros((1, 1)), last.factors.D.holding(ABSENT)
        )
        self._form = form_for(last.factors.D)
        # Only one matrix of information exists at a time, so it can afford a higher rank, or all.
        self._rank = None if is_small(prepared.dim, last.rank) else 2 * last.rank
        self.is_exact = True
        self._lap: Lap | None = None  # one that leaves it as it is
        self._known: tuple[Factors, Array] | None = None  # the last `variances`, and their P

    def variances(self, P: Factors, filtered: Array) -> Array:
        """The smoothed ones, where the filter has P with the variances `filtered`."""
        if self._known is None or self._known[0] is not P:
            self._known = P, self._combined(P, filtered)
        return self._known[1]

    def _combined(self, P: Factors, filtered: Array) -> Array:
        if self._rank is None:
            root = quick_root(P.to_dense())
            seen = _root(self._precision).T @ root
            triangle = np.linalg.qr(np.vstack([seen, np.eye(len(root))]), mode="r")
            spread = scipy.linalg.solve_triangular(triangle, root.T, "T", check_finite=False)
            smoothed = share(np.square(spread).sum(axis=0), P.dim)
        else:
            smoothed = combine(P, self._precision).diagonal()
        return np.clip(smoothed, 0.0, filtered, out=smoothed)

    def step_back(self, link: Link) -> None:
        if link.lap and link.lap is self._lap:
            return
        information, self._known = self._precision, None
        if link.observation is not None:
            news = link.observation.update.information()
            information = information.plus(news) if information.K.any() else news.plus(information)
            self.is_exact &= link.observation.update.tells_all
        if link.transition is not None and self._inflation > 1.0:
            information = combine(
                information, link.prior.plain().times(1.0 - 1.0 / self._inflation)
            )
        if link.transition is None:
            information = self._cut(information)
        else:
            information = self._carried(information, link.transition)
        self._lap = link.lap if link.lap and is_same(information, self._precision) else None
        self._precision = information

    def _carried(self, later: Factors, transition: Transition) -> Factors:
        """One cut serves. It waits for the noise's columns, unless the sensors' are too many."""
        if self._rank is None or later.L.cols > self._rank:
            earlier, exact = transition.information(self._cut(later), None)
        else:
            earlier, exact = transition.information(later, self._cut)
        self.is_exact &= exact
        return earlier

    def _cut(self, untruncated: Factors) -> Factors:
        if self._rank is None:
            return Factors(
                tall(share(_root(untruncated), untruncated.dim)),
                np.eye(untruncated.L.rows),
                self._form.holding(ABSENT, untruncated.dim),
            )
        rank = min(self._rank, untruncated.L.cols)
        if self.is_exact and (cut := self._form.compress_exactly(untruncated, rank)) is not None:
            return cut
        self.is_exact = False
        return self._form.compress(untruncated, rank)


def _root(information: Factors) -> Array:
    """A square S with S Sᵀ = L K Lᵀ + D, for a semi-definite K, with its long columns first.

    In the matrix itself, the rounding error of an accurate sensor would swamp all the others.
    """
    L, K, D = information
    own = np.zeros((L.rows, L.rows))
    (D**0.5).add_to(own)
    columns = np.hstack([whole(L.array()) @ quick_root(K), own])
    triangle, order = scipy.linalg.qr(columns.T, mode="r", pivoting=True, check_finite=False)
    return triangle[: L.rows, np.argsort(order)].T
