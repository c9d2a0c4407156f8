"""Gaussian distributions with a structured covariance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Seed
from ..arguments import checks
from ..arguments.labels import Labels
from ..arguments.matching import Order
from ..arguments.observations import labelled_vector, points
from ..linalg.draws import normal
from ..linalg.memory import require_memory
from ..linalg.rows import empty, held
from ..linalg.tall import as_rows, tall
from ..processes.boundary import collective, outward, require_same_split
from ..processes.layout import RowLayout
from .base import Covariance

LOG_2PI = math.log(2.0 * math.pi)


def require_covariance(value: Any, name: str) -> None:
    wanted = "a LowRank, PPCA or FA, or a BlockFA (FA.approximate makes one from any matrix)"
    checks.instance(value, name, Covariance, wanted)


class Gaussian:
    """The normal distribution N(mean, cov), which is immutable.

    Parameters
    ----------
    mean : array_like
        (d,), a field of d cells, or a scalar. It is copied. If it has labels, `cov` is in their
        order, and labelled arguments are matched to them.
    cov : Covariance
        The covariance, in any form.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> gaussian = lrpd.Gaussian(0.0, lrpd.PPCA.identity(10, 2, rng=0))
    >>> gaussian.sample(3, rng=0).shape
    (3, 10)
    >>> round(float(gaussian.logpdf(np.zeros(10))), 2)
    -9.19
    """

    @collective
    def __init__(self, mean: ArrayLike, cov: Covariance) -> None:
        require_covariance(cov, "cov")
        values, labels = labelled_vector(mean, "mean")
        if values.ndim > 1 and values.size == held(cov.dim):
            values = values.reshape(-1)
        self._mean = checks.frozen(checks.vector(values, "mean", cov.dim))
        self._cov = cov
        fits = labels and labels.size == cov.dim and type(cov.dim) is not RowLayout
        self._labels = labels if fits else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Gaussian, (self._mean, self._cov), {"_labels": self._labels}

    @property
    def _order(self) -> Order | None:
        return Order.of(self._labels, "the mean")

    def __repr__(self) -> str:
        return f"Gaussian(cov={self._cov!r})"

    @property
    def mean(self) -> Array:
        """The mean, (d,), read-only."""
        return outward(self._mean)

    @property
    def __rows__(self) -> int | None:
        return self._cov.dim if vars(self) else None

    @property
    def cov(self) -> Covariance:
        """The covariance."""
        return self._cov

    @collective
    def logpdf(self, x: ArrayLike) -> Any:
        """Evaluate the log-density, in O(n d p).

        Parameters
        ----------
        x : (d,) or (n, d) array_like
            The points. A field may stand in place of each vector.

        Returns
        -------
        float or (n,) ndarray
            The log-density at each point.
        """
        dim = self._cov.dim
        rows, inverse = points(x, "x", dim, self._order), self._cov._inverse
        squared = inverse.squared_distances(rows if rows.ndim == 2 else rows[None], self._mean)
        return -0.5 * ((squared if rows.ndim == 2 else squared[0]) + inverse.logdet + dim * LOG_2PI)

    @collective
    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw samples, in O(n d p). The covariance may be singular.

        Parameters
        ----------
        n : int
            The number of draws.
        rng : int or numpy.random.Generator, optional
            The source of the draws. By default they differ from call to call.

        Returns
        -------
        (n, d) ndarray
            The draws.
        """
        n = checks.count(n, "n", least=0)
        generator, mean = checks.generator(rng, self._cov.dim), self._mean
        if not n:
            return empty(0, self._cov.dim)
        require_memory(n * held(self._cov.dim), "the draws", "pass a smaller n, several times")
        centre = tall(mean) if n == 1 else tall(mean) @ np.ones((1, n))
        return as_rows(self._cov._color(normal(centre.rows, n, generator), generator) + centre)

    @collective
    def entropy(self) -> float:
        """The differential entropy, in nats."""
        return 0.5 * (self._cov.logdet() + self._cov.dim * (1.0 + LOG_2PI))

    @collective
    def kl(self, other: Gaussian) -> float:
        """Compute the Kullback–Leibler divergence from another Gaussian, in O(d p²).

        Parameters
        ----------
        other : Gaussian
            Of the same dimension. It may differ in form and rank.

        Returns
        -------
        float
            KL(self ‖ other), in nats.
        """
        checks.instance(other, "other", Gaussian, "a Gaussian")
        P = self._cov
        if (dim := other._cov.dim) != P.dim:
            raise ValueError(f"other must have dimension {P.dim}, but has dimension {dim}")
        require_same_split(dim, P.dim, "other", "this Gaussian")
        other = with_states_in_order(other, self._order, "other")
        Q = other._cov
        logdets = Q.logdet() - P.logdet()
        trace = Q._inverse.excess_trace(P._factors)
        apart = Q._inverse.squared_distances(self._mean[None], other._mean)[0]
        return max(0.5 * float(trace + logdets + apart), 0.0)


def labels_of_states(gaussian: Gaussian) -> Labels | None:
    return gaussian._labels


def with_labels(gaussian: Gaussian, labels: Labels | None) -> Gaussian:
    if labels is gaussian._labels:
        return gaussian
    twin = object.__new__(Gaussian)
    vars(twin).update(vars(gaussian), _labels=labels)
    return twin


def with_states_in_order(gaussian: Gaussian, order: Order | None, name: str) -> Gaussian:
    if order is None or (places := order.places(gaussian._labels, name)) is None:
        return gaussian
    P = gaussian.cov
    P = P._trusted(P.U[places], P.R, P._base.taken(places))
    return with_labels(Gaussian(gaussian.mean[places], P), order.labels)
