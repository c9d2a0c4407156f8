"""How far an approximate solution is from the true one, without knowing that.

In continuous time a wider solution stands for the truth. The recursion of discrete time can be
wrong in the same way at any rank. A Newton step would correct it by Δ = Σ Gⁿ H Gⁿᵀ, for the
closed loop G and the mismatch H, and Wᵀ Δ W takes only the products Gⁿᵀ W with a few columns.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...covariance.base import Covariance
from ...covariance.conversion import factors_of, form_of
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.bases import complement
from ...linalg.draws import probes
from ...linalg.sweep import inner
from ...linalg.tall import Tall, hstack
from ...models.algebraic import Algebraic

_PROBES = 16  # for norms to about a fifth
_MOST_STEPS = 2000  # as in the recursion
_FADED, _SLIGHT = 0.05, 0.02  # the sum ends when W has faded so far, and adds no more than that
# While a wider basis raises the largest eigenvalue by this factor, the truth's may be far larger
# still, and any rank could hold that. None of the error then counts as unavoidable.
_UNSETTLED = 1.15


class Appraisal(NamedTuple):
    """Frobenius norms, which are right to about a fifth."""

    untruncated: float  # the error of the solution before its cut
    error: float  # and after it
    avoidable: float  # the part of that which the form and the basis of the cut could hold


def appraised(equation: Algebraic, untruncated: Factors, cut: Covariance) -> Appraisal:
    U, dim, rank = factors_of(cut).L, cut.dim, cut.rank
    W = hstack([U, complement(U, probes(dim, _PROBES, np.random.default_rng(1)))]).stored()
    try:
        with np.errstate(over="raise", invalid="raise"):
            correction = _section(equation, untruncated, W)
            lost = inner(W, untruncated.apply(W) - factors_of(cut).apply(W))
            inside, outside = _parts(correction + lost, rank)
            even = np.trace((correction + lost)[rank:, rank:]) / _PROBES / math.sqrt(dim - rank)
    except (FloatingPointError, np.linalg.LinAlgError):
        return Appraisal(math.inf, math.inf, math.inf)
    avoidable = math.hypot(inside, even * form_of(cut).has_diagonal)
    return Appraisal(math.hypot(*_parts(correction, rank)), math.hypot(inside, outside), avoidable)


def compared(narrower: Factors, wider: Factors, cut: Callable[[Factors], Covariance]) -> Appraisal:
    """That of the `narrower` solution, taking the `wider` for the truth."""
    error, least = (wider.distance(factors_of(cut(P))) for P in (narrower, wider))
    before, after = (small.eigh(P.section())[0][-1] for P in (narrower, wider))
    if after > _UNSETTLED * before:
        least = 0.0
    return Appraisal(wider.distance(narrower), error, math.sqrt(max(error**2 - least**2, 0.0)))


def _parts(section: Array, rank: int) -> tuple[float, float]:
    """The norms of the rows and columns along the basis, and of the rest."""
    along, between, rest = section[:rank, :rank], section[rank:, :rank], section[rank:, rank:]
    inside = math.hypot(small.norm(along), small.norm(between) * math.sqrt(2.0 / _PROBES))
    return inside, small.norm(rest - np.diag(rest.diagonal())) / math.sqrt(_PROBES * (_PROBES - 1))


def _section(equation: Algebraic, P: Factors, W: Tall) -> Array:
    """Wᵀ Δ W"""
    H, total = equation.mismatch(P), np.zeros((W.cols, W.cols))
    lengths = np.linalg.norm(W.array(), axis=0)
    back = equation.closed_loop(P).T
    for _ in range(_MOST_STEPS):
        total += (term := inner(W, H.apply(W)))
        W = back.apply(W).stored()
        faded = np.all(np.linalg.norm(W.array(), axis=0) <= _FADED * lengths)
        if faded and small.norm(term) <= _SLIGHT * small.norm(total):
            break
    return total
