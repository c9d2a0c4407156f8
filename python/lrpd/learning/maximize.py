"""Maximises a log-likelihood that is known only by its values, and may fail at some points.

All lengths are measured in standard errors, which second differences give. So neither the units of
the parameters nor the number of observations matter to the differences or the stopping test.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._types import Array

# Minus the log-likelihood, which is infinite where it fails.
Objective = Callable[[Array], float]

# The steps of differences, in standard errors with the other parameters fixed.
_GRADIENT_STEP, _HESSIAN_STEP = 0.02, 0.2
_FIRST_STEP = 0.01  # of a parameter's size, before its standard error is known
_STEP_TRIALS = 16  # each changes a step by up to a factor of 10
_MOST_ITERATIONS = 20  # of L-BFGS-B, after which the standard errors may be far from those known
_TOLERANCE = 0.01  # nats that Newton's step may still gain: a seventh of a standard error
_NEWTON_STEPS = 4
_FLAT = 1e-4  # an eigenvalue of the Hessian in those units, within the noise of its differences


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clipped(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def inset(self, x: Array, margins: Array) -> Array:
        """The nearest point to x that is so far from the bounds."""
        return np.clip(x, self.lower + margins, self.upper - margins)


def standard_errors(f: Objective, x: Array, box: Box, guess: Array | None) -> Array:
    """That of each parameter with the others fixed. Where f is flat, it is the parameter's size."""
    widths = box.upper - box.lower
    sizes = np.minimum(np.maximum(np.abs(x), 1.0), widths)
    first = _FIRST_STEP * np.where(x == 0.0, 1.0, np.abs(x)) / _HESSIAN_STEP
    errors = np.minimum(first if guess is None else guess, widths)
    for i in np.flatnonzero(widths):
        curvature = partial(_curvature, f, x, box, np.eye(len(x))[i])
        most = widths[i]
        for _ in range(_STEP_TRIALS):
            if math.isnan(found := curvature(errors[i])):
                errors[i] = most = 0.1 * errors[i]
                continue
            factor = np.clip(found, 0.01, 100.0) ** -0.5
            errors[i] = min(factor * errors[i], most)
            if 0.3 < factor < 3.0 or errors[i] == most:
                break
        # A long step may have met a distant slope. On a parabola, half of it has a quarter.
        if errors[i] > sizes[i] and not 0.2 < curvature(0.5 * errors[i]) < 0.3:
            errors[i] = sizes[i]
    return errors


def _curvature(f: Objective, x: Array, box: Box, axis: Array, unit: float) -> float:
    """|f″| along the axis, per `unit` squared. It avoids a side on which f fails, or is NaN."""
    step = _HESSIAN_STEP * unit * axis
    differences = (sum(_rises(f, box.inset(x + n * step, step), step, box)) for n in (0, 1, -1))
    return next((abs(d) for d in differences if math.isfinite(d)), math.nan) / _HESSIAN_STEP**2


def descend(f: Objective, start: Array, box: Box, errors: Array) -> None:
    """Some iterations of L-BFGS-B from `start`. It is for `f` to remember its best point."""

    def gradient(x: Array) -> Array:
        """Per standard error, by forward differences, or backward ones where those fail."""
        slopes = np.zeros(len(x))
        for i in np.flatnonzero(errors):
            for sign in (1.0, -1.0):
                moved = x.copy()
                moved[i] += sign * _GRADIENT_STEP * errors[i]
                if box.lower[i] <= moved[i] <= box.upper[i] and math.isfinite(f(moved)):
                    # The curvature is about 1, which would bias the difference by half its step.
                    slopes[i] = sign * ((f(moved) - f(x)) / _GRADIENT_STEP - 0.5 * _GRADIENT_STEP)
                    break
        return slopes

    # The first step of L-BFGS-B has the length 1. In these units it is about Newton's.
    length = max(float(np.linalg.norm(gradient(start))), 1.0)
    units = length * np.where(errors > 0.0, errors, 1.0)
    best = np.zeros(len(start)), 0.0, gradient(start) / length

    def scaled(u: Array) -> tuple[float, Array]:
        nonlocal best
        x = box.clipped(start + units * u)
        if not math.isfinite(f(x)):
            # The mirror image of the descent so far, whose line search then halves the step.
            place, value, slopes = best
            return value + abs(float(slopes @ (u - place))), -slopes
        found = u.copy(), (f(x) - f(start)) / length**2, gradient(x) / length
        best = min(best, found, key=lambda point: point[1])
        return found[1:]

    bounds = scipy.optimize.Bounds((box.lower - start) / units, (box.upper - start) / units)
    options: Any = {"maxiter": _MOST_ITERATIONS, "ftol": 0.0, "gtol": 2.0 * _GRADIENT_STEP / length}
    scipy.optimize.minimize(
        scaled, best[0], jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )


