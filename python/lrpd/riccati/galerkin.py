"""The default stepper, a basis-update-and-Galerkin integrator after Ceruti, Kusch and Lubich.

A step from P = U K Uᵀ + D has two stages. Each augments the basis by a residual of the equation,
and solves the projected equation exactly from the start of the step. The first stage is of first
order and the second of second order, so their difference estimates the error. The result is then
truncated to the rank p. A step costs O(d p²), and O(p) products with A, Q and S.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of, of_dense
from ..diagonals.base import Diag
from ..diagonals.diagonal import Rates
from ..factors.factors import Factors
from ..factors.forms import FA_FORM, PPCA_FORM, Form, Truncation
from ..linalg import small
from ..linalg.bases import orthonormal, qr, widened
from ..linalg.draws import probes, uniform
from ..linalg.precision import CHAIN_ROUNDING, SUM_ROUNDING
from ..linalg.rows import identity
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall, hstack, tall
from ..models.equation import Equation, Equations
from .adapt import RankControl
from .augmentation import Augmentation, Unobserved, find_unobserved
from .dense import DenseCoefficients
from .extrapolation import SHARED_SHIFT
from .projection import IsotropicProjection, Projection, ProjectionCache
from .resolvent import FactorCache, Resolvents
from .stepping import (
    CONSTANT,
    DEFAULT_RTOL,
    SIMPSON,
    TRAPEZOID,
    Breakdown,
    ErrorScale,
    Pieces,
    Proposal,
)
from .whitened import WhitenedProjection

_EXTRA = 2  # the leading discarded eigenvectors, which stay in the basis of the next step
_LEAST_SAMPLES = 6  # of the range finder, so that a low rank still finds a few sources of noise
_RESAMPLE_BELOW = 0.2  # a step this much shorter than the range finder's has other directions
_ABRUPT = 10.0  # a rise in the truncation error per unit of time that shows a jump in the model
_NEARLY_ALL = 0.6  # of the dimension, beyond which a basis of the whole space costs little more
_NOISE_CAP = 0.3  # times √rtol ‖P‖, so that a long step cannot excuse the error that it causes
_NEGLIGIBLE = 0.03  # of the allowed error: after any less, the next step grows as much as it may
_SLACK = 1e-6  # of a tolerance, which rounding may cost
_OUTSIDE_SHARE = 0.7  # of a step's budget, for the loss outside the basis: half of its square
_UNCHECKED = 8  # the rank may grow by one in so many without a new trial
_WORTH_SWITCHING = 0.85  # FA must reduce PPCA's truncation error to this, for its greater cost
_LONGEST_WAIT = 16  # steps between two trials of the other form


def projection_for(form: Form) -> Projection:
    return IsotropicProjection(form) if form.is_isotropic else WhitenedProjection(form)


def advance_on_basis(
    form: Form, P: Factors, equation: Equation, h: float, typical: Diag, cache: ProjectionCache
) -> tuple[Factors, Rates]:
    """`Projection.solve` for this form: one Galerkin step without augmentation or truncation."""
    return projection_for(form).solve(P, equation, h, typical, cache)


@dataclass(frozen=True)
class _StepStart:
    """A state, with what earlier steps and trials have found out about it."""

    P: Covariance
    extra: Tall | None = None  # directions that join U in the starting block
    rates: Rates = Rates()  # noqa: RUF009
    loss_rate: float = math.inf  # the last step's truncation error per unit of time
    sampled_for: float = 0.0  # the step size, if `extra` and `rates` come from the range finder
    rank: int = 0  # what `adapt` has raised the rank to, if it has


class _TrialStep(NamedTuple):
    form: Form
    untruncated: Factors
    rates: Rates  # the equation that D followed
    truncation: Truncation
    extra: Tall | None  # the leading discarded eigenvectors
    norm: float  # of the solution
    change: float  # the norm of its change over the step, if `adapt` needs that
    error: float  # of the time step, as a multiple of what is allowed
    outside: float  # the estimated norm of what the basis missed

    @property
    def loss(self) -> float:
        """The whole truncation error."""
        return math.hypot(self.truncation.loss, self.outside)


class Galerkin:
    """A `Stepper` for covariances of any form."""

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
        """A is treated as stiff only if its `spread` exceeds `stiff_above`.

        The error is estimated only if the step size is `controlled`. Directions that are not
        observed within the `span` of the run are protected from truncation.
        """
        self.resolvents = Resolvents(cache, 1.0 if cache or not span else SHARED_SHIFT * span)
        self.rtol = rtol
        self._equations = equations
        self._quadratures = (TRAPEZOID, SIMPSON) if equations.vary else (CONSTANT, CONSTANT)
        self._controlled = controlled
        self._stiff_above = stiff_above
        self._ranks = ranks
        self._span = span if ranks is None else 0.0  # `adapt` raises the rank instead
        self._unobserved: Unobserved | None = None
        self._dense = lru_cache(maxsize=3)(DenseCoefficients.of)
        self._error_scale = ErrorScale()
        self._rng = np.random.default_rng(0)
        self._start: _StepStart | None = None  # of the last trial, in case it is rejected
        self._end: _StepStart | None = None  # and in case it is accepted
        self._until_switch = self._switch_wait = 1

    def release(self) -> None:
        """Frees the arrays that are kept for the next step."""
        self._start = self._end = self._unobserved = None

    def step(self, t: float, state: Covariance, h: float) -> Proposal[Covariance]:
        try:
            if state.rank == state.dim and self._ranks is None:
                return self._full_rank_step(t, state, h)
            if self._span:
                span, self._span = self._span, 0.0
                self._unobserved = find_unobserved(self._equations(t), state, t, span)
            if self._unobserved is not None and self._unobserved.needs_ppca(state, t + h):
                step = self._low_rank_step(t, _in_form(state, PPCA_FORM), h)
                return replace(step, state=_in_form(step.state, form_of(state)))
            return self._low_rank_step(t, state, h)
        except np.linalg.LinAlgError as error:
            self._equations(t), self._equations(t + h)  # a singular E or N raises its own error
            raise Breakdown(f"a step met a singular matrix ({error}); take shorter steps") from None

    def _full_rank_step(self, t: float, P: Covariance, h: float) -> Proposal[Covariance]:
        def through(pieces: Pieces) -> Array:
            X = factors_of(P).to_dense()
            for where, share in pieces:
                X = self._dense(self._equations(t + where * h), P.dim).advance(X, share * h)
            return X

        X, error = through(self._quadratures[1]), 0.0
        if self._equations.vary and self._controlled:
            allowed = self._allowed_error(P, small.norm(X))
            error = small.norm(X - through(TRAPEZOID)) / allowed if allowed else 0.0
        return Proposal(of_dense(form_of(P), X, P.dim), error, 0.0, small.norm(X))

    def _allowed_error(self, P: Covariance, norm: float) -> float:
        """The error that a step from P to a state of this norm may add."""
        from_zero = self._equations.vary and not P.R.any() and not factors_of(P).D.any()
        return self.rtol * self._error_scale(norm, from_zero)

    def _low_rank_step(self, t: float, P: Covariance, h: float) -> Proposal[Covariance]:
        start = next((s for s in (self._end, self._start) if s and s.P is P), _StepStart(P))
        self._start, self._end = start, None
        if self._unobserved is not None and t > self._unobserved.until:
            self._unobserved = None
        is_sampled = _RESAMPLE_BELOW * start.sampled_for < h <= start.sampled_for
        if start.loss_rate == math.inf and not is_sampled:
            start = self._sample_range(t, P, h)
        trial = self._trial(t, start, h)
        if trial.loss > _ABRUPT * h * start.loss_rate + self.rtol * trial.norm:
            start = self._sample_range(t, P, h)
            trial = self._trial(t, start, h)
        self._start = start
        if self._ranks is not None and trial.error <= 1.0:
            trial = self._adapt_rank(t, start, h, trial, self._ranks)

        end = covariance_of(trial.form, trial.truncation.kept)
        self._end = _StepStart(end, trial.extra, trial.rates, trial.loss / h)
        discarded = trial.loss / trial.norm if trial.norm else 0.0
        return Proposal(end, trial.error, discarded, trial.norm)

    def _augmentation(self, t: float, h: float) -> Augmentation:
        equation = self._equations(t)
        may_be_stiff = equation.spread > self._stiff_above
        resolvent = self.resolvents.find(equation, h) if may_be_stiff else None
        return Augmentation(equation, resolvent, h, ProjectionCache())

    def _slack(self, t: float, P: Covariance, h: float) -> float:
        """The loss of orthogonality that a basis may have. Accurate sensors magnify its effect."""
        if self._equations.vary:  # ‖S‖ would have to be estimated at every step
            return SUM_ROUNDING
        _, K, D = factors_of(P)
        stiffness = h * (small.norm(K) + D.magnitude()) * self._equations(t).information_norm
        return max(_SLACK * min(self.rtol, DEFAULT_RTOL) / (1.0 + stiffness), SUM_ROUNDING)

    def _first_stage(
        self, t: float, P: Covariance, h: float, V: Tall, rates: Rates, cache: ProjectionCache
    ) -> tuple[Factors, Rates]:
        projection, X = projection_for(form_of(P)), factors_of(P).on(V)
        for where, share in self._quadratures[0]:
            equation = self._equations(t + where * h)
            X, rates = projection.first_stage(X, equation, share * h, rates, cache)
        return X, rates

    def _sample_range(self, t: float, P: Covariance, h: float) -> _StepStart:
        """Finds the directions outside U that the step changes most, by the range finder."""
        count = min(max(P.rank, _LEAST_SAMPLES) + _EXTRA, P.dim - P.rank)
        V, _, D = factors_of(P)
        if count:
            V = self._augmentation(t + h, h).by_range_finder(V, D, probes(P.dim, count, self._rng))
        end, rates = self._first_stage(t, P, h, V, Rates(), ProjectionCache())
        if V.cols == P.rank:
            return _StepStart(P, None, rates, sampled_for=h)
        leading = _leading_eigenvectors(end.K[P.rank :, P.rank :], count)
        extra = V @ np.vstack([np.zeros((P.rank, leading.shape[1])), leading])
        return _StepStart(P, extra.stored(), rates, sampled_for=h)

    def _starting_block(self, start: _StepStart, projection: Projection) -> tuple[Tall, int]:
        """A basis of U, `start.extra` and a random column, and the number of columns before that.

        It is stored as one array, since a sparse product would gather from each part on its own.
        """
        U, _, D = factors_of(start.P)
        parts = [U] if start.extra is None else [U, start.extra]
        random = uniform(U.rows, 1, self._rng)
        if self._unobserved is None and (block := orthonormal(hstack([*parts, random]))):
            return block, block.cols - 1
        V = reduce(widened, parts)
        if self._unobserved is not None:
            V = projection.with_test_vectors(V, self._unobserved.basis, D)
        return widened(V, random).stored(), V.cols

    def _trial(self, t: float, start: _StepStart, h: float) -> _TrialStep:
        """The two stages, the truncation and the error estimate."""
        P, form, rank = start.P, form_of(start.P), start.rank or start.P.rank
        projection = projection_for(form)
        block, nonrandom = self._starting_block(start, projection)
        augment = self._augmentation(t, h)
        augment.slack = 0.0 if block.mix is None else self._slack(t, P, h)
        V = augment.by_residual(projection, factors_of(P).on(block), start.rates)
        if _NEARLY_ALL * P.dim < V.cols + rank and V.cols < P.dim:
            V = widened(V, tall(identity(P.dim)))
        first, rates = self._first_stage(t, P, h, V, start.rates, augment.cache)

        leading = _leading_eigenvectors(first.K, max(rank, nonrandom - _EXTRA))
        augment.equation = self._equations(t + h)
        V = augment.by_residual(projection, first, rates, leading)
        before, second = factors_of(P).on(V), first
        if first.L.cols < P.dim or self._equations.vary:  # or else the first stage is exact
            second, end = before, None if self._equations.vary else first.D
            for where, share in self._quadratures[1]:
                equation = self._equations(t + where * h)
                second, rates = projection.second_stage(
                    second, equation, share * h, rates, augment.cache, end
                )

        rank = min(rank, V.cols)
        if self._unobserved is None:
            truncation, extra = _stored(form.truncate(second, rank))
        else:
            truncation, extra = _stored(self._unobserved.truncate(form, second, rank))
        norm = math.hypot(truncation.kept.norm(), truncation.loss)
        outside = _loss_outside(truncation.lost, nonrandom, block.cols)
        loss = math.hypot(truncation.loss, outside)
        # A part of the difference between the stages comes from the low rank, and does not shrink
        # as h². Besides the noise, a direction that enters U is one of many similar ones.
        entering = min(small.norm(truncation.vectors[block.cols :, :rank]), 1.0)
        noise = projection.stage_noise(loss, _NOISE_CAP * math.sqrt(self.rtol) * norm)
        allowed, error = self._allowed_error(P, norm) + 0.5 * entering * loss + noise, 0.0
        if allowed and self._controlled:
            difference = second.minus(first)
            retained = projection.retained_norm(difference, truncation, _NEGLIGIBLE * allowed)
            error = retained / allowed
        change = second.minus(before).norm() if self._ranks else math.nan
        return _TrialStep(form, second, rates, truncation, extra, norm, change, error, outside)

    def _adapt_rank(
        self, t: float, start: _StepStart, h: float, trial: _TrialStep, ranks: RankControl
    ) -> _TrialStep:
        """Repeats the trial on wider bases until its truncation error is within the budget."""
        budget = ranks.budget(trial.norm, trial.change, h)
        if ranks.switch_form:
            start, trial = self._switch_form(t, start, h, trial, budget)
        while True:
            form, untruncated, rates, truncation, *_ = trial
            if trial.outside > _OUTSIDE_SHARE * budget and untruncated.L.cols < ranks.limit:
                start = replace(start, extra=untruncated.L, rates=rates)
            else:
                used = truncation.kept.rank
                truncation = ranks.truncate(form, untruncated, truncation, trial.outside, budget)
                # The new directions were in neither the residual nor the error estimate.
                if (kept := truncation.kept).rank <= used + used // _UNCHECKED:
                    break
                start = replace(start, extra=kept.L.stored(), rates=rates, rank=kept.rank)
            self._start, trial = start, self._trial(t, start, h)
            if trial.error > 1.0:
                return trial
        if truncation is trial.truncation:
            return trial
        truncation, extra = _stored(truncation)
        return trial._replace(truncation=truncation, extra=extra)

    def _switch_form(
        self, t: float, start: _StepStart, h: float, trial: _TrialStep, budget: float
    ) -> tuple[_StepStart, _TrialStep]:
        """Tries FA if PPCA loses too much, or PPCA if D is isotropic, with exponential back-off."""
        P = start.P
        form, D = form_of(P), factors_of(P).D
        if form == PPCA_FORM and trial.loss > budget:
            other, goal = _in_form(P, FA_FORM), _WORTH_SWITCHING * trial.loss
        elif form == FA_FORM and (D - D.mean()).norm(P.dim) <= 0.5 * budget:
            other, goal = _in_form(P, PPCA_FORM), max(trial.loss, 0.5 * budget)
        else:
            return start, trial
        self._until_switch -= 1
        if self._until_switch > 0:
            return start, trial
        other_start = self._sample_range(t, other, h)
        other_trial = self._trial(t, other_start, h)
        is_better = other_trial.loss <= goal and other_trial.error <= 1.0
        self._switch_wait = 1 if is_better else min(2 * self._switch_wait, _LONGEST_WAIT)
        self._until_switch = self._switch_wait
        return (other_start, other_trial) if is_better else (start, trial)


def _in_form(P: Covariance, form: Form) -> Covariance:
    """P with the same U and K, and the nearest D that the form allows."""
    factors = factors_of(P)
    return covariance_of(form, factors._replace(D=form.diagonal(factors.D, P.dim)))


def _leading_eigenvectors(K: Array, count: int) -> Array:
    values, vectors = small.eigh(K)
    return vectors[:, np.argsort(-np.abs(values))[:count]]


def _stored(truncation: Truncation) -> tuple[Truncation, Tall | None]:
    """The truncation with its basis in memory, and the leading eigenvectors that it discards."""
    V, kept = truncation.lost.L, truncation.kept
    following = truncation.vectors[:, kept.rank : kept.rank + _EXTRA]
    with Sweep(V.rows) as sweep:
        U, gram = tall(sweep.store(kept.L)), sweep.inner(kept.L, kept.L)
        extra = tall(sweep.store(V @ following)) if following.size else None
    if small.largest(small.plus_identity(gram, -1.0)) > CHAIN_ROUNDING:  # V was allowed some slack
        U = tall(qr(U)[0])
    return truncation._replace(kept=kept._replace(L=U)), extra


def _loss_outside(lost: Factors, nonrandom: int, width: int) -> float:
    """An estimate of what a step lost outside its basis, given what it `lost` inside.

    The basis contains the residuals of its first `width` columns, so the products with those are
    right. The columns from `nonrandom` on are random probes for the rest, as in Hutch++.
    """
    V, K, _ = lost
    if width == nonrandom or V.cols == V.rows:
        return 0.0
    weight = math.sqrt((V.rows - nonrandom) / (width - nonrandom))
    whole, inside = weight * small.norm(K[:, nonrandom:width]), small.norm(K[:, nonrandom:])
    return math.sqrt(whole - inside) * math.sqrt(whole + inside) if whole > inside else 0.0
