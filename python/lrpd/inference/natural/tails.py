"""A last look at the tails of a fit, which a few small samples can all miss."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ..ensemble import draws
from ..target import NotFinite, Target
from ..whitened import Whitened

TAIL_PAIRS = 256  # so many seldom miss what one point in a hundred meets
# What one point in a hundred meets, one in eight meets at twice the width. So a few go first.
_LOOKS = ((24, 2.0), (TAIL_PAIRS, 1.2))  # pairs, and their width over the fit's
_MOST_NUMBERS = 2**22  # keeps the look a small part of a run in high dimension
_LOPSIDED = 30.0  # the mean misfit over the median one, which is 2.2 at most for a quadratic V
_NEGLIGIBLE = 0.01  # a mean misfit that moves the fit by less than its tolerance


def affordable_pairs(wanted: int, dim: int) -> int:
    """The size of a sample that is to meet the tails."""
    return min(wanted, _MOST_NUMBERS // dim + 1)


def has_surprises(target: Target, mean: Array, cov: Whitened, rng: np.random.Generator) -> bool:
    """Whether ∇V/ε departs from the gradient of the fit mostly at a few samples, as at a wall."""
    return all(_is_lopsided(target, mean, cov, rng, *look) for look in _LOOKS)


def _is_lopsided(
    target: Target, mean: Array, cov: Whitened, rng: np.random.Generator, pairs: int, reach: float
) -> bool:
    misfits = []
    try:
        for white, offsets in draws(cov, affordable_pairs(pairs, cov.dim), rng):
            for side in (reach, -reach):
                rest = cov.whiten_gradients(target.gradients(mean + side * offsets))
                rest -= side * white
                misfits.append(np.einsum("nd,nd->n", rest, rest))
    except (NotFinite, FloatingPointError):
        return pairs < TAIL_PAIRS  # so near the fit, larger samples would only fail too
    values = np.concatenate(misfits)
    lopsided = _LOPSIDED / reach**2
    return bool(values.mean() > max(lopsided * np.median(values), _NEGLIGIBLE))
