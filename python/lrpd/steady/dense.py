"""The stabilising solution of an algebraic Riccati equation by dense linear algebra, in O(d³).

The structure-preserving doubling algorithm is tried first, as it is all matrix products, and then
SciPy's Schur method. Either runs in units that balance the Hamiltonian, and is refined by Newton's
method (Kleinman, Hewer).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from .._errors import NUMERICAL_ERRORS
from .._types import Array
from ..covariance.conversion import factors_of, is_definite
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..linalg import cores, small
from ..linalg.precision import DOUBLE_ROUNDING, HALF_DIGITS, LONG_ROUNDING
from ..linalg.roots import nonzero_columns, square_root
from ..linalg.small import largest
from ..linalg.tall import tall
from ..models.algebraic import Algebraic
from ..operators.composite import congruence
from ..operators.inverse import invert
from ..riccati.dense import balancing_exponents, powers_of_two
from .poles import SMALL_DIM, Poles
from .problem import SOLVER_SHARE, Candidate, RoundingLevel, SteadyProblem

# Up to this dimension the Schur method takes seconds, and doubling less time than an iteration.
MEDIUM_DIM = 600
# A pole on the stability boundary is a double eigenvalue of the Hamiltonian, so the pole and the
# solution keep less than half of their digits.
BOUNDARY_ERROR = 1e-6

_MAX_DOUBLINGS = 60  # 2⁶⁰ steps span all the time scales of float64
_MAX_NEWTON_STEPS = 12  # enough to converge quadratically from one correct digit, twice over
# Backward errors: what rounding explains, what ends the slow Newton steps of a large equation, and
# the most that counts as a solution.
_EXACT, _NEARLY_EXACT, _SOLVED = 1e-15, LONG_ROUNDING, DOUBLE_ROUNDING


class DenseSolver:
    """Finds the stabilising solution, if that is the one that is wanted.

    In discrete time it also finds a limit from `start` that is not stabilising.
    """

    name: ClassVar[str] = "dense"
    replaces_candidate: ClassVar[bool] = True

    def solve(self, problem: SteadyProblem) -> Candidate | None:
        dense = DenseEquation.of(problem.equation)
        best = _best_solution(dense, allow_marginal=problem.stabilising)
        if best and len(best.X) > SMALL_DIM and _misses(problem, dense.from_balanced(best.X)):
            with _ignoring_failure():  # Newton's slow steps have ended too early
                better = dense.newton(best.X, _EXACT)
                best = better if better.is_stabilising else best
        if problem.stabilising or problem.start is None:
            return best and best.candidate(dense)
        start = dense.to_balanced(factors_of(problem.start))
        with _ignoring_failure():
            if best and (is_definite(problem.start) or dense.attracts(best.X, start)):
                return best.candidate(dense)
        with _ignoring_failure():
            if dense.discrete and (limit := dense.limit_from(start)) is not None:
                return Candidate(dense.from_balanced(limit), RoundingLevel(0.0))
        return None


def _misses(problem: SteadyProblem, P: Factors) -> bool:
    return problem.equation.rough_residual(P) > SOLVER_SHARE * problem.rtol


class _DenseSolution(NamedTuple):
    X: Array  # in balanced units
    backward_error: float  # the residual, over all the terms of the equation
    # The residual over Q and the quadratic term. An undetectable mode gives a huge X that passes
    # for marginal, and has a small backward error, but fails this.
    residual: float
    poles: Poles
    last_step: float  # the share of X by which Newton's method would still move it

    @property
    def is_stabilising(self) -> bool:
        return self.backward_error <= _SOLVED and self.poles.are_stable

    @property
    def is_marginal(self) -> bool:
        """Whether it solves the equation as well as a pole on the stability boundary allows."""
        return self.residual <= BOUNDARY_ERROR and self.poles.growth <= BOUNDARY_ERROR

    def candidate(self, dense: DenseEquation) -> Candidate:
        # On the boundary the Newton step is singular, and says nothing of the error.
        error = self.last_step if self.poles.growth < -BOUNDARY_ERROR else 0.0
        return Candidate(dense.from_balanced(self.X), RoundingLevel(error), self.poles)


def _best_solution(dense: DenseEquation, *, allow_marginal: bool) -> _DenseSolution | None:
    """The stabilising solution of least backward error that the methods find."""
    dim, solutions = len(dense.A), list[_DenseSolution]()
    is_small = dim <= SMALL_DIM
    # Two Newton steps remove the extra noise again.
    methods: list[Callable[[], Array]] = [dense.doubling, partial(dense.doubling, HALF_DIGITS)]
    if dim <= MEDIUM_DIM:
        methods.insert(1 if is_small else 2, dense.schur)
    enough = _EXACT if is_small else _SOLVED
    for method in methods:
        with _ignoring_failure():
            solutions.append(dense.newton(method(), _EXACT if is_small else _NEARLY_EXACT))
        if any(each.is_stabilising and each.backward_error <= enough for each in solutions):
            break
    good = [each for each in solutions if each.is_stabilising]
    if allow_marginal:
        marginal = [each for each in solutions if each.is_marginal]
        if not good:
            good = marginal
        elif all(each.is_marginal and each.poles.growth >= -BOUNDARY_ERROR for each in good):
            # A method that approaches the boundary from within leaves a seemingly stable loop.
            good += [each for each in marginal if each.poles.are_marginal]
    return min(good, key=lambda each: each.backward_error, default=None)


@contextmanager
def _ignoring_failure() -> Iterator[None]:
    """Ends a block at a numerical error, and mutes SciPy, as results are judged by residuals."""
    strict = np.errstate(over="raise", invalid="raise", divide="raise", under="ignore")
    with suppress(*NUMERICAL_ERRORS), strict, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@dataclass(frozen=True)
class DenseEquation:
    """An `Algebraic` as arrays, with E⁻¹ multiplied in and each state divided by its `units`."""

    A: Array
    Q: Array
    C: Array
    N: Array
    M: Array
    discrete: bool
    units: Array

    @classmethod
    def of(cls, equation: Algebraic) -> DenseEquation:
        dim, count = equation.dim, equation.count
        if count <= dim or equation.has_few_sensors:
            C, N = equation.C.to_dense(dim), equation.N.to_dense(count)
        else:  # d sensors can carry the same information
            equation = equation.uncorrelated
            information = congruence(equation.C, equation.precision).to_dense(dim)
            root = nonzero_columns(square_root(information))
            C, N = np.pad(root.T, [(0, 1), (0, 0)]), np.eye(root.shape[1] + 1)
        M = np.zeros(C.T.shape) if equation.M is None else equation.M.to_dense(count)
        inverse = invert(equation.E, "E")
        A, half, M = (
            inverse.apply(tall(X)).new_array()
            for X in (equation.A.to_dense(dim), equation.Q.to_dense(dim), M)
        )
        Q = small.symmetrize(inverse.apply(tall(half.T)).new_array())
        return cls(A, Q, C, N, M, equation.discrete, np.ones(dim))._balanced()

    def _balanced(self) -> DenseEquation:
        """In powers of two that balance the Hamiltonian matrix and keep its structure."""
        A, Q, C = np.abs(self.A), np.abs(self.Q), np.abs(self.C)
        noise = self.N.diagonal()
        S = C.T @ (C / np.where(noise > 0.0, noise, 1.0)[:, None])
        units = powers_of_two(balancing_exponents(np.block([[A, Q], [S, A.T]])))
        rows = units[:, None]
        A, Q = self.A / rows * units, self.Q / rows / units
        return replace(self, A=A, Q=Q, C=self.C * units, M=self.M / rows, units=units)

    def to_balanced(self, P: Factors) -> Array:
        return P.to_dense() / self.units / self.units[:, None]

    def from_balanced(self, X: Array) -> Factors:
        return Factors(tall(np.eye(len(X))), X * self.units * self.units[:, None], ABSENT)

    def gain(self, X: Array) -> Array:
        return np.linalg.solve(self._innovation(X), self._cross(X).T).T

    def _closed_loop(self, X: Array) -> Array:
        return self.A - self.gain(X) @ self.C

    def _innovation(self, X: Array) -> Array:
        return self.N + self.C @ X @ self.C.T if self.discrete else self.N

    def _cross(self, X: Array) -> Array:
        return (self.A @ (X @ self.C.T) if self.discrete else X @ self.C.T) + self.M

    def step(self, X: Array) -> Array:
        """X after one step of the discrete recursion, in Joseph's form."""
        L = self.gain(X)
        loop = self.A - L @ self.C
        return small.symmetrize(loop @ X @ loop.T + self.Q + (L @ self.N - 2.0 * self.M) @ L.T)

    def residual(self, X: Array) -> tuple[Array, float, float]:
        """The residual, its norm over all the terms, and its norm over Q and the quadratic term."""
        A, quadratic = self.A, self.gain(X) @ self._cross(X).T
        drift = A @ X @ A.T - X if self.discrete else 2.0 * A @ X
        H = small.symmetrize(drift + self.Q - quadratic)
        if not (size := small.norm(H)):
            return H, 0.0, 0.0
        rate = small.norm(A) ** 2 + 1.0 if self.discrete else 2.0 * small.norm(A)
        others = small.norm(self.Q) + small.norm(quadratic)
        return H, size / (others + rate * small.norm(X)), size / (others or size)

    def flow(self) -> tuple[Array, Array, Array]:
        """F, G and W of the map X ↦ W + F (X⁻¹ + G)⁻¹ Fᵀ over one step, or over a short time."""
        weighted_C, weighted_M = np.linalg.solve(self.N, self.C), np.linalg.solve(self.N, self.M.T)
        A, Q = self.A - self.M @ weighted_C, small.symmetrize(self.Q - self.M @ weighted_M)
        S = small.symmetrize(self.C.T @ weighted_C)
        if self.discrete:
            return A, S, Q
        rate = largest(A) + largest(Q) ** 0.5 * largest(S) ** 0.5
        return cores.short_flow(A, Q, S, 1.0 / (rate or 1.0), False)[0]

    def doubling(self, extra_noise: float = 0.0) -> Array:
        """The limit from zero. It is stabilising only if noise drives every unstable mode, which
        a share of `extra_noise` on every state ensures."""
        F, G, W = self.flow()
        W = small.plus_identity(W, extra_noise * (largest(W) or 1.0))
        for _ in range(_MAX_DOUBLINGS):
            (F, G, W), before = cores.doubled((F, G, W)), W
            # What a doubling adds goes with the square of F.
            if largest(F) < HALF_DIGITS or np.array_equal(W, before):
                break
        return W

    def schur(self) -> Array:
        solve = (
            scipy.linalg.solve_discrete_are if self.discrete else scipy.linalg.solve_continuous_are
        )
        return solve(self.A.T, self.C.T, self.Q, self.N, s=self.M if self.M.any() else None)

    def _lyapunov(self, loop: Array, H: Array) -> Array:
        if self.discrete:
            return scipy.linalg.solve_discrete_lyapunov(loop, H)
        return scipy.linalg.solve_continuous_lyapunov(loop, -H)

    def newton(self, X: Array, enough: float) -> _DenseSolution:
        """X after Newton steps, for as long as each halves a residual that is above `enough`."""
        H, backward_error, residual = self.residual(X)
        last_step = 0.0
        with suppress(*NUMERICAL_ERRORS):
            for _ in range(_MAX_NEWTON_STEPS):
                if residual <= enough:
                    break
                better = small.symmetrize(X + self._lyapunov(self._closed_loop(X), H))
                after = self.residual(better)
                if not small.norm(after[0]) < 0.5 * small.norm(H):
                    last_step = small.norm(better - X) / (small.norm(X) or 1.0)
                    break
                X, (H, backward_error, residual) = better, after
        poles = Poles.of_dense(self._closed_loop(X), self.discrete)
        return _DenseSolution(X, backward_error, residual, poles, last_step)

    def attracts(self, X: Array, start: Array) -> bool:
        """Whether the stabilising X is the limit from a singular `start`.

        It is not if an unstable mode has neither noise nor a variance to grow from. Then
        I + (start − X) W is singular, for the closed loop's observability Gramian W.
        """
        if Poles.of_dense(self.A, self.discrete).growth <= 0.0:
            return True
        information = self.C.T @ np.linalg.solve(self._innovation(X), self.C)
        gramian = self._lyapunov(self._closed_loop(X).T, information)
        return bool(np.linalg.eigvals((start - X) @ gramian).real.min() > HALF_DIGITS - 1.0)

    def limit_from(self, start: Array) -> Array | None:
        """The limit of the discrete recursion, or None if it has not converged in 2³⁰ steps."""
        # In twice as many doublings, rounding would move a mode that stands still.
        X = cores.repeated_flow(self.flow(), start, _MAX_DOUBLINGS // 2, None)
        H, _, residual = self.residual(X)
        if self.Q.any():
            return X if residual <= BOUNDARY_ERROR else None
        return X if small.norm(H) <= _SOLVED * max(small.norm(X), small.norm(start)) else None
