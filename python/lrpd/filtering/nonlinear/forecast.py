"""`forecast`: a filter without observations, or for a nonlinear model an ensemble.

A Gaussian that is moved on step by step forgets that it has folded, and so misses the climate of a
chaotic model. Members that each follow f do not.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Array, Seed
from ...arguments import checks
from ...arguments.checks import checked_times
from ...covariance.gaussian import Gaussian
from ...diagonals.diagonal import ABSENT
from ...factors.factors import Factors
from ...factors.sampling import sampler
from ...linalg.draws import NormalSource
from ...linalg.rows import reusing_memory
from ...linalg.small import reciprocal
from ...linalg.sweep import row_dots
from ...linalg.tall import Tall, tall
from ...models.model import Model
from ...processes.boundary import collective
from ..base import Filter, Step, UpdateStats
from ..batch import failing_at
from ..estimates import Estimates, Recorder
from ..low_rank import LowRankFilter
from ..model import PreparedModel, watching_overflow
from ..run import FilterRun
from ..series import Series
from ..square_root import SquareRootFilter
from .filter import NonlinearFilter

# Members, with which a deviation is right to 9% and to 3%; and their entries, between the two.
_FEWEST, _MOST, _BUDGET = 64, 512, 2**15


@collective
def forecast(
    model: Model,
    state: Gaussian,
    steps: int,
    *,
    times: ArrayLike | None = None,
    us: Any = None,
    rng: Seed = 0,
) -> Estimates:
    """Predict the means and variances 1, 2, … `steps` steps after a state.

    A linear model is run as `kalman_filter` would without observations. A nonlinear one moves an
    ensemble of 64 to 512 members, without inflation.

    Parameters
    ----------
    model : DiscreteModel, ContinuousModel or NonlinearModel
        The dynamics.
    state : Gaussian
        Where to start, such as a filter's `final`.
    steps : int
        The number of rows to predict.
    times : (steps + 1,) or (steps,) array_like, optional
        The time of `state` and then those of the rows, or only the latter if `state` holds at 0. A
        Gaussian does not carry its time, so a continuous model needs them. A discrete model that
        varies may get its step numbers in the same way; with only those of the rows, `state` holds
        one step before the first.
    us : array_like or iterable, optional
        The controls. `us[n]` leads to row n.
    rng : int or numpy.random.Generator, default 0
        The source of the ensemble.

    Returns
    -------
    Estimates
        The forecast, with one row for each step.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.DiscreteModel(F=0.5, Q=0.1)
    >>> state = lrpd.Gaussian(8.0, lrpd.FA.identity(20, 2, rng=0))
    >>> lrpd.forecast(model, state, 3).means[:, 0].round(2).tolist()
    [4.0, 2.0, 1.0]
    """
    checks.instance(state, "state", Gaussian, "a Gaussian, such as the `final` of a filter")
    steps, generator = checks.count(steps, "steps"), checks.generator(rng, state.cov.dim)
    run = FilterRun.begun(model, state, 0, "auto", None, generator)
    instants = _instants(times, steps, model.discrete)
    series = Series(
        run.model,
        run.labels,
        repeat(None, steps + 1),
        None if model.discrete else instants,
        us,
        first=int(instants[0]) if model.discrete else 0,
    )
    run.time, recorder, members = series.start, Recorder(run.model.dim, steps, 1, None), None

    def result() -> Estimates:
        final = run.filter.gaussian if members is None else members.gaussian()
        labels = series.labels and series.labels.taken(np.arange(1, steps + 1))
        found = recorder.result(0.0, final, labels, run.labels.of_states)
        return replace(found, steps=found.steps + 1)

    with reusing_memory():
        for step in series:
            if not step.n:
                continue
            with failing_at(step, result), watching_overflow():
                if members is None and not _predicted(run, step):
                    members = _Members(run.filter, run.model, NormalSource(generator.bit_generator))
                estimate = run.filter if members is None else members.advance(step)
                recorder.record(step.n - 1, estimate.mean, estimate.variances())
            recorder.note(step.n - 1, UpdateStats(), 1.0)
    return result()


def _instants(times: ArrayLike | None, steps: int, discrete: bool) -> Array:
    """The time of the state, and then those of the rows."""
    if times is None:
        if not discrete:
            raise ValueError("times is needed: a continuous model has no step of its own")
        return np.arange(steps + 1)
    given = checked_times(times)
    if len(given) not in (steps, steps + 1):
        raise ValueError(
            f"times must have an entry for each of the {steps} steps, and may have one for state "
            f"before them, but has {len(given)}"
        )
    if len(given) == steps:
        given = np.r_[given[0] - 1.0 if discrete else 0.0, given]
    if given[1] < given[0]:
        raise ValueError("times must begin with that of state, unless state holds at 0")
    if discrete and (given[0] < 0 or given[0] % 1 or np.any(np.diff(given) != 1)):
        raise ValueError("times must be consecutive step numbers in a discrete model, or None")
    return given


def _predicted(run: FilterRun, step: Step) -> bool:
    """Takes the step if the filter is right: for a linear model, or a linear f at full rank."""
    before = run.filter
    if isinstance(before, NonlinearFilter) and not isinstance(before.inner, SquareRootFilter):
        return False
    run.predict(step.time - step.before, step.time, step.u)
    run.truncate()
    if isinstance(run.filter, NonlinearFilter) and not run.filter.character.is_linear:
        run.filter = before
        return False
    return True


class _Members:
    def __init__(self, start: Filter, model: PreparedModel, rng: np.random.Generator) -> None:
        self._model, self._rng, self._form, P = model, rng, start.form, start.plain.factors
        self._count = max(min(max(_BUDGET // model.dim, _FEWEST), _MOST), 2 * model.rank)
        draws = self._centred(sampler(P)(self._count, rng)).stored()
        self.mean = start.mean
        exact = np.sqrt((self._count - 1) * P.variances() * reciprocal(row_dots(draws, draws)))
        self._offsets = draws.scaled(exact)

    def _centred(self, X: Tall) -> Tall:
        return X - self._average(X) @ np.ones((1, self._count))

    def _average(self, X: Tall) -> Tall:
        return (X @ np.full((self._count, 1), 1.0 / self._count)).stored()

    def advance(self, step: Step) -> _Members:
        model, rest = self._model, self._model.transition(step.before, 1)
        members = tall(self.mean) @ np.ones((1, self._count)) + self._offsets
        moved = model.f(step.before).at(members)
        mean = rest.mean(self._average(moved).array()[:, 0], step.u)
        noise = rest.noise(model.dim, self._count, self._rng)
        self.mean, self._offsets = mean, self._centred((moved + noise).stored()).stored()
        return self

    def _covariance(self) -> Factors:
        return Factors(self._offsets, np.eye(self._count) / (self._count - 1), ABSENT)

    def variances(self) -> Array:
        return self._covariance().variances()

    def gaussian(self) -> Gaussian:
        P, form, rank = self._covariance(), self._form, self._model.rank
        if rank == P.dim:
            return SquareRootFilter.of_factors(self.mean, P, form).gaussian
        return LowRankFilter(self.mean, P, form.per_state, rank, False).shown_as(form)
