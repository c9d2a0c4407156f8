"""Checks and refines a finite-horizon regulator against the exact cost.

`riccati/dual.py` applies the exact cost to a few vectors without forming it. The gain needs only
its products with B, so for few inputs the gain can be had exactly, at any rank of the cost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._errors import warn
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import factors_of
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.sweep import inner
from ..linalg.tall import Tall, hstack, tall
from ..models.algebraic import Algebraic
from ..models.equation import IDENTITY, ZERO, Observation
from ..models.schedule import Memo
from ..operators.base import Operator
from ..operators.composite import Product, add
from ..riccati.accuracy import (
    RESOLUTION,
    TOO_WRONG,
    Accuracy,
    Estimate,
    accuracy_for,
    estimate_error,
)
from ..riccati.dual import (
    Controls,
    DualProblem,
    DualStep,
    ExactSolution,
    InexactProduct,
    Tolerance,
    in_batches,
)
from .regulator import Plant, Regulator, first_gain, plant_and_feedback

_FEW_INPUTS = 16  # up to which the whole gain takes fewer products than probes would


class Transformed(NamedTuple):
    """left · X · right + offset, for an exact solution X."""

    exact: ExactSolution
    left: Operator
    right: Operator
    offset: Operator | None = None

    def apply(self, Z: Tall, tolerance: Tolerance) -> InexactProduct:
        offset = None if self.offset is None else self.offset.apply(Z).stored()

        def outer(value: Tall) -> Tall:
            value = self.left.apply(value)
            return (value if offset is None else value + offset).stored()

        inner_tolerance = Tolerance(
            lambda value: tolerance.allowed(outer(value)), Product([tolerance.left, self.left])
        )
        value, error = self.exact.apply(self.right.apply(Z).stored(), inner_tolerance)
        return InexactProduct(outer(value), error)


def check_and_refine(
    regulator: Regulator,
    exact: Callable[[int], ExactSolution],
    accuracy: Accuracy,
    is_checked: bool,
    progress: bool,
) -> Regulator:
    """The regulator, refined and with its `error`, as `accuracy` asks. Warns if it is too far off.

    `exact` gives the exact cost at the index of a time.
    """
    plant, feedback = plant_and_feedback(regulator)
    times, costs = regulator.times, regulator.costs
    assert times is not None
    dim, last, lag = costs[0].dim, len(costs) - 1, int(plant.discrete)  # K takes the next step's X
    exact = lru_cache(1)(exact)

    def cost(n: int) -> ExactSolution:
        return exact(n) if n < last else DualProblem([], factors_of(costs[last]).operator())

    improved, cost_error = accuracy.improved(
        costs[::-1], lambda n: exact(last - n) if n else None, progress
    )
    costs = improved[::-1]
    gain_times = times[: len(times) - lag].tolist()

    def exact_gains(wanted: float) -> Array | Covariance | None:
        return _exact_gains([plant.algebraic(t, dim) for t in gain_times], cost, wanted, feedback)

    def checked(feedback: Array | Covariance | None) -> tuple[Regulator, Estimate]:
        result = Regulator(plant, times, costs, feedback)
        if not is_checked:
            return result, Estimate(0.0, 0.0)
        equation = plant.algebraic(gain_times[0], dim)
        estimate = gain_error(equation, first_gain(result), costs[lag], cost(lag))
        result.error = estimate.error
        return result, estimate

    if accuracy.refine:
        regulator, estimate = checked(exact_gains(RESOLUTION))
    else:
        regulator, estimate = checked(feedback)
        if accuracy.adapt is not None and estimate.error > accuracy.adapt.tol:
            wanted = accuracy_for(accuracy.adapt.tol, 0.0)
            regulator, estimate = checked(exact_gains(wanted))
    if estimate.error > TOO_WRONG:
        warn(accuracy.warning(estimate, costs[0], f"the gain at t = {times[0]:g}"))
    elif is_checked:
        subject = f"the cost (the gain has {estimate.error:.2g})"
        accuracy.warn_if_wrong(cost_error, costs[0], subject)
    return regulator


def _exact_gains(
    equations: list[Algebraic],
    cost: Callable[[int], ExactSolution],
    accuracy: float,
    otherwise: Array | Covariance | None,
) -> Array | Covariance | None:
    """The exact gain at each time, or `otherwise` if the inputs are many or it is uncertain."""
    if len({each.count for each in equations}) > 1 or not equations[0].has_few_sensors:
        return otherwise
    gains = [
        exact_gain(each, cost(n + each.discrete), accuracy) for n, each in enumerate(equations)
    ]
    if max(uncertainty for _, uncertainty in gains) >= TOO_WRONG:
        return otherwise
    return np.array([K for K, _ in gains])


def discrete_costs(plant: Plant, costs: Sequence[Covariance]) -> Callable[[int], ExactSolution]:
    """The exact cost at each step, of which `costs` are the approximations."""
    dim, steps = costs[0].dim, list[DualStep]()
    controls_of = Memo(lambda equation: Controls(_inputs(equation), IDENTITY, 1.0, 1.0, dim))
    weights = [ZERO]  # a step pays for the state at which it arrives
    for k in reversed(range(len(costs) - 1)):
        equation = plant.convex(k, dim)
        plain, guess = equation.uncorrelated, factors_of(costs[k + 1]).operator()
        guess = add(guess, weights[-1].scaled(-1.0))
        steps.append(DualStep((plain.A.T, plain.A), 1.0, weights[-1], controls_of(equation), guess))
        weights.append(plain.Q)

    def cost(k: int) -> ExactSolution:
        count = len(steps) - k
        first = DualStep((IDENTITY, IDENTITY), 1.0, weights[count], None, ZERO)
        return DualProblem([*steps[:count], first], factors_of(costs[-1]).operator())

    return cost


def _inputs(equation: Algebraic) -> Observation:
    try:
        return Observation(equation.C, equation.N, equation.precision)
    except np.linalg.LinAlgError:  # R may be singular in discrete time; this only preconditions
        return Observation(equation.C, equation.N, IDENTITY)


def exact_gain(equation: Algebraic, cost: ExactSolution, accuracy: float) -> tuple[Array, float]:
    """K for few inputs, and about its relative error. It needs the cost's products with B alone."""
    V, left = tall(qr(tall(equation.rows))[0]), equation.E
    tolerance = Tolerance(lambda value: accuracy * small.norm(left.apply(value).array()), left)
    image, error = in_batches(cost, V, tolerance)
    eye, projection = np.eye(V.cols), small.symmetrize(inner(V, image))
    # A matrix of low rank whose product with V is that of the cost, and so has the same gain.
    core = np.block([[-projection, eye], [eye, 0.0 * eye]])
    surrogate = Factors(hstack([V, image]), core, ABSENT)
    K = equation.gain(surrogate).to_dense(equation.count).T
    return K, error and error / tolerance.size(image)


