"""The way from one observation to the next, for a model in continuous time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, Isotropic, Rates
from ...factors.factors import Factors
from ...factors.sampling import Sampler
from ...linalg import small
from ...linalg.memory import zeros
from ...linalg.precision import CHAIN_ROUNDING
from ...linalg.rows import share, whole
from ...models.equation import Equations
from ...models.matrices import ContinuousMatrices
from ...operators.base import Operator
from ...operators.composite import multiply
from ...operators.explicit import Dense, Scaling
from ...operators.norms import largest_gain
from ...operators.split import of_square
from ...riccati.dense import balanced, short_flow
from ...riccati.resolvent import FactorCache
from ...riccati.stepping import Breakdown, just_before
from .integration import Inputs, Integration
from .noise import Noise, is_small
from .transition import Jump, Map, Transition

_STIFF = 1e3  # the fastest rate times h, past which explicit steps take too long
_DENSE_RTOL = 1e-11  # near the best that DOP853 reaches in float64


def discretize(
    model: ContinuousMatrices,
    shape: tuple[int, int],
    cache: FactorCache,
    noise: Callable[[Operator], Noise],
    start: float,
    h: float,
) -> Transition:
    """The transition over the time h: in closed form where that is cheap, else by integration."""
    dim, rank = shape
    equations = Equations(partial(model.equation, dim=dim, observed=False), model.varies("AQE"))
    last, varies = just_before(start + h, start), model.varies("AQEB")
    equations.begin(last)

    def inputs(t: float) -> Operator | None:
        return model.input(min(t, last), dim)

    def draws(t: float) -> Sampler:
        """Of E⁻¹w over one unit of time."""
        draw = noise(model.at("Q", min(t, last), dim)).sampler
        inverse = model.inverse_mass(min(t, last), dim)
        return lambda count, rng: inverse.apply(draw(count, rng))

    A, Q = equations(start).A, equations(start).Q
    if not varies and isinstance(A, Scaling) and (A.shape is None or isinstance(Q, Scaling)):
        return _decoupled(A.diagonal, noise(Q), inputs(start), h, rank)
    if is_small(dim, rank) and not (varies and _is_stiff(equations, start, h, dim)):
        dense = _dense_varying if varies else _dense
        F, W, B = (share(X, dim) for X in dense(equations, inputs, start, h, dim))
        is_square = "B" in model and model.at("B", start, dim).shape in (None, (dim, dim))
        return Jump(
            Map(of_square(F), dim, rank, reused=False),
            Noise(Factors.of_dense(W)),
            of_square(B) if is_square else Dense(B),
        )
    return Integration(equations, inputs, draws, varies, start, h, rank, cache)


def _is_stiff(equations: Equations, t: float, h: float, dim: int) -> bool:
    drifts = (equations(t + share * h).A for share in (0.0, 0.5, 1.0))
    return any(h * largest_gain(A, dim) > _STIFF for A in drifts)


def _decoupled(a: Diag, Q: Noise, B: Operator | None, h: float, rank: int) -> Jump:
    one = Isotropic(1.0)
    twice, once = (Rates(rate, one).advance(ABSENT, h) for rate in (a, 0.5 * a))  # ∫ e²ᵃᵗ, ∫ eᵃᵗ
    motion = Map(Scaling((a * h).mapped(np.exp)), Q.factors.dim, rank, reused=False)
    return Jump(motion, Q.scaled(twice), B and multiply(Scaling(once), B))


def _matrices(equations: Equations, inputs: Inputs, t: float, dim: int) -> list[Array]:
    B = inputs(t) or Dense(zeros(dim, 1))
    columns = B.shape[1] if B.shape else dim
    parts = equations(t).A.to_dense(dim), equations(t).Q.to_dense(dim), B.to_dense(columns)
    return [*map(whole, parts)]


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
        integral, flow = integral * units[:, None] / units, flow.unscaled(units)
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
    atol = CHAIN_ROUNDING * np.tile(sizes, dim)
    run = scipy.integrate.solve_ivp(
        rate, (t, t + h), first, "DOP853", [t + h], rtol=_DENSE_RTOL, atol=atol
    )
    if not run.success:
        raise Breakdown(f"the model could not be integrated: {run.message}")
    return np.split(run.y.reshape(dim, -1), [dim, 2 * dim], axis=1)
