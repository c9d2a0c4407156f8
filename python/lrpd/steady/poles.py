"""The least stable poles of a closed loop A − L C, and the stabilisation of one that is unstable.

A small loop gets a dense eigendecomposition. A large one gets the shift-and-invert Arnoldi method:
first with a real shift for each two decades of its time scales, and then with a complex shift
beside each unconverged Ritz value that may be less stable than the known poles. That can miss an
oscillating mode, so a loop counts as stable only if a random vector decays under
its Cayley transforms. A loop that cannot be factored is left to ARPACK.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from .._types import Array
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..linalg import small
from ..linalg.draws import FEW_PROBES, probes
from ..linalg.precision import (
    CHAIN_ROUNDING,
    EPS,
    HALF_DIGITS,
    LONG_ROUNDING,
    LOOSE_ROUNDING,
    SUM_ROUNDING,
)
from ..linalg.sweep import inner
from ..linalg.tall import Tall, tall
from ..models.algebraic import Algebraic
from ..operators.base import Operator
from ..operators.composite import Product
from ..operators.inverse import invert
from ..operators.krylov import ritz_pairs
from ..operators.norms import largest_gain
from ..operators.pencil import Pencil

SMALL_DIM = 256  # up to this dimension, dense linear algebra takes less time than an iteration
MAX_DENSE_DIM = 2048  # and up to this one a minute at most, so it can be a last resort
# A shift that is factored already serves within a factor of 3; see `Pencil.solver`.
SHIFT_REUSE = 0.5

_ARNOLDI_STEPS = 20  # for each shift
_SHIFT_RATIO = 100.0  # between two real shifts, each of which resolves a decade on either side
_FAR_SHIFT = 12.0  # a ratio to the nearest shift, at which a transform leaves 85% of a mode
_MAX_SHIFTS = 30  # complex ones, each of which takes a factorisation
_MAX_STABILISATIONS = 20  # each moves all the unstable poles that one search finds
_MAX_RITZ_ERROR = 0.3  # a relative residual, beyond which a Ritz value says nothing
_RITZ_MARGIN = 0.25  # of its residual: how far the spectrum may reach beyond a Ritz value
# Where no dense method can help, the decay test may take so many solves, or so many over d.
_DECAY_SOLVES, _DECAY_ENTRIES = 3000, 20_000_000
_DECAYED = 1e-2  # a norm that a vector keeps by chance in one case of a hundred, if a mode grows
_ARPACK_RESTARTS = 300  # which bound its work at about 20,000 products


class Poles(NamedTuple):
    """Some eigenvalues of a closed loop, among them the least stable."""

    values: Array  # complex, and the least stable first; empty if none was found
    unstable_vectors: Array  # d × n, the eigenvectors of the unstable ones
    discrete: bool
    scale: float  # about the fastest rate of the loop
    is_conclusive: bool = True  # false if the search may have missed an unstable pole

    @classmethod
    def of_eigenpairs(cls, values: Array, vectors: Array, discrete: bool, scale: float) -> Poles:
        order = np.argsort(-_growth(values, discrete), kind="stable")
        unstable = order[_growth(values[order], discrete) > CHAIN_ROUNDING * scale]
        return cls(values[order], vectors[:, unstable], discrete, scale)

    @classmethod
    def of_dense(cls, matrix: Array, discrete: bool) -> Poles:
        scale = np.abs(scipy.linalg.lapack.dgebal(matrix, scale=1)[0]).sum(axis=0).max()
        values, vectors = np.linalg.eigvals(matrix), np.zeros((0, len(matrix)))
        if _growth(values, discrete).max() > 0.0:  # only unstable poles need their vectors
            values, vectors = np.linalg.eig(matrix)
        return cls.of_eigenpairs(values.astype(complex), vectors, discrete, max(scale, discrete))

    @property
    def worst(self) -> complex:
        """The least stable pole, in the upper half-plane, or NaN if none was found."""
        pole = self.values[0] if self.values.size else complex(math.nan)
        return complex(pole.real, abs(pole.imag))

    @property
    def growth(self) -> float:
        """How far the worst pole lies beyond the stability boundary, over the fastest rate."""
        return float(_growth(np.array(self.worst), self.discrete)) / (self.scale or 1.0)

    @property
    def are_stable(self) -> bool:
        return self.is_conclusive and self.growth < -CHAIN_ROUNDING

    @property
    def are_marginal(self) -> bool:
        return abs(self.growth) <= CHAIN_ROUNDING

    @property
    def are_unstable(self) -> bool:
        return self.unstable_vectors.size > 0


def _growth(values: Array, discrete: bool) -> Array:
    return np.abs(values) - 1.0 if discrete else values.real


def closed_loop_poles(equation: Algebraic, P: Factors, *, dense_fallback: bool = True) -> Poles:
    """The poles under the gain at P.

    With `dense_fallback`, all poles are computed if the search cannot tell which is the worst, up
    to `MAX_DENSE_DIM` states.
    """
    dim, loop = equation.dim, equation.closed_loop(P)
    if dim > SMALL_DIM:
        fastest = largest_gain(loop, dim) / largest_gain(equation.E, dim)
        scale = max(fastest, equation.discrete) or 1.0
        if (pencil := equation.closed_pencil(P)) is not None:
            poles, has_worst = _PoleSearch(pencil, equation.discrete, scale).run()
        else:
            explicit = Product([invert(equation.E, "E"), loop])
            poles = _arpack_poles(explicit, equation.discrete, scale)
            has_worst = poles.is_conclusive
        if has_worst or not dense_fallback or dim > MAX_DENSE_DIM:
            return poles
    matrix = np.linalg.solve(equation.E.to_dense(dim), loop.to_dense(dim))
    return Poles.of_dense(matrix, equation.discrete)


def _arpack_poles(loop: Operator, discrete: bool, scale: float) -> Poles:
    """The two least stable poles, from products with the loop alone."""
    # ARPACK's tolerance is relative to the eigenvalue, so the boundary is moved away from zero.
    dim, offset = loop.size, 0.0 if discrete else scale

    def product(x: Array) -> Array:
        return (loop.apply(tall(x)) + tall(x).scaled(offset)).new_array()

    try:
        values, vectors = scipy.sparse.linalg.eigs(
            scipy.sparse.linalg.LinearOperator((dim, dim), product, dtype=np.float64),
            2,
            which="LM" if discrete else "LR",
            v0=probes(dim, 1).array()[:, 0],
            ncv=3 * _ARNOLDI_STEPS,  # without a shift, the spectrum is less well separated
            maxiter=_ARPACK_RESTARTS,
            tol=LOOSE_ROUNDING,
        )
    except scipy.sparse.linalg.ArpackError:
        return Poles(np.zeros(0), np.zeros((dim, 0)), discrete, scale, is_conclusive=False)
    return Poles.of_eigenpairs(values - offset, vectors, discrete, scale)


class _RitzValue(NamedTuple):
    """An estimate of a pole that has not converged, in the upper half-plane."""

    value: complex
    error: float  # from its residual
    distance: float  # from the shift that gave it


class _PoleSearch:
    """The shift-and-invert Arnoldi method on a pencil A − σ E. It ends at an unstable pole."""

    def __init__(self, pencil: Pencil, discrete: bool, scale: float) -> None:
        self._pencil, self._discrete, self._scale = pencil, discrete, scale
        self._start = probes(len(pencil.A.left), 1).array()[:, 0]
        self._converged = np.zeros(0, complex)
        self._unconverged: list[_RitzValue] = []
        self._unstable = np.zeros((len(self._start), 0))

    def run(self) -> tuple[Poles, bool]:
        """The poles, and whether the first is unstable or else known to be the worst."""
        shifts, decays = self._scan_real_shifts(), True
        if not self._unstable.size:
            x = _power_iteration(self._pencil, self._discrete, self._scale, shifts, self._start)
            if not (decays := small.norm(x) <= _DECAYED):
                self._start, self._unconverged = x, []  # x is rich in the least stable modes
                self._scan_real_shifts()
        self._refine_ritz_values()

        values, doubtful = self._converged, self._doubtful()
        is_conclusive = decays and all(self._growth_bound(ritz) < 0.0 for ritz in doubtful)
        has_worst = bool(self._unstable.size or (is_conclusive and values.size and not doubtful))
        if not values.size:  # as for a long delay, whose poles are too sensitive to converge
            values = np.array([ritz.value for ritz in self._unconverged], complex)
            is_conclusive &= values.size > 0
        values = values[np.argsort(-_growth(values, self._discrete), kind="stable")]
        return Poles(values, self._unstable, self._discrete, self._scale, is_conclusive), has_worst

    def _scan_real_shifts(self) -> list[float]:
        """Goes from the fastest time scale to the slowest that matters, and returns the shifts."""
        if self._discrete:  # powers of A find the poles all around the unit circle
            A = self._pencil.A
            values, errors, vectors = ritz_pairs(A.apply, self._start, 2 * _ARNOLDI_STEPS)
            self._record(values, errors, np.ones(len(values)), vectors)
        origin, reuse = (1.0, 0.0) if self._discrete else (0.0, SHIFT_REUSE)
        rate, shifts = self._scale / math.sqrt(_SHIFT_RATIO), []
        while rate > EPS * self._scale:
            rate = abs(self._shift_and_invert(origin + rate, reuse) - origin)
            shifts.append(origin + rate)
            if not any(abs(ritz.value - origin) < rate for ritz in self._doubtful()):
                break
            rate /= _SHIFT_RATIO
        return shifts

    def _refine_ritz_values(self) -> None:
        """Puts a shift on the unstable side of each doubtful Ritz value, the worst first."""
        for _ in range(_MAX_SHIFTS):
            if self._unstable.size or not (doubtful := self._doubtful()):
                return
            value, error, _ = ritz = max(doubtful, key=self._growth_bound)
            self._unconverged.remove(ritz)
            outwards = value / (abs(value) or 1.0) if self._discrete else 1.0
            self._shift_and_invert(value + max(error, HALF_DIGITS * abs(value)) * outwards)

    def _shift_and_invert(self, shift: complex, reuse: float = 0.0) -> complex:
        """Records the Ritz values of (A − σ E)⁻¹E, and returns the σ that was used."""
        shift, solve = self._pencil.solver(shift, reuse)
        # A pole that is much nearer to this shift than to the earlier one is resolved better now.
        self._unconverged = [
            ritz for ritz in self._unconverged if abs(ritz.value - shift) > 0.5 * ritz.distance
        ]
        start, E = self._start.astype(type(shift)), self._pencil.E
        values, errors, vectors = ritz_pairs(lambda x: solve(E.apply(x)), start, _ARNOLDI_STEPS)
        values[values == 0.0] = EPS * (np.abs(values).max() or 1.0)
        self._record(shift + 1.0 / values, errors / np.abs(values), 1.0 / np.abs(values), vectors)
        return shift

    def _record(
        self, poles: Array, errors: Array, distances: Array, vectors: Callable[[Array], Array]
    ) -> None:
        """Sorts estimates of poles by their `errors`, which are relative to their `distances`."""
        converged = errors <= HALF_DIGITS
        self._converged = np.r_[self._converged, poles[converged]]
        unstable = converged & (_growth(poles, self._discrete) > CHAIN_ROUNDING * self._scale)
        if unstable.sum() > self._unstable.shape[1]:
            self._unstable = vectors(unstable)
        fields = poles.real + 1j * np.abs(poles.imag), errors * distances, distances
        useful = ~converged & (errors < _MAX_RITZ_ERROR)
        self._unconverged += map(_RitzValue, *(field[useful].tolist() for field in fields))

    def _growth_bound(self, ritz: _RitzValue) -> float:
        return float(_growth(np.array(ritz.value), self._discrete)) + _RITZ_MARGIN * ritz.error

    def _doubtful(self) -> list[_RitzValue]:
        """The unconverged Ritz values that may be less stable than every converged one."""
        worst = _growth(self._converged, self._discrete).max(initial=-math.inf)
        return [ritz for ritz in self._unconverged if self._growth_bound(ritz) > worst]


def _power_iteration(
    pencil: Pencil, discrete: bool, scale: float, shifts: list[float], x: Array
) -> Array:
    """The random x after Cayley transforms, which shrink every stable mode and no other.

    Each mode starts with a coefficient of about 1, so a norm below `_DECAYED` shows stability. The
    iteration ends there, or when x has grown clearly, or holds only modes that stand still, or
    when its work is used up. A time scale that is left in x, and far from all the `shifts`, gets
    one of its own.
    """
    solvers = [pencil.solver(complex(shift), 0.0) for shift in shifts]
    solves = len(x) if len(x) <= MAX_DENSE_DIM else max(_DECAY_SOLVES, _DECAY_ENTRIES // len(x))
    origin = float(discrete)
    while (solves := solves - len(solvers)) > 0:
        for shift, solve in solvers:
            if discrete:  # z² (σ z − 1) / (z − σ), whose z² shrinks the poles far from 1
                x = shift.real * x + (shift.real**2 - 1.0) * solve(x)
                x = pencil.A.apply(pencil.A.apply(x))
            else:  # (λ + σ) / (λ − σ)
                x = x + 2.0 * shift.real * solve(pencil.E.apply(x))
            if not _DECAYED < small.norm(x) < len(x) / HALF_DIGITS:
                return x
        mass = pencil.E.apply(x)
        rate = small.norm(pencil.A.apply(x) - origin * mass) / small.norm(mass)
        if rate * max(small.norm(x), 1.0) <= CHAIN_ROUNDING * scale:
            break
        ratios = rate / (np.real([shift for shift, _ in solvers]) - origin)
        if rate > HALF_DIGITS * origin and np.abs(np.log(ratios)).min() > math.log(_FAR_SHIFT):
            solvers.append(pencil.solver(origin + rate))
    return x


def stabilise(equation: Algebraic, P: Factors) -> tuple[Factors, Poles]:
    """P plus a term that reflects the unstable poles at the stability boundary, and the new poles.

    The residual stays as it is. The poles are still unstable if the sensors do not see them.
    """
    poles = closed_loop_poles(equation, P)
    for _ in range(_MAX_STABILISATIONS):
        if not poles.are_unstable:
            break
        if (term := _solve_bernoulli(equation, P, poles.unstable_vectors)) is None:
            break
        P = P.plus(term).orthonormalized()
        poles = closed_loop_poles(equation, P)
    return P, poles


def _solve_bernoulli(equation: Algebraic, P: Factors, vectors: Array) -> Factors | None:
    """The solution Z Y⁻¹ Zᵀ of the closed loop's Bernoulli equation, a Riccati one with Q = 0.

    Z spans the unstable `vectors`, on which the loop acts as Λ, and Y is the observability Gramian
    of C Z under −Λ. Returns None if Y is singular.
    """
    # The eigenvectors of a defective pair differ by the square root of the rounding error.
    real = np.hstack([vectors.real, vectors.imag])
    Z = tall(scipy.linalg.orth(real, rcond=math.sqrt(SUM_ROUNDING)))
    AZ, EZ = equation.closed_loop(P).apply(Z).array(), equation.E.apply(Z).array()
    rates, CZ = np.linalg.lstsq(EZ, AZ, rcond=None)[0], equation.C.apply(Z).stored()
    information = small.symmetrize(inner(CZ, equation.weights(P).apply(CZ)))
    try:
        if equation.discrete:
            Y = -scipy.linalg.solve_discrete_lyapunov(rates.T, information)
        else:
            Y = scipy.linalg.solve_continuous_lyapunov(rates.T, information)
    except np.linalg.LinAlgError:
        return None
    values, axes = small.eigh(small.symmetrize(Y))
    if values[0] <= SUM_ROUNDING * values[-1] or _is_unobserved(equation, Z @ axes[:, :1]):
        return None
    return Factors((Z @ axes).stored(), np.diag(1.0 / values), ABSENT)


def undetectable_pole(equation: Algebraic) -> complex | None:
    """An unstable pole of A that the sensors do not see, if the search finds one."""
    zero = Factors.of_diagonal(ABSENT, equation.dim)
    for vector in closed_loop_poles(equation, zero, dense_fallback=False).unstable_vectors.T:
        z = tall(np.column_stack([vector.real, vector.imag]) / np.linalg.norm(vector))
        if _is_unobserved(equation, z):
            Az, Ez = (X.apply(z).array() @ [1, 1j] for X in (equation.A, equation.E))
            return complex(np.vdot(Ez, Az) / np.vdot(Ez, Ez))
    return None


def _is_unobserved(equation: Algebraic, z: Tall) -> bool:
    """Whether C z is negligible, for a z of unit norm."""
    sketch = equation.C.T.apply(probes(equation.count, FEW_PROBES)).array()
    row_norm = small.norm(sketch) / math.sqrt(FEW_PROBES * equation.count)
    return small.norm(equation.C.apply(z).array()) <= LONG_ROUNDING * row_norm
