"""The pass over the rows of tall matrices, in which all sums over those rows are taken."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._kernels import kernels

if TYPE_CHECKING:
    from .._kernels._baseline import Sweep as Sweep
else:
    Sweep = kernels.Sweep

# Each of these is the method of that name, as a pass of its own.
inner, row_dots, column_dots = kernels.inner, kernels.row_dots, kernels.column_dots
quadratic, squared_norm = kernels.quadratic, kernels.squared_norm
