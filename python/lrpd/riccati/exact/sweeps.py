"""The dual control problem on given steps, solved by conjugate gradients on its controls."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from operator import attrgetter
from typing import NamedTuple, Protocol

import numpy as np

from ...linalg import small
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.sweep import column_dots
from ...linalg.tall import Tall, hstack
from ...models.equation import IDENTITY
from ...operators.base import Operator
from ...operators.krylov import Iterate, Stack, conjugate_gradients
from .step import Stage, Step

_SHORTEST_SEGMENT = 16  # steps between checkpoints; few steps are not worth repeating
# The controls that are optimised may take the memory of so many states, or else so many numbers
# for each column. Earlier ones keep their feedback, and what that costs counts as error.
_WINDOW_STATES, _WINDOW_NUMBERS = 32, 2**18
_MOST_ITERATIONS = 300  # enough for a condition number of 10⁴ at three digits
_BATCH_NUMBERS, _NARROWEST, _WIDEST = 2**19, 8, 64  # of the columns that are swept together
_AMPLIFIED = 10.0  # a growth of λ under feedback, beyond which the open loop is tried too
_DELAY = 16  # iterations that must change little, which outlasts the plateaus of a few sensors
_TAIL = 4.0  # the most that is taken to be still to come, in last increments


class Tolerance(NamedTuple):
    """How well a product P Z is wanted. Its errors count after a product with `left`."""

    allowed: Callable[[Tall], float]  # given about P Z
    left: Operator = IDENTITY

    def size(self, X: Tall) -> float:
        return small.norm(self.left.apply(X).array())

    def share(self, part: float) -> Tolerance:
        return self._replace(allowed=lambda value: part * self.allowed(value))


class Image(NamedTuple):
    value: Tall  # about P Z
    error: float  # an estimate of its error, as the tolerance measures it


class ExactSolution(Protocol):
    def apply(self, Z: Tall, tolerance: Tolerance) -> Image:
        """It stops short of the tolerance where the work would pass its bound."""


def in_batches(exact: ExactSolution, Z: Tall, tolerance: Tolerance) -> Image:
    """`apply` for any number of columns, in bounded memory."""
    width = min(max(_BATCH_NUMBERS // Z.rows, _NARROWEST), _WIDEST)
    batches = np.array_split(np.eye(Z.cols), math.ceil(Z.cols / width), axis=1)
    values, errors = zip(
        *(exact.apply((Z @ columns).stored(), tolerance) for columns in batches), strict=True
    )
    return Image(hstack(values).stored(), math.hypot(*errors))


class _Progress:
    """Estimates the error that is left in the iterates of conjugate gradients."""

    def __init__(self, first: Tall, tolerance: Tolerance) -> None:
        self._first = self._earlier = first
        self._size, self._count, self._reduction = tolerance.size, 0, 1.0

    def error(self, value: Tall, iterate: Iterate) -> float:
        (increment, _), reduction, bound = iterate
        gone, self._count = self._size(value - self._first), self._count + 1
        # After a poor start the residual falls fast at first, and says too little of the rest.
        poor = min(max(gone / (self._size(value) or 1.0), 1.0), _TAIL)
        tail, self._reduction = poor * min(reduction / self._reduction, 1.0), reduction
        likely = max(gone * max(reduction, LOOSE_ROUNDING), tail * self._size(increment))
        cautious = gone * bound
        # That bound can be far too high. It is, if many iterations in a row change little.
        if self._count % _DELAY == 0:
            cautious = min(cautious, _TAIL * self._size(value - self._earlier))
            self._earlier = value
        return max(likely, cautious)


class _Beginning(NamedTuple):
    """The sweeps with v = 0."""

    feedback: bool
    value: Tall  # x at the end
    start: Tall  # λ at the start
    residual: Stack
    cost: float
    neglected: float  # what the steps before the window could still save of that


class Sweeps:
    """The solution after some `steps` from P0. One product with the Hessian of the cost is a sweep
    backward in time, and the adjoint sweep forward."""

    def __init__(self, steps: Sequence[Step], P0: Operator) -> None:
        self._steps, self._P0 = steps, P0
        self._segment = max(_SHORTEST_SEGMENT, math.isqrt(len(steps)))
        self._free: dict[int, int] = {}  # the places in v of the steps that are optimised
        self._preconditioner: list[Operator] = []

    def apply(self, Z: Tall, tolerance: Tolerance) -> Image:
        return self.solve(Z, tolerance)[0]

    def solve(
        self, Z: Tall, tolerance: Tolerance, most: int = _MOST_ITERATIONS
    ) -> tuple[Image, Tall]:
        """P Z, and λ at the start, in at `most` so many iterations."""
        self._dim, self._zero = Z.rows, Z.scaled(0.0)
        begun = self._begin(Z, feedback=True)
        if small.norm(begun.start.array()) > _AMPLIFIED * small.norm(Z.array()):
            # A poor guess can make the loop unstable, though the model is not.
            with suppress(FloatingPointError):
                begun = min(begun, self._begin(Z, feedback=False), key=attrgetter("cost"))
        self._feedback = begun.feedback
        value, start, error = begun.value, begun.start, 0.0
        progress = _Progress(value, tolerance)
        for iterate in islice(
            conjugate_gradients(self, begun.residual), min(most, _MOST_ITERATIONS)
        ):
            increment, moved = iterate.increments
            value, start = (value + increment).stored(), (start + moved).stored()
            error = progress.error(value, iterate)
            if error <= tolerance.allowed(value) or iterate.bound <= LOOSE_ROUNDING:
                break
        if begun.neglected > 0.0:
            error += tolerance.size(begun.value) * begun.neglected / begun.cost
        return Image(value, error), start

    def _begin(self, Z: Tall, feedback: bool) -> _Beginning:
        self._feedback, window = feedback, max(_WINDOW_STATES * self._dim, _WINDOW_NUMBERS)
        gradients: dict[int, tuple[Tall, Operator]] = {}
        neglected, held, outputs = 0.0, 0, list[Tall]()
        for n, gradient in self._sweeps(Z, [], outputs):
            gradients[n] = gradient, self._steps[n].preconditioner(feedback)
            held += gradient.rows
            while held > window and len(gradients) > 1:
                oldest, inverse = gradients.pop(next(iter(gradients)))
                neglected += float(column_dots(oldest, inverse.apply(oldest)).sum())
                held -= oldest.rows
        self._free = {n: place for place, n in enumerate(gradients)}
        self._preconditioner = [inverse for _, inverse in gradients.values()]
        residual = [gradient.scaled(-1.0) for gradient, _ in gradients.values()]
        value, start = outputs
        cost = max(float(column_dots(Z, value).sum()), neglected)
        return _Beginning(feedback, value, start, residual, cost, neglected)

    def multiply(self, v: Stack) -> tuple[Stack, Sequence[Tall]]:
        outputs: list[Tall] = []
        sweeps = self._sweeps(self._zero, v, outputs)
        return [gradient for n, gradient in sweeps if n in self._free], outputs

    def precondition(self, index: int, residual: Tall) -> Tall:
        return self._preconditioner[index].apply(residual)

    def _sweeps(self, end: Tall, v: Stack, outputs: list[Tall]) -> Iterator[tuple[int, Tall]]:
        """Yields the gradient in each step's v, and then appends x(T) and λ(0) to `outputs`.

        The forward sweep needs the stages of the backward one. Only those of one segment are held,
        and the others are computed again from a checkpoint.
        """
        count, steps = len(self._steps), self._steps
        segments = [range(n, min(n + self._segment, count)) for n in range(0, count, self._segment)]
        stages: list[Stage] = []

        def backward(state: Tall, segment: range) -> Tall:
            stages.clear()
            for n in reversed(segment):
                correction = v[self._free[n]] if v and n in self._free else None
                if state is end and correction is not None:
                    state, stage = steps[n].launch(correction)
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
