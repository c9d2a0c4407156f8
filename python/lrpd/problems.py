"""Ready-made models, for examples, tests and benchmarks."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ._types import Seed
from .arguments import checks
from .arguments.checks import real_array
from .linalg.precision import CACHED_ENTRIES
from .models.model import ContinuousModel, DiscreteModel
from .operators.expressions import Diagonal, Gram

__all__ = ["advection", "brownian", "heat", "local_noise", "swarm"]


def swarm(dim: int = 200, *, rng: Seed = 0) -> ContinuousModel:
    """Build the paper's swarm: agents in the plane, driven by their controls and by noise.

    Each agent measures the position of one other relative to its own, and the first also has a
    GPS, so C is sparse with dim + 2 rows. N = 2 I, and Q is diagonal with values around 1.

    Parameters
    ----------
    dim : int, default 200
        Twice the number of agents: even, and at least 4.
    rng : int or numpy.random.Generator, default 0
        Picks whom each agent sees, and Q.

    Returns
    -------
    ContinuousModel
        With A = 0 and B = I.

    Examples
    --------
    >>> import lrpd
    >>> lrpd.problems.swarm(20).C.shape
    (22, 20)
    """
    dim = checks.count(dim, "dim", least=4)
    if dim % 2:
        raise ValueError(f"dim must be even, two coordinates for each agent, but is {dim}")
    generator = checks.generator(rng)
    agents = dim // 2
    seen = (np.arange(agents) + generator.integers(1, agents, agents)) % agents
    own = np.arange(dim)
    rows = np.r_[own, own, dim, dim + 1]
    columns = np.r_[own, 2 * seen[own // 2] + own % 2, 0, 1]
    values = np.r_[np.full(dim, -1.0), np.ones(dim + 2)]
    C = scipy.sparse.csr_array((values, (rows, columns)), shape=(dim + 2, dim))
    return ContinuousModel(Q=generator.uniform(0.1, 1.9, dim), C=C, N=2.0, B=1.0)


def brownian(*, noise: float = 1.0, sensor_noise: float = 1.0) -> ContinuousModel:
    """Build a Brownian motion of any dimension, with every coordinate observed.

    The covariance tends to √(noise · sensor_noise) I.

    Parameters
    ----------
    noise : float, default 1.0
        Q = `noise` · I.
    sensor_noise : float, default 1.0
        N = `sensor_noise` · I.

    Returns
    -------
    ContinuousModel
        It takes its dimension from the covariance that it is used with.

    Examples
    --------
    >>> import lrpd
    >>> model = lrpd.problems.brownian(noise=9.0)
    >>> round(float(lrpd.steady_state(model, lrpd.PPCA.identity(10, 2, rng=0)).s), 2)
    3.0
    """
    Q = checks.non_negative(noise, "noise")
    return ContinuousModel(Q=Q, C=1.0, N=checks.positive(sensor_noise, "sensor_noise"))


def heat(
    shape: int | tuple[int, ...] = 100, *, diffusivity: float = 0.1, sensors: int = 3
) -> ContinuousModel:
    """Build the heat equation in the unit interval, square or cube, held at zero on the boundary.

    Q = I and N = 0.1 I.

    Parameters
    ----------
    shape : int or tuple of int, default 100
        The number of grid points along each axis.
    diffusivity : float, default 0.1
        The factor of the Laplacian in A.
    sensors : int, default 3
        The number of point sensors, which are spread evenly along the diagonal.

    Returns
    -------
    ContinuousModel
        With a state for each grid point, and a sparse A.

    Examples
    --------
    >>> import lrpd
    >>> lrpd.problems.heat((8, 8)).C.shape
    (3, 64)
    """
    sides = [checks.count(side, "shape") for side in np.atleast_1d(shape)]
    if not sides:
        raise ValueError("shape is empty; give the number of grid points along at least one axis")
    sensors = checks.count(sensors, "sensors")
    second = {-1: 1.0, 0: -2.0, 1: 1.0}
    A = sum((n + 1) ** 2 * _stencil(sides, axis, second) for axis, n in enumerate(sides))
    along = np.arange(1, sensors + 1) / (sensors + 1)
    cells = np.ravel_multi_index([(along * n).astype(int) for n in sides], sides)
    rate = checks.positive(diffusivity, "diffusivity")
    return ContinuousModel(rate * A, 1.0, _point_sensors(cells, math.prod(sides)), 0.1)


def advection(side: int = 50, *, sensors: int | None = None, rng: Seed = 0) -> DiscreteModel:
    """Build the model of a tracer that drifts, spreads and decays on a periodic grid.

    F is a five-point upwind stencil. The noise is the sum of eight long waves and of white noise,
    with variances 0.08 and 0.01 in each cell. N = 0.01 I.

    Parameters
    ----------
    side : int, default 50
        The grid has side × side cells, and `side` is at least 3.
    sensors : int, optional
        The number of point sensors, in random cells. By default a tenth of the cells have one.
    rng : int or numpy.random.Generator, default 0
        Picks those cells.

    Returns
    -------
    DiscreteModel
        With side² states.

    Examples
    --------
    >>> import lrpd
    >>> lrpd.problems.advection(10).C.shape
    (10, 100)
    """
    side = checks.count(side, "side", least=3)
    dim = side * side
    sensors = max(dim // 10, 1) if sensors is None else checks.count(sensors, "sensors", most=dim)
    F = _stencil([side, side], 0, {-1: 0.25, 0: 0.24, 1: 0.05}, periodic=True)
    F += _stencil([side, side], 1, {-1: 0.15, 0: 0.24, 1: 0.05}, periodic=True)
    x, y = 2.0 * np.pi / side * np.indices((side, side)).reshape(2, dim)
    waves = [wave(phase) for phase in (x, y, x + y, x - y) for wave in (np.cos, np.sin)]
    Q = 0.02 * Gram(np.column_stack(waves)) + Diagonal(np.full(dim, 0.01))
    cells = np.sort(checks.generator(rng).choice(dim, sensors, replace=False))
    return DiscreteModel(F, Q, _point_sensors(cells, dim), 0.01)


def local_noise(
    coordinates: ArrayLike,
    length: float,
    variances: ArrayLike = 1.0,
    *,
    period: ArrayLike | None = None,
) -> Any:
    """Build a sparse covariance for points in space, to serve as Q.

    The correlation is Wendland's function of the distance.

    Parameters
    ----------
    coordinates : (d,) or (d, n) array_like
        The points.
    length : float
        The correlation is zero from twice this distance. At it, the correlation is about 0.2 in two
        or three dimensions, and 0.3 in one.
    variances : float or (d,) array_like, default 1.0
        The variance at each point.
    period : float or (n,) array_like, optional
        Wraps the axes around. It must be at least 4 · `length`, and the coordinates must then lie
        in [0, period).

    Returns
    -------
    scipy.sparse matrix
        The covariance, (d, d), in CSR format.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> Q = lrpd.problems.local_noise(np.arange(4.0), length=1.0)
    >>> Q.toarray()[0].round(2).tolist()
    [1.0, 0.31, 0.0, 0.0]
    """
    points = np.asarray(real_array(coordinates, "coordinates"), np.float64)
    points = checks.matrix(points[:, None] if points.ndim == 1 else points, "coordinates", "(d, n)")
    checks.require_finite(points, "coordinates")
    (dim, axes), reach = points.shape, 2.0 * checks.positive(length, "length")
    deviations = np.sqrt(checks.variances(variances, "variances", dim))
    box = None if period is None else checks.vector(period, "period", axes)
    if box is not None and not (
        np.all((points >= 0.0) & (points < box)) and box.min() >= 2.0 * reach
    ):
        raise ValueError("period must be at least 4 · length, with coordinates in [0, period)")
    tree, strips, power = scipy.spatial.cKDTree(points, boxsize=box), [], axes // 2 + 3
    for first in range(0, dim, CACHED_ENTRIES):
        near = scipy.spatial.cKDTree(points[first : first + CACHED_ENTRIES], boxsize=box)
        pairs = near.sparse_distance_matrix(tree, reach, output_type="ndarray")
        pairs = pairs[pairs["v"] < reach]
        rows, cols, r = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32), pairs["v"] / reach
        scales = deviations[first + rows] * deviations[cols]
        values = (1.0 - r) ** power * (power * r + 1.0) * scales
        strips.append(scipy.sparse.csr_array((values, (rows, cols)), (near.n, dim)))
    return scipy.sparse.vstack(strips, format="csr")


def _stencil(
    sides: list[int], axis: int, weights: dict[int, float], *, periodic: bool = False
) -> Any:
    """The matrix that weighs each grid point's neighbours along one axis."""
    sparse: Any = scipy.sparse
    n, eye = sides[axis], sparse.eye_array
    if periodic:
        weights = weights | {1 - n: weights[1], n - 1: weights[-1]}
    line = sum(weight * eye(n, k=offset) for offset, weight in weights.items())
    before, after = eye(math.prod(sides[:axis])), eye(math.prod(sides[axis + 1 :]))
    return sparse.kron(sparse.kron(before, line, "csr"), after, "csr")


def _point_sensors(cells: Any, dim: int) -> Any:
    count = len(cells)
    return scipy.sparse.csr_array((np.ones(count), cells, np.arange(count + 1)), (count, dim))
