"""Steady states that are neither small nor of low rank, at a cost linear in d.

At each working rank the solver follows the covariance to its limit, and estimates the error:

- In continuous time, Galerkin steps on a rational Krylov basis improve the limit. The improved
  solution then stands in for the true one.
- The recursion of discrete time can be wrong in the same way at every rank. So its error is
  estimated by the step that Newton's method would take.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..factors.forms import FA_FORM, PPCA_FORM, Form, padded
from ..linalg import small
from ..linalg.bases import complement, qr, widened
from ..linalg.draws import FEW_PROBES, MANY_PROBES, probes
from ..linalg.precision import LOOSE_ROUNDING, SMALLEST
from ..linalg.sweep import inner
from ..linalg.tall import Tall, hstack, tall
from ..models.algebraic import Algebraic
from ..operators.composite import add, parts_of
from ..operators.explicit import Scaling
from ..operators.inverse import invert
from ..operators.norms import largest_gain
from ..riccati.adapt import truncate_to_rank
from ..riccati.galerkin import advance_on_basis
from ..riccati.projection import ProjectionCache
from ..riccati.stepping import Breakdown, overflow_as_breakdown
from .limit import MAX_RECURSIONS, NoLimit, Recursion, continuous_limit
from .poles import SHIFT_REUSE, stabilise
from .problem import Candidate, ErrorEstimate, Residual, SteadyProblem, first_accepted

_MAX_FAILURES = 2  # working ranks without a limit, each of which takes hundreds of steps

_MAX_GALERKIN_STEPS = 8  # each gains about a digit
_CONVERGED = 0.15  # the change in such a step, over what the truncation to the working rank loses
_SHIFTS = 3  # spread over the closed loop's time scales
_LEAST_SHIFT = 1e-9  # of the fastest rate: the shift that finds the slowest modes
_STEP_LENGTH = 1e3  # in slowest time constants, which makes one step reach the steady state
# While a wider basis raises the largest eigenvalue by this factor, the true one may be far larger
# still, and any rank could hold that. None of the error then counts as unavoidable.
_STILL_RISING = 1.15

_DECAYED, _LAST_TERM = 0.05, 0.02  # the Newton sum ends when W has shrunk so, and adds so little

_UNKNOWN = ErrorEstimate(math.inf, math.inf, math.inf)


@dataclass(frozen=True)
class IterativeSolver:
    """Takes any semi-definite Q. Raises `NoLimit` if no working rank has a limit."""

    max_doublings: int | None = None  # of the working rank, if fewer than the problem allows
    cayley: bool = True  # whether to solve a discrete equation by its transform, if it has one
    name: ClassVar[str] = "iterative"
    replaces_candidate: ClassVar[bool] = False

    def solve(self, problem: SteadyProblem) -> Candidate | None:
        if not problem.is_semidefinite:
            return None
        equation = problem.in_continuous_time if self.cayley else problem.equation
        ranks = problem.working_ranks
        ranks = ranks if self.max_doublings is None else ranks[: self.max_doublings + 1]
        candidate = first_accepted(problem, _candidates(problem, equation, ranks))
        if not problem.stabilising:
            return candidate
        P, poles = stabilise(problem.equation, candidate.P)
        return Candidate(P, candidate.error, poles)


def _candidates(
    problem: SteadyProblem, equation: Algebraic, ranks: list[int]
) -> Iterator[Candidate]:
    """A solution for each of the `ranks` that has a limit. Each starts from the one before."""
    form, dim = _working_form(equation, problem), equation.dim
    rtol, start = problem.rtol, problem.start
    P = (Factors.of_diagonal(ABSENT, dim) if start is None else factors_of(start)).orthonormalized()
    failures, has_limit = list[NoLimit](), False
    for rank in ranks:
        try:
            if equation.discrete:
                P = Recursion(equation, rank).limit(padded(P, rank), rtol).orthonormalized()
            elif not has_limit:  # at a later rank, the Galerkin steps are enough
                first = covariance_of(form, padded(P, rank))
                P = continuous_limit(equation.flow, first, rtol, perturb=problem.stabilising)
        except NoLimit as failure:
            failures.append(failure)
            if len(failures) == _MAX_FAILURES:
                break
            continue
        has_limit, narrower = True, P
        residual = 0.0 if rank == dim and not equation.discrete else equation.rough_residual(P)
        if residual > rtol and not equation.discrete:
            P = _galerkin_steps(equation, P, form, rank)
            residual = equation.rough_residual(P)
        if residual <= rtol or (start is None and problem.adapt is None):
            yield Candidate(P, Residual(residual))
        else:
            yield Candidate(P, _estimate_error(problem, equation, narrower, P))
    if not has_limit:
        raise failures[-1]


def _working_form(equation: Algebraic, problem: SteadyProblem) -> Form:
    """A form with a diagonal, even if the result has none, so that no rank goes on that."""
    if problem.start is not None:
        return form_of(problem.start) if form_of(problem.start).has_diagonal else PPCA_FORM
    uncoupled = all(isinstance(parts_of(X).explicit, Scaling) for X in (equation.A, equation.E))
    return FA_FORM if uncoupled else PPCA_FORM


def _galerkin_steps(equation: Algebraic, P: Factors, form: Form, rank: int) -> Factors:
    """A solution of about four times the `rank`, or P itself if that cannot be improved.

    Time stepping finds the slow directions slowly, and stalls before it has them. The resolvents
    of the closed loop lead to them at once.
    """
    rng, wide, truncation = np.random.default_rng(rank), P, form.truncate(padded(P, rank), rank)
    try:
        with overflow_as_breakdown(""):
            for _ in range(_MAX_GALERKIN_STEPS):
                before = truncation.kept.stored()
                V, slowest = _rational_krylov_basis(equation, before, rng)
                wide, h = before.on(V), _STEP_LENGTH / slowest
                # A non-isotropic diagonal sets the units of the projection, so it is found first.
                for _ in range(1 if form.is_isotropic else 2):
                    cache = ProjectionCache()
                    wide = advance_on_basis(form, wide, equation.flow, h, wide.D, cache)[0]
                truncation = form.truncate(wide, rank)
                change = before.distance(truncation.kept.stored())
                if change <= _CONVERGED * truncation.loss + LOOSE_ROUNDING * wide.norm():
                    break
    except (Breakdown, np.linalg.LinAlgError):
        return P
    return wide


def _rational_krylov_basis(
    equation: Algebraic, P: Factors, rng: np.random.Generator
) -> tuple[Tall, float]:
    """The basis of P, widened by the slowest modes and by resolvents of the residual.

    Also returns about the slowest rate of the closed loop.
    """
    dim, E, loop = equation.dim, equation.E, equation.closed_loop(P)
    pencil = equation.closed_pencil(P)

    def resolvent(shift: float) -> Callable[[Tall], Tall]:
        if pencil is None:
            return invert(add(loop, E.scaled(-shift)), "A − σE", rough=True).apply
        solve = pencil.solver(shift, SHIFT_REUSE)[1]
        return lambda X: tall(solve(X.array()).real).stored()

    fastest = largest_gain(loop, dim) / largest_gain(E, dim) or 1.0
    inverse, slow = resolvent(_LEAST_SHIFT * fastest), probes(dim, FEW_PROBES, rng)
    for _ in range(2):  # inverse iteration
        slow = inverse(E.apply(tall(qr(slow)[0])))
    slowest = min(1.0 / small.norm(slow.array()), fastest)
    V = widened(P.L, slow)
    tests = hstack([V, probes(dim, FEW_PROBES, rng)]).stored()
    residual = equation.residual_matrix(P).apply(tests).stored()
    for shift in np.geomspace(slowest, fastest, 2 * _SHIFTS + 1)[:-1:2].tolist():
        V = widened(V, resolvent(shift)(residual))
    return V.stored(), slowest


def _estimate_error(
    problem: SteadyProblem, equation: Algebraic, narrower: Factors, P: Factors
) -> ErrorEstimate:
    """The error of P. In continuous time, that of the `narrower` solution stands in for it."""
    size, start = P.norm() or SMALLEST, problem.start
    if start is not None and not equation.Q.diagonal.any():  # then P may be on its way to zero
        size = max(size, factors_of(start).norm())
    form, rank = (form_of(start), start.rank) if start and problem.rank else (PPCA_FORM, 1)
    if equation.discrete:
        errors = _error_by_newton(equation, P, truncate_to_rank(P, form, rank))
    elif narrower is P:  # the Galerkin steps have failed
        errors = _UNKNOWN
    else:
        truncations = (truncate_to_rank(X, form, rank) for X in (narrower, P))
        error, least = (P.distance(factors_of(X)) for X in truncations)
        before, after = (small.eigenvalues(X.projected())[-1] for X in (narrower, P))
        least = 0.0 if after > _STILL_RISING * before else least
        errors = ErrorEstimate(P.distance(narrower), error, max(error**2 - least**2, 0.0) ** 0.5)
    return ErrorEstimate(*(error / size for error in errors))


def _error_by_newton(equation: Algebraic, P: Factors, truncated: Covariance) -> ErrorEstimate:
    """Absolute errors, from the Newton step on the basis of `truncated` and on random vectors."""
    result, dim, rank, n = factors_of(truncated), truncated.dim, truncated.rank, MANY_PROBES
    W = hstack([result.L, complement(result.L, probes(dim, n, np.random.default_rng(1)))]).stored()

    def norms(X: Array) -> tuple[float, float]:
        """From WᵀX W, the norms of the rows and columns of X along the basis, and of the rest."""
        along, between, rest = X[:rank, :rank], X[rank:, :rank], X[rank:, rank:]
        inside = math.hypot(small.norm(along), small.norm(between) * math.sqrt(2.0 / n))
        return inside, small.norm(rest - np.diag(rest.diagonal())) / math.sqrt(n * (n - 1))

    try:
        with np.errstate(over="raise", invalid="raise"):
            step = _projected_newton_step(equation, P, W)
            error = step + inner(W, P.apply(W) - result.apply(W))
            inside, outside = norms(error)
            isotropic = np.trace(error[rank:, rank:]) / n / math.sqrt(dim - rank)
    except (FloatingPointError, np.linalg.LinAlgError):
        return _UNKNOWN
    avoidable = math.hypot(inside, isotropic * form_of(truncated).has_diagonal)
    return ErrorEstimate(math.hypot(*norms(step)), math.hypot(inside, outside), avoidable)


def _projected_newton_step(equation: Algebraic, P: Factors, W: Tall) -> Array:
    """Wᵀ Δ W, where Δ = Σ Fⁿ H Fⁿᵀ for the closed loop F and the residual H."""
    H, Ft = equation.residual_matrix(P), equation.closed_loop(P).T
    total, lengths = np.zeros((W.cols, W.cols)), np.linalg.norm(W.array(), axis=0)
    for _ in range(MAX_RECURSIONS):
        total += (term := inner(W, H.apply(W)))
        W = Ft.apply(W).stored()
        has_decayed = np.all(np.linalg.norm(W.array(), axis=0) <= _DECAYED * lengths)
        if has_decayed and small.norm(term) <= _LAST_TERM * small.norm(total):
            break
    return total