class Optimum(NamedTuple):
    x: Array
    cov: Array  # the inverse Hessian, with an infinite variance for what is not determined
    converged: bool
    at_bound: Array  # whether a bound holds each parameter back


def polish(f: Objective, x: Array, box: Box, errors: Array) -> Optimum:
    """Newton's steps from x, until the next would gain almost nothing."""
    varied = errors > 0.0
    for steps in range(_NEWTON_STEPS + 1):
        gradient, hessian = _derivatives(f, x, box, errors)
        if not np.isfinite(hessian).all():
            return Optimum(x, np.diag(np.where(varied, np.inf, 0.0)), False, np.zeros(len(x), bool))
        at_bound = varied & np.where(gradient > 0.0, x <= box.lower, x >= box.upper)
        free = varied & ~at_bound
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        move = np.zeros(len(x))
        move[free] = -vectors @ (gradient[free] @ vectors / np.maximum(np.abs(values), _FLAT))
        converged = -0.5 * gradient @ move <= _TOLERANCE and not np.any(values < -_TOLERANCE)
        trials = (box.clipped(x + errors * move / 3**n) for n in range(_NEWTON_STEPS))
        if converged or steps == _NEWTON_STEPS:
            break
        if (better := next((y for y in trials if f(y) < f(x)), None)) is None:
            break
        x = better
    cov = np.zeros(hessian.shape)
    cov[np.ix_(varied, varied)] = _inverse(hessian[np.ix_(varied, varied)])
    return Optimum(x, cov * np.outer(errors, errors), bool(converged), at_bound)


def _rises(f: Objective, centre: Array, step: Array, box: Box) -> list[float]:
    """How much higher f is a step ahead of the centre, and a step behind."""
    return [f(box.clipped(centre + side * step)) - f(centre) for side in (1.0, -1.0)]


def _derivatives(f: Objective, x: Array, box: Box, errors: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian per standard error, by central differences within the box."""
    steps, count = np.diag(_HESSIAN_STEP * errors), len(x)
    centre = box.inset(x, steps.diagonal())

    with np.errstate(invalid="ignore"):
        ahead, behind = np.array([_rises(f, centre, step, box) for step in steps]).T
        hessian = np.diag(ahead + behind)
        for i, j in combinations(range(count), 2):
            both = sum(_rises(f, centre, steps[i] + steps[j], box))
            hessian[i, j] = hessian[j, i] = 0.5 * (both - hessian[i, i] - hessian[j, j])
        hessian /= _HESSIAN_STEP**2
        offset = (x - centre) / np.where(errors > 0.0, errors, 1.0)
        return (ahead - behind) / (2.0 * _HESSIAN_STEP) + hessian @ offset, hessian


def _inverse(hessian: Array) -> Array:
    """The parameters that take part in a flat or concave direction get an infinite variance."""
    values, vectors = np.linalg.eigh(hessian)
    curved = values > _FLAT
    inverse = vectors[:, curved] / values[curved] @ vectors[:, curved].T
    undetermined = np.square(vectors[:, ~curved]).sum(axis=1) > _TOLERANCE
    inverse[undetermined], inverse[:, undetermined] = 0.0, 0.0
    return inverse + np.diag(np.where(undetermined, np.inf, 0.0))
