"""What runs under mpiexec: `python on_processes.py NAME ARGUMENT...`. It fails by raising."""

import contextlib
import gc
import io
import os
import signal
import sys
import tracemalloc
import warnings
import weakref
from pathlib import Path

import numpy as np
import pytest
import scenarios
import scipy.sparse as sp
from mpi4py import MPI
from scenarios import D, Split

import lrpd
import lrpd.mpi
from lrpd.linalg.draws import uniform
from lrpd.linalg.sweep import inner
from lrpd.linalg.tall import tall
from lrpd.operators.split import OwnRows, SplitSparse
from lrpd.processes import transport
from lrpd.processes.agreement import shared
from lrpd.processes.array import DistributedArray
from lrpd.processes.layout import Halo, RowLayout

WORLD = MPI.COMM_WORLD
COUNTS = {1: [D], 2: [33, 57], 3: [39, 0, 51], 4: [3, 51, 0, 36]}[WORLD.size]
ROWS = lrpd.mpi.Rows(D, counts=COUNTS)
SPLIT, WHOLE, IS_LAST = Split(ROWS), Split(), WORLD.rank == WORLD.size - 1


def assert_close(found, wanted, name=""):
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, 0, 1e-8 * np.abs(b).max(), err_msg=name)


def agreement(word=""):
    names = [name for name in scenarios.SCENARIOS if word in name]
    assert names
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = {name: scenarios.run(name, SPLIT) for name in names}
        for name, first in WORLD.bcast(found).items():
            assert all(map(np.array_equal, found[name], first)), name
        for name in names[WORLD.rank :: WORLD.size]:
            assert_close(found[name], scenarios.run(name, WHOLE), name)


def small_results():
    def rounded_here(x):
        if WORLD.rank == x:
            raise np.linalg.LinAlgError
        return np.full(WORLD.rank + 1, 5.0 + WORLD.rank)

    with ROWS.__rows__.channel.together(inside=True):
        assert shared(rounded_here)(1).tolist() == [5.0]
        with pytest.raises(np.linalg.LinAlgError):
            shared(rounded_here)(0)
        assert inner(X := tall(np.full((2, 1), 1.0 + WORLD.rank)), X) == 2.0
    assert len(shared(rounded_here)(-1)) == WORLD.rank + 1

    P = scenarios.covariance(SPLIT, lrpd.PPCA)
    nearly = lrpd.PPCA(P.U, P.R * (1.0 + 1e-15 * WORLD.rank), 0.3, rows=ROWS)
    assert np.array_equal(nearly.R, P.R)
    with pytest.raises(ValueError, match="R must be the same"):
        lrpd.PPCA(P.U, P.R * (1.0 + 1e-9 * WORLD.rank), 0.3, rows=ROWS)


def long_messages(size, piece=transport._MESSAGE_BYTES):
    size, transport._MESSAGE_BYTES = int(size), int(piece)
    whole = lrpd.mpi.Rows(size + 1, counts=[size, 1]).gather(
        np.resize(np.arange(251, dtype=np.uint8), 1 if IS_LAST else size)
    )
    assert len(whole) == size + 1
    assert whole[-3:].tolist() == [(size - 2) % 251, (size - 1) % 251, 0]
    agreement("online-FA")


