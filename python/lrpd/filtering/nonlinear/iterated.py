"""An update through y = h(x) + v, by Gauss–Newton steps to the mode (Bell and Cathey 1993)."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._errors import warn
from ..._types import Array
from ...arguments import checks
from ...arguments.observations import present
from ...diagonals.diagonal import ABSENT
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.precision import AMPLIFIED_ROUNDING, DOUBLE_ROUNDING, SMALL_DENSE
from ...linalg.roots import correlations
from ...linalg.rows import share, whole, zeros
from ...linalg.sweep import inner, row_dots
from ...linalg.tall import hstack, tall
from ...operators.composite import add
from ...operators.explicit import Dense, Scaling
from ...processes.boundary import call_out
from ...riccati.stepping import Breakdown
from ..base import Filter, UpdateStats
from ..update.conditioning import Prior, Update
from ..update.sensors import Sensors, innovation_of, sensors_of
from .functions import ModelFunction
from .sigma_points import SigmaPoints

Residual = Callable[[Array, Array], Any]

_NEGLIGIBLE = 0.1  # of a sensor's deviation: an error of the linearisation that adds 1% to N
_CONVERGED = 0.01  # the same, once h has shown itself to be curved
_MOST_ITERATIONS, _MOST_HALVINGS = 50, 40  # an exponential takes one of each for a factor of e


def residual_of(residual: Residual | None, y: Array, predicted: Array, dim: int) -> Array:
    """residual(y, predicted), with NaN where y has it, though the function sees none."""
    if residual is None:
        return y - predicted
    missing = np.isnan(y)
    result = call_out(dim, residual, np.where(missing, predicted, y), predicted.copy())
    result = checks.exact_vector(result, "residual(y, predicted)", y.shape[0])
    return np.where(missing, np.nan, result)


@dataclass(frozen=True)
class Measurement:
    """y = h(x) + v. `sensors(x)` has the Jacobian of h at x as its C."""

    h: ModelFunction
    expected: Array  # h at the predicted mean
    sensors: Callable[[Array], Sensors]
    residual: Residual | None
    is_differenced: bool


class _Iterate(NamedTuple):
    x: Array
    adjoint: Array  # x = mean + P · adjoint
    misfit: Array  # y − h(x), of the sensors that count


class IteratedUpdate:
    """Minimises (x − m)ᵀP⁻¹(x − m) + rᵀN⁻¹r, for the misfit r. P is that of the last Jacobian."""

    def __init__(self, state: Filter, measurement: Measurement, y: Array, name: str) -> None:
        self._state, self._given, self._name = state, measurement, name
        self._mean, self._dim, self._y = state.mean, state.plain.factors.dim, y
        sensors = self._sensors_at(state.mean)
        if (redundant := _redundant(sensors, state.plain.prior)) is not None:
            self._y = y.copy()
            self._y[~np.isnan(y)] = np.where(redundant, np.nan, y[~np.isnan(y)])
        self._rows = present(self._y, name, y.shape[0])

    def run(self) -> tuple[Filter, UpdateStats]:
        if np.isnan(self._y).all():
            return self._state, UpdateStats()
        plain = self._state.plain
        point = _Iterate(self._mean, zeros(self._dim), self._misfit(self._given.expected))
        for iteration in range(_MOST_ITERATIONS):
            sensors = self._sensors_at(point.x)
            innovation = point.misfit + sensors.measure(point.x - self._mean)
            updated, stats = self._state.update(sensors, innovation)
            condition = cache(partial(sensors.condition, plain.prior, plain.rank))
            tolerance = _CONVERGED if iteration else _NEGLIGIBLE
            if self._is_linear_up_to(updated, point, sensors, condition, tolerance):
                if self._given.is_differenced:
                    posterior = updated.plain.factors
                    if plain.rank < self._dim:  # the truncation would widen it where h looks
                        posterior = condition().posterior
                    again = self._with_curvature(updated.mean, posterior, sensors, innovation)
                    return again or (updated, stats)
                return updated, stats
            update = condition()
            solved = update.solve(innovation[:, None])
            x = (tall(self._mean) + update.increment(solved)).new_array()[:, 0]
            better = self._search(point, x, solved.adjoint.new_array()[:, 0], sensors)
            if better is None:  # at the mode, where the curvature of h throws a full step off
                return updated.moved_to(point.x), stats
            point = better
        warn(
            f"the update through h did not converge at step {self._given.h.step}, so its result "
            "may be wrong; check the derivative of h if one was given, or use a narrower prior"
        )
        return updated.moved_to(point.x), stats

    def _sensors_at(self, x: Array) -> Sensors:
        sensors = self._given.sensors(x)
        return innovation_of(x, self._y, self._name, sensors, self._given.expected)[0]

    def _misfit(self, predicted: Array) -> Array:
        misfit = residual_of(self._given.residual, self._y, predicted, self._dim)
        return misfit if self._rows is None else misfit[self._rows]

    def _misfit_at(self, x: Array) -> Array | None:
        """None where h is not defined."""
        try:
            return self._misfit(self._given.h(x))
        except Breakdown:
            return None

    def _is_linear_up_to(
        self,
        updated: Filter,
        point: _Iterate,
        sensors: Sensors,
        condition: Callable[[], Update],
        tolerance: float,
    ) -> bool:
        """Whether the error of the linearisation is small for each sensor and for each state."""
        if (misfit := self._misfit_at(updated.mean)) is None:
            return False
        change = sensors.measure(updated.mean - point.x)
        y = self._y if self._rows is None else self._y[self._rows]
        error = point.misfit - change - misfit
        error = np.where(np.abs(error) > DOUBLE_ROUNDING * (np.abs(y) + np.abs(change)), error, 0.0)
        if np.any(error**2 > tolerance**2 * sensors.operators()[1].diagonal.weights):
            return False
        if not error.any():
            return True
        shift = condition().increment(condition().solve(error[:, None])).new_array()[:, 0]
        allowed = tolerance**2 * updated.variances() + (DOUBLE_ROUNDING * updated.mean) ** 2
        return bool(np.all(shift**2 <= allowed))

    def _search(
        self, start: _Iterate, x: Array, adjoint: Array, sensors: Sensors
    ) -> _Iterate | None:
        """The best of some points on the way to x, or None if none is noticeably better."""
        cost = self._cost(sensors)
        best, least = start, cost(start)
        initial = least
        for halvings in range(_MOST_HALVINGS):
            between = start.x + 0.5**halvings * (x - start.x)
            if (misfit := self._misfit_at(between)) is not None:
                point = _Iterate(
                    between, start.adjoint + 0.5**halvings * (adjoint - start.adjoint), misfit
                )
                if (value := cost(point)) < least:
                    best, least = point, value
                elif best is not start:
                    break
        return best if least < initial - _NEGLIGIBLE**2 else None

    def _cost(self, sensors: Sensors) -> Callable[[_Iterate], float]:
        plain = self._state.plain
        try:
            noise = sensors.condition(
                Prior(Factors.of_diagonal(plain.factors.D.holding(ABSENT), self._dim)), 1
            )
        except np.linalg.LinAlgError:  # a sensor without noise counts as nearly so
            noise = sensors.condition(plain.prior.times(DOUBLE_ROUNDING), plain.rank)

        def cost(point: _Iterate) -> float:
            with suppress(FloatingPointError):
                prior = inner(tall(point.adjoint), tall(point.x - self._mean))[0, 0]
                return float(prior + noise.solve(point.misfit[:, None]).squared[0])
            return math.inf

        return cost

    def _with_curvature(
        self, mean: Array, P: Factors, sensors: Sensors, innovation: Array
    ) -> tuple[Filter, UpdateStats] | None:
        """The update once more, with the bias and the variance that the Jacobian leaves of h over
        the posterior (García-Fernández et al. 2015). None if they are negligible."""
        if small.lowest_eigenvalue(P.K) < -AMPLIFIED_ROUNDING * small.largest(P.K):
            return None  # its terms cancel, which their estimates would not
        h, (J, N) = self._given.h, sensors.operators()
        points = SigmaPoints(mean, P, np.random.default_rng(h.step))

        def remainder(x: Array) -> Array:
            misfits = np.array([self._misfit(value) for value in h.at(tall(x.T)).array().T])
            return -misfits - J.apply(tall(x.T)).array().T

        try:
            _, *parts, bias, _ = points.differences(
                ModelFunction(remainder, "h", h.step, None, None, True)
            )
        except Breakdown:  # h is not defined so far from the mode
            return None
        scatter, shift = row_dots(hstack(parts), hstack(parts)), bias.new_array()[:, 0]
        if np.all(scatter + shift**2 <= _NEGLIGIBLE**2 * N.diagonal.weights):
            return None
        noisier = sensors_of(J, add(N, Scaling(scatter)), self._dim)
        return self._state.update(noisier, innovation - shift)


def _redundant(sensors: Sensors, prior: Prior) -> Array | None:
    """Marks sensors that the others determine exactly, such as the last class of a softmax."""
    J, N = sensors.operators()
    if not isinstance(N, Dense) or sensors.count > SMALL_DENSE:
        return None
    rows, noise = tall(J.T.to_dense(sensors.count)), whole(N.to_dense(sensors.count))
    signal = inner(rows, prior.flattened().apply(rows))
    total = noise / (noise.trace() or 1.0) + signal / (signal.trace() or 1.0)
    scaled = correlations(small.symmetrize(total))[0]
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, DOUBLE_ROUNDING, lower=True)
    marks = np.isin(np.arange(sensors.count), order[rank:] - 1)
    return share(marks, sensors.count) if marks.any() else None
