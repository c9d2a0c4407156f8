"""`simulate` draws trajectories from a model, and `sample_paths` draws them given observations.

The latter is Durbin and Koopman's method: the smoothed mean plus simulated errors of it. They go
through the gains that were actually used, so below full rank their spread is the actual error's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import IntegrationError
from .._types import Array, Seed
from ..arguments import checks
from ..arguments.times import checked_times
from ..covariance.gaussian import Gaussian
from ..linalg.draws import NormalSource
from ..linalg.rows import held, local
from ..linalg.tall import tall
from ..models.model import Model
from ..processes.boundary import collective
from ..riccati.stepping import Breakdown
from .base import ForwardPass
from .batch import Batch
from .calibration.ensemble import new_seed
from .calibration.smoother import CalibratedSmoother, calibrated_backward
from .model import PreparedModel, require_problem, watching_overflow
from .run import FilterRun
from .series import LabelAlignment, Series


@collective
def simulate(
    model: Model,
    prior: Gaussian,
    steps: int,
    *,
    times: ArrayLike | None = None,
    us: Any = None,
    rng: Seed = None,
) -> tuple[Array, Any]:
    """Draws states (T, d) and their observations (T, k), for a filter with the same arguments.

    A continuous model needs `times`, with one for each step. The observations are a list if
    their number varies, and None for a model without C. They are NaN where N is.
    """
    require_problem(model, prior)
    steps, dim = checks.count(steps, "steps"), prior.cov.dim
    if times is not None and len(checked_times(times)) != steps:
        raise ValueError(f"times must have an entry for each of the {steps} steps")
    generator = NormalSource(checks.generator(rng, dim).bit_generator)
    prepared = PreparedModel(model, dim, prior.cov.rank, 1.0)
    labels = LabelAlignment(prepared.matrices)
    x = labels.ordered(prior).sample(1, rng=generator)[0]
    states, observations = np.empty((steps, held(dim))), []
    for step in Series(prepared, labels, repeat(None, steps), times, us):
        try:
            with watching_overflow():
                if h := step.time - step.before:
                    transition = prepared.transition(step.before, h)
                    noise = transition.noise(dim, 1, generator)
                    x = (tall(transition.mean(x, step.u)) + noise).new_array()[:, 0]
                states[step.n] = local(x)
                if "C" in prepared.matrices:
                    observations.append(_observation(prepared, step.time, x, generator))
        except Breakdown:
            raise IntegrationError(
                f"the states overflowed at step {step.n}; take fewer steps, or a stable model"
            ) from None
    if len({len(y) for y in observations}) != 1:
        return states, observations or None
    return states, np.array(observations)


def _observation(prepared: PreparedModel, time: float, x: Array, rng: np.random.Generator) -> Array:
    sensors, unknown = prepared.sensors(time), prepared.matrices.sensor_entries(time)[1].unknown
    y = (tall(sensors.measure(x)) + sensors.noise_sampler(1, rng)).new_array()[:, 0]
    return local(y if unknown is None else np.where(unknown, np.nan, y))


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
    smoother, and a backward pass for every 64 paths.
    """
    require_problem(model, prior)
    n, generator = checks.count(n, "n", least=0), checks.generator(rng, prior.cov.dim)
    run, batch = _filtered(model, prior, ys, times, us, generator)
    paths, done = np.empty((n, len(batch.kept.steps), held(prior.cov.dim))), 0
    if not (n and batch.kept.steps):
        return paths
    with batch.backward(run.filter.backward) as smoothers:
        for smoother in smoothers:
            paths[:, smoother.n] = local(smoother.mean)
    while done < n:
        with batch.backward(_with_errors(run, n - done, new_seed(generator))) as simulated:
            for each in simulated:
                errors = local(each.errors()).T[: n - done]
                paths[done : done + len(errors), each.n] += errors
        done += len(errors)
    return paths


def smoothed_with_errors(
    model: Model, prior: Gaussian, ys: Array, count: int, seed: int
) -> tuple[PreparedModel, Array, Array]:
    """The means (T, d) and the errors (T, d, count), for a count that one ensemble can hold."""
    run, batch = _filtered(model, prior, ys, None, None, seed)
    means, errors = np.empty((len(ys), prior.cov.dim)), np.empty((len(ys), prior.cov.dim, count))
    with batch.backward(_with_errors(run, count, seed)) as smoothers:
        for smoother in smoothers:
            means[smoother.n], errors[smoother.n] = smoother.mean, smoother.errors()
    return run.model, means, errors


def _filtered(
    model: Model, prior: Gaussian, ys: Any, times: Any, us: Any, rng: Seed
) -> tuple[FilterRun, Batch]:
    run = FilterRun.begun(model, prior, 0, "auto", None, rng)
    batch = Batch(run, ys, times, us, None, None)
    for _ in batch.forward(keep=True):
        pass
    return run, batch


def _with_errors(
    run: FilterRun, count: int, seed: int
) -> Callable[[ForwardPass], Iterator[CalibratedSmoother]]:
    return partial(calibrated_backward, seed=seed, rejected=run.filter.is_rejected, requested=count)
