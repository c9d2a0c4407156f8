"""What a filter or a smoother returns, and how it is collected."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._types import Array
from ..arguments import checks
from ..arguments.labels import Labels
from ..arguments.results import Labelling
from ..covariance.gaussian import Gaussian, with_labels
from ..linalg.memory import require_memory
from ..linalg.rows import held, local
from .base import UpdateStats

_KEEP_FEWER = "keep fewer of them with every or components"


@dataclass(frozen=True, eq=False)
class Estimates:
    """The result of `kalman_filter`, `kalman_smoother`, `kalman_bucy` or `fill_gaps`."""

    means: Array
    """(T, d), or as many steps and components as were kept."""
    variances: Array
    """The marginal variances of their errors, in the same shape, whatever the form."""
    loglik: float
    """The log-density of the observations. It is exact at full rank, or if the form has lost
    nothing. Otherwise it is a biased approximation, so compare models with `fit_parameters`."""
    final: Gaussian
    """The estimate at the last step. Its covariance has the last `variances` in `FA`. Once the form
    has lost something, `PPCA` has their sum alone, and `LowRank` only its leading directions."""
    steps: Array
    """The number of the step in each row."""
    logliks: Array | None = None
    """The term of `loglik` for each kept step. This and the next three are the filter's in a
    smoother too, and None from `fill_gaps` or a file of format version 1."""
    nis: Array | None = None
    """The normalised innovation squared, over `readings`: about 1 if the model fits, and NaN for a
    step without observations."""
    inflation: Array | None = None
    """The factor by which the step's total variance was corrected or inflated."""
    readings: Array | None = None
    """The number of observed values used, without those that were missing or outside the gate."""
    iterations: int | None = None
    """Those of conjugate gradients in a smoother with `rtol`, and otherwise None."""
    _labelling: Labelling = field(default=Labelling(), repr=False)

    @property
    def __rows__(self) -> int:
        return self.final.cov.dim

    def to_xarray(self, like: Any = None) -> Any:
        """Convert to an `xarray.Dataset`.

        Times keep the labels that `ys` had. So do the states, where C is a scalar or a diagonal, or
        else they have those of the model or the prior.

        Parameters
        ----------
        like : xarray.DataArray, optional
            The shape and labels of one state. It may be larger, with NaN in just the cells that
            are no states.

        Returns
        -------
        xarray.Dataset
            The variables `mean` and `variance`, with time first.
        """
        return self._labelling.to_xarray(self.steps, like, **self._tables())

    def to_pandas(self, columns: Any = None) -> Any:
        """Convert to a `pandas.DataFrame`, labelled as by `to_xarray`.

        Parameters
        ----------
        columns : sequence, optional
            The names of the states.

        Returns
        -------
        pandas.DataFrame
            The column groups `mean` and `variance`, with a row for each step.
        """
        return self._labelling.to_pandas(self.steps, columns, **self._tables())

    def _tables(self) -> dict[str, Array]:
        shape = len(self.means), math.prod(self.means.shape[1:])
        return {"mean": self.means.reshape(shape), "variance": self.variances.reshape(shape)}

    def __repr__(self) -> str:
        return f"Estimates(means: {self.means.shape}, loglik={self.loglik:g})"


def labelling_of(estimates: Estimates) -> Labelling:
    return estimates._labelling


class Recorder:
    """Keeps the chosen components of every so many steps."""

    def __init__(self, dim: int, count: int | None, every: int | None, components: Any) -> None:
        self._every = None if every is None else checks.count(every, "every")
        self._components = _checked_components(components, held(dim))
        self._width = len(np.empty(held(dim), bool)[self._components])
        self._rows = 0
        self._notes: list[tuple[float, float, float, int]] = []
        rows = -(-(count or 0) // self._every) if self._every else 0
        self.size = 2 * rows * self._width  # numbers
        require_memory(self.size, "the estimates", _KEEP_FEWER)
        self._means, self._variances = np.empty((2, rows, self._width))

    def wants(self, n: int) -> bool:
        return self._every is not None and n % self._every == 0

    def record(self, n: int, mean: Array, variances: Array) -> None:
        mean, variances = local(mean), local(variances)
        row = n // (self._every or 1)
        if row >= len(self._means):  # the observations are a stream, whose room doubles
            require_memory(2 * (row + 1) * self._width, "more estimates", _KEEP_FEWER)
            room = np.empty((row + 1, self._width))
            self._means = np.vstack([self._means, room])
            self._variances = np.vstack([self._variances, room])
        self._means[row], self._variances[row] = mean[self._components], variances[self._components]
        self._rows = max(self._rows, row + 1)

    def note(self, n: int, stats: UpdateStats, inflation: float) -> None:
        """Keeps the statistics of the filter's steps, which must come in order."""
        if self.wants(n):
            self._notes.append((stats.loglik, stats.nis, inflation, stats.observed))

    def result(
        self, loglik: float, final: Gaussian, times: Labels | None, states: Labels | None
    ) -> Estimates:
        rows = self._rows
        steps = np.arange(rows) * (self._every or 1)
        logliks, nis, inflation, readings = np.array(self._notes[:rows]).reshape(rows, 4).T.copy()
        means, variances, counts = self._means[:rows], self._variances[:rows], readings.astype(int)
        components = None if isinstance(self._components, slice) else self._components
        labelling = Labelling(times and times.taken(steps), states, components)
        notes = logliks, nis, inflation, counts
        final = with_labels(final, states)
        return Estimates(means, variances, loglik, final, steps, *notes, _labelling=labelling)


def _checked_components(components: Any, dim: int) -> Any:
    if components is None:
        return slice(None)
    try:
        return np.arange(dim)[components].reshape(-1)
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"components must be a slice, a mask or indices into the {dim} states: {error}"
        ) from None
