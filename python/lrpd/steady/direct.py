"""The stabilising solution by dense linear algebra.

Doubling is tried first, as it is all matrix products, and then SciPy's Schur method. Either is
refined by Newton's method, in units that balance the Hamiltonian, and judged by its residual and
its closed loop.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from .._types import Array
from ..covariance.conversion import factors_of, is_definite
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..linalg import small
from ..linalg.precision import HALF_DIGITS
from ..linalg.roots import nonzero_columns, square_root
from ..linalg.small import largest
from ..linalg.tall import tall
from ..models.algebraic import Algebraic
from ..operators.composite import congruence
from ..operators.inverse import invert
from ..riccati.dense import RiccatiFlow, repeated, short_flow
from .closed_loop.poles import Poles
from .goal import DENSE_LIMIT, Found, Goal

_MOST_DOUBLINGS, _MOST_NEWTON_STEPS = 60, 12  # 2⁶⁰ steps span all the time scales of float64
# Residuals beside the terms of the equation: one that rounding explains, and one that will do.
_EXACT, _SOLVED = 1e-15, 1e-9
_NEARLY_EXACT = 1e-11  # for a large system, whose Newton steps take long
_UNREST = 1e-5  # an error from rounding that is worth a warning
_NUDGE = 1e-8  # of the noise; two Newton steps remove it again
_SCHUR_LIMIT = 600  # beyond which the QZ algorithm takes minutes
# A pole on the boundary is double in the Hamiltonian, so it has half the digits. An unobserved mode
# passes for one with a huge solution, which fails against the terms that do not grow with it.
_ON_BOUNDARY = 1e-6
_HORIZON = 30  # doublings, after which a recursion that has not settled is taken to have no limit
_MOST_EXPONENT = 200  # of two, so that the square of a unit cannot overflow
_FADED = 1e-9  # what a doubling adds goes with its square


class _Candidate(NamedTuple):
    X: Array
    error: float  # the residual, beside all the terms
    steady_error: float  # and beside Q and the quadratic term alone
    poles: Poles
    unrest: float  # the share of X by which Newton's method would still move it

    def found(self, dense: DenseEquation) -> Found:
        doubt = ""
        if self.unrest > _UNREST and self.poles.growth < -_ON_BOUNDARY:
            doubt = (
                f"the equation is so badly conditioned that rounding leaves an error of about "
                f"{self.unrest:.0e} in its solution; rescale or simplify the model"
            )
        return Found(dense.outwards(self.X), self.poles, doubt)

    @property
    def is_stabilising(self) -> bool:
        return self.error <= _SOLVED and self.poles.are_stable

    @property
    def is_on_boundary(self) -> bool:
        return self.steady_error <= _ON_BOUNDARY and self.poles.growth <= _ON_BOUNDARY


@dataclass(frozen=True)
class DenseEquation:
    """An `Algebraic` without E, with each state counted in its `units`."""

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
        else:  # d sensors tell as much
            equation = equation.uncorrelated
            root = nonzero_columns(
                square_root(congruence(equation.C, equation.precision).to_dense(dim))
            )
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
        A, Q, C, dim = np.abs(self.A), np.abs(self.Q), np.abs(self.C), len(self.A)
        noise = self.N.diagonal()
        S = C.T @ (C / np.where(noise > 0.0, noise, 1.0)[:, None])
        exponents = np.log2(scipy.linalg.lapack.dgebal(np.block([[A, Q], [S, A.T]]), scale=1)[3])
        units = np.exp2(
            np.clip(
                np.rint(0.5 * (exponents[:dim] - exponents[dim:])), -_MOST_EXPONENT, _MOST_EXPONENT
            )
        )
        rows = units[:, None]
        A, Q = self.A / rows * units, self.Q / rows / units
        return replace(self, A=A, Q=Q, C=self.C * units, M=self.M / rows, units=units)

    def inwards(self, P: Factors) -> Array:
        return P.to_dense() / self.units / self.units[:, None]

    def outwards(self, X: Array) -> Factors:
        return Factors(tall(np.eye(len(X))), X * self.units * self.units[:, None], ABSENT)

    def gain(self, X: Array) -> Array:
        return np.linalg.solve(self._innovation(X), self._cross(X).T).T

    def _innovation(self, X: Array) -> Array:
        return self.N + self.C @ X @ self.C.T if self.discrete else self.N

    def _cross(self, X: Array) -> Array:
        return (self.A @ (X @ self.C.T) if self.discrete else X @ self.C.T) + self.M

    def following(self, X: Array) -> Array:
        """A step of the recursion, in Joseph's form."""
        L = self.gain(X)
        loop = self.A - L @ self.C
        return small.symmetrize(loop @ X @ loop.T + self.Q + (L @ self.N - 2.0 * self.M) @ L.T)

    def mismatch(self, X: Array) -> tuple[Array, float, float]:
        """With its size beside all the terms, and beside Q and the quadratic term."""
        A, learnt = self.A, self.gain(X) @ self._cross(X).T
        H = small.symmetrize((A @ X @ A.T - X if self.discrete else 2.0 * A @ X) + self.Q - learnt)
        drift = small.norm(A) ** 2 + 1.0 if self.discrete else 2.0 * small.norm(A)
        size, steady = small.norm(H), small.norm(self.Q) + small.norm(learnt)
        return H, size and size / (steady + drift * small.norm(X)), size and size / (steady or size)

    def flow(self) -> RiccatiFlow:
        """Over one step, or over a short time."""
        seen, correlated = np.linalg.solve(self.N, self.C), np.linalg.solve(self.N, self.M.T)
        A, Q = self.A - self.M @ seen, small.symmetrize(self.Q - self.M @ correlated)
        S = small.symmetrize(self.C.T @ seen)
        if self.discrete:
            return RiccatiFlow(A, S, Q)
        rate = largest(A) + largest(Q) ** 0.5 * largest(S) ** 0.5
        return short_flow(A, Q, S, 1.0 / (rate or 1.0))[0]

    def by_doubling(self, nudge: float = 0.0) -> Array:
        """The limit from zero. A `nudge` of noise makes it find every unstable mode."""
        flow = self.flow()
        flow = flow._replace(W=small.plus_identity(flow.W, nudge * (largest(flow.W) or 1.0)))
        for _ in range(_MOST_DOUBLINGS):
            flow, before = flow.doubled(), flow.W
            if largest(flow.F) < _FADED or np.array_equal(flow.W, before):
                break
        return flow.W

    def by_schur(self) -> Array:
        solve = (
            scipy.linalg.solve_discrete_are if self.discrete else scipy.linalg.solve_continuous_are
        )
        return solve(self.A.T, self.C.T, self.Q, self.N, s=self.M if self.M.any() else None)

    def lyapunov(self, loop: Array, H: Array) -> Array:
        if self.discrete:
            return scipy.linalg.solve_discrete_lyapunov(loop, H)
        return scipy.linalg.solve_continuous_lyapunov(loop, -H)

    def refined(self, X: Array) -> _Candidate:
        H, error, steady_error = self.mismatch(X)
        unrest = 0.0
        with suppress(ArithmeticError, ValueError):
            for _ in range(_MOST_NEWTON_STEPS):
                if steady_error <= (_EXACT if len(X) <= DENSE_LIMIT else _NEARLY_EXACT):
                    break
                better = small.symmetrize(X + self.lyapunov(self.A - self.gain(X) @ self.C, H))
                judged = self.mismatch(better)
                if not small.norm(judged[0]) < 0.5 * small.norm(H):
                    unrest = small.norm(better - X) / (small.norm(X) or 1.0)
                    break
                X, (H, error, steady_error) = better, judged
        poles = Poles.of_dense(self.A - self.gain(X) @ self.C, self.discrete)
        return _Candidate(X, error, steady_error, poles, unrest)

    def is_reached(self, X: Array, start: Array) -> bool:
        """Whether the stabilising X is the limit from a singular `start`.

        It is not if an unstable mode has neither noise nor a variance to grow from.
        """
        if Poles.of_dense(self.A, self.discrete).growth <= 0.0:
            return True
        seen = self.C.T @ np.linalg.solve(self._innovation(X), self.C)
        gramian = self.lyapunov((self.A - self.gain(X) @ self.C).T, seen)
        return bool(np.linalg.eigvals((start - X) @ gramian).real.min() > HALF_DIGITS - 1.0)


