"""`fill_gaps`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._progress import progress_bar
from .._types import Seed
from ..arguments import checks
from ..arguments.results import Labelling
from ..covariance.fa import FA
from ..covariance.gaussian import Gaussian, with_labels
from ..filtering.estimates import Estimates
from ..linalg.roots import quick_root
from .readings import Readings, Standard
from .search import Search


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
        root = quick_root(shared_weight * found.path.covariances[-1])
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
