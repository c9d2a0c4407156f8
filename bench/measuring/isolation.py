"""Calls in a fresh process: for its peak memory, its environment, or another installation.

The function must be one that pickle can import by name, so it cannot belong to `__main__`.
"""

import inspect
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

Environment = dict[str, str]

_START = f"""
import sys
sys.path[:] = [{str(Path(__file__).parents[1])!r}, *filter(None, sys.path)]  # without the cwd
from {__name__} import _serve
_serve()
"""


def threads(count: int) -> Environment:
    return dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(count))


def installed_in(folder: Path) -> Environment:
    return {"PYTHONPATH": str(folder)}


def peak_bytes() -> int:
    """The most resident memory that this process has held."""
    if sys.platform == "linux":  # where ru_maxrss starts at the size of the parent
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def streamed(
    function: Callable[..., Any],
    *arguments: Any,
    env: Environment | None = None,
    launcher: Sequence[str] = (),
) -> Iterator[Any]:
    """The items of a generator. Its process idles between them, so several can take turns."""
    command = [*launcher, sys.executable, "-c", _START, pickle.dumps((function, arguments)).hex()]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | (env or {}), **pipes) as child:
        while child.stdout.peek(1):
            yield pickle.load(child.stdout)
            if inspect.isgeneratorfunction(function):
                os.write(child.stdin.fileno(), b"\n")
    if child.returncode:
        sys.exit(f"{function.__name__}{arguments} failed")


def isolated(function: Callable[..., Any], *arguments: Any, **how: Any) -> Any:
    """The result of a call. Under an MPI `launcher`, all processes but one must return None."""
    [result] = streamed(function, *arguments, **how)
    return result


def _serve() -> None:
    function, arguments = pickle.loads(bytes.fromhex(sys.argv[1]))
    pipe, sys.stdout = sys.stdout.buffer, sys.stderr
    result = function(*arguments)
    for item in result if inspect.isgenerator(result) else [result]:
        if item is not None:
            pickle.dump(item, pipe)
            pipe.flush()
        if inspect.isgenerator(result) and not sys.stdin.readline():
            return
