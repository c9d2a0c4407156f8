"""`simulate`."""

from __future__ import annotations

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
from .prepared import PreparedModel, require_problem, watching_overflow
from .series import Series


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
    """Draws a truth (T, d) and its readings (T, k), which a filter with the same arguments takes.

    A continuous model needs `times`, with one for each step. The readings are a list if their
    number varies, and None for a model without C. They are NaN where N is.
    """
    require_problem(model, prior)
    steps, dim = checks.count(steps, "steps"), prior.cov.dim
    if times is not None and len(checked_times(times)) != steps:
        raise ValueError(f"times must have an entry for each of the {steps} steps")
    generator = NormalSource(checks.generator(rng, dim).bit_generator)
    prepared = PreparedModel(model, dim, prior.cov.rank, 1.0)
    x = prepared.roster.admit(prior).sample(1, rng=generator)[0]
    states, readings = np.empty((steps, held(dim))), []
    for step in Series(prepared, repeat(None, steps), times, us):
        try:
            with watching_overflow():
                if h := step.time - step.before:
                    transition = prepared.transition(step.before, h)
                    noise = transition.noise(dim, 1, generator)
                    x = (tall(transition.mean(x, step.u)) + noise).new_array()[:, 0]
                states[step.n] = local(x)
                if "C" in prepared.model:
                    readings.append(_reading(prepared, step.time, x, generator))
        except Breakdown:
            raise IntegrationError(
                f"the states overflowed at step {step.n}; take fewer steps, or a stable model"
            ) from None
    if len({len(y) for y in readings}) != 1:
        return states, readings or None
    return states, np.array(readings)


def _reading(prepared: PreparedModel, time: float, x: Array, rng: np.random.Generator) -> Array:
    sensors, unknown = prepared.sensors(time), prepared.model.sensor_entries(time)[1].unknown
    y = (tall(sensors.measure(x)) + sensors.noise_sampler(1, rng)).new_array()[:, 0]
    return local(y if unknown is None else np.where(unknown, np.nan, y))
