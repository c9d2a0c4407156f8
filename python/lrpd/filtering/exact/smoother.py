"""The exact smoother: the filter's mean, plus its expected error given all the innovations.

Simulated innovations are solved for beside the actual ones. What is left of their errors are draws
of the smoother's own, which give its variances and paths (Durbin and Koopman 2002).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._errors import warn
from ..._progress import progress_bar
from ..._types import Array
from ...linalg.precision import MOST_ENTRIES, SUM_ROUNDING
from ...linalg.small import dot, reciprocal
from ...linalg.sweep import Sweep, column_dots
from ...linalg.tall import Tall, tall
from ...operators.krylov import Iterate, Stack, conjugate_gradients
from ..base import Filter, ForwardPass
from ..calibration.ensemble import FEWEST_ERRORS, affordable_errors, in_one_block
from ..calibration.smoother import SmoothedVariances
from ..calibration.statistics import VarianceTest
from ..low_rank import LowRankFilter, replay
from .innovations import Adjoint, Gain, InnovationCovariance, side_by_side

# The fall of the residual over which the error is estimated, and a factor on that estimate. With
# these it was an upper bound at every stop on a hundred random models, for rtol from 0.01 to 0.3.
_DELAY, _SAFETY = 3.0, 3.0
_MOST_ITERATIONS = 500  # several times what the hardest of those needed
_ROOM = 2**25  # numbers, or 268 MB, for the earlier directions of the iteration


class PosteriorDraws(NamedTuple):
    means: list[Array]  # for each step
    errors: list[Array]  # (d, m) draws of the truth less that mean


@dataclass
class _Estimate:
    n: int
    mean: Array
    _variances: Array

    def variances(self) -> Array:
        return self._variances


class ExactSmoother:
    """Iterates until the means are within `rtol` posterior standard deviations, on average."""

    def __init__(self, last: Filter, rtol: float, progress: bool, most_iterations: int = 0) -> None:
        """For a forward pass that has ended with the `last` filter."""
        self._rtol, self._progress = rtol, progress
        self._most_iterations = most_iterations or _MOST_ITERATIONS
        self.final, self.iterations = last, 0

    def backward(self, forward: ForwardPass, rng: np.random.Generator) -> Iterator[_Estimate]:
        """The estimates from the last step to the first."""
        problem, n = _Problem(forward), len(forward.steps) - 1
        means, errors = self._solve(problem, affordable_errors(forward.model.dim), rng)
        last = forward.steps[n].filter
        test = VarianceTest(errors[n], variances := last.variances())
        rejected = self.final.is_rejected or forward.model.inflation != 1.0 or test.rejects
        P, variances, _ = test.corrected(last.factors) if rejected else (last.factors, variances, 1)
        self.final = LowRankFilter(means[n], P, self.final.form, last.rank, is_truncated=False)
        yield _Estimate(n, means[n], variances)
        estimator = SmoothedVariances(forward, rejected)
        for n in reversed(range(len(means) - 1)):
            filtered = forward.steps[n].filter.variances()
            variances = estimator.step_back(n + 1, problem.steps.pop(), errors[n], filtered)
            yield _Estimate(n, means[n], variances)

    def paths(
        self, forward: ForwardPass, count: int, rng: np.random.Generator
    ) -> Iterator[PosteriorDraws]:
        """Solutions with at least `count` draws in all."""
        problem = _Problem(forward)
        while count > 0:
            solution = self._solve(problem, count, rng)
            count -= solution.errors[0].shape[1]
            yield solution

    def disturbances(
        self, forward: ForwardPass, rng: np.random.Generator
    ) -> tuple[PosteriorDraws, list[Adjoint]]:
        """A solution, and each step's adjoints: for the data, and beside it for each simulation."""
        problem = _Problem(forward, keeps_weights=True)
        solution = self._solve(problem, FEWEST_ERRORS, rng)
        return solution, problem.S.adjoints(problem.weights)[::-1]

    def _solve(self, problem: _Problem, count: int, rng: np.random.Generator) -> PosteriorDraws:
        solution, iterates = problem.start(count, rng)
        sizes, residuals, error = list[float](), [1.0], 0.0
        with progress_bar(self._progress, "Conjugate gradients", 1.0) as report:
            for increments, reduction, _ in islice(iterates, self._most_iterations):
                sizes.append(problem.add(solution, increments))
                residuals.append(reduction)
                increments.clear()  # their memory serves the next product
                if (error := _remaining_error(sizes, residuals)) <= self._rtol:
                    break
                if error < (first := _SAFETY * max(sizes)):
                    report(math.log(first / error) / math.log(first / self._rtol))
            report(1.0)
        self.iterations = len(sizes)
        if error > self._rtol or (self.final.is_diverging and problem.is_at_rounding):
            is_known = self._rtol < error < 1.0
            distance = f"up to {error:.1g} standard deviations" if is_known else "perhaps far"
            warn(
                f"the smoother stopped after {len(sizes)} iterations, with its means {distance} "
                "from the exact ones. The variances allow for that. Raise the rank of the prior"
            )
        return solution


