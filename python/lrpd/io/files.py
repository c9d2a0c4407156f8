"""`save` and `load`."""

from __future__ import annotations

import math
import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ..arguments import checks
from ..linalg.rows import local
from ..models.model import Model
from ..operators.split import OwnOperator, OwnRows
from ..processes.boundary import collective, row_layout_of
from ..processes.layout import RowLayout
from . import archive, checkpoints
from .checkpoints import Joiner
from .filters import WrongModel
from .schema import SCHEMAS

_WHAT_WORKS = (
    "a covariance, a Gaussian, a result, a KalmanFilter, an Imputer, or a model without functions"
)


@collective
def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write an object to a file that every later release can load.

    The file is an .npz without pickles. Of what is split over processes, each writes its part into
    a folder beside `path`, and the file lists them.

    Parameters
    ----------
    path : str or os.PathLike
        The exact name of the file. An earlier file there stays whole until the new one is complete.
    obj : object
        A covariance, `Gaussian`, result, `KalmanFilter`, `Imputer` or model. Functions and
        LinearOperators cannot be saved: a filter whose model has any is saved without it.

    Examples
    --------
    >>> import lrpd
    >>> lrpd.save("covariance.npz", lrpd.FA.identity(10, 2, rng=0))
    >>> lrpd.load("covariance.npz").rank
    2
    """
    target = _checked_path(path)
    arrays: dict[str, Array] = {}
    tree = _encode(obj, "obj", arrays, {})
    if not (isinstance(tree, dict) and "type" in tree):
        raise TypeError(f"obj must be {_WHAT_WORKS}, not {type(obj).__name__}")
    if isinstance(row_layout := getattr(obj, "__rows__", None), RowLayout):
        held = {name: local(array) for name, array in arrays.items()}
        checkpoints.write(target, row_layout, tree, held)
        return
    with checkpoints.replacing(archive.resolved(target)):
        archive.write(target, tree, arrays)


@collective
def load(path: str | os.PathLike[str], *, model: Model | None = None, rows: Any = None) -> Any:
    """Read what `save` wrote. It runs no code from the file.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    model : DiscreteModel, ContinuousModel or NonlinearModel, optional
        The model of a filter that was saved without it.
    rows : lrpd.mpi.Rows, optional
        Gives each process its part, however many wrote the file. By default it is that of `model`,
        if there is any.

    Returns
    -------
    object
        What was saved.

    Raises
    ------
    ValueError
        If the file is damaged, foreign, or from a newer release, or does not fit `model`.

    Examples
    --------
    >>> import lrpd
    >>> lrpd.save("prior.npz", lrpd.Gaussian(1.0, lrpd.FA.identity(3, 1, rng=0)))
    >>> lrpd.load("prior.npz").mean.tolist()
    [1.0, 1.0, 1.0]
    """
    source = _checked_path(path)
    row_layout = row_layout_of(rows) or getattr(model, "__rows__", None)
    with source.open("rb") as file:
        try:
            with np.errstate(all="ignore"):
                return _load(source, archive.Reader(file), model, row_layout)
        except archive.Damaged as error:
            raise ValueError(f"{source} {error}") from None
        except WrongModel as error:
            blamed = "holds no valid object" if model is None else "does not fit model"
            raise ValueError(f"{source} {blamed}: {error}") from None
        except (MemoryError, OSError):
            raise
        except Exception as error:  # whatever a damaged field makes of a check
            raise ValueError(f"{source} holds no valid object: {error}") from None


def _load(
    path: Path, reader: archive.Reader, model: Model | None, row_layout: RowLayout | None
) -> Any:
    folder = checkpoints.folder_of(path, reader.tree)

    def read(n: int, name: str, run: archive.Run | None = None) -> Array:
        if folder is None:
            return reader.array(name, run)
        with checkpoints.opened(folder, n) as part:
            return part.array(name, run)

    tree, given = reader.tree, {} if model is None else {"model": model}
    if folder is not None:
        with checkpoints.opened(folder, 0) as first:
            tree = first.tree
    is_filter = tree["type"] == "KalmanFilter"
    if model is None and is_filter and tree["fields"]["model"] is None:
        raise archive.Damaged("holds a filter without its model; use load(path, model=...)")
    if model is not None and not is_filter:
        raise archive.Damaged("holds no filter, so model has no use; leave it out")
    if {"array", "number"} & set(tree):
        raise archive.Damaged("holds no valid object")
    if folder is not None:
        counts = [checks.count(n, "counts", least=0) for n in reader.tree["fields"]["counts"]]
    elif row_layout is not None:
        counts = [int(row_layout)]
    else:
        return _decode(tree, reader, {}, given)
    return Joiner(read, counts, row_layout).decode(tree, given)


def _checked_path(path: Any) -> Path:
    checks.instance(path, "path", (str, os.PathLike), "a string or a Path")
    with suppress(OSError):  # which whoever opens it will meet again
        mode = os.stat(path).st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise ValueError(f"path must name a regular file, but {path} is a pipe or a device")
    return Path(path)


def _encode(value: Any, name: str, arrays: dict[str, Array], names: dict[int, str]) -> Any:
    """A JSON tree. Arrays go to `arrays`, once each, under the path of their first field."""
    if isinstance(value, OwnRows | OwnOperator):
        value = value.matrix
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        arrays[names.setdefault(id(value), name)] = value
        return {"array": names[id(value)]}
    for kind, schema in SCHEMAS.items():
        if isinstance(value, schema.kind):
            items = schema.split(value).items()
            fields = {key: _encode(item, f"{name}.{key}", arrays, names) for key, item in items}
            return {"type": kind, "fields": fields}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{name}.{n}", arrays, names) for n, item in enumerate(value)]
    raise TypeError(f"{name} is a {type(value).__name__}, but save takes {_WHAT_WORKS}")


def _decode(
    tree: Any, reader: archive.Reader, arrays: dict[str, Array], given: dict[str, Any]
) -> Any:
    if isinstance(tree, list):
        return [_decode(item, reader, arrays, {}) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "number" in tree:
        return float(tree["number"])
    if "array" in tree:
        if tree["array"] not in arrays:
            arrays[tree["array"]] = reader.array(tree["array"])
        return arrays[tree["array"]]
    if tree["type"] not in SCHEMAS:
        raise ValueError(f"the type {tree['type']!r} is unknown; a newer lrpd may read it")
    fields = {key: _decode(part, reader, arrays, {}) for key, part in tree["fields"].items()}
    return SCHEMAS[tree["type"]].join(**(fields | given))
