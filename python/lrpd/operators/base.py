"""What the algorithms need of a matrix."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

from .._caching import cached_property
from .._errors import warn
from .._types import Abstract, Array
from ..diagonals.base import Diag
from ..diagonals.blocks import Blocks
from ..diagonals.diagonal import ABSENT, DiagonalMatrix
from ..linalg.rows import identity
from ..linalg.small import symmetrize
from ..linalg.sweep import Sweep, inner, row_dots
from ..linalg.tall import Tall, tall
from .probing import EXACT_PROBING_LIMIT, probe_blocks


class Action(NamedTuple):
    """All that a projection at the basis U needs of a symmetric H."""

    product: Tall  # H U
    core: Array  # Uᵀ H U
    diagonal: Diag  # diag(H), or 0 where it was not asked for


class Operator(metaclass=Abstract):
    """A real matrix, known by its products with tall matrices."""

    # None for a multiple of the identity, which fits any size.
    shape: tuple[int, int] | None

    @abstractmethod
    def apply(self, X: Tall) -> Tall:
        """self · X"""

    @property
    @abstractmethod
    def T(self) -> Operator:
        """The transpose."""

    @abstractmethod
    def scaled(self, by: float) -> Operator:
        """by · self"""

    @cached_property
    def diagonal(self) -> Diag:
        """The diagonal. By default it is found by probing."""
        probed = (row_dots(Z, self.apply(Z)) for Z in probe_blocks(self.apply, self.size))
        return DiagonalMatrix(sum(probed))

    def part(self, block: int) -> Diag:
        """The blocks of this size on its diagonal."""
        if block == 1:
            return self.diagonal
        known = vars(self).setdefault("_parts", {})
        if block not in known:
            known[block] = self._blocks(block)
        return known[block]

    def _blocks(self, block: int) -> Diag:
        if self.size > EXACT_PROBING_LIMIT:
            warn("the blocks of an operator are estimated by probing; pass it as a sparse matrix")
        total = Blocks.of(0.0, self.size, block)
        with Sweep(self.size) as sweep:
            blocks = probe_blocks(self.apply, self.size)
            return sum((total.part_of(self.apply(Z), Z, sweep) for Z in blocks), total)

    def as_blocks(self, block: int) -> Diag | None:
        """The operator as a D with blocks of this size, if it is known to be one."""
        return None

    def parted_by(self, block: int) -> tuple[Diag, Operator | None]:
        """`parted`, where the first term may have blocks."""
        whole = None if block == 1 else self.as_blocks(block)
        return self.parted if whole is None else (whole, None)

    @property
    def estimated(self) -> bool:
        """Whether `diagonal` is only an estimate."""
        return self.size > EXACT_PROBING_LIMIT

    @property
    def parted(self) -> tuple[Diag, Operator | None]:
        """The term that is a diagonal matrix, and the others."""
        return ABSENT, self

    @property
    def size(self) -> int:
        """The number of rows, or 0 for an operator that fits any size."""
        return self.shape[0] if self.shape else 0

    def action(self, U: Tall, with_diagonal: bool, *, trace_only: bool = False) -> Action:
        """Where only the trace counts, `trace_only` lets the diagonal be replaced by its mean."""
        product = self.apply(U)
        core = symmetrize(inner(U, product))
        return Action(product, core, self.diagonal if with_diagonal else ABSENT)

    def to_dense(self, cols: int) -> Array:
        """This process's rows."""
        return self.apply(tall(identity(cols))).new_array()
