"""Products with the exact solution of a Riccati equation, from its dual control problem.

zᵀP(T)z is the least cost λ(0)ᵀP₀λ(0) + ∫ λᵀQ λ + uᵀN u dt, subject to −λ̇ = Aᵀλ − Cᵀu and λ(T) = z.
So P(T)z is half the gradient of that cost in z, and P(T) is never stored. This module solves the
problem on given time steps, by block conjugate gradients on the controls u. A product with the
Hessian is one sweep backward in time for λ, and one forward for the adjoint variable x.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from ..diagonals.base import Diag
from ..diagonals.diagonal import DiagonalMatrix
from ..linalg import small
from ..linalg.precision import LOOSE_ROUNDING, MOST_COLUMNS_AT_ONCE
from ..linalg.rows import whole
from ..linalg.sweep import column_dots, inner
from ..linalg.tall import Tall, hstack, tall
from ..models.equation import IDENTITY, Observation
from ..operators.base import Operator
from ..operators.composite import Factored, Product, add, multiply
from ..operators.explicit import Dense, Scaling, Sparse
from ..operators.krylov import Iterate, Stack, conjugate_gradients
from ..operators.norms import largest_gain
from ..processes.agreement import shared

_FEW_CONTROLS = 64  # up to which B is stored as columns, and the feedback gain is exact
_POWER_MARGIN = 2.0  # by which a few power iterations may underestimate the largest eigenvalue
_SHORTEST_SEGMENT = 16  # steps between checkpoints; fewer are not worth recomputing
# The controls that are optimised may take the memory of so many states, or else so many numbers
# for each column. Earlier ones keep their feedback, and what that costs counts as error.
_WINDOW_STATES, _WINDOW_NUMBERS = 32, 2**18
_MOST_ITERATIONS = 300  # enough for a condition number of 10⁴ at three digits
_ROOM = 2**19  # numbers, or 4 MB, for the iteration's earlier directions, and for a sweep's stages
_BATCH_NUMBERS, _NARROWEST = 2**19, 8  # of the columns that are solved for together
_AMPLIFIED = 10.0  # a growth of λ under feedback, beyond which the open loop is tried too
_DELAY = 16  # iterations of the delayed error estimate, which outlast the plateaus of few sensors
_TAIL = 4.0  # the most error that is taken to remain, as a multiple of the latest progress


class Tolerance(NamedTuple):
    """The accuracy that is asked of a product P Z. An error X counts as ‖`left` X‖."""

    allowed: Callable[[Tall], float]  # the error, given an approximation of P Z
    left: Operator = IDENTITY

    def size(self, X: Tall) -> float:
        return small.norm(self.left.apply(X).array())

    def share(self, part: float) -> Tolerance:
        return self._replace(allowed=lambda value: part * self.allowed(value))


class InexactProduct(NamedTuple):
    value: Tall  # about P Z
    error: float  # an estimate of its error, as the tolerance measures it


class ExactSolution(Protocol):
    def apply(self, Z: Tall, tolerance: Tolerance) -> InexactProduct:
        """P Z, within the tolerance unless that would take more than the bound on the work."""


def in_batches(exact: ExactSolution, Z: Tall, tolerance: Tolerance) -> InexactProduct:
    """`exact.apply` for any number of columns, in bounded memory."""
    width = min(max(_BATCH_NUMBERS // Z.rows, _NARROWEST), MOST_COLUMNS_AT_ONCE)
    batches = np.array_split(np.eye(Z.cols), math.ceil(Z.cols / width), axis=1)
    products = (exact.apply((Z @ columns).stored(), tolerance) for columns in batches)
    values, errors = zip(*products, strict=True)
    return InexactProduct(hstack(values).stored(), math.hypot(*errors))


class Controls:
    """The controls of one step. They move λ by −B u, with B = θ h F Cᵀ, at the cost uᵀ(h N) u."""

    def __init__(self, sensors: Observation, F: Operator, h: float, theta: float, dim: int) -> None:
        C, N, precision = sensors
        self._sensors, self._weight, self._count = sensors, theta**2 * h, C.size or dim
        self.precision, self._columns = precision.scaled(1.0 / h), None
        self.B: Operator = Product([Scaling(theta * h), F, C.T])
        self.N = N.scaled(h)
        if self._count <= min(_FEW_CONTROLS, dim):
            self._columns = tall(self.B.to_dense(self._count))
            self.B = Factored(self._columns, 1.0, tall(np.eye(self._count)))
            self.N = Dense(whole(self.N.to_dense(self._count)))
        self.Bt = self.B.T

    def inverse_hessian(self, X: Operator) -> Operator:
        """(h N + BᵀX B)⁻¹. For many controls it is N⁻¹, scaled so as not to exceed that."""
        if self._columns is not None:
            projected = small.symmetrize(inner(self._columns, X.apply(self._columns)))
            return Dense(shared(np.linalg.inv)(self.N.to_dense(self.N.size) + projected))
        inverse, margin = self.precision, _POWER_MARGIN
        if (bound := self._gershgorin(X)) is not None:
            root = Scaling((1.0 + self._weight * bound) ** -0.5)
            inverse, margin = multiply(root, multiply(inverse, root)), 1.0
        hessian = add(self.N, Product([self.Bt, X, self.B]))
        excess = margin * largest_gain(Product([inverse, hessian]), self._count)
        return inverse.scaled(1.0 / excess) if excess > 1.0 else inverse

    def _gershgorin(self, X: Operator) -> Diag | None:
        """A diagonal upper bound on N⁻¹C diag(X) Cᵀ, if the entries of C are known."""
        C, _, precision = self._sensors
        if not isinstance(precision, Scaling) or not isinstance(C, Scaling | Sparse):
            return None
        variances = X.diagonal.at_least(0.0)
        if isinstance(C, Scaling):
            return precision.diagonal * C.diagonal * variances * C.diagonal
        root = (precision.diagonal**0.5).entries(self._count)
        sums = C.magnitudes.apply(C.magnitudes.T.apply(tall(root)).scaled(variances))
        return DiagonalMatrix(sums.scaled(root).new_array()[:, 0])


class Stage(NamedTuple):
    """What the forward sweep needs of a backward step."""

    state: Tall  # μ
    control: Tall | None  # u


class DualStep:
    """A step of the θ-method from λ at its end to λ₀ at its start. Its stage is

        μ = (1 − θ) λ + θ λ₀ = F λ − B u,   at the cost μᵀQ μ + uᵀN u.

    With feedback, u = K λ + v, where K would be optimal if the cost to go were λ₀ᵀP̂ λ₀ for the
    `guess` P̂. Any K leaves the least cost as it is. A good one keeps the sweeps stable, and leaves
    little for v to do.
    """

    def __init__(
        self,
        F: tuple[Operator, Operator],
        theta: float,
        Q: Operator,
        controls: Controls | None,
        guess: Operator,
    ) -> None:
        """`F` is the pair of F and Fᵀ."""
        self._F, self._weight, self._Q, self._guess = F, 1.0 / theta, Q, guess
        self._controls = controls
        if controls is not None:
            self.inverse_hessian = controls.inverse_hessian(add(guess.scaled(theta**-2), Q))

    def preconditioner(self, feedback: bool) -> Operator:
        """For this step's v. Without feedback, it inverts a lower bound on the Hessian."""
        assert self._controls is not None
        return self.inverse_hessian if feedback else self._controls.precision

    def _start(self, end: Tall, stage: Tall) -> Tall:
        return stage.scaled(self._weight) + end.scaled(1.0 - self._weight)

    def backward(self, end: Tall, v: Tall | None, feedback: bool) -> tuple[Tall, Stage]:
        """λ₀ and the stage, given λ."""
        stage, u, controls = self._F[0].apply(end).stored(), v, self._controls
        if controls is not None and feedback:
            to_go = self._guess.apply(self._start(end, stage)).scaled(self._weight)
            u = self.inverse_hessian.apply(controls.Bt.apply(to_go + self._Q.apply(stage)))
            u = (u if v is None else u + v).stored()
        if controls is not None and u is not None:
            stage = stage - controls.B.apply(u)
        start = self._start(end, stage).stored()
        theta = 1.0 / self._weight
        return start, Stage(start.scaled(theta) + end.scaled(1.0 - theta), u)

    def backward_from_zero(self, v: Tall) -> tuple[Tall, Stage]:
        """`backward` for λ = 0, which needs no product with F or with the guess."""
        assert self._controls is not None
        stage = self._controls.B.apply(v).stored().scaled(-1.0)
        return stage.scaled(self._weight), Stage(stage, v)

    def forward(self, x: Tall, stage: Stage, feedback: bool) -> tuple[Tall, Tall | None]:
        """The adjoint step: half the gradients of the cost in λ and in v, given that in λ₀."""
        weight, controls = self._weight, self._controls
        adjoint, gradient = x.scaled(weight) + self._Q.apply(stage.state), None  # of μ
        if controls is not None:
            adjoint = adjoint.stored()
            gradient = controls.Bt.apply(adjoint).scaled(-1.0)
            if stage.control is not None:
                gradient += controls.N.apply(stage.control)
            gradient = gradient.stored()
            if feedback:
                moved = controls.B.apply(self.inverse_hessian.apply(gradient)).stored()
                to_go = self._guess.apply(moved).scaled(weight)
                x, adjoint = x + to_go, adjoint + to_go.scaled(weight) + self._Q.apply(moved)
        return (self._F[1].apply(adjoint) + x.scaled(1.0 - weight)).stored(), gradient


