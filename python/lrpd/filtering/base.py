"""What the filters share: their interface, and what a forward pass leaves for a smoother."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Protocol, cast

from .._errors import Overflow
from .._types import Array
from ..covariance.gaussian import LOG_2PI, Gaussian
from ..factors.factors import Factors
from ..factors.forms import Form
from ..linalg.tall import Tall
from ..operators.explicit import Sparse
from .backward import SteadyState
from .model import PreparedModel
from .predict.transition import Transition
from .update.conditioning import Prior
from .update.sensors import Sensors, innovation_of


class GainDamping(NamedTuple):
    """The factors of the update x⁺ = x₀ + β (x − x₀ + α G r), which are 1 in the plain filter.

    G r is the gain times the innovation. x₀ is the open-loop forecast, which has seen no data
    since calibration began, so x − x₀ is the sum of the increments since then, moved on by F.
    """

    current: float = 1.0  # α
    total: float = 1.0  # β
    memory: float = 1.0  # on x⁺ − x₀ as it is stored for later updates, to keep it from overflowing

    def increment(self, proposed: Tall, earlier: Tall) -> Tall:
        """What moves the mean, given this update's increment and the sum of the `earlier` ones."""
        return proposed.scaled(self.total * self.current) + earlier.scaled(self.total - 1.0)

    def remembered(self, proposed: Tall, earlier: Tall) -> Tall:
        """The new sum of increments."""
        return (earlier + proposed.scaled(self.current)).scaled(self.total * self.memory)


class UpdateStats(NamedTuple):
    """How the observations of one update compare with their prediction."""

    loglik: float = 0.0
    nis: float = math.nan  # the normalised innovation squared, divided by `observed`
    observed: int = 0  # the number of values
    damping: GainDamping = GainDamping()

    @classmethod
    def of(cls, count: int, squared: float, logdet: float) -> UpdateStats:
        """The statistics, given rᵀΣ⁻¹r and log det Σ for the innovation r with covariance Σ."""
        loglik = -0.5 * (squared + logdet + count * LOG_2PI)
        if not math.isfinite(loglik):
            raise Overflow
        return cls(loglik, squared / count, count)


class Smoother(Protocol):
    """The estimate at one step of a backward pass."""

    n: int
    mean: Array

    def variances(self) -> Array: ...


class Filter(ABC):
    """An immutable Gaussian estimate. An operation returns a new filter, perhaps of another class.

    Filters see arrays and operators alone: no labels, no missing values and no times.
    """

    mean: Array
    form: Form  # in which the estimate is shown
    is_exact = False  # whether nothing has been lost to the form
    correction = 1.0  # of the total variance, by the operation that made this filter
    inflated: Array | None = None  # the factor on each variance, if that operation inflated them

    @property
    @abstractmethod
    def plain(self) -> PlainFilter:
        """The filter that makes the same predictions, without calibration or a cached gain."""

    @abstractmethod
    def predict(self, transition: Transition, mean: Array, inflation: float) -> Filter:
        """The filter with the predicted `mean` and the covariance `inflation` · (F P Fᵀ + Q)."""

    @abstractmethod
    def update(
        self, sensors: Sensors, innovation: Array, weight: float = 1.0
    ) -> tuple[Filter, UpdateStats]:
        """Conditions on an observation, which may count as only a `weight` of a time step."""

    @abstractmethod
    def backward(self, forward: ForwardPass) -> Iterator[Smoother]:
        """Smooths the pass that ended with this filter, from the last step to the first.

        It may start again from the last step, and the later estimates then replace the earlier.
        """

    @property
    @abstractmethod
    def gaussian(self) -> Gaussian:
        """The estimate, in the form and rank of the prior."""

    def truncate(self) -> Filter:
        """Brings a prediction that no update follows back to its rank."""
        return self

    def moved_to(self, mean: Array) -> Filter:
        """The filter with another mean."""
        return replace(cast(Any, self), mean=mean)

    @abstractmethod
    def variances(self) -> Array:
        """The marginal variances of the error of the mean."""

    @property
    def is_rejected(self) -> bool:
        """Whether a test has shown the plain filter's covariance to be wrong."""
        return False

    @property
    def is_diverging(self) -> bool:
        """Whether simulated errors have shown its error to grow without bound."""
        return False

    def measured_variances(self, sensors: Sensors) -> Array:
        """diag(C P Cᵀ)"""
        return sensors.variances(self.plain.prior)

    def __reduce__(self) -> tuple[Any, ...]:
        """The fields of a dataclass, without what it has cached."""
        return type(self), tuple(getattr(self, field.name) for field in fields(cast(Any, self)))


@dataclass(frozen=True)
class PlainFilter(Filter):
    """A filter that holds its mean and its covariance itself."""

    mean: Array
    factors: Factors
    form: Form
    rank: int
    is_truncated: bool = True
    noise: Sparse | None = None  # a sparse Q that adds to the factors of a prediction

    @property
    def plain(self) -> PlainFilter:
        return self

    @property
    def prior(self) -> Prior:
        return Prior(self.factors, self.noise)

    def variances(self) -> Array:
        return self.truncate().plain.factors.variances()


class Step(NamedTuple):
    """The data of one time step."""

    n: int
    time: float
    y: Array | None
    before: float  # the time of the previous step
    u: Array | None  # the control since then

    @property
    def name(self) -> str:
        return f"ys[{self.n}]"


class FilteredStep(NamedTuple):
    """A step of the filter, as a smoother needs it."""

    step: Step
    filter: PlainFilter  # after the step
    damping: GainDamping
    steady: SteadyState | None  # if the step reused a converged gain
    inflated: Array | None  # as in `Filter`


class ForwardPass(NamedTuple):
    model: PreparedModel
    prior: PlainFilter
    steps: list[FilteredStep]

    def before(self, n: int) -> PlainFilter:
        """The filter from which step n began."""
        return self.steps[n - 1].filter if n else self.prior

    def inputs(self, n: int) -> tuple[Transition | None, Sensors | None, Array | None]:
        """The transition of step n, the sensors that reported, and their innovation."""
        step, mean, transition = self.steps[n].step, self.before(n).mean, None
        if h := step.time - step.before:
            transition = self.model.transition(step.before, h)
            mean = transition.mean(mean, step.u)
        if step.y is None:
            return transition, None, None
        return transition, *innovation_of(mean, step.y, step.name, self.model.sensors(step.time))
