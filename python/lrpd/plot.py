"""Pictures of estimates and of Riccati runs. They need Matplotlib, which the extra `plot` adds."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ._types import Array
from .arguments import checks
from .arguments.checks import real_array
from .covariance.base import Covariance
from .covariance.gaussian import Gaussian
from .filtering.estimates import Estimates
from .riccati.driver import Solution

__all__ = ["estimate", "field", "history", "nis", "variance_map"]


def estimate(
    estimates: Estimates,
    component: int = 0,
    *,
    times: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Plot one component of an estimate over time, with its 95% band.

    Parameters
    ----------
    estimates : Estimates
        The result of a filter or a smoother.
    component : int, default 0
        The column of `estimates.means`.
    times : array_like, optional
        One for each row of `estimates.means`. By default the step numbers.
    truth : array_like, optional
        The true values, one for each row, to draw too.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.DiscreteModel(F=0.9, Q=0.1, C=1.0, N=0.5)
    >>> prior = lrpd.Gaussian(0.0, lrpd.FA.identity(20, 2, rng=0))
    >>> states, ys = lrpd.simulate(model, prior, 30, rng=0)
    >>> ax = lrpd.plot.estimate(lrpd.kalman_filter(model, prior, ys), 3, truth=states[:, 3])
    >>> ax.get_ylabel()
    'component 3'
    """
    checks.instance(estimates, "estimates", Estimates, "the result of a filter or a smoother")
    rows, columns = estimates.means.shape
    column = checks.count(component, "component", least=-columns, most=columns - 1)
    x = _abscissae(estimates, times)
    known = None if truth is None else checks.exact_vector(truth, "truth", rows)
    mean, band = estimates.means[:, column], 1.96 * np.sqrt(estimates.variances[:, column])
    ax = _axes(ax)
    (line,) = ax.plot(x, mean, label="estimate")
    ax.fill_between(
        x, mean - band, mean + band, color=line.get_color(), alpha=0.2, label="95% band"
    )
    if known is not None:
        ax.plot(x, known, "k--", linewidth=1, label="truth")
    ax.set(xlabel="step" if times is None else "time", ylabel=f"component {component}")
    ax.legend()
    return ax


def nis(estimates: Estimates, *, times: ArrayLike | None = None, ax: Any = None) -> Any:
    """Plot `estimates.nis` over time, with the band that holds 95% of it if the model fits.

    Parameters
    ----------
    estimates : Estimates
        The result of a filter or a smoother.
    times : array_like, optional
        One for each row of `estimates.means`. By default the step numbers.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.DiscreteModel(F=0.9, Q=0.1, C=1.0, N=0.5)
    >>> prior = lrpd.Gaussian(0.0, lrpd.FA.identity(20, 2, rng=0))
    >>> states, ys = lrpd.simulate(model, prior, 30, rng=0)
    >>> lrpd.plot.nis(lrpd.kalman_filter(model, prior, ys)).get_xlabel()
    'step'
    """
    checks.instance(estimates, "estimates", Estimates, "the result of a filter or a smoother")
    if estimates.nis is None or estimates.readings is None:
        raise ValueError("estimates has no nis, as it comes from an older file; filter again")
    x = _abscissae(estimates, times)
    count = np.where(estimates.readings, estimates.readings, np.nan)
    low, high = (scipy.special.chdtri(count, tail) / count for tail in (0.975, 0.025))
    ax = _axes(ax)
    (line,) = ax.plot(x, estimates.nis, ".", label="nis")
    # A bar for each step, since one between two gaps would have no area.
    ax.vlines(x, low, high, color=line.get_color(), alpha=0.2, linewidth=3, label="95% band")
    if np.any(estimates.nis > 5.0 * high):  # which would flatten the band
        ax.set_yscale("log")
    ax.axhline(1.0, color="k", linestyle="--", linewidth=1)
    ax.set(xlabel="step" if times is None else "time", ylabel="normalised innovation squared")
    ax.legend()
    return ax


