"""The limits on this process's CPUs and memory that Linux tells of, as in a container."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator


def cpu_quota(proc: str = "/proc/self") -> int | None:
    """The tightest quota on this process's group and those above it, in CPUs rounded up.

    None if there is none. What cannot be read or understood sets no quota.
    """
    quotas = (_quota_of(folder) for folder in _group_folders(proc, "cpu"))
    return min((quota for quota in quotas if quota is not None), default=None)


def memory_room(proc: str = "/proc/self") -> float:
    """The most bytes that it could still get, with swap, if no other process needed any."""
    machine, own = _kilobytes(f"{proc}/../meminfo"), _kilobytes(f"{proc}/status")
    memory, swap = machine.get("MemTotal", math.inf), machine.get("SwapTotal", 0.0)
    both = math.inf
    for folder in _group_folders(proc, "memory"):
        memory = min(memory, _limit(folder, "memory.max"), _limit(folder, "memory.limit_in_bytes"))
        swap = min(swap, _limit(folder, "memory.swap.max"))
        both = min(both, _limit(folder, "memory.memsw.limit_in_bytes"))
    room = min(memory + swap, both) - own.get("RssAnon", 0.0) - own.get("VmSwap", 0.0)
    if addresses := re.search(r"Max address space +(\d+)", _read(f"{proc}/limits")):
        room = min(room, int(addresses[1]) - own.get("VmSize", 0.0))
    return max(room, 0.0)


def _kilobytes(path: str) -> dict[str, float]:
    """The sizes that the file lists in that unit, as bytes."""
    lines = re.findall(r"(\w+):\s+(\d+) kB", _read(path))
    return {name: 1024.0 * int(size) for name, size in lines}


def _limit(folder: str, name: str) -> float:
    text = _read(f"{folder}/{name}").strip()
    return float(text) if text.isdecimal() else math.inf


def _group_folders(proc: str, controller: str) -> Iterator[str]:
    groups = {}
    for line in _read(f"{proc}/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers == "":
            groups["cgroup2"] = group
        elif controller in controllers.split(","):
            groups["cgroup"] = group

    for line in _read(f"{proc}/mountinfo").splitlines():
        mount = re.match(r"\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", line)
        if mount is None:
            continue
        root, folder, kind, options = map(_unescape, mount.groups())
        if kind not in groups or (kind == "cgroup" and controller not in options.split(",")):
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
