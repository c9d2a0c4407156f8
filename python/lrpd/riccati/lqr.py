"""The linear-quadratic regulator, as the dual of the filter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._errors import IntegrationError
from .._types import Array, MatrixLike
from ..covariance.base import Covariance
from ..covariance.gaussian import require_covariance
from ..linalg.tall import tall
from ..models.base import Model
from ..models.equation import IDENTITY, ZERO, Assembly, Equation, Equations
from ..models.schedule import Memo
from ..operators.base import Operator
from ..operators.composite import Product, Sum, multiply
from ..operators.congruence import congruence
from ..operators.convert import require_shape
from ..operators.explicit import Scaling
from ..operators.inverse import invert
from .adapt import Adapt
from .driver import Run, checked_rtol
from .solution import Solution
from .steady import settle

_MAX_GAIN_ENTRIES = 2**28
_ADVICE = (
    "every mode of A that does not decay must be reachable through B, and the rank must be high "
    "enough to hold those that behave differently from the rest"
)


class Plant(Model):
    """The matrices of a control problem."""

    def __init__(self, **matrices: MatrixLike) -> None:
        super().__init__(**matrices)
        self._assembly = Assembly(noise_name="R")
        self._transposes = {name: Memo(lambda matrix: matrix.T) for name in "ABE"}

    def __repr__(self) -> str:
        return "the plant"

    def _transposed(self, name: str, t: float, dim: int) -> Operator | None:
        matrix = self._optional_at(name, t, dim)
        return matrix and self._transposes[name](matrix)

    def _weight(self, t: float, dim: int) -> Operator:
        B, R = self._at("B", t, dim), self._at("R", t, dim)
        inputs = B.shape[1] if B.shape else dim
        require_shape(R, "R", inputs, inputs)
        return R

    def dual(self, t: float, dim: int) -> Equation:
        A, B, E = (self._transposed(name, t, dim) for name in "ABE")
        assert A is not None
        return self._assembly(A, self._at("Q", t, dim), B, self._weight(t, dim), E)

    def dual_without_mass(self, t: float, dim: int) -> Equation:
        """The equation of EᵀX E. Where E varies, that of X would need its derivative."""
        A, B, E, Q = (self._at(name, t, dim) for name in "ABEQ")
        drift = self._assembly(A, ZERO, None, IDENTITY, E).adjoint
        inputs = multiply(self._assembly.inverse_mass(E), B)
        S = congruence(inputs.T, self._assembly.precision(self._weight(t, dim)))
        return replace(drift, Q=Q, S=S)

    def gain(self, t: float, X: Covariance) -> Operator:
        """R⁻¹ Bᵀ X E"""
        precision = self._assembly.precision(self._weight(t, X.dim))
        B, E = self._at("B", t, X.dim), self._optional_at("E", t, X.dim) or IDENTITY
        return Product([precision, B.T, X._operator(), E])


class Regulator:
    """The optimal feedback u = −K x, as `lqr` returns it.

    `costs` holds X at each of `times`; the cost still to pay from the state x is (E x)ᵀ X (E x).
    For an infinite horizon, `times` is None and there is one X.
    """

    def __init__(self, plant: Plant, times: Array | None, costs: list[Covariance]) -> None:
        self._plant = plant
        self.times = times
        self.costs = costs

    def __repr__(self) -> str:
        horizon = "infinite" if self.times is None else f"{self.times[-1]:g}"
        return f"Regulator(horizon={horizon}, cost={self.costs[0]!r})"

    def control(self, x: ArrayLike, t: float | None = None) -> Array:
        """−K x for a state x, (d,), in time linear in d. `t` defaults to the first of `times`."""
        state = tall(checks.vector(x, "x", self.costs[0].dim))
        return -self._gain(t).apply(state).new_array()[:, 0]

    def gain(self, t: float | None = None) -> Array:
        """K = R⁻¹ Bᵀ X E, (m, d) for m inputs. Between two of `times`, X is interpolated."""
        K = self._gain(t)
        assert K.shape is not None
        if K.shape[0] * K.shape[1] > _MAX_GAIN_ENTRIES:
            raise ValueError(f"the gain would have shape {K.shape}; use control(x) to apply it")
        return K.T.to_dense(K.size).T

    def _gain(self, t: float | None) -> Operator:
        if self.times is None or t is None:
            return self._plant.gain(0.0 if self.times is None else self.times[0], self.costs[0])
        t, times = checks.number(t, "t"), self.times
        if not times[0] <= t <= times[-1]:
            raise ValueError(f"t must lie between {times[0]:g} and {times[-1]:g}, but is {t:g}")
        after = int(np.searchsorted(times, t))
        if times[after] == t:
            return self._plant.gain(t, self.costs[after])
        share = float((t - times[after - 1]) / (times[after] - times[after - 1]))
        gains = (self._plant.gain(t, X) for X in self.costs[after - 1 : after + 1])
        return Sum(
            [Product([Scaling(w), K]) for w, K in zip((1 - share, share), gains, strict=True)]
        )


def lqr(
    A: MatrixLike,
    B: MatrixLike,
    Q: MatrixLike,
    R: MatrixLike,
    X: Covariance,
    *,
    E: MatrixLike = None,
    times: ArrayLike | None = None,
    rtol: float | None = None,
    adapt: Adapt | None = None,
    progress: bool = False,
) -> Regulator:
    """The feedback that minimises ∫ xᵀQ x + uᵀR u dt subject to E ẋ = A x + B u.

    With `times`, an increasing grid that ends at the horizon, the final state costs (E x)ᵀ X (E x),
    and the matrices may be functions of time. Without it the horizon is infinite, and the search
    for the stabilising feedback starts from X. Either way X sets the form and rank. A `LowRank` X
    can miss an unstable mode that Q does not see. `rtol` and `adapt` are those of `solve_riccati`,
    or `rtol` that of `steady_state`.
    """
    require_covariance(X, "X")
    if B is None:
        raise TypeError("B must be a matrix, not None")
    plant = Plant(A=A, B=B, Q=Q, R=R, E=E)
    plant._require_dim(X.dim, "X")
    varies = plant._varies("ABQRE")
    if times is None:
        if varies or adapt is not None:
            raise ValueError("adapt, and matrices that are functions, need a horizon; give times")
        tolerance = checked_rtol(1e-8 if rtol is None else rtol)
        cost = settle(plant.dual(0.0, X.dim), X, tolerance, _ADVICE, nudge=True)
        return Regulator(plant, None, [cost])

    grid = checks.ascending(times, "times")
    if len(grid) < 2 or not np.diff(grid).all():
        raise ValueError("times must hold two or more distinct times, such as (0, horizon)")
    # The cost runs backwards from the horizon, so its own time is −t.
    moving_mass = plant._varies("E")
    equation = plant.dual_without_mass if moving_mass else plant.dual
    equations = Equations(lambda back: equation(-back, X.dim), varies)
    start, end = -float(grid[-1]), -float(grid[0])
    last = _transformed(X, plant._at("E", -start, X.dim)) if moving_mass else X
    run = Run(equations, last, start, end, rtol=1e-3 if rtol is None else rtol, adapt=adapt)

    def regulator(solution: Solution) -> Regulator:
        costs = solution.covariances[::-1]
        reached = grid[len(grid) - len(costs) :]
        if moving_mass:
            earlier = zip(reached[:-1].tolist(), costs, strict=False)
            costs = [
                *(_transformed(P, invert(plant._at("E", t, X.dim), "E")) for t, P in earlier),
                X,
            ]
        return Regulator(plant, reached, costs)

    try:
        return regulator(run.finish(-grid[::-1], None, progress))
    except IntegrationError as error:
        raise IntegrationError(f"in reversed time, {error}", regulator(error.partial)) from None


def _transformed(X: Covariance, T: Operator) -> Covariance:
    """Tᵀ X T, as nearly as the form and rank of X allow."""
    return X._nearest(congruence(T, X._operator()), X.dim, X.rank)
