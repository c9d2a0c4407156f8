"""Progress bars."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._errors import IS_MUTED


@contextmanager
def progress_bar(shown: bool, label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes how much of `total` is done. The total may be unknown."""
    if not shown or IS_MUTED.get():
        yield lambda done: None
        return
    from tqdm.auto import tqdm  # slow to import, and seldom needed

    layout = "{l_bar}{bar}| {n:.4g}/{total:.4g} [{elapsed}<{remaining}]" if total else None
    with tqdm(total=total or None, desc=label, bar_format=layout) as bar:

        def report(done: float) -> None:
            bar.update(min(done, total or done) - bar.n)

        yield report
