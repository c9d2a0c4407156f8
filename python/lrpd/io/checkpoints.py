"""Checkpoints of split objects: a folder with an ordinary file for each process, and a list.

The list takes the caller's path. It is written last, so until then the earlier checkpoint is whole.
"""

from __future__ import annotations

import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .._types import Array
from ..linalg.rows import own
from ..processes.layout import RowLayout
from . import archive
from .archive import Run
from .fields import Fields, indices, require
from .schema import SCHEMAS

KIND = "Parts"
_FOLDER = re.compile(r"[^/\\]*\.[0-9a-f]{12}\.parts")

# The axis that counts the states. Every other array is the same in all parts.
_STATE_AXES = {
    **dict.fromkeys(("U", "psi", "mean", "L", "errors", "blind", "gained"), 0),
    **dict.fromkeys(("constant", "bias", "curved"), 0),
    **dict.fromkeys(("A", "F", "Q", "E", "B", "D", "G", "v"), 0),
    "Audit.variances": 0,
    "C": -1,
}
_MODELS = ("ContinuousModel", "DiscreteModel")
_OF_ONE_PROCESS = ("Regulator", "Observer", "Plant", "DiscretePlant", "Labelled", "Imputer")
_LABELS = ("labels", "states")  # of all the states, which no process may hold

Picks = dict[int, Any]  # for each part that has some, a slice or a mask of what to take


def write(path: Path, row_layout: RowLayout, tree: Any, arrays: dict[str, Array]) -> None:
    target, leads = archive.resolved(path), row_layout.channel.rank == 0
    folder = target.with_name(row_layout.channel.everyones(_new_folder(target))[0])
    try:
        with row_layout.channel.together(inside=True):
            folder.mkdir(exist_ok=True)
            archive.write(folder / f"{row_layout.channel.rank}.npz", tree, arrays)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    if not leads:
        return
    with replacing(target):
        try:
            if missing := [
                n for n in range(len(row_layout.counts)) if not (folder / f"{n}.npz").exists()
            ]:
                raise ValueError(
                    f"path must be on a file system that all processes share, but process 0 cannot "
                    f"see what process {missing[0]} wrote"
                )
            archive.flush_folder(folder)
            fields = {"folder": folder.name, "counts": list(row_layout.counts)}
            archive.write(path, {"type": KIND, "fields": fields}, {})
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
            raise
    _remove_orphans(target, folder)


def _remove_orphans(target: Path, current: Path) -> None:
    """The folders that killed saves left. A list that was renamed keeps its own."""
    with suppress(OSError):
        name, siblings = archive.short_name(target), [*target.parent.iterdir()]
        orphans = {path for path in siblings if _owner(path) == name} - {current}
        if orphans and name == target.name:  # a name that was cut short may be another's too
            for orphan in orphans - set(map(_listed_folder, siblings)):
                shutil.rmtree(orphan, ignore_errors=True)


def _owner(folder: Path) -> str | None:
    """The name under which these parts were saved."""
    return folder.name.rsplit(".", 2)[0] if _FOLDER.fullmatch(folder.name) else None


def _listed_folder(path: Path) -> Path | None:
    """None unless the file is a checkpoint's list."""
    with suppress(Exception):
        if path.is_file():
            with path.open("rb") as file:
                return folder_of(path, archive.Reader(file).tree)
    return None


def _new_folder(target: Path) -> str:
    return f"{archive.short_name(target)}.{uuid.uuid4().hex[:12]}.parts"


@contextmanager
def replacing(target: Path) -> Iterator[None]:
    """Removes the parts of the checkpoint at `target`, once the block has put another there."""
    earlier = _listed_folder(target)
    yield
    # A copy of a list under another name does not own the parts.
    if earlier is not None and _owner(earlier) == archive.short_name(target):
        shutil.rmtree(earlier, ignore_errors=True)


def folder_of(path: Path, tree: Any) -> Path | None:
    """The folder of a checkpoint's parts, or None for an ordinary file."""
    if tree["type"] != KIND:
        return None
    require(_FOLDER.fullmatch(tree["fields"]["folder"]), "the folder of the parts is misnamed")
    return archive.resolved(path).with_name(tree["fields"]["folder"])


@contextmanager
def opened(folder: Path, n: int) -> Iterator[archive.Reader]:
    if not (path := folder / f"{n}.npz").is_file():
        raise archive.Damaged(f"lacks its part {path}; keep the file and that folder together")
    with path.open("rb") as file:
        yield archive.Reader(file)


