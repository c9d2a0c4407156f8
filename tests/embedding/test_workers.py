"""Other processes and other Python threads, and the same bits from all of them."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lrpd
from embedding.child import run, with_openmp

# joblib adds its own to this process's list.
METHODS = sorted({"fork", "forkserver", "spawn"} & {*multiprocessing.get_all_start_methods()})


@pytest.mark.parametrize("method", METHODS)
def test_workers_repeat_a_parent_that_has_used_threads(method):
    before, *workers, after = run(
        f"""
        import multiprocessing
        from workload import fingerprint
        before = fingerprint()
        with multiprocessing.get_context({method!r}).Pool(2) as pool:
            workers = pool.map(fingerprint, [0, 1], chunksize=1)
        print(json.dumps([before, *workers, [fingerprint(0), fingerprint(1)]]))
        """,
        OMP_NUM_THREADS="3",
    )
    assert workers == after
    assert before == after[0] != after[1]


@pytest.mark.skipif("fork" not in METHODS, reason="needs fork")
@pytest.mark.unsanitized  # a fork can catch the sanitizer's own allocator locked
def test_a_fork_while_another_thread_is_in_a_kernel():
    expected, workers = run(
        """
        import multiprocessing, threading
        from workload import problem, projection
        P, G = problem()
        expected, done = projection(P, G), threading.Event()
        def project(_):
            return projection(P, G)
        def keep_busy():
            while not done.is_set():
                projection(P, G)
        busy = threading.Thread(target=keep_busy)
        busy.start()
        with multiprocessing.get_context("fork").Pool(2, maxtasksperchild=1) as pool:
            workers = pool.map(project, range(4), chunksize=1)
        done.set()
        print(json.dumps([expected, workers]))
        """,
        OMP_NUM_THREADS="3",
    )
    assert workers == [expected] * 4


def test_python_threads_that_share_a_model_and_a_covariance_get_the_serial_result():
    together, in_turn = run(
        """
        import sys
        from concurrent.futures import ThreadPoolExecutor
        import lrpd
        from workload import DIM, problem, projection, riccati
        sys.setswitchinterval(1e-5)
        def results(mapper):
            model, (P, G) = lrpd.problems.swarm(DIM), problem()
            return list(mapper(lambda n: riccati(model, P, n) + projection(P, G), range(4)))
        with ThreadPoolExecutor(4) as pool:
            print(json.dumps([results(pool.map), results(map)]))
        """,
        OMP_NUM_THREADS="2",
    )
    assert together == in_turn
    assert len(set(together)) == 4


def test_a_kernel_lets_other_python_threads_run():
    # With so long a switch interval, the main thread runs again only when the GIL is given up.
    assert run(
        """
        import sys, threading
        import numpy as np
        from lrpd.linalg.sweep import inner; from lrpd.linalg.tall import tall
        endless = tall(np.broadcast_to(np.ones(8), (10**14, 8)))
        sys.setswitchinterval(1000)
        worker = threading.Thread(target=inner, args=(endless, endless), daemon=True)
        worker.start()
        print(json.dumps(worker.is_alive()))
        """
    )


def test_python_exits_cleanly_while_a_daemon_thread_returns_from_a_kernel():
    assert run(
        """
        import sys, threading, time, types
        import numpy as np
        from lrpd._kernels import kernels
        def keep_busy(array=np.ones(10**6)):
            while True:
                kernels.max_abs(array)
        class SlowExit:
            def __del__(self, sleep=time.sleep):
                sleep(0.2)
        sys.modules["slow_exit"] = types.ModuleType("slow_exit")
        sys.modules["slow_exit"].held = SlowExit()
        worker = threading.Thread(target=keep_busy, daemon=True)
        worker.start()
        print(json.dumps(worker.is_alive()))
        """
    )


@with_openmp
def test_bits_depend_on_the_seed_and_the_thread_count_alone():
    code = """
        import lrpd
        from workload import DIM, fingerprint, problem, riccati
        print(json.dumps([fingerprint(), riccati(lrpd.problems.swarm(DIM), problem()[0], 5)]))
        """
    first = run(code, OMP_NUM_THREADS="3", PYTHONHASHSEED="1")
    assert run(code, OMP_NUM_THREADS="3", PYTHONHASHSEED="2", OMP_DYNAMIC="true") == first
    # Sums in another order round differently, which shows that the work above was split.
    assert run(code, OMP_NUM_THREADS="1")[0] != first[0]


def test_threads_take_turns_on_one_filter():
    dim, updates = 5000, 20
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, 2, rng=0))
    kf = lrpd.KalmanFilter(lrpd.DiscreteModel(1.0, 0.0, 1.0, 1.0), prior)

    def work(_):
        for _ in range(updates):
            kf.update(np.ones(dim))
            kf.predict()
            seen = pickle.loads(pickle.dumps(kf))
            np.testing.assert_allclose(seen.mean, 1.0 - seen.variances)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    np.testing.assert_allclose(1.0 / kf.variances, 1 + 3 * updates)
    assert kf.time == 3 * updates