def gain_error(equation: Algebraic, K: Operator, X: Covariance, cost: ExactSolution) -> Estimate:
    """The relative error of the gain K, whose regulator has X for the exact `cost`."""
    if equation.count > _FEW_INPUTS and not (equation.discrete and equation.has_few_sensors):
        # In discrete time this is of first order in the error of X.
        own, L = factors_of(X), equation.gain(factors_of(X))
        left = equation.E
        if equation.discrete:
            left = add(equation.A, Product([L, equation.C]).scaled(-1.0))
        right = Product([equation.C.T, equation.weights(own)])
        offset = add(L, Product([left, own.operator(), right]).scaled(-1.0))
        exact = Transformed(cost, left, right, offset)
        return estimate_error(K.T, (X.dim, equation.count), exact, RESOLUTION)
    approximate, accuracy = K.T.to_dense(equation.count).T, accuracy_for(1.0, RESOLUTION)
    while True:
        reference, uncertainty = exact_gain(equation, cost, accuracy)
        difference, size = small.norm(approximate - reference), small.norm(reference)
        error = difference and difference / (size or difference)
        needed = accuracy_for(error, RESOLUTION)
        if uncertainty <= needed or uncertainty > accuracy:
            return Estimate(error, uncertainty)
        accuracy = 0.5 * needed