class _Problem:
    """The linear system of a forward pass, and the units in which its solution is judged."""

    def __init__(self, forward: ForwardPass, *, keeps_weights: bool = False) -> None:
        self._keeps_weights = keeps_weights
        self.weights: Stack = []  # S⁻¹ r so far
        self.steps = [replay(forward, n)[0] for n in range(len(forward.steps))]
        gains = [
            Gain(step.update, step.sensors, kept.damping) if step.update and step.sensors else None
            for step, kept in zip(self.steps, forward.steps, strict=True)
        ]
        data = (filtered.step for filtered in forward.steps)
        self.S = InnovationCovariance(forward.model, forward.prior, data, gains, keeps_states=True)
        # Below these, a variance counts as zero: the iteration could only chase rounding errors.
        self._floors = [SUM_ROUNDING * step.prior.flattened().variances() for step in self.steps]
        self._dim = forward.model.dim
        self.is_at_rounding = False  # whether most variances of the last step are that small

    def start(
        self, count: int, rng: np.random.Generator
    ) -> tuple[PosteriorDraws, Iterator[Iterate]]:
        """The filter's means with about `count` errors, as many as one block can take."""
        room = MOST_ENTRIES // (self._dim * len(self.steps))
        count = in_one_block(min(count, room))
        data, simulated = self.S.of_data(), self.S.simulated(count, rng)
        means = [np.negative(x, out=x)[:, 0] for x in data.states]
        innovations = side_by_side(data.innovations, simulated.innovations)
        self.weights = [block.scaled(0.0) for block in innovations if self._keeps_weights]
        iterates = conjugate_gradients(self.S, innovations, _ROOM)
        return PosteriorDraws(means, simulated.states), iterates

    def add(self, solution: PosteriorDraws, increments: Sequence[Tall]) -> float:
        """Applies an iteration's increments, and returns their size in standard deviations."""
        count, steps = solution.errors[0].shape[1], len(solution.errors)
        added = zip(self.weights, increments[steps:], strict=False)
        self.weights, increments = [(z + more).stored() for z, more in added], increments[:steps]
        squares = np.zeros(1 + count)
        for mean, errors, floor, increment in zip(*solution, self._floors, increments, strict=True):
            columns = increment.array()
            left = tall(errors) - tall(columns[:, 1:])
            with Sweep(self._dim) as sweep:
                sweep.store(tall(mean) + tall(columns[:, :1]), mean[:, None])
                sweep.store(left, errors)
                variances = sweep.quadratic(left, np.eye(count) / count, floor)
            squares += column_dots(tall(columns), tall(columns), weights := reciprocal(variances))
        self.is_at_rounding = dot(weights, floor) > 0.5 * self._dim
        return math.sqrt(max(squares[0], squares[1:].mean()) / (self._dim * steps))


def _remaining_error(sizes: list[float], residuals: list[float]) -> float:
    """A delayed estimate, after Hestenes and Stiefel, from the `sizes` of the increments.

    The increments since the residual was last a few times larger add up to the error then, less the
    error now. The error is taken to have fallen as the residual has. `residuals` starts at 1.
    """
    now = residuals[-1]
    for n in reversed(range(len(sizes))):
        if residuals[n] >= _DELAY * now:
            return _SAFETY * sum(sizes[n:]) * now / (residuals[n] - now)
    return math.inf
