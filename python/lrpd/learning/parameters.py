"""`fit_parameters`: maximum likelihood for a few parameters of a state-space model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._errors import IntegrationError, muted, warn
from .._progress import progress_bar
from .._types import Array, Seed
from ..arguments import checks
from ..covariance.gaussian import Gaussian
from ..filtering.batch import Batch
from ..filtering.calibration.ensemble import new_seed
from ..filtering.exact.likelihood import FixedGainLikelihood, LogLikelihood
from ..filtering.model import require_problem, watching_overflow
from ..filtering.run import FilterRun
from ..filtering.series import Series
from ..linalg.rows import reusing_memory
from ..models.model import Model
from ..processes.agreement import led, same_everywhere
from ..processes.boundary import call_out, collective
from ..riccati.stepping import Breakdown
from .maximize import Box, Optimum, descend, polish, standard_errors

Build = Callable[[Array], tuple[Model, Gaussian]]

_MOST_ROUNDS = 12  # of the search, each with the gains of a filter at its start
_MOST_ITERATIONS = 1000  # of conjugate gradients for one likelihood
# The iterations that the gains take at their own model, times the first and plus the second, show
# that new gains would pay. At three times as many, a trial point counts as failed.
_STALE, _SPARE_ITERATIONS = 1.5, 10


@dataclass(frozen=True, eq=False)
class ParameterFit:
    """The result of `fit_parameters`."""

    x: Array
    """The estimate."""
    cov: Array
    """Its covariance: the inverse of the observed information, widened by the noise of the probes.
    A parameter that the data do not determine has an infinite variance."""
    loglik: float
    """The log-likelihood at `x`."""
    loglik_error: float
    """Its standard error from the probes. It is 0 where the filter itself is exact."""
    converged: bool
    """Whether Newton's method would gain less than 0.01 nats from `x`."""
    evaluations: int
    """The number of evaluations of the likelihood."""
    model: Model
    """The model that `build(x)` gives."""
    prior: Gaussian
    """The prior that `build(x)` gives."""

    @property
    def __rows__(self) -> int:
        return self.prior.cov.dim

    def __repr__(self) -> str:
        return f"ParameterFit(x={self.x}, loglik={self.loglik:g}, converged={self.converged})"


def fit_parameters(
    build: Build,
    start: ArrayLike,
    ys: Any,
    *,
    bounds: Any = None,
    times: ArrayLike | None = None,
    us: Any = None,
    rng: Seed = 0,
    progress: bool = False,
) -> ParameterFit:
    """Maximise the exact log-likelihood of observations over a few parameters.

    The maximum is a local one. The rank of the prior sets only the speed and `loglik_error`: below
    full rank, each likelihood is an iteration on random probes. If `build` or the filter fails at
    a trial point, the step is shortened. At `start`, the error is raised.

    Parameters
    ----------
    build : callable
        `build(x)` returns the pair (model, prior), as `kalman_filter` takes them.
    start : (n,) array_like
        The first guess of the parameters.
    ys : array_like or iterable
        The observations, as in `kalman_filter`.
    bounds : sequence of (low, high), optional
        A pair for each parameter, with None for no limit. Equal limits hold a parameter fixed.
    times
        As in `kalman_filter`.
    us
        As in `kalman_filter`.
    rng : int or numpy.random.Generator, default 0
        The source of the probes.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    ParameterFit
        The estimate, its covariance, and the model and prior that it gives.

    Warns
    -----
    AccuracyWarning
        If the search has not converged, or if a parameter is at a bound or is not determined by
        the data.

    Examples
    --------
    >>> import lrpd
    >>> prior = lrpd.Gaussian(0.0, lrpd.FA.identity(20, 1, rng=0))
    >>> def build(x):
    ...     return lrpd.DiscreteModel(F=x[0], Q=1.0, C=1.0, N=0.1), prior
    >>> states, ys = lrpd.simulate(*build([0.7]), 15, rng=0)
    >>> fit = lrpd.fit_parameters(build, [0.5], ys)
    >>> bool(abs(fit.x[0] - 0.7) < 0.2)
    True
    """
    if not callable(build):
        raise TypeError(f"build must be a function, not {type(build).__name__}")
    x = _checked_start(start)
    box = _checked_bounds(bounds, x)
    # A stream is read many times, and may yield one buffer again and again.
    ys, us = ([*map(copy, rows)] if isinstance(rows, Iterator) else rows for rows in (ys, us))
    with reusing_memory(), progress_bar(progress, "Likelihoods", None) as report:
        objective = _Objective(build, x, (ys, times, us), rng, report)
        optimum = _search(objective, box)
    _warn_of(optimum)
    found = objective.loglik(optimum.x)
    cov = optimum.cov * (1.0 + objective.probe_variance)
    results = checks.frozen(optimum.x.copy()), checks.frozen(cov), found.value, found.error
    return ParameterFit(
        *results, optimum.converged, objective.evaluations, *objective.built(optimum.x)
    )


def _search(objective: _Objective, box: Box) -> Optimum:
    """Descends on the gains of one filter after another, until a descent gains little."""
    errors, rows = None, objective.rows
    for _ in range(_MOST_ROUNDS):
        before = objective.restart()
        with suppress(_StaleGains):
            errors = led(rows, standard_errors, objective, objective.best, box, errors)
            led(rows, descend, objective, objective.best, box, errors)
        # New gains and probes alone move the maximum, by a fraction of a nat for each parameter.
        if before - objective(objective.best) <= len(objective.best):
            break
    objective.accept_stale_gains()
    errors = led(rows, standard_errors, objective, objective.best, box, errors)
    return led(rows, polish, objective, objective.best, box, errors)


