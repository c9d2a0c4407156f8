"""The transition of a continuous model from one observation to the next.

It has a closed form if the model is diagonal or small, and is a polynomial if A is constant, sparse
and not stiff. Otherwise the mean is advanced by Krylov exponentials, and the covariance by the
Riccati solver.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import scipy

from ..._caching import cached_property
from ..._errors import warn
from ..._types import Array
from ...covariance.conversion import covariance_of, factors_of
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, Isotropic, Rates
from ...factors.compression import with_semidefinite_core
from ...factors.factors import Factors
from ...factors.forms import FA_FORM, Form, form_for
from ...factors.sampling import Sampler
from ...factors.triangular import root_of
from ...linalg import cores, small
from ...linalg.bases import widened
from ...linalg.draws import STOCHASTIC_RTOL, probes
from ...linalg.precision import CHAIN_ROUNDING, DOUBLE_ROUNDING, LONG_ROUNDING
from ...linalg.rows import share, whole, zeros
from ...linalg.tall import Tall, tall
from ...models.equation import Equation, Equations, vanishes
from ...models.matrices import ContinuousMatrices
from ...operators.base import Operator
from ...operators.composite import add, multiply, parts_of
from ...operators.explicit import Dense, Scaling, Sparse
from ...operators.krylov import ritz_values
from ...operators.norms import largest_gain
from ...operators.split import diag_operator, of_square
from ...processes.agreement import agreed
from ...riccati.dense import balanced
from ...riccati.driver import automatic
from ...riccati.resolvent import FactorCache, Resolvents
from ...riccati.stepping import DEFAULT_RTOL, Breakdown, just_before, march
from ..update.conditioning import Prior
from .exponential import KRYLOV_RTOL, LinearField, follow
from .noise import Noise, is_small
from .taylor import taylor_series, taylor_transition
from .transition import DiscreteTransition, LinearMap, Transition, Truncate

Inputs = Callable[[float], Operator | None]

# The noise of an interval is a sum of impulses, at Gauss's nodes in each of some pieces.
_NODES, _PRECISE_NODES = 2, 4
_GRADING = 3.0  # from one piece to the next, which gets each decaying mode to about 2%
_MOST_PIECES = 16  # of equal length, for a model that turns or varies
_MOST_SPLITS = 64  # of each piece, for a precise transition

# A model that is small beside this many times the rank is discretised densely, in place of Taylor's
# series. That costs little more, and follows all the correlations of a step.
_DENSE_RANKS = 6
_RANK_OF_PRECISE = 64  # its many products are worth the dense matrix of a filter of this rank
_STIFF = 1e3  # the fastest rate times h, past which explicit steps take too long


def outer_rates(A: Operator) -> Array:
    """About the eigenvalues on the rim of A's spectrum."""
    return np.array(A.diagonal.extent()) if isinstance(A, Scaling) else ritz_values(A)


