"""What is asked of a steady state, what a solver returns, and the test that accepts it.

A solver returns None unless it has found some solution, and else a `Candidate` with what it knows
of its error. `assess` decides whether that is good enough, and words the warnings if it is not.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from .._caching import cached_property
from ..covariance.base import Covariance
from ..factors.factors import Factors
from ..linalg.draws import SPARE_COLUMNS
from ..linalg.small import largest
from ..models.algebraic import Algebraic
from ..riccati.adapt import Adapt, default_rank_limit
from .poles import Poles

# Errors that are independent add in squares, so this and `TRUNCATION_SHARE` stay below 1.
SOLVER_SHARE = 0.75  # of a tolerance, for a solution whose error is only estimated
USEFUL_RESIDUAL = 1e-2  # up to which an iteration that ran out of work is worth returning

_FIRST_RANK = 6  # from which a search for the rank starts
_MAX_DOUBLINGS = 2  # of the working rank, where the rank of the result is given
# Where the rank is to be chosen, a doubling must leave at most this share of the residual, whose
# tolerance is many digits away, or of the error.
_RESIDUAL_PROGRESS, _ERROR_PROGRESS = 0.25, 0.85
_MAX_ROUNDING_ERROR = 1e-5  # of a dense solution, beyond which it is worth a warning
_ROUNDINGS = 100.0  # of the solution's entries, which the steps that compute it may add up to
_LEADING = 0.99  # of a state's noise, which a column that merely overlaps others seldom gives
_CHANNEL_SLACK = 100.0  # times rtol, which is left of the shortest such column
_ERROR_SLACK = 10.0  # times rtol, as an error can be so many times its residual
_AVOIDABLE_SHARE = 0.5  # of the error, which is then 1.15 times the least for the rank
_BARELY_STABLE = 1e-7  # of the fastest rate


class Terms(NamedTuple):
    """What messages call the parts of an equation, which are each other's duals."""

    start: str  # the argument that sets the rank
    sensing: str  # what C, or B, does to a mode
    missing: str  # that it does not
    sensed: str  # what the mode then is
    driving: str  # what Q does to a mode


FILTERING = Terms("P0", "C observes", "C does not observe", "observed by C", "Q gives it noise")
CONTROL = Terms("X", "B reaches", "B does not reach", "reachable through B", "Q gives it a weight")


@dataclass(frozen=True)
class SteadyProblem:
    """An algebraic Riccati equation, which of its solutions is wanted, and how accurately."""

    equation: Algebraic
    start: Covariance | None  # gives the form and rank; without it they are chosen to meet rtol
    rtol: float
    adapt: Adapt | None
    stabilising: bool = False  # whether that solution is wanted, or else the limit from `start`
    terms: Terms = FILTERING
    may_be_indefinite: bool = False  # as a regulator's weights may, but not a model's noises
    finite_horizon: bool = False  # whether only some steps of the recursion are wanted

    @property
    def rank(self) -> int | None:
        """The rank of the result, or None if it is to be chosen."""
        return None if self.start is None or self.adapt is not None else self.start.rank

    @cached_property
    def working_ranks(self) -> list[int]:
        """The ranks at which a low-rank iteration may run, each twice the one before.

        An iteration at the rank of the result converges to the wrong matrix, even from the right
        one. So the first is more than twice that rank.
        """
        dim, rank = self.equation.dim, self.rank or _FIRST_RANK
        if self.finite_horizon and self.start is not None:  # the first step must hold it
            rank = self.start.rank
        first, limit = 2 * rank + SPARE_COLUMNS, default_rank_limit(dim)
        if self.adapt is not None and self.adapt.max_rank is not None:
            limit = 2 * self.adapt.max_rank + SPARE_COLUMNS
        doublings = _MAX_DOUBLINGS if self.rank else dim.bit_length()
        return sorted({min(first << n, max(limit, first), dim) for n in range(doublings + 1)})

    @cached_property
    def goal(self) -> float:
        """The residual to aim at: rtol, or less if that would lose states in small units.

        Those show as a short column of Q's factor that gives some state most of its noise.
        """
        if (root := self.equation.noise_root) is None or not root[0].any():
            return self.rtol
        squares = np.square(root[0] / largest(root[0]))
        leads = np.any(squares > _LEADING * squares.sum(axis=1, keepdims=True), axis=0)
        sizes = squares.sum(axis=0)
        return self.rtol * min(_CHANNEL_SLACK * sizes[leads].min(initial=np.inf) / sizes.max(), 1.0)

    @cached_property
    def in_continuous_time(self) -> Algebraic:
        """The equation's Cayley transform, if it has one. The solvers share its factorisations."""
        return self.equation.cayley_transform()

    @cached_property
    def is_semidefinite(self) -> bool:
        """Whether N⁻¹ exists and Q − M N⁻¹ Mᵀ is semi-definite, as a filter's recursion needs."""
        if not self.may_be_indefinite:
            return True
        try:
            return bool(self.equation.precision) and not self.equation.is_indefinite
        except np.linalg.LinAlgError:
            return False


class RoundingLevel(NamedTuple):
    """The relative error of a solution that is exact but for rounding."""

    error: float


class Residual(NamedTuple):
    """The norm of a solution's residual, over that of Q."""

    norm: float
    rounding: float = 0.0  # the same for the rounding of its entries alone, if that is known


class ErrorEstimate(NamedTuple):
    """Relative errors in the Frobenius norm, from random probes or from a wider solution.

    In continuous time they are those of the iterate before the last, which are taken to be larger.
    """

    untruncated: float  # before any truncation
    truncated: float  # after its truncation to the rank of the result
    avoidable: float  # the part of `truncated` that a matrix of that form and rank need not have


