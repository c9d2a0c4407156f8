"""Regulators for a finite horizon. The cost runs backwards from there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._errors import IntegrationError
from .._progress import progress_bar
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of, of_dense
from ..covariance.spectral import PPCA
from ..factors.factors import Factors
from ..factors.forms import PPCA_FORM, padded
from ..models.equation import Equations
from ..models.schedule import Memo
from ..operators.base import Operator
from ..operators.composite import add, congruence, multiply
from ..operators.inverse import invert
from ..operators.krylov import largest_eigenvalue
from ..operators.norms import rough_frobenius, signed_root
from ..riccati.accuracy import Accuracy
from ..riccati.adapt import Adapt, default_rank_limit
from ..riccati.driver import RiccatiRun, Solution
from ..riccati.dual import ExactSolution
from ..riccati.stepping import Breakdown, overflow_as_breakdown
from ..steady.cutting import cut_to, cut_within
from ..steady.direct import DenseEquation
from ..steady.goal import DENSE_IF_CHEAP, DENSE_IF_NEED_BE, DENSE_LIMIT
from ..steady.widening.ladder import working_rank
from ..steady.widening.recursion import Recursion
from .exact import Transformed, discrete_costs, verified
from .plant import Plant
from .regulator import Regulator

Steps: TypeAlias = Iterator[tuple[Factors, float]]  # each cost, and the share that its step lost

_DENSE_SHARE = 4  # where the working rank is more than d over this, dense steps cost less
_STALLED = 0.85  # of the loss: twice the rank that leaves as much is not worth more


def free_end(
    dim: int, rtol: float, adapt: Adapt | None, *, discrete: bool
) -> tuple[Covariance, Adapt | None]:
    """A final cost of zero, and the control of the rank that goes with it."""
    if adapt is None and dim <= DENSE_LIMIT:
        return of_dense(PPCA_FORM, np.zeros((dim, dim)), dim), None
    return PPCA.identity(dim, 1, 0.0, rng=0), adapt or Adapt(rtol, switch_form=not discrete)


def over_times(
    plant: Plant,
    X: Covariance,
    grid: Array,
    rtol: float,
    adapt: Adapt | None,
    accuracy: Accuracy,
    progress: bool,
) -> Regulator:
    moving_mass = plant.varies("E")
    equation = plant.dual_without_mass if moving_mass else plant.dual
    equations = Equations(lambda back: equation(-back, X.dim), plant.is_varying)
    start, end = -float(grid[-1]), -float(grid[0])
    last, exactly = X, None
    if moving_mass:
        exactly = congruence(plant.at("E", -start, X.dim), factors_of(X).operator())
        last = _like(X, exactly)
        if accuracy.check == "auto" and X.rank < X.dim:  # more is truncated than the run knows
            accuracy = replace(accuracy, check=True)
    run = RiccatiRun(
        equations, last, start, end, accuracy, rtol=rtol, adapt=adapt, exact_start=exactly
    )

    def inverse_mass(t: float) -> Operator:
        return invert(plant.at("E", t, X.dim), "E")

    def regulator(solution: Solution) -> Regulator:
        costs = solution.covariances[::-1]
        reached = grid[len(grid) - len(costs) :]
        if moving_mass:
            earlier = zip(reached[:-1].tolist(), costs, strict=False)
            costs = [*(_transformed(P, inverse_mass(t)) for t, P in earlier), X]
        return Regulator(plant, reached, costs)

    def exact(n: int) -> ExactSolution:
        cost = run.exact(-float(grid[n]))
        return Transformed(cost, (T := inverse_mass(grid[n])).T, T) if moving_mass else cost

    try:
        result = regulator(run.finish(-grid[::-1], None, progress))
    except IntegrationError as error:
        raise IntegrationError(f"in reversed time, {error}", regulator(error.partial)) from None
    if not (run.is_checked or accuracy.refine):
        return result
    return verified(result, exact, accuracy, run.is_checked, progress)


def _transformed(X: Covariance, T: Operator) -> Covariance:
    """Tᵀ X T, as nearly as the form and rank of X allow."""
    return _like(X, congruence(T, factors_of(X).operator()))


def _like(X: Covariance, H: Operator) -> Covariance:
    return covariance_of(form_of(X), form_of(X).nearest(H, X.dim, X.rank))


def over_steps(
    plant: Plant, X: Covariance, steps: int, adapt: Adapt | None, accuracy: Accuracy, progress: bool
) -> Regulator:
    costs, gains, later, discarded = [X], list[Array](), factors_of(X), 0.0

    def regulator() -> Regulator:
        complete = len(gains) == len(costs) - 1 and len({K.shape for K in gains}) == 1
        feedback = np.array(gains[::-1]) if complete else None
        return Regulator(plant, np.arange(steps + 1.0)[-len(costs) :], costs[::-1], feedback)

    is_dense = X.dim <= DENSE_LIMIT or _DENSE_SHARE * working_rank(X.rank, X.dim) > X.dim
    if not is_dense and X.dim <= (DENSE_IF_CHEAP if adapt is None else DENSE_IF_NEED_BE):
        is_dense = signed_root(plant.at("Q", steps - 1, X.dim), X.dim) is None
    uncuts = _dense_steps(plant, X, steps) if is_dense else _wide_steps(plant, X, steps, adapt)
    with progress_bar(progress, "Riccati", steps) as report:
        try:
            for untruncated, loss in uncuts:
                if (equation := plant.algebraic(steps - len(costs), X.dim)).has_few_sensors:
                    gains.append(equation.gain(later).to_dense(equation.count).T)
                elif len(costs) == steps:  # the gain comes from the truncated cost
                    loss += later.distance(factors_of(costs[-1])) / (later.norm() or 1.0)
                later, discarded = untruncated, discarded + loss
                if adapt is None:
                    costs.append(cut_to(untruncated, form_of(X), X.rank))
                else:
                    costs.append(cut_within(untruncated, form_of(X), adapt))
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
        A = [plant.at("A", k, X.dim) for k in range(steps if plant.varies("A") else 1)]
        factors = [max(largest_eigenvalue(multiply(a.T, a)), 1.0) for a in A]
        return steps * float(np.log(factors).mean())

    result, is_checked = regulator(), accuracy.checks(discarded, growth)
    if not discarded:  # each cost is then the exact one, truncated as well as it can be
        accuracy = Accuracy(accuracy.check, refine=False)
    if not (is_checked or accuracy.refine):
        return result
    return verified(result, discrete_costs(plant, result.costs), accuracy, is_checked, progress)


def _dense_steps(plant: Plant, X: Covariance, steps: int) -> Steps:
    P, dense_of = factors_of(X), Memo(DenseEquation.of)
    for step in reversed(range(steps)):
        dense = dense_of(plant.convex(step, X.dim))
        with overflow_as_breakdown("overflows; check that B reaches the unstable modes of A"):
            P = dense.outwards(dense.following(dense.inwards(P)))
        yield P, 0.0


def _wide_steps(plant: Plant, X: Covariance, steps: int, adapt: Adapt | None) -> Steps:
    """With `adapt`, a step that loses more than the tolerance is taken again at twice the rank."""
    dim, width = X.dim, working_rank(X.rank, X.dim)
    limit = width
    if adapt is not None:
        limit = working_rank(adapt.max_rank, dim) if adapt.max_rank else default_rank_limit(dim)
    allowed = np.inf if adapt is None else 0.5 * adapt.tol
    P, recursion_of = factors_of(X), Memo(Recursion)
    for step in reversed(range(steps)):
        equation, loss = plant.convex(step, dim), np.inf
        exact = add(equation.mismatch(P), P.operator())
        while True:
            after = recursion_of(equation, width).following(padded(P, width)).orthonormalized()
            lost = rough_frobenius(add(exact, after.operator().scaled(-1.0)), dim)
            loss, before = lost and lost / after.norm(), loss
            if loss <= allowed or width >= limit or loss > _STALLED * before:
                break
            width = min(2 * width, limit)
        limit = width if loss > allowed else limit
        P = after
        yield P, loss
