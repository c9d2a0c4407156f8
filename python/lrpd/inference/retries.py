"""The step controller of variational inference."""

from __future__ import annotations

from ..riccati.stepping import Breakdown

_IN_A_ROW = 14  # they shorten the step by a factor of 10⁷
_RECENT = 30.0  # the limit on a count of failures that fades with each good step
_FADING = 0.99  # so that one failure in three steps is the most that can go on
_SHORTENING = 0.3  # of the step, at each failure in a row


class Unbounded(Breakdown):
    """No shorter step would help."""

    def __init__(self) -> None:
        super().__init__(
            "the Gaussian grows or moves without bound; check that exp(−V) has a finite integral, "
            "and that grad is the gradient of V = −log density, not of the log-density"
        )


class Retries:
    """Steps of size dt, each shortened for as long as it fails."""

    def __init__(self, dt: float) -> None:
        self.rejected = 0
        self._dt = dt
        self._streak = 0
        self._recent = 0.0

    def next_time(self, t: float, stop: float) -> float:
        return t + self._dt * _SHORTENING**self._streak

    def accept(self, h: float, error: float) -> bool:
        self._streak = 0
        self._recent *= _FADING
        return True

    def fail(self, h: float, cause: Breakdown) -> None:
        self.rejected += 1
        self._streak += 1
        self._recent += 1.0
        if isinstance(cause, Unbounded) or self._streak > _IN_A_ROW or self._recent > _RECENT:
            raise cause
