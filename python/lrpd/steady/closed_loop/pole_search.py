"""The search for the least stable poles of a large closed loop.

Arnoldi's method surveys the spectrum, from a shift for each two decades of its time scales, and
then from beside each suspect that this turns up. Where many modes oscillate, the loop counts as
stable only if a random vector fades under it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ..._types import Array
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.draws import probes
from ...linalg.precision import EPS, HALF_DIGITS, LOOSE_ROUNDING, MANY_ROUNDINGS, SMALLEST
from ...linalg.tall import tall
from ...models.algebraic import Algebraic
from ...operators.base import Operator
from ...operators.composite import Product
from ...operators.inverse import invert
from ...operators.norms import largest_gain
from ...operators.pencil import Pencil
from ..goal import DENSE_IF_NEED_BE, DENSE_LIMIT
from .poles import MARGIN, Poles, growth

_STEPS = 20  # of Arnoldi's method, from each shift
_CONVERGED, _TELLING = 1e-10, 0.3  # relative residuals of a Ritz value
_RUNG, _MOST_RUNGS, _MOST_LOOKS = 100.0, 8, 30  # the rungs span all 16 digits
_OUTSIDE = 0.25  # of its residual: how far the rim of the spectrum may lie beyond a Ritz value
_NEARLY = 1e-3  # of the worst growth that is known: a suspect within that is no worse
_REACH = 0.5  # a shift that is factored already serves within a factor of 3
# Among more oscillating modes than this, Arnoldi's method can overlook an unstable one.
_FEW_SWINGING = 6
_SOLVES, _SOLVED_NUMBERS = 3000, 20_000_000  # the work that may go to that: the more of the two
_FADED, _GROWN = 1e-2, 1e6  # of a random vector, far beyond chance either way
_RESTARTS, _BASIS = 300, 60  # of ARPACK, for a matrix that cannot be factored
_FIRST_RUNG = 0.1  # of the fastest rate, so that it sees the two decades below
_SLOWER = 0.2  # of a shift: a suspect that the next rung sees better
_SAME_POLE = 1e-3  # of its distance from the shift


def poles_of(equation: Algebraic, P: Factors, *, thorough: bool = True) -> Poles:
    """If it is `thorough`, a search that leaves doubt gives way to a dense solve where it can."""
    dim, loop = equation.dim, equation.closed_loop(P)
    if dim > DENSE_LIMIT:
        top = largest_gain(loop, dim) / largest_gain(equation.E, dim)
        scale = max(top, equation.discrete) or 1.0
        if (pencil := equation.closed_pencil(P)) is not None:
            poles, is_complete = _Search(pencil, equation.discrete, scale).run()
        else:
            moves = Product([invert(equation.E, "E"), loop])
            poles, is_complete = _by_products(moves, equation.discrete, scale)
        if is_complete or not thorough or dim > DENSE_IF_NEED_BE:
            return poles
    matrix = np.linalg.solve(equation.E.to_dense(dim), loop.to_dense(dim))
    return Poles.of_dense(matrix, equation.discrete)


def _by_products(moves: Operator, discrete: bool, scale: float) -> tuple[Poles, bool]:
    """ARPACK judges a residual by its eigenvalue, so zero is moved out of the way."""
    dim, offset = moves.size, 0.0 if discrete else scale

    def product(x: Array) -> Array:
        return (moves.apply(tall(x)) + tall(x).scaled(offset)).new_array()

    matrix = scipy.sparse.linalg.LinearOperator((dim, dim), product, dtype=np.float64)
    start, which = probes(dim, 1).array()[:, 0], "LM" if discrete else "LR"
    try:
        values, vectors = scipy.sparse.linalg.eigs(  # type: ignore[call-overload]
            matrix, 2, which=which, v0=start, ncv=_BASIS, maxiter=_RESTARTS, tol=LOOSE_ROUNDING
        )
    except scipy.sparse.linalg.ArpackError:
        return Poles(np.zeros(0), np.zeros((dim, 0)), discrete, scale, is_settled=False), False
    return Poles.ordered(values - offset, vectors, discrete, scale), True


class _Suspect(NamedTuple):
    """A Ritz value that has not converged, in the upper half-plane."""

    value: complex
    error: float
    distance: float  # from the shift that showed it


class _Search:
    def __init__(self, pencil: Pencil, discrete: bool, scale: float) -> None:
        self._pencil, self._discrete, self._scale = pencil, discrete, scale
        self._start = probes(len(pencil.A.left), 1).array()[:, 0]
        self._values = np.zeros(0, complex)
        self._unstable = np.zeros((len(self._start), 0))
        self._suspects: list[_Suspect] = []

    def run(self) -> tuple[Poles, bool]:
        """The poles, and whether no suspect is left that may be worse than the first."""
        may_hide = self._may_hide_one(self._survey())
        self._follow_suspects()
        values, left = self._values, self._worse()
        is_settled = not may_hide and all(self._at_worst(suspect) < 0.0 for suspect in left)
        if not values.size:  # the nearest thing to a pole, as for a long delay
            values = np.array([suspect.value for suspect in self._suspects], complex)
            is_settled &= values.size > 0
        values = values[np.argsort(-growth(values, self._discrete), kind="stable")]
        poles = Poles(values, self._unstable, self._discrete, self._scale, is_settled)
        return poles, bool(self._unstable.size or (is_settled and self._values.size and not left))

    def _may_hide_one(self, shifts: list[float]) -> bool:
        """Whether oscillating modes may hide an unstable one. If so, surveys what does not fade."""
        ritz = np.r_[self._values, [suspect.value for suspect in self._suspects]]
        rates = np.log(ritz + SMALLEST) if self._discrete else ritz
        swinging = np.abs(rates[np.abs(rates.imag) > np.abs(rates.real)])
        if swinging.size <= _FEW_SWINGING or self._unstable.size:
            return False
        if not self._discrete:
            shifts = [*shifts, *(10.0 ** np.unique(np.rint(np.log10(swinging)))).tolist()]
        if (left := _unfaded(self._pencil, self._discrete, shifts, self._start)) is None:
            return False
        self._start, self._suspects = left, []
        self._survey()
        return True

    def _follow_suspects(self) -> None:
        """In a dense cluster, nothing converges until the shift is as near as its members are. So
        a look that resolves nothing is followed by a closer one."""
        closer = None
        for _ in range(_MOST_LOOKS):
            if self._unstable.size or not (suspects := self._worse()):
                return
            value, error, _ = suspect = closer or max(suspects, key=self._at_worst)
            self._suspects.remove(suspect)
            outwards = value / (abs(value) or 1.0) if self._discrete else 1.0
            shift, known = (
                value + max(error, HALF_DIGITS * abs(value)) * outwards,
                len(self._values),
            )
            self._look_from(shift)
            near = [s for s in self._worse() if abs(s.value - shift) < 3.0 * error]
            near = [s for s in near if s.error < 0.5 * error and len(self._values) == known]
            closer = max(near, key=self._growth, default=None)

    def _survey(self) -> list[float]:
        """From the fastest time scale, until nothing slower is left. Returns the shifts."""
        if self._discrete:
            values, errors, vectors = _arnoldi(self._pencil.A.apply, self._start, 2 * _STEPS)
            self._note(values, errors, np.ones(len(values)), vectors)
        rate, rest, shifts = _FIRST_RUNG * self._scale, float(self._discrete), []
        for _ in range(_MOST_RUNGS):
            rate = abs(self._look_from(rest + rate, 0.0 if rest else _REACH) - rest)
            shifts.append(rest + rate)
            if not any(abs(suspect.value - rest) < _SLOWER * rate for suspect in self._worse()):
                break
            rate /= _RUNG
        return shifts

    def _look_from(self, shift: complex, reach: float = 0.0) -> complex:
        shift, solve = self._pencil.solver(shift, reach)
        # What is much nearer to this shift than to its own shows better from here.
        self._suspects = [s for s in self._suspects if abs(s.value - shift) > 0.5 * s.distance]
        start = self._start.astype(type(shift))
        values, errors, vectors = _arnoldi(lambda x: solve(self._pencil.E.apply(x)), start, _STEPS)
        values[values == 0.0] = EPS * (np.abs(values).max() or 1.0)
        self._note(shift + 1.0 / values, errors / np.abs(values), 1.0 / np.abs(values), vectors)
        return shift

    def _note(
        self, poles: Array, errors: Array, distances: Array, vectors: Callable[[Array], Array]
    ) -> None:
        """The `errors` are shares of the `distances`."""
        converged = errors <= _CONVERGED
        self._values = np.r_[self._values, poles[converged]]
        unstable = converged & (growth(poles, self._discrete) > MARGIN * self._scale)
        if unstable.sum() > self._unstable.shape[1]:
            self._unstable = vectors(unstable)
        parts = poles.real + 1j * np.abs(poles.imag), errors * distances, distances
        telling = ~converged & (errors < _TELLING)
        self._suspects += map(_Suspect, *(part[telling].tolist() for part in parts))

    def _growth(self, suspect: _Suspect) -> float:
        return abs(suspect.value) - 1.0 if self._discrete else suspect.value.real

    def _at_worst(self, suspect: _Suspect) -> float:
        return self._growth(suspect) + _OUTSIDE * suspect.error

    def _worse(self) -> list[_Suspect]:
        """The suspects that may be worse than any pole that was found."""
        worst = growth(self._values, self._discrete).max(initial=-math.inf)
        known = self._values.real + 1j * np.abs(self._values.imag)
        return [
            suspect
            for suspect in self._suspects
            if self._at_worst(suspect) > worst * (1.0 - _NEARLY * math.copysign(1.0, -worst))
            and not np.any(np.abs(known - suspect.value) < _SAME_POLE * suspect.distance)
        ]


def _unfaded(pencil: Pencil, discrete: bool, shifts: list[float], x: Array) -> Array | None:
    """What is left of the random x by maps that shrink every stable mode and no other.

    Each mode starts with a part of about 1, so None, for far less than that, shows stability.
    """
    solvers = [pencil.solver(complex(shift), 0.0) for shift in shifts]
    for _ in range(max(_SOLVES, _SOLVED_NUMBERS // len(x)) // len(solvers)):
        for shift, solve in solvers:
            if discrete:  # (σ z − 1) / (z − σ), and a few powers of z
                x = shift.real * x + (shift.real**2 - 1.0) * solve(x)
                x = pencil.A.apply(pencil.A.apply(x))
            else:  # (λ + σ) / (λ − σ)
                x = x + 2.0 * shift.real * solve(pencil.E.apply(x))
            if not _FADED < (size := small.norm(x)) < _GROWN * len(x):
                return None if size <= _FADED else x
    return x


def _arnoldi(
    apply: Callable[[Array], Array], start: Array, steps: int
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Ritz values, their residuals, and a function that gives some of their vectors."""
    V, H = np.empty((steps + 1, len(start)), start.dtype), np.zeros((steps + 1, steps), start.dtype)
    V[0] = start / np.linalg.norm(start)
    for n in range(1, steps + 1):
        image = apply(V[n - 1])
        size = np.linalg.norm(image)
        for _ in range(2):
            along = (V[:n] @ image.conj()).conj()
            image, H[:n, n - 1] = image - along @ V[:n], H[:n, n - 1] + along
        H[n, n - 1] = np.linalg.norm(image)
        if abs(H[n, n - 1]) <= MANY_ROUNDINGS * size:
            break
        V[n] = image / H[n, n - 1]
    values, vectors = np.linalg.eig(H[:n, :n])

    def chosen(mask: Array) -> Array:
        return V[:n].T @ vectors[:, mask]

    return values.astype(complex), np.abs(H[n, n - 1] * vectors[-1]), chosen
