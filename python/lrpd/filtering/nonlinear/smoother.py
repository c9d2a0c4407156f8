"""The smoother of Rauch, Tung and Striebel, on the filter's sigma points (Särkkä 2008).

A step is x = m + X z + ε and x⁺ = m⁺ + A z + η, where z has the covariance K, and ε and η are
correlated only within the blocks of D. With ε = J η + ε′ and δ = x⁺ − m⁺, that is
x = m + J δ + W z + ε′ for W = X − J A, and z given δ has the mean M δ.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, DiagonalMatrix
from ...factors.compression import at_full_rank
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.bases import qr
from ...linalg.precision import AMPLIFIED_ROUNDING, LEAST_VARIANCE
from ...linalg.sweep import inner
from ...linalg.tall import Tall, hstack, tall
from ..base import ForwardPass
from .propagation import Propagation


@dataclass
class SmoothedStep:
    n: int
    mean: Array
    P: Factors
    filtered: Array  # the filter's variances
    bias: Array | None  # of constant states

    def variances(self) -> Array:
        variances = np.minimum(self.P.variances(), self.filtered)
        return variances if self.bias is None else variances + self.bias**2


def smooth(forward: ForwardPass, seed: int, bias: Array | None) -> Iterator[SmoothedStep]:
    last = forward.steps[-1].filter
    smoothed = SmoothedStep(len(forward.steps) - 1, last.mean, last.factors, last.variances(), bias)
    yield smoothed
    while smoothed.n:
        yield (smoothed := _step_back(forward, smoothed, seed))


def _step_back(forward: ForwardPass, later: SmoothedStep, seed: int) -> SmoothedStep:
    model, step, earlier = forward.model, forward.steps[later.n].step, forward.steps[later.n - 1]
    start, P = earlier.filter, earlier.filter.factors
    moved = Propagation(start, model.f(step.before), seed)
    noise = model.noise(step.before).in_blocks(P.D.block).factors
    if not (truncated := forward.steps[later.n].filter.factors.D).is_absent:
        # What the next truncation moves into D is noise too. Else G would amplify it, step by step.
        more = np.maximum(truncated.weights - (moved.upper_bound.D + noise.D).weights, 0.0)
        core = noise.K + small.negative_part(noise.K)  # the truncation forgets that part
        noise = Factors(noise.L, core, noise.D + DiagonalMatrix(more))
    gain = _Gain(moved, noise)
    predicted = model.transition(step.before, 1).mean(moved.mean, step.u)
    increment = gain.apply(tall(later.mean) - tall(predicted))
    smoothed = gain.smoothed(later.P)

    # Inflation stands for an error of the model, of which the later steps can tell nothing.
    linked = 1.0 / (model.inflation * (1.0 if earlier.inflated is None else earlier.inflated))
    if earlier.inflated is not None or model.inflation != 1.0:
        linked = np.minimum(linked * np.ones_like(start.mean), 1.0)
        increment = increment.scaled(np.sqrt(linked))
        smoothed = _scaled(smoothed, np.sqrt(linked)).plus(_scaled(P, np.sqrt(1.0 - linked)))
    if start.rank == P.dim:
        smoothed = at_full_rank(smoothed)
    else:
        smoothed = start.form.per_state.compress(smoothed, start.rank).kept
    mean = (tall(start.mean) + increment).new_array()[:, 0]
    return SmoothedStep(later.n - 1, mean, smoothed, start.variances(), later.bias)


def _scaled(P: Factors, by: Array) -> Factors:
    return Factors(P.L.scaled(by), P.K, DiagonalMatrix(by).sandwich(P.D))


class _Gain:
    """G = J + W M, the regression of a state on the next. It leaves out the negative part of K,
    with which the two would have no joint distribution."""

    def __init__(self, moved: Propagation, noise: Factors) -> None:
        A, K, D = predicted = moved.upper_bound.plus(noise)
        X, cross, own = moved.origin()
        floor = AMPLIFIED_ROUNDING * predicted.variances() + LEAST_VARIANCE
        white: Diag = (D.at_least(0.0) + DiagonalMatrix(floor)) ** -0.5
        self._J = cross * white * white
        self._W = (X @ np.eye(X.cols, A.cols) - A.scaled(self._J)).stored()
        self._own = (own - self._J * cross.T).symmetric.at_least(0.0) if own.any() else ABSENT
        Q, triangle = qr(A.scaled(white))
        seen = small.product(triangle, K)
        weights = small.solve(small.plus_identity(small.congruence(triangle, K), 1.0), seen)
        self._M = (tall(Q) @ weights).scaled(white).stored()  # transposed
        left = np.eye(len(K)) - small.product(weights.T, triangle)
        self._K = small.congruence(left, K) + small.product(weights.T, weights)

    def apply(self, X: Tall) -> Tall:
        return X.scaled(self._J) + self._W @ inner(self._M, X)

    def smoothed(self, later: Factors) -> Factors:
        """G · later · Gᵀ, plus the covariance of the state given the next."""
        (L, K, D), width = later, self._W.cols
        columns = Factors(self.apply(L).stored(), K, self._J.sandwich(D) + self._own)
        if not D.any():
            return columns.plus(Factors(self._W, self._K, ABSENT))
        eye = np.eye(width)
        core = np.block([[self._K + D.gram(self._M), eye], [eye, 0.0 * eye]])
        mixed = self._M.scaled(self._J * D).stored()
        return columns.plus(Factors(hstack([self._W, mixed]), core, ABSENT))
