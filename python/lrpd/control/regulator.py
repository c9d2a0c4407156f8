"""A control problem's matrices, as a `Plant`, and its solution, as a `Regulator`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, MatrixLike
from ..arguments import checks
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_with, factors_of
from ..factors.factors import Factors
from ..factors.forms import form_for
from ..linalg.tall import tall
from ..models.algebraic import Algebraic
from ..models.equation import IDENTITY, ZERO, Assembly, Equation, Observation
from ..models.matrices import Matrices, schedule
from ..models.schedule import Memo, Schedule
from ..operators.base import Operator
from ..operators.composite import Product, Sum, congruence, multiply
from ..operators.convert import require_shape
from ..operators.explicit import Dense, Scaling
from ..operators.norms import is_semidefinite
from ..steady.poles import closed_loop_poles

_MAX_GAIN_ENTRIES = 2**28  # 2 GiB


class Plant(Matrices):
    """E ẋ = A x + B u, at the cost xᵀQ x + 2 xᵀS u + uᵀR u."""

    def __init__(self, **matrices: MatrixLike) -> None:
        if matrices.get("B") is None:
            raise TypeError("B must be a matrix, not None")
        super().__init__(**matrices)
        self.assembly = Assembly(noise_name="R")
        self._convex_Q: Operator | None = None  # the last to pass `convex`, if there is no S
        self.clear_cache()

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
        """The dual filter's equation at the time t: of Aᵀ, Q, C = Bᵀ, N = R, Eᵀ and M = S."""
        if dim not in self._duals:
            self._duals[dim] = Memo(partial(self._dual, dim))
        return self._duals[dim](*(self.optional_at(name, t, dim) for name in "AQBRES"))

    def clear_cache(self) -> None:
        """Releases the dual equations, and the factorisations that they hold."""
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
        """`algebraic`, after checking for a finite horizon that Q − S R⁻¹Sᵀ is semi-definite."""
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
        """The Riccati differential equation of the cost X, in reversed time."""
        plain = self.convex(t, dim).uncorrelated
        return self.assembly(plain.A, plain.Q, plain.C, plain.N, plain.mass)

    def dual_without_mass(self, t: float, dim: int) -> Equation:
        """The differential equation of EᵀX E. Where E varies, that of X would need Ė."""
        plain = self.convex(t, dim).uncorrelated
        drift = self.assembly(plain.A.T, ZERO, None, IDENTITY, E := plain.E.T).adjoint
        inputs = multiply(self.assembly.inverse_mass(E), plain.C.T)
        sensors = Observation(inputs.T, plain.N, plain.precision)
        S = congruence(sensors.C, sensors.precision)
        return replace(drift, Q=plain.Q, S=S, observation=sensors)


class DiscretePlant(Plant):
    """x⁺ = A x + B u, at the cost xᵀQ x + 2 xᵀS u + uᵀR u for each step."""

    discrete = True


def _require_weight(R: Operator, name: str, rounding: float) -> None:
    if not is_semidefinite(R, rounding):
        raise ValueError(f"the weight {name} has a negative eigenvalue; make it positive definite")


