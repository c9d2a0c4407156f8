"""Tangent vectors, kept factored."""

from __future__ import annotations

from typing import NamedTuple

from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.blocks import stack_of
from ..factors.factors import Factors
from ..factors.forms import Form
from ..linalg.rows import share, whole
from ..linalg.small import plus_identity
from ..linalg.tall import Tall
from ..processes.boundary import collective, outward


class Point(NamedTuple):
    """The covariance at which a tangent lies."""

    form: Form
    factors: Factors
    name: str


class Velocity(NamedTuple):
    """The parts of a tangent, with δU left as a formula."""

    dU: Tall
    dR: Array
    dD: Diag
    spare: Array | None = None  # work space that δU may be written over


class Tangent:
    """A direction in which a covariance can move and keep its form, as `project` returns it.

    With K the core (R, or R − sI in PPCA) and D the diagonal part, it is the matrix
    δU K Uᵀ + U K δUᵀ + U δK Uᵀ + δD, where Uᵀ δU = 0.
    """

    __slots__ = ("_point", "_velocity")

    def __init__(self, point: Point, velocity: Velocity) -> None:
        self._point, self._velocity = point, velocity

    @property
    def dU(self) -> Array:
        """The change of U, (d, p)."""
        return outward(self._velocity.dU.array())

    @property
    def dR(self) -> Array:
        """The change of R, (p, p)."""
        return self._velocity.dR

    @property
    def ds(self) -> float:
        """The change of s, in the PPCA form."""
        self._require("s", "PPCA")
        return self._velocity.dD.mean()

    @property
    def dpsi(self) -> Array:
        """The change of psi, (d,), in the FA form."""
        self._require("psi", "FA")
        return outward(self._velocity.dD.values)

    @property
    def dblocks(self) -> Array:
        """The change of the blocks, (d / b, b, b), in the BlockFA form."""
        self._require("blocks", "BlockFA")
        return stack_of(self._velocity.dD)

    def _require(self, part: str, form: str) -> None:
        if self._point.form.name != form:
            raise AttributeError(f"a tangent to {self._point.name} has no d{part}")

    @property
    def __rows__(self) -> int:
        return self._point.factors.dim

    @collective
    def to_dense(self) -> Array:
        """The tangent as a (d, d) array."""
        (form, (basis, K, _), _), (_, dR, dD, _) = self._point, self._velocity
        U, dK = whole(basis.array()), plus_identity(dR, -form.shift(dD))
        half = (whole(self.dU) @ K + 0.5 * U @ dK) @ U.T
        dense = half + half.T
        dD.add_to(dense)
        return share(dense, basis.rows)

    def __repr__(self) -> str:
        return f"Tangent(at {self._point.name})"
