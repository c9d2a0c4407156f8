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
    """The paper's swarm: dim / 2 agents in the plane, driven by their controls and by noise.

    Each agent measures the position of one other relative to its own, and the first also has a
    GPS, so C is sparse with dim + 2 rows. N = 2 I, and Q is diagonal with values around 1.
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
    """A Brownian motion of any dimension, with every coordinate observed.

    Q = `noise` · I and N = `sensor_noise` · I, and the covariance tends to the square root of
    their product, times I.
    """
    Q = checks.non_negative(noise, "noise")
    return ContinuousModel(Q=Q, C=1.0, N=checks.positive(sensor_noise, "sensor_noise"))


def heat(
    shape: int | tuple[int, ...] = 100, *, diffusivity: float = 0.1, sensors: int = 3
) -> ContinuousModel:
    """Diffusion in the unit interval, square or cube, held at zero on the boundary.

    `shape` counts the grid points along each axis. Q = I, N = 0.1 I, and the point sensors are
    spread evenly along the diagonal.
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
    """A tracer that drifts, spreads and decays on a periodic grid of side × side cells.

    F is a five-point upwind stencil. The noise is the sum of eight long waves and of white noise,
    with variances 0.08 and 0.01 in each cell. The point sensors lie in random cells, a tenth of
    them by default, and N = 0.01 I.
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
    """A sparse covariance for points with these `coordinates`, (d,) or (d, n), to serve as Q.

    The correlation is Wendland's function of the distance. It is about 0.2 at `length`, and zero
    from twice that. `period` wraps the axes around, and coordinates must then lie in [0, period).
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
