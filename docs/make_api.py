"""Writes api.md from the docstrings of the public names."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import lrpd

PAGE = Path(__file__).with_name("api.md")


def signature(name: str, function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name not in ("self", "cls")]
    return f"{name}{inspect.Signature(bare)}"


def text(obj: Any) -> str:
    """The docstring, with a section of arguments as a list."""
    head, found, rest = (inspect.getdoc(obj) or "").partition("Args:\n")
    if not found:
        return head
    arguments, _, tail = rest.partition("\n\n")
    lines = textwrap.dedent(arguments).splitlines()
    items = "\n".join(line[2:] if line.startswith(" ") else f"- {line}" for line in lines)
    return f"{head}{items}\n\n{tail}"


def members(kind: type) -> Iterator[tuple[str, str]]:
    body = ast.parse(inspect.getsource(kind)).body[0].body
    for field, note in pairwise(body):
        if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr):
            yield field.target.id, note.value.value
    inherited = {"residual": kind.residual} if hasattr(kind, "discrete") else {}
    if kind in (lrpd.Gram, lrpd.Outer, lrpd.Diagonal):
        inherited = {name: getattr(kind, name) for name in ("__matmul__", "to_dense")}
    for name, member in (vars(kind) | inherited).items():
        if name == "__matmul__":
            yield "P @ x" if kind is lrpd.Covariance else "H @ x", text(member)
        if name.startswith("_") or getattr(member, "__name__", name) != name:
            continue
        if isinstance(member, property):
            yield name, text(member)
        elif inspect.isroutine(member) and member.__doc__:
            yield signature(name, getattr(kind, name)), text(member)


def section(name: str, obj: Any) -> Iterator[str]:
    if inspect.ismodule(obj):
        for member in obj.__all__:
            yield from section(f"{name}.{member}", getattr(obj, member))
        return
    built = inspect.isclass(obj) and not (
        name in ("Adapt", "Imputer", "KalmanFilter") or _is_input(obj)
    )
    yield f"## `{name if built else signature(name, obj)}`\n\n{text(obj)}"
    if inspect.isclass(obj):
        items = (f"- `{title}`: {' '.join(note.split())}" for title, note in members(obj))
        yield "\n".join(items)


def _is_input(kind: type) -> bool:
    """Whether callers make it, and do not only receive it."""
    bases = (lrpd.Covariance, lrpd.Gaussian, lrpd.Gram, lrpd.Outer, lrpd.Diagonal)
    models = (lrpd.ContinuousModel, lrpd.DiscreteModel, lrpd.NonlinearModel)
    return issubclass(kind, (*bases, *models)) and not inspect.isabstract(kind)


def page() -> str:
    parts = ["# Reference\n\nEverything here is in `lrpd`. `make_api.py` writes this page."]
    for name in sorted(lrpd.__all__, key=lambda name: (name[0].islower(), name.lower())):
        parts += filter(None, section(name, getattr(lrpd, name)))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
