"""The mean and the Riccati equation, stepped together in the form of the prior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...covariance.base import Covariance
from ...covariance.conversion import covariance_of, factors_of, form_of
from ...covariance.gaussian import Gaussian
from ...linalg import small
from ...linalg.sweep import inner
from ...linalg.tall import Tall
from ...models.matrices import ContinuousMatrices
from ...operators.base import Operator
from ...operators.composite import Product, add
from ...operators.explicit import Scaling
from ...riccati.driver import automatic
from ...riccati.resolvent import Resolvents, factor_cache
from ...riccati.stepping import ErrorScale, Proposal, march
from ..belief import Outcome
from ..predict.exponential import Field, Path, exponential_step
from ..prepared import PreparedModel, watching_overflow
from ..series import Step
from .held import Held

_KRYLOV_SHARE = 1e-3  # of rtol, so that it does not show in the error estimate
_STIRRED = 0.1  # the share of what the rank discards that shows in the gain


class _State(NamedTuple):
    mean: Array
    P: Covariance
    loglik: float = 0.0
    lost: float = 0.0  # the sum of what the steps have discarded
    innovation: Array | float = 0.0  # its integral since the interval began


class Flow:
    """A Riccati step, and then an exponential step of the mean under the average gain."""

    def __init__(
        self,
        model: ContinuousMatrices,
        prepared: PreparedModel,
        prior: Gaussian,
        span: float,
        rtol: float,
    ) -> None:
        self.prepared, self.held, self._rtol = prepared, Held(model, prepared), rtol
        cache = factor_cache()
        self._riccati, self._controller = automatic(self.held.equations, span, rtol, cache=cache)
        self._resolvents = Resolvents(cache)
        self._yardstick = ErrorScale()
        self._state = _State(prior.mean, prior.cov)

    @property
    def loglik(self) -> float:
        return self._state.loglik

    def estimate(self) -> tuple[Array, Array]:
        return self._state.mean, self._state.P.diagonal()

    def gaussian(self) -> Gaussian:
        return Gaussian(self._state.mean, self._state.P)

    def advance(self, step: Step, following: Step, losable: float) -> Outcome | None:
        """None, and no change, if the run would lose more than is `losable`."""
        self.held.begin(step, following)
        before, P = self._state, self._state.P
        if self.prepared.inflation != 1.0:
            with watching_overflow():
                P = covariance_of(form_of(P), factors_of(P).times(self.prepared.inflation))
        start = before._replace(P=P, innovation=0.0)
        for _, done in march(self, self._controller, step.time, start, [following.time]):
            if done.state.lost > losable:
                self._state = before
                return None
            self._state = done.state
        return self.held.outcome(self.loglik - before.loglik, self._state.innovation)

    def _field(self, t: float, P: Operator, data: Tall | None) -> Field:
        equation, push = self.held.equations(t), self.held.push(t)
        if data is None:
            return Field(equation, equation.A, push)
        M = add(equation.A, Product([Scaling(-1.0), P, equation.S]))
        return Field(equation, M, P.apply(data) if push is None else push + P.apply(data))

    def step(self, t: float, state: _State, h: float) -> Proposal[_State]:
        riccati, held = self._riccati.step(t, state.P, h), self.held
        if riccati.error > 1.0:
            return Proposal(state, riccati.error)
        middle, late = min(t + 0.5 * h, held.last), min(t + h, held.last)
        first, last = factors_of(state.P).operator(), factors_of(riccati.state).operator()
        data, vary = held.data(middle), held.equations.vary

        def path_under(time: float, P: Operator) -> Path:
            field = self._field(time, P, data if time == middle else held.data(time))
            return exponential_step(
                field, state.mean, h, self._resolvents, _KRYLOV_SHARE * self._rtol
            )

        path = path_under(middle, add(first, last).scaled(0.5))
        mean = path.end()
        # A model that varies can jump on either side of the middle.
        ends = [(late, last), (t, first)] if vary else [(late, last)]
        gap = max(small.norm(mean - path_under(*end).end()) for end in ends)
        noise = max(riccati.state.trace() - state.P.trace(), 0.0) ** 0.5  # what the step adds
        before = small.norm(state.mean)
        size = self._yardstick(max(before, small.norm(mean), gap), vary and not before)
        allowed = self._rtol * max(size, noise)
        error = gap / allowed if allowed else 0.0
        # What the rank discards stirs the gain by as much, at any step size.
        error /= 1.0 + _STIRRED * riccati.discarded / self._rtol

        loglik, innovation = state.loglik, state.innovation
        if data is not None:
            moments, X = path.moments(), path.basis
            energy = np.sum(inner(X, held.equations(middle).S.apply(X)) * moments)
            loglik += float(inner(data, X)[0] @ moments[:, -1] - 0.5 * energy)
            innovation = innovation + h * held.innovation(middle, X @ (moments[:, -1:] / h))
        after = _State(mean, riccati.state, loglik, state.lost + riccati.discarded, innovation)
        return Proposal(after, max(error, riccati.error))
