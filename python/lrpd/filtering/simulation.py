"""`simulate` draws trajectories from a model, and `sample_paths` draws them given observations.

The latter is Durbin and Koopman's method: the smoothed mean plus simulated errors of it. They go
through the smoother that was actually used, so their spread is that of its actual error.
"""

from __future__ import annotations

from itertools import repeat
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._errors import IntegrationError
from .._progress import progress_bar
from .._types import Array, Seed
from ..arguments import checks
from ..arguments.checks import checked_times
from ..covariance.gaussian import Gaussian
from ..linalg.draws import NormalSource
from ..linalg.memory import require_memory
from ..linalg.rows import held, local
from ..linalg.tall import tall
from ..models.model import Model
from ..models.schedule import Entry
from ..operators.explicit import Sparse
from ..processes.boundary import collective
from ..riccati.stepping import Breakdown
from .base import Filter, ForwardPass
from .batch import Batch, rtol_to_iterate
from .calibration.ensemble import new_seed
from .calibration.smoother import calibrated_backward
from .exact.smoother import ExactSmoother
from .model import PreparedModel, require_problem, watching_overflow
from .nonlinear.functions import FunctionFailed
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
    """Draw states and their observations, for a filter with the same arguments.

    Parameters
    ----------
    model : DiscreteModel, ContinuousModel or NonlinearModel
        The dynamics and the sensors.
    prior : Gaussian
        The distribution of the first state.
    steps : int
        The number of states, T.
    times : (T,) array_like, optional
        The time of each step, which a continuous model needs.
    us : array_like or iterable, optional
        The controls, as in `kalman_filter`.
    rng : int or numpy.random.Generator, optional
        The source of the draws. By default they differ from call to call.

    Returns
    -------
    states : (T, d) ndarray
        The trajectory.
    observations : (T, k) ndarray, list or None
        A list if their number varies, and None for a model without sensors. They are NaN where N
        is.

    Raises
    ------
    IntegrationError
        If the states overflow, or a function of the model fails.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.DiscreteModel(F=0.9, Q=0.1, C=1.0, N=0.5)
    >>> prior = lrpd.Gaussian(0.0, lrpd.FA.identity(20, 2, rng=0))
    >>> states, ys = lrpd.simulate(model, prior, 30, rng=0)
    >>> states.shape, ys.shape
    ((30, 20), (30, 20))
    """
    require_problem(model, prior)
    steps, dim = checks.count(steps, "steps"), prior.cov.dim
    if times is not None and len(checked_times(times)) != steps:
        raise ValueError(f"times must have an entry for each of the {steps} steps")
    generator = NormalSource(checks.generator(rng, dim).bit_generator)
    prepared = PreparedModel(model, dim, prior.cov.rank, 1.0)
    labels = LabelAlignment(prepared.matrices)
    x = labels.ordered(prior).sample(1, rng=generator)[0]
    require_memory(steps * held(dim), "the states", "take fewer steps, and go on from the last")
    states, observations = np.empty((steps, held(dim))), []
    for step in Series(prepared, labels, repeat(None, steps), times, us):
        try:
            with watching_overflow():
                if h := step.time - step.before:
                    transition = prepared.transition(step.before, h)
                    noise = transition.noise(dim, 1, generator)
                    x = x if prepared.matrices.functions is None else prepared.f(step.before)(x)
                    x = (tall(transition.mean(x, step.u)) + noise).new_array()[:, 0]
                states[step.n] = local(x)
                if "C" in prepared.matrices or prepared.matrices.has_h:
                    observations.append(_observation(prepared, step.time, x, generator))
        except FunctionFailed as cause:
            message = f"the run stopped at step {step.n}: {cause}"
            raise IntegrationError(message) from cause.__cause__
        except Breakdown:
            raise IntegrationError(
                f"the states overflowed at step {step.n}; take fewer steps, or a stable model"
            ) from None
    if len({len(y) for y in observations}) != 1:
        return states, observations or None
    return states, np.array(observations)


