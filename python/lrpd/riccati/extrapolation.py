"""The exact solution in continuous time, by Richardson extrapolation.

The dual control problem of `dual.py` is discretised by the implicit midpoint rule on ever finer
meshes, until two entries of Romberg's table agree. The meshes are graded towards the start if the
equation has a stiff transient. States that the low-rank run has saved provide the feedback gains.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..factors.factors import Factors
from ..linalg import small
from ..linalg.draws import probes
from ..linalg.precision import AMPLIFIED_ROUNDING
from ..linalg.sweep import column_dots, inner
from ..linalg.tall import Tall
from ..models.equation import IDENTITY, Equation, Equations, vanishes
from ..operators.base import Operator
from ..operators.composite import Product, add
from ..operators.explicit import Scaling
from ..operators.inverse import invert
from ..operators.norms import is_semidefinite, largest_gain, spectral_radius
from ..operators.split import diag_operator
from .dual import Controls, DualProblem, DualStep, InexactProduct, Tolerance
from .resolvent import Resolvents

_ROMBERG_COLUMNS = 3  # meshes that one result comes from, for the order 6
_ITERATION_SHARE = 0.7  # of the tolerance, for conjugate gradients on each mesh
# The error of a mesh, as a share of the change from the last one. At second order a third would
# do, but stiff modes converge more slowly.
_ERROR_SHARE = 0.5
_FEWEST_ITERATIONS = 8  # a mesh on which the bound on the work allows fewer is not begun
# Bounds on the steps of one mesh, as a number and then more for each step of the run:
_MOST_WORK = 2**15, 2**8  # times the iterations
_MOST_EXPLICIT = 64, 16  # beyond which factoring A costs less

_EXPLICIT_STEP = 1.5  # h ‖A‖ up to which a Taylor polynomial serves, and nothing is factored
_FEWEST_EXPLICIT = 3  # steps of the coarsest mesh
_FEWEST_IMPLICIT = 4  # with fewer, a third mesh and its factorisations are often needed
# Of the span: the shift γ on the second mesh. A run that factors with it can share its factors.
SHARED_SHIFT = 0.25 / _FEWEST_IMPLICIT
_GRADING = 8  # the ratio of neighbouring step sizes. Each size needs its own factorisation
_RUN_STEPS = 2  # of the run, at most, in one interval of the mesh, if the model varies
_UNDAMPED = 0.1  # of the fastest transient, above which the first step has to damp it

# Steps of a varying model are cached for the next sweep, up to so many states in all, or steps.
_CACHED_STATES, _FEWEST_CACHED = 2**18, 16
_ENTRIES_PER_STEP = 5  # in that cache
_SNAPSHOT_NUMBERS = 2**22  # that the bases of a run's snapshots may have together,
_FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS = 2, 32  # unless that would allow fewer or more than these


class Snapshots:
    """A bounded number of a run's states, which serve as the guesses of `DualStep`."""

    def __init__(self, t: float, P: Factors) -> None:
        self._states: dict[float, tuple[Factors, Operator]] = {}
        self._stride, self._offered = 1, 0
        self.keep(t, P)

    def offer(self, t: float, P: Factors) -> None:
        """Keeps the state of every n-th step. When there are too many, n doubles."""
        self._offered += 1
        if self._offered % self._stride == 0:
            self.keep(t, P)
        room = min(max(_SNAPSHOT_NUMBERS // (P.dim * P.rank), _FEWEST_SNAPSHOTS), _MOST_SNAPSHOTS)
        if len(self._states) > 1 + room:
            self._states, self._stride = dict(list(self._states.items())[::2]), 2 * self._stride

    def keep(self, t: float, P: Factors) -> None:
        # An initial state is often diagonal, and its columns would only cost passes.
        self._states[t] = P, P.operator() if P.K.any() else diag_operator(P.D)

    def following(self, t: float) -> tuple[Factors, Operator]:
        """The first state from t on. An earlier one has had less data, and may be far too large."""
        later = (time for time in self._states if time >= t)
        return self._states[min(later, default=max(self._states))]


class RunRecord(NamedTuple):
    """What the exact solution uses of a low-rank run."""

    equations: Equations
    P0: Operator
    snapshots: Snapshots
    times: Sequence[float]  # at which its steps ended
    resolvents: Resolvents


class ExtrapolatedSolution:
    """The `ExactSolution` at the time `end`, from as many meshes as a tolerance needs."""

    def __init__(self, run: RunRecord, start: float, end: float) -> None:
        equations, P0, snapshots, times, resolvents = run
        first, last = (snapshots.following(t)[0] for t in (start, end))
        samples = (start, 0.5 * (start + end), end) if equations.vary else (start,)
        scales = [TimeScales.of(equations(t), last.L) for t in samples]
        self._span, self._P0, self._scales = end - start, P0, TimeScales(*np.max(scales, axis=0))
        self._noises = [equations(t).Q for t in samples]
        self._most_work = _MOST_WORK[0] + _MOST_WORK[1] * len(times)
        explicit = _MOST_EXPLICIT[0] + _MOST_EXPLICIT[1] * len(times)
        initial, final = first.norm(), last.norm()
        self._finer = meshes(
            Interval(start, self._span),
            self._scales,
            0 if resolvents.factorizations else explicit,
            times if equations.vary else None,
            final / initial if final < initial else 1.0,
        )
        self._meshes = made = list[list[Interval]]()
        self._coarsest: int | None = None  # the level to begin with, once a product has shown it
        self._problem = lru_cache(_ROMBERG_COLUMNS)(
            lambda level: DualProblem(MidpointSteps(made[level], run, last.dim), P0)
        )

    def apply(self, Z: Tall, tolerance: Tolerance) -> InexactProduct:
        level, best = self._coarsest or 0, InexactProduct(Z.scaled(0.0), math.inf)
        row: list[Tall] = []  # of Romberg's table
        before, inner_tolerance = Z, tolerance.share(_ITERATION_SHARE)
        while (iterations := self._most_work // len(self._mesh(level))) >= _FEWEST_ITERATIONS:
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
                    product, start = self._problem(level).solve(Z, inner_tolerance, iterations)
            except (FloatingPointError, np.linalg.LinAlgError):  # steps too long for a growing mode
                row, level = [], level + 1
                continue
            last, row = row, _next_row(row, product.value)
            if last:
                value = row[-1]
                error = _ERROR_SHARE * tolerance.size(value - last[-1])
                if self._coarsest is None:
                    error += tolerance.size(value) * self._aliasing(level, start - before, Z, value)
                found = InexactProduct(value, math.hypot(error, product.error))
                if error <= max(tolerance.allowed(value), product.error):
                    self._coarsest = level + 1 - len(row)
                    return min(found, best, key=attrgetter("error"))
                best = found
            before, level = start, level + 1
        return best

    def _mesh(self, level: int) -> list[Interval]:
        while len(self._meshes) <= level:
            self._meshes.append(next(self._finer))
        return self._meshes[level]

    def _aliasing(self, level: int, change: Tall, Z: Tall, value: Tall) -> float:
        """The share of P that may lie in oscillations which are too fast for the mesh.

        Two meshes can make the same error in those. But they give them different phases, which
        shows as a `change` of λ(0) from one mesh to the next.
        """
        longest = max(interval.length for interval in self._mesh(level))
        size = small.norm(Z.array()) * small.norm(value.array()) / math.sqrt(Z.rows)
        if longest * self._scales.undamped <= _EXPLICIT_STEP or not size:
            return 0.0
        change = change.stored()

        def cost(weight: Operator) -> float:
            return float(column_dots(change, weight.apply(change)).sum())

        return (cost(self._P0) + self._span * max(map(cost, self._noises))) / size


def _next_row(last: list[Tall], value: Tall) -> list[Tall]:
    """The row of Romberg's table that begins with the `value` from a mesh of half the step."""
    row = [value]
    for order, coarser in enumerate(last[: _ROMBERG_COLUMNS - 1], 1):
        row.append((row[-1] + (row[-1] - coarser).scaled(1.0 / (4**order - 1))).stored())
    return row


class Interval(NamedTuple):
    start: float
    length: float
    damped: bool = False  # whether the implicit Euler rule replaces the midpoint rule

    def split(self, parts: int) -> list[Interval]:
        h = self.length / parts
        return [Interval(self.start + n * h, h) for n in range(parts)]


class TimeScales(NamedTuple):
    """The rates of an equation that decide its mesh."""

    drift: float  # the spectral radius of A
    fastest: float  # that of the Hamiltonian matrix, and so of the closed loop
    undamped: float  # the fastest growth or oscillation. Any faster mode decays, and may be damped

    @classmethod
    def of(cls, equation: Equation, U: Tall) -> TimeScales:
        """Growing modes are looked for on the diagonal of A, and in the orthonormal basis U.

        The upper bound `equation.growth` would force short steps on many a stiff, stable A.
        """
        A, Q, S = equation.coefficients

        def hamiltonian(x: Tall, y: Tall) -> list[Tall]:
            return [A.apply(x) + Q.apply(y), S.apply(x) - A.T.apply(y)]

        z = probes(U.rows, 1)
        fastest = max(spectral_radius(hamiltonian, z, z), equation.radius)
        growth = small.eigenvalues(small.symmetrize(inner(U, A.apply(U))))[-1]
        growth = max(growth, 0.0 if A.estimated else A.diagonal.extent()[1])
        undamped = min(max(growth, _highest_frequency(equation, U.rows)), equation.radius)
        return cls(equation.radius, fastest, undamped)


def _highest_frequency(equation: Equation, dim: int) -> float:
    """Bendixson's bound on the imaginary parts of A's eigenvalues, or infinity if it fails."""
    A, E = equation.pencil
    if A.T is A and E.shape is None:
        return 0.0
    skew = add(A, A.T.scaled(-1.0)).scaled(0.5)
    if E.shape is None:
        return largest_gain(skew, dim)
    asymmetry = largest_gain(add(E, E.T.scaled(-1.0)), dim)
    is_symmetric = asymmetry <= AMPLIFIED_ROUNDING * largest_gain(E, dim)
    if not (is_symmetric and is_semidefinite(E, AMPLIFIED_ROUNDING)):
        return math.inf
    return largest_gain(Product([invert(E, "E"), skew]), dim)


def meshes(
    span: Interval,
    scales: TimeScales,
    most_explicit: float,
    run_times: Sequence[float] | None,
    decay: float,
    implicit: int = _FEWEST_IMPLICIT,
) -> Iterator[list[Interval]]:
    """Ever finer meshes. Each halves the steps of the last, and is graded further if it is stiff.

    They resolve A, and need no factorisation, if `most_explicit` steps will do, or once they have
    enough steps anyway. If the model varies, they are fine wherever the `run_times` are. `decay`
    is min(‖P(T)‖ / ‖P(0)‖, 1): what is left of a transient has to be small beside the solution.
    """
    explicit = span.length * scales.drift / _EXPLICIT_STEP
    count = max(math.ceil(explicit), _FEWEST_EXPLICIT) if explicit <= most_explicit else implicit
    mesh = span.split(count)
    if run_times is not None:
        mesh = [piece for interval in mesh for piece in _bisected(interval, run_times)]
    while mesh[0].length * scales.undamped > _EXPLICIT_STEP:
        mesh[:1] = mesh[0].split(_GRADING)
    for level in itertools.count():
        if level and most_explicit < explicit <= len(mesh):
            yield from meshes(span, scales, math.inf, run_times, decay)
        # Oscillations need short steps throughout, so once there are enough, they are made equal.
        if level and count < span.length * scales.undamped / _EXPLICIT_STEP <= len(mesh):
            yield from meshes(span, scales, most_explicit, run_times, decay, len(mesh))
        yield _with_damped_start(mesh, scales.fastest, _UNDAMPED * decay**2)
        mesh = [half for interval in mesh for half in interval.split(2)]
        if level and mesh[0].length * scales.fastest > _GRADING * _EXPLICIT_STEP:
            mesh[:1] = mesh[0].split(_GRADING)
        # Fast modes follow a varying model closely, so that only the end of the span sets them.
        if level and run_times is not None and mesh[-1].length * scales.fastest > _GRADING:
            mesh[-1:] = mesh[-1].split(_GRADING)


def _bisected(interval: Interval, times: Sequence[float]) -> list[Interval]:
    """The interval, bisected until each piece contains few of the ascending `times`."""
    start, length, _ = interval
    if bisect_left(times, start + length) - bisect_right(times, start) <= _RUN_STEPS:
        return [interval]
    return [piece for half in interval.split(2) for piece in _bisected(half, times)]


def _with_damped_start(mesh: list[Interval], rate: float, allowed: float) -> list[Interval]:
    """The mesh with Rannacher's start, if the midpoint rule would not damp a mode of this rate."""
    halves = [0.5 * interval.length * rate for interval in mesh]
    if min(halves) <= 1.0 or math.prod(((x - 1.0) / (x + 1.0)) ** 2 for x in halves) <= allowed:
        return mesh
    return [*(half._replace(damped=True) for half in mesh[0].split(2)), *mesh[1:]]


class MidpointSteps(Sequence[DualStep]):
    """The steps of the midpoint rule on a mesh. They are made on demand, and cached."""

    def __init__(self, mesh: list[Interval], run: RunRecord, dim: int) -> None:
        self._mesh, self._run, self._dim = mesh, run, dim
        self._cache: dict[Any, Any] = {}
        room = _ENTRIES_PER_STEP * max(_CACHED_STATES // dim, _FEWEST_CACHED)
        self._room = room if run.equations.vary else math.inf

    def __len__(self) -> int:
        return len(self._mesh)

    def __getitem__(self, n: Any) -> Any:
        return self._cached(n, lambda: self._step(n))

    def _step(self, n: int) -> DualStep:
        """Steps of one size share whatever derives from constant matrices."""
        start, h, damped = self._mesh[n]
        equation = self._run.equations(start + 0.5 * h)
        guess = self._run.snapshots.following(start)[1]
        theta, sensors = 1.0 if damped else 0.5, equation.observation
        F = self._cached((equation.A, theta * h), lambda: self._transition(equation, theta * h))
        controls = sensors and self._cached(
            (F, sensors, h), lambda: Controls(sensors, F[0], h, theta, self._dim)
        )
        Q = self._cached(("Q", equation.Q, h), lambda: equation.Q.scaled(h))
        return self._cached((F, Q, controls, guess), lambda: DualStep(F, theta, Q, controls, guess))

    def _cached(self, key: Any, make: Callable[[], Any]) -> Any:
        """The value for the key. The least recently used one is dropped if there is no room."""
        self._cache[key] = value = self._cache.pop(key, None) or make()
        if len(self._cache) > self._room:
            del self._cache[next(iter(self._cache))]
        return value

    def _transition(self, equation: Equation, shift: float) -> tuple[Operator, Operator]:
        """F = (I − γAᵀ)⁻¹ or its explicit substitute, and Fᵀ."""
        if vanishes(equation.A):
            return IDENTITY, IDENTITY
        if 2.0 * shift * equation.radius <= _EXPLICIT_STEP:
            forward: Operator = _MeanOfEnds(equation.A, 2.0 * shift)
        else:
            forward = self._run.resolvents.exact(equation, shift)
        return forward.T, forward


class _MeanOfEnds(Operator):
    """(I + exp(h A)) / 2, by the Taylor polynomial of the order that the extrapolation reaches.

    In place of (I − h A / 2)⁻¹ it leaves the midpoint rule symmetric, and without phase error.
    """

    def __init__(self, A: Operator, h: float) -> None:
        self._A, self._h, self.shape = A, h, A.shape

    def apply(self, X: Tall) -> Tall:
        Y = X = X.stored()
        for power in range(2 * _ROMBERG_COLUMNS, 1, -1):
            Y = (X + self._A.apply(Y).scaled(self._h / power)).stored()
        return X + self._A.apply(Y).scaled(0.5 * self._h)

    @property
    def T(self) -> Operator:
        return _MeanOfEnds(self._A.T, self._h)

    def scaled(self, by: float) -> Operator:
        return Product([Scaling(by), self])
