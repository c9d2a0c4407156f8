"""`steady_state`, and the choice of a method."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._errors import IntegrationError, warn
from ..arguments import checks
from ..covariance.base import Covariance
from ..covariance.conversion import is_definite
from ..covariance.gaussian import require_covariance
from ..factors.factors import Factors
from ..linalg import small
from ..linalg.roots import correlations
from ..models.algebraic import Algebraic
from ..models.model import ContinuousModel, DiscreteModel, matrices_of
from ..processes.boundary import collective
from ..riccati.adapt import Adapt, checked_adapt
from ..riccati.driver import checked_rtol
from .cayley import as_continuous
from .closed_loop.mirroring import stabilised, unseen_pole
from .closed_loop.pole_search import poles_of
from .cutting import cut_for
from .direct import solve_directly
from .goal import DENSE_IF_CHEAP, DENSE_IF_NEED_BE, DENSE_LIMIT, Found, Goal
from .radi import solve_by_radi
from .widening.ladder import solve_widely, widths

_ADVICE = (
    "every mode that does not decay must be observed by C, and the rank must be high enough to "
    "hold those that behave differently from the rest"
)
_RADI_SHARE = 0.4  # of rtol; the rest is left to the cut
# Up to these multiples of the working rank, a dense solve takes less time, and no more memory.
_CHEAPER, _NO_LARGER = 24, 4
_USEFUL = 1e-2  # a residual up to which an iteration that ran out of work is worth returning
_BARELY = 1e-7  # of the fastest rate
_NEGATIVE = 1e-6  # of the largest eigenvalue; a pole on the boundary leaves errors of nearly that
_CUT_SLACK = 100  # times rtol, where the cut to a given rank loses far more
_NEGATIVE_CORRELATION = 1e-3  # in each state's own units, where small states are less accurate


@collective
def steady_state(
    model: ContinuousModel | DiscreteModel,
    P0: Covariance,
    *,
    rtol: float = 1e-8,
    adapt: Adapt | None = None,
) -> Covariance:
    """The limit of the covariance from `P0`, cut to its form and rank.

    For a `DiscreteModel` that is the covariance before an update. `rtol` ends the search, whose
    result is then cut once. With `adapt`, the rank is the least that meets its tolerance. A result
    that is clearly worse than its rank could be gives an `AccuracyWarning`. Raises
    `IntegrationError` if there is no limit; its `partial` is the last covariance.
    """
    kinds = ContinuousModel, DiscreteModel
    checks.instance(model, "model", kinds, "a ContinuousModel or a DiscreteModel")
    require_covariance(P0, "P0")
    matrices_of(model).require_dim(P0.dim, "P0")
    goal = Goal(P0, checked_rtol(rtol), checked_adapt(adapt), stabilising=False, advice=_ADVICE)
    return solve(matrices_of(model).algebraic(0, P0.dim), goal)[0]


def solve(equation: Algebraic, goal: Goal) -> tuple[Covariance, Found]:
    """The solution after its cut, and before."""
    if not equation.discrete:
        equation.precision  # noqa: B018 (which refuses a singular one)
    found = _search(equation, goal)
    if goal.stabilising and found.poles is None:
        found = _with_poles(equation, found)
    if goal.stabilising and _is_indefinite(found.untruncated) and not _can_iterate(equation):
        raise ValueError(
            "the weights are indefinite, and so is the stabilising solution X, but a cost must be "
            "positive semi-definite; raise the weight Q until Q − S R⁻¹Sᵀ is"
        )
    if found.doubt:
        warn(found.doubt)
    return cut_for(found.untruncated, equation, goal), found


def _search(equation: Algebraic, goal: Goal) -> Found:
    dim, ladder = equation.dim, widths(goal, equation.dim)
    can_iterate = not goal.stabilising or _can_iterate(equation)
    if dim <= DENSE_LIMIT or goal.rank == dim:
        if (found := solve_directly(equation, goal)) is None and not can_iterate:
            raise ValueError(_unsolved(equation))
        return found or solve_widely(equation, goal, ladder[:1])

    twin = as_continuous(equation)
    is_wide = ladder[0] * (_CHEAPER if dim <= DENSE_IF_NEED_BE else _NO_LARGER) > dim
    is_wide |= dim <= min(DENSE_IF_CHEAP, DENSE_IF_NEED_BE)
    found, failure = None, None
    with suppress(np.linalg.LinAlgError):  # the least solution may leave R + BᵀX B singular
        found = _of_low_rank(equation, twin, goal)
    if found is None and goal.stabilising and can_iterate:
        _require_reach(equation, goal)
    may_be_dense = dim <= DENSE_IF_NEED_BE or is_wide
    if found is None and can_iterate and not is_wide:
        try:  # where a dense solve is affordable, it costs less than a wider rank
            found = solve_widely(twin, goal, ladder[:2] if may_be_dense else ladder)
        except IntegrationError as error:
            failure = error
        if found is not None and goal.stabilising:
            found = _with_poles(equation, found)
    if may_be_dense and (found is None or found.doubt or found.is_unstable):
        found = solve_directly(equation, goal) or found
    if found is None and (failure or not can_iterate):
        raise failure or ValueError(_unsolved(equation))
    return found or solve_widely(twin, goal, ladder[:1])


def _with_poles(equation: Algebraic, found: Found) -> Found:
    """A wider rank that lacks room for some modes leaves them at rest, where they do no harm to
    its norm. So a loop that is barely stable is in doubt too."""
    untruncated, poles, _ = stabilised(equation, found.untruncated)
    is_barely_stable = poles and poles.are_stable and poles.growth > -_BARELY
    doubt = found.doubt
    if poles and is_barely_stable and not doubt and equation.rough_residual(untruncated) > _USEFUL:
        doubt = f"the rank may be why the closed loop has the pole {poles.worst:.3g}; raise it"
    return Found(untruncated, poles, doubt)


def _require_reach(equation: Algebraic, goal: Goal) -> None:
    if (pole := unseen_pole(equation)) is not None:
        message = f"there is no stabilising feedback: B does not reach the pole {pole:.3g} of A"
        raise IntegrationError(f"{message}; {goal.advice}", goal.start)


def _of_low_rank(equation: Algebraic, twin: Algebraic, goal: Goal) -> Found | None:
    """RADI finds the least solution. It is the only one, if it stabilises."""
    if (P := solve_by_radi(twin, _RADI_SHARE * goal.rtol * equation.size)) is None:
        return None
    if (residual := equation.rough_residual(P)) > max(_USEFUL, goal.rtol):
        return None
    if goal.stabilising or (goal.start is not None and is_definite(goal.start)):
        found = stabilised(equation, P)
    else:
        found = Found(P, poles_of(equation, P))
    assert found.poles is not None
    if not (found.poles.are_stable or goal.stabilising):
        return None
    residual = residual if found.untruncated is P else equation.rough_residual(found.untruncated)
    if residual <= (_CUT_SLACK if goal.rank else 1) * goal.rtol:
        return found
    doubt = f"the search stopped at a residual of {residual:.1g}, above rtol={goal.rtol:g}"
    return found._replace(doubt=f"{doubt}; raise rtol, or rescale the states")


def _can_iterate(equation: Algebraic) -> bool:
    """The iterations keep every state semi-definite, and take a cross term into A and Q."""
    try:
        return bool(equation.precision) and not equation.is_indefinite
    except np.linalg.LinAlgError:
        return False


def _unsolved(equation: Algebraic) -> str:
    try:
        equation.precision  # noqa: B018
    except np.linalg.LinAlgError:
        return "R is singular, and no stabilising solution was found; give every input a weight"
    if equation.dim > DENSE_IF_NEED_BE:
        return (
            "no stabilising solution was found for these indefinite weights. Beyond "
            f"{DENSE_IF_NEED_BE} states they need a Q of low rank, few inputs and a sparse A; "
            "otherwise raise Q until Q − S R⁻¹Sᵀ is positive semi-definite"
        )
    return (
        "the weights are indefinite, and there is no stabilising solution; check that B reaches "
        "every unstable mode, and raise Q until Q − S R⁻¹Sᵀ is positive semi-definite"
    )


def _is_indefinite(P: Factors) -> bool:
    values = small.eigh(P.section())[0]
    if P.L.cols < P.L.rows or values[0] < -_NEGATIVE * abs(values[-1]):
        return bool(values[0] < -_NEGATIVE * abs(values[-1]))
    return small.lowest_eigenvalue(correlations(P.section())[0]) < -_NEGATIVE_CORRELATION
