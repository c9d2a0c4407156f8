"""The exact solution in continuous time, by Richardson's extrapolation over finer meshes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ...linalg import small
from ...linalg.sweep import column_dots
from ...linalg.tall import Tall
from ...models.equation import Equation, Equations
from ...operators.base import Operator
from ..checkpoints import Checkpoints
from .mesh import TimeScales, meshes
from .midpoint import EXPLICIT_STEP, Interval, Midpoint
from .sweeps import Image, Sweeps, Tolerance

_MESHES = 3  # that one result comes from, for the order 6
_ITERATION_SHARE = 0.7  # of the tolerance, for conjugate gradients on each mesh
# Of the change from one mesh to the next. At second order a third would do, but stiff modes
# converge more slowly.
_ERROR_SHARE = 0.5
_FEWEST_ITERATIONS = 8  # a mesh on which the work allows less is not begun
# Bounds on the steps of one mesh, as a number and then more for each step of the run:
_MOST_WORK = 2**15, 2**8  # times the iterations
_MOST_EXPLICIT = 64, 16  # beyond which factoring costs less


class Record(NamedTuple):
    """What a run leaves for the exact solution to start from."""

    equations: Equations
    P0: Operator
    checkpoints: Checkpoints
    times: Sequence[float]  # of its steps
    resolvent: Callable[[Equation, float], Operator]  # which knows the run's own factors
    is_stiff: bool


class Extrapolation:
    """P at the time `end`, from the midpoint rule on as many meshes as a tolerance needs."""

    def __init__(self, record: Record, start: float, end: float) -> None:
        equations, P0, checkpoints, times, resolvent, is_stiff = record
        self._span, self._P0, U = end - start, P0, checkpoints.following(end).L
        samples = (start, 0.5 * (start + end), end) if equations.vary else (start,)
        self._rates = TimeScales(*np.max([TimeScales.of(equations(t), U) for t in samples], axis=0))
        self._noises = [equations(t).Q for t in samples]
        self._most_work = _MOST_WORK[0] + _MOST_WORK[1] * len(times)
        explicit = 0 if is_stiff else _MOST_EXPLICIT[0] + _MOST_EXPLICIT[1] * len(times)
        events = times if equations.vary else None
        first, last = (checkpoints.following(t).norm() for t in (start, end))
        kept = last / first if last < first else 1.0
        self._coming = meshes(Interval(start, self._span), self._rates, explicit, events, kept)
        self._meshes: list[list[Interval]] = []
        self._coarsest: int | None = None  # the level to begin with, once a product has shown it

        def sweeps(mesh: list[Interval]) -> Sweeps:
            steps = Midpoint(mesh, equations, checkpoints.guess, resolvent, U.rows)
            return Sweeps(steps, P0)

        made = self._meshes
        self._sweeps = lru_cache(_MESHES)(lambda level: sweeps(made[level]))

    def apply(self, Z: Tall, tolerance: Tolerance) -> Image:
        level, best = self._coarsest or 0, Image(Z.scaled(0.0), math.inf)
        row: list[Tall] = []  # of Romberg's table
        before, inner_tolerance = Z, tolerance.share(_ITERATION_SHARE)
        while (iterations := self._most_work // len(self._mesh(level))) >= _FEWEST_ITERATIONS:
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
                    image, start = self._sweeps(level).solve(Z, inner_tolerance, iterations)
            except (FloatingPointError, np.linalg.LinAlgError):  # steps too long for a growing mode
                row, level = [], level + 1
                continue
            last, row = row, _extended(row, image.value)
            if last:
                value = row[-1]
                error = _ERROR_SHARE * tolerance.size(value - last[-1])
                if self._coarsest is None:
                    error += tolerance.size(value) * self._aliasing(level, start - before, Z, value)
                found = Image(value, math.hypot(error, image.error))
                if error <= max(tolerance.allowed(value), image.error):
                    self._coarsest = level + 1 - len(row)
                    return min(found, best, key=attrgetter("error"))
                best = found
            before, level = start, level + 1
        return best

    def _mesh(self, level: int) -> list[Interval]:
        while len(self._meshes) <= level:
            self._meshes.append(next(self._coming))
        return self._meshes[level]

    def _aliasing(self, level: int, change: Tall, Z: Tall, value: Tall) -> float:
        """The share of P that oscillations may hold which are too fast for the steps.

        Two meshes can miss their noise alike. But they give them different phases, and that shows
        as a `change` of λ at the start.
        """
        longest = max(interval.length for interval in self._mesh(level))
        size = small.norm(Z.array()) * small.norm(value.array()) / math.sqrt(Z.rows)
        if longest * self._rates.lasting <= EXPLICIT_STEP or not size:
            return 0.0
        change = change.stored()

        def cost(weight: Operator) -> float:
            return float(column_dots(change, weight.apply(change)).sum())

        return (cost(self._P0) + self._span * max(map(cost, self._noises))) / size


def _extended(last: list[Tall], value: Tall) -> list[Tall]:
    """The next row of Romberg's table."""
    row = [value]
    for order, coarser in enumerate(last[: _MESHES - 1], 1):
        row.append((row[-1] + (row[-1] - coarser).scaled(1.0 / (4**order - 1))).stored())
    return row