def errors():
    (model, ys), prior = scenarios.discrete(SPLIT, "points"), scenarios.prior(SPLIT, lrpd.FA)
    C, N, *_ = scenarios.sensors(SPLIT, "points")
    spoiled = np.where(IS_LAST, np.nan, prior.mean)
    with pytest.raises(ValueError, match="mean"):
        lrpd.Gaussian(spoiled, prior.cov)
    with pytest.raises(ValueError, match="ys"):
        lrpd.kalman_filter(model, prior, np.where(IS_LAST, np.inf, ys))
    with pytest.raises(ValueError, match="Q"):
        lrpd.DiscreteModel(1.0, np.ones(len(spoiled) + IS_LAST), C, N, rows=ROWS)
    with pytest.raises((RuntimeError, ValueError)):
        lrpd.kalman_filter(model, prior, ys[: 3 + IS_LAST])

    flow, differing = scenarios.continuous(SPLIT, "dense")[0], [0.0, 1.0 + IS_LAST]
    for name, call in {
        "times": lambda: lrpd.simulate(flow, prior, 2, times=differing, rng=0),
        "dt": lambda: lrpd.KalmanFilter(flow, prior).predict(differing[1]),
        "t_span": lambda: lrpd.solve_riccati(flow, prior.cov, differing),
        "N": lambda: lrpd.DiscreteModel(1.0, 1.0, flow.C, np.full(3, differing[1]), rows=ROWS),
    }.items():
        with pytest.raises(ValueError, match=f"{name} must be the same"):
            call()

    def failing(result):
        def function(*args):
            if IS_LAST:
                raise KeyError("the caller's own")
            return result(*args)

        return function

    with pytest.raises(KeyError, match="caller's own"):
        lrpd.kalman_filter(
            lrpd.DiscreteModel(failing(lambda _: 0.9), 1.0, C, N, rows=ROWS), prior, ys
        )
    with pytest.raises(KeyError, match="caller's own"):
        lrpd.fit_gaussian(failing(lambda X: X), prior)
    with pytest.raises(KeyError, match="caller's own"):
        lrpd.solve_riccati(flow, prior.cov, [0.0, 0.1], callback=failing(lambda *_: False))
    with pytest.raises(NotImplementedError, match="one process"):
        lrpd.steady_state(flow, prior.cov)
    with pytest.raises(ValueError, match="not split"):
        lrpd.kalman_filter(model, scenarios.prior(WHOLE, lrpd.FA), ys)

    kf = lrpd.KalmanFilter(model, prior)
    with pytest.raises(ValueError, match="y"):
        kf.update(np.where(IS_LAST, np.inf, ys[0]))
    assert np.array_equal(kf.state.mean, prior.mean)
    agreement("online-FA")


