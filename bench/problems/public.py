"""Readers for the public data of `--data`. bench/README.md says where each file comes from."""

import json
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

sys.path.append(str(Path(__file__).parents[2] / "examples"))
import sst as sst  # the examples' model of sea-surface temperature


def existing(path: Path) -> Path:
    return path if path.is_file() else sys.exit(f"{path} does not exist: see bench/README.md")


def jet_engine(folder: Path) -> tuple[np.ndarray, ...]:
    """A, B and C."""
    text = existing(folder / "carex_jet_engine.dat").read_text().replace("D", "E")
    A, B, C = np.split(np.array(text.split(), float), [900, 990])
    return A.reshape(30, 30), B.reshape(30, 3), C.reshape(5, 30)


def rail(folder: Path, dim: int) -> tuple[Any, ...]:
    """E, A, B and C."""
    return tuple(map(scipy.io.loadmat(existing(folder / f"rail{dim}.mat")).get, "EABC"))


def parking(folder: Path) -> np.ndarray:
    """Half hours × car parks, with NaN in the gaps."""
    counts = scipy.io.loadmat(existing(folder / "birmingham_parking.mat"))["tensor"]
    return np.where(counts == 0, np.nan, counts).reshape(30, -1).T


def posteriordb(folder: Path, name: str) -> Any:
    with zipfile.ZipFile(existing(folder / f"{name}.json.zip")) as archive:
        return json.loads(archive.read(archive.namelist()[0]))
