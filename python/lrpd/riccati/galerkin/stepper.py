"""The default stepper: widen the basis, solve exactly on it, and cut the rank again.

It follows the basis-update-and-Galerkin integrators of Ceruti, Kusch and Lubich. The basis is
widened twice. The solution on the first widening is of first order; it guides the second, and its
distance from the final solution estimates the error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...covariance.base import Covariance
from ...covariance.conversion import covariance_of, factors_of, form_of, of_dense
from ...diagonals.base import Diag
from ...diagonals.diagonal import Rates
from ...factors.factors import Factors
from ...factors.forms import FA_FORM, PPCA_FORM, Form, Truncation
from ...linalg import small
from ...linalg.bases import orthonormal, qr, widened
from ...linalg.draws import probes, uniform
from ...linalg.precision import CHAIN_ROUNDING
from ...linalg.rows import identity
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, hstack, tall
from ...models.equation import Equations
from ..adapt import RankControl
from ..exact.mesh import SHARED_SHIFT
from ..stepping import CONSTANT, SIMPSON, TRAPEZOID, Breakdown, Pieces, Proposal, Yardstick
from .full_rank import Coefficients
from .resolvent import FactorCache, Resolvents
from .search import Search
from .sections import Sections
from .small_problem import Course, advance_on_basis
from .unobserved import Unobserved, unobserved

_SPARE = 2  # directions that just missed the cut, and are tried again in the next step
_STALE = 0.2  # a step this much shorter than the scouted one has other directions
_ABRUPT = 10.0  # times the last step's rate of loss
_LEAST_SCOUTS = 6  # so that a low rank still meets a few sources of noise at once
_NEARLY_ALL = 0.6  # of the space, beyond which the whole costs little more
_STIRRED = 0.1  # of the loss: what the random column changes between the stages
_MOST_STIRRED = 0.3  # times √rtol, so that a long step cannot excuse its own loss
_SLIGHT = 0.03  # of the allowed error: after any less, the next step is as long as it may be
_SLACK, _USUAL_RTOL = 1e-6, 1e-3  # rounding may cost that share of a tolerance, up to this one
_LEAST_SLACK = 1e-14  # which any sum over the rows may lose
_UNSEEN_SHARE = 0.7  # of the budget: about half of its square
_UNCHECKED = 8  # one direction in so many may join the rank without a new trial
_WORTH_SWITCHING = 0.85  # of the loss, for FA's greater cost
_LONGEST_WAIT = 16  # steps between two trials of the other form


@dataclass(frozen=True)
class _Start:
    """A state, with what earlier steps learned about it."""

    P: Covariance
    spare: Tall | None = None
    rates: Rates = Rates()  # noqa: RUF009
    loss: float = math.inf  # per unit of time, in the last step
    scouted_for: float = 0.0  # the step size that `spare` and `rates` come from, if a trial's
    rank: int = 0  # what `adapt` has raised the rank to, if it has


class _Trial(NamedTuple):
    form: Form
    untruncated: Factors  # the solution before the cut
    rates: Rates
    cut: Truncation
    spare: Tall | None  # the directions that just missed it
    size: float
    change: float
    error: float
    unseen: float  # what was lost outside the basis
    loss: float  # that, and what was cut


class Galerkin:
    def __init__(
        self,
        equations: Equations,
        rtol: float,
        *,
        span: float = 0.0,
        stiff_above: float = 0.0,
        ranks: RankControl | None = None,
        controlled: bool = True,
        cache: FactorCache | None = None,
    ) -> None:
        """A is taken as stiff only if its spread of rates exceeds `stiff_above`.

        Unless the steps are `controlled`, their error is not estimated. What nothing observes
        within the `span` of the run keeps its variance.
        """
        self.resolvents = Resolvents(cache, 1.0 if cache or not span else SHARED_SHIFT * span)
        self._equation = equations
        self._rules = (TRAPEZOID, SIMPSON) if equations.vary else (CONSTANT, CONSTANT)
        self.rtol = rtol
        self._controlled = controlled
        self._stiff_above = stiff_above
        self._ranks = ranks
        self._span = span if ranks is None else 0.0  # which would raise the rank for it
        self._unobserved: Unobserved | None = None
        self._dense = lru_cache(maxsize=3)(Coefficients.of)
        self._yardstick = Yardstick()
        self._rng = np.random.default_rng(0)
        self._start: _Start | None = None
        self._end: _Start | None = None
        self._until_switch = self._switch_wait = 1

    def release(self) -> None:
        """Lets go of what it keeps for the next step."""
        self._start = self._end = self._unobserved = None

    def step(self, t: float, state: Covariance, h: float) -> Proposal[Covariance]:
        try:
            if state.rank == state.dim and self._ranks is None:
                return self._full_rank_step(t, state, h)
            if self._span:
                span, self._span = self._span, 0.0
                self._unobserved = unobserved(self._equation(t), state, t, span)
            if self._unobserved is not None and self._unobserved.needs_even(state, t + h):
                step = self._step(t, self._resume(_recast(state, PPCA_FORM)), h)
                return replace(step, state=_recast(step.state, form_of(state)))
            return self._step(t, self._resume(state), h)
        except np.linalg.LinAlgError as error:
            self._equation(t), self._equation(t + h)  # a fault of the model is the caller's
            raise Breakdown(f"a step met a singular matrix ({error}); take shorter steps") from None

    def _full_rank_step(self, t: float, P: Covariance, h: float) -> Proposal[Covariance]:
        def through(pieces: Pieces) -> Array:
            X = factors_of(P).to_dense()
            for where, share in pieces:
                X = self._dense(self._equation(t + where * h), P.dim).advance(X, share * h)
            return X

        X, error = through(self._rules[1]), 0.0
        if self._equation.vary and self._controlled:
            allowed = self._allowed(P, small.norm(X))
            error = small.norm(X - through(TRAPEZOID)) / allowed if allowed else 0.0
        return Proposal(of_dense(form_of(P), X, P.dim), error, 0.0, small.norm(X))

    def _allowed(self, P: Covariance, size: float) -> float:
        """The error that a step from P to a state of this size may add."""
        from_zero = self._equation.vary and not P.R.any() and not factors_of(P).D.any()
        return self.rtol * self._yardstick(size, from_zero)

    def _resume(self, state: Covariance) -> _Start:
        if self._end is not None and self._end.P is state:
            self._start = self._end
        elif self._start is None or self._start.P is not state:
            self._start = _Start(state)
        self._end = None
        return self._start

    def _step(self, t: float, start: _Start, h: float) -> Proposal[Covariance]:
        if self._unobserved is not None and t > self._unobserved.until:
            self._unobserved = None
        if start.loss == math.inf and not _STALE * start.scouted_for < h <= start.scouted_for:
            start = self._scout(t, start, h)
        trial = self._try(t, start, h)
        if trial.loss > _ABRUPT * h * start.loss + self.rtol * trial.size:
            start = self._scout(t, start, h)  # the model has changed abruptly
            trial = self._try(t, start, h)
        self._start = start
        if self._ranks is not None and trial.error <= 1.0:
            trial = self._adapt(t, start, h, trial, self._ranks)

        end = covariance_of(trial.form, trial.cut.kept)
        self._end = _Start(end, trial.spare, trial.rates, trial.loss / h)
        discarded = trial.loss / trial.size if trial.size else 0.0
        return Proposal(self._end.P, trial.error, discarded, trial.size)

    def _search(self, t: float, h: float) -> Search:
        equation = self._equation(t)
        stiff = equation.spread > self._stiff_above
        return Search(equation, self.resolvents.find(equation, h) if stiff else None, h, Sections())

    def _slack(self, t: float, P: Covariance, h: float) -> float:
        """By how much a new basis may be off orthonormal. Accurate sensors magnify that."""
        if self._equation.vary:  # they would have to be measured at every step
            return _LEAST_SLACK
        _, K, D = factors_of(P)
        stiffness = h * (small.norm(K) + D.magnitude()) * self._equation(t).sensitivity
        return max(_SLACK * min(self.rtol, _USUAL_RTOL) / (1.0 + stiffness), _LEAST_SLACK)

    def _advance(
        self,
        form: Form,
        P: Factors,
        rates: Rates,
        t: float,
        h: float,
        stage: int,
        sections: Sections,
        known: Course | None = None,
    ) -> tuple[Factors, Rates]:
        """The first stage takes its units from the start, as its basis does, unless D changes
        fast. The second takes them from the middle, so the estimate sees their effect."""
        for where, share in self._rules[stage]:
            typical = P.D
            if not form.is_isotropic and known and _within_a_factor(P.D, known.last, 2.0) is P.D:
                typical, known = 0.5 * (P.D + known.last), known._replace(is_straight=True)
            elif not form.is_isotropic:
                middle = rates.advance(P.D, 0.5 * share * h)
                typical = middle if stage else _within_a_factor(P.D, middle, 2.0)
            equation = self._equation(t + where * h)
            P, rates = advance_on_basis(form, P, equation, share * h, typical, sections, known)
        return P, rates

    def _scout(self, t: float, start: _Start, h: float) -> _Start:
        """Finds the directions outside U that the step would change most."""
        P = start.P
        count = min(max(P.rank, _LEAST_SCOUTS) + _SPARE, P.dim - P.rank)
        V, _, D = factors_of(P)
        if count:
            V = self._search(t + h, h).scout(V, D, probes(P.dim, count, self._rng))
        end, rates = self._advance(form_of(P), factors_of(P).on(V), Rates(), t, h, 0, Sections())
        if V.cols == P.rank:
            return _Start(P, None, rates, scouted_for=h)
        values, vectors = small.eigh(end.K[P.rank :, P.rank :])
        best = vectors[:, np.argsort(-np.abs(values))[:count]]
        spare = V @ np.vstack([np.zeros((P.rank, best.shape[1])), best])
        return _Start(P, spare.stored(), rates, scouted_for=h)

    def _seeds(self, start: _Start) -> tuple[Tall, int]:
        """U, what earlier steps found and a random column, and how many columns precede that.

        They are one array, since a sparse product would gather from each part on its own.
        """
        known, _, D = factors_of(start.P)
        parts = [known] if start.spare is None else [known, start.spare]
        random = uniform(known.rows, 1, self._rng)
        if self._unobserved is None and (seeds := orthonormal(hstack([*parts, random]))):
            return seeds, seeds.cols - 1
        known = reduce(widened, parts)
        if self._unobserved is not None:
            known = self._unobserved.added_to(known, form_of(start.P), D)
        return widened(known, random).stored(), known.cols

    def _try(self, t: float, start: _Start, h: float) -> _Trial:
        P, form, rank = start.P, form_of(start.P), start.rank or start.P.rank
        seeds, known = self._seeds(start)
        search = replace(
            self._search(t, h), slack=0.0 if seeds.mix is None else self._slack(t, P, h)
        )
        sections = search.sections
        V = search.follow(form, factors_of(P).on(seeds), start.rates)
        if _NEARLY_ALL * P.dim < V.cols + rank and V.cols < P.dim:
            V = widened(V, tall(identity(P.dim)))
        first, rates = self._advance(form, factors_of(P).on(V), start.rates, t, h, 0, sections)

        values, vectors = small.eigh(first.K)
        leading = vectors[:, np.argsort(-np.abs(values))[: max(rank, known - _SPARE)]]
        V = replace(search, equation=self._equation(t + h)).follow(form, first, rates, leading)
        before = factors_of(P).on(V)
        untruncated = first
        if first.L.cols < P.dim or self._equation.vary:
            # What has joined the basis is too slight to change the rates outside it.
            course = None if self._equation.vary else Course(rates, first.D)
            untruncated, rates = self._advance(form, before, rates, t, h, 1, sections, course)

        rank = min(rank, V.cols)
        spared = self._unobserved
        cut = (
            form.truncate(untruncated, rank)
            if spared is None
            else spared.cut(form, untruncated, rank)
        )
        cut, spare = _stored(cut)
        size, unseen = math.hypot(cut.kept.norm(), cut.loss), _unseen(cut.lost, known, seeds.cols)
        loss = math.hypot(cut.loss, unseen)
        kept = cut.vectors[:, :rank]
        # Some of the difference between the stages does not shrink as h², and is the rank's doing:
        # a newcomer to the basis is chosen among near equals, the random part of the basis stirs
        # the rest, and an uneven diagonal is fitted anew to each basis. The cap keeps a long step
        # from excusing the loss that it causes.
        newcomers, uneven = min(small.norm(kept[seeds.cols :]), 1.0), not form.is_isotropic
        stirred = min(
            (1.0 if uneven else _STIRRED) * loss, _MOST_STIRRED * math.sqrt(self.rtol) * size
        )
        allowed = self._allowed(P, size) + (0.5 * newcomers + _STIRRED * uneven) * loss + stirred
        error = 0.0
        if allowed and self._controlled:
            error = _held_norm(untruncated.minus(first), cut, form, _SLIGHT * allowed) / allowed
        change = untruncated.minus(before).norm() if self._ranks else math.nan
        return _Trial(form, untruncated, rates, cut, spare, size, change, error, unseen, loss)

    def _adapt(
        self, t: float, start: _Start, h: float, trial: _Trial, ranks: RankControl
    ) -> _Trial:
        """The trial at the rank that it needs."""
        budget = ranks.budget(trial.size, trial.change, h)
        if ranks.switch_form:
            start, trial = self._switch(t, start, h, trial, budget)
        while True:
            cut, used = trial.cut, trial.cut.kept.rank
            if trial.unseen > _UNSEEN_SHARE * budget and trial.untruncated.L.cols < ranks.limit:
                start = replace(start, spare=trial.untruncated.L, rates=trial.rates)
            else:
                cut = ranks.cut(trial.form, trial.untruncated, cut, trial.unseen, budget)
                # Directions that join the rank have had neither their turn nor their error check.
                if cut.kept.rank <= used + used // _UNCHECKED:
                    break
                start = replace(
                    start, spare=cut.kept.L.stored(), rates=trial.rates, rank=cut.kept.rank
                )
            self._start, trial = start, self._try(t, start, h)
            if trial.error > 1.0:
                return trial
        if cut is not trial.cut:
            cut, spare = _stored(cut)
            trial = trial._replace(cut=cut, spare=spare, loss=math.hypot(cut.loss, trial.unseen))
        return trial

    def _switch(
        self, t: float, start: _Start, h: float, trial: _Trial, budget: float
    ) -> tuple[_Start, _Trial]:
        """Takes the step in the other form, where that promises to pay, and keeps it if it does."""
        P = start.P
        form, D = form_of(P), factors_of(P).D
        if form == PPCA_FORM and trial.loss > budget:
            other = _recast(P, FA_FORM)
            goal = _WORTH_SWITCHING * trial.loss
        elif form == FA_FORM and (D - D.mean()).norm(P.dim) <= 0.5 * budget:
            other = _recast(P, PPCA_FORM)
            goal = max(trial.loss, 0.5 * budget)
        else:
            return start, trial
        self._until_switch -= 1
        if self._until_switch > 0:
            return start, trial
        switched = self._scout(t, _Start(other), h)
        rival = self._try(t, switched, h)
        wins = rival.loss <= goal and rival.error <= 1.0
        self._until_switch = self._switch_wait = (
            1 if wins else min(2 * self._switch_wait, _LONGEST_WAIT)
        )
        return (switched, rival) if wins else (start, trial)


def _recast(P: Covariance, form: Form) -> Covariance:
    """With the same basis and core, and the nearest diagonal that the form has."""
    factors = factors_of(P)
    return covariance_of(form, factors._replace(D=form.diagonal(factors.D, P.dim)))


def _stored(cut: Truncation) -> tuple[Truncation, Tall | None]:
    """With its basis in memory, and the directions that come next."""
    V, kept = cut.lost.L, cut.kept
    runners_up = cut.vectors[:, kept.rank : kept.rank + _SPARE]
    with Sweep(V.rows) as sweep:
        U, gram = tall(sweep.store(kept.L)), sweep.inner(kept.L, kept.L)
        spare = tall(sweep.store(V @ runners_up)) if runners_up.size else None
    kept = kept._replace(L=U)
    if small.largest(small.plus_identity(gram, -1.0)) > CHAIN_ROUNDING:  # what the slack has left
        kept = kept._replace(L=tall(qr(U)[0]))
    return cut._replace(kept=kept), spare


def _unseen(lost: Factors, known: int, seeds: int) -> float:
    """An estimate of what a step lost outside its basis, given what it lost inside.

    The basis holds the images of its first `seeds` columns, so the products with those are right.
    The columns from `known` on are random, and stand for all other directions, as in Hutch++.
    """
    V, K, _ = lost
    if seeds == known or V.cols == V.rows:
        return 0.0
    everywhere = math.sqrt((V.rows - known) / (seeds - known)) * small.norm(K[:, known:seeds])
    inside = small.norm(K[:, known:])
    return (
        math.sqrt(everywhere - inside) * math.sqrt(everywhere + inside)
        if everywhere > inside
        else 0.0
    )


def _within_a_factor(D: Diag, other: Diag, factor: float) -> Diag:
    """D itself, if it is so near the other."""
    if (factor * other - D).extent()[0] >= 0.0 and (factor * D - other).extent()[0] >= 0.0:
        return D
    return D.clipped(other, factor)


def _held_norm(difference: Factors, cut: Truncation, form: Form, slight: float) -> float:
    """The size of the part of a difference that survives a cut, or a `slight` bound on it."""
    (V, K, D), kept = difference, cut.vectors[:, : cut.kept.rank]
    if form.is_isotropic:
        along = math.sqrt(2.0) * small.norm(difference.section() @ kept)
        level = (float(np.trace(K)) / V.rows + D.mean()) * math.sqrt(V.rows)
        return math.hypot(along, level * form.has_diagonal)
    if not (moves := D.any()) and (bound := math.sqrt(3.0) * small.norm(K)) <= slight:
        return bound
    with Sweep(V.rows) as sweep:
        crossed = D.between(V, cut.kept.L, sweep) if moves else 0.0
        diagonal = D.plus_part(V, K, sweep)
    return math.hypot(math.sqrt(2.0) * small.norm(K @ kept + crossed), diagonal.norm(V.rows))
