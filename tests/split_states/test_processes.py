"""Split states under a real mpiexec."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lrpd
from split_states import scenarios

pytestmark = pytest.mark.unsanitized
HERE = Path(__file__).parent
# MPICH then treats each process as a machine of its own.
OVER_TCP = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
}


def mpiexec(processes, *args, script=HERE / "on_processes.py", succeeds=True, **environment):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", str(processes), sys.executable, "-m", "mpi4py", script, *args]
    done = subprocess.run(
        command,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(HERE), *sys.path])} | environment,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("processes", "word"), [(1, "-FA"), (2, ""), (3, "PPCA-dense"), (4, "-FA-points")]
)
def test_results_agree_with_the_serial_ones(processes, word):
    mpiexec(processes, "agreement", word)


def test_over_tcp():
    mpiexec(2, "agreement", "FA-straddling", **OVER_TCP)


def test_an_error_on_one_process_is_raised_on_all():
    mpiexec(3, "errors")


def test_bars_and_warnings_appear_once():
    mpiexec(2, "one_voice")


def test_no_process_holds_an_array_of_length_d():
    mpiexec(2, "memory")


def test_global_numbers_pass_32_bits():
    mpiexec(3, "vast_numbers")


@pytest.mark.parametrize(("writers", "readers"), [(3, 2)])
def test_a_checkpoint_opens_on_any_number_of_processes(tmp_path, writers, readers):
    mpiexec(writers, "save", tmp_path)
    mpiexec(readers, "load", tmp_path)


def test_an_ordinary_file_opens_on_several(tmp_path):
    mpiexec(1, "save_whole", tmp_path)
    mpiexec(3, "load", tmp_path)


def test_a_kill_leaves_the_earlier_checkpoint_whole(tmp_path):
    mpiexec(2, "killed", path := tmp_path / "state", succeeds=False)
    wanted = scenarios.covariance(scenarios.Split(), lrpd.FA)
    np.testing.assert_allclose(lrpd.load(path).to_dense(), wanted.to_dense(), atol=1e-13)
    assert len(list(tmp_path.glob("*.parts"))) == 2  # the first is gone, the third was cut short
    for part in tmp_path.glob("*.parts/1.npz"):
        part.unlink()
    with pytest.raises(ValueError, match="lacks its part"):
        lrpd.load(path)


def test_the_example():
    output = mpiexec(2, "40", script=HERE.parents[1] / "examples" / "split_grid.py")
    assert output.count("RMSE") == 1
