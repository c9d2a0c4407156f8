"""The parts of a smoother's backward pass, below full rank.

The smoothed mean is the filtered one plus P λ, where the adjoint variable λ follows the recursion
of Bryson and Frazier. The smoothed variances combine the filter's covariance with the precision of
an information filter that runs backwards. Neither needs a nonsingular covariance.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from .._types import Array
from ..diagonals.diagonal import ABSENT, DiagonalMatrix
from ..factors.factors import Factors, combine
from ..factors.forms import form_for
from ..linalg import small
from ..linalg.precision import LEAST_SQUARE
from ..linalg.roots import square_root
from ..linalg.rows import share, whole, zeros
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall, hstack, tall
from .predict.noise import is_small
from .predict.transition import Transition
from .update.conditioning import Prior, Update
from .update.sensors import Sensors

_REGULARISATION = 1e-6  # of each variance: it keeps a solve nonsingular
_MEAN_SHARE = 1e-3  # of the mean variance, for the states that have none


@dataclass(eq=False)
class CovarianceStep:
    """The part of a filter's step that the observed values do not affect, and its adjoint."""

    transition: Transition | None
    prior: Prior
    sensors: Sensors | None
    update: Update | None
    _transfer: _AdjointTransfer | None = None

    def closed_loop(self, errors: Tall) -> Tall:
        """(I − G C) F e for the gain G: what is left of errors after the step, without noise."""
        if self.transition is not None:
            errors = self.transition.move(errors).stored()
        if self.sensors is None or self.update is None:
            return errors
        innovations = self.sensors.measure(errors.array())
        return errors - self.update.increment(self.update.solve(innovations))

    def transfer_adjoint(self, adjoint: Tall, truncated: Factors, variances: Array) -> Tall:
        """λ for the step's posterior, given λ for its `truncated` one with these `variances`."""
        if self._transfer is None:
            posterior = self.prior.flattened() if self.update is None else self.update.posterior
            self._transfer = _AdjointTransfer(posterior, truncated, variances)
        return self._transfer(adjoint)

    def update_adjoint(self, adjoint: Tall, innovations: Array | None) -> tuple[Tall, Array]:
        """λ + Cᵀ Σ⁻¹ (r − C P λ) for the innovations r, and its product with the prior's Lᵀ."""
        with Sweep(adjoint.rows) as sweep:
            projected, stored = sweep.inner(self.prior.factors.L, adjoint), sweep.store(adjoint)
        adjoint = tall(stored)
        if self.sensors is not None and self.update is not None and innovations is not None:
            explained = self.sensors.operators()[0].apply(self.prior.apply(adjoint, projected))
            solved = self.update.solve((tall(innovations) - explained).new_array())
            (adjoint + solved.adjoint).new_array(stored)
            projected += solved.projected
        return adjoint, projected

    def predict_adjoint(self, adjoint: Tall) -> Tall:
        """Fᵀ λ"""
        return adjoint if self.transition is None else self.transition.move_back(adjoint)


class SteadyState(NamedTuple):
    """A run of steps that all reuse one converged gain."""

    step: CovarianceStep
    # The steps before the run for which a calibrated filter tested it, and the last of those, in
    # which its errors were stationary.
    tested: int = 0
    stationary: int = 0


class _AdjointTransfer:
    """Takes λ for a truncated covariance T to λ′ for the whole one P, by ½ (P + T) λ′ = T λ.

    This is a heuristic between λ′ = λ, which would magnify the increment where the truncation
    lowered a variance, and P λ′ = T λ, which would magnify λ where it raised one.
    """

    def __init__(self, P: Factors, T: Factors, variances: Array) -> None:
        """The `variances` that the two share need be known only roughly."""
        self._L, D = hstack([P.L, T.L]), P.D + T.D
        self._sum, self._difference = (small.block_diagonal(K, T.K) for K in (P.K, -P.K))
        variances = np.maximum(2.0 * variances, D.weights)
        variances += _MEAN_SHARE * variances.mean() + LEAST_SQUARE / _REGULARISATION
        variances *= _REGULARISATION
        self._weights = 1.0 / (D + DiagonalMatrix(variances))
        self._change = self._weights * (T.D - P.D)  # what the diagonals alone would add
        self._gram: Array | None = None

    def __call__(self, adjoint: Tall) -> Tall:
        """λ + (P + T)⁻¹ (T − P) λ, by Woodbury's identity, after one pass."""
        L, K, change = self._L, self._sum, adjoint.scaled(self._change)
        with Sweep(L.rows) as sweep:
            if (gram := self._gram) is None:
                gram = self._weights.between(L, L, sweep)
            projected = sweep.inner(L, hstack([adjoint, change]))
        self._gram, count = gram, adjoint.cols
        moved = small.product(self._difference, projected[:, :count])
        moved -= small.product(K, projected[:, count:])
        latent = small.solve(small.plus_identity(small.product(K, gram), 1.0), moved)
        return adjoint.scaled(1.0 + self._change) + (L @ latent).scaled(self._weights)


