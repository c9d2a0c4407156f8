"""An observation that holds over an interval, with the matrices of the sensors that gave it."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ...arguments.observations import present
from ...linalg.sweep import inner
from ...linalg.tall import Tall, tall
from ...models.equation import Equation, Equations
from ...models.matrices import ContinuousMatrices
from ...models.schedule import Memo
from ...operators.base import Operator
from ...operators.explicit import Scaling
from ...riccati.stepping import just_before
from ..belief import Outcome
from ..prepared import PreparedModel
from ..series import Step


class Held:
    def __init__(self, model: ContinuousMatrices, prepared: PreparedModel) -> None:
        self._model, self._prepared = model, prepared
        self.equations = Equations(self._equation, model.varies("AQCNEB"))
        self._selected = Memo(lambda sensors, rows: sensors.select(rows).operators())
        self._rows: Array | None = None

    def begin(self, step: Step, following: Step) -> None:
        """Sets the observation and the control of the interval between two steps."""
        self.y, self._u = step.y, following.u
        if step.y is not None:
            self._count = self._prepared.observer(step.time).size or self._prepared.dim
            rows = present(step.y, step.name, self._count)
            if rows is None or self._rows is None or not np.array_equal(rows, self._rows):
                self._rows = rows
            self.y = step.y if rows is None else step.y[rows]
        self.last = just_before(following.time, step.time)
        self._start, self.span = step.time, following.time - step.time
        self.equations.begin(self.last)

    def data(self, t: float) -> Tall | None:
        """CᵀN⁻¹y"""
        C, N = self._matrices(t)
        if C is None or self.y is None:
            return None
        return C.T.apply(self._weighed(N, self.y)).stored()

    def push(self, t: float) -> Tall | None:
        """E⁻¹B u"""
        B = None if self._u is None else self._model.input(t, self._prepared.dim)
        return None if B is None or self._u is None else B.apply(tall(self._u))

    def innovation(self, t: float, mean: Tall) -> Array:
        """y − C m"""
        C = self._matrices(t)[0]
        assert C is not None
        return self.y - C.apply(mean).array()[:, 0]

    def loglik_rate(self, t: float, earlier: Array, later: Array) -> float:
        """The mean of (y − ½ C m)ᵀ N⁻¹ C m, while an update changes the innovation so."""
        assert self.y is not None
        N = self._matrices(t)[1]
        noise = inner(tall(self.y), self._weighed(N, self.y))
        return 0.5 * float((noise - inner(tall(earlier), self._weighed(N, later)))[0, 0])

    def outcome(self, loglik: float, integral: Array | float) -> Outcome:
        """For the `integral` of the innovation, whose covariance is N times the span."""
        if self.y is None:
            return Outcome()
        N, integral = self._matrices(self._start + 0.5 * self.span)[1], np.asarray(integral)
        squared = float(inner(tall(integral), self._weighed(N, integral))[0, 0])
        return Outcome(loglik, squared / (self.span * len(self.y)), len(self.y))

    def _weighed(self, N: Operator, y: Array) -> Tall:
        return self._model.assembly.precision(N).apply(tall(y))

    def _matrices(self, t: float) -> tuple[Operator | None, Operator]:
        if self.y is None:
            return None, Scaling(1.0)
        C, N = self._model.sensors_at(t, self._prepared.dim, self._rows)
        if C is not None and (C.size or self._prepared.dim) != self._count:
            raise ValueError(
                f"C changes its number of rows at t = {t:g}, while an observation holds; keep "
                "the rows, and mark the sensors that are off with NaN"
            )
        if self._rows is None:
            return C, N
        return self._selected(self._prepared.sensors(t), self._rows)

    def _equation(self, t: float) -> Equation:
        return self._model.equation_with(*self._matrices(t), t, self._prepared.dim)
