import ast
from pathlib import Path

import lrpd

LAYERS = [
    {"_caching", "_errors", "_kernels", "_progress", "_types"},
    {"linalg"},
    {"arguments"},
    {"operators"},
    {"covariance"},
    {"models"},
    {"riccati"},
    {"filtering", "inference"},
    {"steady"},
    {"control"},
    {"interop", "io", "plot", "problems"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def test_imports_point_down():
    package = Path(lrpd.__file__).parent
    edges = set()
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                edges |= {(parts[0], name.partition(".")[0]) for name in names}
    assert ("riccati", "models") in edges
    assert not {(user, used) for user, used in edges if HEIGHT[used] > HEIGHT[user]}
