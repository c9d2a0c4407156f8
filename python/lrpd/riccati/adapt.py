"""Control of the rank and the form."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from .._errors import warn
from ..arguments import checks
from ..factors.factors import Factors
from ..factors.forms import Form, Truncation
from ..linalg.precision import CHAIN_ROUNDING

_DEFAULT_RANK_LIMIT = 512  # beyond it the small problem takes seconds a step
_DEFAULT_BASIS_NUMBERS = 2**25  # 256 MiB for U; a step needs about ten times that
_LEAP = 4  # besides doubling, so that the lowest ranks need few rounds


@dataclass(frozen=True)
class Adapt:
    """Lets a solver choose the rank, so that its result has a relative error of at most `tol`.

    It warns if `max_rank` keeps it from that, which defaults to 512, or less where U would pass
    256 MiB. With `switch_form`, PPCA becomes FA when that discards clearly less, and FA becomes
    PPCA when its diagonal is even.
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


class RankControl:
    """An `Adapt` at work on one run."""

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

    def cut(
        self, form: Form, untruncated: Factors, cut: Truncation, unseen: float, budget: float
    ) -> Truncation:
        """The cut of least rank whose loss, with the `unseen` one, is within budget."""
        dim = untruncated.dim
        if cut.kept.rank == dim > 1:  # at full rank there is no diagonal to compare with
            cut = form.truncate(untruncated, dim - 1)
        while (
            untruncated.L.cols == dim and cut.kept.rank > 1
        ):  # and near it, the diagonal is arbitrary
            half = form.truncate(untruncated, cut.kept.rank // 2)
            if half.loss > budget:
                break
            cut = half
        rank = self._needed(cut, unseen, budget)
        # The diagonal moves with the rank, and then may make a lower rank enough.
        while rank != cut.kept.rank:
            rank = min(rank, 2 * cut.kept.rank + _LEAP)
            growing = rank > cut.kept.rank
            cut = form.truncate(untruncated, rank)
            if not growing:
                break
            rank = self._needed(cut, unseen, budget)
        return cut

    def _needed(self, cut: Truncation, unseen: float, budget: float) -> int:
        if not budget:
            return 1
        room = 1.0 - min(unseen / budget, 1.0) ** 2
        sizes = np.sort(np.minimum(np.abs(cut.values), 2.0 * budget)) / budget
        dropped = int(np.searchsorted(np.cumsum(sizes**2), room, side="right"))
        return min(max(len(sizes) - dropped, 1), self.limit)

    def warn_if_limited(self, discarded: float) -> None:
        """For a run that is not checked, and `discarded` so much in its steps at the limit."""
        if discarded > 2.0 * self.tol:
            warn(
                f"max_rank={self.limit} kept the run from meeting tol={self.tol:g}: its steps "
                f"discarded {discarded:.2g} in all; raise max_rank or tol"
            )
