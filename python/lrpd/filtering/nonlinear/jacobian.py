"""The Jacobian of h by central differences, at a cost that follows its sparsity.

States that no value has in common are displaced together (Curtis, Powell and Reid 1974). Which
values depend on which states is found in the same way, by halving intervals of states.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from ..._types import Array
from ...linalg.draws import uniform
from ...linalg.precision import CHAIN_ROUNDING, MOST_ENTRIES, SUM_ROUNDING, TINY_DENSE
from ...linalg.small import reciprocal
from ...linalg.tall import tall
from ...operators.explicit import Dense, Explicit, Sparse
from .functions import ModelFunction

# A step is a share of the state's deviation. Beside the state itself it is long enough for single
# precision to show it, and short enough that a diffuse prior does not reach other parts of h.
_OF_DEVIATION, _LEAST, _MOST = 1e-2, 1e-5, 1e-3
_ENTRIES_AT_ONCE = 2**22  # of the states in one call
_DENSE_SHARE = 4  # with more entries than one in so many, colours save next to nothing


def short_steps(x: Array, deviations: Array) -> Array:
    """Those for a derivative at x, for states with these prior deviations."""
    size = np.abs(x)
    least = np.clip(deviations, SUM_ROUNDING * size, _LEAST * size)
    return np.clip(_OF_DEVIATION * deviations, least, _MOST * (size + 1.0))


def differenced(h: ModelFunction, x: Array, steps: Array) -> Explicit:
    dim = len(x)
    steps = steps * (1.0 + 0.25 * uniform(dim, 1, None).new_array()[:, 0])  # so that none cancel
    assert h.size is not None
    # Row i of the pattern marks the intervals of this many states on which value i may depend.
    length = 1 if dim <= TINY_DENSE else 1 << (dim - 1).bit_length() - 1
    pattern: Any = scipy.sparse.csr_array(np.ones((h.size, -(-dim // length))))
    while True:
        changes = _changes(h, x, steps, pattern, length)
        if length == 1:
            J = scipy.sparse.csr_array(changes.multiply(reciprocal(steps)))
            is_dense = J.nnz > max(h.size, h.size * dim // _DENSE_SHARE)
            return Dense(J.toarray()) if is_dense else Sparse(J)
        length //= 2
        halves = scipy.sparse.kron(changes, np.ones((1, 2)), format="csr")
        pattern = scipy.sparse.csr_array(halves)[:, : -(-dim // length)]


def _changes(h: ModelFunction, x: Array, steps: Array, pattern: Any, length: int) -> Any:
    """What the steps of each interval change, at the places of the `pattern`."""
    dim, most = len(x), max(MOST_ENTRIES // (2 * len(x)), TINY_DENSE)
    colours, changes = _colours(pattern, most), pattern.copy()
    if (count := int(colours.max()) + 1) > most:
        raise ValueError(
            f"h has values that depend on too many of the {dim} states to be differenced; give "
            "them to KalmanFilter.update with vjp or jacobian, or as rows of C if they are linear"
        )
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    of_states, of_entries = np.repeat(colours, length)[:dim], colours[pattern.indices]
    for first in range(0, count, width := max(_ENTRIES_AT_ONCE // max(dim, pattern.shape[0]), 1)):
        chosen = np.arange(first, min(first + width, count))
        offsets = np.where(of_states[:, None] == chosen, steps[:, None], 0.0)
        plus, minus = np.hsplit(h.at(tall(x[:, None] + np.hstack([offsets, -offsets]))).array(), 2)
        change = 0.5 * (plus - minus)
        change[np.abs(change) <= CHAIN_ROUNDING * np.abs(plus)] = 0.0
        here = (of_entries >= first) & (of_entries <= chosen[-1])
        changes.data[here] = change[rows[here], of_entries[here] - first]
    changes.eliminate_zeros()
    return changes


def _colours(pattern: Any, most: int) -> Array:
    """A number for each column, that differs within each row; −1 for a column without entries.

    In each round, a column takes the next colour if it comes first in all of its rows, by a random
    order (Jones and Plassmann 1993). It gives up at `most` colours.
    """
    count, lengths = pattern.shape[1], np.diff(pattern.indptr)
    colours = np.full(count, -1)
    left = np.bincount(pattern.indices, minlength=count) > 0
    if _DENSE_SHARE * lengths.max() >= left.sum():
        colours[left] = np.arange(left.sum())
        return colours
    order, used = 1 + np.random.default_rng(0).permutation(count), lengths[lengths > 0]
    for colour in range(most):
        ranks = np.where(left, order, 0)[pattern.indices]
        firsts = np.maximum.reduceat(ranks, np.cumsum(used) - used)
        chosen = left.copy()
        chosen[pattern.indices[ranks < np.repeat(firsts, used)]] = False
        colours[chosen], left = colour, left & ~chosen
        if not left.any():
            return colours
    colours[left] = most
    return colours
