import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import lrpd
from lrpd._kernels import SUPPORTED, _baseline

TESTS = Path(__file__).parent


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        cwd=TESTS.parent,
    )


# The suite itself runs the widest build on all threads.
@pytest.mark.parametrize(
    ("name", "threads"),
    [
        ("baseline", "3"),
        pytest.param("avx2", "3", marks=pytest.mark.unsanitized),
        pytest.param(SUPPORTED[0], "1", marks=pytest.mark.unsanitized),
    ],
)
def test_every_build_matches_the_dense_reference(name, threads):
    if name not in SUPPORTED:
        pytest.skip(f"{name} is not built, or this processor cannot run it")
    suites = ["linalg", "covariance/test_projection.py", "covariance/test_algebra.py", "models"]
    run = python(
        *("-m", "pytest", "-q", "-x", *(str(TESTS / suite) for suite in suites)),
        LRPD_SIMD=name,
        OMP_NUM_THREADS=threads,
        OMP_WAIT_POLICY="passive",
        OPENBLAS_NUM_THREADS="1",
    )
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize("name", SUPPORTED)
def test_the_environment_picks_the_build_and_the_threads(name):
    run = python("-c", "import lrpd; lrpd.show_config()", LRPD_SIMD=name, OMP_NUM_THREADS="1")
    assert f"instruction set: {name} " in run.stdout
    assert "threads: 1" in run.stdout


def test_an_unknown_build_is_refused():
    assert "LRPD_SIMD=sse9 names no kernels" in python("-c", "import lrpd", LRPD_SIMD="sse9").stderr


@pytest.mark.unsanitized
@pytest.mark.parametrize(
    ("name", "registers"), [("baseline", set()), ("avx2", {"ymm"}), ("avx512", {"ymm", "zmm"})]
)
def test_each_module_holds_the_instructions_of_its_name(name, registers):
    modules = list(Path(_baseline.__file__).parent.glob(f"_{name}.*.so"))
    if not modules:
        pytest.skip(f"this build leaves out {name}")
    if sys.platform != "linux" or os.uname().machine != "x86_64":
        pytest.skip("the three builds exist on x86-64, and objdump reads them on Linux")
    try:
        listing = subprocess.check_output(["objdump", "-d", *modules], text=True)
    except FileNotFoundError:
        pytest.skip("objdump is not installed")
    assert {kind for kind in ("ymm", "zmm") if f"%{kind}" in listing} == registers


def test_the_stubs_list_the_functions_of_the_extension():
    stubs = Path(_baseline.__file__).with_name("_baseline.pyi").read_text(encoding="utf-8")
    nodes = [n for n in ast.parse(stubs).body if isinstance(n, ast.FunctionDef | ast.ClassDef)]
    declared = {node.name for node in nodes if not node.name.startswith("_")}
    assert declared == {name for name in dir(_baseline) if not name.startswith("_")}
    assert Path(lrpd.__file__).with_name("py.typed").exists()


def test_show_config_names_the_compiler_and_eigen(capsys):
    lrpd.show_config()
    assert "Eigen: 3." in capsys.readouterr().out
