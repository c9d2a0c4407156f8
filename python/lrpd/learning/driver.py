"""`learn_model`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._progress import progress_bar
from .._types import Array, MatrixLike, Seed
from ..arguments import checks
from ..arguments.labels import Labels
from ..arguments.observations import Row, present
from ..covariance.factor_analysis import FA
from ..covariance.gaussian import Gaussian, with_labels
from ..filtering.model import PreparedModel
from ..filtering.series import LabelAlignment
from ..linalg.draws import random_basis
from ..linalg.precision import SMALLEST
from ..linalg.tall import tall
from ..models.matrices import Matrices
from ..models.model import DiscreteModel, matrices_of
from .data import CONSTANT_STD, LearningStats, ObservationTable, Standardized, mean_squares
from .em import MonteCarloEM, Parameters
from .offset import labelled
from .outliers import without_outliers
from .search import ValidationSearch

_BATCHES = 8  # of steps, whose means give the standard error of the mean of a persistent series
_CHANCE = 2.0  # the mean square of offsets, in their standard errors, that is taken for chance
_FIRST_SHARE = 0.3  # of the data's variance, for the first guess of Q and of N
_FIRST_PERSISTENCE = 0.7


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """The result of `learn_model`. `kalman_filter(model, prior, ys - offset)` uses it."""

    model: DiscreteModel
    """With Q as an `FA`, and a vector for N unless that was given."""
    prior: Gaussian
    """For the first state."""
    offset: Array
    """The mean of the data, in the shape of one step. It is NaN for a series without any.
    In `ys - offset`, labelled data are matched by label."""
    stats: LearningStats
    """The history of the fit, and its error on held-out observations."""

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
    """Fit a linear state-space model to data with gaps.

    The model is x⁺ = F x + w, y = offset + C x + v. The offset and Q are always learned, and what
    is given stays fixed. The fit stops when it no longer improves on observations held out in the
    shapes of the gaps. Its cost is linear in T and d.

    Parameters
    ----------
    ys : array_like
        As in `fill_gaps`.
    rank : int
        The rank of Q, which is an `FA`.
    F : matrix, optional
        Any matrix of a `DiscreteModel`, as are `C` and `N`. By default it is learned as one number.
    C : matrix, default 1.0
        The sensors, which by default observe the states themselves.
    N : matrix, optional
        The covariance of v. By default it is learned as a diagonal.
    rng : int or numpy.random.Generator, default 0
        The source of the fit's random choices.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    LearnedModel
        The model, a prior, the offset, and the held-out error.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> rng = np.random.default_rng(0)
    >>> ys = np.sin(np.arange(60) / 5)[:, None] + 0.1 * rng.standard_normal((60, 4))
    >>> ys[20:25, 0] = np.nan
    >>> learned = lrpd.learn_model(ys, rank=1)
    >>> learned.model.Q.rank, learned.offset.shape
    (1, (4,))
    """
    generator, table = checks.generator(rng), ObservationTable.of(ys)
    table = replace(table, values=without_outliers(table))
    table.require_enough()
    if C is None:
        raise ValueError("C must say what the sensors observe; omit it if they observe the states")
    given = DiscreteModel(1.0 if F is None else F, 0.0, C, 1.0 if N is None else N)
    matrices, data = matrices_of(given), Standardized.of(table.values)
    if not data.columns.size:
        raise ValueError("ys has nothing to learn from: every series is constant")
    dim = matrices.dim or _states(matrices) or len(data.centres)
    prepared = PreparedModel(given, dim, rank := checks.count(rank, "rank", most=dim), 1.0)
    observes_states = np.isscalar(C) and C == 1.0
    with progress_bar(progress, "Learning", 1.0) as report:
        if observes_states and F is None and N is None:
            guess, offset, stats = _from_factor_model(data, rank, generator, report)
        else:
            offset = _offset(data)
            centred = _in_order(prepared, table.values - offset, table.labels)
            free = "F" * (F is None) + "N" * (N is None)
            guess = _first_guess(prepared, centred, F, N, generator)
            guess, stats = MonteCarloEM(centred, C, free, generator).run(guess, report)
    model, prior = guess.problem(C)
    if observes_states and "states" not in matrices.orders:
        prior = with_labels(prior, table.labels)
    return LearnedModel(model, prior, labelled(offset.reshape(table.shape), table.labels), stats)


def _states(matrices: Matrices) -> int | None:
    """The number of states, from the first values of F and C if those are functions."""
    shapes = (matrices.entry(name, 0).operator.shape for name in "FC")
    return next((shape[1] for shape in shapes if shape), None)


def _from_factor_model(
    data: Standardized, rank: int, rng: np.random.Generator, report: Any
) -> tuple[Parameters, Array, LearningStats]:
    """The dynamic factor model of the data as a state-space model, with its offset."""
    found = ValidationSearch(data, rng, calibrated=True).run(rank, report)
    model, (persistence, share, tempering) = found.model, found.hyper
    scales, offset = data.scales[data.columns], data.centres.copy()
    offset[data.columns] += scales * model.offsets
    L, typical = np.zeros((len(offset), rank)), float(np.median(scales))
    L[data.columns, : model.rank] = scales[:, None] * model.loadings
    # A series without data is like the others, and a constant one nearly certain.
    tiny = CONSTANT_STD * np.where(offset == 0.0, typical, offset)
    specific = np.where(np.isnan(offset), typical, tiny) ** 2
    specific[data.columns] = tempering * scales**2 * model.variances
    white = specific * (1.0 - share)
    white[data.columns] += specific[data.columns] * model.loading_errors
    innovation = 1.0 - persistence**2
    Q = FA.from_factor(innovation**0.5 * L, innovation * share * specific)
    start = FA.from_factor(L, share * specific)
    return Parameters(persistence, Q, white, start), offset, found.stats


def _offset(data: Standardized) -> Array:
    """The means, shrunk as far as chance explains them: a wrong offset would bias every state."""
    observed, squares = data.observed, np.zeros(len(data.columns))
    for batch in np.array_split(data.values, _BATCHES):
        squares += batch.sum(axis=0) ** 2
    errors = np.sqrt(squares * _BATCHES / (_BATCHES - 1)) / observed.sum(axis=0)
    means = np.abs(data.centres[data.columns] / data.scales[data.columns])
    ratio = float(np.mean(means**2) / max(np.mean(errors**2), SMALLEST))
    offset = data.centres.copy()
    offset[data.columns] *= max(1.0 - (_CHANCE / ratio) ** 2, 0.0) if ratio else 0.0
    return offset


def _in_order(prepared: PreparedModel, values: Array, labels: Labels | None) -> Array:
    """The table with its columns in the order of the rows of C."""
    alignment = LabelAlignment(prepared.matrices)
    rows = [alignment.matched(Row(row, labels), "ys", t) for t, row in enumerate(values)]
    present(rows[0], "each step of ys", prepared.sensors(0).count)
    return np.array(rows)


def _first_guess(
    prepared: PreparedModel, ys: Array, F: MatrixLike, N: MatrixLike, rng: np.random.Generator
) -> Parameters:
    """EM's starting point. Each state gets the variance that its sensors suggest."""
    counts, dim = (~np.isnan(ys)).sum(axis=0), prepared.dim
    variances = mean_squares(ys)
    variances[variances == 0.0] = np.median(variances[variances > 0.0])
    variances[(counts > 0) & ~np.nan_to_num(ys).any(axis=0)] *= CONSTANT_STD**2
    squares = prepared.sensors(0).operators()[0].squared()
    gains = squares.apply(tall(np.ones(dim))).array()[:, 0]
    if not gains.any():
        raise ValueError("C is zero, so the data say nothing of the states")
    logs = np.log(variances / np.where(gains > 0.0, gains, gains.max()))
    sums, weights = squares.T.apply(tall(np.stack([logs, np.ones(len(logs))], 1))).array().T
    means = np.divide(sums, weights, out=np.full(dim, np.median(logs)), where=weights > 0.0)
    specific = np.exp(means)
    U = random_basis(dim, prepared.rank, rng)
    return Parameters(
        _FIRST_PERSISTENCE if F is None else F,
        FA(U, 0.0, _FIRST_SHARE * specific),
        _FIRST_SHARE * variances if N is None else N,
        FA(U, 0.0, specific),
    )