class Candidate(NamedTuple):
    """A solution before its truncation."""

    P: Factors  # on an orthonormal basis
    error: RoundingLevel | Residual | ErrorEstimate
    poles: Poles | None = None  # of its closed loop, if that is meant to be stable


class Solver(Protocol):
    name: ClassVar[str]
    replaces_candidate: ClassVar[bool]  # whether it runs even if there is an unaccepted candidate

    def solve(self, problem: SteadyProblem) -> Candidate | None:
        """None if the method does not apply, or finds nothing."""


class Assessment(NamedTuple):
    excess: float  # the error over what is allowed
    warnings: list[str]  # for the caller, if nothing better is found

    @property
    def is_accepted(self) -> bool:
        return self.excess <= 1.0


def assess(problem: SteadyProblem, candidate: Candidate) -> Assessment:
    """Accepts a candidate that is accurate enough, and has no unstable pole among those computed.

    A loop with a pole on the boundary is accepted with a warning, as no solver can do better.
    """
    P, error, poles = candidate
    excess, warning = _excess_error(problem, candidate)
    if excess <= 1.0 and isinstance(error, ErrorEstimate) and poles and poles.are_stable:
        # Modes for which the rank has no room may be left almost undamped, at no cost in norm.
        is_barely_stable = poles.growth > -_BARELY_STABLE
        if is_barely_stable and problem.equation.rough_residual(P) > USEFUL_RESIDUAL:
            excess, pole = math.inf, poles.worst
            warning = f"the rank may be why the closed loop has the pole {pole:.3g}; raise it"
    warnings = [warning] if excess > 1.0 and warning else []
    if poles is None or poles.are_stable:
        return Assessment(excess, warnings)
    warnings.append(_instability(poles, problem))
    return Assessment(math.inf if poles.are_unstable else excess, warnings)


def _excess_error(problem: SteadyProblem, candidate: Candidate) -> tuple[float, str]:
    """The candidate's error over what is allowed, and the warning for more than that."""
    error, rtol, rank, adapt = candidate.error, problem.rtol, problem.rank, problem.adapt
    if isinstance(error, RoundingLevel):
        return error.error / _MAX_ROUNDING_ERROR, (
            "the equation is so badly conditioned that rounding leaves an error of about "
            f"{error.error:.0e} in its solution; rescale or simplify the model"
        )
    if isinstance(error, Residual):
        return error.norm / max(rtol, _ROUNDINGS * error.rounding), ""  # see `shortfall`
    if adapt is not None:
        return error.untruncated / (SOLVER_SHARE * adapt.tol), (
            f"the solution is about {error.untruncated:.1g} off at the working rank "
            f"{candidate.P.rank}, and so misses tol={adapt.tol:g}; raise max_rank or tol"
        )
    allowed = max(_AVOIDABLE_SHARE * error.truncated, _ERROR_SLACK * rtol)
    # An error above the solution's own size is a leading direction that the basis has missed.
    excess = max(error.untruncated, error.avoidable / allowed)
    off = f"{error.truncated:.0%} off" if error.truncated < 1.0 else "far off"
    return excess if math.isfinite(allowed) else math.inf, (
        f"the search stopped short of what the rank {rank} could hold, as far as it can tell: "
        f"the solution may be {off}; raise the rank, or try another form"
    )


def shortfall(problem: SteadyProblem, candidate: Candidate, P: Factors) -> str | None:
    """The warning if the residual of P, which comes from the `candidate`, is above rtol."""
    equation, rtol = problem.equation, problem.rtol
    if equation.rough_residual(P) <= SOLVER_SHARE * rtol:
        return None
    if (residual := equation.residual(P)) <= rtol:
        return None
    fault = f"the residual is {residual:.2g}, above rtol={rtol:g}"
    if residual <= _ROUNDINGS * (rounding := equation.rounding_residual(P)):
        return f"{fault}: rounding the solution's entries alone leaves {rounding:.1g}; raise rtol"
    if isinstance(candidate.error, RoundingLevel):
        return (
            f"{fault}: the dense solver's rounding errors allow no less. If that is far too much, "
            f"check that {problem.terms.sensing} each mode that hardly decays"
        )
    remedy = f", or choose the rank by passing {problem.terms.start} or adapt"
    return (
        f"{fault}: the search stopped at the rank {P.rank}, as it falls too slowly; raise rtol or "
        f"rescale the states{'' if problem.rank or problem.adapt else remedy}"
    )


def _instability(poles: Poles, problem: SteadyProblem) -> str:
    terms = problem.terms
    remedy = f", and raise the rank or leave {terms.start} out" if problem.rank else ""
    if math.isnan(poles.growth) or (poles.growth < 0.0 and not poles.is_conclusive):
        return (
            "the search for the closed loop's poles did not converge, so it may be unstable; "
            f"simulate it to be sure{remedy}"
        )
    return (
        f"the closed loop is not stable: it has the pole {poles.worst:.3g}. Check that "
        f"{terms.sensing} that mode and that {terms.driving}{remedy}"
    )


def first_accepted(problem: SteadyProblem, candidates: Iterable[Candidate]) -> Candidate:
    """The first of one or more candidates, at doubling working ranks, that `assess` accepts.

    If there is none, or a doubling gains too little, it is the last that was computed.
    """
    progress = _ERROR_PROGRESS if problem.adapt else _RESIDUAL_PROGRESS
    previous = math.inf
    for candidate in candidates:
        assessment = assess(problem, candidate)
        has_stalled = problem.rank is None and assessment.excess > progress * previous
        if assessment.is_accepted or has_stalled:
            break
        previous = assessment.excess
    return candidate
