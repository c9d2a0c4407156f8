"""A bounded number of a run's states, whose gains precondition the exact solution."""

from __future__ import annotations

from ..factors.factors import Factors
from ..operators.base import Operator
from ..operators.split import diag_operator

_NUMBERS = 2**22  # that the bases may hold together,
_FEWEST, _MOST = 2, 32  # unless that would allow fewer or more states


class Checkpoints:
    def __init__(self, t: float, P: Factors) -> None:
        self._states = {t: P}
        self._operators: dict[float, Operator] = {}
        self._stride, self._offered = 1, 0

    def offer(self, t: float, P: Factors) -> None:
        """Keeps the states of evenly spaced steps, and drops every other one when it is full."""
        self._offered += 1
        if self._offered % self._stride == 0:
            self.keep(t, P)
        if len(self._states) > 1 + min(max(_NUMBERS // (P.dim * P.rank), _FEWEST), _MOST):
            self._states, self._stride = dict(list(self._states.items())[::2]), 2 * self._stride

    def keep(self, t: float, P: Factors) -> None:
        self._states[t] = P
        self._operators.pop(t, None)

    def following(self, t: float) -> Factors:
        """The first state from t on. An earlier one has seen less, and may be far too large."""
        return self._states[self._following_time(t)]

    def guess(self, t: float) -> Operator:
        """`following`, as the same operator each time."""
        t = self._following_time(t)
        if t not in self._operators:
            P = self._states[t]  # a start is often diagonal, and its columns would only cost passes
            self._operators[t] = P.operator() if P.K.any() else diag_operator(P.D)
        return self._operators[t]

    def _following_time(self, t: float) -> float:
        return min((kept for kept in self._states if kept >= t), default=max(self._states))
