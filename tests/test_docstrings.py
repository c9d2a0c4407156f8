"""The public docstrings name every parameter, and their examples run."""

import doctest
import importlib.util
import inspect
import re
import subprocess
import sys

import pytest

import lrpd

# Users receive these, and do not construct them.
NOT_CONSTRUCTED = {
    "AccuracyWarning",
    "Covariance",
    "Estimates",
    "Fit",
    "FitStats",
    "IntegrationError",
    "LearnedModel",
    "LearningStats",
    "Observer",
    "ParameterFit",
    "Regulator",
    "RiccatiStats",
    "Solution",
    "Tangent",
}
# The optional libraries that an example needs, by the start of its name.
NEEDS = {
    "interop.from_numpyro": ("jax", "numpyro"),
    "interop.to_numpyro": ("jax", "numpyro"),
    "interop.from_torch": ("torch",),
    "interop.to_torch": ("torch",),
    "interop.from_sklearn": ("sklearn",),
    "interop.to_sklearn": ("sklearn",),
    "mpi.": ("mpi4py",),
    "plot.": ("matplotlib",),
}


def exported(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value, f"{name}.")
        else:
            yield prefix + name, value


def methods(classes):
    """Each public method once, under the name of the class that defines it."""
    for owner in {base for cls in classes for base in cls.__mro__}:
        if owner.__module__.startswith("lrpd."):
            for name in vars(owner):
                value = None if name.startswith("_") else getattr(owner, name)
                # An alias of an operator, such as `matvec`, has no docstring of its own.
                if inspect.isroutine(value) and value.__name__ == name:
                    yield f"{owner.__name__}.{name}", value


EXPORTED = dict(exported(lrpd))
CALLED = {name: value for name, value in EXPORTED.items() if name not in NOT_CONSTRUCTED}
METHODS = dict(methods(filter(inspect.isclass, EXPORTED.values())))
PUBLIC = EXPORTED | METHODS


def docstring(name):
    return inspect.cleandoc(PUBLIC[name].__doc__ or "")


def parameter_groups(text):
    """The names in each entry of the Parameters section."""
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.M | re.S)
    entries = re.findall(r"^\S[^:\n]*", section[1], re.M) if section else []
    return [[name.strip(" *") for name in entry.split(",")] for entry in entries]


@pytest.mark.parametrize("name", sorted(CALLED | METHODS))
def test_every_parameter_is_documented(name):
    parameters = inspect.signature(PUBLIC[name]).parameters
    groups = parameter_groups(docstring(name))
    assert docstring(name)
    assert [key for group in groups for key in group] == [k for k in parameters if k != "self"]
    # The reference shows the type and the default of the first name for all of its group.
    for group in groups:
        assert len({(parameters[key].annotation, parameters[key].default) for key in group}) == 1


@pytest.mark.parametrize("name", sorted(CALLED))
def test_there_is_an_example(name):
    assert "\nExamples\n--------\n>>> " in docstring(name)


@pytest.fixture
def needed_libraries(name):
    needs = next((needs for start, needs in NEEDS.items() if name.startswith(start)), ())
    for library in needs:
        if importlib.util.find_spec(library) is None:
            pytest.skip(f"{library} is not installed")
    if "matplotlib" in needs:
        importlib.import_module("matplotlib").use("agg")
    yield needs
    if "matplotlib" in needs:
        importlib.import_module("matplotlib.pyplot").close("all")


@pytest.mark.unsanitized
@pytest.mark.filterwarnings("error", "ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("name", sorted(name for name in PUBLIC if ">>>" in docstring(name)))
def test_the_example_runs(name, needed_libraries, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "mpi4py" in needed_libraries:
        # Starting MPI would change the environment of the tests that launch their own ranks.
        (tmp_path / "example.txt").write_text(docstring(name), encoding="utf-8")
        command = [sys.executable, "-W", "error", "-m", "doctest", "example.txt"]
        run = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert run.returncode == 0, run.stdout + run.stderr
        return
    example = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, 0)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    assert not runner.run(example, out=report.append).failed, "".join(report)
