"""The container: an .npz with a JSON header, written atomically and read with suspicion."""

from __future__ import annotations

import json
import math
import os
import uuid
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._types import Array

VERSION = 11
_HEADER = "lrpd"
_NAME_BYTES = 200  # of the target's name in a draft's, which most file systems hold to 255


_LONGEST = 2**40  # of an axis, which an empty array could claim to have


_SKIPPED_BYTES = 2**20  # at a time: they are read all the same, for the checksum


class Run(NamedTuple):
    """The entries from `start` to `stop` along an axis of this `length`."""

    axis: int
    length: int
    start: int
    stop: int


class Damaged(Exception):
    """The message completes the sentence "the file ..."."""


def resolved(path: Path) -> Path:
    return Path(os.path.realpath(path))


def short_name(path: Path) -> str:
    return os.fsencode(path.name)[:_NAME_BYTES].decode(errors="ignore")


def flush_folder(folder: Path) -> None:
    """Where the system can, so that its files outlast a loss of power."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def write(path: Path, tree: Any, arrays: dict[str, Array]) -> None:
    text = json.dumps({"version": VERSION, "object": tree}, allow_nan=False).encode()
    members: dict[str, Any] = {_HEADER: np.frombuffer(text, np.uint8), **arrays}
    target = resolved(path)
    draft = target.with_name(f".{short_name(target)}.{uuid.uuid4().hex[:12]}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(FileNotFoundError):
                draft.chmod(target.stat().st_mode & 0o777)
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


class Reader:
    """Allocates nothing that the file is too short to fill."""

    def __init__(self, file: IO[bytes]) -> None:
        self._unread, self._seen = os.fstat(file.fileno()).st_size, set[str]()
        try:
            self._zip = zipfile.ZipFile(file)
        except Exception:  # zipfile and NumPy raise nearly anything on damaged input
            raise Damaged("is truncated, or is no .npz archive") from None
        if f"{_HEADER}.npy" not in self._zip.namelist():
            raise Damaged("was not written by lrpd.save")
        try:
            header = json.loads(self.array(_HEADER).tobytes())
            version, self.tree = header["version"], header["object"]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise Damaged("has a header that cannot be read") from None
        if type(version) is not int or version < 1:
            raise Damaged(f"has the unknown format version {version!r}")
        if version > VERSION:
            raise Damaged(
                f"has format version {version}, which is newer than the {VERSION} that this "
                "release reads; upgrade lrpd"
            )

    def array(self, name: str, run: Run | None = None) -> Array:
        """The whole of it, or a `run`, which takes no more memory than it fills."""
        try:
            return self._read(self._zip.getinfo(f"{name}.npy"), run)
        except KeyError:
            raise Damaged(f"lacks the array {name}") from None
        except MemoryError:
            raise
        except Exception as error:
            raise Damaged(f"is damaged in the array {name}: {error}") from None

    def _read(self, member: zipfile.ZipInfo, run: Run | None) -> Array:
        if member.compress_type != zipfile.ZIP_STORED:
            raise ValueError("it is compressed, which lrpd.save never does; store it plainly")
        if member.filename not in self._seen:
            self._unread -= member.file_size  # members that overlap could claim any amount
        self._seen.add(member.filename)
        if member.file_size != member.compress_size or self._unread < 0:
            raise ValueError("it claims more than the file holds")
        form: Any = np.lib.format
        with self._zip.open(member) as file, warnings.catch_warnings():
            warnings.simplefilter("error")  # of a header that NumPy has to repair
            first = form.read_magic(file) == (1, 0)
            read_header = form.read_array_header_1_0 if first else form.read_array_header_2_0
            shape, is_by_columns, dtype = read_header(file)
            if dtype.kind not in "fiuU" or not dtype.itemsize:
                raise ValueError(f"it holds {dtype} values")
            if (
                file.tell() + math.prod(shape) * dtype.itemsize != member.file_size
                or max(shape, default=0) > _LONGEST
            ):
                raise ValueError(f"it claims the shape {shape}, which is not what it holds")
            if run is None or not shape:
                file.seek(0)
                array = form.read_array(file, allow_pickle=False)
            elif is_by_columns:
                array = _read_run(file, shape[::-1], dtype, run._replace(axis=-1 - run.axis)).T
            else:
                array = _read_run(file, shape, dtype, run)
        return array.astype(dtype.newbyteorder("="), copy=False)


def _read_run(file: IO[bytes], shape: tuple[int, ...], dtype: Any, run: Run) -> Array:
    axis = run.axis % len(shape)
    if shape[axis] != run.length:
        raise ValueError(f"it has the shape {shape}, but should have {run.length} rows")
    step, count = math.prod(shape[axis + 1 :]) * dtype.itemsize, run.stop - run.start
    result = np.empty((*shape[:axis], count, *shape[axis + 1 :]), dtype)
    if not result.size:
        return result
    for block in result.reshape(math.prod(shape[:axis]), -1):
        _skip(file, run.start * step)
        block[:] = np.frombuffer(file.read(count * step), dtype)
        _skip(file, (run.length - run.stop) * step)
    return result


def _skip(file: IO[bytes], size: int) -> None:
    for done in range(0, size, _SKIPPED_BYTES):
        file.read(min(size - done, _SKIPPED_BYTES))
