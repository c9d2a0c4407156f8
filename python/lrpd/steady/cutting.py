"""The one cut of a solution, to a given rank or to the least that meets a tolerance."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from .._errors import warn
from ..covariance.base import Covariance
from ..covariance.compression import with_even_diagonal
from ..covariance.fa import FA
from ..covariance.factors import Factors
from ..covariance.isotropic import Isotropic
from ..covariance.low_rank import LowRank
from ..covariance.ppca import PPCA
from ..linalg import small
from ..linalg.bases import widened
from ..linalg.draws import probes
from ..linalg.tall import Sweep
from ..models.algebraic import Algebraic
from ..riccati.adapt import Adapt
from ..riccati.whole import on_axes
from .goal import Goal

_ALWAYS_WHOLE = 64  # up to this dimension a cut saves nothing, and would cost small states digits
_SAFETY = 0.75  # for the error of an estimated residual
_TRUNCATION_SHARE = 0.5  # of rtol; the rest is for the search
_NEAR_ENOUGH = 0.05  # of the least rank
_ROUNDS = 30  # of the search for a better FA, after which it gains little
_FEW_FACTORS = 16  # FA is tried on a dense solution up to this rank, as its cut is costly


def cut_for(whole: Factors, equation: Algebraic, goal: Goal) -> Covariance:
    if goal.adapt is not None:
        return cut_within(whole, None if goal.start is None else type(goal.start), goal.adapt)
    if goal.start is not None:
        return cut_to(whole, type(goal.start), goal.start.rank)

    def fits(P: Covariance) -> bool:
        return equation.rough_residual(P._factors) <= _SAFETY * goal.rtol

    dim, forms = whole.L.rows, _forms_for(whole)
    if forms == [LowRank]:
        return _truncated(whole, equation, _TRUNCATION_SHARE * goal.rtol * equation.size)
    if dim > _ALWAYS_WHOLE:
        for form in forms:
            limit = min(whole.L.cols, _FEW_FACTORS if form is FA and len(forms) > 1 else dim // 2)
            if fits(cut_to(whole, form, limit)) and (P := _least(whole, form, limit, fits)):
                return P
    return cut_to(whole, forms[0], whole.L.cols)


def cut_within(whole: Factors, form: type[Covariance] | None, adapt: Adapt) -> Covariance:
    """Half of the tolerance is left to the error of `whole` itself."""
    dim, size = whole.L.rows, whole.norm()
    forms = _forms_for(whole) if form is None else [form]
    if form in (PPCA, FA) and adapt.switch_form:
        forms = [PPCA, FA]
    allowed = 0.5 * adapt.tol * size

    def error(P: Covariance) -> float:
        return whole.distance(P._factors)

    best, limit = None, min(adapt.max_rank or dim, whole.L.cols)
    for each in forms:
        most = limit if best is None else best.rank - 1
        if issubclass(each, Isotropic) and not np.ndim(whole.D):
            best = _least_by_spectrum(whole, each, most, allowed) or best
        elif most:
            most = min(most, _FEW_FACTORS) if each is FA and best is not None else most
            best = _least(whole, each, most, lambda P: error(P) <= allowed) or best
    if best is not None:
        return best
    cuts = (cut_to(whole, form, limit) for form in forms)
    P, lost = min(((cut, error(cut)) for cut in cuts), key=lambda pair: pair[1])
    if lost > adapt.tol * size:
        warn(
            f"the rank {limit} loses {lost / size:.2g} of the solution, and so misses "
            f"tol={adapt.tol:g}; raise max_rank or tol, or take a form with a diagonal"
        )
    return P


def cut_to(whole: Factors, form: type[Covariance], rank: int) -> Covariance:
    dim = whole.L.rows
    if rank == dim:
        return on_axes(form, whole.to_dense())
    if form is not FA:
        whole = with_even_diagonal(whole, rank) if np.ndim(whole.D) else whole
    cut = form._cut(padded(whole, rank), rank).kept
    return cut._improved(whole, _ROUNDS) if isinstance(cut, FA) else cut


def _truncated(whole: Factors, equation: Algebraic, tolerance: float) -> LowRank:
    """Without the most eigenpairs whose loss changes the mismatch by no more than `tolerance`.

    Losing Σ λ u uᵀ changes it by Σ λ (a bᵀ + b aᵀ), for a = (A − L C) u and b = E u. In discrete
    time they are ½ (A − L C − I) u and (A − L C + I) u.
    """
    values, vectors = small.eigh(whole.K)
    U = (whole.L @ vectors).stored()
    a, b = equation.closed_loop(whole).apply(U), equation.E.apply(U)
    if equation.discrete:
        a, b = (a - b).scaled(0.5), a + b
    a = a @ np.diag(values / (tolerance or 1.0))
    with Sweep(U.rows) as sweep:
        aa, bb, ab = sweep.inner(a, a), sweep.inner(b, b), sweep.inner(a, b)
    squares = 2.0 * (aa * bb + ab * ab.T).cumsum(axis=0).cumsum(axis=1).diagonal()
    first = int(np.argmax(np.r_[squares[:-1], np.inf] > bool(tolerance)))
    kept = np.ascontiguousarray(U.array()[:, first:])
    return LowRank._assemble(kept, np.diag(values[first:]), 0.0)


def padded(P: Factors, width: int) -> Factors:
    """On an orthonormal basis of at least this width."""
    rng = np.random.default_rng(width)
    while P.L.cols < width:
        P = P.on(widened(P.L, probes(P.L.rows, width - P.L.cols, rng)))
    return P


def _forms_for(whole: Factors) -> list[type[Covariance]]:
    """The simplest first."""
    if whole.L.cols == whole.L.rows:
        return [LowRank, PPCA, FA]
    return [LowRank if small.is_zero(whole.D) else PPCA if np.ptp(whole.D) == 0.0 else FA]


def _least(
    whole: Factors, form: type[Covariance], limit: int, fits: Callable[[Covariance], bool]
) -> Covariance | None:
    """In ever larger steps, and then by bisection."""
    too_low, best = 0, cut_to(whole, form, 1)
    while not fits(best):
        if best.rank == limit:
            return None
        too_low, best = best.rank, cut_to(whole, form, min(4 * best.rank, limit))
    while best.rank - too_low > max(_NEAR_ENOUGH * best.rank, 1):
        P = cut_to(whole, form, (too_low + best.rank) // 2)
        too_low, best = (too_low, P) if fits(P) else (P.rank, best)
    return best


def _least_by_spectrum(
    whole: Factors, form: type[Isotropic], limit: int, allowed: float
) -> Covariance | None:
    """For an even diagonal, the eigenvalues alone tell what each rank loses."""
    dim, shift = whole.L.rows, float(whole.D)
    values, unlisted = small.eigh(whole.K)[0] + shift, dim - whole.L.cols

    def fits(rank: int) -> bool:
        keep, level = form._select(values, unlisted * shift, dim, rank)
        lost = np.r_[np.delete(values, keep) - level, (shift - level) * unlisted**0.5]
        return small.norm(lost) <= allowed

    rank = 1 + bisect_left(range(1, limit + 1), True, key=fits)
    return cut_to(whole, form, rank) if rank <= limit else None
