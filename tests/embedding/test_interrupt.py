"""Ctrl-C, in runs that would otherwise last many seconds."""

import os
import subprocess
import sys

import pytest

from embedding.child import run

# name: (what to prepare, the long call)
RUNS = {
    "many steps": (
        "model, P = lrpd.problems.swarm(20_000), lrpd.FA.identity(20_000, 8, rng=0)",
        "lrpd.solve_riccati(model, P, (0, 1e4), method='euler', dt=0.01)",
    ),
    "one pass": (
        "P = lrpd.PPCA.identity(10**6, 2, rng=0); G = np.broadcast_to(1.0, (10**6, 10**4))",
        "P.project(lrpd.Gram(G))",
    ),
    "the QR of a singular factor": (
        "L = np.random.default_rng(0).random((20_000, 400)); L[:, -1] = 0",
        "lrpd.LowRank.from_factor(L)",
    ),
}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", RUNS)
def test_ctrl_c_stops_a_run_and_leaves_the_library_usable(name):
    prepare, call = RUNS[name]
    # The delay is counted in the process's CPU time, which a busy machine does not stretch.
    delay, same = run(
        f"""
        import os, signal, threading, time
        import numpy as np
        import lrpd
        from workload import fingerprint
        signal.signal(signal.SIGINT, signal.default_int_handler)
        before, pressed = fingerprint(), []
        {prepare}
        def press(start=time.process_time()):
            while time.process_time() < start + 0.6:
                time.sleep(0.01)
            pressed.append(time.process_time())
            os.kill(os.getpid(), signal.SIGINT)
        threading.Thread(target=press, daemon=True).start()
        try:
            {call}
        except KeyboardInterrupt:
            print(json.dumps([time.process_time() - pressed[0], fingerprint() == before]))
        """,
        OMP_NUM_THREADS="2",
    )
    assert delay < (20.0 if "ASAN_OPTIONS" in os.environ else 1.0)  # sanitizers slow each slice
    assert same


def test_a_signal_is_not_lost_while_an_array_is_freed():
    script = """
import signal, numpy as np, lrpd
P, x = lrpd.FA.identity(40_000, 2, rng=0), np.ones(40_000)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for delay in np.linspace(0.001, 0.005, 200):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay)
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            P @ x
        for _ in range(100):
            P @ x
        raise SystemExit(1)
    except KeyboardInterrupt:
        pass
"""
    assert subprocess.call([sys.executable, "-c", script]) == 0