class Joiner:
    """`read(n, name, run)` reads from the part that has `counts[n]` of the states."""

    def __init__(
        self, read: Callable[..., Array], counts: list[int], rows: RowLayout | None
    ) -> None:
        self._read, self._counts, self._rows = read, counts, rows
        self._dim = sum(counts)
        if rows is not None and rows != self._dim:
            raise archive.Damaged(f"has {self._dim} states, but rows has {rows}")
        self._own = slice(0, self._dim) if rows is None else rows.own
        self._firsts = [0, *accumulate(counts)]
        self._states: Picks = {
            n: slice(max(self._own.start, a) - a, min(self._own.stop, b) - a)
            for n, (a, b) in enumerate(pairwise(self._firsts))
            if max(self._own.start, a) < min(self._own.stop, b)
        } or {0: slice(0, 0)}

    def decode(self, tree: Any, given: Fields, key: str = "") -> Any:
        if isinstance(tree, list):
            return [self.decode(item, {}, key) for item in tree]
        if not isinstance(tree, dict):
            return tree
        if "number" in tree:
            return float(tree["number"])
        if "array" in tree:
            if (axis := _STATE_AXES.get(key, _STATE_AXES.get(key.split(".")[-1]))) is None:
                return self._read(0, tree["array"])
            array = self._dense(tree, axis, self._states)
            is_for_a_model = key.split(".")[0] in (*_MODELS, "Gram", "Outer", "Diagonal")
            return array if is_for_a_model else own(array, self._rows or self._dim, axis)
        kind, fields = tree["type"], tree["fields"]
        if kind == "Sparse":
            return self._sparse(tree, self._states)
        if kind in _OF_ONE_PROCESS:
            raise archive.Damaged(
                "holds a gain, an imputer or labelled matrices, which cannot be split"
            )
        if kind in _MODELS:
            given = self._sensors(fields) | {"rows": self._rows}
        elif kind == "Estimates":
            given = self._recorded(fields)
        given = given | {name: None for name in _LABELS if name in fields}
        rest = {n: self.decode(x, {}, f"{kind}.{n}") for n, x in fields.items() if n not in given}
        return SCHEMAS[kind].join(**rest, **given)

    def _dense(self, tree: Any, axis: int, picks: Picks) -> Array:
        def piece(n: int, pick: Any) -> Array:
            if not isinstance(pick, slice):
                return self._read(n, tree["array"]).compress(pick, axis)
            run = Run(axis, self._counts[n], pick.start, pick.stop)
            return self._read(n, tree["array"], run)

        pieces = [piece(n, pick) for n, pick in picks.items()]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis)

    def _matrix(self, tree: Any, n: int) -> Any:
        fields = tree["fields"]
        arrays = {k: self._read(n, x["array"]) for k, x in fields.items() if k != "shape"}
        shape = [len(arrays["indptr"]) - 1, fields["shape"][1]]
        return SCHEMAS["Sparse"].join(**arrays, shape=shape)

    def _sparse(self, tree: Any, picks: Picks) -> Any:
        pieces = [self._matrix(tree, n)[pick] for n, pick in picks.items()]
        return scipy.sparse.vstack(pieces, format="csr")

    def _sensors(self, fields: Fields) -> Fields:
        """C and N, unless they are dense."""
        C, N = fields.get("C"), fields["N"]
        if _kind(C) == "Sparse":
            picks = self._own_sensors(C)
            found = {"C": self._sparse(C, picks)}
        elif _kind(C) == "array" and self._dense(C, -1, {0: slice(0, 0)}).ndim > 1:
            return {"N": self._matrix(N, 0) if _kind(N) == "Sparse" else self.decode(N, {}, "N")}
        else:
            picks, found = self._states, {}
        if _kind(N) == "array":
            return found | {"N": self._dense(N, 0, picks)}
        if found and isinstance(N, dict):
            if _kind(N) != "Sparse" or not self._keeps_sensors:
                raise archive.Damaged(
                    "holds correlated noise, whose sensors cannot change their order; load it on "
                    "one process or with the same rows, or pass model"
                )
            found["N"] = self._sparse(N, picks)
        return found

    @property
    def _keeps_sensors(self) -> bool:
        return self._rows is None or list(self._rows.counts) == self._counts

    def _own_sensors(self, C: Any) -> Picks:
        """Under another split, a sensor goes to the process that has the first state it reads."""
        picks: Picks = {}
        for n in range(len(self._counts)):
            if self._keeps_sensors and self._rows is not None and n != self._rows.channel.rank:
                continue
            matrix = self._matrix(C, n)
            matrix.sort_indices()
            has_entries = np.diff(matrix.indptr) > 0
            firsts = np.pad(matrix.indices, (0, 1))[matrix.indptr[:-1]] * has_entries
            picks[n] = self._is_own(firsts) | self._keeps_sensors
        return picks

    def _is_own(self, numbers: Array) -> Array:
        return (numbers >= self._own.start) & (numbers < self._own.stop)

    def _recorded(self, fields: Fields) -> Fields:
        picks, found = self._states, {}
        if fields.get("components") is not None:
            kept = [
                indices(self._read(n, fields["components"]["array"]), "components", count)
                + self._firsts[n]
                for n, count in enumerate(self._counts)
            ]
            picks, every = dict(enumerate(map(self._is_own, kept))), np.concatenate(kept)
            found["components"] = every[self._is_own(every)] - self._own.start
        return found | {
            name: self._dense(fields[name], 1, picks) for name in ("means", "variances")
        }


def _kind(tree: Any) -> str | None:
    return tree.get("type", next(iter(tree))) if isinstance(tree, dict) else None
