"""The shape of the source, as docs/code.md describes it."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import lrpd

PACKAGE = Path(lrpd.__file__).parent
ROOT = Path(__file__).parents[1]
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}
LAYERS = [
    {"_caching", "_errors", "_kernels", "_progress", "_types"},
    {"processes"},
    {"linalg"},
    {"arguments", "diagonals"},
    {"operators"},
    {"factors"},
    {"covariance"},
    {"models"},
    {"riccati"},
    {"filtering", "inference"},
    {"learning", "steady"},
    {"control"},
    {"interop", "io", "mpi", "plot", "problems"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
ALGORITHMS = {"factors", "riccati", "filtering", "inference", "learning", "steady", "control"}
SPLIT_TYPES = {"RowLayout", "DistributedArray", "SplitSparse", "OwnRows", "Halo", "Delivery"}
KINDS_OF_D = {"Isotropic", "DiagonalMatrix", "Blocks"}
# What holds a D, or its numbers.
NAMES_OF_D = re.compile(r"(^|\.)(d?D|psi|_?base|diagonal|scale|units|rate|typical)(\.values)?$")


def nodes(kind):
    return [
        (m, node) for m, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, kind)
    ]


def imports(module):
    """Also those within a function, and those for the type checker."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            home = module[: -node.level] + tuple(node.module.split(".") if node.module else ())
            for alias in node.names:
                yield (*home, alias.name) if (*home, alias.name) in TREES else home


def test_imports_point_down():
    edges = {(module[0], used[0]) for module in TREES for used in imports(module)}
    assert ("riccati", "models") in edges
    assert not {
        (user, used)
        for user, used in edges
        if HEIGHT[used] >= HEIGHT[user] and user != used and HEIGHT[user]
    }


def test_imports_make_no_circle():
    order = list(TopologicalSorter({m: set(imports(m)) for m in TREES}).static_order())
    assert order.index(("linalg", "tall")) < order.index(("factors", "factors"))


def test_no_package_uses_the_private_members_of_another():
    def is_own(node):
        return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")

    defined = {(m[:-1], node.name) for m, node in nodes(ast.FunctionDef)}
    defined |= {(m[:-1], node.id) for m, node in nodes(ast.Name) if isinstance(node.ctx, ast.Store)}
    defined |= {(m[:-1], node.attr) for m, node in nodes(ast.Attribute) if is_own(node)}
    standard = {"_replace", "_asdict", "_fields", "_getframe"}
    used = {
        (m[:-1], node.attr)
        for m, node in nodes(ast.Attribute)
        if re.match("_[^_]", node.attr) and node.attr not in standard
    }
    assert (("covariance",), "_basis") in used
    assert not used - defined
    imported = {alias.name for _, node in nodes(ast.ImportFrom) for alias in node.names}
    assert {name for name in imported if name.startswith("_")} == {"_baseline"}


def test_only_the_kinds_of_d_ask_which_one_it_is():
    found = []
    for module, call in nodes(ast.Call):
        function, arguments = ast.unparse(call.func), [*map(ast.unparse, call.args), ""]
        if module[0] != "diagonals" and function in (
            "isinstance",
            "type",
            "np.ndim",
            "np.isscalar",
        ):
            kinds = set(re.findall(r"\w+", "".join(arguments[1:])))
            if NAMES_OF_D.search(arguments[0]) or kinds & KINDS_OF_D:
                found.append((module, ast.unparse(call)))
    assert not found


def test_the_size_of_the_blocks_of_d_selects_a_method_in_three_places_only():
    """The forms, the inverse and the local update, whose mathematics differs with it."""
    found = {
        module
        for module, node in nodes(ast.Compare)
        if module[0] in ALGORITHMS and re.search(r"\bblock [=!<>]=? \d", ast.unparse(node))
    }
    assert found == {("factors", "forms"), ("factors", "inverse"), ("filtering", "update", "local")}


def test_no_algorithm_asks_whether_the_states_are_split():
    users = {
        module[0]
        for module, node in nodes(ast.ImportFrom)
        if SPLIT_TYPES & {alias.name for alias in node.names}
    }
    assert "linalg" in users
    assert not users & ALGORITHMS


def test_the_small_algebra_of_the_kernels_is_shared_among_processes():
    bindings = (ROOT / "cpp" / "bindings" / "small.cpp").read_text(encoding="utf-8")
    names = {f"kernels.{name}" for name in re.findall(r'module\.def\("(\w+)"', bindings)}
    used = Counter(text for _, node in nodes(ast.Attribute) if (text := ast.unparse(node)) in names)
    calls = (call for _, call in nodes(ast.Call) if ast.unparse(call.func) == "shared")
    wrapped = Counter(ast.unparse(call.args[0]) for call in calls)
    assert set(used - wrapped) == {"kernels.plus_identity"}  # which rounds alike everywhere


def test_no_two_classes_share_a_name():
    counts = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert counts["Factors"] == 1
    assert not [name for name, count in counts.items() if count > 1]


def test_benchmarks_import_nothing_from_the_tests():
    own = {path.stem for path in (ROOT / "bench").rglob("*.py")}
    helpers = {path.stem for path in (ROOT / "tests").glob("*.py")} - own
    for path in (ROOT / "bench").rglob("*.py"):
        imported = re.findall(r"^\s*(?:from|import) (\w+)", path.read_text(encoding="utf-8"), re.M)
        assert not helpers.intersection(imported), path.name


@pytest.mark.parametrize("top", ["python", "cpp", "tests"])
def test_no_folder_is_crowded(top):
    sources = [p for p in (ROOT / top).rglob("*") if p.suffix in (".py", ".cpp", ".hpp")]
    folders = [path.parent for path in sources if path.name != "__init__.py"]
    assert max(map(folders.count, set(folders))) <= 13
