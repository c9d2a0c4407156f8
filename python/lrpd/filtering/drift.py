"""The way from one observation to the next, for a model in continuous time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from .._types import Array, Diag
from ..covariance.base import Covariance
from ..covariance.fa import FA
from ..covariance.factors import Factors
from ..linalg import small
from ..linalg.bases import probes, widened
from ..linalg.tall import tall
from ..models.continuous import ContinuousModel
from ..models.equation import Equation, Equations
from ..operators.base import Operator
from ..operators.composite import multiply
from ..operators.explicit import Dense, Scaling
from ..operators.norms import largest_gain
from ..riccati.driver import automatic
from ..riccati.exact import Rates, balanced, short_flow
from ..riccati.resolvent import FactorCache, Resolvents
from ..riccati.stepping import Breakdown, just_before, march
from .exponential import Field, follow
from .noise import is_small, noise_factors
from .transition import Jump, Map, Transition
from .triangular import root_of

_RTOL = 1e-3
_STIFF = 1e3  # the fastest rate times h, past which explicit steps take too long


def discretize(
    model: ContinuousModel,
    start: float,
    h: float,
    form: type[Covariance],
    shape: tuple[int, int],
    cache: FactorCache,
) -> Transition:
    """The transition over the time h: in closed form where that is cheap, else by integration."""
    dim, rank = shape
    equations = Equations(partial(model._equation, dim=dim, observed=False), model._varies("AQE"))
    last, varies = just_before(start + h, start), model._varies("AQEB")
    equations.begin(last)

    def inputs(t: float) -> Operator | None:
        return model._input(min(t, last), dim)

    A, Q = equations(start).A, equations(start).Q
    if not varies and isinstance(A, Scaling) and (A.shape is None or isinstance(Q, Scaling)):
        return _decoupled(A.diagonal, noise_factors(Q, dim, rank), inputs(start), h, rank)
    if is_small(dim, rank) and not (varies and _is_stiff(equations, start, h, dim)):
        dense = _dense_varying if varies else _dense
        F, W, B = dense(equations, inputs, start, h, dim)
        return Jump(Map(Dense(F), dim, rank, reused=False), Factors.of_dense(W), Dense(B))
    return Drift(equations, inputs, varies, start, h, form, rank, cache)


Inputs = Callable[[float], Operator | None]


def _is_stiff(equations: Equations, t: float, h: float, dim: int) -> bool:
    drifts = (equations(t + share * h).A for share in (0.0, 0.5, 1.0))
    return any(h * largest_gain(A, dim) > _STIFF for A in drifts)


def _decoupled(a: Diag, Q: Factors, B: Operator | None, h: float, rank: int) -> Jump:
    F = np.exp(a * h)
    twice, once = (Rates(rate, 1.0).advance(0.0, h) for rate in (a, 0.5 * a))  # ∫ e²ᵃᵗ and ∫ eᵃᵗ
    noise = Factors(Q.L, Q.K * twice if isinstance(twice, float) else Q.K, Q.D * twice)
    scaling = Scaling(float(F) if isinstance(a, float) else F)
    return Jump(Map(scaling, Q.L.rows, rank, reused=False), noise, B and multiply(Scaling(once), B))


def _matrices(equations: Equations, inputs: Inputs, t: float, dim: int) -> list[Array]:
    B = inputs(t) or Dense(np.zeros((dim, 1)))
    columns = B.shape[1] if B.shape else dim
    return [equations(t).A.to_dense(dim), equations(t).Q.to_dense(dim), B.to_dense(columns)]


def _dense(equations: Equations, inputs: Inputs, t: float, h: float, dim: int) -> list[Array]:
    A, Q, B = _matrices(equations, inputs, t, dim)
    A, Q, S, units = balanced(A, small.symmetrize(Q), 0.0 * Q, h)
    flow, doublings = short_flow(A, Q, S, h)
    generator = np.zeros((2 * dim, 2 * dim))
    generator[:dim] = h / 2**doublings * np.hstack([A, np.eye(dim)])
    integral = scipy.linalg.expm(generator)[:dim, dim:]
    for _ in range(doublings):
        integral, flow = integral + flow.F @ integral, flow.doubled()
    if units is not None:
        integral, flow = integral * units[:, None] / units, flow.out_of(units)
    return [flow.F, flow.W, integral @ B]


def _dense_varying(
    equations: Equations, inputs: Inputs, t: float, h: float, dim: int
) -> list[Array]:
    def rate(time: float, flat: Array) -> Array:
        A, Q, B = _matrices(equations, inputs, time, dim)
        change = A @ flat.reshape(dim, -1)
        change[:, dim : 2 * dim] += change[:, dim : 2 * dim].T + Q
        change[:, 2 * dim :] += B
        return change.ravel()

    samples = [_matrices(equations, inputs, t + share * h, dim) for share in (0.0, 0.5, 1.0)]
    noise, push = (h * max(np.abs(sample[n]).max() for sample in samples) or 1.0 for n in (1, 2))
    sizes = np.r_[np.ones(dim), np.full(dim, noise), np.full(samples[0][2].shape[1], push)]
    first = np.eye(dim, len(sizes)).ravel()
    atol = 1e-13 * np.tile(sizes, dim)
    run = scipy.integrate.solve_ivp(
        rate, (t, t + h), first, "DOP853", [t + h], rtol=1e-11, atol=atol
    )
    if not run.success:
        raise Breakdown(f"the model could not be integrated: {run.message}")
    return np.split(run.y.reshape(dim, -1), [dim, 2 * dim], axis=1)


class Drift:
    """Integrates the mean and the covariance, at twice the rank: the cut comes after the update."""

    def __init__(
        self,
        equations: Equations,
        inputs: Inputs,
        varies: bool,
        start: float,
        h: float,
        form: type[Covariance],
        rank: int,
        cache: FactorCache,
    ) -> None:
        self._equations, self._inputs, self._varies = equations, inputs, varies
        self._start, self._h, self._form, self._rank, self._cache = start, h, form, rank, cache

    def mean(self, x: Array, u: Array | None) -> Array:
        """Without a control, x may be a matrix."""

        def field(time: float) -> Field:
            equation, B = self._forward(time), self._inputs(self._start + time)
            push = None if u is None or B is None else B.apply(tall(u))
            return Field(equation, equation.A, push)

        return follow(field, self._varies, x, self._h, Resolvents(self._cache))

    def covariance(self, P: Factors) -> Factors:
        return self._integrate(self._form, P, Equations(self._forward, self._equations.vary))

    def roots(self, root: Array) -> tuple[Array, Array]:
        dim = len(root)
        noise = self.covariance(Factors(tall(np.eye(dim)), np.zeros((dim, dim)), 0.0))
        return self.mean(np.eye(dim), None) @ root, root_of(noise)

    def pull_back(self, pull: Array) -> Array:
        def field(time: float) -> Field:
            equation = self._backward(time)
            return Field(equation, equation.A, None)

        return follow(field, self._equations.vary, pull, self._h, Resolvents(self._cache))

    def information(self, later: Factors) -> Factors:
        return self._integrate(FA, later, Equations(self._backward, self._equations.vary))

    def _forward(self, time: float) -> Equation:
        return self._equations(self._start + time)

    def _backward(self, time: float) -> Equation:
        return self._forward(self._h - time).adjoint

    def _integrate(self, form: type[Covariance], P: Factors, equations: Equations) -> Factors:
        P = P.orthonormalized()
        room = probes(P.L.rows, self._rank)
        state = form._from_factors(P.on(widened(P.L, room)))
        stepper, controller = automatic(equations, self._h, _RTOL, cache=self._cache, brief=True)
        for _, step in march(stepper, controller, 0.0, state, [self._h]):
            state = step.state
        return state._factors
