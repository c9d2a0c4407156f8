"""Between a covariance and the arrays that callers give for it, or ask of it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..arguments import checks
from ..arguments.checks import real_array
from ..factors.factors import Factors
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.precision import LOOSE_ROUNDING, QUARTER_DIGITS
from ..linalg.roots import are_resolved, correlations, is_root_of, square_root
from ..linalg.rows import share
from ..linalg.small import largest
from ..linalg.sweep import Sweep
from ..linalg.tall import tall
from ..operators.convert import require_symmetric
from ..processes.agreement import agreed, same_everywhere, shared
from ..processes.layout import RowLayout


def checked_parts(
    U: ArrayLike, R: ArrayLike, form: str, rows: int | None
) -> tuple[Array, Array, float]:
    """Copies of a caller's U and R, and the rounding error to allow for in R."""
    given = checks.matrix(U, "U", "(d, p)", rows)
    dim, rank = given.shape
    if rank > dim:
        raise ValueError(f"U must have shape (d, p) with p ≤ d, but has shape {given.shape}")
    core = real_array(R, "R")
    if core.ndim < 2 and core.size == rank:
        core = np.diag(core.reshape(-1))
    elif core.ndim == 0:
        core = core * np.eye(rank)
    if core.shape != (rank, rank):
        raise ValueError(f"R must have shape ({rank}, {rank}) to fit U, but has shape {core.shape}")
    rounding = max(checks.rounding(R), 0.0 if core is R else checks.rounding(core))
    as_given, core = core, np.empty(core.shape)
    require_symmetric(as_given, "R", core, R)
    core = same_everywhere(core, rows, "R")

    with Sweep(dim) as sweep:
        source = tall(given)
        basis, gram = sweep.store(source), sweep.inner(source, source)
    gram.ravel()[:: rank + 1] -= 1.0
    defect = largest(gram)
    if not defect <= checks.SINGLE_ROUNDING:
        checks.require_finite(given, "U")
        raise ValueError(
            f"U must have orthonormal columns, but UᵀU is {defect:.1e} away from the identity; "
            f"for any other factor use {form}.from_factor"
        )
    if defect > LOOSE_ROUNDING:  # as after a trip through float32
        basis, triangle = qr(tall(basis))
        core = small.symmetrize(agreed(triangle @ core @ triangle.T))
    return basis, core, rounding


def factor_parts(L: ArrayLike, rows: int | None) -> tuple[Array, Array]:
    """U and K with U K Uᵀ = L Lᵀ."""
    factor = checks.matrix(L, "L", "(d, p)", rows)
    try:
        U, triangle = qr(tall(factor))
        if _is_collinear(triangle):  # its square would lose what is small beside the rest
            rotation = shared(np.linalg.svd)(triangle, full_matrices=False)[2]
            U, triangle = qr(tall(factor) @ rotation.T)
        with np.errstate(over="ignore", invalid="ignore"):
            core = small.symmetrize(agreed(triangle @ triangle.T))
        if math.isfinite(largest(core)):
            return U, core
    except FloatingPointError:
        pass
    checks.require_finite(factor, "L")
    raise ValueError("L Lᵀ overflows float64; rescale L")


def require_whole_blocks(dim: int, block: int) -> None:
    if any(count % block for count in getattr(dim, "counts", [dim])):
        held = (
            f"the counts of rows, {list(dim.counts)},"
            if isinstance(dim, RowLayout)
            else f"dim={dim}"
        )
        raise ValueError(f"{held} must be whole multiples of block={block}")


def _is_collinear(triangle: Array) -> bool:
    pivots = triangle.diagonal()
    is_finite = np.isfinite(triangle).all()
    return bool(is_finite and pivots.min() < QUARTER_DIGITS * largest(triangle))


def factor_and_diagonal(P: Factors, name: str) -> tuple[Array, Array]:
    """L and v with P = L Lᵀ + diag(v), for an orthonormal P.L."""
    U, core, base = P
    if U.cols == U.rows:
        factor, diagonal = _split_dense(P.to_dense())
        return share(factor, U.rows), share(diagonal, U.rows)
    if base.block > 1:
        raise ValueError(
            f"{name} has blocks, which L Lᵀ + diag(v) cannot hold; use U, R and blocks"
        )
    lowest = small.lowest_eigenvalue(core)
    if lowest < -LOOSE_ROUNDING * max(largest(core), base.extent()[0]):
        raise ValueError(
            f"{name} is narrower than its diagonal part in some direction (by {-lowest:.3g}),"
            " which L Lᵀ + diag(v) cannot hold; its inverse may fit, or else use to_dense()"
        )
    factor = (U @ _principal_root(core)).new_array()
    return factor, base.entries(U.rows).copy()


def _split_dense(P: Array) -> tuple[Array, Array]:
    """At full rank the split is free, so the diagonal is made positive if it can be."""
    values = small.eigenvalues(P)
    diagonal = np.full(len(P), max(0.5 * values[0], 0.0))
    if not are_resolved(values):
        scaled, units = correlations(P)
        diagonal = max(0.5 * small.lowest_eigenvalue(scaled), 0.0) * units**2
    return _principal_root(P - np.diag(diagonal)).copy(), diagonal


def _principal_root(matrix: Array) -> Array:
    """A square root with orthogonal columns, the longest first, unless that would lose digits."""
    values, vectors = small.eigh(matrix)
    root = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1]
    return root if are_resolved(values) or is_root_of(matrix, root) else square_root(matrix)
