"""Split states under a real mpiexec."""

import numpy as np
import pytest

import lrpd
from split_states import scenarios
from split_states.launch import HERE, MARKS, mpiexec, other_processor

pytestmark = MARKS
# MPI then treats each process as a machine of its own.
OVER_TCP = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "tcp,self",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}
# MPICH then adds the terms of an `Iallreduce` in another order on each process.
UNEQUAL_SUMS = {
    "MPIR_CVAR_IALLREDUCE_INTRA_ALGORITHM": "tsp_recexch_single_buffer",
    "MPIR_CVAR_IALLREDUCE_RECEXCH_KVAL": "3",
}


@pytest.mark.parametrize(
    ("processes", "word"), [(1, "-FA"), (2, ""), (3, "PPCA-dense"), (4, "-FA-points")]
)
def test_results_agree_with_the_serial_ones(processes, word):
    mpiexec(processes, "agreement", word, each=other_processor, **UNEQUAL_SUMS)


def test_each_small_result_is_that_of_the_first_process():
    mpiexec(3, "small_results")


def test_long_messages_go_in_pieces():
    mpiexec(2, "long_messages", "1000", "64")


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


def test_the_first_saved_checkpoint_opens_on_several():
    mpiexec(3, "load_from_earlier_release", HERE.parent / "io" / "version10" / "split")


def test_a_kill_leaves_the_earlier_checkpoint_whole(tmp_path):
    mpiexec(2, "killed", path := tmp_path / "state", succeeds=False)
    wanted = scenarios.covariance(scenarios.Split(), lrpd.FA)
    np.testing.assert_allclose(lrpd.load(path).to_dense(), wanted.to_dense(), atol=1e-13)
    assert len(list(tmp_path.glob("*.parts"))) == 2  # the first is gone, the third was cut short
    for part in tmp_path.glob("*.parts/1.npz"):
        part.unlink()
    with pytest.raises(ValueError, match="lacks its part"):
        lrpd.load(path)


def test_a_later_save_removes_what_a_killed_one_left(tmp_path):
    mpiexec(2, "killed", path := tmp_path / "state", succeeds=False)
    renamed = path.rename(tmp_path / "kept")
    mpiexec(2, "killed", tmp_path / "other", succeeds=False)
    mpiexec(2, "save_one", path)
    assert len(list(tmp_path.glob("state.*.parts"))) == 2
    assert len(list(tmp_path.glob("other.*.parts"))) == 2
    np.testing.assert_allclose(lrpd.load(renamed).to_dense(), lrpd.load(path).to_dense())


def test_the_example():
    output = mpiexec(2, "40", script=HERE.parents[1] / "examples" / "split_grid.py")
    assert output.count("RMSE") == 1
