"""ẋ = M x + b for a large M that may be stiff, by exponentials on Krylov spaces."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ..._types import Array
from ...linalg import cores, small
from ...linalg.rows import identity
from ...linalg.sweep import inner
from ...linalg.tall import Tall, hstack, tall
from ...models.equation import Equation
from ...operators.base import Operator
from ...operators.composite import Product
from ...operators.krylov import krylov
from ...processes.boundary import serial
from ...riccati.dense import advance_matrix
from ...riccati.resolvent import Resolvents
from ...riccati.stepping import (
    CONSTANT,
    SIMPSON,
    TRAPEZOID,
    AdaptiveSteps,
    Breakdown,
    ErrorScale,
    Pieces,
    Proposal,
    march,
)

_MAX_WIDTH = 30  # of a Krylov space; a shorter step then costs less than a wider one
KRYLOV_RTOL = 1e-9  # far below any error of the covariance
_VARYING_RTOL = 1e-6  # a second-order scheme would need thousands of steps for less
_SHIFT_SHARE = 0.2  # of the step, near van den Eshof and Hochbruck's best shift
_STIFF_STEP = 20.0  # h ‖A‖ beyond which powers of A need more than the widest space


class LinearField(NamedTuple):
    equation: Equation  # whose A is the stiff part of M, if any is
    M: Operator
    b: Tall | None


class _Columnwise(Operator):
    """M on each column of a (d, m) matrix that is laid out, row by row, as one vector."""

    def __init__(self, M: Operator, dim: int, count: int, size: int) -> None:
        self._M, self._dim, self._count, self.shape = M, dim, count, (size, size)

    def apply(self, X: Tall) -> Tall:
        image = self._M.apply(tall(X.array().reshape(self._dim, -1)))
        return tall(image.array().reshape(X.rows, X.cols))

    @property
    def T(self) -> Operator:
        return _Columnwise(self._M.T, self._dim, self._count, self.size)

    def scaled(self, by: float) -> Operator:
        return _Columnwise(self._M.scaled(by), self._dim, self._count, self.size)


class KrylovPath(NamedTuple):
    """x(t) = basis · z(t), where ż = generator · z, and z(0) is the last unit vector."""

    basis: Tall
    generator: Array
    h: float

    def coordinates(self) -> Array:
        """z(h)"""
        return cores.exponential(self.h * self.generator, False)[:, -1:]

    def end(self) -> Array:
        """x(h)"""
        return (self.basis @ self.coordinates()).new_array()[:, 0]

    def moments(self) -> Array:
        """∫ z zᵀ dt. The last entry of z stays 1, so the last column is ∫ z dt."""
        start, zero = np.diag(np.eye(len(self.generator))[-1]), 0.0 * self.generator
        return advance_matrix(zero, self.generator, start, zero, self.h)


def exponential_step(
    field: LinearField, x: Array, h: float, resolvents: Resolvents, rtol: float
) -> KrylovPath:
    """Raises `Breakdown` if the step is too long. The path of a matrix x is that of its ravel."""
    equation, M, b = field
    shape, x = x.shape, x.ravel()

    def spread_over(operator: Operator) -> Operator:
        is_vector = shape[0] == len(x)
        return operator if is_vector else _Columnwise(operator, shape[0], shape[1], x.shape[0])

    M = spread_over(M)
    slope = M.apply(tall(x))
    slope = (slope if b is None else slope + b).stored()
    speed = small.norm(slope.array())
    if not speed:
        return KrylovPath(tall(x), np.zeros((1, 1)), h)

    def path_on(V: Tall) -> KrylovPath:
        """The solution projected on V, in units of h · speed, which balance the generator."""
        generator = np.zeros((V.cols + 1, V.cols + 1))
        generator[:-1] = inner(V, hstack([M.apply(V), slope.scaled(1.0 / (h * speed))]))
        return KrylovPath(hstack([V.scaled(h * speed), tall(x)]), generator, h)

    if len(x) <= _MAX_WIDTH:
        return path_on(tall(identity(x.shape[0])))
    is_stiff = h * equation.spread > _STIFF_STEP
    resolvent = resolvents.find(equation, _SHIFT_SHARE * h) if is_stiff else None
    size, last = small.norm(x) / (h * speed), np.zeros(0)
    mover = M if resolvent is None else Product([spread_over(resolvent), M])
    V = slope.scaled(1.0 / speed).stored()
    while True:
        path, width = path_on(V), V.cols
        z = path.coordinates()[:-1, 0]
        if small.norm(z - np.pad(last, (0, width - len(last)))) <= rtol * max(size, small.norm(z)):
            return path
        if width >= _MAX_WIDTH:
            raise Breakdown("the mean changes too fast to follow")
        V, last = krylov(V, mover, 1 + width // 3), z
        if V.cols == width:
            return path


class _Stepper(NamedTuple):
    field: Callable[[float], LinearField]
    varies: bool
    resolvents: Resolvents
    error_scale: ErrorScale
    rtol: float

    def step(self, t: float, state: Array, h: float) -> Proposal[Array]:
        def through(pieces: Pieces) -> Array:
            x = state
            for where, share in pieces:
                field = self.field(t + where * h)
                if x.shape == (len(x), len(x)):
                    serial(x.shape[0], "a transition matrix")
                    x = scipy.linalg.expm(share * h * field.M.to_dense(len(x))) @ x
                else:
                    path = exponential_step(field, x, share * h, self.resolvents, self.rtol)
                    x = path.end().reshape(x.shape)
            return x

        if not self.varies:
            return Proposal(through(CONSTANT))
        rough, fine = through(TRAPEZOID), through(SIMPSON)
        size = small.norm(state)
        size = self.error_scale(max(size, small.norm(fine)), from_zero=not size)
        allowed = max(_VARYING_RTOL, self.rtol) * size
        return Proposal(fine, small.norm(fine - rough) / allowed if allowed else 0.0)


def follow(
    field: Callable[[float], LinearField],
    varies: bool,
    x: Array,
    span: float,
    resolvents: Resolvents,
    rtol: float = KRYLOV_RTOL,
) -> Array:
    """x after the time `span`. Where there is no b, x may be a matrix."""
    stepper = _Stepper(field, varies, resolvents, ErrorScale(), rtol)
    for _, step in march(stepper, AdaptiveSteps(span, sampled=varies), 0.0, x, [span]):
        x = step.state
    return x
