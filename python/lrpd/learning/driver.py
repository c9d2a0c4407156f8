"""`learn_model` and `fill_gaps`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._progress import progress_bar
from .._types import Array, MatrixLike, Seed
from ..arguments import checks
from ..arguments.labels import Labels
from ..arguments.observations import Row, present
from ..arguments.results import Labelling
from ..covariance.factor_analysis import FA
from ..covariance.gaussian import Gaussian, with_labels
from ..filtering.estimates import Estimates
from ..filtering.model import PreparedModel
from ..filtering.series import LabelAlignment
from ..linalg.draws import random_basis
from ..linalg.precision import SMALLEST
from ..linalg.roots import square_root
from ..linalg.tall import tall
from ..models.matrices import Matrices
from ..models.model import DiscreteModel, matrices_of
from .data import CONSTANT, LearningStats, Readings, Standard
from .em import Guess, Refinement
from .search import Search

_BATCHES = 8  # of steps, whose means show how far chance moves the mean of a persistent series
_CHANCE = 2.0  # the mean square of offsets, in their standard errors, that is taken for chance
_FIRST_SHARE = 0.3  # of the readings' variance, for the first guess of Q and of N
_FIRST_PERSISTENCE = 0.7


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """The result of `learn_model`. `kalman_filter(model, prior, ys - offset)` uses it."""

    model: DiscreteModel
    """With Q as an `FA`, and a vector for N unless that was given."""
    prior: Gaussian
    """For the first state."""
    offset: Array
    """The mean of the readings, in the shape of one step. It is NaN for a series without any."""
    stats: LearningStats
    """The course of the fit, and its error in gaps."""

    def __repr__(self) -> str:
        return f"LearnedModel({self.model!r}, rank={self.prior.cov.rank}, rmse={self.stats.rmse:g})"


def learn_model(
    ys: Any,
    rank: int,
    *,
    F: MatrixLike = None,
    C: MatrixLike = 1.0,
    N: MatrixLike = None,
    rng: Seed = 0,
    progress: bool = False,
) -> LearnedModel:
    """Fits x⁺ = F x + w, y = offset + C x + v to readings with gaps, at a cost linear in T and d.

    It finds the offset, Q as an `FA` of this `rank`, a diagonal N, and F as one number. What is
    given is held fixed, and may be any matrix of a `DiscreteModel`. `ys` is as for `fill_gaps`. The
    fit stops when it no longer gains on readings that are hidden in the shapes of the gaps.
    """
    generator, readings = checks.generator(rng), Readings.of(ys)
    if C is None:
        raise ValueError("C must say what the sensors read; leave it out if they read the states")
    given = DiscreteModel(1.0 if F is None else F, 0.0, C, 1.0 if N is None else N)
    matrices, data = matrices_of(given), Standard.of(readings.values)
    if not data.columns.size:
        raise ValueError("ys has nothing to learn from: every series is constant")
    dim = matrices.dim or _states(matrices) or len(data.centres)
    prepared = PreparedModel(given, dim, rank := checks.count(rank, "rank", most=dim), 1.0)
    reads_states = np.isscalar(C) and C == 1.0
    with progress_bar(progress, "Learning", 1.0) as report:
        if reads_states and F is None and N is None:
            guess, offset, stats = _of_factors(data, rank, generator, report)
        else:
            offset = _offset(data)
            centred = _in_order(prepared, readings.values - offset, readings.labels)
            free = "F" * (F is None) + "N" * (N is None)
            guess = _first_guess(prepared, centred, F, N, generator)
            guess, stats = Refinement(centred, C, free, generator).run(guess, report)
    model, prior = guess.problem(C)
    if reads_states and "states" not in matrices.orders:
        prior = with_labels(prior, readings.labels)
    return LearnedModel(model, prior, checks.frozen(offset.reshape(readings.shape)), stats)


def _states(matrices: Matrices) -> int | None:
    """Where only functions tell."""
    shapes = (matrices.entry(name, 0).operator.shape for name in "FC")
    return next((shape[1] for shape in shapes if shape), None)


def _of_factors(
    data: Standard, rank: int, rng: np.random.Generator, report: Any
) -> tuple[Guess, Array, LearningStats]:
    found = Search(data, rng, honest=True).run(rank, report)
    model, (persistence, lasting, caution) = found.model, found.settings
    scales, offset = data.scales[data.columns], data.centres.copy()
    offset[data.columns] += scales * model.offsets
    L, typical = np.zeros((len(offset), rank)), float(np.median(scales))
    L[data.columns, : model.rank] = scales[:, None] * model.loadings
    # A series without readings is like the others, and a constant one nearly certain.
    own = (
        np.where(np.isnan(offset), typical, CONSTANT * np.where(offset == 0.0, typical, offset))
        ** 2
    )
    own[data.columns] = caution * scales**2 * model.remainders
    white = own * (1.0 - lasting)
    white[data.columns] += own[data.columns] * model.doubts
    renewed = 1.0 - persistence**2
    Q = FA.from_factor(renewed**0.5 * L, renewed * lasting * own)
    return Guess(persistence, Q, white, FA.from_factor(L, lasting * own)), offset, found.stats


def _offset(data: Standard) -> Array:
    """The means, shrunk as far as chance explains them: a wrong offset would bias every state."""
    seen, squares = data.seen, np.zeros(len(data.columns))
    for batch in np.array_split(data.values, _BATCHES):
        squares += batch.sum(axis=0) ** 2
    errors = np.sqrt(squares * _BATCHES / (_BATCHES - 1)) / seen.sum(axis=0)
    means = np.abs(data.centres[data.columns] / data.scales[data.columns])
    ratio = float(np.mean(means**2) / max(np.mean(errors**2), SMALLEST))
    offset = data.centres.copy()
    offset[data.columns] *= max(1.0 - (_CHANCE / ratio) ** 2, 0.0) if ratio else 0.0
    return offset


def _in_order(prepared: PreparedModel, values: Array, labels: Labels | None) -> Array:
    """That of the rows of C."""
    alignment = LabelAlignment(prepared.matrices)
    rows = [alignment.matched(Row(row, labels), "ys", t) for t, row in enumerate(values)]
    present(rows[0], "each step of ys", prepared.sensors(0).count)
    return np.array(rows)


def _first_guess(
    prepared: PreparedModel, ys: Array, F: MatrixLike, N: MatrixLike, rng: np.random.Generator
) -> Guess:
    """Each state gets the variance that the sensors which read it suggest."""
    counts, dim = (~np.isnan(ys)).sum(axis=0), prepared.dim
    variances = np.nansum(ys**2, axis=0) / np.maximum(counts, 1)
    variances[variances == 0.0] = np.median(variances[variances > 0.0])
    variances[(counts > 0) & ~np.nan_to_num(ys).any(axis=0)] *= CONSTANT**2
    squares = prepared.sensors(0).operators()[0].squared()
    gains = squares.apply(tall(np.ones(dim))).array()[:, 0]
    if not gains.any():
        raise ValueError("C is zero, so the readings say nothing of the states")
    logs = np.log(variances / np.where(gains > 0.0, gains, gains.max()))
    sums, weights = squares.T.apply(tall(np.stack([logs, np.ones(len(logs))], 1))).array().T
    own = np.exp(np.divide(sums, weights, out=np.full(dim, np.median(logs)), where=weights > 0.0))
    U = random_basis(dim, prepared.rank, rng)
    return Guess(
        _FIRST_PERSISTENCE if F is None else F,
        FA(U, 0.0, _FIRST_SHARE * own),
        _FIRST_SHARE * variances if N is None else N,
        FA(U, 0.0, own),
    )


def fill_gaps(
    ys: Any, rank: int | None = None, *, rng: Seed = 0, progress: bool = False
) -> Estimates:
    """Estimates every cell of a table with gaps, from patterns that it learns in the table itself.

    `ys` is (T, k) or a field with a time axis, and NaN, None or a mask marks a gap. `means` and
    `variances` have time first, and then the shape of a step. The variances are those of a reading,
    noise included. A series that is never read stays NaN, and is zero in `final`.

    The number of patterns, up to `rank`, and the variances are fitted to readings that are hidden
    in the shapes of the gaps, as `rng` picks them. `loglik` is that of the patterns with white
    noise. A round costs O(T k p² + k p³).
    """
    rank = None if rank is None else checks.count(rank, "rank")
    generator, readings = checks.generator(rng), Readings.of(ys)
    data, steps = Standard.of(readings.values), len(readings.values)
    means, variances = (np.tile(row, (steps, 1)) for row in (data.centres, 0.0 * data.centres))
    factor, own = np.zeros((len(data.centres), 1)), np.zeros(len(data.centres))
    loglik, scales = 0.0, data.scales[data.columns]
    if data.columns.size:
        with progress_bar(progress, "Filling gaps", 1.0) as report:
            found = Search(data, generator, honest=False).run(rank, report)
        model, (shared_weight, own_weight) = found.model, found.weights
        for run, part in model.predictions(data, found.path, found.settings):
            columns, units = data.columns[run], scales[run]
            means[:, columns] += units * part.means
            variances[:, columns] = units**2 * (shared_weight * part.shared + own_weight * part.own)
            own[columns] = units**2 * own_weight * part.own[-1]
        factor = np.zeros((len(own), model.rank))
        root = square_root(shared_weight * found.path.covariances[-1])
        factor[data.columns] = scales[:, None] * model.loadings @ root
        loglik = model.loglik(data, found.settings.persistence)
        loglik -= float(data.seen.sum(axis=0) @ np.log(scales))
    final = Gaussian(np.nan_to_num(means[-1]), FA.from_factor(factor, own))
    return Estimates(
        means.reshape(steps, *readings.shape),
        variances.reshape(steps, *readings.shape),
        loglik,
        with_labels(final, readings.labels),
        np.arange(steps),
        _labelling=Labelling(readings.times, readings.labels),
    )
