"""The form that ties a few consecutive states together."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, MatrixLike, Seed
from ..arguments import checks
from ..arguments.arrays import real_array
from ..diagonals.base import Diag
from ..diagonals.blocks import Blocks, stack_of
from ..diagonals.diagonal import Diagonal
from ..factors.forms.base import Form
from ..factors.forms.factor_analysis import BlockForm
from ..linalg.rows import held, own
from ..linalg.small import largest
from ..processes.boundary import collective, team_of
from .parts import checked_parts, factor_parts, require_whole_blocks
from .ppca import PPCA
from .uneven import Uneven


class BlockFA(Uneven):
    """P = U R Uᵀ + blockdiag(blocks), for U and R as in `FA`, and blocks ≥ 0, (d / b, b, b).

    A block is b consecutive states, such as an agent's position and velocity. One b × b matrix
    stands for all. A model that is block diagonal is filtered exactly. The arrays are copied.
    """

    _base_name = "blocks"

    @collective
    def __init__(self, U: ArrayLike, R: ArrayLike, blocks: ArrayLike, *, rows: Any = None) -> None:
        basis, core, rounding = checked_parts(U, R, "BlockFA", team_of(rows))
        self._adopt(basis, core, checked_blocks(blocks, basis.shape[0]))
        self._require_semidefinite(rounding)

    @classmethod
    def _form_for(cls, base: Diag) -> Form:
        return BlockForm(base.block)

    @property
    def _form(self) -> Form:  # type: ignore[override]
        return self._form_for(self._base)

    def __repr__(self) -> str:
        return f"BlockFA(dim={self.dim}, rank={self.rank}, block={self._base.block})"

    @classmethod
    @collective
    def identity(
        cls,
        dim: int,
        rank: int,
        scale: float = 1.0,
        *,
        block: int,
        rng: Seed = None,
        rows: Any = None,
    ) -> BlockFA:
        """scale · I, on a random basis, with R = 0."""
        form, P = _form_of(block), PPCA.identity(dim, rank, scale, rng=rng, rows=rows)
        require_whole_blocks(P.dim, form.block)
        return cls._trusted(P.U, np.zeros_like(P.R), form.diagonal(P._base, P.dim))

    @classmethod
    @collective
    def from_factor(cls, L: ArrayLike, blocks: ArrayLike, *, rows: Any = None) -> BlockFA:
        """L Lᵀ + blockdiag(blocks) for any L, (d, p), in O(d p²)."""
        U, core = factor_parts(L, team_of(rows))
        return cls._trusted(U, core, checked_blocks(blocks, U.shape[0]))

    @classmethod
    @collective
    def approximate(  # type: ignore[override]
        cls, H: MatrixLike, rank: int, *, block: int, rows: Any = None
    ) -> BlockFA:
        """As for `FA`, with blocks of this size."""
        return cls._approximate(_form_of(block), H, rank, rows)

    @classmethod
    @collective
    def from_samples(  # type: ignore[override]
        cls, X: ArrayLike, rank: int, *, block: int, rows: Any = None
    ) -> BlockFA:
        """As for `FA`, with blocks of this size."""
        return cls._from_samples(_form_of(block), X, rank, rows)

    @property
    def blocks(self) -> Array:
        """The block-diagonal part, (d / b, b, b), read-only."""
        return stack_of(self._base)

    @collective
    def block_diagonal(self) -> Array:
        """Each block's whole covariance, (d / b, b, b), in O(d p (p + b))."""
        return stack_of(self._factors.part())


def _form_of(block: int) -> Form:
    return BlockForm(checks.count(block, "block"))


def checked_blocks(blocks: ArrayLike, dim: int) -> Diag:
    given = real_array(blocks, "blocks")
    b = given.shape[-1] if given.ndim in (2, 3) else 0
    if not b or given.shape[-2] != b or (given.ndim == 3 and len(given) * b != held(dim)):
        raise ValueError(
            f"blocks must have shape (n, b, b) with n b = {held(dim)}, but has shape {given.shape}"
        )
    require_whole_blocks(dim, b)
    stack = np.broadcast_to(given, (held(dim) // b, b, b))
    D = Blocks(own(np.array(stack, np.float64, order="C").reshape(-1, b), dim))
    checks.require_finite(D.values, "blocks")
    if b == 1:
        return Diagonal(checks.variances(D.values[:, 0], "blocks", dim))
    units = Diagonal(1.0 / np.sqrt(np.where(D.weights > 0.0, D.weights, largest(D.values) or 1.0)))
    correlations, rounding = (
        units.sandwich(D),
        b * max(checks.rounding(blocks), checks.rounding(given)),
    )
    if largest((correlations - correlations.T).values) > rounding:
        raise ValueError("blocks must be symmetric, but some differ from their transposes")
    if correlations.extent()[0] < -rounding:
        raise ValueError(
            f"blocks must be positive semi-definite, but one has the eigenvalue {D.extent()[0]:g}"
        )
    return D.symmetric.at_least(0.0)