class _IterationError:
    """Estimates the error that remains in P Z after each iteration of conjugate gradients."""

    def __init__(self, first: Tall, tolerance: Tolerance) -> None:
        self._first = self._earlier = first
        self._size, self._count, self._reduction = tolerance.size, 0, 1.0

    def after(self, value: Tall, iterate: Iterate) -> float:
        """The larger of an extrapolation of the convergence so far, and a bound."""
        (increment, _), reduction, bound = iterate
        total, self._count = self._size(value - self._first), self._count + 1
        # After a poor start the residual falls fast at first, and understates what remains.
        margin = min(max(total / (self._size(value) or 1.0), 1.0), _TAIL)
        tail, self._reduction = margin * min(reduction / self._reduction, 1.0), reduction
        extrapolated = max(total * max(reduction, LOOSE_ROUNDING), tail * self._size(increment))
        bounded = total * bound
        # The bound can be far too high, which the delayed estimate of Hestenes and Stiefel shows.
        if self._count % _DELAY == 0:
            bounded = min(bounded, _TAIL * self._size(value - self._earlier))
            self._earlier = value
        return max(extrapolated, bounded)


class _FirstSweep(NamedTuple):
    """The result of the sweeps with v = 0."""

    feedback: bool
    value: Tall  # x at the end
    start: Tall  # λ at the start
    residual: Stack
    cost: float
    neglected: float  # how much of the cost the controls outside the window could still save


