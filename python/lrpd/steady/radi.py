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
    COLUMNS_AT_ONCE,
    EPS,
    HALF_DIGITS,
    LARGE_DENSE,
    LOOSE_ROUNDING,
    MOST_ENTRIES,
)
from ..linalg.roots import correlations, square_root
from ..linalg.sweep import Sweep, column_dots, inner
from ..linalg.tall import hstack, tall
from ..models.algebraic import Algebraic
from ..operators.pencil import Pencil
from .dense import MEDIUM_DIM
from .poles import MAX_DENSE_DIM, closed_loop_poles, stabilise
from .problem import USEFUL_RESIDUAL, Candidate, Residual, SteadyProblem

_RTOL_SHARE = 0.4  # the rest is left to the truncation
_DROPPED_SHARE = 0.05  # of that, for each compression
_INDEFINITE_SHARE = 1e-4  # of the same, as the negative part of the error will be truncated too
# Light damping takes about a shift for each state, which is still less work than a dense solve.
_MAX_SHIFTS, _SHIFTS_PER_STATE, _MAX_REPEATS = 300, 2, 6
# The columns of lightly damped shifts show only nearby frequencies, where the next shifts would
# stay. So after this many complex ones comes a real one, whose column shows all.
_MAX_PAIRS = 8
_WORTH_REPEATING = 0.8  # a shift is used again while it leaves no more of the residual
_MAX_COLUMNS = 1024  # in the factor of P, which take a second to compress
_MIN_STEPS = 4  # between two compressions of that factor
_MAX_FILL = 0.75  # of its room, after a compression; with more the rank is not low
_NEGLIGIBLE = 1e-17  # of the largest eigenvalue of P
_RECENT_COLUMNS = 6  # of the factor, from which the next shift is found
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

    name: ClassVar[str] = "radi"
    replaces_candidate: ClassVar[bool] = False

    def solve(self, problem: SteadyProblem) -> Candidate | None:
        equation, start = problem.equation, problem.start
        tolerance = _RTOL_SHARE * problem.goal * equation.noise_norm
        continuous = problem.in_continuous_time
        try:
            if (least := _least_solution(continuous, tolerance)) is None:
                return None
            if (residual := equation.rough_residual(least)) > max(USEFUL_RESIDUAL, problem.rtol):
                return None
            P, poles = least, None  # the limit from zero, whatever the poles
            if problem.stabilising or (start is not None and is_definite(start)):
                P, poles = stabilise(equation, least)
            elif start is not None:
                poles = closed_loop_poles(equation, least)
            if not (poles is None or poles.are_stable or problem.stabilising):
                return None
            residual = residual if P is least else equation.rough_residual(P)
            rounding = equation.rounding_residual(P) if residual > problem.rtol else 0.0
        except np.linalg.LinAlgError:  # the least solution may leave N + C P Cᵀ singular
            return None
        return Candidate(P, Residual(residual, rounding), poles)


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
        self._terms, self._columns = list[Factors](), 0
        blocks = max(_RECENT_COLUMNS // (len(self._signs) or 1), 2)
        self._recent = deque[tuple[Array, Array]](maxlen=blocks)
        self._remember(self._R)

    def _remember(self, V: Array) -> Array:
        """Keeps V and E V for the choice of shifts, and returns E V."""
        self._recent.append((V, EV := self._pencil.E.apply(V)))
        return EV

    def run(self, tolerance: float) -> Factors | None:
        first, room = self._residual(), min(MOST_ENTRIES // self._dim, _MAX_COLUMNS)
        shifts, pairs = _MAX_SHIFTS, 0
        if MEDIUM_DIM < self._dim <= MAX_DENSE_DIM:
            shifts, room = _SHIFTS_PER_STATE * self._dim, 2 * _SHIFTS_PER_STATE * self._dim
        for _ in range(shifts):
            if (residual := self._residual()) <= tolerance:
                break
            if residual > first / LOOSE_ROUNDING:  # such growth leaves no digits
                return None
            if self._columns > max(room, _MIN_STEPS * len(self._signs)):
                self._terms = [self._solution(tolerance)]
                self._columns = self._terms[0].rank
                if self._columns > _MAX_FILL * room:
                    break
            shift = self._next_shift()
            pairs = pairs + 1 if shift.imag and pairs < _MAX_PAIRS else 0
            for after in islice(self._steps(shift if pairs else abs(shift)), _MAX_REPEATS):
                if after <= tolerance or after > _WORTH_REPEATING * residual:
                    break
                residual = after
        return self._solution(tolerance)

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
        J, solved = np.hstack([eye, 0.0 * eye]) if shift.imag else eye, solve(self._RK)
        signed = J.T * self._signs
        while True:
            observed = self._Ct.T @ solved
            loop = np.linalg.solve(np.eye(len(observed)) - observed[:, count:], observed[:, :count])
            V = solved @ np.vstack([eye, loop])  # by Woodbury's identity
            V, H = (np.hstack([X.real, X.imag]) if shift.imag else X for X in (V, loop))
            core = small.symmetrize(np.linalg.inv(_lyapunov(shift, H.T @ H + signed @ J)))
            self._terms.append(Factors(tall(V), core, ABSENT))
            self._columns += len(core)
            EV, weights = self._remember(V), core @ np.hstack([signed, H.T])
            self._RK += EV @ weights
            yield self._residual()
            solved += solve(EV) @ weights

    def _next_shift(self) -> complex:
        """The best shift for the equation as projected on the recent columns V.

        It is tested with E V. With V itself, an indefinite E would give it spurious poles.
        """
        V, EV = (tall(np.hstack(blocks)) for blocks in zip(*self._recent, strict=True))
        AV = tall(self._pencil.A.apply(V.array()))
        with Sweep(self._dim) as sweep:
            gram, A, K, R = (sweep.inner(EV, X) for X in (EV, AV, tall(self._K), tall(self._R)))
            H = sweep.inner(tall(self._Ct), V)
        # A shift need not be accurate, so an orthonormal basis is taken from the Gram matrix.
        scaled, lengths = correlations(gram)
        squares, axes = small.eigh(scaled)
        real = squares > AMPLIFIED_ROUNDING * squares[-1]
        T = axes[:, real] / np.sqrt(squares[real]) / np.where(lengths, lengths, 1.0)[:, None]
        shift = _best_shift(T.T @ (A - K @ H) @ T, T.T @ R, H @ T, self._signs)
        return shift or small.norm(AV.array()) / small.norm(EV.array()) or 1.0

    def _solution(self, tolerance: float) -> Factors:
        """The sum of the terms, compressed on an orthonormal basis. It releases the terms."""
        if not self._terms:
            return Factors(tall(np.eye(self._dim, 1)), np.zeros((1, 1)), ABSENT)
        parts, self._terms = self._terms, []
        if self._signs.min() > 0.0:
            Z = _principal_columns(hstack(L @ square_root(K) for L, K, _ in parts).array())
            V, T = qr(tall(Z[:, : self._needed(Z, _DROPPED_SHARE * tolerance)]))
            return Factors(tall(V), np.diag(T.diagonal() ** 2), ABSENT)
        V, T = qr(hstack(part.L for part in parts))
        core = T @ scipy.linalg.block_diag(*(part.K for part in parts)) @ T.T
        values, vectors = small.eigh(small.symmetrize(core))
        kept = np.abs(values) >= _NEGLIGIBLE * np.abs(values).max()
        return Factors((tall(V) @ vectors[:, kept]).stored(), np.diag(values[kept]), ABSENT)

    def _needed(self, Z: Array, tolerance: float) -> int:
        """The first columns of Z, without which the others change the residual by `tolerance`.

        The size of a column says too little: where A is stiff, one of 10⁻¹⁰ may matter.
        """
        count = Z.shape[1]
        while count > 1:
            last = np.ascontiguousarray(Z[:, max(count - COLUMNS_AT_ONCE, 1) : count][:, ::-1])
            fed_back = tall(self._K) @ inner(tall(self._Ct), tall(last))
            moved = tall(self._pencil.A.apply(last)) - fed_back
            lengths = [column_dots(X, X) ** 0.5 for X in (moved, tall(self._pencil.E.apply(last)))]
            left = tolerance - np.cumsum(2.0 * lengths[0] * lengths[1])
            count, tolerance = count - int(np.sum(left >= 0.0)), left[-1]
            if tolerance < 0.0:
                break
        return count


def _lyapunov(shift: complex, G: Array) -> Array:
    """Y with Y Λ + Λᵀ Y = G, where Λ is a real shift, or the real form of a complex one."""
    if not shift.imag:
        return 0.5 * G / shift.real
    n = len(G) // 2
    along = (G[:n, :n] + G[n:, n:] + 1j * (G[:n, n:] - G[n:, :n])) / (4.0 * shift.real)
    across = (G[:n, :n] - G[n:, n:] + 1j * (G[:n, n:] + G[n:, :n])) / (4.0 * shift)
    top, bottom = along + across, along - across
    return np.vstack([np.hstack([top.real, top.imag]), np.hstack([-bottom.imag, bottom.real])])


def _best_shift(A: Array, R: Array, C: Array, signs: Array) -> complex | None:
    """Of the poles of a small equation's Hamiltonian, the one whose step leaves the least of R."""
    poles = np.linalg.eigvals(np.block([[A, R * signs @ R.T], [C.T @ C, -A.T]]))
    poles = poles[(poles.real > HALF_DIGITS * np.abs(poles)) & (poles.imag >= 0.0)]
    if not poles.size:
        return None
    is_pair = poles.imag > _NEARLY_REAL * poles.real
    shifts = np.where(is_pair, poles, np.abs(poles))
    shifts = shifts.real * _SHIFT_OFFSET + 1j * shifts.imag  # light damping needs the frequency
    shifted, R, T = A - shifts[:, None, None] * np.eye(len(A)), R[None], np.diag(signs)
    gains = 2.0 * shifts.real[:, None, None]
    for gain in (gains, gains * is_pair[:, None, None]):  # a pair goes on with its conjugate
        V = np.linalg.solve(shifted, R)
        seen = (C @ V).conj().swapaxes(1, 2)
        step = gain * V @ np.linalg.inv(seen @ C @ V + T)
        shifted, R = shifted.conj() - step @ seen @ C, R + step @ T
    best = complex(shifts[np.argmin(np.linalg.norm(R, axis=(1, 2)))])
    return best if best.imag else best.real


def _principal_columns(Z: Array) -> Array:
    """Orthogonal columns with the same Z Zᵀ, the longest first.

    A Gram matrix would lose those below 10⁻⁸ of the longest. They are Z times its right singular
    vectors, since the left ones would be right only in norm, and not in each row.
    """
    if Z.shape[1] > len(Z):
        triangle = Z = np.asarray(np.linalg.qr(Z.T, mode="r")).T
    else:
        triangle = Z[:0]
        for rows in np.split(Z, range(LARGE_DENSE, len(Z), LARGE_DENSE)):
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
    _, lengths, axes = np.linalg.svd(triangle, full_matrices=False)
    return (tall(Z) @ axes[lengths >= EPS * lengths[0]].T).new_array()
