"""The RADI iteration of Benner, Bujanović, Kürschner and Saak, for few sensors and a low-rank Q.

It is a low-rank ADI method for the Riccati equation, and costs one sparse solve a step. With the
gain K, the residual stays R T Rᵀ, for signs T and as many columns as Q has. For any V, Λ and J with
(A − K C) V = E V Λ + R J, which one shifted solve gives, adding V Y⁻¹ Vᵀ to P changes R to

    R + E V Y⁻¹ Jᵀ T,    where    Y Λ + Λᵀ Y = (C V)ᵀ C V + Jᵀ T J.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import ClassVar

import numpy as np
import scipy

from .._types import Array
from ..covariance.conversion import is_definite
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.precision import (
    AMPLIFIED_ROUNDING,
    EPS,
    HALF_DIGITS,
    LOOSE_ROUNDING,
    MOST_ENTRIES,
    SMALLEST,
)
from ..linalg.roots import correlations, square_root
from ..linalg.sweep import Sweep, inner
from ..linalg.tall import Tall, hstack, tall
from ..models.algebraic import Algebraic
from ..operators.pencil import Pencil
from .poles import closed_loop_poles, stabilise
from .problem import USEFUL_RESIDUAL, Candidate, Residual, SteadyProblem

_RTOL_SHARE = 0.4  # the rest is left to the truncation
_INDEFINITE_SHARE = 1e-4  # of that, as the negative part of the error will be truncated too
_MAX_SHIFTS, _MAX_REPEATS = 300, 6  # several times what the hardest test takes
_WORTH_REPEATING = 0.8  # a shift is used again while it leaves no more of the residual
_MAX_COLUMNS = 1024  # in the factor of P, which take a second to compress
_MIN_STEPS = 4  # between two compressions of that factor
_MAX_FILL = 0.75  # of its room, after a compression; with more the rank is not low
_NEGLIGIBLE = 1e-17  # of the largest eigenvalue of P
_RECENT_COLUMNS = 12  # of the factor, from which the next shift is found
# A shift that is factored already is used if it leaves no more than this of the wanted mode. Modes
# that oscillate have few neighbours that would gain from a near miss.
_REAL_REUSE, _COMPLEX_REUSE = 0.55, 0.2
_SHIFT_OFFSET = 1.02  # the best shift for an unstable mode is an eigenvalue of A, and so singular
_NEARLY_REAL = 0.5  # an imaginary part below this share of the real one is not worth complex solves


class RadiSolver:
    """Needs few sensors, a Q of low rank, and an A that can be factored.

    RADI converges to the least semi-definite solution. If that is not stabilising, it is
    stabilised, unless the limit from a singular start is wanted, which may be another solution.
    """

    replaces_candidate: ClassVar[bool] = False

    def solve(self, problem: SteadyProblem) -> Candidate | None:
        equation, start = problem.equation, problem.start
        tolerance = _RTOL_SHARE * problem.rtol * equation.noise_norm
        continuous = problem.in_continuous_time
        try:
            if (least := _least_solution(continuous, tolerance)) is None:
                return None
            if (residual := equation.rough_residual(least)) > max(USEFUL_RESIDUAL, problem.rtol):
                return None
            if problem.stabilising or (start is not None and is_definite(start)):
                P, poles = stabilise(equation, least)
            else:
                P, poles = least, closed_loop_poles(equation, least)
            if not (poles.are_stable or problem.stabilising):
                return None
            residual = residual if P is least else equation.rough_residual(P)
        except np.linalg.LinAlgError:  # the least solution may leave N + C P Cᵀ singular
            return None
        return Candidate(P, Residual(residual), poles)


def _least_solution(equation: Algebraic, tolerance: float) -> Factors | None:
    """The least solution, to this norm of the residual or as far as bounded work gets.

    None if RADI does not apply, or diverges.
    """
    if equation.discrete or not equation.has_few_sensors:
        return None
    if (root := equation.uncorrelated.noise_root) is None:
        return None
    tolerance *= _INDEFINITE_SHARE if np.any(root[1] < 0.0) else 1.0
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            pencil = equation.open_loop
            return None if pencil is None else _Radi(equation, pencil, *root).run(tolerance)
    except FloatingPointError:
        return None


class _Radi:
    """The state of the iteration: the terms of P, the residual's factor R, and the gain K."""

    def __init__(self, equation: Algebraic, pencil: Pencil, R: Array, signs: Array) -> None:
        count, self._dim, self._pencil = equation.count, equation.dim, pencil
        whiten = np.linalg.inv(np.linalg.cholesky(equation.N.to_dense(count))).T
        self._Ct, self._signs = equation.rows @ whiten, signs
        K = 0.0 * self._Ct if equation.M is None else equation.M.to_dense(count) @ whiten
        self._RK = np.hstack([R, K])
        self._R, self._K = np.split(self._RK, [len(signs)], axis=1)
        self._terms: list[Factors] = []
        blocks = max(_RECENT_COLUMNS // (len(self._signs) or 1), 2)
        self._recent = deque[tuple[Array, Array]](maxlen=blocks)
        self._remember(self._R)

    def _remember(self, V: Array) -> Array:
        """Keeps V and E V for the choice of shifts, and returns E V."""
        self._recent.append((V, EV := self._pencil.E.apply(V)))
        return EV

    def run(self, tolerance: float) -> Factors | None:
        first, room = self._residual(), min(MOST_ENTRIES // self._dim, _MAX_COLUMNS)
        for _ in range(_MAX_SHIFTS):
            if (residual := self._residual()) <= tolerance:
                break
            if residual > first / LOOSE_ROUNDING:  # such growth leaves no digits
                return None
            columns = sum(term.rank for term in self._terms)
            if columns > max(room, _MIN_STEPS * len(self._signs)):
                self._terms = [self._solution()]
                if self._terms[0].L.cols > _MAX_FILL * room:
                    break
            for after in islice(self._steps(self._next_shift()), _MAX_REPEATS):
                if after <= tolerance or after > _WORTH_REPEATING * residual:
                    break
                residual = after
        return self._solution()

    def _residual(self) -> float:
        """The Frobenius norm of R T Rᵀ."""
        product = self._R.T @ self._R * self._signs
        scale = np.abs(product).max(initial=0.0) or 1.0
        return scale * abs(np.sum(product / scale * (product.T / scale))) ** 0.5

    def _steps(self, shift: complex) -> Iterator[float]:
        """Takes steps with one shift, and yields the norm of the residual after each.

        R and K change along E V alone, so one solve updates the solutions for both. A complex shift
        and its conjugate make one step in real arithmetic.
        """
        shift, solve = self._pencil.solver(shift, _COMPLEX_REUSE if shift.imag else _REAL_REUSE)
        count = len(self._signs)
        eye: Array = np.eye(count)
        rates, J, solved = shift.real * eye, eye, solve(self._RK)
        if shift.imag:
            rotation = np.array([[shift.real, shift.imag], [-shift.imag, shift.real]])
            rates, J = np.kron(rotation, eye), np.kron([1.0, 0.0], eye)
        signed = J.T * self._signs
        while True:
            observed = self._Ct.T @ solved
            loop = np.linalg.solve(np.eye(len(observed)) - observed[:, count:], observed[:, :count])
            V = solved @ np.vstack([eye, loop])  # by Woodbury's identity
            V, H = (np.hstack([X.real, X.imag]) if shift.imag else X for X in (V, loop))
            Y = H.T @ H + signed @ J
            if shift.imag:
                Y = scipy.linalg.solve_continuous_lyapunov(rates.T, Y)
            else:
                Y = 0.5 * Y / shift
            core = small.symmetrize(np.linalg.inv(Y))
            self._terms.append(Factors(tall(V), core, ABSENT))
            EV, weights = self._remember(V), core @ np.hstack([signed, H.T])
            self._RK += EV @ weights
            yield self._residual()
            solved += solve(EV) @ weights

    def _next_shift(self) -> complex:
        """The residual Hamiltonian shift: the pole that contributes most to the remaining error,
        in the Galerkin projection of the equation on the recent columns."""
        V, EV = (tall(np.hstack(blocks)) for blocks in zip(*self._recent, strict=True))
        AV = tall(self._pencil.A.apply(V.array()))
        with Sweep(self._dim) as sweep:
            others = V, AV, EV, tall(self._K), tall(self._R), tall(self._Ct)
            parts = [sweep.inner(V, X) for X in others]
        # A shift need not be accurate, so an orthonormal basis is taken from the Gram matrix.
        scaled, lengths = correlations(parts[0])
        squares, axes = small.eigh(scaled)
        real = squares > AMPLIFIED_ROUNDING * squares[-1]
        T = axes[:, real] / np.sqrt(squares[real]) / np.where(lengths, lengths, 1.0)[:, None]
        A, E, K, R, C = (T.T @ part for part in parts[1:])
        A, E, H = A @ T - K @ C.T, E @ T, C.T
        A, R = np.split(np.linalg.lstsq(E, np.hstack([A, R]), rcond=None)[0], [len(A)], axis=1)
        values, vectors = np.linalg.eig(np.block([[A, R * self._signs @ R.T], [H.T @ H, -A.T]]))
        x, y = np.split(vectors, 2)
        sizes = np.sum(np.abs(x) ** 2, axis=0) / (np.abs(np.sum(x.conj() * y, axis=0)) + SMALLEST)
        usable = values.real > HALF_DIGITS * np.abs(values)
        if not usable.any():
            return small.norm(AV.array()) / small.norm(EV.array()) or 1.0
        best = _SHIFT_OFFSET * complex(values[usable][np.argmax(sizes[usable])])
        is_complex = abs(best.imag) > _NEARLY_REAL * best.real
        return complex(best.real, abs(best.imag)) if is_complex else abs(best)

    def _solution(self) -> Factors:
        """The sum of the terms, compressed on an orthonormal basis. It releases the terms."""
        if not self._terms:
            return Factors(tall(np.eye(self._dim, 1)), np.zeros((1, 1)), ABSENT)
        parts, self._terms = self._terms, []
        if self._signs.min() > 0.0:
            V, T = qr(_compress(hstack(L @ square_root(K) for L, K, _ in parts).stored()))
            return Factors(tall(V), inner(rows := tall(T.T), rows), ABSENT)
        V, T = qr(hstack(part.L for part in parts))
        core = T @ scipy.linalg.block_diag(*(part.K for part in parts)) @ T.T
        values, vectors = small.eigh(small.symmetrize(core))
        kept = np.abs(values) >= _NEGLIGIBLE * np.abs(values).max()
        return Factors((tall(V) @ vectors[:, kept]).stored(), np.diag(values[kept]), ABSENT)


def _compress(Z: Tall) -> Tall:
    """Fewer columns with the same Z Zᵀ, from a Cholesky factor of ZᵀZ with pivoting.

    LAPACK's would wake the BLAS threads, which costs more than this loop.
    """
    gram = inner(Z, Z)
    rows, left = np.empty(gram.shape), gram.diagonal().copy()
    least, rank = EPS * left.max(), 0
    while rank < Z.cols and (left[pivot := left.argmax()] > least or not rank):
        row = gram[pivot] - np.einsum("i,ij", rows[:rank, pivot], rows[:rank])
        rows[rank] = row / (left[pivot] ** 0.5 or 1.0)
        left -= rows[rank] ** 2
        left[pivot], rank = 0.0, rank + 1
    return Z @ qr(tall(rows[:rank].T))[0]