class DualProblem:
    """The `ExactSolution` after the given `steps` from P0. It is the `System` of its iteration."""

    def __init__(self, steps: Sequence[DualStep], P0: Operator) -> None:
        self._steps, self._P0 = steps, P0
        self._window: dict[int, int] = {}  # the steps that are optimised, and their places in v
        self._preconditioner: list[Operator] = []

    def apply(self, Z: Tall, tolerance: Tolerance) -> InexactProduct:
        return self.solve(Z, tolerance)[0]

    def solve(
        self, Z: Tall, tolerance: Tolerance, most: int = _MOST_ITERATIONS
    ) -> tuple[InexactProduct, Tall]:
        """P Z, and λ at the start, in at `most` so many iterations."""
        self._zero = Z.scaled(0.0)
        first = self._first_sweep(Z, feedback=True)
        if small.norm(first.start.array()) > _AMPLIFIED * small.norm(Z.array()):
            # A poor guess can make the closed loop unstable, although the open loop is not.
            with suppress(FloatingPointError):
                first = min(first, self._first_sweep(Z, feedback=False), key=attrgetter("cost"))
        self._feedback = first.feedback
        value, start, error = first.value, first.start, 0.0
        estimate = _IterationError(value, tolerance)
        iterates = conjugate_gradients(self, first.residual, _ROOM)
        for iterate in islice(iterates, min(most, _MOST_ITERATIONS)):
            increment, moved = iterate.increments
            value, start = (value + increment).stored(), (start + moved).stored()
            error = estimate.after(value, iterate)
            if error <= tolerance.allowed(value) or iterate.bound <= LOOSE_ROUNDING:
                break
        if first.neglected > 0.0:
            error += tolerance.size(first.value) * first.neglected / first.cost
        return InexactProduct(value, error), start

    def _first_sweep(self, Z: Tall, feedback: bool) -> _FirstSweep:
        """Also chooses the window: the last steps, as many as its memory allows."""
        self._feedback, room = feedback, max(_WINDOW_STATES * Z.rows, _WINDOW_NUMBERS)
        gradients: dict[int, tuple[Tall, Operator]] = {}
        neglected, outputs = 0.0, list[Tall]()
        for n, gradient in self._sweeps(Z, [], outputs):
            gradients[n] = gradient, self._steps[n].preconditioner(feedback)
            room -= gradient.rows
            while room < 0 and len(gradients) > 1:
                oldest, inverse = gradients.pop(next(iter(gradients)))
                neglected += float(column_dots(oldest, inverse.apply(oldest)).sum())
                room += oldest.rows
        self._window = {n: place for place, n in enumerate(gradients)}
        self._preconditioner = [inverse for _, inverse in gradients.values()]
        residual = [gradient.scaled(-1.0) for gradient, _ in gradients.values()]
        value, start = outputs
        cost = max(float(column_dots(Z, value).sum()), neglected)
        return _FirstSweep(feedback, value, start, residual, cost, neglected)

    def multiply(self, v: Stack) -> tuple[Stack, Sequence[Tall]]:
        """The Hessian times v, and what v adds to x(T) and λ(0)."""
        outputs: list[Tall] = []
        sweeps = self._sweeps(self._zero, v, outputs)
        return [gradient for n, gradient in sweeps if n in self._window], outputs

    def precondition(self, index: int, residual: Tall) -> Tall:
        return self._preconditioner[index].apply(residual)

    def _sweeps(self, end: Tall, v: Stack, outputs: list[Tall]) -> Iterator[tuple[int, Tall]]:
        """Yields the gradient in each step's v, and then appends x(T) and λ(0) to `outputs`.

        The forward sweep needs the stages of the backward one. Only those of one segment are kept,
        and the others are computed again from at most √n checkpoints.
        """
        count, steps = len(self._steps), self._steps
        length = max(_SHORTEST_SEGMENT, math.isqrt(count), _ROOM // (end.rows * end.cols))
        segments = [range(n, min(n + length, count)) for n in range(0, count, length)]
        stages: list[Stage] = []

        def backward(state: Tall, segment: range) -> Tall:
            stages.clear()
            for n in reversed(segment):
                correction = v[self._window[n]] if v and n in self._window else None
                if state is end and correction is not None:
                    state, stage = steps[n].backward_from_zero(correction)
                else:
                    state, stage = steps[n].backward(state, correction, self._feedback)
                stages.append(stage)
            return state

        checkpoints = [end]
        for segment in reversed(segments):
            checkpoints.append(backward(checkpoints[-1], segment))
        start = checkpoints.pop()
        x = self._P0.apply(start).stored()
        for segment in segments:
            checkpoint = checkpoints.pop()
            if not stages:
                backward(checkpoint, segment)
            for n in segment:
                x, gradient = steps[n].forward(x, stages.pop(), self._feedback)
                if gradient is not None:
                    yield n, gradient
        outputs += x, start
