"""Markdown tables, printed a row at a time."""

from collections.abc import Callable
from typing import Any


def formatted(value: Any, spec: str) -> str:
    """Without a format, a float gets three digits, or all of those before the point."""
    if value is None or isinstance(value, str):
        return value or ""
    if not spec:
        spec = ",.0f" if isinstance(value, int) or value >= 100 else ".3g"
    return format(value, spec)


def table(*columns: str, title: str = "") -> Callable[..., None]:
    """Prints the headings, and returns a function that prints a row, which may end early.

    A column is a heading, and may have a format after a colon, as in "RMSE:.3f".
    """
    headings, _, specs = zip(*(column.partition(":") for column in columns), strict=True)

    def row(*values: Any) -> None:
        padded = *values, *[None] * (len(specs) - len(values))
        cells = (formatted(*pair) for pair in zip(padded, specs, strict=True))
        print(f"| {' | '.join(cells)} |", flush=True)

    print(f"\n### {title}\n" if title else "")
    row(*headings)
    row(*["---"] * len(headings))
    return row