def field(
    values: ArrayLike,
    *,
    shape: tuple[int, int] | None = None,
    coordinates: ArrayLike | None = None,
    label: str = "",
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot one value for each state as a map, with a colour bar.

    Give either `shape` or `coordinates`.

    Parameters
    ----------
    values : (d,) array_like
        The values.
    shape : (int, int), optional
        The grid on which the states lie, row by row.
    coordinates : (d, 2) array_like, optional
        The points at which the states lie.
    label : str, default ""
        The label of the colour bar.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.
    **style
        Options for Matplotlib, such as `cmap` or `vmax`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> ax = lrpd.plot.field(np.arange(12.0), shape=(3, 4), label="height")
    >>> ax.images[0].get_array().shape
    (3, 4)
    """
    given = real_array(values, "values")
    colours = checks.vector(given, "values", given.size)
    if (shape is None) == (coordinates is None):
        raise ValueError("give either shape or coordinates, to say where the states lie")
    if coordinates is None:
        sides = [checks.count(side, "each side of shape") for side in np.asarray(shape).flat]
        if len(sides) != 2 or sides[0] * sides[1] != len(colours):
            raise ValueError(
                f"shape must be two sides whose product is {len(colours)}, not {shape}"
            )
        ax = _axes(ax)
        image = ax.imshow(colours.reshape(sides), origin="lower", **style)
    else:
        points = real_array(coordinates, "coordinates")
        if points.shape != (len(colours), 2):
            raise ValueError(f"coordinates must have shape ({len(colours)}, 2), not {points.shape}")
        checks.require_finite(points, "coordinates")
        ax = _axes(ax)
        (xs, columns), (ys, rows) = (np.unique(axis, return_inverse=True) for axis in points.T)
        # A grid may have holes, such as land. Cells on one line would have no width, and of two
        # states in one cell only the last would show.
        lines = 1 < len(xs) < len(colours) and 1 < len(ys) < len(colours)
        distinct = len(np.unique(rows * len(xs) + columns)) == len(colours)
        if lines and distinct and len(xs) * len(ys) <= 10 * len(colours):
            grid = np.full((len(ys), len(xs)), np.nan)
            grid[rows, columns] = colours
            image = ax.pcolormesh(xs, ys, grid, shading="nearest", **style)
        else:
            image = ax.scatter(*points.T, c=colours, **style)
    ax.figure.colorbar(image, ax=ax, label=label)
    return ax


def variance_map(variances: ArrayLike | Covariance | Gaussian, **options: Any) -> Any:
    """Plot marginal variances as a map.

    Parameters
    ----------
    variances : (d,) array_like, Covariance or Gaussian
        The variances, or what has them.
    **options
        As in `field`. `label` defaults to "variance".

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import lrpd
    >>> ax = lrpd.plot.variance_map(lrpd.FA.identity(12, 2, rng=0), shape=(3, 4))
    >>> ax.images[0].get_array().shape
    (3, 4)
    """
    source = variances.cov if isinstance(variances, Gaussian) else variances
    values = source.diagonal() if isinstance(source, Covariance) else source
    return field(values, **{"label": "variance", **options})


def history(solution: Solution, *, errors: ArrayLike | None = None, ax: Any = None) -> Any:
    """Plot what each step of a Riccati run discarded, and its rank on a second axis.

    Parameters
    ----------
    solution : Solution
        The result of `solve_riccati`.
    errors : array_like, optional
        One for each of `solution.t`, to draw too.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import lrpd
    >>> P0 = lrpd.PPCA.identity(10, 2, rng=0)
    >>> solution = lrpd.solve_riccati(lrpd.problems.brownian(noise=4.0), P0, (0.0, 1.0))
    >>> lrpd.plot.history(solution).get_xlabel()
    'time'
    """
    checks.instance(solution, "solution", Solution, "the result of solve_riccati")
    known = None if errors is None else checks.exact_vector(errors, "errors", len(solution.t))
    stats, ax = solution.stats, _axes(ax)
    ax.plot(stats.t, stats.discarded, ".-", label="discarded in the step")
    if known is not None:
        ax.plot(solution.t, known, "o-", label="error")
    if np.any(stats.discarded > 0.0):
        ax.set_yscale("log")
    ax.set(xlabel="time", ylabel="relative to ‖P‖")
    ranks = ax.twinx()
    ranks.plot(stats.t, stats.rank, "k", drawstyle="steps-pre", linewidth=1, label="rank")
    ranks.set(ylabel="rank", ylim=(0, stats.rank.max(initial=1) + 1))
    ranks.yaxis.get_major_locator().set_params(integer=True)
    ranks.legend(handles=[*ax.lines, *ranks.lines])
    return ax


def _abscissae(estimates: Estimates, times: ArrayLike | None) -> Array:
    x, rows = estimates.steps if times is None else np.asarray(times), len(estimates.means)
    if x.shape != (rows,):
        raise ValueError(f"times must have shape ({rows},), but has shape {x.shape}")
    return x


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("lrpd.plot needs Matplotlib; run pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]