class InformationFilter:
    """The precision that the observations after a step give its state. It runs backwards."""

    def __init__(self, last: Factors, rank: int, inflation: float) -> None:
        """The forward filter has this `rank`, and its `last` covariance shows the kind of D."""
        self._inflation, self._form = inflation, form_for(last.D)
        self._precision = Factors(tall(zeros(last.dim)), np.zeros((1, 1)), last.D.holding(ABSENT))
        self._rank = None if is_small(last.dim, rank) else rank  # None for a dense precision
        self.is_exact = True
        self.is_diagonal = False  # which serves for variances that are only a first guess
        self._converged_under: CovarianceStep | None = None  # a step that leaves it as it is
        self._known: tuple[Factors, Array] | None = None  # the last smoothed variances, and their P

    def smoothed_variances(self, P: Factors, filtered: Array) -> Array:
        """diag((P⁻¹ + precision)⁻¹), where the filter has P with the variances `filtered`."""
        if self._known is None or self._known[0] is not P:
            self._known = P, self._combined(P, filtered)
        return self._known[1]

    def _combined(self, P: Factors, filtered: Array) -> Array:
        if self._rank is None:
            root = square_root(P.to_dense())
            seen = _root(self._precision).T @ root
            triangle = np.linalg.qr(np.vstack([seen, np.eye(len(root))]), mode="r")
            spread = scipy.linalg.solve_triangular(triangle, root.T, "T", check_finite=False)
            smoothed = share(np.square(spread).sum(axis=0), P.dim)
        else:
            smoothed = combine(P, self._precision).diagonal()
        return np.clip(smoothed, 0.0, filtered, out=smoothed)

    def step_back(self, step: CovarianceStep, is_steady: bool) -> None:
        """Under a step that `is_steady`, and so repeats, the precision may converge too."""
        if step is self._converged_under:
            return
        precision, self._known = self._precision, None
        if step.update is not None:
            new = step.update.information()
            precision = precision.plus(new) if precision.K.any() else new.plus(precision)
            self.is_exact &= step.update.has_exact_information
        if step.transition is None:
            precision = self._truncated(precision)
        else:
            if self._inflation > 1.0:  # which acts as more noise
                added = step.prior.flattened().times(1.0 - 1.0 / self._inflation)
                precision = combine(precision, added)
            precision = self._before(step.transition, precision)
        has_converged = is_steady and precision.agrees_with(self._precision)
        self._precision, self._converged_under = precision, step if has_converged else None

    def _before(self, transition: Transition, later: Factors) -> Factors:
        """One truncation serves. It waits for the columns of Q, unless there are too many now."""
        if self._rank is None or later.L.cols > 2 * self._rank:
            earlier, is_exact = transition.information(self._truncated(later), None)
        else:
            earlier, is_exact = transition.information(later, self._truncated)
        self.is_exact &= is_exact
        return earlier

    def _truncated(self, P: Factors) -> Factors:
        if self._rank is None:
            root = tall(share(_root(P), P.dim))
            return Factors(root, np.eye(P.dim), self._form.holding(ABSENT, P.dim))
        if self.is_diagonal:
            return Factors.of_diagonal(P.D, P.dim)
        # Twice the rank may hold all the information. Once it does not, it gains next to nothing.
        rank = 2 * self._rank if self.is_exact else self._rank
        compression = self._form.compress(P, min(rank, P.rank))
        self.is_exact = self.is_exact and compression.is_exact()
        return compression.kept


def _root(information: Factors) -> Array:
    """A square S with S Sᵀ = L K Lᵀ + D, for a semi-definite K, with its long columns first.

    In the matrix itself, the rounding error of an accurate sensor would swamp all the others.
    """
    L, K, D = information
    own = np.zeros((L.rows, L.rows))
    (D**0.5).add_to(own)
    columns = np.hstack([whole(L.array()) @ square_root(K), own])
    triangle, order = scipy.linalg.qr(columns.T, mode="r", pivoting=True, check_finite=False)
    return triangle[: L.rows, np.argsort(order)].T
