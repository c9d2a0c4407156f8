"""Steady states that are neither small nor of low rank.

Iterating at the final rank converges to the wrong matrix, even from the right one. So the iteration
runs at more than twice that rank, and at twice that again until its appraisal is good enough.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from ..._errors import IntegrationError
from ...covariance.conversion import covariance_of, factors_of, form_of
from ...covariance.spectral import PPCA
from ...diagonals.diagonal import ABSENT
from ...factors.factors import Factors
from ...factors.forms import FA_FORM, PPCA_FORM, Form, padded
from ...linalg.precision import SMALLEST
from ...models.algebraic import Algebraic
from ...operators.composite import parts_of
from ...operators.explicit import Scaling
from ...riccati.adapt import default_rank_limit
from ...riccati.stepping import Breakdown
from ..cutting import cut_to
from ..goal import Found, Goal
from .appraisal import Appraisal, appraised, compared
from .marching import NoLimit, settle
from .polishing import polished
from .recursion import Recursion

_FIRST_RANK = 6  # where the rank is to be chosen
_RUNGS = 3  # for a given rank
_MOST_FAILURES = 2  # each takes hundreds of steps
_AVOIDABLE = 0.5  # of the error, which is then 1.15 times the least
# Where the rank is to be chosen, twice the width must leave at most this share of the residual,
# whose tolerance is many digits away, or of the error.
_RESIDUAL_LEFT, _ERROR_LEFT = 0.25, 0.85
_GUARDS = 4  # beyond twice the rank, which a low one needs too
_SEARCH_SHARE = 0.75  # of the tolerance; the cut's part adds to it in squares
_RTOL_SLACK = 10.0  # an error can be so many times its residual


def working_rank(rank: int | None, dim: int) -> int:
    return min(2 * (rank or _FIRST_RANK) + _GUARDS, dim)


def widths(goal: Goal, dim: int) -> list[int]:
    first = working_rank(goal.rank, dim)
    limit = default_rank_limit(dim)
    if goal.adapt is not None and goal.adapt.max_rank is not None:
        limit = working_rank(goal.adapt.max_rank, dim)
    count = _RUNGS if goal.rank else int(math.log2(dim)) + 1
    return sorted({min(first << n, max(limit, first), dim) for n in range(count)})


def solve_widely(equation: Algebraic, goal: Goal, ladder: list[int]) -> Found:
    """Raises `IntegrationError` if no working rank of the `ladder` has a limit."""
    tried, doubt, least = list[Factors](), "", math.inf
    for narrower, untruncated in _limits(equation, goal, ladder):
        excess, doubt = _judged(equation, goal, narrower, untruncated)
        if excess <= 1.0:
            return Found(untruncated)
        tried = [min(*tried, narrower, untruncated, key=equation.rough_residual)]
        share = math.inf if goal.rank else _ERROR_LEFT if goal.adapt else _RESIDUAL_LEFT
        if excess > share * least:
            break
        least = min(least, excess)
    return Found(tried[0], doubt=doubt)


def _limits(
    equation: Algebraic, goal: Goal, ladder: list[int]
) -> Iterator[tuple[Factors, Factors]]:
    """For each working rank that has a limit: a narrower solution, and that limit."""
    form, dim = _working_form(equation, goal), equation.dim
    start = Factors.of_diagonal(ABSENT, dim) if goal.start is None else factors_of(goal.start)
    P, failures, has_settled = start.orthonormalized(), [], False
    for width in ladder:
        try:
            if equation.discrete or not has_settled:
                P, has_settled = _limit(equation, goal, padded(P, width), form, width), True
        except NoLimit as error:
            failures.append(error)
            if len(failures) == _MOST_FAILURES:
                break
            continue
        narrower = P
        if not (equation.discrete or width == dim or equation.rough_residual(P) <= goal.rtol):
            P = polished(equation, P, form, width)
        yield narrower, P
    if not has_settled:
        failure = failures[-1]
        like = goal.start or PPCA.identity(dim, 1, rng=0)
        last = cut_to(failure.last, form_of(like), like.rank)
        raise IntegrationError(f"no steady state was found: {failure}; {goal.advice}", last)


def _limit(equation: Algebraic, goal: Goal, P: Factors, form: Form, width: int) -> Factors:
    if not equation.discrete:
        start = covariance_of(form, P)
        return factors_of(settle(equation.flow, start, goal.rtol, nudge=goal.stabilising))
    try:
        return Recursion(equation, width).settled(P, goal.rtol).orthonormalized()
    except Breakdown as cause:
        raise NoLimit(f"the solution {cause}", P) from None


def _working_form(equation: Algebraic, goal: Goal) -> Form:
    """Even where the result is to have none, a diagonal spares the rank what is spread evenly."""
    if goal.start is not None:
        return form_of(goal.start) if form_of(goal.start).has_diagonal else PPCA_FORM
    uncoupled = all(isinstance(parts_of(X).explicit, Scaling) for X in (equation.A, equation.E))
    return FA_FORM if uncoupled else PPCA_FORM


def _judged(
    equation: Algebraic, goal: Goal, narrower: Factors, untruncated: Factors
) -> tuple[float, str]:
    """How many times worse than the goal this is, and what to say if it stays so."""
    residual, width = equation.rough_residual(untruncated), untruncated.L.cols
    if residual <= goal.rtol or (width == equation.dim and not equation.discrete):
        return 0.0, ""
    if goal.start is None and goal.adapt is None:
        return residual / goal.rtol, (
            f"the residual is {residual:.1g} at the rank {width}, and falls too slowly to meet "
            f"rtol={goal.rtol:g}; raise rtol, or choose the rank by passing X or adapt"
        )
    size = untruncated.norm() or SMALLEST
    if goal.start is not None and not equation.Q.diagonal.any():  # then it may be on its way to 0
        size = max(size, factors_of(goal.start).norm())
    form = form_of(goal.start) if goal.start is not None and goal.rank else PPCA_FORM
    cut = partial(cut_to, form=form, rank=goal.rank or 1)
    if equation.discrete:
        found = appraised(equation, untruncated, cut(untruncated))
    elif untruncated is narrower:  # the closed loop allowed no polishing, so there is no telling
        found = Appraisal(math.inf, math.inf, math.inf)
    else:
        found = compared(narrower, untruncated, cut)
    if goal.adapt is not None:
        return found.untruncated / (_SEARCH_SHARE * goal.adapt.tol * size), (
            f"the solution is about {found.untruncated / size:.1g} off at the working rank "
            f"{width}, and "
            f"so misses tol={goal.adapt.tol:g}; raise max_rank or tol"
        )
    allowed = max(_AVOIDABLE * found.error, _RTOL_SLACK * goal.rtol * size)
    # An error above the solution's own size is a leading direction that the basis has missed.
    excess = max(found.avoidable / allowed, found.untruncated / size)
    off = f"{found.error / size:.0%} off" if found.error < size else "far off"
    return excess if math.isfinite(allowed) else math.inf, (
        f"the search stopped short of what the rank {goal.rank} could hold, as far as it can tell: "
        f"the solution may be {off}; raise the rank, or try another form"
    )
