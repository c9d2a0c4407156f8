"""The way back over a filter's steps, by the cheapest method that is right for them."""

from __future__ import annotations

from collections.abc import Sequence

from ..._types import Array
from ..belief import Belief
from ..prepared import PreparedModel
from .abridged import Abridged
from .audited import AuditedBackward, Passed
from .backward import Backward
from .square_root import SquareRootBackward


class Smoother:
    """It stands at the last of the `remaining` steps."""

    def __init__(
        self, prepared: PreparedModel, prior: Belief, history: Sequence[Passed], last: Belief
    ) -> None:
        self._prepared, self._prior, self._history, self._last = prepared, prior, history, last
        self.remaining = len(history)
        self._way: SquareRootBackward | Backward | AuditedBackward
        self._abridged: Abridged | None = None
        if last.audit is not None and last.seed is not None and not last.audit.refuted:
            self._abridged = Abridged.passed(prepared, prior.unaudited(), history, last.seed)
        if last.audit is not None and self._abridged is None:
            self._audit()
        else:
            self._way = (SquareRootBackward if last.is_full else Backward)(prepared, last)

    def estimate(self) -> tuple[Array, Array]:
        """The mean and the variances."""
        return self._way.mean, self._way.variances()

    def step_back(self) -> None:
        """If the plain way back does what nothing has vouched for, it starts over."""
        n, way = self.remaining - 1, self._way
        if n:
            way.step_back(self._history[n].step, self._history[n - 1].belief)
        self.remaining = n
        if isinstance(way, Backward) and self._last.seed is not None:
            abridged = self._abridged
            if not (abridged.covers(way, n - 1) if abridged else way.information.is_exact):
                self._audit()

    def _audit(self) -> None:
        seed, audit = self._last.seed, self._last.audit
        assert seed is not None
        refuted = audit is not None and audit.refuted
        prior = self._prior.unaudited()
        self._way = AuditedBackward(self._prepared, prior, self._history, seed, refuted)
        self.remaining = len(self._history)
