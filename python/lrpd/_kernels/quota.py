"""The CPU quota that Linux control groups, and so containers, put on this process."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator


def cpu_quota(proc: str = "/proc/self") -> int | None:
    """The tightest quota on this process's group and those above it, in CPUs rounded up.

    None if there is none. What cannot be read or understood sets no quota.
    """
    quotas = (_quota_of(folder) for folder in _group_folders(proc))
    return min((quota for quota in quotas if quota is not None), default=None)


def _group_folders(proc: str) -> Iterator[str]:
    groups = {}
    for line in _read(f"{proc}/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers == "":
            groups["cgroup2"] = group
        elif "cpu" in controllers.split(","):
            groups["cgroup"] = group

    for line in _read(f"{proc}/mountinfo").splitlines():
        mount = re.match(r"\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", line)
        if mount is None:
            continue
        root, folder, kind, options = map(_unescape, mount.groups())
        if kind not in groups or (kind == "cgroup" and "cpu" not in options.split(",")):
            continue
        yield folder
        # A container often sees only its own group, mounted as the top.
        group, top = groups[kind] + "/", root.rstrip("/") + "/"
        if group.startswith(top):
            for name in filter(None, group.removeprefix(top).split("/")):
                folder = f"{folder}/{name}"
                yield folder


def _quota_of(folder: str) -> int | None:
    fields = _read(f"{folder}/cpu.max").split() or [
        _read(f"{folder}/cpu.cfs_{name}_us") for name in ("quota", "period")
    ]
    try:
        allowed, period = map(int, fields)
    except ValueError:  # version 2 writes "max" for no quota, and version 1 writes -1
        return None
    return -(-allowed // period) if allowed > 0 and period > 0 else None


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _read(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""
