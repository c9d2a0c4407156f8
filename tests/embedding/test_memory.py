"""Running out of memory, under a limit on the address space."""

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
