"""`ContinuousModel`, `DiscreteModel` and `NonlinearModel`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import warn
from .._types import Array, MatrixLike
from ..arguments import checks
from ..covariance.base import Covariance
from ..covariance.conversion import factors_of, form_of, tangent_at
from ..covariance.gaussian import require_covariance
from ..covariance.tangent import Tangent
from ..operators.convert import unbound
from ..processes.boundary import collective, row_layout_of, serial
from .matrices import ContinuousMatrices, DiscreteMatrices, Functions, Matrices
from .state_maps import check_takes_step


class Matrix:
    """Gives read-only access to the model's matrix of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, model: Model | None, owner: type) -> MatrixLike:
        if model is None:
            return self
        schedule = model._matrices.schedules.get(self._name)
        return schedule and unbound(schedule.value)

    def __set__(self, model: Model, value: object) -> None:
        raise AttributeError("a model is immutable; build a new one")


class Model:
    """What all state-space models have."""

    Q = Matrix()
    C = Matrix()
    N = Matrix()
    B = Matrix()

    _matrices: Matrices

    @property
    def discrete(self) -> bool:
        return self._matrices.discrete

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._matrices.given()), ()

    def __repr__(self) -> str:
        return repr(self._matrices)

    @property
    def __rows__(self) -> int | None:
        return self._matrices.rows if vars(self) else None

    @collective
    def residual(self, P: Covariance) -> float:
        """How far P is from steady: the Frobenius norm of what it leaves of the algebraic Riccati
        equation, over that of Q, or over that of the first term if Q is zero.

        It is exact up to 2,048 states, and beyond that estimates the part that is not of low rank.
        In discrete time, P is the covariance before an update.
        """
        require_covariance(P, "P")
        self._matrices.require_dim(P.dim, "P")
        return self._matrices.algebraic(0, P.dim).residual(factors_of(P))


def matrices_of(model: Model) -> Matrices:
    return model._matrices


class ContinuousModel(Model):
    """E ẋ = A x + B u + w and y = C x + v, where the noises w and v have intensities Q and N.

    Its covariance follows E Ṗ Eᵀ = A P Eᵀ + E P Aᵀ + Q − E P Cᵀ N⁻¹ C P Eᵀ, the Lyapunov equation
    if C is None. Each matrix may be a scalar, a diagonal, a dense or sparse matrix, a factored
    matrix, a covariance, a LinearOperator, or a function of t that returns one of them. A 1-D C is
    one row, and a 1-D B is one column. Arrays are copied; factored matrices stay borrowed.
    """

    A = Matrix()
    E = Matrix()
    _matrices: ContinuousMatrices

    @collective
    def __init__(
        self,
        A: MatrixLike = 0.0,
        Q: MatrixLike = 0.0,
        C: MatrixLike = None,
        N: MatrixLike = 1.0,
        *,
        B: MatrixLike = None,
        E: MatrixLike = None,
        rows: Any = None,
    ) -> None:
        self._matrices = ContinuousMatrices(row_layout_of(rows), A=A, Q=Q, C=C, N=N, B=B, E=E)

    @collective
    def derivative(self, P: Covariance, t: float = 0.0) -> Tangent:
        """The right-hand side Ṗ at time t, projected onto the tangent space at P."""
        require_covariance(P, "P")
        self._matrices.require_dim(P.dim, "P")
        equation = self._matrices.equation(checks.number(t, "t"), P.dim)
        if form_of(P).has_diagonal and equation.estimated:
            warn(
                "the diagonal of A, Q or CᵀN⁻¹C is estimated by probing; a LinearOperator can "
                "supply its own through a diagonal() method"
            )
        with np.errstate(over="ignore", invalid="ignore"):
            velocity = equation.derivative(P)
            if not np.isfinite(np.sum(velocity.dR) + velocity.dD.mean()):
                raise ValueError("the derivative overflows float64; rescale P or the model")
        return tangent_at(P, velocity)


def continuous_matrices_of(model: ContinuousModel) -> ContinuousMatrices:
    return model._matrices


class DiscreteModel(Model):
    """x⁺ = F x + B u + w and y = C x + v, where the noises w and v have covariances Q and N.

    The matrices are of the kinds that `ContinuousModel` takes. A function gets the step number n:
    C(n) and N(n) belong to observation n, and F(n), Q(n) and B(n) lead from it to the next. A
    3-D array is a stack with one matrix for each n. N may be NaN where a value is missing.
    """

    F = Matrix()

    @collective
    def __init__(
        self,
        F: MatrixLike = 1.0,
        Q: MatrixLike = 0.0,
        C: MatrixLike = None,
        N: MatrixLike = 1.0,
        *,
        B: MatrixLike = None,
        rows: Any = None,
    ) -> None:
        check_takes_step(F, "F", "f", row_layout_of(rows))
        check_takes_step(C, "C", "f, h=h", row_layout_of(rows))
        self._matrices = DiscreteMatrices(row_layout_of(rows), F=F, Q=Q, C=C, N=N, B=B)


class NonlinearModel(Model):
    """x⁺ = f(x) + B u + w, and y = C x + v or y = h(x) + v. It needs no derivatives.

    f and h take a state and return a vector. If they are `vectorized`, they take n states as the
    rows of an (n, d) array and return a row for each. If they are `time_varying`, the step number
    is their second argument. They may overwrite what they are given. `residual(y, predicted)` takes
    the place of y − predicted, as angles need. The matrices are those of a `DiscreteModel`.

    A step of a filter evaluates f at up to 2p + 2b + 9 states, for the rank p and blocks of b. With
    `rows`, f gets and returns this process's entries, and h is not supported.
    """

    @collective
    def __init__(
        self,
        f: Callable[..., ArrayLike],
        Q: MatrixLike = 0.0,
        C: MatrixLike = None,
        N: MatrixLike = 1.0,
        *,
        h: Callable[..., ArrayLike] | None = None,
        B: MatrixLike = None,
        residual: Callable[[Array, Array], ArrayLike] | None = None,
        vectorized: bool = False,
        time_varying: bool = False,
        rows: Any = None,
    ) -> None:
        if not callable(f):
            raise TypeError(
                f"f must be a function of the state, not {type(f).__name__}; for a matrix, use "
                "DiscreteModel"
            )
        checks.optional_function(h, "h")
        checks.optional_function(residual, "residual")
        checks.instance(vectorized, "vectorized", (bool, np.bool_), "True or False")
        checks.instance(time_varying, "time_varying", (bool, np.bool_), "True or False")
        layout = row_layout_of(rows)
        if h is not None:
            serial(layout or 0, "h without a derivative")
            if C is not None:
                raise ValueError("h takes the place of C; give one of them")
        check_takes_step(C, "C", "f, h=h", layout)
        self._matrices = DiscreteMatrices(layout, F=1.0, Q=Q, C=C, N=N, B=B)
        self._matrices.functions = self._functions = Functions(
            f, h, residual, bool(vectorized), bool(time_varying)
        )

    @property
    def f(self) -> Callable[..., ArrayLike]:
        """The map from each state to the next."""
        return self._functions.f

    @property
    def h(self) -> Callable[..., ArrayLike] | None:
        """The map from a state to what is observed of it, unless that is C."""
        return self._functions.h

    def __reduce__(self) -> tuple[Any, ...]:
        arguments: dict[str, Any] = self._functions._asdict() | self._matrices.given()
        del arguments["F"]
        return partial(type(self), **arguments), ()
