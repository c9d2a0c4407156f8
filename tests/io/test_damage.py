import io
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import lrpd

P = lrpd.PPCA.identity(3, 1, rng=0)


def rewritten(path, obj, change=lambda name, data: data, compression=zipfile.ZIP_STORED):
    lrpd.save(path, obj)
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, data in members.items():
            file.writestr(name, change(name, data))
    return path


@pytest.mark.unsanitized
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_damaged_file_loads_or_is_refused():
    script = Path(__file__).with_name("mutations.py")
    outcomes = json.loads(subprocess.check_output([sys.executable, script, "1500"]))
    assert outcomes["refused"] > outcomes["loaded"] == 1500 - outcomes["refused"] > 0


def test_row_pointers_are_checked_before_they_are_used(tmp_path):
    def change(name, data):
        np.save(buffer := io.BytesIO(), np.array([0, 10**8, 0, 0, 0]))
        return buffer.getvalue() if "indptr" in name else data

    with pytest.raises(ValueError, match="indptr is out of range"):
        lrpd.load(rewritten(tmp_path / "bad", lrpd.DiscreteModel(C=sp.csr_array((4, 7))), change))


def test_a_broken_array_header(tmp_path):
    with pytest.raises(ValueError, match="is damaged"):
        lrpd.load(rewritten(tmp_path / "bad", P, lambda _, data: data.replace(b"), }", b" , }")))


@pytest.mark.parametrize("compression", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_compression_is_refused(tmp_path, compression):
    with pytest.raises(ValueError, match="compressed"):
        lrpd.load(rewritten(tmp_path / "bad", P, compression=compression))


def test_the_header_is_strict_json_and_an_older_one_need_not_be(tmp_path):
    def refuse(constant):
        raise AssertionError(constant)

    def loosened(name, data):
        text = np.load(io.BytesIO(data)).tobytes().replace(b'{"number": "-inf"}', b"-Infinity")
        np.save(buffer := io.BytesIO(), np.frombuffer(text, np.uint8))
        return buffer.getvalue() if name == "lrpd.npy" else data

    stats = lrpd.FitStats(1, 0, 1, 0, -np.inf, np.nan, np.ones(1), np.ones(1, int))
    lrpd.save(path := tmp_path / "fit", stats)
    with np.load(path) as file:
        json.loads(file["lrpd"].tobytes(), parse_constant=refuse)
    assert np.isnan(lrpd.load(path).elbo_error)
    assert lrpd.load(rewritten(path, stats, loosened)).elbo == -np.inf


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_pipe_is_neither_replaced_nor_waited_for(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for call in (lambda: lrpd.save(pipe, P), lambda: lrpd.load(pipe)):
        with pytest.raises(ValueError, match="is a pipe or a device"):
            call()
    assert pipe.is_fifo()


def test_a_name_of_nearly_the_most_bytes(tmp_path):
    lrpd.save(path := tmp_path / ("海" * 80 + ".npz"), P)
    assert lrpd.load(path).dim == 3