class IntegratedTransition:
    """Integrates the mean and the covariance, at twice the rank: truncation follows the update."""

    def __init__(
        self,
        equations: Equations,
        inputs: Inputs,
        draws: Callable[[float], Sampler],
        varies: bool,
        start: float,
        h: float,
        shape: tuple[int, int],
        cache: FactorCache,
    ) -> None:
        self._equations, self._inputs, self._draws, self._varies = equations, inputs, draws, varies
        self._start, self._h, (self._dim, self._rank), self._cache = start, h, shape, cache
        self._closed_form: DiscreteTransition | None = None
        self._rtol, self._nodes = STOCHASTIC_RTOL, _NODES  # which suffice for simulated errors

    def precise(self) -> IntegratedTransition:
        """The same transition, with products that are exact for all practical purposes."""
        other, X = copy(self), probes(self._dim, 1)
        other._rtol, other._nodes = KRYLOV_RTOL, _PRECISE_NODES
        other._impulses, splits = other._quadrature(1), 1
        value = other.apply_noise(X).array()
        while (splits := 2 * splits) <= _MOST_SPLITS:
            finer = copy(other)
            finer._impulses = finer._quadrature(splits)
            better = finer.apply_noise(X).array()
            if small.norm(better - value) <= STOCHASTIC_RTOL * small.norm(better):
                return other
            other, value = finer, better
        warn(
            f"the noise from the time {self._start:g} to the next is integrated only roughly, as "
            "the model turns or changes too fast; add times between them, with NaN for their data"
        )
        return other

    def mean(self, x: Array, u: Array | None) -> Array:
        """x after the interval under the control u. Without a control, x may be a matrix."""

        def field(time: float) -> LinearField:
            equation, B = self._forward(time), self._inputs(self._start + time)
            push = None if u is None or B is None else B.apply(tall(u))
            return LinearField(equation, equation.A, push)

        return follow(field, self._varies, x, self._h, Resolvents(self._cache))

    def covariance(self, P: Factors, form: Form) -> Prior:
        if (closed_form := self._decoupled(P)) is not None:
            return closed_form.covariance(P, form)
        return Prior(self._integrate(form, P, self._forward)[0])

    def exact_covariance(self, P: Factors, form: Form) -> Factors | None:
        if (closed_form := self._decoupled(P)) is not None:
            return closed_form.exact_covariance(P, form)
        moved, exact = self._integrate(form, P, self._forward)
        return moved if exact else None

    def move(self, X: Tall) -> Tall:
        return self._carried(X, self._forward, 0.0, self._h, self._rtol)

    def noise(self, dim: int, count: int, rng: np.random.Generator) -> Tall:
        draws = (
            self._draws(self._start + time)(count, rng).scaled(math.sqrt(weight))
            for time, weight in self._impulses
        )
        return self._summed(draws, count, STOCHASTIC_RTOL)

    def apply_noise(self, X: Tall) -> Tall:
        """∫ Φ Q Φᵀ X dt, where Φ is the flow from t to the end of the interval."""
        terms, now = [], 0.0
        for time, weight in reversed(self._impulses):
            X, now = self._carried(X, self._backward, now, self._h - time), self._h - time
            terms.append(self._forward(time).Q.apply(X).scaled(weight))
        return self._summed(reversed(terms), X.cols, self._rtol)

    def _summed(self, impulses: Iterable[Tall], count: int, rtol: float) -> Tall:
        """The state at the end of the interval, after these impulses at their times."""
        X, now = tall(zeros(self._dim, count)), 0.0
        for (time, _), impulse in zip(self._impulses, impulses, strict=True):
            X, now = self._carried(X, self._forward, now, time, rtol) + impulse, time
        return self._carried(X, self._forward, now, self._h, rtol)

    def roots(self, root: Array) -> tuple[Array, Array]:
        dim = len(root)
        zero = Factors(tall(np.eye(dim)), np.zeros((dim, dim)), ABSENT)
        noise = self.covariance(zero, FA_FORM).factors
        return self.mean(np.eye(dim), None) @ root, root_of(noise)

    def move_back(self, X: Tall) -> Tall:
        return self._carried(X, self._backward, 0.0, self._h)

    def information(self, later: Factors, truncate: Truncate | None) -> tuple[Factors, bool]:
        if (closed_form := self._decoupled(later)) is not None:
            return closed_form.information(later, truncate)
        start = later if truncate is None else truncate(later)
        return self._integrate(form_for(later.D), start, self._backward)

    def _decoupled(self, P: Factors) -> DiscreteTransition | None:
        """The closed form, for a constant model that fits the blocks of P."""
        block, equation = P.D.block, self._forward(0.0)
        if not self._equations.vary and self._closed_form is None:
            a, q = equation.A.as_blocks(block), equation.Q.as_blocks(block)
            if a is not None and q is not None:
                F, W = P.D.discretized(a, q, self._h)
                motion = LinearMap(diag_operator(F), P.dim, self._rank, reused=False)
                noise = Noise(Factors.of_diagonal(W, P.dim))
                self._closed_form = DiscreteTransition(motion, noise, None)
        return self._closed_form

    def _forward(self, time: float) -> Equation:
        return self._equations(self._start + time)

    def _backward(self, time: float) -> Equation:
        return self._forward(self._h - time).adjoint

    def _carried(
        self, X: Tall, equation: Callable[[float], Equation], start: float, end: float, *rtol: float
    ) -> Tall:
        def field(time: float) -> LinearField:
            at = equation(start + time)
            return LinearField(at, at.A, None)

        resolvents, varies = Resolvents(self._cache), self._equations.vary
        return tall(follow(field, varies, X.array(), end - start, resolvents, *rtol))

    @cached_property
    def _impulses(self) -> list[tuple[float, float]]:
        return self._quadrature(1)

    def _quadrature(self, splits: int) -> list[tuple[float, float]]:
        """The times and weights of impulses that stand for the noise of the interval.

        They lie closer towards its end, as fast modes forget the earlier ones. Each piece of the
        interval is divided into so many `splits`.
        """
        equation, h, varies = self._forward(self._h), self._h, self._equations.vary
        if vanishes(equation.Q) and not varies:
            return []
        rates = h * outer_rates(equation.A)
        turns = np.abs(rates.imag).max() + max(rates.real.max(), 0.0)
        count = min(max(math.ceil(turns), _MOST_PIECES // 2 if varies else 1), _MOST_PIECES)
        ages = np.linspace(1.0, 0.0, count + 1)[:-1].tolist()
        while ages[-1] * np.abs(rates).max() > 1.0:
            ages.append(ages[-1] / _GRADING)
        nodes, weights = np.polynomial.legendre.leggauss(self._nodes)
        return [
            (h * (1.0 - old + 0.5 * (1.0 + node) * (old - young)), 0.5 * weight * h * (old - young))
            for piece in pairwise([*ages, 0.0])
            for old, young in pairwise(np.linspace(*piece, splits + 1).tolist())
            for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
        ]

    def _integrate(
        self, form: Form, P: Factors, equation: Callable[[float], Equation]
    ) -> tuple[Factors, bool]:
        """The end, and whether nothing was discarded."""
        P = P.orthonormalized()
        room = probes(P.L.rows, self._rank)
        state, exact = covariance_of(form, P.on(widened(P.L, room)).orthonormalized()), True
        equations = Equations(equation, self._equations.vary)
        stepper, controller = automatic(
            equations, self._h, DEFAULT_RTOL, cache=self._cache, brief=True
        )
        for _, step in march(stepper, controller, 0.0, state, [self._h]):
            state, exact = step.state, exact and step.discarded <= DOUBLE_ROUNDING
        return factors_of(state), exact


def discretize(
    model: ContinuousMatrices,
    shape: tuple[int, int],
    block: int,
    cache: FactorCache,
    noise: Callable[[Operator], Noise],
    start: float,
    h: float,
    *,
    precise: bool = False,
) -> Transition:
    """The transition over the time h, for a filter whose D has blocks of the size `block`.

    A `precise` one serves an iteration that takes many exact products with it.
    """
    dim, rank = shape
    equations = Equations(partial(model.equation, dim=dim, observed=False), model.varies("AQE"))
    last, varies = just_before(start + h, start), model.varies("AQEB")
    equations.begin(last)

    def inputs(t: float) -> Operator | None:
        return model.input(min(t, last), dim)

    def draws(t: float) -> Sampler:
        """Samples E⁻¹w over one unit of time."""
        draw = noise(model.at("Q", min(t, last), dim)).sampler
        inverse = model.inverse_mass(min(t, last), dim)
        return lambda count, rng: inverse.apply(draw(count, rng))

    A, Q = equations(start).A, equations(start).Q
    if not varies and isinstance(A, Scaling) and (A.shape is None or isinstance(Q, Scaling)):
        return _decoupled(A.diagonal, noise(Q), inputs(start), h, rank)
    fits_blocks = not (varies or A.as_blocks(block) is None or Q.as_blocks(block) is None)
    series = taylor_series(A, h) if isinstance(A, Sparse) and not (varies or fits_blocks) else None
    affordable = _DENSE_RANKS * rank if series else rank
    affordable = max(affordable, _RANK_OF_PRECISE) if precise else affordable
    if is_small(dim, affordable) and not (varies and _is_stiff(equations, start, h, dim)):
        dense = partial(_dense_varying if varies else _dense, inputs=inputs, t=start, h=h, dim=dim)
        F, W, B = (share(X, dim) for X in dense(equations))
        # All the noise of Q's low-rank terms belongs to the core. If D took a part of it, the rest
        # would have full rank, and a truncation would make false correlations of that.
        local = share(dense(_without_columns(equations))[1], dim) if parts_of(Q).factored else W
        is_square = "B" in model and model.at("B", start, dim).shape in (None, (dim, dim))
        return DiscreteTransition(
            LinearMap(of_square(F), dim, affordable, reused=False),
            Noise(with_semidefinite_core(W, local, block)),
            of_square(B) if is_square else Dense(B),
        )
    if series:
        rtol = KRYLOV_RTOL if precise else STOCHASTIC_RTOL
        return taylor_transition(series, noise(Q), inputs(start), rank, rtol)
    integrated = IntegratedTransition(equations, inputs, draws, varies, start, h, shape, cache)
    return integrated.precise() if precise else integrated


def _without_columns(equations: Equations) -> Equations:
    def at(t: float) -> Equation:
        explicit, _, other = parts_of(equations(t).Q)
        return replace(equations(t), Q=add(explicit, *other))

    return Equations(at, equations.vary)


def _is_stiff(equations: Equations, t: float, h: float, dim: int) -> bool:
    drifts = (equations(t + share * h).A for share in (0.0, 0.5, 1.0))
    return any(h * largest_gain(A, dim) > _STIFF for A in drifts)


def _decoupled(a: Diag, Q: Noise, B: Operator | None, h: float, rank: int) -> DiscreteTransition:
    one = Isotropic(1.0)
    twice, once = (Rates(rate, one).advance(ABSENT, h) for rate in (a, 0.5 * a))  # ∫ e²ᵃᵗ, ∫ eᵃᵗ
    motion = LinearMap(Scaling((a * h).mapped(np.exp)), Q.factors.dim, rank, reused=False)
    return DiscreteTransition(motion, Q.scaled(twice), B and multiply(Scaling(once), B))


def _matrices(equations: Equations, inputs: Inputs, t: float, dim: int) -> list[Array]:
    B = inputs(t) or Dense(zeros(dim, 1))
    columns = B.shape[1] if B.shape else dim
    parts = equations(t).A.to_dense(dim), equations(t).Q.to_dense(dim), B.to_dense(columns)
    return [*map(whole, parts)]


def _dense(equations: Equations, inputs: Inputs, t: float, h: float, dim: int) -> list[Array]:
    A, Q, B = _matrices(equations, inputs, t, dim)
    A, Q, S, units = balanced(A, small.symmetrize(Q), 0.0 * Q, h)
    flow, doublings = cores.short_flow(A, Q, S, h, False)
    generator = np.zeros((2 * dim, 2 * dim))
    generator[:dim] = h / 2**doublings * np.hstack([A, np.eye(dim)])
    integral = scipy.linalg.expm(generator)[:dim, dim:]
    for _ in range(doublings):
        integral, flow = integral + flow[0] @ integral, cores.doubled(flow)
    if units is not None:
        integral, flow = integral * units[:, None] / units, cores.unscaled(flow, units)
    return [flow[0], flow[2], agreed(integral @ B)]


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
        rate, (t, t + h), first, "DOP853", [t + h], rtol=LONG_ROUNDING, atol=atol
    )
    if not run.success:
        raise Breakdown(f"the model could not be integrated: {run.message}")
    return np.split(run.y.reshape(dim, -1), [dim, 2 * dim], axis=1)
