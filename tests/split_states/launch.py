"""Starts programs under the mpiexec of this environment, or else that of the system."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lrpd._kernels import SUPPORTED

HERE = Path(__file__).parent
LAUNCHER = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
MARKS = [pytest.mark.unsanitized, pytest.mark.skipif(LAUNCHER is None, reason="needs mpiexec")]
# Open MPI 4 and 5 would start no more processes than there are cores.
CROWDED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def other_processor(rank):
    """Settings under which the kernels, BLAS, NumPy and libm round as on different machines."""
    settings = {"LRPD_SIMD": SUPPORTED[rank % len(SUPPORTED)]}
    if platform.machine() == "x86_64" and rank % 3 < 2:
        settings["OPENBLAS_CORETYPE"] = ["Prescott", "Nehalem"][rank % 3]
    if rank % 2 == 0:
        found = getattr(np.__config__, "CONFIG", {}).get("SIMD Extensions", {}).get("found", [])
        settings["NPY_DISABLE_CPU_FEATURES"] = " ".join(found)
        settings["GLIBC_TUNABLES"] = "glibc.cpu.hwcaps=-AVX2,-FMA"
    return settings


def launch(processes, *arguments, each=lambda rank: {}, timeout=300, **environment):
    command = [LAUNCHER]
    for rank in range(processes):
        own = [f"{name}={value}" for name, value in each(rank).items()]
        command += ["-n", "1", "env", *own, sys.executable, *arguments, ":"]
    env = os.environ | CROWDED | {"PYTHONPATH": os.pathsep.join([str(HERE), *sys.path])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command[:-1], env=env | environment, **pipes) as job:
        try:
            output = job.communicate(timeout=timeout)
        finally:
            job.terminate()  # which, unlike a kill, ends the processes too
    return subprocess.CompletedProcess(command, job.returncode, *output)


def mpiexec(processes, *args, script=HERE / "on_processes.py", succeeds=True, **options):
    done = launch(processes, "-m", "mpi4py", script, *args, **options)
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    return done.stdout
