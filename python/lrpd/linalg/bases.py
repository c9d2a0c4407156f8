"""Orthonormal bases of tall matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels import kernels
from .._types import Array
from . import cores
from .precision import AMPLIFIED_ROUNDING, EPS
from .rows import empty, identity, whole
from .small import cholesky, eigenvalues, eigh, invert_lower, product
from .sweep import Sweep, inner
from .tall import Tall, hstack, tall

# Squared lengths that are left of unit columns. Above the first, a round does not magnify the
# errors that V already has. Above the second it does so by too little to matter once.
_MILD, _MILD_ONCE = 0.5, 0.05
_SURVIVES = 0.25  # the same after the second, which should leave 1


Requests = Callable[[Sweep], object]


def qr(X: Tall, out: Array | None = None) -> tuple[Array, Array]:
    """X = Q T with orthonormal Q, whatever the rank of X. T is triangular, with a diagonal ≥ 0.

    Q may be put in `out`, which may be one of the dense sources of X. A matrix wider than tall
    gives Q = I. Raises `Overflow` if X is not finite.
    """
    if X.cols > X.rows:
        return identity(X.rows), whole(X.new_array())
    Q, T = empty(X.rows, X.cols) if out is None else out, np.empty((X.cols, X.cols))
    kernels.qr(X, Q, T)
    return Q, T


def complement(V: Tall, X: Tall) -> Tall:
    """(I − V Vᵀ) X"""
    return X - V @ inner(V, X)


def orthonormal(X: Tall) -> Tall | None:
    """The Q of `qr`, from one pass. None unless X is well conditioned."""
    with Sweep(X.rows) as sweep:
        stored, gram = sweep.store(X), sweep.inner(X, X)
    lengths = np.sqrt(gram.diagonal())
    if not (lengths.min() > 0.0 and eigenvalues(gram / lengths / lengths[:, None])[0] > _MILD_ONCE):
        return None
    return tall(stored).mixed(invert_lower(cholesky(gram)).T)


class _Remainder(NamedTuple):
    """Orthonormal columns (work − V overlap) mix, beside V."""

    work: Array
    overlap: Array
    mix: Array

    def formula(self, V: Tall) -> Tall:
        return tall(self.work) @ self.mix - V @ product(self.overlap, self.mix)


def _remainder(
    V: Tall, X: Tall, also: Requests | None = None, slack: float = 0.0
) -> _Remainder | None:
    """Gram–Schmidt by blocks, in rounds. The first scales what is left of X to about unit length;
    the second removes the rounding errors that this magnified."""
    room = V.rows - V.cols
    if room == 0:
        return None
    X = X.unmixed  # whose short columns would be lost in the sums of the raw ones
    with Sweep(V.rows) as sweep:
        work = sweep.store(X)
        if also is not None:
            also(sweep)
        overlap, gram = sweep.inner(V, X), sweep.inner(X, X)
    mix, least = cores.remainder_mix(overlap, gram)
    rest, is_done = _Remainder(work, overlap, mix), least > _MILD
    if slack and not is_done:  # the rounding of the sums, as the formula would magnify it
        magnified = 1.0 / max(least, EPS) + cores.cancellation(_mix_of(V), overlap, mix)
        is_done = EPS * magnified <= slack
    if is_done and X.cols <= room:
        return rest
    for shortest in (AMPLIFIED_ROUNDING, _SURVIVES):
        X = rest.formula(V)
        with Sweep(V.rows) as sweep:
            work = sweep.store(X, work if X.cols == work.shape[1] else None)
            overlap, gram = sweep.inner(V, X), sweep.inner(X, X)
        values, vectors = eigh(gram - product(overlap.T, overlap))
        keep = np.flatnonzero(values > shortest)[-room:]
        if keep.size == 0:
            return None
        rest = _Remainder(work, overlap, vectors[:, keep] / np.sqrt(values[keep]))
        if values[keep[0]] > _MILD:
            break
    return rest


def new_directions(V: Tall, X: Tall) -> Tall | None:
    """An orthonormal basis of the part of span(X) outside the orthonormal V, or None if empty."""
    if (rest := _remainder(V, X)) is None:
        return None
    work, _, mix = rest
    return tall(rest.formula(V).new_array(work if mix.shape[1] == work.shape[1] else None))


def widened(V: Tall, X: Tall, also: Requests | None = None, *, slack: float = 0.0) -> Tall:
    """The orthonormal V, followed by the new directions in X. Others may `also` use its pass.

    A pass is spared where the result is then off orthonormal by no more than the `slack`.
    """
    if (rest := _remainder(V, X, also, slack)) is None:
        return V
    work, overlap, mix = rest
    if mix.shape[1] < work.shape[1]:  # columns that were dropped would go on costing
        work, kept = rest.formula(V).new_array(), mix.shape[1]
        overlap, mix = overlap[:, :kept] * 0.0, np.eye(kept)
    return hstack([V.raw, tall(work)]).mixed(cores.widened_mix(_mix_of(V), overlap, mix))


def _mix_of(V: Tall) -> Array:
    return np.eye(V.cols) if V.mix is None else V.mix
