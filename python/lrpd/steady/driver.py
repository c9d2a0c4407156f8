"""`steady_state`: selects solvers, tries them in turn, and truncates the solution."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import ClassVar

import numpy as np

from .._errors import IntegrationError, warn
from ..arguments import checks
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of
from ..covariance.gaussian import require_covariance
from ..covariance.spectral import PPCA
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..factors.forms import FA_FORM, LOW_RANK_FORM, Form
from ..filtering.predict.noise import WORKING_RANKS
from ..linalg import small
from ..linalg.precision import TINY_DENSE
from ..linalg.roots import correlations
from ..linalg.sweep import Sweep
from ..linalg.tall import tall
from ..models.algebraic import Algebraic
from ..models.model import ContinuousModel, DiscreteModel, matrices_of
from ..models.state_maps import refuse_system
from ..processes.boundary import collective
from ..riccati.adapt import (
    FEW_FACTORS,
    TRUNCATION_SHARE,
    Adapt,
    checked_adapt,
    forms_for,
    least_rank,
    truncate_to_rank,
    truncate_to_tolerance,
)
from ..riccati.driver import checked_rtol
from .dense import BOUNDARY_ERROR, MEDIUM_DIM, DenseSolver
from .iterative import IterativeSolver
from .limit import NoLimit
from .poles import MAX_DENSE_DIM, SMALL_DIM, undetectable_pole
from .problem import (
    SOLVER_SHARE,
    Candidate,
    ErrorEstimate,
    Solver,
    SteadyProblem,
    assess,
    shortfall,
)
from .radi import RadiSolver

_EQUAL_TIME = 24  # working ranks, up to which dimension a dense solve is as fast as an iteration
_NEGATIVE_CORRELATION = 1e-3  # an eigenvalue in each state's own units that is no rounding error


@collective
def steady_state(
    model: ContinuousModel | DiscreteModel,
    P0: Covariance | None = None,
    *,
    rtol: float = 1e-8,
    adapt: Adapt | None = None,
) -> Covariance:
    """Find the limit of a constant model's covariance.

    This solves the algebraic Riccati equation, or without C a Lyapunov equation, as for a Gramian.

    Parameters
    ----------
    model : ContinuousModel or DiscreteModel
        The matrices of the equation.
    P0 : Covariance, optional
        With it, the result is the limit from `P0`, truncated once to its form and rank. Without
        it, the result is the covariance of `lqe`, or without C the limit from zero, in the form
        and rank that meet `rtol`.
    rtol : float, default 1e-8
        The bound on the residual, before any truncation to `P0` or by `adapt`.
    adapt : Adapt, optional
        Truncates to the least rank that meets its tolerance.

    Returns
    -------
    Covariance
        The limit. For a `DiscreteModel` it is the covariance before an update.

    Raises
    ------
    IntegrationError
        If there is no limit. Its `partial` is the last covariance.

    Warns
    -----
    AccuracyWarning
        If the residual is above `rtol`. Above 256 states, the solver for a Q of high rank instead
        aims at the best that `P0` or `adapt` allow, and warns if it is clearly worse.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> model = lrpd.ContinuousModel(A=-np.arange(1.0, 5.0), Q=12.0)
    >>> lrpd.steady_state(model).diagonal().round(2).tolist()
    [6.0, 3.0, 2.0, 1.5]
    """
    return solve(problem_of(model, P0, rtol, adapt, stabilising=P0 is None))[0]


def problem_of(
    model: ContinuousModel | DiscreteModel,
    P0: Covariance | None,
    rtol: float,
    adapt: Adapt | None,
    *,
    stabilising: bool,
) -> SteadyProblem:
    """The checked arguments. Only a model with sensors can have a `stabilising` solution."""
    refuse_system(model, "model")
    kinds = ContinuousModel, DiscreteModel
    checks.instance(model, "model", kinds, "a ContinuousModel or a DiscreteModel")
    matrices = matrices_of(model)
    if P0 is not None:
        require_covariance(P0, "P0")
        matrices.require_dim(P0.dim, "P0")
    rtol, adapt = checked_rtol(rtol), checked_adapt(adapt)
    equation = matrices.algebraic(0, (matrices.dim or 1) if P0 is None else P0.dim)
    return SteadyProblem(equation, P0, rtol, adapt, stabilising and "C" in matrices)


def select_solvers(problem: SteadyProblem) -> list[Solver]:
    """The solvers to try, in order.

    `DenseSolver` is exact, and takes O(d³). `RadiSolver` meets rtol at a cost linear in d, but
    needs a Q of low rank. `IterativeSolver` takes any Q at a cost linear in d, but aims only at
    what the rank of the result can hold. As it follows the covariance in time, it also finds a
    limit that is not stabilising, or tells why there is none. So it comes after a dense solve too.

    Once any solver has given a candidate, only the dense one may still replace it.
    """
    dim, working_rank = problem.equation.dim, problem.working_ranks[0]
    if dim <= SMALL_DIM or problem.rank == dim:
        return [DenseSolver(), IterativeSolver(max_doublings=0, cayley=False)]

    fast: list[Solver] = []
    if _has_low_rank_noise(problem.equation):
        fast.append(RadiSolver())
    if problem.stabilising and problem.is_semidefinite:
        fast.append(StabilisabilityCheck())

    if dim < WORKING_RANKS * working_rank:  # an iteration would take as much memory
        dense_first = True
    elif dim > MAX_DENSE_DIM:
        return [*fast, IterativeSolver()]
    elif problem.finite_horizon:  # a regulator: its low-rank steps are cheap, but may miss `adapt`
        dense_first = dim <= MEDIUM_DIM or problem.adapt is not None
    else:
        dense_first = dim <= MEDIUM_DIM or dim < _EQUAL_TIME * working_rank

    if dense_first:
        return [*fast, DenseSolver(), IterativeSolver(max_doublings=0)]
    # A second doubling of the working rank would cost more than the dense solve.
    return [*fast, IterativeSolver(max_doublings=1), DenseSolver()]


def solve(problem: SteadyProblem) -> tuple[Covariance, Candidate, str]:
    """The truncated solution, the candidate that it comes from, and the name of its solver.

    It warns of whatever falls short.
    """
    if not problem.equation.discrete:
        problem.equation.precision  # noqa: B018 (raises if N is singular)
    candidate, method, no_limit = None, "", None
    for solver in select_solvers(problem):
        if candidate is None or solver.replaces_candidate:
            try:
                if (found := solver.solve(problem)) is not None:
                    candidate, method = found, solver.name
            except NoLimit as error:
                no_limit = error
        if candidate is not None and assess(problem, candidate).is_accepted:
            break
    if candidate is None:
        raise _no_solution(problem, no_limit)
    if not problem.is_semidefinite and _is_indefinite(candidate.P):
        raise ValueError(
            "the weights are indefinite, and so is the stabilising solution X, but a cost must be "
            "positive semi-definite; raise the weight Q until Q − S R⁻¹Sᵀ is"
        )
    result, warnings = _truncate(problem, candidate.P), assess(problem, candidate).warnings
    if not isinstance(candidate.error, ErrorEstimate):
        is_chosen = problem.start is None and problem.adapt is None
        message = shortfall(problem, candidate, factors_of(result) if is_chosen else candidate.P)
        warnings = [message, *warnings] if message else warnings
    for message in warnings:
        warn(message)
    return result, candidate, method


class StabilisabilityCheck:
    """Solves nothing, but raises at once where the slow solvers would fail after all their work."""

    name: ClassVar[str] = ""
    replaces_candidate: ClassVar[bool] = False

    def solve(self, problem: SteadyProblem) -> None:
        if (pole := undetectable_pole(problem.equation)) is not None:
            fault = f"{problem.terms.missing} the pole {pole:.3g} of A"
            message = f"there is no stabilising feedback: {fault}"
            raise IntegrationError(f"{message}; {_advice(problem)}", problem.start)


def _advice(problem: SteadyProblem) -> str:
    if problem.start is None and not problem.stabilising:
        return (
            "a Gramian needs a stable model, and if that is large and lightly damped, a P0 of "
            "high rank"
        )
    need = problem.terms.sensed
    return (
        f"every mode that does not decay must be {need}, by more than rounding error, and the rank "
        "must be high enough to hold those that behave differently from the rest, as all "
        "lightly damped ones do"
    )


def _has_low_rank_noise(equation: Algebraic) -> bool:
    with suppress(np.linalg.LinAlgError):  # N may be singular in discrete time
        equation = equation.uncorrelated
    return equation.noise_root is not None


def _no_solution(problem: SteadyProblem, no_limit: NoLimit | None) -> Exception:
    """The error for a problem that no solver has solved."""
    equation = problem.equation
    if no_limit is not None:
        like = problem.start or PPCA.identity(equation.dim, 1, rng=0)
        last = truncate_to_rank(no_limit.last, form_of(like), like.rank)
        return IntegrationError(f"no steady state was found: {no_limit}; {_advice(problem)}", last)
    try:
        equation.precision  # noqa: B018 (raises if N is singular)
    except np.linalg.LinAlgError:
        return ValueError(
            "R is singular, and no stabilising solution was found; give every input a weight"
        )
    if equation.dim > MAX_DENSE_DIM:
        return ValueError(
            "no stabilising solution was found for these indefinite weights. Beyond "
            f"{MAX_DENSE_DIM} states they need a Q of low rank, few inputs and a sparse A; "
            "otherwise raise Q until Q − S R⁻¹Sᵀ is positive semi-definite"
        )
    return ValueError(
        "the weights are indefinite, and there is no stabilising solution; check that B reaches "
        "every unstable mode, and raise Q until Q − S R⁻¹Sᵀ is positive semi-definite"
    )


def _is_indefinite(P: Factors) -> bool:
    """Whether P has a negative eigenvalue beyond a solver's error, also in each state's units."""
    projection = P.projected()
    values = small.eigenvalues(projection)
    if values[0] < -BOUNDARY_ERROR * abs(values[-1]):
        return True
    if P.rank < P.dim:
        return False
    return small.lowest_eigenvalue(correlations(projection)[0]) < -_NEGATIVE_CORRELATION


def _truncate(problem: SteadyProblem, P: Factors) -> Covariance:
    """P at the rank that `adapt` asks for, or else `start`, or else `rtol` in the residual."""
    equation, start = problem.equation, problem.start
    if problem.adapt is not None:
        return truncate_to_tolerance(P, None if start is None else form_of(start), problem.adapt)
    if start is not None:
        return truncate_to_rank(P, form_of(start), start.rank)
    forms = forms_for(P)
    if forms == [LOW_RANK_FORM]:
        return _drop_eigenpairs(equation, P, TRUNCATION_SHARE * problem.goal * equation.noise_norm)

    def fits(form: Form, rank: int) -> bool:
        truncated = factors_of(truncate_to_rank(P, form, rank))
        try:
            return equation.rough_residual(truncated) <= SOLVER_SHARE * problem.goal
        except np.linalg.LinAlgError:  # too low a rank leaves N + C P Cᵀ singular
            return False

    can_fit = P.dim > TINY_DENSE and equation.rough_residual(P) <= SOLVER_SHARE * problem.goal
    for form in forms if can_fit else []:
        limit = min(P.rank, FEW_FACTORS if form == FA_FORM and len(forms) > 1 else P.dim // 2)
        # Most solutions fit no rank, which the limit shows at once.
        if fits(form, limit) and (rank := least_rank(partial(fits, form), limit)):
            return truncate_to_rank(P, form, rank)
    return truncate_to_rank(P, forms[0], P.rank)


def _drop_eigenpairs(equation: Algebraic, P: Factors, tolerance: float) -> Covariance:
    """A P of low rank without its smallest eigenpairs, at a change of `tolerance` in the residual.

    Dropping Σ λ u uᵀ changes the residual by Σ λ (a bᵀ + b aᵀ), for a = (A − L C) u and b = E u, or
    in discrete time a = ½ (A − L C − I) u and b = (A − L C + I) u. So three Gram matrices give the
    norm of the change at every rank.
    """
    values, vectors = small.eigh(P.K)
    U = (P.L @ vectors).stored()
    a, b = equation.closed_loop(P).apply(U), equation.E.apply(U)
    if equation.discrete:
        a, b = (a - b).scaled(0.5), a + b
    a = a @ np.diag(values / (tolerance or 1.0))  # in units of the tolerance, against overflow
    with Sweep(U.rows) as sweep:
        aa, bb, ab = sweep.inner(a, a), sweep.inner(b, b), sweep.inner(a, b)
    squares = 2.0 * (aa * bb + ab * ab.T).cumsum(axis=0).cumsum(axis=1).diagonal()
    changes = np.r_[0.0, squares]  # for each number of eigenpairs that are dropped
    rank = least_rank(lambda rank: changes[P.rank - rank] <= bool(tolerance), P.rank, P.rank)
    first = P.rank - (rank or P.rank)
    kept = np.ascontiguousarray(U.array()[:, first:])
    return covariance_of(LOW_RANK_FORM, Factors(tall(kept), np.diag(values[first:]), ABSENT))
