"""The one cut of a solution, to a given rank or to the least that meets a tolerance."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from .._errors import warn
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of, of_dense
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..factors.forms import FA_FORM, LOW_RANK_FORM, PPCA_FORM, Form, SpectralForm
from ..linalg import small
from ..linalg.sweep import Sweep
from ..linalg.tall import tall
from ..models.algebraic import Algebraic
from ..riccati.adapt import Adapt
from .goal import Goal

_ALWAYS_WHOLE = 64  # up to this dimension a cut saves nothing, and would cost small states digits
_SAFETY = 0.75  # for the error of an estimated residual
_TRUNCATION_SHARE = 0.5  # of rtol; the rest is for the search
_NEAR_ENOUGH = 0.05  # of the least rank
_FEW_FACTORS = 16  # FA_FORM is tried on a dense solution up to this rank, as its cut is costly
_LEAP = 4  # of the rank, as each cut costs a search


def cut_for(untruncated: Factors, equation: Algebraic, goal: Goal) -> Covariance:
    if goal.adapt is not None:
        return cut_within(
            untruncated, None if goal.start is None else form_of(goal.start), goal.adapt
        )
    if goal.start is not None:
        return cut_to(untruncated, form_of(goal.start), goal.start.rank)

    def fits(P: Covariance) -> bool:
        return equation.rough_residual(factors_of(P)) <= _SAFETY * goal.rtol

    dim, forms = untruncated.L.rows, _forms_for(untruncated)
    if forms == [LOW_RANK_FORM]:
        return _truncated(untruncated, equation, _TRUNCATION_SHARE * goal.rtol * equation.size)
    if dim > _ALWAYS_WHOLE:
        for form in forms:
            limit = min(
                untruncated.L.cols, _FEW_FACTORS if form == FA_FORM and len(forms) > 1 else dim // 2
            )
            if fits(cut_to(untruncated, form, limit)) and (
                P := _least(untruncated, form, limit, fits)
            ):
                return P
    return cut_to(untruncated, forms[0], untruncated.L.cols)


def cut_within(untruncated: Factors, form: Form | None, adapt: Adapt) -> Covariance:
    """Half of the tolerance is left to the error of `untruncated` itself."""
    dim, size = untruncated.L.rows, untruncated.norm()
    forms = _forms_for(untruncated) if form is None else [form]
    if form in (PPCA_FORM, FA_FORM) and adapt.switch_form:
        forms = [PPCA_FORM, FA_FORM]
    allowed = 0.5 * adapt.tol * size

    def error(P: Covariance) -> float:
        return untruncated.distance(factors_of(P))

    best, limit = None, min(adapt.max_rank or dim, untruncated.L.cols)
    for each in forms:
        most = limit if best is None else best.rank - 1
        if isinstance(each, SpectralForm) and _is_even(untruncated.D):
            best = _least_by_spectrum(untruncated, each, most, allowed) or best
        elif most:
            most = min(most, _FEW_FACTORS) if each == FA_FORM and best is not None else most
            best = _least(untruncated, each, most, lambda P: error(P) <= allowed) or best
    if best is not None:
        return best
    cuts = (cut_to(untruncated, form, limit) for form in forms)
    P, lost = min(((cut, error(cut)) for cut in cuts), key=lambda pair: pair[1])
    if lost > adapt.tol * size:
        warn(
            f"the rank {limit} loses {lost / size:.2g} of the solution, and so misses "
            f"tol={adapt.tol:g}; raise max_rank or tol, or take a form with a diagonal"
        )
    return P


def cut_to(untruncated: Factors, form: Form, rank: int) -> Covariance:
    dim = untruncated.L.rows
    if rank == dim:
        return of_dense(form, untruncated.to_dense(), dim)
    return covariance_of(form, form.best_approximation(untruncated, rank))


def _truncated(untruncated: Factors, equation: Algebraic, tolerance: float) -> Covariance:
    """Without the most eigenpairs whose loss changes the mismatch by no more than `tolerance`.

    Losing Σ λ u uᵀ changes it by Σ λ (a bᵀ + b aᵀ), for a = (A − L C) u and b = E u. In discrete
    time they are ½ (A − L C − I) u and (A − L C + I) u.
    """
    values, vectors = small.eigh(untruncated.K)
    U = (untruncated.L @ vectors).stored()
    a, b = equation.closed_loop(untruncated).apply(U), equation.E.apply(U)
    if equation.discrete:
        a, b = (a - b).scaled(0.5), a + b
    a = a @ np.diag(values / (tolerance or 1.0))
    with Sweep(U.rows) as sweep:
        aa, bb, ab = sweep.inner(a, a), sweep.inner(b, b), sweep.inner(a, b)
    squares = 2.0 * (aa * bb + ab * ab.T).cumsum(axis=0).cumsum(axis=1).diagonal()
    first = int(np.argmax(np.r_[squares[:-1], np.inf] > bool(tolerance)))
    kept = np.ascontiguousarray(U.array()[:, first:])
    return covariance_of(LOW_RANK_FORM, Factors(tall(kept), np.diag(values[first:]), ABSENT))


def _forms_for(untruncated: Factors) -> list[Form]:
    """The simplest first."""
    if untruncated.L.cols == untruncated.L.rows:
        return [LOW_RANK_FORM, PPCA_FORM, FA_FORM]
    return [
        LOW_RANK_FORM
        if untruncated.D.is_absent
        else PPCA_FORM
        if _is_even(untruncated.D)
        else FA_FORM
    ]


def _is_even(D: Diag) -> bool:
    least, most = D.extent()
    return least == most


def _least(
    untruncated: Factors, form: Form, limit: int, fits: Callable[[Covariance], bool]
) -> Covariance | None:
    """In ever larger steps, and then by bisection."""
    too_low, best = 0, cut_to(untruncated, form, 1)
    while not fits(best):
        if best.rank == limit:
            return None
        too_low, best = best.rank, cut_to(untruncated, form, min(_LEAP * best.rank, limit))
    while best.rank - too_low > max(_NEAR_ENOUGH * best.rank, 1):
        P = cut_to(untruncated, form, (too_low + best.rank) // 2)
        too_low, best = (too_low, P) if fits(P) else (P.rank, best)
    return best


def _least_by_spectrum(
    untruncated: Factors, form: SpectralForm, limit: int, allowed: float
) -> Covariance | None:
    """For an even diagonal, the eigenvalues alone tell what each rank loses."""
    dim, shift = untruncated.L.rows, untruncated.D.mean()
    values, unlisted = small.eigh(untruncated.K)[0] + shift, dim - untruncated.L.cols

    def fits(rank: int) -> bool:
        keep, s = form.select(values, unlisted * shift, dim, rank)
        lost = np.r_[np.delete(values, keep) - s, (shift - s) * unlisted**0.5]
        return small.norm(lost) <= allowed

    rank = 1 + bisect_left(range(1, limit + 1), True, key=fits)
    return cut_to(untruncated, form, rank) if rank <= limit else None
