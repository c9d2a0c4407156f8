"""What a filter knows between two of its operations, and those operations."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from .._caching import cached_property
from .._errors import Overflow
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.compression import at_full_rank
from ..covariance.factors import Factors
from ..covariance.gaussian import LOG_2PI, Gaussian
from ..linalg.tall import tall, total
from .sensors import Sensors
from .square_root import Correction, Prediction
from .transition import Transition
from .triangular import as_factors, root_of, squared


@dataclass(frozen=True)
class Belief:
    """A Gaussian whose covariance is cut back to its rank only after an update.

    Cutting before it would throw away the very directions that the measurements are about to
    resolve. At full rank nothing is cut, and the factors are a square root.
    """

    mean: Array
    factors: Factors
    form: type[Covariance]
    rank: int
    is_cut: bool = True

    @classmethod
    def of(cls, prior: Gaussian) -> Belief:
        P = prior.cov
        factors = P._factors
        if P.rank == P.dim:  # R itself, since a large shift rounds the core's small variances away
            factors = as_factors(root_of(Factors(P._basis, P._R, P._base - P._shift)))
        return cls(prior.mean, factors, type(P), P.rank)

    def __reduce__(self) -> tuple[Any, ...]:
        return Belief, (self.mean, self.factors, self.form, self.rank, self.is_cut)

    @property
    def is_full(self) -> bool:
        return self.rank == len(self.mean)

    @property
    def root(self) -> Array:
        """A square S with S Sᵀ = P, at full rank. A file may hold any factors."""
        return squared(root_of(self.factors))

    @cached_property
    def _cut(self) -> Belief:
        return replace(self, factors=self.form._compress(self.factors, self.rank), is_cut=True)

    def cut(self) -> Belief:
        return self if self.is_cut else self._cut

    @cached_property
    def gaussian(self) -> Gaussian:
        factors = at_full_rank(self.factors) if self.is_full else self.cut().factors
        return Gaussian(self.mean, self.form._from_factors(factors))

    def variances(self) -> Array:
        return self.cut().factors.variances()

    def predicted(self, transition: Transition, mean: Array) -> Belief:
        if self.is_full:
            factors = as_factors(Prediction(self.root, transition).root)
            return Belief(mean, factors, self.form, self.rank)
        factors = self.form._confine(transition.covariance(self.cut().factors), self.rank)
        factors.require_finite()
        return Belief(mean, factors, self.form, self.rank, is_cut=False)

    def updated(self, sensors: Sensors, innovation: Array) -> tuple[Belief, float]:
        """The posterior, and the log-density of the innovation."""
        if self.is_full:
            correction = Correction(self.root, sensors, innovation)
            mean = (tall(self.mean) + tall(correction.shift)).new_array()[:, 0]
            factors = as_factors(correction.root)
            return Belief(mean, factors, self.form, self.rank), correction.loglik
        L, K, D = self.factors
        update = sensors.condition(self.factors, self.rank)
        pull, along, squared = update.weigh(innovation)
        mean = total([tall(self.mean), L @ K.dot(along), tall(pull).scaled(D)]).new_array()[:, 0]
        loglik = -0.5 * (squared + update.logdet + sensors.count * LOG_2PI)
        if not math.isfinite(loglik):
            raise Overflow
        factors = self.form._compress(update.posterior, self.rank)
        return Belief(mean, factors, self.form, self.rank), loglik
