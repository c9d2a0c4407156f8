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
SENSOR_NOISE = 0.1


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


def _read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    path = folder / "pacific_sst.npz"
    if not path.is_file():
        raise SystemExit(f"{path} does not exist.\n\n{__doc__}")
    with np.load(path) as data:
        return data["anomaly"].astype(float), data["lonlat"]


def under_clouds(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All months, the same with 60% of each under discs of 6° to 20°, and `lonlat`."""
    (truth, lonlat), rng = _read(folder), np.random.default_rng(0)
    ys = truth.copy()
    for month in ys:
        while np.isnan(month).mean() < 0.6:
            centre, radius = rng.choice(lonlat), rng.uniform(6, 20)
            month[np.linalg.norm(lonlat - centre, axis=1) < radius] = np.nan
    return truth, ys, lonlat


def load(folder: Path) -> Pacific:
    anomaly, lonlat = _read(folder)
    training = anomaly[:TRAINING_MONTHS]
    residuals = training[1:] - PERSISTENCE * training[:-1]
    _, values, directions = np.linalg.svd(residuals / np.sqrt(len(residuals)), full_matrices=False)
    G = np.ascontiguousarray(directions[:40].T * values[:40])
    q = np.mean(residuals**2, axis=0) - np.sum(G**2, axis=1)
    return Pacific(G, q, anomaly[TRAINING_MONTHS:], lonlat)


def observe(pacific: Pacific, rng: np.random.Generator) -> np.ndarray:
    """Each held-out month, seen in a fresh random tenth of the cells. NaN marks the others."""
    months, dim = pacific.held_out.shape
    ys = np.full((months, dim), np.nan)
    for y, truth in zip(ys, pacific.held_out, strict=True):
        cells = rng.choice(dim, dim // 10, replace=False)
        y[cells] = truth[cells] + SENSOR_NOISE * rng.standard_normal(len(cells))
    return ys


def score(means: np.ndarray, variances: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The RMSE, and the share of 95% intervals that cover the truth, after the first 5 steps."""
    squared = (means - truth)[5:] ** 2
    return float(np.sqrt(squared.mean())), float(np.mean(squared <= 1.96**2 * variances[5:]))
