"""The caller's functions: the one place where they are called, counted and checked."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..arguments.checks import real_array
from ..linalg.rows import empty, local
from ..linalg.small import largest
from ..processes.agreement import same_everywhere
from ..processes.boundary import calling_out
from ..riccati.stepping import Breakdown

CACHE_SIZE = 2**17  # float64 numbers that fit in a core's cache


class NotFinite(Breakdown):
    """One of the caller's functions returned NaN or infinity, or raised an arithmetic error."""

    def __init__(self, name: str, raised: Exception | None = None) -> None:
        failing = "returning NaN or infinity" if raised is None else f"raising {raised!r}"
        super().__init__(
            f"{name} keeps {failing}; it must be finite wherever a Gaussian can put a sample, so "
            "map constrained variables to the real line (by a logarithm, say)"
        )
        self._parts = name, raised

    def __reduce__(self) -> tuple[Any, ...]:
        return NotFinite, self._parts


class Unbounded(Breakdown):
    """The KL divergence has no minimum, so no shorter step would help."""

    def __init__(self) -> None:
        super().__init__(
            "the Gaussian grows or moves without bound; check that exp(−V) has a finite integral, "
            "and that grad is the gradient of V = −log density, not of the log-density"
        )


class OutOfGradients(Exception):
    """The next call would exceed `max_gradients`."""


class Target:
    """V/ε and its derivatives at the rows of an array, which the call may overwrite.

    Each result is a new, finite float64 array, whatever the caller's function returns or keeps.
    """

    def __init__(
        self,
        grad: Callable[..., Any],
        hvp: Callable[..., Any] | None,
        potential: Callable[..., Any] | None,
        vectorized: bool,
        epsilon: float,
        limit: float = math.inf,
        dim: int | None = None,
    ) -> None:
        """The `limit` is on gradients and Hessian products together."""
        self._limit, self._dim = limit, dim
        self._functions: dict[str, Any] = {"grad": grad, "hvp": hvp, "potential": potential}
        self._vectorized = vectorized
        self.epsilon = epsilon
        self.uses_hvp = hvp is not None
        self.has_potential = potential is not None
        self.evaluations = dict.fromkeys(self._functions, 0)

    @property
    def cost(self) -> int:
        """The number of gradients and Hessian products so far."""
        return self.evaluations["grad"] + self.evaluations["hvp"]

    def gradients(self, points: Array, out: Array | None = None) -> Array:
        """∇V/ε, from (n, d) to (n, d). `out` may be `points`."""
        return self._evaluate("grad", points, empty(*points.shape) if out is None else out)

    def hessian_products(self, point: Array, vectors: Array) -> Array:
        """∇²V/ε at `point`, (d,), times each of `vectors`, (m, d). `point` is not overwritten."""
        return self._evaluate("hvp", vectors, empty(*vectors.shape), point)

    def potentials(self, points: Array) -> Array:
        """V/ε, from (n, d) to (n,)."""
        values = self._evaluate("potential", points, np.empty(len(points)))
        name = "the result of potential, which is the whole of V,"
        return same_everywhere(values, self._dim, name)

    def _evaluate(self, name: str, rows: Array, values: Array, point: Array | None = None) -> Array:
        out, rows, values, point = values, local(rows), local(values), local(point)
        function, shape = self._functions[name], values.shape
        if name != "potential" and self.cost + len(rows) > self._limit:
            raise OutOfGradients
        parts: Any = [slice(None)] if self._vectorized else range(len(rows))
        each, wanted = (len(rows), shape) if self._vectorized else (1, shape[1:])
        is_checked = self.epsilon == 1.0  # whether all results so far are known to be finite
        # A line search visits far points on purpose, and an overflow there only shortens a step.
        with calling_out(self._dim), np.errstate(all="ignore"):
            for part in parts:
                self.evaluations[name] += each
                given = rows[part]
                try:
                    result = function(given) if point is None else function(point.copy(), given)
                except (OverflowError, FloatingPointError, np.linalg.LinAlgError) as error:
                    raise NotFinite(name, error) from None
                if type(result) is not np.ndarray or result.dtype != np.float64:
                    result = real_array(result, f"the result of {name}")
                if result.shape != wanted and not result.size == 1 == math.prod(wanted):
                    raise self._wrong_shape(name, given.shape, wanted, result.shape)
                if result.size < CACHE_SIZE or not values.flags.c_contiguous:
                    values[part], is_checked = result.reshape(wanted), False
                else:  # one threaded pass copies a long result and checks it
                    column = np.require(result, requirements="A").reshape(-1)
                    is_checked &= not math.isnan(
                        kernels.copy_column(column, values[part].ravel())[1]
                    )
            if self.epsilon != 1.0:
                values /= self.epsilon
            if not is_checked and math.isnan(largest(values)):
                raise NotFinite(name)
        return out

    def _wrong_shape(self, name: str, *shapes: tuple[int, ...]) -> ValueError:
        given, wanted, found = shapes
        mode = (
            "with vectorized=True it gives one result for each row"
            if self._vectorized
            else "it gets one vector at a time unless vectorized=True"
        )
        return ValueError(
            f"{name} must return shape {wanted} for an argument of shape {given}, but returned "
            f"shape {found}; {mode}"
        )
