"""Communicators that are freed, processes that end, and threads, under plain `mpiexec python`."""

import textwrap

import pytest

from split_states.launch import MARKS, launch

pytestmark = MARKS
HEAD = """
import sys, threading, time
import numpy as np, lrpd
from mpi4py import MPI

WORLD = MPI.COMM_WORLD

def identity(comm=WORLD):
    return lrpd.FA.identity(60, 2, rng=0, rows=lrpd.mpi.Rows(60, comm))

def refused(call, words):
    try:
        call()
    except (RuntimeError, ValueError) as error:
        return words in str(error)
"""


def run(processes, code, *before):
    return launch(processes, *before, "-c", HEAD + textwrap.dedent(code), timeout=60)


def succeeds(processes, code):
    done = run(processes, code)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_our_communicator_is_freed_with_its_owner():
    """MPICH has 2,048 of them."""
    code = """
        kept = []
        for _ in range(2100):
            kept.append(lrpd.mpi.Rows(60, comm := WORLD.Dup()))
            comm.Free()
        assert refused(lambda: lrpd.FA.identity(60, 2, rows=kept[-1]), "freed")
        assert refused(lambda: lrpd.mpi.Rows(60, comm), "freed")
        print(round(identity().trace()), end="")
    """
    assert succeeds(2, code) == "6060"


def test_a_call_after_finalize_is_a_python_error():
    code = """
        P = identity()
        MPI.Finalize()
        assert refused(P.trace, "Finalize") and refused(identity, "Finalize")
        print(len(P.U), end="")
    """
    assert succeeds(2, code) == "3030"


def test_a_process_may_go_on_alone_after_the_others_have_ended():
    code = """
        identity().trace()
        if WORLD.rank == 1:
            MPI.Finalize()
        elif WORLD.rank == 0:
            time.sleep(4)
            print("done")
    """
    assert succeeds(3, code) == "done\n"


@pytest.mark.parametrize(
    ("ending", "others", "message"),
    [
        ("open('no-such-file')", "P.trace()", "no-such-file"),
        ("open('no-such-file')", "WORLD.Barrier()", "no-such-file"),
        ("sys.exit(0)", "P.trace()", "process 1 has ended"),
        ("MPI.Finalize(); sys.exit(0)", "P.trace()", "process 1 has ended"),
    ],
)
def test_the_job_ends_when_one_process_does(ending, others, message):
    done = run(2, f"P = identity()\nif WORLD.rank:\n    {ending}\n{others}")
    assert done.returncode != 0
    assert message in done.stderr


def test_mpi4py_still_aborts_the_job_after_an_exit():
    code = "identity()\nif WORLD.rank:\n    sys.exit(7)\nWORLD.Barrier()"
    assert run(2, code, "-m", "mpi4py").returncode != 0


THREADS = """
        def in_threads(*calls):
            results = {}
            def work(n):
                results[n] = calls[n]()
            threads = [threading.Thread(target=work, args=[n]) for n in range(len(calls))]
            [thread.start() for thread in threads], [thread.join() for thread in threads]
            return [results[n] for n in range(len(calls))]
"""


def test_threads_may_take_turns_or_have_a_communicator_each():
    code = """
        P, Q = identity(), identity(WORLD.Dup())
        assert np.allclose([*in_threads(P.trace), P.trace()], 60)
        repeated = lambda P: lambda: [P.trace() for _ in range(50)]
        print(np.allclose(in_threads(repeated(P), repeated(Q)), 60), end="")
    """
    assert succeeds(2, THREADS + code) == "TrueTrue"


def test_a_thread_may_end_sooner_on_one_process():
    code = """
        def work(P, wait, linger):
            def timed():
                time.sleep(wait)
                return P.trace(), time.sleep(linger)
            return timed

        first, second = work(identity(), 0, 0.4 * WORLD.rank), work(identity(WORLD.Dup()), 0.2, 0)
        print([round(trace) for trace, _ in in_threads(first, second)], end="")
    """
    assert succeeds(2, THREADS + code) == 2 * "[60, 60]"


@pytest.mark.parametrize("lag", [0.0, 0.5])
def test_two_threads_on_one_communicator_are_refused(lag):
    """With a lag, each process lets another thread in first."""
    code = f"""
        P, both = identity(), threading.Barrier(2)

        def repeated(n):
            def work():
                both.wait()
                time.sleep({lag} * (n == WORLD.rank))
                calls = range(1 if {lag} else 10**6)
                return refused(lambda: [P.trace() for _ in calls], "two threads")
            return work

        print(all(in_threads(repeated(0), repeated(1))), end="")
        assert np.isclose(identity().trace(), 60)
    """
    assert succeeds(2, THREADS + code) == "TrueTrue"
