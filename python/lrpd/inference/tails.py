"""A last look at the tails of a fit, which a few small samples can all miss."""

from __future__ import annotations

import numpy as np

from .._types import Array
from .cloud import Cloud
from .frame import Frame
from .target import NotFinite, Target

TAIL_PAIRS = 256
_MOST_NUMBERS = 2**22  # keeps the look a small part of a run in high dimension
_LOPSIDED = 30.0  # the mean misfit over the median one, which is 2.2 at most for a quadratic V
_NEGLIGIBLE = 0.01  # a mean misfit that moves the fit by less than its tolerance


def affordable_pairs(wanted: int, dim: int) -> int:
    """The size of a sample that is to meet the tails."""
    return min(wanted, _MOST_NUMBERS // dim + 1)


def has_surprises(target: Target, mean: Array, frame: Frame, rng: np.random.Generator) -> bool:
    """Whether ∇V/ε departs from the gradient of the fit mostly at a few samples, as at a wall."""
    misfits = []
    try:
        for white, offsets in Cloud(frame, affordable_pairs(TAIL_PAIRS, frame.dim), rng):
            for side in (1.0, -1.0):
                rest = frame.whiten_gradients(target.gradients(mean + side * offsets))
                rest -= side * white
                misfits.append(np.einsum("nd,nd->n", rest, rest))
    except (NotFinite, FloatingPointError):
        return False  # larger samples would only fail too
    values = np.concatenate(misfits)
    return bool(values.mean() > max(_LOPSIDED * np.median(values), _NEGLIGIBLE))
