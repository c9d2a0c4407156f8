"""One time step of the dual control problem, and its adjoint."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...diagonals.base import Diag
from ...diagonals.diagonal import DiagonalMatrix
from ...linalg import small
from ...linalg.rows import whole
from ...linalg.sweep import inner
from ...linalg.tall import Tall, tall
from ...models.equation import Observation
from ...operators.base import Operator
from ...operators.composite import Factored, Product, add, multiply
from ...operators.explicit import Dense, Scaling, Sparse
from ...operators.norms import largest_gain

_FEW = 64  # controls, up to which B is stored as columns and the gain is exact
_UNSEEN_PEAK = 2.0  # by which a few power iterations may miss the largest eigenvalue


class Controls:
    """They move the state by −B u, with B = θ h F Cᵀ, at the cost uᵀ(h N) u."""

    def __init__(self, seen: Observation, F: Operator, h: float, theta: float, dim: int) -> None:
        C, N, precision = seen
        self._seen, self._share, self._count = seen, theta**2 * h, C.size or dim
        self.precision, self._columns = precision.scaled(1.0 / h), None
        self.B: Operator = Product([Scaling(theta * h), F, C.T])
        self.N = N.scaled(h)
        if self._count <= min(_FEW, dim):
            self._columns = tall(self.B.to_dense(self._count))
            self.B = Factored(self._columns, 1.0, tall(np.eye(self._count)))
            self.N = Dense(whole(self.N.to_dense(self._count)))
        self.Bt = self.B.T

    def inverse_hessian(self, weight: Operator) -> Operator:
        """(h N + Bᵀ weight B)⁻¹. For many controls it is N⁻¹, scaled so as not to exceed that."""
        if self._columns is not None:
            section = small.symmetrize(inner(self._columns, weight.apply(self._columns)))
            return Dense(np.linalg.inv(self.N.to_dense(self.N.size) + section))
        inverse, margin = self.precision, _UNSEEN_PEAK
        if (bound := self._gershgorin(weight)) is not None:
            root = Scaling((1.0 + self._share * bound) ** -0.5)
            inverse, margin = multiply(root, multiply(inverse, root)), 1.0
        hessian = add(self.N, Product([self.Bt, weight, self.B]))
        excess = margin * largest_gain(Product([inverse, hessian]), self._count)
        return inverse.scaled(1.0 / excess) if excess > 1.0 else inverse

    def _gershgorin(self, weight: Operator) -> Diag | None:
        """A bound on N⁻¹C diag(weight) Cᵀ, if the entries of C are known."""
        C, _, precision = self._seen
        if not isinstance(precision, Scaling) or not isinstance(C, Scaling | Sparse):
            return None
        variances = weight.diagonal.at_least(0.0)
        if isinstance(C, Scaling):
            return precision.diagonal * C.diagonal * variances * C.diagonal
        root = (precision.diagonal**0.5).entries(self._count)
        sums = C.magnitudes.apply(C.magnitudes.T.apply(tall(root)).scaled(variances))
        return DiagonalMatrix(sums.scaled(root).new_array()[:, 0])


class Stage(NamedTuple):
    """What the adjoint of a step needs of it."""

    state: Tall  # μ
    control: Tall | None  # u


class Step:
    """From λ at its end to λ₀ at its start, by way of μ = (1 − θ) λ + θ λ₀:

        μ = F λ − B u,   at the cost μᵀQ μ + uᵀN u.

    With feedback, u = K λ + v, where K would be optimal if the cost still to pay were λ₀ᵀP̂ λ₀ for
    the `guess` P̂. Any K leaves the least cost as it is. A good one keeps the sweeps stable, and
    leaves little for v to do.
    """

    def __init__(
        self,
        F: tuple[Operator, Operator],
        theta: float,
        Q: Operator,
        controls: Controls | None,
        guess: Operator,
    ) -> None:
        """`F` holds that matrix and its transpose."""
        self._F, self._weight, self._Q, self._guess = F, 1.0 / theta, Q, guess
        self._controls = controls
        if controls is not None:
            self.inverse_hessian = controls.inverse_hessian(add(guess.scaled(theta**-2), Q))

    def preconditioner(self, feedback: bool) -> Operator:
        """Without feedback it is the inverse of what the Hessian in v is sure to exceed."""
        assert self._controls is not None
        return self.inverse_hessian if feedback else self._controls.precision

    def _start(self, end: Tall, stage: Tall) -> Tall:
        return stage.scaled(self._weight) + end.scaled(1.0 - self._weight)

    def backward(self, end: Tall, v: Tall | None, feedback: bool) -> tuple[Tall, Stage]:
        """λ₀, given λ."""
        stage, u, controls = self._F[0].apply(end).stored(), v, self._controls
        if controls is not None and feedback:
            later = self._guess.apply(self._start(end, stage)).scaled(self._weight)
            u = self.inverse_hessian.apply(controls.Bt.apply(later + self._Q.apply(stage)))
            u = (u if v is None else u + v).stored()
        if controls is not None and u is not None:
            stage = stage - controls.B.apply(u)
        start = self._start(end, stage).stored()
        theta = 1.0 / self._weight
        return start, Stage(start.scaled(theta) + end.scaled(1.0 - theta), u)

    def launch(self, v: Tall) -> tuple[Tall, Stage]:
        """`backward` from λ = 0."""
        assert self._controls is not None
        stage = self._controls.B.apply(v).stored().scaled(-1.0)
        return stage.scaled(self._weight), Stage(stage, v)

    def forward(self, x: Tall, stage: Stage, feedback: bool) -> tuple[Tall, Tall | None]:
        """Half the gradients of the cost in λ and in v, given that in λ₀."""
        weight, controls = self._weight, self._controls
        pull, gradient = x.scaled(weight) + self._Q.apply(stage.state), None
        if controls is not None:
            pull = pull.stored()
            gradient = controls.Bt.apply(pull).scaled(-1.0)
            if stage.control is not None:
                gradient += controls.N.apply(stage.control)
            gradient = gradient.stored()
            if feedback:
                moved = controls.B.apply(self.inverse_hessian.apply(gradient)).stored()
                later = self._guess.apply(moved).scaled(weight)
                x, pull = x + later, pull + later.scaled(weight) + self._Q.apply(moved)
        return (self._F[1].apply(pull) + x.scaled(1.0 - weight)).stored(), gradient
