"""The result of a timed case, as a row of a table and in a picture."""

from pathlib import Path
from typing import Any, NamedTuple

_TIMES = "lrpd, ms", "peer, ms"
COLUMNS = "operation", "shape", *_TIMES, "peer", "ratio:.2f", "goal", "peak, MB", "× limit"


class Row(NamedTuple):
    operation: str
    shape: str
    peer_name: str
    ours: float  # seconds
    peer: float
    limit: float
    peak: int  # bytes
    goal: float | None

    @property
    def ratio(self) -> float:
        return self.peer / self.ours

    @property
    def is_short(self) -> bool:
        return self.goal is not None and self.ratio < self.goal

    def cells(self) -> tuple[Any, ...]:
        goal = self.goal and f"{self.goal:.2g}{', missed' if self.is_short else ''}"
        times = 1e3 * self.ours, 1e3 * self.peer
        rest = self.ratio, goal, self.peak / 1e6, self.ours / self.limit
        return self.operation, self.shape, *times, self.peer_name, *rest


def plot(results: dict[str, list[Row]], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [row for part in results.values() for row in part]
    labels = [
        f"{name}: {row.operation}, {row.shape}"
        + ("" if row.peer_name == "NumPy" else f" (beside {row.peer_name})")
        for name, part in results.items()
        for row in part
    ]
    places = range(len(rows))
    picture = Figure(figsize=(16, 1.8 + 0.25 * len(rows)), layout="constrained")
    times, ratios, limits, peaks = picture.subplots(1, 4, sharey=True)
    times.plot([1e3 * row.ours for row in rows], places, "o", label="lrpd")
    times.plot([1e3 * row.peer for row in rows], places, "x", color="0.3", label="peer")
    colors = ["C3" if row.is_short else "C0" for row in rows]
    ratios.barh(places, [row.ratio - 1 for row in rows], left=1, color=colors)
    ratios.plot([row.goal or float("nan") for row in rows], places, "k|", ms=12, label="goal")
    limits.barh(places, [row.ours / row.limit - 1 for row in rows], left=1)
    peaks.plot([row.peak / 1e6 for row in rows], places, "o")
    titles = "time, ms", "peer's time / ours (red: missed)", "our time / limit", "peak memory, MB"
    for axes, title in zip(picture.axes, titles, strict=True):
        axes.set(title=title, xscale="log")
        axes.grid(alpha=0.3)
    ratios.set_xticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
    ratios.set_xticks([], minor=True)
    times.set_yticks(places, labels)
    times.set_ylim(len(rows) - 0.5, -0.5)
    picture.legend(loc="outside upper right", ncols=3)
    picture.savefig(path, dpi=100)
