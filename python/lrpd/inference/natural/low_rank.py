"""The update of the low-rank part: widen the basis, solve on it, and cut back by KL divergence."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._types import Array
from ...linalg import small
from ...linalg.bases import new_directions, qr, widened
from ...linalg.precision import HALF_DIGITS, LOOSE_ROUNDING
from ...linalg.rows import share, whole
from ...linalg.sweep import Sweep, column_dots, inner
from ...linalg.tall import Tall, hstack, tall
from ..curvature.hessian import Curvature
from ..curvature.quadratic import is_affordable
from ..retries import Unbounded
from ..target import Sample, Target
from ..whitened import Whitened, bounded, gram_spectrum
from .sample_size import GROWTH, SHRINKAGE, Report, Sampling, worth

_WHOLE_SPACE = 32  # up to this many directions outside the axes, all of them are searched
_ABYSS = 1e15  # nats by which V may fall within a standard deviation before it counts as unbounded
_NEGLIGIBLE = 1e-7  # the length of a residual that is not worth a product
_LEAST_OUTSIDE = 0.1  # mean precision outside the space, where noise would make it negative
_CLIMB_SHARE = 0.1  # enough to keep a run going, and too little to pass for its gain
_RESOLVED = 1e-15  # of the largest eigenvalue


class LowRankUpdate:
    """For a fixed S, the best axes are eigenvectors of H = S E[∇²V/ε] S, at either end.

    A step is one round of LOBPCG: it searches the axes, their residuals and their last moves. The
    runner-up at each end of the spectrum is followed too, so that it can displace an axis.
    """

    def __init__(self, target: Target, sampling: Sampling, rng: np.random.Generator) -> None:
        self.sampling = sampling
        self._target = target
        self._rng = rng
        self._guards: Tall | None = None
        self._moves: list[Tall] = []
        self._last: Array | None = None

    def __call__(
        self, sample: Sample, mean: Array, cov: Whitened, hints: list[Tall], caution: float
    ) -> tuple[Whitened, Report]:
        rank = cov.rank
        H = Curvature(self._target, sample, mean, cov, self._rng)
        V, followed, compressed, noise = self._compress(H, cov, hints)
        deviations = np.sqrt(_padded(cov.variances, V.cols))
        whitened = small.symmetrize(deviations[:, None] * compressed * deviations)

        ratios, turn = small.eigh(whitened)
        if ratios[0] < -_ABYSS and ratios[-1] < 0.0:
            raise Unbounded
        ratios = _positive(ratios)
        variances, vectors = gram_spectrum(deviations[:, None] * turn / np.sqrt(ratios))
        precisions = 1.0 / variances
        current = small.from_spectrum(ratios, turn[rank:])
        unseen = cov.dim - V.cols
        outside = (
            max(cov.dim - rank - np.trace(current), _LEAST_OUTSIDE * unseen) if unseen else 0.0
        )
        keep, rest = _select(precisions, outside, cov.dim, rank)

        before = ratios.sum() - np.log(cov.variances).sum()
        after = rank + np.log(precisions[keep]).sum() + precisions[rest].sum()
        gain = 0.5 * abs(float(before - after))
        guards = np.unique(np.r_[rest[:1], rest[-1:]])
        if unseen and followed > rank:
            # A direction that is still climbing out of the bulk has yet to show in the gain.
            were = _positive(small.eigh(current[: followed - rank, : followed - rank])[0])
            climb = worth(precisions[guards]).sum() - worth(were).sum()
            gain += _CLIMB_SHARE * max(float(climb), 0.0)
        report = Report(gain, noise)

        wanted = small.from_spectrum(_limited(-np.log(ratios)), turn)[:rank, :rank]
        fraction = caution * self.sampling.fraction(self._last, wanted.ravel(), report)
        old = deviations[:, None] * vectors[:, keep]
        new, rotation, last = _part_way(old, variances[keep], self.sampling, fraction)
        self._last = last.ravel()

        axes = qr(V @ (vectors[:, keep] @ rotation))[0]
        if unseen:
            moves = vectors[:, np.r_[keep, guards]]
            moves[:followed] = 0.0
            moves = moves[:, np.abs(moves).max(axis=0) > _NEGLIGIBLE]
            self._moves = [(V @ moves).stored()] if moves.size else []
            self._guards = (V @ vectors[:, guards]).stored() if guards.size else None
        return replace(cov, basis=axes, variances=bounded(new)), report

    def _compress(
        self, H: Curvature, cov: Whitened, hints: list[Tall]
    ) -> tuple[Tall, int, Array, float]:
        """The search space V, how many of its columns were followed, VᵀH V, and the noise."""
        V, rank = tall(cov.basis), cov.rank
        if is_affordable(self._target, cov) or cov.dim - rank <= max(_WHOLE_SPACE, rank):
            V = tall(share(np.linalg.qr(whole(cov.basis), mode="complete")[0], cov.dim))
        elif self._guards is not None:
            V = widened(V, self._guards)
        variances = _padded(cov.variances, V.cols)
        image, error = H.apply(V, variances)
        with Sweep(cov.dim) as sweep:
            stored = tall(sweep.store(image))
            core, image_gram = sweep.inner(V, image), sweep.inner(image, image)
            error_inside = sweep.inner(tall(cov.basis), error)[:, :rank]
            error_squares = sweep.column_dots(error, error)[:rank]
        image = stored
        del error
        inside = small.symmetrize(np.sqrt(cov.variances)[:, None] * error_inside)
        across = max(float(error_squares.sum() - np.square(error_inside).sum()), 0.0)
        noise = 0.25 * float(np.square(inside).sum()) + 0.5 * across
        if V.cols == cov.dim:
            return V, V.cols, core / np.sqrt(variances), noise

        residual = image - V @ core
        squares = image_gram.diagonal() - np.square(core).sum(axis=0)
        if np.any(squares < HALF_DIGITS * image_gram.diagonal()):
            squares = column_dots(residual, residual)
        useful = np.eye(V.cols)[:, squares > _NEGLIGIBLE**2]
        candidates = ([residual @ useful] if useful.size else []) + self._moves + hints
        W = new_directions(V, hstack(candidates)) if candidates else None
        if W is None:
            return V, V.cols, core / np.sqrt(variances), noise
        space = hstack([V, W])
        left = np.vstack([core, inner(W, image)]) / np.sqrt(variances)
        del image, residual, candidates
        self._moves = []  # which makes room for the products
        return space, V.cols, np.hstack([left, inner(space, H.apply(W, np.ones(W.cols))[0])]), noise


def _padded(variances: Array, size: int) -> Array:
    return np.r_[variances, np.ones(size - len(variances))]


def _positive(ratios: Array) -> Array:
    """Where the target is flat or concave, the variance is to grow by a finite factor."""
    ratios = np.where(ratios > 0.0, ratios, 1.0 / GROWTH)
    return np.maximum(ratios, max(LOOSE_ROUNDING, _RESOLVED * float(ratios.max())))


def _limited(log_factors: Array) -> Array:
    return np.clip(log_factors, -math.log(SHRINKAGE), math.log(GROWTH))


def _select(precisions: Array, outside: float, dim: int, rank: int) -> tuple[Array, Array]:
    """The sorted precisions to keep and to merge, for the least KL divergence at the best level.

    `outside` is the sum of those that are not listed. The merged ones are always a run.
    """
    count = len(precisions)
    first = 0
    if count > rank:
        runs = np.lib.stride_tricks.sliding_window_view(precisions, count - rank)
        levels = (runs.sum(axis=1) + outside) / (dim - rank)
        first = int(np.argmin((dim - rank) * np.log(levels) - np.log(runs).sum(axis=1)))
    rest = np.arange(first, first + count - rank)
    return np.setdiff1d(np.arange(count), rest), rest


def _part_way(
    old: Array, wanted: Array, sampling: Sampling, fraction: float
) -> tuple[Array, Array, Array]:
    """A point on the geodesic from oldᵀ old to diag(wanted).

    Returns its spectrum, and the logarithm of the whole way in its own eigenvectors.
    """
    deviations = np.sqrt(wanted)
    excess, turn = gram_spectrum(np.linalg.qr(old / deviations)[1].T)
    logs = _limited(-np.log(excess))
    roots = np.sqrt(excess) * np.exp(0.5 * sampling.partly(logs, fraction))
    factor = deviations[:, None] * turn * roots
    values, vectors = gram_spectrum(factor)
    return values, vectors, small.from_spectrum(logs, (vectors / np.sqrt(values)).T @ factor)
