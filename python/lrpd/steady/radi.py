"""The RADI iteration of Benner, Bujanović, Kürschner and Saak, for few sensors and a low-rank Q.

The mismatch stays R T Rᵀ, with signs T and as many columns as Q has. For any V, Λ and J with
(A − K C) V = E V Λ + R J, which one shifted solve gives, adding V Y⁻¹ Vᵀ to P leaves

    R + E V Y⁻¹ Jᵀ T,    where    Y Λ + Λᵀ Y = (C V)ᵀ C V + Jᵀ T J.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy

from .._types import Array
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.precision import EPS, HALF_DIGITS
from ..linalg.roots import correlations, square_root
from ..linalg.sweep import Sweep, inner
from ..linalg.tall import Tall, hstack, tall
from ..models.algebraic import Algebraic
from ..operators.norms import signed_root
from ..operators.pencil import Pencil

_MOST_SHIFTS, _MOST_REPEATS = 300, 6  # several times what the hardest test takes
_WORTH_REPEATING = 0.8  # a shift is used again while it leaves no more of the mismatch
_MOST_NUMBERS, _MOST_COLUMNS = 2**27, 1024  # in the factor of P: 1 GiB, or a second to compress
_RECENT = 12  # columns of that factor, from which the next shift is found
_INDEPENDENT = 1e-10  # the least eigenvalue of their correlations that counts
# A shift that is factored already is used if it leaves no more than this of the wanted mode. Modes
# that oscillate have few neighbours that would gain from a near miss.
_REACH, _COMPLEX_REACH = 0.55, 0.2
_OFFSET = 1.02  # the best shift for an unstable mode is an eigenvalue of A itself
_REAL = 0.5  # an imaginary part below this share of the real one is not worth complex arithmetic
_HOPELESS = 1e12  # a growth of the mismatch that leaves it no digits
_INDEFINITE = 1e-4  # of the tolerance, as the negative part of the error will be cut off
_NEGLIGIBLE = 1e-17  # of the largest eigenvalue of P
_LEAST_STEPS = 4  # between two compressions
_FULL = 0.75  # of the room, after a compression: the rank is not low
_UNDIVIDED = 1e-100  # keeps the size of a mode finite


def solve_by_radi(equation: Algebraic, tolerance: float) -> Factors | None:
    """The least solution, to this norm of the mismatch or as far as bounded work gets.

    None if RADI does not apply, or diverges.
    """
    if equation.discrete or not equation.has_few_sensors:
        return None
    if (root := signed_root(equation.uncorrelated.Q, equation.dim)) is None:
        return None
    tolerance *= _INDEFINITE if np.any(root[1] < 0.0) else 1.0
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            pencil = equation.open_loop
            return None if pencil is None else _Iteration(equation, pencil, *root).run(tolerance)
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


class _Iteration:
    def __init__(self, equation: Algebraic, pencil: Pencil, R: Array, signs: Array) -> None:
        count, self._dim, self._pencil = equation.count, equation.dim, pencil
        whiten = np.linalg.inv(np.linalg.cholesky(equation.N.to_dense(count))).T
        self._C, self._signs = equation.rows @ whiten, signs  # transposed
        K = 0.0 * self._C if equation.M is None else equation.M.to_dense(count) @ whiten
        self._both = np.hstack([R, K])
        self._R, self._K = np.split(self._both, [len(signs)], axis=1)
        self._parts: list[Factors] = []
        self._recent = deque[tuple[Array, Array]](maxlen=max(_RECENT // (len(self._signs) or 1), 2))
        self._remember(self._R)

    def _remember(self, V: Array) -> Array:
        """Returns E V."""
        self._recent.append((V, mass := self._pencil.E.apply(V)))
        return mass

    def run(self, tolerance: float) -> Factors | None:
        first, room = self._mismatch(), min(_MOST_NUMBERS // self._dim, _MOST_COLUMNS)
        for _ in range(_MOST_SHIFTS):
            if (mismatch := self._mismatch()) <= tolerance:
                break
            if mismatch > _HOPELESS * first:
                return None
            if sum(part.L.cols for part in self._parts) > max(
                room, _LEAST_STEPS * len(self._signs)
            ):
                self._parts = [self._solution()]
                if self._parts[0].L.cols > _FULL * room:
                    break
            for after in islice(self._steps(self._shift()), _MOST_REPEATS):
                if after <= tolerance or after > _WORTH_REPEATING * mismatch:
                    break
                mismatch = after
        return self._solution()

    def _mismatch(self) -> float:
        product = self._R.T @ self._R * self._signs
        scale = np.abs(product).max(initial=0.0) or 1.0
        return scale * abs(np.sum(product / scale * (product.T / scale))) ** 0.5

    def _steps(self, shift: complex) -> Iterator[float]:
        """The mismatch after each. R and K change along E V alone, so one solve serves both."""
        shift, solve = self._pencil.solver(shift, _COMPLEX_REACH if shift.imag else _REACH)
        count = len(self._signs)
        eye: Array = np.eye(count)
        rates, J, solved = shift.real * eye, eye, solve(self._both)
        if shift.imag:
            turn = np.array([[shift.real, shift.imag], [-shift.imag, shift.real]])
            rates, J = np.kron(turn, eye), np.kron([1.0, 0.0], eye)
        signed = J.T * self._signs
        while True:
            seen = self._C.T @ solved
            loop = np.linalg.solve(np.eye(len(seen)) - seen[:, count:], seen[:, :count])
            V = solved @ np.vstack([eye, loop])  # by Woodbury's identity
            V, H = (np.hstack([X.real, X.imag]) if shift.imag else X for X in (V, loop))
            Y = H.T @ H + signed @ J
            Y = (
                scipy.linalg.solve_continuous_lyapunov(rates.T, Y)
                if shift.imag
                else 0.5 * Y / shift
            )
            core = small.symmetrize(np.linalg.inv(Y))
            self._parts.append(Factors(tall(V), core, ABSENT))
            mass, weights = self._remember(V), core @ np.hstack([signed, H.T])
            self._both += mass @ weights
            yield self._mismatch()
            solved += solve(mass) @ weights

    def _shift(self) -> complex:
        """The pole with the largest part in what is left to solve, as the recent columns see it."""
        V, mass = (tall(np.hstack(blocks)) for blocks in zip(*self._recent, strict=True))
        moved = tall(self._pencil.A.apply(V.array()))
        with Sweep(self._dim) as sweep:
            parts = [
                sweep.inner(V, X)
                for X in (V, moved, mass, tall(self._K), tall(self._R), tall(self._C))
            ]
        # A shift need not be accurate, so an orthonormal basis is taken from the Gram matrix.
        scaled, lengths = correlations(parts[0])
        squares, axes = small.eigh(scaled)
        real = squares > _INDEPENDENT * squares[-1]
        T = axes[:, real] / np.sqrt(squares[real]) / np.where(lengths, lengths, 1.0)[:, None]
        A, E, K, R, C = (T.T @ part for part in parts[1:])
        A, E, H = A @ T - K @ C.T, E @ T, C.T
        A, R = np.split(np.linalg.lstsq(E, np.hstack([A, R]), rcond=None)[0], [len(A)], axis=1)
        values, vectors = np.linalg.eig(np.block([[A, R * self._signs @ R.T], [H.T @ H, -A.T]]))
        x, y = np.split(vectors, 2)
        sizes = np.sum(np.abs(x) ** 2, axis=0) / (np.abs(np.sum(x.conj() * y, axis=0)) + _UNDIVIDED)
        usable = values.real > HALF_DIGITS * np.abs(values)
        if not usable.any():
            return small.norm(moved.array()) / small.norm(mass.array()) or 1.0
        best = _OFFSET * complex(values[usable][np.argmax(sizes[usable])])
        return (
            complex(best.real, abs(best.imag)) if abs(best.imag) > _REAL * best.real else abs(best)
        )

    def _solution(self) -> Factors:
        if not self._parts:
            return Factors(tall(np.eye(self._dim, 1)), np.zeros((1, 1)), ABSENT)
        parts, self._parts = self._parts, []
        if self._signs.min() > 0.0:
            V, T = qr(_thinned(hstack(L @ square_root(K) for L, K, _ in parts).stored()))
            return Factors(tall(V), inner(rows := tall(T.T), rows), ABSENT)
        V, T = qr(hstack(part.L for part in parts))
        core = T @ scipy.linalg.block_diag(*(part.K for part in parts)) @ T.T
        values, vectors = small.eigh(small.symmetrize(core))
        kept = np.abs(values) >= _NEGLIGIBLE * np.abs(values).max()
        return Factors((tall(V) @ vectors[:, kept]).stored(), np.diag(values[kept]), ABSENT)


def _thinned(Z: Tall) -> Tall:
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
