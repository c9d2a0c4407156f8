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
        """Whether the model moves in steps, rather than in continuous time."""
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
        """Measure how far a covariance is from steady.

        It is exact up to 2,048 states, and beyond that estimates the part that is not of low rank.

        Parameters
        ----------
        P : Covariance
            The candidate. In discrete time, it is the covariance before an update.

        Returns
        -------
        float
            The Frobenius norm of what P leaves of the algebraic Riccati equation, over that of Q,
            or over that of the first term if Q is zero.
        """
        require_covariance(P, "P")
        self._matrices.require_dim(P.dim, "P")
        return self._matrices.algebraic(0, P.dim).residual(factors_of(P))


def matrices_of(model: Model) -> Matrices:
    return model._matrices


class ContinuousModel(Model):
    """The linear model E ẋ = A x + B u + w, y = C x + v.

    Its covariance follows E Ṗ Eᵀ = A P Eᵀ + E P Aᵀ + Q − E P Cᵀ N⁻¹ C P Eᵀ. Each matrix may be a
    scalar, a diagonal, a dense or sparse matrix, a factored matrix, a covariance, a LinearOperator,
    or a function of t that returns one of them. Arrays are copied; factored matrices stay borrowed.

    Parameters
    ----------
    A : (d, d) matrix, default 0.0
        The dynamics.
    Q : (d, d) matrix, default 0.0
        The intensity of the process noise w.
    C : (k, d) matrix, optional
        The sensors; a 1-D array is one row. Without it the equation is the Lyapunov equation.
    N : (k, k) matrix, default 1.0
        The intensity of the observation noise v.
    B : (d, m) matrix, optional
        The input matrix; a 1-D array is one column. By default there are no controls.
    E : (d, d) matrix, optional
        The mass matrix, the identity by default.
    rows : lrpd.mpi.Rows, optional
        The split of the states over processes. By default one process holds them all.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.ContinuousModel(A=-1.0, Q=3.0, C=1.0, N=1.0)
    >>> P = lrpd.PPCA.identity(100, 2, rng=0)
    >>> round(float(model.residual(P)), 2)  # P = I is steady
    0.0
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
        """Project the right-hand side Ṗ onto the tangent space at P.

        Parameters
        ----------
        P : Covariance
            The point at which it is evaluated.
        t : float, default 0.0
            The time.

        Returns
        -------
        Tangent
            The projection.
        """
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
    """The linear model x⁺ = F x + B u + w, y = C x + v.

    The matrices are of the kinds that `ContinuousModel` takes. A function gets the step number n:
    C(n) and N(n) belong to observation n, and F(n), Q(n) and B(n) lead from it to the next. A 3-D
    array is a stack with one matrix for each n.

    Parameters
    ----------
    F : (d, d) matrix, default 1.0
        The transition matrix.
    Q : (d, d) matrix, default 0.0
        The covariance of the process noise w.
    C : (k, d) matrix, optional
        The sensors. By default there are none.
    N : (k, k) matrix, default 1.0
        The covariance of the observation noise v. It may be NaN where a value is missing.
    B : (d, m) matrix, optional
        The input matrix. By default there are no controls.
    rows : lrpd.mpi.Rows, optional
        The split of the states over processes. By default one process holds them all.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> F = np.array([[1.0, 1.0], [0.0, 1.0]])  # a position and a velocity
    >>> model = lrpd.DiscreteModel(F, Q=0.01, C=[1.0, 0.0], N=0.25)
    >>> lrpd.steady_state(model).shape
    (2, 2)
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
    """The model x⁺ = f(x) + B u + w, with y = C x + v or y = h(x) + v.

    It needs no derivatives. A step of a filter evaluates f at up to 2p + 2b + 9 states, for the
    rank p and blocks of b. f and h may overwrite what they are given.

    Parameters
    ----------
    f : callable
        Takes a state, (d,), and returns the next.
    Q
        As in `DiscreteModel`.
    C
        As in `DiscreteModel`.
    N
        As in `DiscreteModel`.
    h : callable, optional
        Takes a state and returns what is observed of it, (k,), in place of `C`.
    B : (d, m) matrix, optional
        As in `DiscreteModel`.
    residual : callable, optional
        `residual(y, predicted)` takes the place of y − predicted, as angles need.
    vectorized : bool, default False
        Whether f and h take n states as the rows of an (n, d) array, and return a row for each.
    time_varying : bool, default False
        Whether f and h take the step number as their second argument.
    rows : lrpd.mpi.Rows, optional
        The split of the states over processes. With it, f gets and returns this process's entries,
        and h is not supported.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> model = lrpd.NonlinearModel(np.sin, Q=0.1, C=1.0, N=0.5)
    >>> prior = lrpd.Gaussian(0.0, lrpd.FA.identity(5, 2, rng=0))
    >>> states, ys = lrpd.simulate(model, prior, 10, rng=0)
    >>> lrpd.kalman_filter(model, prior, ys).means.shape
    (10, 5)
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
