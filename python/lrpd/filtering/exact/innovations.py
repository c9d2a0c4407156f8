"""The innovations of a filter with given gains, and products with their true covariance S.

For any gains G, the error e of the filter's mean and its innovations r follow

    e ← F e + w,    r = C e + v,    e ← e − G r.

So r = M ξ for the noise ξ = (e₀, w, v), whose covariance Ω the model gives, and S = M Ω Mᵀ. A
product with Mᵀ is a sweep backward in time, and one with M a sweep forward. Both run in closed
loop, and stay bounded where F is unstable. The innovations are the observations times a unit
triangular matrix, plus a constant, so they have the same information and the same density.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...factors.sampling import sampler
from ...linalg.rows import zeros
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, hstack, tall
from ...operators.krylov import Stack
from ..base import GainDamping, PlainFilter, Step
from ..model import PreparedModel
from ..predict.transition import Transition
from ..update.conditioning import Update
from ..update.sensors import Sensors, innovation_of


class Gain(NamedTuple):
    """G = P Cᵀ Σ⁻¹ of a filter's update, where Σ = C P Cᵀ + N is what it takes S's block to be."""

    update: Update
    sensors: Sensors
    damping: GainDamping

    def apply(self, innovations: Tall) -> Tall:
        return self.update.increment(self.update.solve(innovations.array()))

    def transposed(self, X: Tall) -> Tall:
        prior = self.update.prior
        with Sweep(X.rows) as sweep:
            projected = sweep.inner(prior.factors.L, X)
        return self.solve(self.sensors.operators()[0].apply(prior.apply(X, projected)))

    def solve(self, innovations: Tall) -> Tall:
        """Σ⁻¹ r"""
        return self.update.solve(innovations.array()).weights()


class _ModelStep(NamedTuple):
    transition: Transition | None
    u: Array | None
    sensors: Sensors | None  # those that reported
    y: Array | None  # what they reported


class _Noise(NamedTuple):
    """Columns of w and v for one step. None stands for zero, or for no sensors."""

    process: Tall | None
    sensors: Tall | None


class Errors(NamedTuple):
    """The columns of a forward sweep."""

    states: list[Array]  # e after each step, if that was asked for
    innovations: Stack  # r of each step with an observation


class Adjoint(NamedTuple):
    """One step's part of Mᵀ z. For z = S⁻¹ r, Q and N times these are the smoothed w and v."""

    state: Tall
    sensors: Tall | None


