"""Makes a command of a function: its docstring is the help, and its parameters are the options.

A parameter called `cases` takes the positional arguments, and its default lists the choices.
"""

import argparse
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

NEED_DATA = {"clouds", "sst"}  # cases that run only with --data


def folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def installation(text: str) -> Path:
    folder(f"{text}/lrpd")
    return Path(text)


OPTIONS: dict[str, dict[str, Any]] = {
    "data": {"type": folder, "metavar": "DIR", "help": "public data: see bench/README.md"},
    "beside": {"type": installation, "metavar": "DIR", "help": "a folder with another lrpd"},
    "plot": {"type": Path, "metavar": "FILE", "help": "where the picture goes"},
    "dim": {"type": int, "help": "the number of states, d"},
    "dims": {"type": int, "nargs": "+", "help": "the numbers of states"},
    "side": {"type": int, "help": "the cells along each side of the grid"},
    "rank": {"type": int, "help": "the rank, p"},
    "form": {"choices": ["PPCA", "FA"], "help": "the form of the covariance"},
    "steps": {"type": int, "help": "the length of the run"},
    "rounds": {"type": int, "help": "how many times each side is timed"},
    "seeds": {"type": int, "help": "how many seeds are tried"},
    "rate": {"type": float, "help": "Adam's first learning rate"},
    "refine": {"action": argparse.BooleanOptionalAction, "help": "also time the refinement"},
}


def execute(function: Callable[..., None], program: str, arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        program, None, inspect.getdoc(function), formatter_class=argparse.RawTextHelpFormatter
    )
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    if choices := defaults.pop("cases", ()):
        parser.add_argument("cases", nargs="*", help=f"any of {', '.join(choices)}; all by default")
    for name, default in defaults.items():
        option, required = dict(OPTIONS[name]), default is inspect.Parameter.empty
        if not required and default is not None:
            option["help"] += f" (default: {default})"
        parser.add_argument(f"--{name}", default=default, required=required, **option)

    options = vars(parser.parse_intermixed_args(arguments))
    if choices:
        possible = [name for name in choices if options.get("data") or name not in NEED_DATA]
        for name in options["cases"]:
            if name not in choices:
                parser.error(f"nothing is called {name!r}; see `{program} --help`")
            if name not in possible:
                parser.error(f"{name} needs --data")
        options["cases"] = options["cases"] or possible
    function(**options)
