"""A constant model's covariance comes to rest, and then a step has only the mean to move."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..factors.factors import Factors
from ..linalg.sweep import Sweep, column_dots
from ..linalg.tall import Tall
from .calibrate.watch import Watch
from .predict.transition import Transition
from .update.conditioning import Update
from .update.sensors import Sensors

# A step that changes less changes no more than its own rounding does, at a condition of a thousand.
_AT_REST = 1e-12
_TURNED = 1e-10  # the same for a column, whose rounding grows as its eigenvalue nears another


@dataclass(eq=False)
class Lap:
    """A prediction from `start`, and the update that leads back there, if one has."""

    start: Factors
    transition: Transition
    prior: Factors
    sensors: Sensors | None = None
    update: Update | None = None
    notes: dict[str, Any] = field(default_factory=dict)  # what a smoother has derived from it

    def carry(self, errors: Tall) -> Tall:
        """What is left of them after it, without any noise."""
        assert self.sensors is not None
        assert self.update is not None
        moved = self.transition.move(errors).stored()
        return moved - self.update.weigh(self.sensors.measure(moved.array())).shift(self.prior)


class Settling(NamedTuple):
    """What a filter remembers in order to notice that. Until its core is calm, that is little."""

    # Between the calls of an online filter, its caller may write to what the model has borrowed.
    may_rest: bool = False
    core: Array | None = None  # after the last update
    is_calm: bool = False
    lap: Lap | None = None
    watch: Watch = Watch()  # of an audit, over that lap

    def prior(self, P: Factors, transition: Transition) -> Factors | None:
        """The prediction from P, if it is known."""
        lap = self.lap
        return lap.prior if lap and lap.start is P and lap.transition is transition else None

    def closed(self, prior: Factors, sensors: Sensors) -> Lap | None:
        """The lap that these sensors are known to end."""
        lap = self.lap
        return lap if lap and lap.prior is prior and lap.sensors is sensors else None

    def unwatched(self) -> Settling:
        """Without the arrays of a watch that goes on."""
        watch = self.watch
        return self if watch.is_over else self._replace(watch=Watch(tests=watch.tests))

    def predicted(self, P: Factors, transition: Transition, prior: Factors) -> Settling:
        if not self.is_calm:
            return self
        return self._replace(lap=Lap(P, transition, prior), watch=Watch())

    def updated(
        self, prior: Factors, sensors: Sensors, update: Update, cut: Factors
    ) -> tuple[Settling, Factors]:
        """With the `cut` posterior, or with the covariance before the step if that is the same."""
        lap = self.lap
        if lap and lap.prior is prior and is_same(cut, lap.start):
            closed = Lap(lap.start, lap.transition, prior, sensors, update)
            return self._replace(lap=closed, watch=Watch()), lap.start
        is_calm = self.core is not None and _is_same_core(cut.K, self.core)
        return Settling(self.may_rest, cut.K, is_calm), cut


def is_same(P: Factors, Q: Factors) -> bool:
    """Whether they agree part by part, but for signs. So no small variance can grow unseen."""
    if not _is_same_core(P.K, Q.K) or P.D.generality != Q.D.generality:
        return False
    if np.any(abs(P.D.values - Q.D.values) > _AT_REST * abs(P.D.values)):
        return False
    variances = P.variances()
    units = 1.0 / np.sqrt(np.where(variances > 0.0, variances, np.inf))
    X, Y = P.L.scaled(units), Q.L.scaled(units)
    signs = np.where(column_dots(X, Y) < 0.0, -1.0, 1.0)
    apart = X - Y @ np.diag(signs)
    with Sweep(P.dim) as sweep:
        moved, lengths = sweep.column_dots(apart, apart), sweep.column_dots(X, X)
    return bool(np.all(moved <= _TURNED**2 * lengths)) and _is_same_core(
        P.K, signs[:, None] * Q.K * signs, signed=True
    )


def _is_same_core(K: Array, other: Array, *, signed: bool = False) -> bool:
    if K.shape != other.shape:
        return False
    sizes, apart = np.sqrt(np.abs(K.diagonal())), K - other if signed else np.abs(K) - np.abs(other)
    return bool(np.all(np.abs(apart) <= _AT_REST * sizes[:, None] * sizes))
