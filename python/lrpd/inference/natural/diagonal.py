"""The update of the diagonal part, from random probes outside the axes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...diagonals.diagonal import DiagonalMatrix, Isotropic, as_diag
from ...linalg.bases import complement
from ...linalg.draws import normal
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.rows import empty, share, whole, zeros
from ...linalg.sweep import Sweep, row_dots
from ...linalg.tall import Tall, as_rows, tall
from ..ensemble import TOGETHER, batches
from ..target import Gradients, Sample, Target, mirrored
from ..whitened import Whitened, bounded, gram_spectrum
from .leverage import Leverage
from .sample_size import GROWTH, SHRINKAGE, Report, Sampling, worth
from .ties import Ties, with_blocks_absorbed, within_blocks

_EXACT_LIMIT = 64  # up to this dimension the probes come in whole orthonormal bases
_HINTS = 2  # residuals of the regression that join the search for the basis
_UNFITTED = 1e-9  # the logarithm of a variance that only rounding has moved
_CLEAR = 3.0  # standard errors below zero that show a concave target
_VERY_CLEAR = 10.0  # the same, where the other entries do not agree
_TRUSTED = 0.8  # the error is then under a third of the estimate
_FAR = 4.0  # a factor of variance that would mislead the choice of the basis
_TIED = 1.0  # nats for each axis, beyond the noise: blocks so wrong would mislead it too
_ABSORBING = 100  # steps, after which the run is left to settle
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
        self._far, self._steps = np.array(True), 0
        self._last: Array | None = None

    def __call__(self, sample: Sample, mean: Array, cov: Whitened, caution: float) -> Rescaled:
        if cov.rank == cov.dim:
            return Rescaled(_balanced(cov), Report(0.0, 0.0), [], False)
        self._steps += 1
        cov = with_blocks_absorbed(cov) if self._steps <= _ABSORBING else cov
        # An axis with the variance of the level has not been fitted, and hides nothing.
        fitted = np.abs(np.log(cov.variances)) > _UNFITTED
        Q = tall(cov.basis) if fitted.all() else tall(cov.basis) @ np.diag(fitted.astype(float))
        ties = Ties(cov.scale), Ties(cov.scale)
        first, count, _ = self._moments(sample.halves[0], sample.pairs, mean, cov, Q, ties[0])
        second, _, (probes, images) = self._moments(
            sample.halves[1], sample.pairs, mean, cov, Q, ties[1]
        )
        if cov.form.is_isotropic:
            room, freedom = np.array([cov.dim - fitted.sum()]), 2 * count * cov.dim
        else:
            room, freedom = np.maximum(1.0 - row_dots(Q, Q), 0.0), 2 * count

        uu, uy, yy = first + second
        seen = room > LOOSE_ROUNDING
        uu = np.where(seen, uu, np.inf)
        ratio = np.where(seen, uy / uu, 1.0)
        error = np.sqrt(np.maximum(yy / uu - ratio**2, 0.0) / (freedom - 1))
        spread = (first[1] - second[1] - ratio * (first[0] - second[0])) / uu
        hints = [(images - probes.scaled(as_diag(ratio.squeeze()))).stored()]

        # An estimate is followed only as far as it stands out from its own error.
        concave = ratio < -(_CLEAR if uy.sum() < 0.0 else _VERY_CLEAR) * error
        error[concave] = 0.0
        ratio = np.maximum(
            ratio, np.where(concave, 1.0 / GROWTH, np.maximum(error, LOOSE_ROUNDING))
        )
        trust = 1.0 / (1.0 + 3.0 * (error / ratio) ** 2)
        logs = trust * np.clip(-np.log(ratio), -math.log(SHRINKAGE), math.log(GROWTH))
        gains, resets = room * worth(ratio), np.zeros(1)
        if not cov.form.is_isotropic:
            allowed, resets = self._leverage.correct(cov, room, logs)
            gains[(allowed != logs) & (resets == 0.0)] = 0.0
            logs = allowed
        gain = float(gains.sum())
        noise = 0.25 * float((room * (spread / np.maximum(ratio, 1.0)) ** 2).sum())
        coupling, more = within_blocks(ties, ratio, trust * seen, 2 * count)
        gain, noise = gain + more.gain, noise + more.noise
        # Among many entries, noise puts a few far out at each step, but seldom the same ones.
        self._far = self._far & (trust > _TRUSTED) & (np.abs(logs) > math.log(_FAR))
        far = bool(self._far.any()) or (
            coupling is not None and more.gain > _TIED * (more.noise + cov.rank)
        )

        # The axes absorb part of each step in proportion to their leverage, so it may be longer.
        longest = 1.0 if far else 1.0 / min(max(float(room.min()), _LEAST_ROOM), 1.0)
        wanted = np.sqrt(room) * logs
        fraction = self.sampling.fraction(self._last, wanted, Report(gain, noise), longest)
        self._last = wanted
        by = as_diag(
            np.exp(0.5 * caution * (self.sampling.partly(logs, fraction) + resets)).squeeze()
        )
        if coupling is not None:
            by = (by**0.5).sandwich((-0.5 * caution * min(fraction, 1.0) * coupling).mapped(np.exp))
        far &= not cov.form.is_isotropic
        return Rescaled(cov.rescaled(by), Report(gain * max(fraction, 1.0), noise), hints, far)

    def _moments(
        self, half: Gradients, pairs: int, mean: Array, cov: Whitened, Q: Tall, ties: Ties
    ) -> tuple[Array, int, tuple[Tall, Tall]]:
        """The sums of u², u y and y² for y = Π H u, the number of probes, and a few u and y."""
        sums, count = zeros(3, 1 if cov.form.is_isotropic else cov.dim), 0
        for directions, reach in self._probes(max(pairs, _LEAST_PROBES, cov.scale.block), cov.dim):
            u = complement(Q, directions).stored()
            y = complement(Q, self._images(half, mean, cov, Q, u, reach).scaled(cov.scale.T))
            with Sweep(cov.dim) as sweep:
                dots = sweep.column_dots if cov.form.is_isotropic else sweep.row_dots
                stored, moments = sweep.store(y), [dots(a, b) for a, b in ((u, u), (u, y), (y, y))]
            for total, moment in zip(sums, moments, strict=True):
                total += moment.sum() if cov.form.is_isotropic else moment
            ties.add(u, tall(stored))
            count += u.cols
        return sums, count, (tall(u.array()[:, :_HINTS]), tall(stored[:, :_HINTS]))

    def _probes(self, count: int, dim: int) -> Iterator[tuple[Tall, Array]]:
        """Directions, each with the half-length of a chord that gives an unbiased slope."""
        if dim > _EXACT_LIMIT:
            for part in batches(count, dim, TOGETHER):
                size = part.stop - part.start
                yield normal(dim, size, self._rng).stored(), np.ones((size, 1))
            return
        for part in batches(-(-count // dim), dim * dim):
            bases = np.linalg.qr(self._rng.standard_normal((part.stop - part.start, dim, dim)))[0]
            rows = bases.transpose(0, 2, 1).reshape(-1, dim)
            yield tall(share(rows.T, dim)), np.sqrt(self._rng.chisquare(dim + 2, (len(rows), 1)))

    def _images(
        self, half: Gradients, mean: Array, cov: Whitened, Q: Tall, u: Tall, reach: Array
    ) -> Tall:
        """∇²V/ε times each column of S u, each at a sample of its own."""
        steps, centre = as_rows(u.scaled(cov.scale)), tall(mean) @ np.ones((1, u.cols))
        if self._target.has_hvp:
            points = as_rows(centre + cov.colored(normal(cov.dim, u.cols, self._rng).stored()))
            products = empty(*steps.shape)
            for n in range(u.cols):
                products[n : n + 1] = self._target.hessian_products(points[n], steps[n : n + 1])
            return tall(products.T)
        latent = cov.root @ self._rng.standard_normal((cov.rank, u.cols))
        steps *= reach
        rise, behind = mirrored(half, as_rows(centre + (Q @ latent).scaled(cov.scale)), steps)
        rise -= behind
        rise *= 0.5 / reach
        return tall(rise.T)


def _balanced(cov: Whitened) -> Whitened:
    """The same P, at full rank, with the free S put in the middle of its variances."""
    if cov.form.is_isotropic:
        return cov.rescaled(Isotropic(math.exp(0.5 * float(np.log(cov.variances).mean()))))
    factor = cov.basis * np.sqrt(cov.variances)
    by = np.sqrt(np.square(factor).sum(axis=1))
    variances, axes = gram_spectrum(whole(factor / by[:, None]))
    return Whitened(
        cov.form, DiagonalMatrix(by) * cov.scale, share(axes, cov.dim), bounded(variances)
    )
