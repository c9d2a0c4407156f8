"""The smoother's way back.

The smoothed mean is the filtered one plus P λ, where λ follows Bryson and Frazier's recursion. The
variances combine the filter with one that carries information backwards. Neither needs a regular
covariance.
"""

from __future__ import annotations

import numpy as np
import scipy

from .._types import Array
from ..covariance.fa import FA
from ..covariance.factors import Factors
from ..linalg import small
from ..linalg.roots import quick_root
from ..linalg.tall import Sweep, tall
from .belief import Belief
from .conditioning import combine
from .noise import is_small
from .online import innovation_of
from .series import Step
from .system import System


class Backward:
    """What the observations after a step say about its state."""

    def __init__(self, system: System, last: Belief) -> None:
        dim = len(last.mean)
        self._system, self._belief = system, last
        self.mean, self._pull = last.mean, np.zeros(dim)
        self._information = last.factors._replace(K=0.0 * last.factors.K, D=0.0)
        # Only one matrix of information exists at a time, so it can afford a higher rank, or all.
        self._rank = None if is_small(dim, last.rank) else 2 * last.rank

    def variances(self) -> Array:
        P = self._belief.factors
        if self._rank is None:
            root = quick_root(P.to_dense())
            seen = _root(self._information).T @ root
            triangle = np.linalg.qr(np.vstack([seen, np.eye(len(root))]), mode="r")
            spread = scipy.linalg.solve_triangular(triangle, root.T, "T", check_finite=False)
            smoothed = np.square(spread).sum(axis=0)
        else:
            smoothed = combine(P, self._information).diagonal()
        return np.clip(smoothed, 0.0, self._belief.variances())

    def step_back(self, step: Step, earlier: Belief) -> None:
        """Takes in the observation of `step`, and moves to the step before it."""
        transition, prior = None, earlier
        if h := step.time - step.before:
            transition = self._system.transition(step.before, h)
            prior = earlier.predicted(transition, transition.mean(earlier.mean, step.u))
        P, information = prior.factors, self._information
        if step.y is None:
            pull = self._before_cut(P)
        else:
            sensors = self._system.sensors(step.time)
            sensors, innovation = innovation_of(prior, step.y, step.name, sensors)
            update = sensors.condition(P, prior.rank)
            pull = self._before_cut(update.posterior)
            pull += update.weigh(innovation - sensors.measure(_times(P, pull))).pull
            information = information.plus(update.information())
        allowed = small.dot(pull, _times(P, pull))

        if self._rank is None:
            information = Factors(tall(_root(information)), np.eye(len(pull)), 0.0)
        else:
            information = FA._compress(information, min(self._rank, information.L.cols))
        if transition is not None:
            pull, information = transition.pull_back(pull), transition.information(information)
        shift = _times(earlier.factors, pull)
        # In exact arithmetic, a step back cannot lengthen the shift, counted in standard
        # deviations. A prediction that has forgotten correlations can, and again at every step.
        if (length := small.dot(pull, shift)) > 1.01 * abs(allowed):
            pull, shift = abs(allowed) / length * pull, abs(allowed) / length * shift
        self._belief, self.mean = earlier, earlier.mean + shift
        self._pull, self._information = pull, information

    def _before_cut(self, whole: Factors) -> Array:
        """λ for the covariance before its rank was cut: 2 (whole + cut)⁻¹ cut λ.

        Keeping λ would magnify the shift where the cut lowered a variance, and keeping the shift
        would magnify λ where it raised one. This mean of the two magnifies neither.
        """
        cut, pull = self._belief.factors, self._pull
        if self._belief.rank == len(pull) or not pull.any():
            return pull.copy()
        return pull + _roughly_solved(whole.plus(cut), _times(cut, pull) - _times(whole, pull))


def _root(information: Factors) -> Array:
    """A square S with S Sᵀ = L K Lᵀ + D, for a semi-definite K, with its long columns first.

    In the matrix itself, the rounding error of an accurate sensor would swamp all the others.
    """
    L, K, D = information
    columns = np.hstack([L.array() @ quick_root(K), np.eye(L.rows) * np.sqrt(D)])
    triangle, order = scipy.linalg.qr(columns.T, mode="r", pivoting=True, check_finite=False)
    return triangle[: L.rows, np.argsort(order)].T


def _times(P: Factors, x: Array) -> Array:
    return P.apply(tall(x)).new_array()[:, 0]


def _roughly_solved(P: Factors, b: Array) -> Array:
    """P⁻¹ b, with every variance raised by about a millionth."""
    L, K, D = P
    variances = np.maximum(P.diagonal(), D)
    weights = 1.0 / (D + 1e-6 * (variances + 1e-3 * variances.mean()) + 1e-280)
    weighted = L.scaled(weights)
    with Sweep(L.rows) as sweep:
        gram, along = sweep.inner(L, weighted, symmetric=True), sweep.inner(weighted, tall(b))
    latent = np.linalg.solve(small.plus_identity(K @ gram, 1.0), K @ along)
    return (tall(b).scaled(weights) - weighted @ latent).new_array()[:, 0]
