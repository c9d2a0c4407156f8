"""Picks the compiled kernels for this processor. Nothing else imports them."""

from __future__ import annotations

import importlib
import importlib.util
import os
from types import ModuleType
from typing import TYPE_CHECKING

from .limits import cpu_quota

# OpenMP's idle workers spin for milliseconds by default. BLAS threads, which run between our
# kernels, then wait for a core, and a step can take ten times as long.
_BRIEF_SPINNING = {"GOMP_SPINCOUNT": "2000", "KMP_BLOCKTIME": "0"}

_ANY_CPUS = 2**20


def _import(name: str) -> ModuleType:
    """The runtime reads its settings as it loads, so they need not stay in the environment."""
    chosen = any(key in os.environ for key in (*_BRIEF_SPINNING, "OMP_WAIT_POLICY"))
    settings = {} if chosen else _BRIEF_SPINNING
    os.environ.update(settings)
    try:
        module = importlib.import_module(f"._{name}", __name__)
        module.build_info()  # LLVM's runtime starts on first use
    finally:
        for key in settings:
            del os.environ[key]
    return module


def _is_built(name: str) -> bool:
    return importlib.util.find_spec(f"._{name}", __name__) is not None


def _supported() -> list[str]:
    """The builds that are installed and that this processor can run, from slowest to fastest."""
    if not _is_built("baseline"):
        raise ImportError(
            f"{os.path.dirname(__file__)} has no compiled kernels for this Python; install lrpd "
            "with pip, and keep its source folder off the import path"
        )
    return list(filter(_is_built, _import("baseline").supported_instruction_sets()))


def _choose(supported: list[str]) -> str:
    name = os.environ.get("LRPD_SIMD", "").strip().lower() or supported[-1]
    if name not in supported:
        raise ImportError(
            f"LRPD_SIMD={name} names no kernels that can run here; "
            f"unset it, or use one of: {', '.join(supported)}"
        )
    return name


SUPPORTED = _supported()

if TYPE_CHECKING:
    from . import _baseline as kernels
else:
    kernels = _import(_choose(SUPPORTED))


def usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def share_cores(processes: list[set[int]] | None = None) -> None:
    """Caps the default threads at this process's share of the cores that the `processes` use."""
    if not os.environ.get("OMP_NUM_THREADS", "").strip():
        cpus = min(cpu_quota() or _ANY_CPUS, _ANY_CPUS)
        if processes is not None:
            cpus = min(cpus, len(set().union(*processes))) // len(processes)
        kernels.cap_default_threads(cpus)


share_cores()

__all__ = ["SUPPORTED", "kernels", "share_cores", "show_config", "usable_cores"]


def show_config() -> None:
    """Print the instruction set, thread count, compiler and Eigen version of the kernels.

    Examples
    --------
    >>> import lrpd
    >>> lrpd.show_config()
    instruction set: ...
    threads: ...
    compiler: ...
    Eigen: ...
    """
    info = kernels.build_info()
    available = ", ".join(SUPPORTED)
    print(f"instruction set: {info['simd']} (available: {available})")
    print(f"threads: {info['threads']}{'' if info['openmp'] else ' (built without OpenMP)'}")
    print(f"compiler: {info['compiler']}")
    print(f"Eigen: {info['eigen']}")
