"""Whole trajectories given the readings: the smoothed mean plus simulated errors of it.

This is Durbin and Koopman's method. The errors go through the gains that were actually used, so
below full rank their spread is that of the actual error.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Array, Seed
from ...arguments import checks
from ...covariance.gaussian import Gaussian
from ...linalg.rows import held, local
from ...models.model import Model
from ...processes.boundary import collective
from ..batch import failing_at, filtered_steps
from ..belief import Belief
from ..calibrate.errors import new_seed
from ..estimates import Estimates, Recorder
from ..filter import Filter
from ..prepared import PreparedModel, require_problem, watching_overflow
from ..series import Series
from .audited import AuditedBackward, Passed
from .smoother import Smoother


class _Run:
    """A filter that has been through all readings."""

    def __init__(
        self, model: Model, prior: Gaussian, ys: Any, times: Any, us: Any, rng: Seed
    ) -> None:
        kf = self._kf = Filter.begun(model, prior, 0, "auto", None, rng)
        self.prepared, self._first = kf.prepared, kf.belief
        recorder = self._recorder = Recorder(prior.cov.dim, None, None, None)
        steps = filtered_steps(kf, Series(kf.prepared, ys, times, us), recorder, self._result)
        self.history = [
            Passed(step, kf.belief.unaudited(), outcome.trust) for step, outcome in steps
        ]

    def means(self) -> Iterator[tuple[int, Array]]:
        smoother = Smoother(self.prepared, self._first, self.history, self._kf.belief)
        while n := smoother.remaining:
            yield n - 1, local(smoother.estimate()[0])
            with self._watching(n - 1), watching_overflow():
                smoother.step_back()

    def errors(self, count: int, seed: int) -> Iterator[tuple[int, Array, Array]]:
        """The step, the mean, and about `count` errors, from the last step to the first."""
        audit, history = self._kf.belief.audit, self.history
        refuted = audit is not None and audit.refuted
        way = AuditedBackward(self.prepared, self._first.unaudited(), history, seed, refuted, count)
        for n in reversed(range(len(history))):
            with self._watching(n), watching_overflow():
                found = n, local(way.mean), local(way.errors())
                if n:
                    way.step_back(history[n].step, history[n - 1].belief)
            yield found

    def _result(self, final: Belief) -> Estimates:
        return self._recorder.result(self._kf.loglik, final.gaussian, None, None)

    def _watching(self, n: int) -> Any:
        return failing_at(self.history[n].step, lambda: self._result(self._kf.belief))


@collective
def sample_paths(
    model: Model,
    prior: Gaussian,
    ys: Any,
    n: int,
    *,
    times: ArrayLike | None = None,
    us: Any = None,
    rng: Seed = None,
) -> Array:
    """Draws n trajectories given all the observations, as an (n, T, d) array.

    The other arguments are those of `kalman_smoother`. Any function of a trajectory, such as a
    regional mean or a trend, has its uncertainty in the spread over them. It costs a run of the
    smoother, and a way back for every 64 paths.
    """
    require_problem(model, prior)
    n, generator = checks.count(n, "n", least=0), checks.generator(rng, prior.cov.dim)
    run = _Run(model, prior, ys, times, us, generator)
    paths, done = np.empty((n, len(run.history), held(prior.cov.dim))), 0
    if not (n and run.history):
        return paths
    for t, mean in run.means():
        paths[:, t] = mean
    while done < n:
        for t, _, errors in run.errors(n - done, new_seed(generator)):
            paths[done : done + errors.shape[1], t] += errors.T[: n - done]
        done += errors.shape[1]
    return paths


def smoothed_with_errors(
    model: Model, prior: Gaussian, ys: Array, count: int, seed: int
) -> tuple[PreparedModel, Array, Array]:
    """The means (T, d) and the errors (T, d, count), for a count that one way back can take."""
    run = _Run(model, prior, ys, None, None, seed)
    means, errors = np.empty((len(ys), prior.cov.dim)), np.empty((len(ys), prior.cov.dim, count))
    for t, mean, some in run.errors(count, seed):
        means[t], errors[t] = mean, some
    return run.prepared, means, errors
