"""When the default method needs more samples, and when it is done."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import Array
from .sample_size import NOISE_MARGIN, Report, Sampling

_WINDOW = 3  # steps that must be quiet together
_EXACT = 1e-6  # nats for each axis, where there is no noise
_ROUNDING = 1e-10  # nats, which no sample of a target with any misfit comes to by chance
_NOISY = 1e-3  # nats, where there is
_PER_ENTRY = 5e-5  # the same for many entries, each of which has noise of its own
_PER_DIMENSION = 2e-4  # further nats, once the sample is large: its noise grows with d
_LARGE_SAMPLE, _LARGE_SHARED = 128, 32  # pairs, and the sets of a model that tell as much
_MOST_PAIRS = _MOST_CHORDS = 4096  # beyond which a sample does not grow
# Samples grow no further after so many gradients if a large one is so many times too noisy, or
# after so many in any case. In more dimensions than these, averaging would be too noisy.
_CHEAP, _LOUD, _DEAR, _MODEST = 25_000, 3.0, 55_000, 200
_PATIENCE = 150  # steps without progress
_COSTLY = 6  # what a step on the largest sample counts as
_LARGE_MARGIN = 1000.0  # The margin for a large sample, where the gain is of first order in it
_AT_ONCE = 0.01  # of that tolerance: a gain that needs no test for a slow mode
_STALLED = 0.3  # of the last gain; a step that noise does not hold up leaves less
_LOUD_SHARE = 0.7  # of the tolerance, as the next sample may be a little louder
_BLAME = 0.05  # of the gain, from which on a part's noise matters
_BLAME_SHARE = 0.25  # of the loudest part's noise, below which a larger sample is wasted
_COMPETING = 1e-3  # of its gain: the noise at which directions may be swapping places
_PROGRESS = 0.8  # of the least gain so far, which chance seldom reaches


class Verdict(NamedTuple):
    gap: float | None  # None if this step did not measure it
    converged: bool = False
    hopeless: bool = False
    noisy: bool = False  # whether even the largest sample has been too small
    averaged: bool = False  # whether the state is a mean over steps, and so better than any of them


class Stopping:
    """Each step measures its gain on a fresh sample, so a small gain bounds drift and noise."""

    def __init__(self, samplings: list[Sampling], dim: int, rank: int, *, shared: bool) -> None:
        """If the parts have `shared` a sample, its pace is the only one."""
        self._samplings, self._dim, self._rank, self._shared = samplings, dim, rank, shared
        self._large = _LARGE_SHARED if shared else _LARGE_SAMPLE
        self._most = max(_MOST_CHORDS // dim, _LARGE_SHARED) if shared else _MOST_PAIRS
        self._allowed = max(_NOISY, _PER_ENTRY * rank * (dim if shared else rank))
        self._reports: list[Array] = []
        self._best = np.inf
        self._idle = 0
        self._quiet = 0
        self._noisy = False
        self.is_futile = False  # whether larger samples would cost too much

    def judge(self, reports: list[Report], steady: bool, spent: int) -> Verdict:
        """`spent` counts the gradients so far."""
        dim, rank = self._dim, self._rank
        if self._shared:
            reports = [Report(*np.sum(reports, axis=0))]
        self._reports = [*self._reports[-_WINDOW:], np.array(reports)]
        gains, noises = self._reports[-1].T
        gain = float(gains.sum())
        usual, noise = np.mean(self._reports[-_WINDOW:], axis=0).sum(axis=0)
        noisiest = self._samplings[int(np.argmax(noises))]

        effort, allowed = noisiest.pairs / self._large, self._allowed
        if effort >= 1.0:
            allowed += _PER_DIMENSION * dim * effort**0.5
        explained = (_LARGE_MARGIN if effort >= 1.0 else NOISE_MARGIN) * noise
        judged = gain if self._shared else usual
        quiet = noise <= allowed and judged <= min(allowed, explained + _EXACT * (rank + 1))
        # A drift shows only once the noisier steps before have left the window that detects it.
        self._quiet = self._quiet + 1 if quiet else 0
        settled = steady and self._quiet >= _WINDOW
        is_exact = gain + noises.sum() <= _ROUNDING and len(self._reports) > 1
        if is_exact or (len(self._reports) >= _WINDOW and (settled or usual <= _AT_ONCE * _EXACT)):
            return Verdict(gain, converged=True)

        is_large = effort >= 1.0 and noise > _LOUD * allowed and spent > _CHEAP
        is_dear = self._samplings[0].pairs >= self._large // 2 and spent > _DEAR
        self.is_futile = dim <= _MODEST and not quiet and (is_large or is_dear)
        stalled = len(self._reports) > 2 and gain > _STALLED * self._reports[-2][:, 0].sum()
        loud = max(gain, noises.sum()) > _LOUD_SHARE * allowed
        for sampling, own, own_noise in zip(self._samplings, gains, noises, strict=True):
            # Where axes compete for a place, the gain is of first order in the sampling error.
            blamed = own_noise > max(_BLAME * gain, _BLAME_SHARE * noises.max()) or (
                steady and own > 0.5 * gain and own_noise > _COMPETING * own
            )
            sampling.resize(
                own_noise, gain, stalled and loud and blamed and sampling.pairs < self._most
            )

        exhausted = noisiest.pairs >= self._most
        self._idle += _COSTLY if exhausted else 1
        self._noisy = self._noisy or (
            exhausted and noise > max(allowed, 1.0 / NOISE_MARGIN * usual)
        )
        if usual < _PROGRESS * self._best:
            self._best, self._idle = usual, 0
        return Verdict(gain, hopeless=self._idle >= _PATIENCE, noisy=self._noisy)