class InnovationCovariance:
    """S, as the `System` of conjugate gradients, preconditioned by the filter's own Σ.

    The outputs of a product with z are the errors e for the noise Ω Mᵀ z, and then z itself. For
    z = S⁻¹ r, those errors are the conditional mean of the actual ones given all the innovations.
    """

    def __init__(
        self,
        model: PreparedModel,
        prior: PlainFilter,
        steps: Iterable[Step],
        gains: Sequence[Gain | None],
        *,
        keeps_states: bool,
    ) -> None:
        """The `gains` may be those of another model, for the same missing observations."""
        self._prior, self._gains, self._keeps_states = prior, gains, keeps_states
        self._dim, self._zero = model.dim, zeros(model.dim)
        self._steps = [self._prepared(model, step) for step in steps]
        self._observed = [gain for gain in gains if gain is not None]
        # The sum of the earlier increments is a second state, if any update damps it.
        self._has_memory = any(gain.damping.total != 1.0 for gain in self._observed)

    def _prepared(self, model: PreparedModel, step: Step) -> _ModelStep:
        h = step.time - step.before
        transition = model.precise_transition(step.before, h) if h else None
        if step.y is None:
            return _ModelStep(transition, step.u, None, None)
        reported = innovation_of(self._zero, step.y, step.name, model.sensors(step.time))
        return _ModelStep(transition, step.u, *reported)

    def of_data(self) -> Errors:
        """The actual innovations, and minus the filter's means: its errors if the truth were 0."""

        def noise(step: _ModelStep) -> _Noise:
            pushed = None
            if step.transition is not None and step.u is not None:
                pushed = tall(step.transition.mean(self._zero, step.u)).scaled(-1.0)
            return _Noise(pushed, None if step.y is None else tall(step.y))

        return self._forward(tall(self._prior.mean).scaled(-1.0), map(noise, self._steps))

    def simulated(self, count: int, rng: np.random.Generator) -> Errors:
        """So many draws of the errors and their innovations."""

        def noise(step: _ModelStep) -> _Noise:
            transition, _, sensors, _ = step
            return _Noise(
                transition.noise(self._dim, count, rng) if transition else None,
                sensors.noise_sampler(count, rng) if sensors else None,
            )

        return self._forward(sampler(self._prior.factors)(count, rng), map(noise, self._steps))

    def multiply(self, v: Stack) -> tuple[Stack, Sequence[Tall]]:
        adjoints = self.adjoints(v)
        first = self._prior.factors.apply(adjoints[-1].state)

        def noises() -> Iterator[_Noise]:
            for transition, _, sensors, _ in self._steps:
                b, mu = adjoints.pop()
                yield _Noise(
                    transition.apply_noise(b) if transition else None,
                    sensors.operators()[1].apply(mu) if sensors and mu else None,
                )

        states, innovations = self._forward(first, noises())
        return innovations, [*map(tall, states), *v]

    def precondition(self, index: int, residual: Tall) -> Tall:
        return self._observed[index].solve(residual)

    def _forward(self, errors: Tall, noises: Iterable[_Noise]) -> Errors:
        """M ξ"""
        result, earlier = Errors([], []), errors.scaled(0.0)
        for step, gain, (w, v) in zip(self._steps, self._gains, noises, strict=True):
            if step.transition is not None:
                errors = step.transition.move(errors)
                earlier = step.transition.move(earlier).stored() if self._has_memory else earlier
            errors = tall(stored := (errors if w is None else errors + w).new_array())
            if gain is not None and step.sensors is not None and v is not None:
                result.innovations.append((step.sensors.operators()[0].apply(errors) + v).stored())
                increment = gain.apply(result.innovations[-1])
                (errors - gain.damping.increment(increment, earlier)).new_array(stored)
                if self._has_memory:
                    earlier = gain.damping.remembered(increment, earlier).stored()
            if self._keeps_states:
                result.states.append(stored)
        return result

    def adjoints(self, z: Stack) -> list[Adjoint]:
        """Mᵀ z, with the last step first."""
        adjoints: list[Adjoint] = []
        blocks, stored = reversed(z), zeros(self._dim, z[0].cols)
        of_earlier = tall(stored).scaled(0.0)
        for step, gain in zip(reversed(self._steps), reversed(self._gains), strict=True):
            adjoint, of_innovation = tall(stored), None
            if gain is not None and step.sensors is not None:
                current, total, memory = gain.damping
                of_increment = (of_earlier.scaled(memory) - adjoint).scaled(total * current)
                of_innovation = (next(blocks) + gain.transposed(of_increment)).stored()
                if self._has_memory:
                    of_earlier = of_earlier.scaled(total * memory) + adjoint.scaled(1.0 - total)
                    of_earlier = tall(of_earlier.new_array())
                (adjoint + step.sensors.operators()[0].T.apply(of_innovation)).new_array(stored)
            adjoints.append(Adjoint(adjoint, of_innovation))
            if step.transition is not None:
                adjoint = step.transition.move_back(adjoint)
                if self._has_memory:
                    of_earlier = step.transition.move_back(of_earlier).stored()
            stored = adjoint.new_array()
        return adjoints


def side_by_side(first: Stack, second: Stack) -> Stack:
    return [hstack(pair).stored() for pair in zip(first, second, strict=True)]
