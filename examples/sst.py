"""The model of Pacific sea-surface temperature that the SST examples and benchmarks share.

The data are `SSTdata` of the R package STRbook (Wikle, Zammit-Mangion and Cressie,
github.com/andrewzm/STRbook, GPL) without the land cells, saved as `pacific_sst.npz` with the arrays
`anomaly` (399 months × 2,261 cells, °C) and `lonlat` (2,261 × 2).
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

TRAINING_MONTHS = 339
PERSISTENCE = 0.85


class Pacific(NamedTuple):
    """x⁺ = PERSISTENCE · x + w, where w has the covariance G Gᵀ + diag(q)."""

    G: np.ndarray
    q: np.ndarray
    held_out: np.ndarray
    lonlat: np.ndarray


def add_data_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder of pacific_sst.npz, made from SSTdata at github.com/andrewzm/STRbook",
    )


def load(folder: Path) -> Pacific:
    path = folder / "pacific_sst.npz"
    if not path.is_file():
        raise SystemExit(f"{path} does not exist.\n\n{__doc__}")
    with np.load(path) as data:
        anomaly, lonlat = data["anomaly"].astype(float), data["lonlat"]
    training = anomaly[:TRAINING_MONTHS]
    residuals = training[1:] - PERSISTENCE * training[:-1]
    _, values, directions = np.linalg.svd(residuals / np.sqrt(len(residuals)), full_matrices=False)
    G = np.ascontiguousarray(directions[:40].T * values[:40])
    q = np.mean(residuals**2, axis=0) - np.sum(G**2, axis=1)
    return Pacific(G, q, anomaly[TRAINING_MONTHS:], lonlat)
