"""Importing lrpd, alone and beside libraries that bring their own OpenMP."""

import importlib.util

import pytest

from embedding.child import run

NEIGHBOURS = {
    "torch": "x = torch.ones(400, 400); total = (x @ x).exp2().isinf().sum().item() / 400",
    "sklearn": "import numpy, sklearn.cluster as c; x = numpy.repeat([[0.0], [400]], 2000, 0); "
    "total = c.KMeans(2, n_init=1, random_state=0).fit(x).cluster_centers_.max()",
}


@pytest.fixture(scope="module")
def alone():
    code = "import workload; print(json.dumps(workload.fingerprint()))"
    return run(code, OMP_NUM_THREADS="2")


@pytest.mark.unsanitized
@pytest.mark.parametrize("order", ["lrpd, {}", "{}, lrpd"])
@pytest.mark.parametrize("name", NEIGHBOURS)
def test_both_libraries_work_in_either_order_of_import(name, order, alone):
    if importlib.util.find_spec(name) is None:
        pytest.skip(f"{name} is not installed")
    *ours, theirs = run(
        f"""
        import {order.format(name)}
        import multiprocessing, sys
        from threadpoolctl import threadpool_limits
        from workload import fingerprint
        with threadpool_limits(2, "openmp"):
            ours = [fingerprint()]
            {NEIGHBOURS[name]}
            threadpool_limits(2, "openmp")  # PyTorch sets its own count on first use
            ours.append(fingerprint())
            if sys.platform == "linux":
                with multiprocessing.get_context("fork").Pool(1) as pool:
                    ours.append(pool.apply(fingerprint))
        print(json.dumps([*ours, total]))
        """,
        OMP_NUM_THREADS="2",
    )
    assert set(ours) == {alone}
    assert theirs == pytest.approx(400)


def test_the_import_loads_nothing_heavy_and_leaves_the_process_as_it_was():
    modules, unchanged = run(
        """
        import os, signal, sys, threading
        import numpy, scipy
        def state():
            handler = signal.getsignal(signal.SIGINT)
            return dict(os.environ), numpy.geterr(), handler, threading.active_count()
        before, known = state(), set(sys.modules)
        import lrpd
        tiny = sys.float_info.min
        print(json.dumps([list(set(sys.modules) - known), state() == before and tiny / 2 > 0]))
        """
    )
    heavy = {"scipy.linalg", "scipy.sparse", "tqdm", "matplotlib", "pandas", "sklearn", "torch"}
    heavy |= {"polars", "pyarrow", "xarray", "netCDF4"}
    assert not heavy.intersection(modules)
    assert unchanged