@contextmanager
def _attempt() -> Iterator[None]:
    """A method may fail. What it finds is judged by itself, whatever SciPy thinks of it."""
    quiet = np.errstate(over="raise", invalid="raise", divide="raise", under="ignore")
    with suppress(ArithmeticError, ValueError), quiet, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def solve_directly(equation: Algebraic, goal: Goal) -> Found | None:
    """None if there is no such solution, or if it is not the one that is wanted."""
    dense, candidates = DenseEquation.of(equation), list[_Candidate]()
    is_small = equation.dim <= DENSE_LIMIT
    methods: list[Callable[[], Array]] = [dense.by_doubling, partial(dense.by_doubling, _NUDGE)]
    if equation.dim <= _SCHUR_LIMIT:
        methods.insert(1 if is_small else 2, dense.by_schur)
    for method in methods:
        with _attempt():
            candidates.append(dense.refined(method()))
        if any(
            each.is_stabilising and (each.error <= _EXACT or not is_small) for each in candidates
        ):
            break
    good = [each for each in candidates if each.is_stabilising]
    if goal.stabilising:
        edge = [each for each in candidates if each.is_on_boundary]
        # A method that approaches the boundary from within leaves a loop that only seems stable.
        if good and all(
            each.is_on_boundary and -each.poles.growth <= _ON_BOUNDARY for each in good
        ):
            good += [each for each in edge if each.poles.are_marginal]
        good = good or edge
    best = min(good, key=lambda each: each.error, default=None)
    if goal.stabilising or goal.start is None:
        return best and best.found(dense)
    start = dense.inwards(factors_of(goal.start))
    with _attempt():
        if best and (is_definite(goal.start) or dense.is_reached(best.X, start)):
            return best.found(dense)
    with _attempt():
        if dense.discrete and (limit := _limit(dense, start)) is not None:
            return Found(dense.outwards(limit))
    return None


def _limit(dense: DenseEquation, start: Array) -> Array | None:
    flow = dense.flow()
    X = repeated(flow, start, _HORIZON)
    H, _, steady_error = dense.mismatch(X)
    if dense.Q.any():
        return X if steady_error <= _ON_BOUNDARY else None
    return X if small.norm(H) <= _SOLVED * max(small.norm(X), small.norm(start)) else None