class Regulator:
    """The optimal feedback u = −K x, as `lqr` or `dlqr` returns it.

    For an infinite horizon, and in discrete time, K is taken from the solution before its rank was
    truncated, so it is better than X would give. That also holds with `refine`, for up to 256
    inputs.

    Attributes
    ----------
    times : ndarray or None
        The times or steps of `costs`. None for an infinite horizon.
    costs : list of Covariance
        X at each of `times`, or one X for an infinite horizon. The cost still to pay from the
        state x is (E x)ᵀ X (E x).
    error : float or None
        The estimated relative error of the gain at the first of `times`, in the Frobenius norm.
        None if that was not checked, as for an infinite horizon.
    method : str or None
        "dense", "radi" or "iterative" for an infinite horizon, and "integration" or "recursion"
        for a finite one. None for an infinite one from a file before version 11.
    """

    def __init__(
        self,
        plant: Plant,
        times: Array | None,
        costs: list[Covariance],
        feedback: Array | Covariance | None = None,
        pole: complex | None = None,
        error: float | None = None,
        method: str | None = None,
    ) -> None:
        """`feedback` is K, or one for each time, or for many inputs the X that it comes from."""
        self._plant, self._feedback, self._pole = plant, feedback, pole
        self._residual: float | None = None
        self.times = times
        self.costs = costs
        self.error = error
        self.method = method if times is None else "recursion" if plant.discrete else "integration"

    def __repr__(self) -> str:
        horizon = "infinite" if self.times is None else f"{self.times[-1]:g}"
        return f"Regulator(horizon={horizon}, cost={self.costs[0]!r})"

    @property
    def residual(self) -> float | None:
        """The relative residual of `costs[0]`, or None for a finite horizon.

        It is the Frobenius norm of what is left of the algebraic Riccati equation, over that of Q.
        """
        if self._residual is None and self.times is None:
            X = self.costs[0]
            self._residual = self._plant.algebraic(0, X.dim).residual(factors_of(X))
        return self._residual

    @property
    def pole(self) -> complex | None:
        """The least stable pole of the closed loop under `gain()`, or None for a finite horizon.

        It is the one of the largest real part, or in discrete time of the largest modulus.
        """
        if self._pole is None and self.times is None:  # from an older file
            X = self.costs[0]
            self._pole = closed_loop_poles(self._plant.algebraic(0, X.dim), factors_of(X)).worst
        return self._pole

    def control(self, x: ArrayLike, t: float | None = None) -> Array:
        """Compute the input −K x, in time linear in d.

        Parameters
        ----------
        x : (d,) array_like
            The state.
        t : float, optional
            The time or step, by default the first of `times`. An infinite horizon ignores it.

        Returns
        -------
        (m,) ndarray
            The input.
        """
        state = tall(checks.vector(x, "x", self.costs[0].dim))
        return -self._gain(t).apply(state).new_array()[:, 0]

    def gain(self, t: float | None = None) -> Array:
        """Form the gain K = R⁻¹(BᵀX E + Sᵀ), where X is interpolated between two of `times`.

        In discrete time it is (R + BᵀX B)⁻¹(BᵀX A + Sᵀ), with the X of the step after t.

        Parameters
        ----------
        t : float, optional
            As in `control`.

        Returns
        -------
        (m, d) ndarray
            K, for m inputs.

        Raises
        ------
        ValueError
            If K is too large to form. `control` still applies it.
        """
        return dense_gain(self._gain(t), "control(x)")

    def _gain(self, t: float | None) -> Operator:
        if self.times is None:
            if isinstance(self._feedback, np.ndarray):
                return Dense(self._feedback)
            return self._gain_from(0, self._feedback or self.costs[0])
        times = self.times
        if self._plant.discrete:
            first, last = int(times[0]), int(times[-1]) - 1
            step = first if t is None else checks.count(t, "t", least=first, most=last)
            return self._gain_at(step, step - first)
        t = float(times[0]) if t is None else checks.number(t, "t")
        if not times[0] <= t <= times[-1]:
            raise ValueError(f"t must lie between {times[0]:g} and {times[-1]:g}, but is {t:g}")
        after = int(np.searchsorted(times, t))
        if times[after] == t:
            return self._gain_at(t, after)
        share = float((t - times[after - 1]) / (times[after] - times[after - 1]))
        gains = (self._gain_at(t, n) for n in (after - 1, after))
        weights = Scaling(1 - share), Scaling(share)
        return Sum([Product([w, K]) for w, K in zip(weights, gains, strict=True)])

    def _gain_at(self, t: float, index: int) -> Operator:
        if isinstance(self._feedback, np.ndarray):
            return Dense(self._feedback[index])
        return self._gain_from(t, self.costs[index + self._plant.discrete])

    def _gain_from(self, t: float, X: Covariance) -> Operator:
        return self._plant.algebraic(t, X.dim).gain(factors_of(X)).T


def feedback_from(equation: Algebraic, P: Factors) -> Array | Covariance:
    """The transposed gain at P, or for many sensors P itself, which takes less room."""
    if equation.has_few_sensors:
        return checks.frozen(equation.gain(P).to_dense(equation.count).T)
    form = form_for(P.D)
    return covariance_with(form, P.L.array(), P.K, form.diagonal(P.D, equation.dim))


def dense_gain(K: Operator, instead: str) -> Array:
    assert K.shape is not None
    if K.shape[0] * K.shape[1] > _MAX_GAIN_ENTRIES:
        raise ValueError(f"the gain would have shape {K.shape}; use {instead} to apply it")
    return K.T.to_dense(K.size).T


def first_gain(regulator: Regulator) -> Operator:
    return regulator._gain(None)


def plant_and_feedback(regulator: Regulator) -> tuple[Plant, Array | Covariance | None]:
    return regulator._plant, regulator._feedback
