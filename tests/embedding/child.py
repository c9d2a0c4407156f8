"""Runs code in a new interpreter, where a hang or an abort fails one test and no more."""

import json
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from lrpd._kernels import kernels

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
with_openmp = pytest.mark.skipif(not kernels.build_info()["openmp"], reason="needs OpenMP")


def run(code, **settings):
    """The JSON on the last line that `code` prints. Only `settings` set its thread count."""
    inherited = {key: value for key, value in os.environ.items() if "OMP_" not in key}
    path = [*os.environ.get("PYTHONPATH", "").split(os.pathsep), str(Path(__file__).parent)]
    usual = {"PYTHONPATH": os.pathsep.join(filter(None, path)), "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, "-c", "import json\n" + textwrap.dedent(code)],
        env=inherited | usual | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as child:
        try:
            output, errors = child.communicate(timeout=180)
        except BaseException:  # its own workers must go too
            os.killpg(child.pid, signal.SIGKILL) if os.name == "posix" else child.kill()
            raise
    assert child.returncode == 0, errors
    return json.loads(output.splitlines()[-1])
