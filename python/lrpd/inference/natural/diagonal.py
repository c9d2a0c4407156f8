"""The update of the diagonal part, from random probes outside the axes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.diagonal import Diagonal
from ...diagonals.isotropic import Isotropic, as_diag
from ...linalg.bases import complement
from ...linalg.draws import normal_rows
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.tall import Tall, as_rows, row_dots, tall
from ..ensemble import batches
from ..target import Gradients, Sample, Target
from ..whitened import Whitened, bounded, gram_spectrum
from .leverage import Leverage
from .sample_size import GROWTH, SHRINKAGE, Report, Sampling, worth

_EXACT_LIMIT = 64  # up to this dimension the probes come in whole orthonormal bases
_HINTS = 2  # residuals of the regression that join the search for the basis
_UNFITTED = 1e-9  # the logarithm of a variance that only rounding has moved
_CLEAR = 3.0  # standard errors below zero that show a concave target
_VERY_CLEAR = 10.0  # the same, where the other entries do not agree
_TRUSTED = 0.8  # the error is then under a third of the estimate
_FAR = 4.0  # a factor of variance that would mislead the choice of the basis
_LEAST_ROOM = 0.6  # lengthens a step by two thirds at most, short of oscillating
_LEAST_PROBES = 4  # fewer leave the error of a regression unknown


class Rescaled(NamedTuple):
    cov: Whitened
    report: Report
    hints: list[Tall]  # directions in which H is far from diagonal
    far: bool  # whether some entry has been wrong by a large factor at every step so far


class DiagonalUpdate:
    """Divides S² by diag(Π H Π) / diag(Π), with Π = I − Q Qᵀ. One number S takes the traces.

    That ratio is 1 where the KL divergence is stationary. It is found by regressing Π H u on
    probes u, which has no noise once the form holds the target's curvature.
    """

    def __init__(self, target: Target, sampling: Sampling, rng: np.random.Generator) -> None:
        self.sampling = sampling
        self._target = target
        self._rng = rng
        self._leverage = Leverage()
        self._far = np.array(True)
        self._last: Array | None = None

    def __call__(self, sample: Sample, mean: Array, cov: Whitened, caution: float) -> Rescaled:
        if cov.rank == cov.dim:
            return Rescaled(_balanced(cov), Report(0.0, 0.0), [], False)
        # An axis with the variance of the level has not been fitted, and hides nothing.
        fitted = np.abs(np.log(cov.variances)) > _UNFITTED
        Q = tall(cov.basis) @ np.diag(fitted.astype(float))
        first, count, _ = self._moments(sample.halves[0], sample.pairs, mean, cov, Q)
        second, _, (probes, images) = self._moments(sample.halves[1], sample.pairs, mean, cov, Q)
        if cov.form.is_even:
            first, second = (sums.sum(axis=1, keepdims=True) for sums in (first, second))
            room, freedom = np.array([cov.dim - fitted.sum()]), 2 * count * cov.dim
        else:
            room, freedom = np.maximum(1.0 - row_dots(Q, Q), 0.0), 2 * count

        uu, uy, yy = first + second
        seen = room > LOOSE_ROUNDING
        uu = np.where(seen, uu, np.inf)
        ratio = np.where(seen, uy / uu, 1.0)
        error = np.sqrt(np.maximum(yy / uu - ratio**2, 0.0) / (freedom - 1))
        spread = (first[1] - second[1] - ratio * (first[0] - second[0])) / uu
        hints = [tall((images - ratio * probes).T)]

        # An estimate is followed only as far as it stands out from its own error.
        concave = ratio < -(_CLEAR if uy.sum() < 0.0 else _VERY_CLEAR) * error
        error[concave] = 0.0
        ratio = np.maximum(
            ratio, np.where(concave, 1.0 / GROWTH, np.maximum(error, LOOSE_ROUNDING))
        )
        trust = 1.0 / (1.0 + 3.0 * (error / ratio) ** 2)
        logs = trust * np.clip(-np.log(ratio), -math.log(SHRINKAGE), math.log(GROWTH))
        gains, resets = room * worth(ratio), np.zeros(1)
        if not cov.form.is_even:
            allowed, resets = self._leverage.correct(cov, room, logs)
            gains[(allowed != logs) & (resets == 0.0)] = 0.0
            logs = allowed
        gain = float(gains.sum())
        noise = 0.25 * float((room * (spread / np.maximum(ratio, 1.0)) ** 2).sum())
        # Among many entries, noise puts a few far out at each step, but seldom the same ones.
        self._far = self._far & (trust > _TRUSTED) & (np.abs(logs) > math.log(_FAR))
        far = bool(self._far.any())

        # The axes absorb part of each step in proportion to their leverage, so it may be longer.
        longest = 1.0 if far else 1.0 / min(max(float(room.min()), _LEAST_ROOM), 1.0)
        wanted = np.sqrt(room) * logs
        fraction = self.sampling.fraction(self._last, wanted, Report(gain, noise), longest)
        self._last = wanted
        by = as_diag(
            np.exp(0.5 * caution * (self.sampling.partly(logs, fraction) + resets)).squeeze()
        )
        far &= not cov.form.is_even
        return Rescaled(cov.rescaled(by), Report(gain * max(fraction, 1.0), noise), hints, far)

    def _moments(
        self, half: Gradients, pairs: int, mean: Array, cov: Whitened, Q: Tall
    ) -> tuple[Array, int, tuple[Array, Array]]:
        """The sums of u², u y and y² for y = Π H u, the number of probes, and a few u and y."""
        sums, count = np.zeros((3, cov.dim)), 0
        for directions, reach in self._probes(max(pairs, _LEAST_PROBES), cov.dim):
            u = as_rows(complement(Q, tall(directions.T)))
            image = self._images(half, mean, cov, Q, u * cov.scale.weights, reach)
            y = as_rows(complement(Q, tall(image.T).scaled(cov.scale)))
            for total, (a, b) in zip(sums, ((u, u), (u, y), (y, y)), strict=True):
                total += np.einsum("nd,nd->d", a, b)
            count += len(u)
        return sums, count, (u[:_HINTS], y[:_HINTS])

    def _probes(self, count: int, dim: int) -> Iterator[tuple[Array, Array]]:
        """Rows of directions, each with the half-length of a chord that gives an unbiased slope."""
        if dim > _EXACT_LIMIT:
            for part in batches(count, dim):
                size = part.stop - part.start
                yield normal_rows(size, dim, self._rng), np.ones((size, 1))
            return
        for part in batches(-(-count // dim), dim * dim):
            bases = np.linalg.qr(self._rng.standard_normal((part.stop - part.start, dim, dim)))[0]
            rows = bases.transpose(0, 2, 1).reshape(-1, dim)
            yield rows, np.sqrt(self._rng.chisquare(dim + 2, (len(rows), 1)))

    def _images(
        self, half: Gradients, mean: Array, cov: Whitened, Q: Tall, steps: Array, reach: Array
    ) -> Array:
        """∇²V/ε times each row of `steps`, each at a sample of its own."""
        if self._target.has_hvp:
            points = mean + cov.color(normal_rows(len(steps), cov.dim, self._rng))
            pairs = zip(points, steps[:, None], strict=True)
            return np.vstack([self._target.hessian_products(x, v) for x, v in pairs])
        latent = self._rng.standard_normal((cov.rank, len(steps)))
        centres = as_rows((Q @ (np.sqrt(cov.variances)[:, None] * latent)).scaled(cov.scale))
        centres += mean
        steps *= reach
        rise = half.gradients(centres + steps)
        rise -= half.gradients(centres - steps)
        rise /= 2.0 * reach
        return rise


def _balanced(cov: Whitened) -> Whitened:
    """The same P, at full rank, with the free S put in the middle of its variances."""
    if cov.form.is_even:
        return cov.rescaled(Isotropic(math.exp(0.5 * float(np.log(cov.variances).mean()))))
    factor = cov.basis * np.sqrt(cov.variances)
    by = np.sqrt(np.square(factor).sum(axis=1))
    variances, axes = gram_spectrum(factor / by[:, None])
    return Whitened(cov.form, Diagonal(by) * cov.scale, axes, bounded(variances))
