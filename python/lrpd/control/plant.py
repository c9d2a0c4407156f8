"""The matrices of a control problem, and the filter that is its dual."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

from .._types import MatrixLike
from ..models.algebraic import Algebraic
from ..models.equation import IDENTITY, ZERO, Assembly, Equation, Observation
from ..models.matrices import Matrices, schedule
from ..models.schedule import Memo, Schedule
from ..operators.base import Operator
from ..operators.composite import congruence, multiply
from ..operators.convert import require_shape
from ..operators.norms import is_semidefinite


class Plant(Matrices):
    """E ẋ = A x + B u, at the cost xᵀQ x + 2 xᵀS u + uᵀR u."""

    def __init__(self, **matrices: MatrixLike) -> None:
        if matrices.get("B") is None:
            raise TypeError("B must be a matrix, not None")
        super().__init__(**matrices)
        self.assembly = Assembly(noise_name="R")
        self._convex_Q: Operator | None = None  # the last one to pass, if there is no S
        self.forget()

    def __repr__(self) -> str:
        return "the plant"

    @staticmethod
    def _schedule(value: MatrixLike, name: str, rows: int | None) -> Schedule:
        return schedule(value, name, rows, _require_weight if name == "R" else None)

    @property
    def is_varying(self) -> bool:
        return self.varies("ABQRSE")

    def states(self, t: float) -> int:
        """The dimension, as far as the matrices show it."""
        shapes = (
            self.schedules[name].at(t).operator.shape for name in "ABQSE" if name in self.schedules
        )
        return next((shape[0] for shape in shapes if shape), 1)

    def algebraic(self, t: float, dim: int) -> Algebraic:
        """With the matrices of this time."""
        if dim not in self._duals:
            self._duals[dim] = Memo(partial(self._dual, dim))
        return self._duals[dim](*(self.optional_at(name, t, dim) for name in "AQBRES"))

    def forget(self) -> None:
        """Lets go of the factors that the equations hold."""
        self._duals: dict[int, Memo[Algebraic]] = {}
        self._transposes: dict[str, Memo[Operator]] = {
            name: Memo(attrgetter("T")) for name in "ABE"
        }

    def _dual(self, dim: int, *matrices: Any) -> Algebraic:
        A, Q, B, R, E, S = matrices
        inputs = B.shape[1] if B.shape else dim
        require_shape(R, "R", inputs, inputs)
        if S is not None and (S.shape or (dim, dim)) != (dim, inputs):
            given = f"has shape {S.shape}" if S.shape else "is a number"
            raise ValueError(f"S must have the shape of B, {(dim, inputs)}, but {given}")
        T = self._transposes
        mass = T["E"](E) if E else IDENTITY
        return Algebraic(dim, T["A"](A), Q, T["B"](B), R, mass, S, self.discrete, "R")

    def convex(self, t: float, dim: int) -> Algebraic:
        """The same, for a finite horizon."""
        equation = self.algebraic(t, dim)
        if equation.Q is not self._convex_Q and equation.is_indefinite:
            weight = "Q" if equation.M is None else "Q − S R⁻¹Sᵀ"
            raise ValueError(
                f"the weight {weight} has a negative eigenvalue; for a finite horizon it must be "
                "positive semi-definite"
            )
        self._convex_Q = equation.Q if equation.M is None else None
        return equation

    def dual(self, t: float, dim: int) -> Equation:
        plain = self.convex(t, dim).uncorrelated
        return self.assembly(plain.A, plain.Q, plain.C, plain.N, plain.mass)

    def dual_without_mass(self, t: float, dim: int) -> Equation:
        """The equation of EᵀX E. Where E varies, that of X would need its derivative."""
        plain = self.convex(t, dim).uncorrelated
        drift = self.assembly(plain.A.T, ZERO, None, IDENTITY, E := plain.E.T).adjoint
        inputs = multiply(self.assembly.inverse_mass(E), plain.C.T)
        seen = Observation(inputs.T, plain.N, plain.precision)
        return replace(drift, Q=plain.Q, S=congruence(seen.C, seen.precision), observation=seen)


class DiscretePlant(Plant):
    """x⁺ = A x + B u, at the same cost for each step."""

    discrete = True


def _require_weight(R: Operator, name: str, rounding: float) -> None:
    if not is_semidefinite(R, rounding):
        raise ValueError(f"the weight {name} has a negative eigenvalue; make it positive definite")
