"""The end of a run whose noise no sample can calm, as in hierarchical models.

There a few far points have huge gradients, and E[∇V] may not even exist. A larger sample only meets
farther ones. So the samples stop growing, and many short steps are averaged.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ...covariance.gaussian import Gaussian
from .sample_size import Report, Sampling
from .stopping import Verdict

# A run that was within so many nats has relapsed when one sample has this much noise.
_NEAR, _RELAPSE = 30.0, 1e3
_PAIRS, _FEW = 32, 20  # for the axes, and more in fewer dimensions than that, at the same cost
_STEPS, _JUDGED = 50, 20  # in all, and the last ones, by which the average is judged
_SETTLED = 3e-3  # nats for each dimension, by which the average may be off
_WANDERING = 5.0  # times that, by which it may move in those steps
_ROUNDS = 3  # of averaging, if the fit is still moving at the end of one
_DRIFTING = 1.5  # nats; a move beyond that is no noise
_CALM, _CALM_STEPS = 3e-3, 4  # nor is a gain with so small a share of noise, so often in a row
# Two runs of so many steps that move the fit the same way show a valley, along which shorter steps
# would stall: unless the cosine between them is below this, or their pull below so many nats for
# each dimension, or below this share of what their steps promised, which is then mostly noise.
_RUN, _ALIGNED, _SLIGHT, _STEADY = 5, 0.5, 1e-4, 0.25


class Averaging:
    def __init__(self, samplings: list[Sampling], *, allowed: bool) -> None:
        self._samplings, self._left = samplings, _ROUNDS * allowed
        self._gains: list[float] = []
        self._least, self._calm = np.inf, 0
        self._earlier: Gaussian | None = None
        self.is_on = False

    @property
    def may_begin(self) -> bool:
        return self._left > 0 and self._least < _NEAR

    def is_best(self, reports: list[Report]) -> bool:
        """Whether the state that they were made for has had the least to gain so far."""
        gain = sum(report.gain for report in reports)
        self._least, before = min(self._least, gain), self._least
        return gain < before

    def has_relapsed(self, reports: list[Report]) -> bool:
        return self.may_begin and sum(report.noise for report in reports) > _RELAPSE

    def begin(self, dim: int) -> None:
        self.is_on, self._left, self._gains = True, self._left - 1, []
        self._trail: list[Gaussian] = []
        pairs = 2 * (_PAIRS * max(_FEW, dim) // (2 * dim))
        for sampling, count in zip(
            self._samplings, (pairs, pairs, max(pairs, 2 * _PAIRS)), strict=True
        ):
            sampling.average(count)

    def judge(self, reports: list[Report], q: Gaussian) -> Verdict:
        """The average of n steps has a share 1 / n of the noise of one."""
        self._gains.append(gain := sum(report.gain for report in reports))
        is_calm = sum(report.noise for report in reports) < _CALM * gain
        self._calm = self._calm + 1 if is_calm else 0
        if self._calm >= _CALM_STEPS and gain > _DRIFTING:
            return self._resume(gain)
        if len(self._gains) % _RUN == 0 and self._is_creeping(q):
            del self._gains[2 * _RUN :]
            for sampling in self._samplings:
                sampling.refresh()
        if len(self._gains) == _STEPS - _JUDGED:
            self._earlier = q
        if self._earlier is None or len(self._gains) < _STEPS:
            return Verdict(gain, averaged=True)
        moved = max(q.kl(self._earlier), self._earlier.kl(q))
        if moved > _DRIFTING:
            return self._resume(gain)
        off = max(float(np.mean(self._gains[-_JUDGED:])) / _JUDGED, moved / _WANDERING)
        is_settled = off <= _SETTLED * max(q.cov.dim, 2)
        return Verdict(off, is_settled, hopeless=not is_settled, noisy=True, averaged=True)

    def _is_creeping(self, q: Gaussian) -> bool:
        """Between near Gaussians, the divergence is a squared distance."""
        self._trail = trail = [*self._trail[-2:], q]
        if len(trail) < 3:
            return False
        first, whole, second = (0.5 * (a.kl(b) + b.kl(a)) for a, b in combinations(trail, 2))
        both = 0.5 * (whole - first - second)
        pull = both / (_RUN * self._samplings[-1].share) ** 2
        least = max(_SLIGHT * q.cov.dim, _STEADY * float(np.mean(self._gains[-2 * _RUN :])))
        return bool(both > _ALIGNED * np.sqrt(first * second) and pull > least)

    def _resume(self, gain: float) -> Verdict:
        """The end was not near after all."""
        self.is_on, self._calm = False, 0
        for sampling in self._samplings:
            sampling.stop_averaging()
        return Verdict(gain)
