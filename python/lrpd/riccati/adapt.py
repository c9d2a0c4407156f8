"""The choice of a rank: the least one at which a truncation meets a tolerance.

`least_rank` is the search. `RankControl` applies it to the steps of a Riccati run, and
`truncate_to_tolerance` to a finished solution.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cache, partial

import numpy as np

from .._errors import warn
from ..arguments import checks
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, of_dense
from ..factors.factors import Factors
from ..factors.forms import FA_FORM, LOW_RANK_FORM, PPCA_FORM, Form, SpectralForm, Truncation
from ..linalg import small
from ..linalg.precision import CHAIN_ROUNDING

TRUNCATION_SHARE = 0.5  # of a tolerance; the rest is left to the solution that is truncated
FEW_FACTORS = 16  # where another form will do, FA is tried up to this rank, as its fit is costly

_DEFAULT_RANK_LIMIT = 512  # beyond it the small problem takes seconds a step
_DEFAULT_BASIS_NUMBERS = 2**25  # 256 MiB for U; a step needs about ten times that


@dataclass(frozen=True)
class Adapt:
    """A request that a solver choose the rank, to meet a tolerance.

    Parameters
    ----------
    tol : float
        The most relative error that the result may have, between 0 and 1.
    max_rank : int, optional
        The highest rank: by default 512, or less where U would pass 256 MiB. The solver warns if
        this keeps it from `tol`.
    switch_form : bool, default False
        Whether PPCA becomes FA when that discards clearly less, and FA becomes PPCA when its
        diagonal is isotropic.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.problems.heat(30)
    >>> P = lrpd.steady_state(model, adapt=lrpd.Adapt(0.05))
    >>> bool(P.rank < 30)
    True
    """

    tol: float
    _: KW_ONLY
    max_rank: int | None = None
    switch_form: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checks.positive(self.tol, "tol"))
        if self.tol >= 1.0:
            raise ValueError(f"tol is a relative error and must be below 1, but is {self.tol:g}")
        if self.max_rank is not None:
            object.__setattr__(self, "max_rank", checks.count(self.max_rank, "max_rank"))
        checks.instance(self.switch_form, "switch_form", (bool, np.bool_), "True or False")


def checked_adapt(adapt: Adapt | None) -> Adapt | None:
    if adapt is not None:
        checks.instance(adapt, "adapt", Adapt, "an Adapt, such as Adapt(1e-3), or None")
    return adapt


def default_rank_limit(dim: int) -> int:
    return min(_DEFAULT_RANK_LIMIT, _DEFAULT_BASIS_NUMBERS // dim)


def least_rank(fits: Callable[[int], bool], limit: int, guess: int = 1) -> int | None:
    """The least rank from 1 to `limit` that `fits`, or None if `limit` does not.

    An exponential search from `guess` brackets it, and bisection finds it, in O(log |rank − guess|)
    calls. If a higher rank can fit worse, the result fits but may not be the least.
    """
    low, high, stride = 0, limit + 1, 1  # `low` does not fit, and `high` does or is past the limit
    rank = min(guess, limit)
    while low < rank < high:
        if fits(rank):
            high, rank = rank, max(rank - stride, 1)
        else:
            low, rank = rank, min(rank + stride, limit)
        stride *= 2
    rank = low + 1 + bisect_left(range(low + 1, high), True, key=fits)
    return rank if rank <= limit else None


class RankControl:
    """The rank and the error budget of the steps of one run with `Adapt`."""

    def __init__(self, adapt: Adapt, dim: int, rank: int, horizon: float = 1.0) -> None:
        self.tol = adapt.tol
        self.switch_form = adapt.switch_form
        default = max(rank, default_rank_limit(dim))
        self.limit = min(dim, adapt.max_rank or default)
        self._horizon = horizon

    def budget(self, size: float, change: float, h: float) -> float:
        """What a step may discard: `tol` times its change, or its share of `tol` ‖P‖."""
        share = max(h / self._horizon * size, min(change, size))
        return max(self.tol * share, CHAIN_ROUNDING * size)

    def truncate(
        self, form: Form, untruncated: Factors, current: Truncation, unseen: float, budget: float
    ) -> Truncation:
        """The truncation of least rank that is within `budget`, or else that of the highest rank.

        `current` is a truncation that is at hand. `unseen` is the norm of what lies outside the
        basis of `untruncated`, and so is lost at any rank.
        """

        @cache
        def truncation(rank: int) -> Truncation:
            return current if rank == current.kept.rank else form.truncate(untruncated, rank)

        def fits(rank: int) -> bool:
            return math.hypot(truncation(rank).loss, min(unseen, budget)) <= budget

        limit = min(self.limit, untruncated.rank)
        return truncation(least_rank(fits, limit, current.kept.rank) or limit)

    def warn_if_limited(self, discarded: float) -> None:
        """Warns if the steps at the highest rank have `discarded` clearly more than `tol`."""
        if discarded > 2.0 * self.tol:
            warn(
                f"max_rank={self.limit} kept the run from meeting tol={self.tol:g}: its steps "
                f"discarded {discarded:.2g} in all; raise max_rank or tol"
            )


def truncate_to_rank(P: Factors, form: Form, rank: int) -> Covariance:
    """The covariance of this form and rank that is nearest to P, whose basis is orthonormal."""
    if rank == P.dim:
        return of_dense(form, P.to_dense(), P.dim)
    return covariance_of(form, form.best_approximation(P, rank))


def truncate_to_tolerance(P: Factors, form: Form | None, adapt: Adapt) -> Covariance:
    """P at the least rank that meets `adapt`, in this form or else in the best of `forms_for`.

    Warns if no rank that is allowed meets the tolerance.
    """
    forms = forms_for(P) if form is None else [form]
    if form in (PPCA_FORM, FA_FORM) and adapt.switch_form:
        forms = [PPCA_FORM, FA_FORM]
    size, limit = P.norm(), min(adapt.max_rank or P.dim, P.rank)
    allowed = TRUNCATION_SHARE * adapt.tol * size
    errors = {each: _truncation_errors(P, each) for each in forms}

    def fits(form: Form, rank: int) -> bool:
        return errors[form](rank) <= allowed

    best: tuple[Form, int] | None = None
    for each in forms:
        highest = limit if best is None else best[1] - 1
        if best is not None and each == FA_FORM:
            highest = min(highest, FEW_FACTORS)
        if highest and (rank := least_rank(partial(fits, each), highest)):
            best = each, rank
    if best is not None:
        return truncate_to_rank(P, *best)
    form = min(forms, key=lambda each: errors[each](limit))
    if (error := errors[form](limit)) > adapt.tol * size:
        warn(
            f"the rank {limit} loses {error / size:.2g} of the solution, and so misses "
            f"tol={adapt.tol:g}; raise max_rank or tol, or take a form with a diagonal"
        )
    return truncate_to_rank(P, form, limit)


def forms_for(P: Factors) -> list[Form]:
    """The forms that can hold P exactly, the simplest first."""
    if P.rank == P.dim:
        return [LOW_RANK_FORM, PPCA_FORM, FA_FORM]
    if P.D.is_absent:
        return [LOW_RANK_FORM]
    return [PPCA_FORM if _has_isotropic_diagonal(P) else FA_FORM]


def _has_isotropic_diagonal(P: Factors) -> bool:
    least, most = P.D.extent()
    return least == most


def _truncation_errors(P: Factors, form: Form) -> Callable[[int], float]:
    """The Frobenius error of `truncate_to_rank`, as a function of the rank."""
    if not (isinstance(form, SpectralForm) and _has_isotropic_diagonal(P)):
        return cache(lambda rank: P.distance(factors_of(truncate_to_rank(P, form, rank))))
    # One eigendecomposition then gives the error at every rank.
    shift, unlisted = P.D.mean(), P.dim - P.rank
    values = small.eigenvalues(P.K) + shift

    def error(rank: int) -> float:
        kept, s = form.select(values, unlisted * shift, P.dim, rank)
        return small.norm(np.r_[np.delete(values, kept) - s, (shift - s) * unlisted**0.5])

    return error