def _warn_of(optimum: Optimum) -> None:
    if not optimum.converged:
        warn(
            "the search has not converged, so x and cov are unreliable; start nearer, fit the "
            "logarithms of variances, or give bounds within which build works"
        )
    if (held := np.flatnonzero(optimum.at_bound)).size:
        warn(f"the parameters {held} end at a bound, where cov does not describe their error")
    elif optimum.converged and (flat := np.flatnonzero(np.isinf(optimum.cov.diagonal()))).size:
        warn(f"the data do not determine the parameters {flat}; hold some fixed by equal bounds")


class _StaleGains(Exception):
    """The search has found a better model, which the gains no longer suit."""


class _Objective:
    """Minus the log-likelihood, or infinity where it fails. It remembers its values."""

    def __init__(
        self, build: Build, start: Array, data: tuple[Any, Any, Any], rng: Seed, report: Any
    ) -> None:
        self._build, self._data, self._report = build, data, report
        self.rows: int | None = None
        self.best, self.evaluations = start, 0
        self.is_exact = False  # whether the filter was, at the latest restart
        self.rows = self.built(start)[1].cov.dim
        self.best = same_everywhere(start, self.rows, "start")
        self._seed = new_seed(checks.generator(rng, self.rows))

    def built(self, x: Array) -> tuple[Model, Gaussian]:
        problem = call_out(self.rows, self._build, x.copy())
        if not isinstance(problem, tuple | list) or len(problem) != 2:
            given = type(problem).__name__
            raise TypeError(f"build must return the pair (model, prior), not {given}")
        require_problem(*problem, linear=True)
        return problem[0], problem[1]

    def restart(self) -> float:
        """Takes the gains of a filter at the best point, and returns the new value there."""
        self._fixed: FixedGainLikelihood | None = None
        self._known: dict[bytes, LogLikelihood] = {}
        self._most_iterations = _MOST_ITERATIONS
        with muted() if self.evaluations else nullcontext():
            try:
                found = self._evaluate(*self.built(self.best), is_new_start=True)
            except Breakdown as cause:
                raise IntegrationError(f"at x = {self.best}: {cause}") from None
        self._known[self.best.tobytes()] = found
        self._stale_after = int(_STALE * found.iterations) + _SPARE_ITERATIONS
        self._most_iterations = 3 * self._stale_after
        return -found.value

    def accept_stale_gains(self) -> None:
        self._stale_after = self._most_iterations

    def __call__(self, x: Array) -> float:
        found = self.loglik(x)
        if found.value > self.loglik(self.best).value:
            self.best = x
            if found.iterations > self._stale_after:
                raise _StaleGains
        return -found.value

    def loglik(self, x: Array) -> LogLikelihood:
        if (key := x.tobytes()) not in self._known:
            self._known[key] = LogLikelihood(-math.inf)
            with suppress(Exception), muted():
                self._known[key] = self._evaluate(*self.built(x))
        return self._known[key]

    @property
    def probe_variance(self) -> float:
        """What the probes add to the variance of the estimate, at most, as a share of it."""
        return 0.0 if self.is_exact or self._fixed is None else 1.0 / self._fixed.probes

    @collective
    def _evaluate(self, model: Model, prior: Gaussian, is_new_start: bool = False) -> LogLikelihood:
        self.evaluations += 1
        self._report(self.evaluations)
        ys, times, us = self._data
        run = FilterRun.begun(model, prior, 0, "auto", None, self._seed)
        start = run.filter.plain
        if is_new_start or self.is_exact:
            batch = Batch(run, ys, times, us, None, None)
            batch.filter_all(is_provisional=True)
            # Below full rank, the covariance of a continuous model is integrated only roughly.
            is_exact = run.filter.is_exact and (model.discrete or start.rank == prior.cov.dim)
            self.is_exact = is_exact if is_new_start else self.is_exact
            if all(filtered.step.y is None for filtered in batch.kept.steps):
                raise ValueError("ys has no observation, so there is nothing to fit")
            if is_exact:
                return LogLikelihood(run.loglik)
        with watching_overflow():
            if self._fixed is None:
                self._fixed = FixedGainLikelihood(batch.kept, np.random.default_rng(self._seed))
            steps = Series(run.model, run.labels, ys, times, us)
            return self._fixed(run.model, start, steps, self._most_iterations)


def _checked_start(start: ArrayLike) -> Array:
    x = np.array(checks.real_array(start, "start"), np.float64, ndmin=1)
    if x.ndim != 1 or not x.size:
        raise ValueError(f"start must be a vector of parameters, but has shape {x.shape}")
    checks.require_finite(x, "start")
    return x


def _checked_bounds(bounds: Any, x: Array) -> Box:
    try:
        if isinstance(bounds, scipy.optimize.Bounds):
            limits = np.array([np.broadcast_to(side, x.shape) for side in (bounds.lb, bounds.ub)]).T
        else:  # None becomes NaN
            limits = np.array([(None, None)] * len(x) if bounds is None else bounds, np.float64)
    except (TypeError, ValueError):
        limits = np.empty(0)
    if limits.shape != (len(x), 2):
        raise ValueError(f"bounds must have a pair (low, high) for each of the {len(x)} parameters")
    box = Box(*np.where(np.isnan(limits), [-np.inf, np.inf], limits).T)
    if (outside := np.flatnonzero((x < box.lower) | (x > box.upper))).size:
        i = outside[0]
        raise ValueError(
            f"start[{i}] must be within its bounds ({box.lower[i]:g}, {box.upper[i]:g}), "
            f"but is {x[i]:g}"
        )
    return box
