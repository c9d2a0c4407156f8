"""A filter on a grid that is split over processes: mpiexec -n 2 python examples/split_grid.py

A tracer drifts and spreads on a periodic grid. Each process builds its own rows alone.
"""

import sys

import numpy as np
import scipy.sparse as sp

import lrpd
import lrpd.mpi

side, steps = int(sys.argv[1]) if sys.argv[1:] else 500, 20
rows = lrpd.mpi.Rows(side * side)
cells = np.arange(rows.slice.start, rows.slice.stop)
y, x = np.divmod(cells, side)


def selecting(numbers: np.ndarray) -> sp.csr_array:
    """One row for each of the cells with these global numbers."""
    count = len(numbers)
    return sp.csr_array((np.ones(count), numbers, np.arange(count + 1)), (count, rows.dim))


stencil = {(0, 0): 0.5, (0, -1): 0.25, (0, 1): 0.05, (-1, 0): 0.1, (1, 0): 0.08}
F = sum(w * selecting((y + dy) % side * side + (x + dx) % side) for (dy, dx), w in stencil.items())
phases = 2 * np.pi / side * np.array([x, y, x + y, x - y]).T
waves = np.hstack([np.cos(phases), np.sin(phases)])
C = selecting(cells[cells % 97 == 0])  # this process's own sensors
model = lrpd.DiscreteModel(
    F, lrpd.Gram(0.1 * waves) + lrpd.Diagonal(1e-4 + 0 * x), C, 0.04, rows=rows
)
prior = lrpd.Gaussian(0.0, lrpd.FA.from_factor(waves, 1e-3, rows=rows))

truth, ys = lrpd.simulate(model, prior, steps, rng=0)
estimates = lrpd.kalman_filter(model, prior, ys)

error = rows.comm.allreduce(np.square(estimates.means - truth).sum()) / (steps * rows.dim)
stated = rows.comm.allreduce(estimates.variances.sum()) / (steps * rows.dim)
if rows.comm.rank == 0:
    print(f"{rows.dim} cells: RMSE {error**0.5:.4f}, stated {stated**0.5:.4f}")
