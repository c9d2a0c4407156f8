"""Orthonormal bases of tall matrices."""

from __future__ import annotations

import numpy as np

from .._errors import Overflow
from .._kernels import kernels
from .._types import Array
from .memory import empty
from .precision import CHAIN_ROUNDING
from .small import eigh
from .tall import Sweep, Tall, hstack, inner, tall

_NOT_NOISE = 1e-10  # a squared length, after the first round's magnification
_SURVIVES = 0.25  # the same after the second, which should leave 1


def qr(X: Tall, out: Array | None = None) -> tuple[Array, Array]:
    """X = Q T with orthonormal Q, whatever the rank of X. T is triangular, with a diagonal ≥ 0.

    Q may be put in `out`, which may be one of the dense sources of X. A matrix wider than tall
    gives Q = I. Raises `Overflow` if X is not finite.
    """
    if X.cols > X.rows:
        return np.eye(X.rows), X.new_array()
    Q, T = empty(X.rows, X.cols) if out is None else out, np.empty((X.cols, X.cols))
    if not kernels.qr(X.rows, X.terms, Q, T):
        raise Overflow
    return Q, T


def complement(V: Tall, X: Tall) -> Tall:
    """(I − V Vᵀ) X"""
    return X - V @ inner(V, X)


def new_directions(V: Tall, X: Tall) -> Tall | None:
    """An orthonormal basis of the part of span(X) outside the orthonormal V, or None if empty.

    Gram–Schmidt by blocks, in two rounds. The first scales what is left of X to about unit
    length; the second removes the rounding errors that this magnified.
    """
    room = V.rows - V.cols
    if room == 0:
        return None
    with Sweep(V.rows) as sweep:
        work = sweep.store(X)
        overlap, gram = sweep.inner(V, X), sweep.inner(X, X)
    if not np.isfinite(gram).all():
        raise Overflow
    lengths = np.sqrt(gram.diagonal())
    scale = np.diag(1.0 / np.where(lengths > 0.0, lengths, np.inf))
    overlap = overlap @ scale
    gram = scale @ gram @ scale - overlap.T @ overlap
    values, vectors = eigh(gram)
    rest = tall(work) @ scale - V @ overlap
    # With so little cancellation, one round does not magnify the errors that V already has.
    if values[0] > 0.5 and X.cols <= room:
        return tall((rest @ (vectors / np.sqrt(values))).new_array(work))

    # The small matrix resolves lengths down to about 1e-7. Shorter directions are magnified by
    # that much without being told apart, and the next round sorts them out.
    rest = rest @ (vectors / np.sqrt(np.maximum(values, CHAIN_ROUNDING)))
    for shortest in (_NOT_NOISE, _SURVIVES):
        with Sweep(V.rows) as sweep:
            work = sweep.store(rest, work if rest.cols == work.shape[1] else None)
            overlap, gram = sweep.inner(V, rest), sweep.inner(rest, rest)
        values, vectors = eigh(gram - overlap.T @ overlap)
        keep = np.flatnonzero(values > shortest)[-room:]
        if keep.size == 0:
            return None
        rest = (tall(work) - V @ overlap) @ (vectors[:, keep] / np.sqrt(values[keep]))
        if values[keep[0]] > 0.5:
            break
    return tall(rest.new_array(work if rest.cols == work.shape[1] else None))


def widened(V: Tall, X: Tall) -> Tall:
    """The orthonormal V, followed by the new directions in X."""
    extra = new_directions(V, X)
    return V if extra is None else hstack([V, extra])