def _observation(prepared: PreparedModel, time: float, x: Array, rng: np.random.Generator) -> Array:
    C, expected = None, None
    if prepared.matrices.has_h:  # the sensors then serve for their noise alone
        expected = prepared.h(time, None)(x)
        C = Entry(Sparse(scipy.sparse.csr_array((len(expected), prepared.dim))))
    sensors, unknown = (
        prepared.sensors(time, C),
        prepared.matrices.sensor_entries(time, C)[1].unknown,
    )
    expected = sensors.measure(x) if expected is None else expected
    y = (tall(expected) + sensors.noise_sampler(1, rng)).new_array()[:, 0]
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
    rtol: float | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> Array:
    """Draw trajectories given all the observations.

    Any function of a trajectory, such as a regional mean or a trend, has its uncertainty in the
    spread over them. It costs a run of the smoother, and a backward pass for every 64 paths.

    Parameters
    ----------
    model : DiscreteModel or ContinuousModel
        The dynamics and the sensors.
    prior
        As in `kalman_smoother`.
    ys
        As in `kalman_smoother`.
    n : int
        The number of trajectories.
    times
        As in `kalman_smoother`.
    us
        As in `kalman_smoother`.
    rtol : float, optional
        As in `kalman_smoother`. With it the paths are those of the exact posterior, and the
        iteration is repeated for every 64.
    rng : int or numpy.random.Generator, optional
        The source of the draws. By default they differ from call to call.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    (n, T, d) ndarray
        The trajectories.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.DiscreteModel(F=0.9, Q=0.1, C=1.0, N=0.5)
    >>> prior = lrpd.Gaussian(0.0, lrpd.FA.identity(20, 2, rng=0))
    >>> states, ys = lrpd.simulate(model, prior, 30, rng=0)
    >>> lrpd.sample_paths(model, prior, ys, 5, rng=1).shape
    (5, 30, 20)
    """
    require_problem(model, prior, linear=True)
    n, generator = checks.count(n, "n", least=0), checks.generator(rng, prior.cov.dim)
    run = FilterRun.begun(model, prior, 0, "auto", None, generator)
    rtol, batch = rtol_to_iterate(run, rtol), Batch(run, ys, times, us, None, None)
    size = n * (batch.count or 0) * held(prior.cov.dim)
    require_memory(size, "the paths", "pass a smaller n, and call it again for more")
    with progress_bar(progress, "Kalman filter", batch.count) as report:
        batch.filter_all(report, is_provisional=rtol is not None)
    paths = np.empty((n, len(batch.kept.steps), held(prior.cov.dim)))
    if n and batch.kept.steps:
        with batch.going_back():
            if rtol is None:
                _draw_calibrated(paths, batch.kept, run.filter, generator)
            else:
                _draw_exact(paths, batch.kept, ExactSmoother(run.filter, rtol, progress), generator)
    return paths


def _draw_calibrated(
    paths: Array, forward: ForwardPass, last: Filter, rng: np.random.Generator
) -> None:
    for smoother in last.backward(forward):
        paths[:, smoother.n] = local(smoother.mean)
    while len(paths):
        for each in calibrated_backward(forward, new_seed(rng), last.is_rejected, len(paths)):
            errors = local(each.errors()).T[: len(paths)]
            paths[: len(errors), each.n] += errors
        paths = paths[len(errors) :]


def _draw_exact(
    paths: Array, forward: ForwardPass, smoother: ExactSmoother, rng: np.random.Generator
) -> None:
    for solution in smoother.paths(forward, len(paths), NormalSource(rng.bit_generator)):
        for n, (mean, errors) in enumerate(zip(*solution, strict=True)):
            block = local(mean) + local(errors).T[: len(paths)]
            paths[: len(block), n] = block
        paths = paths[len(block) :]
