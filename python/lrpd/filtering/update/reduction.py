"""Any number of sensors, restated as not many more than there are states."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._types import Array
from ...diagonals.diagonal import DiagonalMatrix
from ...factors.factors import Factors
from ...factors.triangular import LEAST_PIVOT, Rotation, dense_root, root_of
from ...linalg.tall import tall
from ...operators.explicit import Explicit, Scaling
from .conditioning import Restate, singular_innovation


class Reduced(NamedTuple):
    """y = C x + noise · v, for a white v. It tells as much of x as the sensors it stands for."""

    C: Array
    noise: Array
    restate: Restate = lambda innovation: (innovation, 0.0)
    logdet: float = 0.0  # what the restating took out of log det(C P Cᵀ + N)


def unreduced(C: Explicit, N: Explicit, shared: Factors | None) -> Reduced:
    count = C.size
    rows = _dense(C.entries(count))
    if isinstance(N, Scaling):
        own = Factors.of_diagonal(N.diagonal, count)
        return Reduced(rows, root_of(own.plus(shared) if shared else own))
    noise = _dense(N.entries(count))
    return Reduced(rows, dense_root(noise + shared.to_dense() if shared else noise))


def reduced(C: Explicit, N: Explicit, shared: Factors | None) -> Reduced | None:
    """In O(k d²) for a sparse N. None if N is singular, other than by variances of zero."""
    count = C.size
    rows = _dense(C.entries(count))
    dim = rows.shape[1]
    if shared:  # columns that the sensors see, but that are no part of the state
        rows = np.hstack([rows, shared.L.array()])
    variances = N.diagonal.entries(count)
    noisy, exact = np.flatnonzero(variances > 0.0), np.flatnonzero(variances <= 0.0)
    width = rows.shape[1]
    if len(exact) > width:
        raise singular_innovation()
    if len(noisy) <= width:
        return unreduced(C, N, shared)
    if isinstance(N, Scaling):
        whitening = _independent(variances[noisy])
    elif (found := _correlated(N.entries(count)[noisy][:, noisy])) is not None:
        whitening = found
    else:
        return None
    rotation = Rotation(whitening.apply(rows[noisy]).T)

    def restate(innovation: Array) -> tuple[Array, Array]:
        white = rotation.undo(whitening.apply(innovation[noisy]))
        return np.vstack([white[:width], innovation[exact]]), np.square(white[width:]).sum(axis=0)

    kept = np.vstack([rotation.triangle.T, rows[exact]])
    noise = Factors.of_diagonal(
        DiagonalMatrix(np.r_[np.ones(width), np.zeros(len(exact))]), len(kept)
    )
    if shared:
        noise = noise.plus(shared._replace(L=tall(kept[:, dim:])))
    return Reduced(kept[:, :dim], root_of(noise), restate, whitening.logdet)


class _Whitening(NamedTuple):
    apply: Callable[[Array], Array]  # the product with a W for which W N Wᵀ = I
    logdet: float  # of N


def _independent(variances: Array) -> _Whitening:
    weights = variances[:, None] ** -0.5
    return _Whitening(lambda X: weights * X, float(np.log(variances).sum()))


def _correlated(N: Any) -> _Whitening | None:
    """Pivots on the diagonal give N = L Δ Lᵀ in some order, and then W is Δ^½ Lᵀ N⁻¹."""
    if isinstance(N, np.ndarray):
        root = dense_root(N)
        if root.shape != N.shape or np.triu(root, 1).any():
            return None
        solve = partial(scipy.linalg.solve_triangular, root, lower=True, check_finite=False)
        return _Whitening(solve, 2.0 * float(np.log(root.diagonal()).sum()))
    N = scipy.sparse.csc_array(N)
    N.indices, N.indptr = N.indices.astype(np.intc), N.indptr.astype(np.intc)
    try:
        lu = scipy.sparse.linalg.splu(N, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    order, pivots = np.argsort(lu.perm_c), lu.U.diagonal()
    if np.any(lu.perm_r != lu.perm_c) or np.any(pivots <= LEAST_PIVOT * N.diagonal()[order]):
        return None
    upper, weights = lu.L.T, np.sqrt(pivots)[:, None]
    return _Whitening(lambda X: weights * (upper @ lu.solve(X)[order]), float(np.log(pivots).sum()))


def _dense(entries: Any) -> Array:
    return entries if isinstance(entries, np.ndarray) else entries.toarray()
