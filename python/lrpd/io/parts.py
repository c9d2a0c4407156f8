"""Checkpoints of split objects: a folder with an ordinary file for each process, and a list.

The list takes the caller's path. It is written last, so until then the earlier checkpoint is whole.
"""

from __future__ import annotations

import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._types import Array
from ..processes.team import Team
from . import archive
from .fields import require

KIND = "Parts"
_FOLDER = re.compile(r"[^/\\]*\.[0-9a-f]{12}\.parts")


def write(path: Path, team: Team, tree: Any, arrays: dict[str, Array]) -> None:
    target, leads = archive.resolved(path), team.channel.rank == 0
    folder = target.with_name(team.channel.everyones(_new_folder(target))[0])
    try:
        with team.channel.together(inside=True):
            folder.mkdir(exist_ok=True)
            archive.write(folder / f"{team.channel.rank}.npz", tree, arrays)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    if not leads:
        return
    with replacing(target):
        try:
            if missing := [
                n for n in range(len(team.counts)) if not (folder / f"{n}.npz").exists()
            ]:
                raise ValueError(
                    f"path must be on a file system that all processes share, but process 0 cannot "
                    f"see what process {missing[0]} wrote"
                )
            archive.flush_folder(folder)
            fields = {"folder": folder.name, "counts": list(team.counts)}
            archive.write(path, {"type": KIND, "fields": fields}, {})
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
            raise


def _new_folder(target: Path) -> str:
    return f"{archive.short_name(target)}.{uuid.uuid4().hex[:12]}.parts"


@contextmanager
def replacing(target: Path) -> Iterator[None]:
    """Removes the parts of the checkpoint at `target`, once the block has put another there."""
    earlier = None
    with suppress(Exception), target.open("rb") as file:
        earlier = folder_of(target, archive.Reader(file).tree)
    yield
    # A copy of a list under another name does not own the parts.
    if earlier is not None and earlier.name.rsplit(".", 2)[0] == archive.short_name(target):
        shutil.rmtree(earlier, ignore_errors=True)


def folder_of(path: Path, tree: Any) -> Path | None:
    """None for an ordinary file."""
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
