"""Gaussian distributions with a structured covariance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._types import Array, Seed
from ..linalg.memory import empty
from ..linalg.tall import tall
from .base import Covariance

LOG_2PI = math.log(2.0 * math.pi)


def require_covariance(value: Any, name: str) -> None:
    wanted = "a LowRank, PPCA or FA (FA.approximate makes one from any other matrix)"
    checks.instance(value, name, Covariance, wanted)


class Gaussian:
    """N(mean, cov), for a mean of shape (d,) or a scalar. It is immutable and copies the mean."""

    def __init__(self, mean: ArrayLike, cov: Covariance) -> None:
        require_covariance(cov, "cov")
        self._mean = checks.frozen(checks.vector(mean, "mean", cov.dim))
        self._cov = cov

    def __reduce__(self) -> tuple[Any, ...]:
        return Gaussian, (self._mean, self._cov)

    def __repr__(self) -> str:
        return f"Gaussian(cov={self._cov!r})"

    @property
    def mean(self) -> Array:
        """(d,), read-only."""
        return self._mean

    @property
    def cov(self) -> Covariance:
        """The covariance."""
        return self._cov

    def logpdf(self, x: ArrayLike) -> Any:
        """The log-density: a float for x of shape (d,), an (n,) array for (n, d). O(n d p)."""
        points = checks.real_array(x, "x")
        dim = self._cov.dim
        if points.shape == (dim, 1) and dim > 1:
            points = points[:, 0]
        if points.ndim not in (1, 2) or points.shape[-1] != dim:
            raise ValueError(
                f"x must have shape ({dim},) or (n, {dim}), but has shape {points.shape}"
            )
        inverse = self._cov._inverse
        squared = inverse.squared_distances(
            points if points.ndim == 2 else points[None], self._mean
        )
        constant = inverse.logdet + dim * LOG_2PI
        return -0.5 * ((squared if points.ndim == 2 else squared[0]) + constant)

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """n draws, (n, d), in O(n d p). The covariance may be singular."""
        n = checks.count(n, "n", least=0)
        generator, mean = checks.generator(rng), self._mean
        draws = generator.standard_normal(out=empty(n, len(mean)))
        if n:
            columns = draws.T
            centre = tall(mean) if n == 1 else tall(mean) @ np.ones((1, n))
            (self._cov._color(columns, generator) + centre).new_array(columns)
        return draws

    def entropy(self) -> float:
        """The differential entropy, in nats."""
        return 0.5 * (self._cov.logdet() + self._cov.dim * (1.0 + LOG_2PI))

    def kl(self, other: Gaussian) -> float:
        """KL(self ‖ other), in nats and O(d p²). The two may differ in form and rank."""
        checks.instance(other, "other", Gaussian, "a Gaussian")
        P, Q = self._cov, other._cov
        if Q.dim != P.dim:
            raise ValueError(f"other must have dimension {P.dim}, but has dimension {Q.dim}")
        logdets = Q.logdet() - P.logdet()
        trace = Q._inverse.excess_trace(P._factors)
        apart = Q._inverse.squared_distances(self._mean[None], other._mean)[0]
        return max(0.5 * float(trace + logdets + apart), 0.0)
