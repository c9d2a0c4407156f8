"""What the algorithms need of a matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from .._caching import cached_property
from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import Diagonal
from ..diagonals.isotropic import ABSENT
from ..linalg.rows import identity
from ..linalg.small import symmetrize
from ..linalg.sweep import inner, row_dots
from ..linalg.tall import Tall, tall
from .probing import EXACT_PROBING_LIMIT, probe_blocks


class Action(NamedTuple):
    """All that a projection at the basis U needs of a symmetric H."""

    product: Tall  # H U
    core: Array  # Uᵀ H U
    diagonal: Diag  # diag(H), or 0 where it was not asked for


class Operator(ABC):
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
        return Diagonal(sum(probed))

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

    def action(self, U: Tall, with_diagonal: bool, *, evened: bool = False) -> Action:
        """Where only the trace counts, `evened` lets the diagonal be replaced by its mean."""
        product = self.apply(U)
        core = symmetrize(inner(U, product))
        return Action(product, core, self.diagonal if with_diagonal else ABSENT)

    def to_dense(self, cols: int) -> Array:
        """This process's rows."""
        return self.apply(tall(identity(cols))).new_array()
