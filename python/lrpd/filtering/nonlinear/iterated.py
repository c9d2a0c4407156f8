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
from ...linalg.precision import AMPLIFIED_ROUNDING, CHAIN_ROUNDING, DOUBLE_ROUNDING, SMALL_DENSE
from ...linalg.roots import correlations
from ...linalg.rows import share, whole, zeros
from ...linalg.sweep import inner, row_dots
from ...linalg.tall import hstack, tall
from ...operators.base import Operator
from ...operators.composite import add
from ...operators.explicit import Dense, Scaling
from ...processes.boundary import call_out
from ...riccati.stepping import Breakdown
from ..base import Filter, UpdateStats
from ..update.conditioning import Prior, Update
from ..update.sensors import Sensors, innovation_of, sensors_of
from .functions import ModelFunction
from .sigma_points import KURTOSIS, SigmaPoints

Residual = Callable[[Array, Array], Any]

_NEGLIGIBLE = 0.1  # of a sensor's deviation: an error of the linearisation that adds 1% to N
_CONVERGED = 0.01  # the same, once h has shown itself to be curved
_OPPOSITE = np.array([0.7, 1.4, 2.1, 2.8])  # prior deviations, at which another mode is sought
_MOST_SECANTS = 5  # those of a rough h need not converge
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
    secant: Callable[[Array, Array], Sensors] | None  # the same over given steps, if differenced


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
                return self._over_the_posterior(updated, sensors) or (updated, stats)
            update = condition()
            solved = update.solve(innovation[:, None])
            x = (tall(self._mean) + update.increment(solved)).new_array()[:, 0]
            better = self._search(point, x, solved.adjoint.new_array()[:, 0], sensors)
            if better is None:  # at the mode, where the curvature of h throws a full step off
                updated = updated.moved_to(point.x)
                return self._over_the_posterior(updated, sensors) or (updated, stats)
            if not iteration:
                self._check_for_another_mode(point, better, sensors)
            point = better
        warn(
            f"the update through h did not converge at step {self._given.h.step}, so its result "
            "may be wrong; check the derivative of h if one was given, or use a narrower prior"
        )
        return updated.moved_to(point.x), stats

    def _sensors_at(self, x: Array) -> Sensors:
        return self._present(self._given.sensors(x))

    def _present(self, sensors: Sensors) -> Sensors:
        return innovation_of(self._mean, self._y, self._name, sensors, self._given.expected)[0]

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
        rounding = CHAIN_ROUNDING * np.abs(y) + DOUBLE_ROUNDING * np.abs(change)
        error = np.where(np.abs(error) > rounding, error, 0.0)
        if np.any(error**2 > tolerance**2 * sensors.operators()[1].diagonal.weights):
            return False
        if not error.any():
            return True
        shift = condition().increment(condition().solve(error[:, None])).new_array()[:, 0]
        allowed = tolerance**2 * updated.variances() + (CHAIN_ROUNDING * updated.mean) ** 2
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

    def _check_for_another_mode(self, start: _Iterate, better: _Iterate, sensors: Sensors) -> None:
        """There is one if a step away from the `better` point is good too."""
        step, cost = better.x - start.x, self._cost(sensors)
        length = math.sqrt(max(inner(tall(better.adjoint), tall(step))[0, 0], 0.0))
        least = cost(start) - 1.0
        for factor in _OPPOSITE / length if length else ():
            misfit = self._misfit_at(x := start.x - factor * step)
            if misfit is not None and cost(_Iterate(x, -factor * better.adjoint, misfit)) < least:
                warn(
                    "h fits the observation on both sides of the prediction, and the update "
                    "follows only one, so its error may be far above its variance. Use a narrower "
                    "prior, or sensors that tell the sides apart"
                )
                return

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

    def _over_the_posterior(
        self, updated: Filter, sensors: Sensors
    ) -> tuple[Filter, UpdateStats] | None:
        """The update once more, with the slope of h over the posterior, and the bias and variance
        that this leaves (García-Fernández et al. 2015). None if the tangent serves as well."""
        if (secant := self._given.secant) is None:
            return None
        result, plain, N = None, self._state.plain, sensors.operators()[1]
        with suppress(Breakdown):  # h is not defined so far from the mode
            for _ in range(_MOST_SECANTS):
                x, P = updated.mean, updated.plain.factors
                if plain.rank < self._dim:  # the truncation would widen it where h looks
                    P = sensors.condition(plain.prior, plain.rank).posterior
                if small.lowest_eigenvalue(P.K) < -AMPLIFIED_ROUNDING * small.largest(P.K):
                    break  # its terms cancel, which their estimates would not
                if result is None:
                    _, shift, scatter = self._remainder(x, P, sensors.operators()[0])
                    if np.all(scatter + shift**2 <= _NEGLIGIBLE**2 * N.diagonal.weights):
                        break
                J = self._present(secant(x, np.sqrt(KURTOSIS * _given_the_others(P)))).operators()[
                    0
                ]
                misfit, shift, scatter = self._remainder(x, P, J)
                sensors = sensors_of(J, add(N, Scaling(scatter)), self._dim)
                innovation = misfit - shift + sensors.measure(x - self._mean)
                updated, _ = result = self._state.update(sensors, innovation)
                if np.all((updated.mean - x) ** 2 <= _NEGLIGIBLE**2 * P.variances()):
                    break
        return result

    def _remainder(self, x: Array, P: Factors, J: Operator) -> tuple[Array, Array, Array]:
        """The misfit at x, and the mean and the variances of what J leaves of the change of h."""
        h = self._given.h

        def remainder(states: Array) -> Array:
            values = h.at(tall(states.T)).array().T
            misfits = np.array([self._misfit(value) for value in values])
            return -misfits - J.apply(tall((states - x).T)).array().T

        function = ModelFunction(remainder, "h", h.step, None, vectorized=True)
        points = SigmaPoints(x, P, np.random.default_rng(h.step))
        (centre, *parts, shift), _ = points.differences(function)
        return -centre, shift.new_array()[:, 0], row_dots(hstack(parts), hstack(parts))


def _given_the_others(P: Factors) -> Array:
    """The variance of each state if the others were known, or about that below full rank."""
    if P.L.cols < P.dim:
        return P.D.entries(P.dim)
    scaled, units = correlations(P.to_dense())
    precision = np.linalg.inv(small.plus_identity(scaled, DOUBLE_ROUNDING))
    return units**2 / precision.diagonal()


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
