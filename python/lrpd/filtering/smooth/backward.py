"""The smoother's way back, below full rank.

The smoothed mean is the filtered one plus P λ, where λ follows Bryson and Frazier's recursion. The
variances combine the filter with one that carries information backwards. Neither needs a regular
covariance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..._types import Array
from ...diagonals.diagonal import Diagonal
from ...diagonals.isotropic import ABSENT
from ...factors.combination import combine
from ...factors.factors import Factors
from ...factors.forms.factor_analysis import form_for
from ...linalg import small
from ...linalg.memory import zeros
from ...linalg.precision import LEAST_SQUARE
from ...linalg.roots import quick_root
from ...linalg.rows import share, whole
from ...linalg.sweep import Sweep, column_dots
from ...linalg.tall import Tall, tall
from ..belief import Belief
from ..predict.noise import is_small
from ..predict.transition import Transition
from ..prepared import PreparedModel
from ..series import Step
from ..update.conditioning import Update
from ..update.sensors import Sensors, innovation_of

_LONGER = 1.01  # allows for rounding, and for the shift in `_roughly_solved`
_SHIFT = 1e-6  # of each variance: it keeps the solve regular, and shows in no result
_MEAN_SHARE = 1e-3  # of the mean variance, for the states that have none


class Observation(NamedTuple):
    sensors: Sensors
    update: Update
    innovation: Array  # (k, 1)


class Link:
    """The filter's way from the belief `earlier` to that of `step`, gone once more."""

    def __init__(self, prepared: PreparedModel, step: Step, earlier: Belief) -> None:
        self.transition: Transition | None = None
        self.observation: Observation | None = None
        prior = earlier
        if h := step.time - step.before:
            self.transition = prepared.transition(step.before, h)
            mean = self.transition.mean(earlier.mean, step.u)
            prior = earlier.predicted(self.transition, mean, prepared.inflation)
        self.prior, self.posterior = prior.factors, prior.factors.plain()  # both before any cut
        if step.y is not None:
            sensors, innovation = innovation_of(
                prior.mean, step.y, step.name, prepared.sensors(step.time)
            )
            update = sensors.condition(self.prior, prior.rank)
            self.observation = Observation(sensors, update, innovation[:, None])
            self.posterior = update.posterior

    @property
    def innovation(self) -> Array | None:
        return self.observation and self.observation.innovation

    def before_cut(self, pull: Tall, cut: Factors) -> Tall:
        """λ for the covariance before its rank was cut: 2 (whole + cut)⁻¹ cut λ.

        Keeping λ would magnify the shift where the cut lowered a variance, and keeping the shift
        would magnify λ where it raised one. This mean of the two magnifies neither.
        """
        apart = (cut.apply(pull) - self.posterior.apply(pull)).stored()
        return (
            pull + _roughly_solved(self.posterior.plus(cut), 2.0 * cut.variances(), apart)
        ).stored()

    def before_update(self, pull: Tall, innovations: Array | None) -> Tall:
        if self.observation is None or innovations is None:
            return pull
        sensors, update, _ = self.observation
        unexplained = innovations - sensors.measure(self.prior.apply(pull).array())
        return (pull + update.weigh(unexplained).pull).stored()

    def before_prediction(self, pull: Tall) -> Tall:
        return pull if self.transition is None else self.transition.pull_back(pull).stored()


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

    def variances(self, P: Factors) -> Array:
        """The smoothed ones, where the filter has P."""
        if self._rank is None:
            root = quick_root(P.to_dense())
            seen = _root(self._precision).T @ root
            triangle = np.linalg.qr(np.vstack([seen, np.eye(len(root))]), mode="r")
            spread = scipy.linalg.solve_triangular(triangle, root.T, "T", check_finite=False)
            smoothed = share(np.square(spread).sum(axis=0), P.dim)
        else:
            smoothed = combine(P, self._precision).diagonal()
        return np.clip(smoothed, 0.0, P.variances())

    def step_back(self, link: Link) -> None:
        information = self._precision
        if link.observation is not None:
            information = information.plus(link.observation.update.information())
            self.is_exact &= link.observation.update.tells_all
        if link.transition is not None and self._inflation > 1.0:
            information = combine(
                information, link.prior.plain().times(1.0 - 1.0 / self._inflation)
            )
        if link.transition is None:
            information = self._cut(information)
        else:
            information = self._carried(information, link.transition)
        self._precision = information

    def _carried(self, later: Factors, transition: Transition) -> Factors:
        """Unless it is kept whole, the cut waits for the noise, which adds columns too."""
        if self._rank is None:
            later = self._cut(later)
        earlier, exact = transition.information(later, None if self._rank is None else self._cut)
        self.is_exact &= exact
        return earlier

    def _cut(self, uncut: Factors) -> Factors:
        if self._rank is None:
            return Factors(
                tall(share(_root(uncut), uncut.dim)),
                np.eye(uncut.L.rows),
                self._form.holding(ABSENT, uncut.dim),
            )
        rank = min(self._rank, uncut.L.cols)
        if self.is_exact and (cut := self._form.compress_exactly(uncut, rank)) is not None:
            return cut
        self.is_exact = False
        return self._form.compress(uncut, rank)


class Backward:
    """The way back for a filter that has no simulated errors."""

    def __init__(self, prepared: PreparedModel, last: Belief) -> None:
        self._prepared, self._belief, self.mean = prepared, last, last.mean
        self._pull = tall(zeros(prepared.dim))
        self.information = Information(prepared, last)

    def variances(self) -> Array:
        return self.information.variances(self._belief.factors)

    def step_back(self, step: Step, earlier: Belief) -> None:
        """Takes in the observation of `step`, and moves to the step before it."""
        link = Link(self._prepared, step, earlier)
        pull = link.before_cut(self._pull, self._belief.factors)
        pull = link.before_update(pull, link.innovation)
        allowed = abs(column_dots(pull, link.prior.apply(pull))[0])
        pull = link.before_prediction(pull)
        shift = earlier.factors.apply(pull).stored()
        # In exact arithmetic, a step back cannot lengthen the shift, counted in standard
        # deviations. A prediction that has forgotten correlations can, and again at every step.
        if (length := column_dots(pull, shift)[0]) > _LONGER * allowed:
            pull, shift = (part.scaled(float(allowed / length)) for part in (pull, shift))
        self.information.step_back(link)
        self._belief, self._pull = earlier, pull
        self.mean = (tall(earlier.mean) + shift).new_array()[:, 0]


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


def _roughly_solved(P: Factors, variances: Array, B: Tall) -> Tall:
    """P⁻¹ B, with every variance raised by about a millionth. They need be known only roughly."""
    L, K, D = P
    variances = np.maximum(variances, D.weights)
    weights = 1.0 / (
        D + Diagonal(_SHIFT * (variances + _MEAN_SHARE * variances.mean()) + LEAST_SQUARE)
    )
    with Sweep(L.rows) as sweep:
        gram, along = weights.between(L, L, sweep), weights.between(L, B, sweep)
    latent = np.linalg.solve(small.plus_identity(K @ gram, 1.0), K @ along)
    return (B - L @ latent).scaled(weights)
