"""A model as a filter uses it. What does not change from step to step is prepared once."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from functools import cache, lru_cache, partial

import numpy as np

from .._types import Array, MatrixLike
from ..arguments import checks
from ..arguments.matching import Order
from ..arguments.observations import unless_all_missing
from ..covariance.gaussian import Gaussian
from ..linalg.precision import FEW_ROUNDINGS, LONG_ROUNDING, SMALLEST
from ..linalg.rows import full, held
from ..models.matrices import ContinuousMatrices, count_sensors, require_fit
from ..models.model import ContinuousModel, DiscreteModel, Model, matrices_of
from ..models.schedule import Entry, Memo
from ..models.state_maps import refuse_system
from ..operators.base import Operator
from ..operators.explicit import MAX_SPARSE_SIZE, Scaling, Sparse
from ..processes.agreement import same_everywhere
from ..processes.boundary import inward, serial
from ..riccati.resolvent import factor_cache
from ..riccati.stepping import overflow_as_breakdown
from .nonlinear.functions import ModelFunction
from .predict.continuous import discretize
from .predict.noise import Noise, noise_of, rooted_noise
from .predict.transition import DiscreteTransition, LinearMap, Transition
from .update.sensors import Sensors, sensors_of

# Lengths of interval whose transitions are kept, as `kalman_bucy` halves its steps; and their rows.
_MOST_KEPT, _KEPT_ROWS = 16, 2**19


def require_problem(model: Model, prior: Gaussian, *, linear: bool = False) -> None:
    refuse_system(model, "model")
    if linear:
        kinds = (DiscreteModel, ContinuousModel)
        checks.instance(model, "model", kinds, "a DiscreteModel or a ContinuousModel")
    checks.instance(
        model, "model", Model, "a DiscreteModel or a ContinuousModel, or a NonlinearModel"
    )
    checks.instance(prior, "prior", Gaussian, "a Gaussian, such as Gaussian(mean, cov)")
    matrices_of(model).require_dim(prior.cov.dim, "prior")
    if prior.cov.rank == prior.cov.dim:
        serial(prior.cov.dim, "a filter at full rank")
    if held(prior.cov.dim) > MAX_SPARSE_SIZE:
        raise ValueError(f"prior has {prior.cov.dim} states; a filter takes {MAX_SPARSE_SIZE}")


def watching_overflow() -> AbstractContextManager[None]:
    return overflow_as_breakdown(
        "the estimate overflowed; check that C observes the unstable directions of the model, "
        "or rescale it"
    )


class PreparedModel:
    def __init__(self, given: Model, dim: int, rank: int, inflation: float, block: int = 1) -> None:
        """The matrices are a copy of the `given` model's, to which a run may add labels."""
        self.given, model = given, matrices_of(given).for_a_run()
        self.matrices, self.dim, self.rank, self.inflation = model, dim, rank, inflation
        self.continuous = not model.discrete
        self._sensors = Memo(partial(sensors_of, dim=dim))
        noise = rooted_noise if rank == dim else noise_of
        self._noise = Memo(partial(noise, dim=dim, rank=rank))
        self._map = Memo(partial(LinearMap, dim=dim, rank=rank, reused=not model.varies("F")))
        C = model.schedules.get("C")
        is_local = C is None or C.is_function or isinstance(C.constant, Sparse | Scaling)
        self._jump = Memo(partial(DiscreteTransition, keeps_noise=is_local))
        if isinstance(model, ContinuousMatrices):
            factors = factor_cache()
            discretized = partial(discretize, model, (dim, rank), block, factors, self._noise)
            self._discretized = lru_cache(min(max(_KEPT_ROWS // dim, 2), _MOST_KEPT))(discretized)
            self._precise = cache(partial(discretized, precise=True))

    def f(self, time: float) -> ModelFunction:
        """That of a nonlinear model, from this step to the next."""
        return self._function("f", time, self.dim, self.matrices.orders.get("states"))

    def h(self, time: float, count: int | None) -> ModelFunction:
        """That of a nonlinear model, for `count` sensors if their number is known."""
        return self._function("h", time, count, self.matrices.orders.get("ys"))

    def _function(
        self, name: str, time: float, size: int | None, order: Order | None
    ) -> ModelFunction:
        given = self.matrices.functions
        assert given is not None
        options = given.vectorized, given.time_varying
        return ModelFunction(getattr(given, name), name, int(time), size, order, *options)

    def noise(self, time: float) -> Noise:
        """Q of a discrete model."""
        return self._noise(self.matrices.at("Q", time, self.dim))

    def observer(self, time: float) -> Operator:
        """The model's C at this time."""
        C = self.matrices.optional_at("C", time, self.dim)
        if C is None:
            raise _unobserved()
        return C

    def sensors(
        self, time: float, C: Entry | None = None, N: MatrixLike = None, order: Order | None = None
    ) -> Sensors:
        """The model's sensors, with either matrix replaced. A new C reads them in this `order`."""
        C, noise = self.matrices.sensor_entries(time, C, N, order)
        if C is None:
            raise _unobserved()
        count_sensors(C.operator, noise.operator, self.dim)
        sensors = self._sensors(C.operator, noise.operator)
        sensors.require_known = noise.require_known
        return sensors

    def observation(
        self, y: Array | None, name: str, time: float, C: Entry | None = None
    ) -> Array | None:
        """y, checked. None if it is all gaps, on all processes."""
        rows = self.matrices.rows
        if rows is not None and (C is not None or "C" in self.matrices):
            count = (C or self.matrices.entry("C", time)).operator.size or rows
            y = full(count, np.nan) if y is None or not len(y) else inward(y, count, name)
            y = same_everywhere(y, rows, f"{name}, for a dense C,")
        return None if y is None else unless_all_missing(y, name)

    def transition(self, time: float, h: float, F: Operator | None = None) -> Transition:
        """The transition from `time` to the next observation: one step, or the time h."""
        if self.continuous:
            return self._discretized(*self._interval(time, h))
        if F is None:
            motion = self._map(self.matrices.at("F", time, self.dim))
        else:
            motion = LinearMap(F, self.dim, self.rank, reused=False)
        B = self.matrices.optional_at("B", time, self.dim)
        return self._jump(motion, self.noise(time), B)

    def precise_transition(self, time: float, h: float) -> Transition:
        """The `transition`, for an iteration that takes many exact products with it."""
        if self.continuous:
            return self._precise(*self._interval(time, h))
        return self.transition(time, h)

    def _interval(self, time: float, h: float) -> tuple[float, float]:
        """For a constant model, the same pair for all intervals that differ only by rounding."""
        if self.matrices.varies("AQEB"):
            return time, h
        resolution = min(FEW_ROUNDINGS * (abs(time) + h), LONG_ROUNDING * h)
        return 0.0, round(h, -math.ceil(math.log10(max(resolution, SMALLEST))))

    def inputs(self, time: float, name: str) -> tuple[Entry, int]:
        """B, and its number of columns."""
        if "B" not in self.matrices:
            raise ValueError(f"{name} is given, but the model has no B for it to act through")
        B = self.matrices.entry("B", time)
        require_fit(B.operator, "B", self.dim)
        return B, B.operator.shape[1] if B.operator.shape else self.dim


def _unobserved() -> ValueError:
    return ValueError("the model has no C, so nothing can be observed; give it one")
