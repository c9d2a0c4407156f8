"""Regulators for a finite horizon, whose cost follows a Riccati equation backwards in time.

In continuous time that is a run of `riccati/`. In discrete time it is the recursion of the dual
filter, in dense or in low-rank steps as `select_solvers` decides, and each cost is truncated once.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._errors import IntegrationError
from .._progress import progress_bar
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of, of_dense
from ..covariance.spectral import PPCA
from ..factors.factors import Factors
from ..factors.forms import PPCA_FORM, padded
from ..linalg.memory import require_memory
from ..models.algebraic import Algebraic
from ..models.equation import Equations
from ..models.schedule import Memo
from ..operators.base import Operator
from ..operators.composite import add, congruence, multiply
from ..operators.inverse import invert
from ..operators.krylov import largest_eigenvalue
from ..operators.norms import rough_frobenius
from ..riccati.accuracy import Accuracy
from ..riccati.adapt import Adapt, truncate_to_rank, truncate_to_tolerance
from ..riccati.driver import RiccatiRun, Solution
from ..riccati.dual import ExactSolution
from ..riccati.stepping import Breakdown, overflow_as_breakdown
from ..steady.dense import DenseEquation, DenseSolver
from ..steady.driver import select_solvers
from ..steady.limit import Recursion
from ..steady.poles import SMALL_DIM
from ..steady.problem import Candidate, ErrorEstimate, SteadyProblem, assess, first_accepted
from .exact import Transformed, check_and_refine, discrete_costs
from .regulator import Plant, Regulator


def zero_final_cost(
    dim: int, rtol: float, adapt: Adapt | None, *, discrete: bool
) -> tuple[Covariance, Adapt | None]:
    """A final cost of zero, and the `Adapt` that chooses the ranks from there."""
    if adapt is None and dim <= SMALL_DIM:
        return of_dense(PPCA_FORM, np.zeros((dim, dim)), dim), None
    return PPCA.identity(dim, 1, 0.0, rng=0), adapt or Adapt(rtol, switch_form=not discrete)


def continuous_regulator(
    plant: Plant,
    X: Covariance,
    grid: Array,
    rtol: float,
    adapt: Adapt | None,
    accuracy: Accuracy,
    progress: bool,
) -> Regulator:
    """The regulator with the final cost X, and with a cost at each time of the `grid`."""
    _require_room(len(grid), X, adapt, "times")
    mass_varies = plant.varies("E")
    equation = plant.dual_without_mass if mass_varies else plant.dual
    equations = Equations(lambda back: equation(-back, X.dim), plant.is_varying)
    start, end = -float(grid[-1]), -float(grid[0])
    last, exact_final = X, None
    if mass_varies:
        exact_final = congruence(plant.at("E", -start, X.dim), factors_of(X).operator())
        last = _nearest_like(X, exact_final)
        if accuracy.check == "auto" and X.rank < X.dim:  # more is truncated than the run knows
            accuracy = replace(accuracy, check=True)
    run = RiccatiRun(
        equations, last, start, end, accuracy, rtol=rtol, adapt=adapt, exact_start=exact_final
    )

    def inverse_mass(t: float) -> Operator:
        return invert(plant.at("E", t, X.dim), "E")

    def regulator(solution: Solution) -> Regulator:
        costs = solution.covariances[::-1]
        reached = grid[len(grid) - len(costs) :]
        if mass_varies:
            earlier = zip(reached[:-1].tolist(), costs, strict=False)
            costs = [*(_transformed(P, inverse_mass(t)) for t, P in earlier), X]
        return Regulator(plant, reached, costs)

    def exact(n: int) -> ExactSolution:
        cost = run.exact(-float(grid[n]))
        return Transformed(cost, (T := inverse_mass(grid[n])).T, T) if mass_varies else cost

    try:
        result = regulator(run.finish(-grid[::-1], None, progress))
    except IntegrationError as error:
        raise IntegrationError(f"in reversed time, {error}", regulator(error.partial)) from None
    if not (run.is_checked or accuracy.refine):
        return result
    return check_and_refine(result, exact, accuracy, run.is_checked, progress)


def _require_room(count: int, X: Covariance, adapt: Adapt | None, name: str) -> None:
    remedy = f"pass fewer {name}, or none for an infinite horizon"
    require_memory(count * X.dim * (1 if adapt else X.rank), "the costs to go", remedy)


def _transformed(X: Covariance, T: Operator) -> Covariance:
    """Tᵀ X T, as nearly as the form and rank of X allow."""
    return _nearest_like(X, congruence(T, factors_of(X).operator()))


def _nearest_like(X: Covariance, H: Operator) -> Covariance:
    """The matrix of the form and rank of X that is nearest to H."""
    return covariance_of(form_of(X), form_of(X).nearest(H, X.dim, X.rank))


def discrete_regulator(
    plant: Plant,
    X: Covariance,
    steps: int,
    rtol: float,
    adapt: Adapt | None,
    accuracy: Accuracy,
    progress: bool,
) -> Regulator:
    """The regulator with the final cost X. Each gain comes from the untruncated cost."""
    _require_room(steps, X, adapt, "steps")
    costs, gains, next_cost, discarded = [X], list[Array](), factors_of(X), 0.0

    def regulator() -> Regulator:
        complete = len(gains) == len(costs) - 1 and len({K.shape for K in gains}) == 1
        feedback = np.array(gains[::-1]) if complete else None
        return Regulator(plant, np.arange(steps + 1.0)[-len(costs) :], costs[::-1], feedback)

    problem = SteadyProblem(plant.algebraic(steps - 1, X.dim), X, rtol, adapt, finite_horizon=True)
    equations = (plant.convex(step, X.dim) for step in reversed(range(steps)))
    if isinstance(select_solvers(problem)[0], DenseSolver):
        recursion = _dense_steps(equations, factors_of(X))
    else:
        recursion = _low_rank_steps(equations, factors_of(X), problem)
    with progress_bar(progress, "Riccati", steps) as report:
        try:
            for untruncated, loss in recursion:
                if (equation := plant.algebraic(steps - len(costs), X.dim)).has_few_sensors:
                    gains.append(equation.gain(next_cost).to_dense(equation.count).T)
                elif len(costs) == steps:  # the gain comes from the truncated cost
                    loss += next_cost.distance(factors_of(costs[-1])) / (next_cost.norm() or 1.0)
                next_cost, discarded = untruncated, discarded + loss
                if adapt is None:
                    costs.append(truncate_to_rank(untruncated, form_of(X), X.rank))
                else:
                    costs.append(truncate_to_tolerance(untruncated, form_of(X), adapt))
                report(len(costs) - 1)
        except np.linalg.LinAlgError:
            raise np.linalg.LinAlgError(
                f"R + BᵀX B is singular at step {steps - len(costs)}; give every input a "
                "positive weight in R"
            ) from None
        except Breakdown as cause:
            message = f"{len(costs)} steps before the horizon, the cost {cause}"
            raise IntegrationError(message, regulator()) from None

    def growth() -> float:
        """The logarithm of the factor by which the steps can amplify an error."""
        A = [plant.at("A", k, X.dim) for k in range(steps if plant.varies("A") else 1)]
        factors = [max(largest_eigenvalue(multiply(a.T, a)), 1.0) for a in A]
        return steps * float(np.log(factors).mean())

    result, is_checked = regulator(), accuracy.checks(discarded, growth)
    if not discarded:  # each cost is then the exact one, truncated as well as it can be
        accuracy = Accuracy(accuracy.check, refine=False)
    if not (is_checked or accuracy.refine):
        return result
    exact = discrete_costs(plant, result.costs)
    return check_and_refine(result, exact, accuracy, is_checked, progress)


def _dense_steps(equations: Iterable[Algebraic], P: Factors) -> Iterator[tuple[Factors, float]]:
    """Yields the cost after each step from P, and zero for what the step has lost."""
    dense_of = Memo(DenseEquation.of)
    for dense in map(dense_of, equations):
        with overflow_as_breakdown("overflows; check that B reaches the unstable modes of A"):
            P = dense.from_balanced(dense.step(dense.to_balanced(P)))
        yield P, 0.0


def _low_rank_steps(
    equations: Iterable[Algebraic], P: Factors, problem: SteadyProblem
) -> Iterator[tuple[Factors, float]]:
    """Yields the cost after each step from P, and the share of it that the working rank has lost.

    With `adapt`, a step that is not accepted is taken again at twice the rank.
    """
    ranks = problem.working_ranks if problem.adapt else problem.working_ranks[:1]
    recursion_of = Memo(Recursion)

    def attempt(equation: Algebraic, P: Factors, rank: int) -> Candidate:
        nonlocal ranks
        ranks = ranks[ranks.index(rank) :]  # later steps start at this rank
        after = recursion_of(equation, rank).step(padded(P, rank)).orthonormalized()
        exact = add(equation.residual_matrix(P), P.operator())
        lost = rough_frobenius(add(exact, after.operator().scaled(-1.0)), P.dim)
        loss = lost and lost / after.norm()
        return Candidate(after, ErrorEstimate(loss, loss, avoidable=0.0))

    for equation in equations:
        candidate = first_accepted(problem, map(partial(attempt, equation, P), ranks))
        if not assess(problem, candidate).is_accepted:
            ranks = ranks[:1]  # doubling has failed once, and is not tried again
        assert isinstance(candidate.error, ErrorEstimate)
        P = candidate.P
        yield P, candidate.error.untruncated
