"""Monte Carlo estimates of E[∇V] and E[∇²V] under a Gaussian. Here V stands for V/ε.

Points come in antithetic pairs μ ± L z, which cancel the odd terms, so a Gaussian target gives no
noise. Every sample has two independent halves, whose difference estimates the sampling error.

Without `hvp`, curvature comes from central differences of ∇V with long, random steps. In m
dimensions, take a uniform direction and a step that is χ-distributed with m + 2 degrees of freedom.
A uniform point in the ball of that radius is standard normal, so the difference quotient is an
unbiased estimate of E[∇²V] times the direction. It does not magnify rounding, and it sees kinks.
The directions come in orthonormal sets, as in the spherical-radial rule of Genz and Monahan (1999),
so 2m gradients give the expected Hessian exactly if V is cubic.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._kernels import kernels
from .._types import Array
from ..linalg import small
from ..linalg.draws import normal
from ..linalg.rows import empty, identity, local, share, whole
from ..linalg.sweep import inner
from ..linalg.tall import Tall, as_rows, combined_rows, tall
from ..processes.agreement import shared
from .target import CACHE_SIZE, Target
from .whitened import Whitened

MIN_BATCH = 4  # vectors that share one pass over the basis, however large d is
_MAX_SAMPLE_SIZE = 2**22  # numbers: a larger sample is not stored, and not spent on a diagnostic
# Up to max(64, 6p) dimensions, differences in all d directions take fewer gradients than a search.
SMALL_DIM, _SMALL_DIM_PER_RANK = 64, 6


class GradientSource(Protocol):
    """The target, or a quadratic model of it."""

    def gradients(self, points: Array, out: Array | None = None, /) -> Array:
        """∇V, from (n, d) to (n, d). `out` may be `points`."""


class SplitSample(NamedTuple):
    """Where each half of a sample gets its gradients, and how many pairs they take together."""

    halves: tuple[GradientSource, GradientSource]
    pairs: int


def is_low_dimensional(cov: Whitened) -> bool:
    """Whether it is cheapest to estimate the whole d × d Hessian. Then d² is O(d p)."""
    return cov.dim <= max(SMALL_DIM, _SMALL_DIM_PER_RANK * cov.rank)


def affordable_pairs(wanted: int, dim: int) -> int:
    """The size of a diagnostic's sample, reduced in high dimension to a small part of a run."""
    return min(wanted, _MAX_SAMPLE_SIZE // dim + 1)


def batches(count: int, size: int, least: int = 1) -> Iterator[slice]:
    """Splits `count` items of `size` numbers each into batches that stay in cache."""
    length = max(CACHE_SIZE // size, least)
    return (slice(first, min(first + length, count)) for first in range(0, count, length))


def draws(cov: Whitened, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """Batches of standard normal z and of L z, as rows that must not be written to."""
    for part in batches(count, cov.dim, MIN_BATCH):
        white = normal(cov.dim, part.stop - part.start, rng).stored()
        yield white.array().T, as_rows(cov.colored(white))


def antithetic_gradients(
    source: GradientSource, centre: Array, offsets: Array
) -> tuple[Array, Array]:
    """∇V at centre + offsets and at centre − offsets, each (n, d)."""
    plus, minus = empty(*offsets.shape), empty(*offsets.shape)
    centres, offsets = (np.ascontiguousarray(np.atleast_2d(local(x))) for x in (centre, offsets))
    kernels.mirror_rows(centres, offsets, plus, minus)
    return source.gradients(plus, plus), source.gradients(minus, minus)


class FixedDraws:
    """`draws` that are the same at every visit. Too many to store are redrawn from their seed."""

    def __init__(self, cov: Whitened, count: int, rng: np.random.Generator) -> None:
        self._cov, self._count = cov, count
        self._seed = rng.bit_generator.random_raw()
        self._stored: list[tuple[Array, Array]] = []
        if count * cov.dim <= _MAX_SAMPLE_SIZE or count <= MIN_BATCH:
            self._stored = list(self)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        if self._stored:
            return iter(self._stored)
        return draws(self._cov, self._count, np.random.default_rng(self._seed))


class _CentralDifferences:
    """Sums over sets of central differences in the span of the rows of `steps`, (m, d).

    The rows are orthogonal after whitening, and one standard deviation long.
    """

    def __init__(
        self,
        source: GradientSource,
        steps: Array,
        rng: np.random.Generator,
        central: Array | None = None,
    ) -> None:
        """If all sets have one centre, with the gradient `central`, E[∇V] is estimated too."""
        self._source, self._steps, self._rng, self._central = source, steps, rng, central
        self._products: Array | None = None
        self.gradient_excess: Array | float = 0.0  # each set adds E[∇V] − `central`

    def add(self, centres: Array) -> None:
        """Adds one set of m differences around each row, for 2m gradients."""
        (count, dim), sets = self._steps.shape, len(centres)
        rotations = shared(np.linalg.qr)(self._rng.standard_normal((sets, count, count)))[0]
        directions = rotations.reshape(-1, count)
        radii = np.sqrt(self._rng.chisquare(count + 2, (len(directions), 1)))
        set_of = np.repeat(np.arange(sets), count)
        for part in batches(len(directions), dim, MIN_BATCH):
            rows = combined_rows(radii[part] * directions[part], self._steps)
            for few in batches(len(rows), dim):
                centre = centres[0] if sets == 1 else centres[set_of[part][few]]
                self._difference(centre, rows[few], radii[part][few, 0])
            weights = (0.5 * directions[part] / radii[part]).T
            self._products = combined_rows(weights, rows, self._products)
            del rows  # frees the memory for the next batch

    @property
    def products(self) -> Array:
        """The sum over the sets of their estimates of E[∇²V] times each step, (m, d)."""
        assert self._products is not None
        return self._products

    def _difference(self, centre: Array, offsets: Array, radii: Array) -> None:
        """Overwrites each offset h with ∇V(centre + h) − ∇V(centre − h)."""
        plus, minus = antithetic_gradients(self._source, centre, offsets)
        np.subtract(plus, minus, out=offsets)
        if self._central is not None:
            self.gradient_excess += radii**-2.0 @ (0.5 * (plus + minus) - self._central)


class ExpectedHessian:
    """The operator H = S E[∇²V] S under N(mean, P), for the scale S of P.

    All products use the same points. Central differences integrate over the span of the vectors
    that H is applied to, so only the components of the points outside that span are used.
    """

    def __init__(
        self,
        target: Target,
        sample: SplitSample,
        mean: Array,
        cov: Whitened,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._halves = target, sample.halves
        self._mean, self._cov, self._rng = mean, cov, rng
        # In each half. A set of differences costs as much as `hvp` at two points.
        points = sample.pairs if target.uses_hvp else sample.pairs // 2
        self._signs = (1.0, -1.0)[:points]
        self._pairs = math.ceil(points / 2)
        self._draws = [FixedDraws(cov, self._pairs, rng) for _ in range(2)]

    def apply(self, V: Tall, variances: Array) -> tuple[Tall, Tall]:
        """H V diag(variances)^½, and one draw of its sampling error.

        The columns of V are orthonormal eigenvectors of S⁻¹ P S⁻¹, with these `variances`.
        """
        scale = self._cov.scale
        steps = as_rows(
            (V if np.all(variances == 1.0) else V @ np.diag(np.sqrt(variances))).scaled(scale)
        )
        sums = (
            self._by_hvp(points, steps)
            if self._target.uses_hvp
            else self._by_differences(half, points, V, steps)
            for half, points in zip(self._halves, self._draws, strict=True)
        )
        first, second = (
            tall(X.T).scaled(scale.T / (2 * len(self._signs) * self._pairs)) for X in sums
        )
        return first + second, first - second

    def _by_differences(
        self, source: GradientSource, points: FixedDraws, V: Tall, steps: Array
    ) -> Array:
        differences = _CentralDifferences(source, steps, self._rng)
        for white, offsets in points:
            inside = inner(tall(white.T), V)
            for sign in self._signs:
                for rows in batches(len(white), math.prod(steps.shape)):
                    centres = self._mean + sign * offsets[rows]
                    differences.add(combined_rows(-sign * inside[rows], steps, centres))
        return differences.products

    def _by_hvp(self, points: FixedDraws, steps: Array) -> Array:
        total = np.zeros_like(steps)
        # Batches larger than the cache, since the caller's `hvp` shares work between vectors.
        parts = list(batches(len(steps), self._cov.dim, _MAX_SAMPLE_SIZE // self._cov.dim + 1))
        for _, offsets in points:
            for offset in offsets:
                for point in (self._mean + offset, self._mean - offset):
                    for part in parts:
                        total[part] += self._target.hessian_products(point, steps[part].copy())
        return total


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """The quadratic whose gradient and Hessian at `mean` are estimates of E[∇V] and E[∇²V]."""

    mean: Array
    whitener: Array  # L⁻ᵀ
    gradient: Array  # Lᵀ E[∇V]
    hessian: Array  # Lᵀ E[∇²V] L

    def gradients(self, points: Array, out: Array | None = None) -> Array:
        white = (points - self.mean) @ self.whitener
        return np.matmul(self.gradient + white @ self.hessian, self.whitener.T, out=out)


def quadratic_models(
    source: GradientSource, mean: Array, cov: Whitened, sets: int, rng: np.random.Generator
) -> tuple[QuadraticModel, QuadraticModel]:
    """Two independent models, each from half of `sets` sets of d differences (2d gradients)."""
    dim, each = cov.dim, sets // 2
    steps, whitener = cov.color(identity(dim).T), share(whole(cov.whiten(identity(dim).T)), dim)
    central = source.gradients(mean[None].copy())[0]

    def half() -> QuadraticModel:
        differences = _CentralDifferences(source, steps, rng, central)
        for part in batches(each, dim * dim):
            differences.add(np.ones((part.stop - part.start, 1)) * mean)
        gradient = steps @ (central + differences.gradient_excess / each)
        hessian = small.symmetrize(differences.products @ steps.T / each)
        return QuadraticModel(mean, whitener, gradient, hessian)

    return half(), half()
