"""States that are split over MPI processes. It needs mpi4py, which the extra `mpi` adds."""

from __future__ import annotations

import builtins
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._kernels import kernels, share_cores, usable_cores
from ._types import Array
from .arguments import checks
from .linalg.rows import share_allowance, whole
from .processes.agreement import same_everywhere, share_in_place
from .processes.boundary import collective, inward
from .processes.channel import require_running
from .processes.layout import RowLayout
from .processes.lifetime import channel_of

__all__ = ["Rows"]


class Rows:
    """The split of the states over MPI processes, which all build it together.

    Unless `OMP_NUM_THREADS` is set, the processes on one machine share its cores.

    Parameters
    ----------
    dim : int
        The number of states, d.
    comm : mpi4py.MPI.Intracomm, optional
        The processes, by default `COMM_WORLD`.
    counts : sequence of int, optional
        How many consecutive states each process holds. By default the split is even.

    Examples
    --------
    >>> import lrpd
    >>> rows = lrpd.mpi.Rows(100)
    >>> P = lrpd.FA.identity(100, 2, rng=0, rows=rows)
    >>> rows.gather(P.diagonal()).shape
    (100,)
    """

    def __init__(self, dim: int, comm: Any = None, *, counts: Sequence[int] | None = None) -> None:
        mpi = _mpi()
        self._comm = mpi.COMM_WORLD if comm is None else comm
        checks.instance(self._comm, "comm", mpi.Intracomm, "an mpi4py intracommunicator")
        require_running(mpi)
        if self._comm == mpi.COMM_NULL:
            raise ValueError("comm is null or has been freed; pass one that holds this process")
        channel = channel_of(self._comm, mpi, _prepare)
        with channel.together(inside=True):
            counts = _checked_counts(checks.count(dim, "dim"), counts, channel.size)
            self.__rows__ = RowLayout(channel, counts)
            same_everywhere(np.array(self.__rows__.counts), self.__rows__, "dim, and counts,")

    def __repr__(self) -> str:
        return f"Rows({self.dim}, counts={list(self.__rows__.counts)})"

    @property
    def dim(self) -> int:
        """The number of states on all processes together, d."""
        return int(self.__rows__)

    @property
    def slice(self) -> builtins.slice:
        """This process's states."""
        return self.__rows__.own

    @property
    def comm(self) -> Any:
        """The communicator. The package sends its own messages on a duplicate."""
        return self._comm

    @collective
    def gather(self, x: ArrayLike, axis: int = 0) -> Array:
        """Assemble the whole array on every process.

        Parameters
        ----------
        x : array_like
            This process's part.
        axis : int, default 0
            The axis of the states.

        Returns
        -------
        ndarray
            The parts, joined along `axis`.
        """
        part = np.asarray(x)
        if not part.ndim:
            raise ValueError("x must have an axis of states, but is a scalar")
        axis = checks.count(axis, "axis", least=-part.ndim, most=part.ndim - 1)
        return whole(inward(part, self.__rows__, "x", axis))


def _mpi() -> Any:
    try:
        return import_module("mpi4py.MPI")
    except ImportError:
        raise ImportError("lrpd.mpi needs mpi4py; install lrpd with the extra mpi") from None


def _prepare(comm: Any) -> None:
    kernels.share_with(share_in_place)
    neighbours = comm.Split_type(_mpi().COMM_TYPE_SHARED)
    share_cores(neighbours.allgather(usable_cores()))
    share_allowance(neighbours.Get_size())
    neighbours.Free()


def _checked_counts(dim: int, counts: Any, processes: int) -> list[int]:
    if counts is None:
        return [dim // processes + (rank < dim % processes) for rank in range(processes)]
    if np.ndim(counts) != 1 or len(counts) != processes:
        raise ValueError(f"counts must list a number for each of the {processes} processes")
    counts = [checks.count(count, "each of counts", least=0) for count in counts]
    if sum(counts) != dim:
        raise ValueError(f"counts must add up to dim={dim}, but add up to {sum(counts)}")
    return counts
