"""Running out of memory, under a limit on the address space."""

import re

import pytest

from embedding.child import on_linux, run, with_openmp

pytestmark = [on_linux, pytest.mark.unsanitized]

PREAMBLE = """
        import contextlib, resource
        import numpy as np
        from threadpoolctl import threadpool_limits
        import lrpd
        from workload import DIM, live_threads, problem, projection

        @contextlib.contextmanager
        def room_for(megabytes):
            usual = resource.getrlimit(resource.RLIMIT_AS)
            with open("/proc/self/statm") as file:
                used = int(file.read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + int(megabytes * 2**20), usual[1]))
            try:
                yield
            finally:
                resource.setrlimit(resource.RLIMIT_AS, usual)

        # BLAS must have its buffers, and the kernels must not yet have their threads.
        np.ones((200, 200)) @ np.ones((200, 200))
        with threadpool_limits(1):
            P, G = problem()
            projection(P, G)
        """


def test_work_space_that_does_not_fit_is_a_memory_error():
    code = """
        try:
            with room_for(200):
                P.project(lrpd.Gram(np.broadcast_to(1.0, (DIM, 10**6))))
        except MemoryError as error:
            print(json.dumps(str(error)))
        """
    assert "bad_alloc" in run(PREAMBLE + code, OMP_NUM_THREADS="2")


@with_openmp
def test_any_shortage_gives_the_usual_bits_or_a_memory_error():
    code = """
        outcomes = []
        for megabytes in np.arange(0.25, 40, 0.75):
            try:
                with room_for(megabytes):
                    outcomes.append([projection(P, G), live_threads()])
            except MemoryError:
                outcomes.append(None)
        print(json.dumps([outcomes, projection(P, G)]))
        """
    # A fixed threshold has malloc return large blocks, so that no spare room builds up.
    outcomes, usual = run(PREAMBLE + code, OMP_NUM_THREADS="4", MALLOC_MMAP_THRESHOLD_="65536")
    finished = [outcome for outcome in outcomes if outcome]
    assert 0 < len(finished) < len(outcomes)
    assert {bits for bits, _ in finished} == {usual}
    assert min(threads for _, threads in finished) < 4  # some ran with no room for thread stacks


def test_a_call_that_cannot_fit_is_refused_before_it_starts():
    code = """
        import scipy.sparse as sp
        d, steps = 10**5, 20_000
        P = lrpd.FA.identity(d, 5, rng=0)
        prior, C, ys = lrpd.Gaussian(0.0, P), sp.eye_array(1, d, format="csr"), np.zeros(steps)
        model, varying = (lrpd.DiscreteModel(F, 1.0, C, 1.0) for F in (0.9, lambda n: 0.9))
        flow, times, few = lrpd.ContinuousModel(-1.0, 1.0), np.arange(steps), {"components": [0]}
        calls = [
            lambda: lrpd.kalman_filter(model, prior, ys),
            lambda: lrpd.kalman_smoother(model, prior, ys, **few),
            lambda: lrpd.kalman_smoother(varying, prior, ys[:200], **few),
            lambda: lrpd.kalman_smoother(model, prior, ys[:200] + np.nan, **few),
            lambda: lrpd.kalman_smoother(model, prior, ys[:100], rtol=0.1, **few),
            lambda: lrpd.sample_paths(model, prior, ys[:10], 1000),
            lambda: lrpd.simulate(model, prior, steps),
            lambda: lrpd.forecast(model, prior, steps),
            lambda: lrpd.solve_riccati(flow, P, [0, steps], t_eval=times),
            lambda: lrpd.dlqr(0.9, np.ones((d, 1)), 1.0, 1.0, P, steps=steps),
            lambda: prior.sample(steps),
            P.to_dense,
        ]
        messages, before = [], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        for call in calls:
            try:
                with room_for(800):
                    call()
            except MemoryError as error:
                messages.append(str(error))
        print(json.dumps([messages, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before]))
        """
    messages, kilobytes = run(PREAMBLE + code, OMP_NUM_THREADS="1")
    sizes = [float(re.search(r"would take ([\d.]+) GB.*only 0.8.*; \w+", m)[1]) for m in messages]
    assert sizes == [32, 16, 1.12, 1.12, 1.36, 8, 16, 32, 80, 80, 16, 80]
    assert kilobytes < 100_000


def test_a_smoother_stops_before_a_stream_fills_the_memory():
    code = """
        import itertools, scipy.sparse as sp
        d = 2 * 10**5
        model = lrpd.DiscreteModel(lambda n: 0.9, 1.0, sp.eye_array(1, d, format="csr"), 1.0)
        prior, ys = lrpd.Gaussian(0.0, lrpd.FA.identity(d, 30, rng=0)), itertools.repeat([1.0])
        lrpd.linalg.memory.memory_room = lambda: 6e8 - 8 * 32 * d * len(seen)
        lrpd.linalg.memory._ALWAYS_FITS, seen = 0, []
        try:
            lrpd.kalman_smoother(model, prior, (seen.append(y) or y for y in ys), every=None)
        except MemoryError as error:
            print(json.dumps([str(error), len(seen)]))
        """
    message, steps = run(PREAMBLE + code, OMP_NUM_THREADS="1")
    assert "windows of ys" in message
    assert 9 <= steps <= 12
