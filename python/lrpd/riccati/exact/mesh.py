"""Ever finer meshes in time, for the midpoint rule."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...linalg import small
from ...linalg.draws import probes
from ...linalg.sweep import inner
from ...linalg.tall import Tall
from ...models.equation import Equation
from ...operators.composite import Product, add
from ...operators.inverse import invert
from ...operators.norms import is_semidefinite, largest_gain, spectral_radius
from .midpoint import EXPLICIT_STEP, Interval

_FEWEST_STEPS = 3
_IMPLICIT_STEPS = 4  # with fewer, a third mesh and its factorisations are often needed
# Of the span: the shift on the second mesh. A run that factors with it can share its factors.
SHARED_SHIFT = 0.25 / _IMPLICIT_STEPS
_GRADING = 8  # the ratio of neighbouring lengths. Each length needs its own factorisation
_RUN_STEPS = 2  # the most in one interval, if the model varies
_UNDAMPED = 0.1  # of the fastest transient, above which the first step has to damp it
_SYMMETRIC = 1e-10  # of a mass matrix: what rounding may leave of its skew part


class TimeScales(NamedTuple):
    """The time scales of an equation, as far as they decide its mesh."""

    drift: float  # the spectral radius of A
    fastest: float  # that of the Hamiltonian matrix, which is that of the closed loop
    lasting: float  # a mode that is much faster is sure to decay, and may be damped

    @classmethod
    def of(cls, equation: Equation, U: Tall) -> TimeScales:
        """Modes that grow are looked for on the diagonal, and in the orthonormal basis U."""
        A, Q, S = equation.A, equation.Q, equation.S

        def hamiltonian(x: Tall, y: Tall) -> list[Tall]:
            return [A.apply(x) + Q.apply(y), S.apply(x) - A.T.apply(y)]

        z = probes(U.rows, 1)
        fastest = max(spectral_radius(hamiltonian, z, z), equation.radius)
        growth = small.eigh(small.symmetrize(inner(U, A.apply(U))))[0][-1]
        growth = max(growth, 0.0 if A.estimated else A.diagonal.extent()[1])
        lasting = min(max(growth, _frequency(equation, U.rows)), equation.radius)
        return cls(equation.radius, fastest, lasting)


def _frequency(equation: Equation, dim: int) -> float:
    """Bendixson's bound on the imaginary parts of the eigenvalues, where it holds."""
    A, E = equation.pencil
    if A.T is A and E.shape is None:
        return 0.0
    skew = add(A, A.T.scaled(-1.0)).scaled(0.5)
    if E.shape is None:
        return largest_gain(skew, dim)
    is_symmetric = largest_gain(add(E, E.T.scaled(-1.0)), dim) <= _SYMMETRIC * largest_gain(E, dim)
    if not (is_symmetric and is_semidefinite(E, _SYMMETRIC)):
        return math.inf
    return largest_gain(Product([invert(E, "E"), skew]), dim)


def meshes(
    whole: Interval,
    rates: TimeScales,
    explicit: float,
    events: Sequence[float] | None,
    kept: float,
    implicit: int = _IMPLICIT_STEPS,
) -> Iterator[list[Interval]]:
    """Each has the steps of the last one halved, and is graded further while its first is stiff.

    They resolve A, and need no factorisation, if at most so many `explicit` steps will do, or once
    they have as many steps anyway. A model that varies has `events`, the times of a run's steps,
    and the mesh is fine wherever those are. `kept` is the norm of the solution over that of its
    start, or 1 if that is less: what is left of a transient has to be small beside the solution.
    """
    needed = whole.length * rates.drift / EXPLICIT_STEP
    count = max(math.ceil(needed), _FEWEST_STEPS) if needed <= explicit else implicit
    mesh = whole.split(count)
    if events is not None:
        mesh = [piece for interval in mesh for piece in _resolving(interval, events)]
    while mesh[0].length * rates.lasting > EXPLICIT_STEP:
        mesh[:1] = mesh[0].split(_GRADING)
    for level in itertools.count():
        if level and explicit < needed <= len(mesh):
            yield from meshes(whole, rates, math.inf, events, kept)
        # Oscillations need short steps throughout, so once there are enough, they are equal.
        if level and count < whole.length * rates.lasting / EXPLICIT_STEP <= len(mesh):
            yield from meshes(whole, rates, explicit, events, kept, len(mesh))
        yield _damped(mesh, rates.fastest, _UNDAMPED * kept**2)
        mesh = [half for interval in mesh for half in interval.split(2)]
        if level and mesh[0].length * rates.fastest > _GRADING * EXPLICIT_STEP:
            mesh[:1] = mesh[0].split(_GRADING)
        # Fast modes follow a varying model closely, so that only its last moments count.
        if level and events is not None and mesh[-1].length * rates.fastest > _GRADING:
            mesh[-1:] = mesh[-1].split(_GRADING)


def _resolving(interval: Interval, events: Sequence[float]) -> list[Interval]:
    start, length, _ = interval
    if bisect_left(events, start + length) - bisect_right(events, start) <= _RUN_STEPS:
        return [interval]
    return [piece for half in interval.split(2) for piece in _resolving(half, events)]


def _damped(mesh: list[Interval], rate: float, allowed: float) -> list[Interval]:
    """With Rannacher's start, if the midpoint rule would not damp a transient at this rate."""
    halves = [0.5 * interval.length * rate for interval in mesh]
    if min(halves) <= 1.0 or math.prod(((x - 1.0) / (x + 1.0)) ** 2 for x in halves) <= allowed:
        return mesh
    return [*(half._replace(damped=True) for half in mesh[0].split(2)), *mesh[1:]]