def one_voice():
    (model, ys), prior = scenarios.discrete(SPLIT, "points"), scenarios.prior(SPLIT, lrpd.FA)
    with contextlib.redirect_stderr(io.StringIO()) as bar:
        lrpd.kalman_filter(model, prior, ys, progress=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lrpd.fit_gaussian(lambda X: X**3, prior, max_gradients=200, rng=0)
    assert bool(bar.getvalue()) == bool(caught) == (WORLD.rank == 0)


def vast_numbers():
    """Global numbers pass 2³¹. The first process only claims its rows, which no test could fill."""
    vast, rank = 2**32, WORLD.rank
    row_layout = lrpd.mpi.Rows(vast + 7, counts=[vast, 3, 4]).__rows__
    halo = Halo(row_layout, vast + np.array([[1, 6], [4], [0, 2]][rank]))
    values = (row_layout.first + halo.sent).astype(float)
    assert np.array_equal(halo.fill(values, np.empty(len(halo.wanted))), halo.wanted)

    # The other two go on alone, as the last rows of that state.
    comm = WORLD.Split(rank > 0)
    if rank:
        row_layout = RowLayout(lrpd.mpi.Rows(7, comm).__rows__.channel, [3, 4])
        row_layout.first, row_layout.ends = row_layout.first + vast, row_layout.ends + vast
        own = np.arange(row_layout.held) + row_layout.first
        entries = (
            np.ones(row_layout.held),
            vast + (own - vast + 3) % 7,
            np.arange(row_layout.held + 1),
        )
        shift = SplitSparse.of_rows(
            OwnRows(sp.csr_array(entries, (row_layout.held, vast + 7)), (row_layout, row_layout))
        )
        moved = shift.apply(tall(DistributedArray.of(own.astype(float), row_layout, 0))).new_array()
        assert np.array_equal(np.asarray(moved)[:, 0], entries[1])
        far, near = (uniform(rows, 2, None).new_array() for rows in (row_layout, 7))
        assert not np.isin(np.asarray(far), near).any()


def saved_objects(s):
    objects = {}
    for kind in ("straddling", "dense", "all"):
        model, ys = scenarios.discrete(s, kind)
        objects[kind] = kf = lrpd.KalmanFilter(
            model, scenarios.prior(s, lrpd.BlockFA if kind == "all" else lrpd.FA)
        )
        for y in ys[:3]:
            kf.update(y)
            kf.predict()
    kept = np.flatnonzero(np.arange(D)[s.own] % 7 == 0)
    objects["estimates"] = lrpd.kalman_smoother(model, scenarios.prior(s, lrpd.PPCA), ys)
    objects["some"] = lrpd.kalman_filter(model, scenarios.prior(s, lrpd.PPCA), ys, components=kept)
    flow = scenarios.continuous(s, "points")[0]
    objects["solution"] = lrpd.solve_riccati(flow, scenarios.covariance(s, lrpd.FA), [0.0, 0.1])
    Q = lrpd.Gram(scenarios.draw(0, D, 2)[s.own]) + lrpd.Diagonal(scenarios.variances(0)[s.own])
    objects["model"] = lrpd.ContinuousModel(scenarios.ring(-1, 0.5, 0.2)[s.own], Q, rows=s.rows)
    return objects


def carried_on(s, name, obj):
    if name == "some":
        return [np.hstack([obj.means] if s.rows is None else WORLD.allgather(obj.means))]
    if name == "estimates":
        return *scenarios.estimates(s, obj), s.dense(obj.final.cov)
    if name == "solution":
        return [s.dense(P) for P in obj.covariances]
    if name == "model":
        return [s.dense(lrpd.solve_riccati(obj, scenarios.covariance(s, lrpd.FA), [0, 0.1]).final)]
    obj.update(scenarios.discrete(s, name)[1][3])
    obj.predict()
    return s.gather(obj.state.mean), s.gather(obj.variances), obj.loglik


def save(folder):
    for name, obj in saved_objects(SPLIT).items():
        lrpd.save(Path(folder, name), obj)


def save_for_later_releases(folder):
    for name, obj in scenarios.checkpointed(SPLIT).items():
        lrpd.save(Path(folder, name), obj)


def load_from_earlier_release(folder):
    for name in ("Gaussian", "KalmanFilter"):
        split, whole = (lrpd.load(Path(folder, name), rows=s.rows) for s in (SPLIT, WHOLE))
        assert np.array_equal(SPLIT.gather(split.mean), whole.mean)
    assert_close(carried_on(SPLIT, "straddling", split), carried_on(WHOLE, "straddling", whole))


def save_one(path):
    lrpd.save(path, scenarios.covariance(SPLIT, lrpd.FA))


def save_whole(folder):
    for name, obj in saved_objects(WHOLE).items():
        lrpd.save(Path(folder, name), obj)


def load(folder):
    for name, obj in saved_objects(WHOLE).items():
        wanted = carried_on(WHOLE, name, obj)
        for s in (SPLIT, WHOLE):
            assert_close(
                carried_on(s, name, lrpd.load(Path(folder, name), rows=s.rows)), wanted, name
            )


def killed(path):
    """The last process dies while the second checkpoint is written."""
    lrpd.save(path, scenarios.covariance(SPLIT, lrpd.PPCA))
    lrpd.save(path, scenarios.covariance(SPLIT, lrpd.FA))
    if IS_LAST:
        os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
    lrpd.save(path, scenarios.covariance(SPLIT, lrpd.FA, seed=1))


def memory():
    """A process with few rows holds nothing of length d, and no array waits for the collector."""
    dim = 200_000
    rows = lrpd.mpi.Rows(dim, counts=[dim - 100, 100])
    own = np.arange(dim)[rows.slice].copy()
    shape, starts = (len(own), dim), np.arange(len(own) + 1)
    shift = sp.csr_array((np.full(len(own), 0.9), (own - 1) % dim, starts), shape)
    tracemalloc.start()
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, 3, rng=0, rows=rows))
    model = lrpd.DiscreteModel(shift, 0.1, shift[::10], 1.0, rows=rows)
    lrpd.kalman_smoother(model, prior, np.ones((3, len(own[::10]))))
    lrpd.solve_riccati(lrpd.ContinuousModel(shift, 0.1, rows=rows), prior.cov, [0.0, 0.01])
    assert (tracemalloc.get_traced_memory()[1] < 8 * dim) == IS_LAST

    gc.disable()
    seen = weakref.ref(part := DistributedArray.of(np.ones(len(own)), rows.__rows__, 0))
    part = part + 1.0
    assert seen() is None


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
